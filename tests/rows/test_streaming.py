import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader, TensorDataset, WeightedRandomSampler

from benchmarks.synthetic import regression
from torch_adacrr import fit
from torch_adacrr._classes import sample
from torch_adacrr._inputs import sources
from torch_adacrr._rows import rows

from ..helpers import assert_same_fit, noisy_blobs

TASKS = {"regression": regression(1500, 5, rate=0.3)[:2], "classes": noisy_blobs(rows=1500)[:2]}


@pytest.fixture(autouse=True)
def small_pieces(monkeypatch):
    monkeypatch.setattr(sources, "LEAST_BLOCK_ROWS", 200)
    monkeypatch.setattr(rows, "CHUNK_NUMBERS", 3000)
    monkeypatch.setattr(sample, "MOST_ROWS", 600)


@pytest.mark.parametrize("shuffle", [False, True])
@pytest.mark.parametrize("task", TASKS)
def test_a_loader_gives_the_in_memory_fit_in_dataset_order(task, shuffle):
    loader, state = DataLoader(TensorDataset(*TASKS[task]), 128, shuffle), torch.get_rng_state()
    result = fit(loader)
    assert torch.equal(torch.get_rng_state(), state)
    assert_same_fit(result, fit(*TASKS[task]), 1e-3)


@pytest.mark.parametrize("task", TASKS)
def test_a_half_precision_memmap(task, tmp_path):
    X, y = TASKS[task]
    np.save(tmp_path / "X.npy", X.half().numpy())
    assert_same_fit(fit(np.load(tmp_path / "X.npy", mmap_mode="r"), y), fit(X.half(), y), 1e-3)


def test_batches_of_text_labels_from_a_reused_buffer():
    X, y = TASKS["classes"]

    class Loader:
        def __iter__(self):
            buffer = torch.empty(50, 20)
            for features, codes in zip(X.split(50), y.split(50), strict=True):
                yield buffer.copy_(features), tuple("abcde"[code] for code in codes)

    assert_same_fit(fit(Loader()), fit(X, y), 1e-3)


class Reshuffling:
    def __init__(self):
        self.generator = torch.Generator().manual_seed(0)

    def __iter__(self):
        order = torch.randperm(1500, generator=self.generator)
        yield tuple(part[order] for part in TASKS["regression"])


@pytest.mark.parametrize(
    ("loader", "cause"),
    [
        (iter([TASKS["regression"]]), "one-shot"),
        (Reshuffling(), "same order"),
        (DataLoader(TensorDataset(*TASKS["classes"]), 500, sampler=WeightedRandomSampler([1] * 1500, 1500)), "shuffl"),
        ([{"x": 1}], "batches, got a dict"),
        ([], "no rows"),
        ([(torch.ones(3, 2), torch.ones(3)), (torch.ones(3, 4), torch.ones(3))], "keep 2 features"),
    ],
)
def test_unusable_loaders_are_refused(loader, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        fit(loader)
