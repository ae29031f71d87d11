"""`X` in any of the forms that users bring, as a `Source` of rows."""

import copy
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, RandomSampler

from .._core.numerics import CPU, seeded
from .._rows.fingerprint import row_hashes
from .._rows.rows import Rows, Source, TensorSource, row_slices
from .arrays import Array, as_array, as_numbers, can_share, is_text, to_tensor

# Small batches are joined into blocks of this many rows, to spread the cost of each tensor operation.
LEAST_BLOCK_ROWS = 4096


def feature_source(X: Any) -> Source:
    """`X` as `(rows, features)`. A 1-D `X` is one feature."""
    if hasattr(X, "tocsr") and X.ndim == 2:
        return CopyingSource(X.tocsr())
    array = as_numbers(X, "X")
    if array.ndim not in (1, 2):
        raise ValueError(f"`X` must be shaped (rows, features), got shape {tuple(array.shape)}.")
    array = array[:, None] if array.ndim == 1 else array
    return TensorSource(to_tensor(array)) if isinstance(array, Tensor) or can_share(array) else CopyingSource(array)


class CopyingSource:
    """An array that torch cannot share, such as a read-only memmap or a SciPy sparse matrix, a piece at a time."""

    def __init__(self, X: Any) -> None:
        self.X, self.shape, self.device = X, (X.shape[0], X.shape[1]), CPU
        self.dtype = self._read(slice(0)).dtype

    def blocks(self) -> Iterator[Tensor]:
        return map(self._read, row_slices(self.shape[0], self.shape[1] // 2, CPU))

    def _read(self, place: slice) -> Tensor:
        piece = self.X[place]
        return to_tensor(piece if isinstance(piece, np.ndarray) else as_numbers(piece.toarray(), "X"))


class LoaderSource:
    """A re-iterable of `(X, y)` batches. The first pass keeps `y`; later ones must bring the same rows."""

    def __init__(self, loader: Any) -> None:
        if isinstance(loader, Iterator):
            raise TypeError(
                f"`X` must be re-iterable, as a fit makes several passes, got a one-shot iterator "
                f"({type(loader).__name__}). Pass a DataLoader, a list of batches or an object with __iter__."
            )
        self.loader = _in_dataset_order(loader) if type(loader) is DataLoader else loader
        self.shape, self.dtype, self.device = (0, 0), torch.float32, CPU
        self.fingerprints: list[Tensor] = []
        targets: list[Array] = []
        for block in self._joined(targets):
            check_finite(Rows.of(block), first_row=self.shape[0])
            self.shape = (self.shape[0] + len(block), block.shape[1])
            self.dtype, self.device = block.dtype, block.device
            self.fingerprints.append(_fingerprint(block))
        self.y = _join_targets(targets)

    def blocks(self) -> Iterator[Tensor]:
        expected = iter(self.fingerprints)
        for block in self._joined():
            before = next(expected, None)
            if before is None or not torch.equal(before, _fingerprint(block)):
                raise _changed_error()
            yield block
        if next(expected, None) is not None:
            raise _changed_error()

    def _joined(self, targets: list[Array] | None = None) -> Iterator[Tensor]:
        pending: list[Tensor] = []
        rows, form = 0, None
        for batch in self.loader:
            X, y = _split_batch(batch)
            form = form or (X.shape[1], X.device)
            if (X.shape[1], X.device) != form:
                raise ValueError(f"`X` must keep {form[0]} features on {form[1]}, got {X.shape[1]} on {X.device}.")
            if targets is not None:
                targets.append(y.clone() if isinstance(y, Tensor) else y.copy())
            rows += len(X)
            # A loader may refill one buffer, so a batch that has to wait is copied.
            pending.append(X if rows >= LEAST_BLOCK_ROWS else X.clone())
            if rows >= LEAST_BLOCK_ROWS:
                yield torch.cat(pending) if len(pending) > 1 else X
                pending, rows = [], 0
        if rows:
            yield torch.cat(pending)


def moved(source: Source, device: torch.device) -> Source:
    """Return the rows as one tensor on an accelerator that has room for them twice, and otherwise as they are."""
    if device in (CPU, source.device):
        return source
    try:
        torch.empty(2, *source.shape, dtype=source.dtype, device=device)  # a fit needs room beside its rows
        X = torch.empty(source.shape, dtype=source.dtype, device=device)
    except torch.OutOfMemoryError:
        return source
    start = 0
    for block in source.blocks():
        X[start : (start := start + len(block))].copy_(block)
    return TensorSource(X)


def check_finite(rows: Rows, first_row: int = 0) -> None:
    for place, block in rows.blocks():
        # A quick test that allocates nothing. A sum that overflows only means a closer look.
        is_exact = not block.is_floating_point()
        if is_exact or (block.sum() if block.itemsize >= 4 else torch.add(*block.aminmax())).isfinite():
            continue
        for part in row_slices(len(block), rows.features, rows.device):
            for row, column in (~block[part].isfinite()).nonzero()[:1].tolist():
                raise ValueError(
                    f"`X` must be finite, got {'NaN' if block[part][row, column].isnan() else 'infinity'} at row "
                    f"{first_row + place.start + part.start + row}, column {column}. Fill in or drop those."
                )


def _split_batch(batch: Any) -> tuple[Tensor, Array]:
    if not isinstance(batch, tuple | list) or len(batch) != 2 or not hasattr(batch[0], "__len__"):
        found = f"{type(batch).__name__} of {len(batch)}" if isinstance(batch, tuple | list) else type(batch).__name__
        raise TypeError(f"`y` was left out, so `X` must yield (X, y) batches, got a {found}.")
    blocks, y = list(feature_source(batch[0]).blocks()), as_array(batch[1], "y")
    X = blocks[0] if len(blocks) == 1 else torch.cat(blocks)
    if y.ndim == 0 or len(X) != len(y):
        raise ValueError(f"`X` and `y` must have the same length in each batch, got {len(X)} and {tuple(y.shape)}.")
    return X, y


def _join_targets(parts: list[Array]) -> Array:
    if any(is_text(part) for part in parts):
        return as_array(np.concatenate([np.asarray(part, dtype=object) for part in parts]), "y")
    return torch.cat([to_tensor(part) for part in parts]) if parts else torch.zeros(0, device=CPU)


def _in_dataset_order(loader: DataLoader) -> DataLoader:
    """A copy that does not shuffle, and that draws its workers' seed from a generator of its own."""
    sampler = loader.sampler
    if type(sampler) is RandomSampler and not sampler.replacement and len(sampler) == len(sampler.data_source):
        shared = ("batch_size", "num_workers", "collate_fn", "worker_init_fn", "multiprocessing_context")
        return DataLoader(
            loader.dataset, generator=_own_generator(), **{name: getattr(loader, name) for name in shared}
        )
    private = copy.copy(loader)
    private.generator, private._iterator = _own_generator(), None
    return private


def _own_generator() -> torch.Generator:
    """A loader draws on torch's default device, so its generator must be there."""
    return seeded(0, torch.get_default_device())


def _fingerprint(block: Tensor) -> Tensor:
    """An exact checksum that changes if the rows, or their order, do."""
    return (row_hashes(block) * torch.arange(1, 2 * len(block), 2, device=block.device)).sum()


def _changed_error() -> ValueError:
    return ValueError(
        "`X` must yield the same rows in the same order at every pass, so that `mask` lines up with them, but this "
        "loader shuffles, augments or ran dry. Turn shuffling and random transforms off."
    )
