"""Heads on patches, and labels for pixels."""

import lightning as L
import pytest
import torch
from lightning.pytorch.plugins.environments import TorchElasticEnvironment
from torch import nn
from torch.nn.functional import binary_cross_entropy_with_logits, cross_entropy, interpolate

from benchmarks import labels
from benchmarks.lightning_probe import Probe, loader, trainer
from torch_adacrr._stream import patches
from torch_adacrr.lightning import NoisyLabelFilter

from ..helpers import agreement
from ..processes import run_ranks
from .test_filter import train

pytestmark = pytest.mark.filterwarnings("ignore::lightning.fabric.utilities.warnings.PossibleUserWarning")

# 80 pictures of 3 × 4 patches. The later the picture, the more of its labels are wrong.
ROWS, TRUTH = labels.blobs(960, separation=6)
WRONG = (torch.rand(960, generator=torch.Generator().manual_seed(1)) < torch.linspace(-0.2, 0.7, 960)).view(80, 3, 4)
MAPS, TRUTH = ROWS.view(80, 3, 4, 20).movedim(-1, 1), TRUTH.view(80, 3, 4)
Y = TRUTH.where(~WRONG, labels.spoil(TRUTH.flatten(), "symmetric", 1.0, 2).view_as(TRUTH))
FINE = Y.repeat_interleave(5, 1).repeat_interleave(5, 2)


class Segmenter(Probe):
    def __init__(self, lr=0.01):
        super().__init__(20, 5, lr)
        weight, self.head = self.head.weight, nn.Conv2d(20, 5, 1)
        self.head.weight.data, self.head.bias.data = weight.data[..., None, None], torch.zeros(5)

    def training_step(self, batch, _):
        return cross_entropy(interpolate(self(batch[0]), batch[1].shape[1:]), batch[1].long(), ignore_index=255)

    def on_after_backward(self):
        self.gradient = self.head.weight.grad.clone()


def masks(callback):
    return torch.stack([callback.mask_of(row) for row in range(80)])


@pytest.mark.parametrize("y", [Y, FINE], ids=["patches", "pixels"])
def test_wrong_patches_give_no_gradient_and_void_is_no_class(y):
    y = y.to(torch.uint8).masked_fill(torch.arange(80)[:, None, None] == 3, 255)
    callback, module, _ = train(Segmenter(0.0), loader(MAPS, y, 80), indices=2, ignore_index=255)
    kept = masks(callback)
    assert agreement(kept, ~WRONG) > 0.99 and callback.result.classes.tolist() == [0, 1, 2, 3, 4]
    kept[3] = False
    (expected,) = torch.autograd.grad(cross_entropy(module(MAPS), Y.where(kept, -100)), module.head.weight)
    torch.testing.assert_close(module.gradient, expected)


@pytest.mark.parametrize("options", [{}, {"precision": "bf16-mixed"}, {"precision": "bf16-true"}], ids=str)
def test_a_sample_is_stored_and_pictures_rank_by_their_share(monkeypatch, options):
    monkeypatch.setattr(patches, "PATCHES", 0)
    callback = train(Segmenter(), loader(MAPS, FINE, 16), indices=2, options=options)[0]
    shares = (~masks(callback)).float().mean((1, 2))
    assert len(callback.result.mask) == 480 and agreement(masks(callback), ~WRONG) > 0.98
    assert (shares[callback.suspects()].diff() <= 0).all() and len(callback.suspects()) == shares.count_nonzero()


@pytest.mark.filterwarnings("error::torch_adacrr.FitWarning")
def test_a_patch_that_recurs_does_not_join_the_pictures_into_one_fold():
    maps, y = MAPS.clone(), Y.clone()
    maps[:, :, 0, 0], y[:, 0, 0] = MAPS[0, :, 0, 0], TRUTH[0, 0, 0]
    assert agreement(masks(train(Segmenter(), loader(maps, y, 16), indices=2)[0]), y.eq(Y) & ~WRONG | y.ne(Y)) > 0.97


def test_a_void_label_or_a_verified_mask_is_refused_by_name():
    with pytest.raises(ValueError, match="pass ignore_index=255"):
        train(Segmenter(), loader(MAPS, Y.masked_fill(WRONG, 255), 16))
    with pytest.raises(ValueError, match="`verified` must map row numbers to class numbers"):
        train(Segmenter(), loader(MAPS, Y, 16), indices=2, verified={7: Y[7]})


def test_a_patch_on_an_edge_is_left_alone():
    y = FINE.clone()
    y[:, 2:5] = (y[:, 2:5] + 1) % 5
    assert masks(train(Segmenter(), loader(MAPS, y, 16), indices=2)[0])[:, 0].all()


def test_a_linear_head_on_a_sequence_of_patches():
    class Tokens(Probe):
        def training_step(self, batch, _):
            return cross_entropy(interpolate(self(batch[0]).mT.unflatten(2, (3, 4)), (15, 20)), batch[1])

    assert agreement(masks(train(Tokens(20, 5), loader(MAPS.flatten(2).mT, FINE, 16), indices=2)[0]), ~WRONG) > 0.99


def test_one_logit_for_each_pixel():
    class Foreground(Segmenter):
        def training_step(self, batch, _):
            return binary_cross_entropy_with_logits(interpolate(self(batch[0]), (15, 20)), batch[1])

    (module := Foreground()).head = nn.Conv2d(20, 1, 1)
    callback = train(module, loader(MAPS, (FINE[:, None] < 2).float(), 16), indices=2)[0]
    assert agreement(masks(callback), (Y < 2) == (TRUTH < 2)) > 0.97


def test_relabelling_takes_a_label_for_each_patch():
    y = Y.masked_fill(torch.arange(80)[:, None, None] == 3, 255)
    module = train(Segmenter(0.0), loader(MAPS, y, 80), indices=2, ignore_index=255, relabel=True, epochs=3)[1]
    right = cross_entropy(module(MAPS), TRUTH.where(y < 255, -100))
    torch.testing.assert_close(module.gradient, torch.autograd.grad(right, module.head.weight)[0], atol=0.02, rtol=0)
    with pytest.raises(ValueError, match=r"`relabel`.*finer"):
        train(Segmenter(), loader(MAPS, FINE, 16), relabel=True)


def test_the_masks_come_back_from_a_checkpoint(tmp_path):
    saver = L.pytorch.callbacks.ModelCheckpoint(tmp_path, "stop")
    first = train(Segmenter(), loader(MAPS, Y, 16), saver, indices=2, options={"enable_checkpointing": True})[0]
    for epochs in (2, 3):
        resumed = NoisyLabelFilter(indices=2)
        runner = trainer(resumed, max_epochs=epochs)
        runner.fit(Segmenter(), loader(MAPS, Y, 16), ckpt_path=tmp_path / "stop.ckpt", weights_only=True)
        assert torch.equal(masks(resumed), masks(first)) and torch.equal(resumed.suspects(), first.suspects())


def segment_on_rank(rank, world):
    options = {"strategy": "ddp", "devices": world, "plugins": [TorchElasticEnvironment()]}
    callback, module, _ = train(Segmenter(), loader(MAPS, FINE, 10), indices=2, options=options)
    return module.head.weight.detach(), callback.suspects(), masks(callback)


def test_two_processes_end_with_the_same_masks(tmp_path):
    first, second = run_ranks(segment_on_rank, 2, tmp_path)
    assert all(torch.equal(a, b) for a, b in zip(first, second, strict=True)) and agreement(first[2], ~WRONG) > 0.99
