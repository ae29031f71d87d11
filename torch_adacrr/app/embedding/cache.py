"""Embedding each text or picture only once. Each model's vectors are kept apart, by its revision and its prefix."""

import contextlib
import io
import json
import zipfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from tqdm import tqdm

from ..files import digest, replace_file
from ..messages import Refusal
from ..reading.pictures import open_picture
from ..settings import Settings
from .encoders import BATCH, PICTURE_SIDE, load_encoder

# Embeddings are saved after this many rows, so that a run that is stopped loses little.
ROWS_PER_FILE = 1024


class Embedded(NamedTuple):
    vectors: dict[str, np.ndarray]
    problems: dict[str, str]  # why any picture has no vector
    recipe: dict[str, Any]  # the encoder's


def embed(items: dict[str, Any], settings: Settings, cache: Path) -> Embedded:
    """Return the embeddings of the `items`, by their keys. The model is loaded only if the `cache` lacks some."""
    pictures = bool(settings.image)
    pinned = f" {settings.revision} {settings.prefix!r}" if settings.revision else ""
    cache = cache / digest(f"{pictures} {settings.model}{pinned}".encode())
    (vectors, recipe), problems = _read_cache(cache), dict[str, str]()
    # Texts of one length share a batch, which saves padding.
    missing = sorted((key for key in items if key not in vectors), key=lambda key: 0 if pictures else -len(items[key]))
    encoder, unsaved = None, dict[str, np.ndarray]()
    with tqdm(total=len(missing), desc="embedding", unit=" rows", disable=None if missing else True) as bar:
        for start in range(0, len(missing), BATCH):
            keys, batch = missing[start : start + BATCH], {}
            for key in keys:
                try:
                    batch[key] = open_picture(items[key], PICTURE_SIDE) if pictures else items[key]
                except (Refusal, OSError) as problem:
                    problems[key] = str(problem)
            if batch:
                encoder = encoder or load_encoder(settings)
                unsaved |= dict(zip(batch, encoder.encode(list(batch.values())), strict=True))
                recipe = encoder.recipe
            if unsaved and (len(unsaved) >= ROWS_PER_FILE or start + BATCH >= len(missing)):
                _write_cache(cache, unsaved, recipe)
                vectors |= unsaved
                unsaved = {}
            bar.update(len(keys))
    return Embedded(vectors, problems, recipe)


def _read_cache(folder: Path) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
    vectors, recipe = dict[str, np.ndarray](), dict[str, Any]()
    for path in sorted(folder.glob("*.npz")):
        # A damaged file costs only the time to embed its rows again.
        with contextlib.suppress(ValueError, EOFError, KeyError, zipfile.BadZipFile), np.load(path) as file:
            recipe = json.loads(file["recipe"].item()) if "recipe" in file else recipe
            vectors |= dict(zip(file["keys"].tolist(), file["vectors"], strict=True))
    return vectors, recipe


def _write_cache(folder: Path, vectors: dict[str, np.ndarray], recipe: dict[str, Any]) -> None:
    content = io.BytesIO()
    np.savez(content, keys=np.array(list(vectors)), vectors=np.stack(list(vectors.values())), recipe=json.dumps(recipe))
    folder.mkdir(parents=True, exist_ok=True)
    replace_file(folder / f"{digest(' '.join(vectors).encode())}.npz", content.getvalue())
