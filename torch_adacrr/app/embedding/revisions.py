"""Which weights a model's name stands for. A hub's name follows its newest commit, and a folder can be saved over."""

import hashlib
import os
from pathlib import Path

from ..messages import Refusal, need, quoted

MODEL_FILES = (".json", ".safetensors", ".bin", ".txt", ".model")


def revision_of(model: str, pictures: bool) -> str:
    """Return a digest of the model's folder, or the commit that its name has on the hub, or had when last online."""
    if Path(model).is_dir():
        return _folder_digest(Path(model))
    hub, errors = need("huggingface_hub"), []
    cache = None if pictures else os.environ.get("SENTENCE_TRANSFORMERS_HOME")
    # sentence-transformers lets its own models go without their owner.
    for name in [model] if pictures or "/" in model else [model, f"sentence-transformers/{model}"]:
        for file in ["config.json"] if pictures else ["config.json", "modules.json"]:
            try:
                return Path(hub.hf_hub_download(name, file, cache_dir=cache)).parent.name
            except Exception as error:  # the hub and the network each have their errors
                errors.append(error)
    raise not_loaded(model, pictures, errors[0]) from errors[0]


def not_loaded(model: str, pictures: bool, error: BaseException) -> Refusal:
    text = " ".join(str(error).split())
    lacking = [name for name in ("timm", "torchvision") if name in text.lower().replace(model.lower(), "")]
    if lacking and isinstance(error, ImportError | ValueError):
        return Refusal(
            f"The model {quoted(model)} needs {' and '.join(lacking)}, which the extra `app` leaves out. Install "
            "that, in the version for your torch, or choose another --model."
        )
    kind = "pictures" if pictures else "texts"
    return Refusal(f"--model must name a Hugging Face model for {kind}, but {quoted(model)} did not load: {text[:300]}")


def _folder_digest(folder: Path) -> str:
    """Only numbered folders, such as 1_Pooling, are part of a model. A training run's checkpoints are not.

    A Router's folders, such as query_0_Dense, come after a dash. Earlier releases recorded only what is before it.
    """
    parts = [folder, *(part for part in sorted(folder.glob("[0-9]*")) if part.is_dir())]
    routes = [route for part in parts for route in sorted(part.glob("*_[0-9]*_[A-Z]*")) if route.is_dir()]
    return "-".join(_digest(own) for own in (parts, routes) if own)


def _digest(folders: list[Path]) -> str:
    whole = hashlib.blake2b(digest_size=12)
    for path in (path for folder in folders for path in sorted(folder.iterdir())):
        if path.suffix in MODEL_FILES and path.is_file():
            with path.open("rb") as file:
                whole.update(path.name.encode(errors="replace") + hashlib.file_digest(file, "sha256").digest())
    return whole.hexdigest()
