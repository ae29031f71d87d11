"""Pretrained models for texts and for pictures, each with the prefix or the pooling that it was made for."""

import contextlib
import logging
import re
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from ..messages import Refusal, listed, need, quoted, tell
from ..settings import Settings
from .revisions import not_loaded, revision_of

TEXT_MODEL = "sentence-transformers/all-mpnet-base-v2"
PICTURE_MODEL = "facebook/dinov2-small"
BATCH = 32
# Pictures are shrunk to this before the model's own processor sees them.
PICTURE_SIDE = 768
# These families ask for a prefix in their model cards, and set none in their files.
PREFIXES = {r"\be5[-_](?!.*instruct)(small|base|large)": "query: ", "nomic-embed-text": "classification: "}
POOLINGS: dict[str, Callable[[Any], torch.Tensor]] = {
    "pooler_output": lambda output: output.pooler_output.flatten(1),
    "first_token": lambda output: output.last_hidden_state[:, 0].flatten(1),
    "mean_of_tokens": lambda output: output.last_hidden_state.mean(1),
    "mean_of_map": lambda output: output.last_hidden_state.mean((2, 3)),
}


class Encoder(NamedTuple):
    encode: Callable[[list[Any]], np.ndarray]
    recipe: dict[str, Any]  # what it takes to get the same vectors without this package


def best_device(name: str | None, insist: bool = False) -> torch.device:
    """A folder may name a device that only the machine that fitted it has. Then the best one here is taken."""
    try:
        if name is not None:
            return torch.ones(1, device=name).device
    except (RuntimeError, AssertionError, ImportError) as error:
        if insist:
            raise Refusal(f"--device must be one that this machine has, such as cpu, got {quoted(name)}.") from error
    return torch.device("cuda" if torch.cuda.is_available() else "mps" if torch.backends.mps.is_available() else "cpu")


def load_encoder(settings: Settings) -> Encoder:
    """Load the model with the very weights that the settings name."""
    model, pictures, device = str(settings.model), bool(settings.image), best_device(settings.device)
    library, is_folder = need("transformers" if pictures else "sentence_transformers"), Path(model).is_dir()
    if is_folder and not revision_of(model, pictures).startswith(settings.revision or ""):
        raise Refusal(f"The model in {model} has changed since the fit. Put it back, or run `fit` again.")
    source = {"revision": None if is_folder else settings.revision}
    try:
        with _plain_logs(), torch.random.fork_rng([]):  # weights that a checkpoint lacks are drawn at random
            return (_picture_encoder if pictures else _text_encoder)(library, settings, source, device)
    except Exception as error:  # the hub, the network and the model's own code each have their errors
        raise not_loaded(model, pictures, error) from error


@contextlib.contextmanager
def _plain_logs() -> Iterator[None]:
    """Replace transformers' table of the weights that it loaded, which is in colour, by what matters of it."""

    def is_shown(record: logging.LogRecord) -> bool:
        if "LOAD REPORT" not in (report := record.getMessage()):
            return True
        # A pooler that was not trained is never used.
        if lacking := re.findall(r"^(?!\S*pooler)(\S.*?) +\| \S*(?:MISSING|MISMATCH)", report, re.M):
            tell(f"Warning: the model's files lack the weights {listed(lacking)}, so those are random.")
        return False

    if not sys.stderr.isatty():  # a bar in a log is only control codes
        need("transformers").logging.disable_progress_bar()
    with contextlib.ExitStack() as stack:
        for handler in logging.getLogger("transformers").handlers:
            handler.addFilter(is_shown)
            stack.callback(handler.removeFilter, is_shown)
        yield


def _text_encoder(library: Any, settings: Settings, source: dict[str, Any], device: torch.device) -> Encoder:
    network = library.SentenceTransformer(settings.model, device=str(device), **source).float()
    prefix = settings.prefix
    if prefix is None and settings.revision:
        prefix = _known_prefix(str(settings.model), network)

    def encode(texts: list[str]) -> np.ndarray:
        return network.encode(texts, prompt=prefix, batch_size=BATCH, show_progress_bar=False).astype("f4")

    return Encoder(encode, {"prefix": prefix})


def _known_prefix(model: str, network: Any) -> str:
    """Return the model's prompt for classification, or its default one, or what its family is known to want."""
    prompts = {name.lower(): prompt for name, prompt in network.prompts.items()}
    own = prompts.get("classification") or network.prompts.get(network.default_prompt_name)
    # A copy in a folder may have any name, but its card says what it is, or what it was trained from.
    card = Path(model, "README.md").read_text("utf-8", "replace") if Path(model, "README.md").is_file() else ""
    names = "\n".join([model, *re.findall(r"^(?:base_model|- name): (.*)", card, re.M)]).lower()
    return own or next((prefix for family, prefix in PREFIXES.items() if re.search(family, names)), "")


def _picture_encoder(library: Any, settings: Settings, source: dict[str, Any], device: torch.device) -> Encoder:
    # ViT-MAE hides three patches in four at random, unless it is told not to.
    masks = library.AutoConfig.from_pretrained(settings.model, **source).model_type == "vit_mae"
    overrides = {"mask_ratio": 0.0} if masks and settings.revision else {}
    processor = library.AutoImageProcessor.from_pretrained(settings.model, **source)
    network = library.AutoModel.from_pretrained(settings.model, **source, **overrides)
    network = getattr(network, "vision_model", network).to(device, torch.float32).eval()

    @torch.inference_mode()
    def run(pictures: list[Any]) -> Any:
        pixels = processor(images=pictures, return_tensors="pt")["pixel_values"]
        with torch.random.fork_rng([]):  # even then it shuffles them
            torch.default_generator.manual_seed(0)
            return network(pixel_values=pixels.to(device))

    pooling = _pooling(network, run([need("PIL.Image").new("RGB", (224, 224))]), is_unpinned=not settings.revision)
    recipe = {"pooling": pooling, "longest_side": PICTURE_SIDE, "config": overrides}
    return Encoder(lambda pictures: POOLINGS[pooling](run(pictures)).float().cpu().numpy(), recipe)


def _pooling(network: Any, output: Any, is_unpinned: bool) -> str:
    """Return how the model's own classifier would turn its output into one vector."""
    # A checkpoint that was trained to classify has no weights for a dense pooler, which would then be random.
    if output.get("pooler_output") is not None and not hasattr(getattr(network, "pooler", None), "dense"):
        return "pooler_output"
    if is_unpinned:
        return "first_token"
    if output.last_hidden_state.ndim == 4:
        return "mean_of_map"
    has_class_token = any(re.search("cls_token|class_embedding", name) for name, _ in network.named_parameters())
    return "first_token" if has_class_token else "mean_of_tokens"
