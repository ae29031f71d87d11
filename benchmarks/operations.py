"""What a GPU's time would go on, counted on any device: operations, host syncs, passes over `X` and float64."""

from collections import Counter

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

PRODUCTS = {"mm", "addmm", "addmm_", "bmm", "baddbmm", "baddbmm_", "mv", "addmv"}


class _Operations(TorchDispatchMode):
    def __init__(self, counts, X):
        super().__init__()
        self.counts, self.X = counts, X

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        if func.is_view:
            return result
        name, counts = func.overloadpacket.__name__, self.counts
        inputs = [part for part in args if isinstance(part, torch.Tensor)]
        counts["operations"] += 1
        counts["syncs"] += name in ("_local_scalar_dense", "nonzero")
        work = max((part.numel() for part in inputs), default=0)
        if name in ("index", "index_select"):
            work = result.numel()
        counts["passes"] += sum(min(part.numel(), work) for part in inputs if self._is_of_x(part)) / self.X.numel()
        if name in PRODUCTS:
            work = result.numel() * inputs[-2].shape[-1]
        counts["arithmetic"] += work
        counts["float64"] += work * any(part.dtype == torch.float64 for part in inputs)
        return result

    def _is_of_x(self, tensor):
        return tensor.untyped_storage().data_ptr() == self.X.untyped_storage().data_ptr()


class _Reads(TorchFunctionMode):
    """`tolist` waits for the device too, but is no operation."""

    def __init__(self, counts):
        super().__init__()
        self.counts = counts

    def __torch_function__(self, func, types, args=(), kwargs=None):
        self.counts["syncs"] += func is torch.Tensor.tolist
        return func(*args, **(kwargs or {}))


def count_work(work, X):
    """Views are left out. Arithmetic is a product's multiplications, or any other operation's largest input."""
    counts = Counter()
    with _Operations(counts, X), _Reads(counts):
        work()
    return counts
