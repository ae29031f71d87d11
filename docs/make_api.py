"""Write api.md from the docstrings."""

import dataclasses
import inspect
import re
from pathlib import Path

import torch_adacrr
from torch_adacrr import app, disk, functional, lightning, metrics, plot, schedules, sklearn

HOOKS = ("on_", "setup", "state_key", "set_")
RETURNED = (Warning, torch_adacrr.Result, torch_adacrr.Step, torch_adacrr.Verdict, torch_adacrr.Annotators)
RETURNED += (torch_adacrr.Audit, torch_adacrr.Interval, torch_adacrr.Evaluation)


def signature(member):
    parameters = [p for p in inspect.signature(member).parameters.values() if p.name != "self"]
    return str(inspect.Signature([p.replace(annotation=p.empty) for p in parameters]))


def prose(member):
    text = inspect.cleandoc(member.__doc__ or "")
    text = re.sub(r"\n {8}", " ", text)
    text = re.sub(r"^(Args|Attributes|Returns):\n(?: {4}(?=A ))?", r"\1:\n\n", text, flags=re.M)
    return re.sub(r"^ {4}(\w+):", r"- `\1`:", text, flags=re.M)


def describe(title, member):
    made_by_users = not (inspect.isclass(member) and issubclass(member, RETURNED))
    abstract = inspect.isabstract(member) and not dataclasses.is_dataclass(member)
    yield f"## `{title}`"
    if made_by_users and not abstract:
        yield f"`{member.__name__}{signature(member)}`"
    yield prose(member)
    methods = vars(member).items() if inspect.isclass(member) else ()
    for name, method in methods:
        if not name.startswith(("_", *HOOKS)) and isinstance(method, (property, type(describe))) and method.__doc__:
            yield f"**`{name}{'' if isinstance(method, property) else signature(method)}`** {prose(method)}"


def render():
    parts = ["# API", "Written from the docstrings by `python docs/make_api.py`."]
    for module in (torch_adacrr, functional, schedules, lightning, metrics, sklearn, plot, app, disk):
        members = {name: getattr(module, name) for name in module.__all__}
        for name, member in sorted(members.items(), key=lambda item: inspect.isclass(item[1])):
            if not inspect.ismodule(member):
                parts += describe(f"{module.__name__}.{name}", member)
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    Path(__file__).with_name("api.md").write_text(render())
