"""Embedding texts and pictures with a pretrained model, each only once."""

import contextlib
import io
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from tqdm import tqdm

from .files import digest, replace_file
from .messages import Refusal, need
from .pictures import open_picture

TEXT_MODEL = "sentence-transformers/all-mpnet-base-v2"
PICTURE_MODEL = "facebook/dinov2-small"
BATCH = 32
# Embeddings are saved after this many rows, so that a run that is stopped loses little.
ROWS_PER_FILE = 1024
# Pictures are shrunk to this before the model's own processor sees them.
PICTURE_SIDE = 768

Encoder = Callable[[list[Any]], np.ndarray]


def best_device(name: str | None) -> torch.device:
    if name is None:
        return torch.device(
            "cuda" if torch.cuda.is_available() else "mps" if torch.backends.mps.is_available() else "cpu"
        )
    try:
        return torch.ones(1, device=name).device
    except (RuntimeError, AssertionError, ImportError) as error:
        raise Refusal(f"--device must be one that this machine has, such as cpu, got {name!r}.") from error


def embed(
    items: dict[str, Any], pictures: bool, model: str, device: torch.device, cache: Path
) -> tuple[dict[str, np.ndarray], dict[str, str]]:
    """Return the embeddings of the `items` by their keys, and why any picture has none.

    Those that are in the `cache` folder are read from it. The model is loaded only if some are not.
    """
    cache = cache / digest(f"{pictures} {model}".encode())
    vectors, problems = _read_cache(cache), dict[str, str]()
    # Texts of one length share a batch, which saves padding.
    missing = sorted((key for key in items if key not in vectors), key=lambda key: 0 if pictures else -len(items[key]))
    encoder, unsaved = None, dict[str, np.ndarray]()
    with tqdm(total=len(missing), desc="embedding", unit=" rows", disable=not missing) as bar:
        for start in range(0, len(missing), BATCH):
            keys, batch = missing[start : start + BATCH], {}
            for key in keys:
                try:
                    batch[key] = open_picture(items[key], PICTURE_SIDE) if pictures else items[key]
                except (Refusal, OSError) as problem:
                    problems[key] = str(problem)
            if batch:
                encoder = encoder or _load(model, pictures, device)
                unsaved |= dict(zip(batch, encoder(list(batch.values())), strict=True))
            if unsaved and (len(unsaved) >= ROWS_PER_FILE or start + BATCH >= len(missing)):
                _write_cache(cache, unsaved)
                vectors, unsaved = vectors | unsaved, {}
            bar.update(len(keys))
    return vectors, problems


def _load(model: str, pictures: bool, device: torch.device) -> Encoder:
    library = need("transformers" if pictures else "sentence_transformers")
    try:
        return (_picture_encoder if pictures else _text_encoder)(library, model, device)
    except Exception as error:  # the hub, the network and the model's own code each have their errors
        kind, reason = "pictures" if pictures else "texts", str(error).strip().partition("\n")[0]
        raise Refusal(
            f"--model must name a Hugging Face model for {kind}, but {model!r} did not load: {reason}"
        ) from error


def _text_encoder(library: Any, model: str, device: torch.device) -> Encoder:
    network = library.SentenceTransformer(model, device=str(device))
    return lambda texts: network.encode(texts, batch_size=BATCH, show_progress_bar=False).astype("f4")


def _picture_encoder(library: Any, model: str, device: torch.device) -> Encoder:
    processor = library.AutoImageProcessor.from_pretrained(model)
    network = library.AutoModel.from_pretrained(model)
    network = getattr(network, "vision_model", network).to(device).eval()

    @torch.inference_mode()
    def encode(pictures: list[Any]) -> np.ndarray:
        pixels = processor(images=pictures, return_tensors="pt")["pixel_values"]
        output = network(pixel_values=pixels.to(device, network.dtype))
        # A checkpoint that was trained to classify has no weights for a dense pooler, which would then be random.
        untrained = hasattr(getattr(network, "pooler", None), "dense") or output.get("pooler_output") is None
        pooled = output.last_hidden_state[:, 0] if untrained else output.pooler_output
        return pooled.flatten(1).float().cpu().numpy()

    return encode


def _read_cache(folder: Path) -> dict[str, np.ndarray]:
    vectors: dict[str, np.ndarray] = {}
    for path in sorted(folder.glob("*.npz")):
        # A damaged file costs only the time to embed its rows again.
        with contextlib.suppress(ValueError, EOFError, KeyError, zipfile.BadZipFile), np.load(path) as file:
            vectors |= dict(zip(file["keys"].tolist(), file["vectors"], strict=True))
    return vectors


def _write_cache(folder: Path, vectors: dict[str, np.ndarray]) -> None:
    content = io.BytesIO()
    np.savez(content, keys=np.array(list(vectors)), vectors=np.stack(list(vectors.values())))
    folder.mkdir(parents=True, exist_ok=True)
    replace_file(folder / f"{digest(' '.join(vectors).encode())}.npz", content.getvalue())
