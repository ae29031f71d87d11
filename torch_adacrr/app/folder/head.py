"""The head in files that need no `torch_adacrr`: its weights as safetensors, and how to use them as JSON."""

import json
from typing import Any

from ..messages import need
from ..reading.cells import TEXT_SEPARATOR
from ..settings import Settings
from .columns import class_numbers

KIND, FORMAT_VERSION = "torch_adacrr.head", 1


def head_files(result: Any, settings: Settings, recipe: dict[str, Any]) -> dict[str, bytes]:
    if settings.model and not settings.revision:  # nobody could tell which weights make the features
        return {}
    tensors = {"weight": result.weight.cpu().contiguous(), "bias": result.bias.cpu().contiguous()}
    classes = result.classes.tolist() if result.task == "classification" else getattr(result, "tag_names", None)
    described = {"kind": KIND, "format_version": FORMAT_VERSION, "task": result.task, "classes": classes}
    if settings.class_numbers:
        numbers = class_numbers(result, settings)
        described |= {"classes": [numbers[name] for name in classes or ()], "class_names": classes}
    described |= {"input": "numbers" if not settings.model else "picture" if settings.image else "text"}
    described |= {"columns": settings.inputs, "encoder": settings.model, "revision": settings.revision, **recipe}
    described |= {"separator": TEXT_SEPARATOR} if described["input"] == "text" else {}
    text = json.dumps(described, indent=2) + "\n"
    return {"head.safetensors": need("safetensors.torch").save(tensors), "head.json": text.encode()}
