import pytest
import torch
from sklearn.metrics import precision_recall_fscore_support

from torch_adacrr.metrics import KeptFraction, NoiseDetection


def test_batches_add_up_to_scikit_learns_answer():
    mask, clean = torch.rand(2, 500, generator=torch.Generator().manual_seed(0)) < torch.tensor([[0.7], [0.6]])
    kept, detection = KeptFraction(), NoiseDetection()
    for part in torch.arange(500).split(130):
        kept(mask[part])
        detection.update(mask[part], clean[part])
    expected = precision_recall_fscore_support(~clean, ~mask, average="binary")[:3]
    assert kept.compute() == pytest.approx(mask.float().mean())
    assert [detection.compute()[name].item() for name in ("precision", "recall", "f1")] == pytest.approx(expected)


def test_nothing_wrong_gives_zero_and_not_nan():
    everything = torch.ones(4, dtype=torch.bool)
    assert NoiseDetection()(everything, everything)["f1"] == 0


def test_bad_masks_are_refused():
    with pytest.raises(TypeError, match="`mask`"):
        KeptFraction().update(torch.ones(3))
    with pytest.raises(ValueError, match="`is_clean`"):
        NoiseDetection().update(torch.ones(3, 1).bool(), torch.ones(3).bool())
