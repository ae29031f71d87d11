"""The benchmarks use only the names that docs/api.md lists, so they measure what a user can reach."""

import ast
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PUBLIC = re.findall(r"^## `(torch_adacrr[\w.]*)`", (ROOT / "docs" / "api.md").read_text(), re.M)


def is_public(name):
    """A listed name, a module on the way to one, or a member of one that has no leading underscore."""
    listed = any(f"{own}.".startswith(f"{name}.") or name.startswith(f"{own}.") for own in PUBLIC)
    return listed and "._" not in name


def private_names(source):
    nodes, used, bound = list(ast.walk(ast.parse(source))), set(), {}
    for node in nodes:
        for alias in node.names if isinstance(node, ast.Import | ast.ImportFrom) else ():
            name = f"{node.module}.{alias.name}" if isinstance(node, ast.ImportFrom) else alias.name
            used.add(name)
            bound[alias.asname or alias.name] = name
    for node in nodes:
        if isinstance(node, ast.Attribute):
            first, _, rest = ast.unparse(node).partition(".")
            if re.fullmatch(r"[\w.]+", rest):
                used.add(f"{bound.get(first, first)}.{rest}")
    return sorted(name for name in used if name.partition(".")[0] == "torch_adacrr" and not is_public(name))


def test_the_benchmarks_use_only_public_names():
    found = {path.name: private_names(path.read_text()) for path in (ROOT / "benchmarks").rglob("*.py")}
    assert found and {name: own for name, own in found.items() if own} == {}


@pytest.mark.parametrize(
    "source",
    [
        "import torch_adacrr._fit",
        "from torch_adacrr import _fit",
        "from torch_adacrr._classes import fit",
        "from torch_adacrr.app.folder.rows import Rows",
        "import torch_adacrr as ours; ours._fit.fit_quietly()",
        "from torch_adacrr import Votes; Votes._hidden",
    ],
)
def test_a_private_name_is_noticed(source):
    assert private_names(source)
