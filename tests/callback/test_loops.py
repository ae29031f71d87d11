"""Manual optimisation, labels that the loss ignores, what is logged, and runs that must not stop."""

import itertools

import pytest
import torch
from torch.nn.functional import cross_entropy, linear

from benchmarks.lightning_probe import Probe, Sweep, loader
from torch_adacrr import FitWarning

from .test_filter import CLEAN, X, Y, found, stored_features, train
from .test_modules import Custom
from .test_probing import HEADS, Online

pytestmark = pytest.mark.filterwarnings("ignore::lightning.fabric.utilities.warnings.PossibleUserWarning")


class InTurn(Sweep):
    def __init__(self, turns, call=lambda head, number, X: head(X)):
        super().__init__(20, 5, [0.0] * 3)
        self.automatic_optimization, self.locks, self.call, self.gradients = False, turns, call, {}

    def training_step(self, batch, _):
        for number in self.locks(self.current_epoch):
            self.zero_grad()
            self.manual_backward(cross_entropy(self.call(self.heads[number], number, batch[0]), batch[1]))
            self.gradients[number] = self.heads[number].weight.grad.clone()


@pytest.mark.parametrize("head", [None, "heads"])
@pytest.mark.parametrize("turns", [lambda _: range(3), lambda epoch: [epoch - 1] * (epoch > 0)], ids=["each", "some"])
def test_every_head_is_filtered_under_manual_optimisation(head, turns):
    callback, module, _ = train(InTurn(turns), loader(X, Y, 600), head=head, indices=2, epochs=4)
    kept = torch.ones(600, dtype=torch.bool).index_fill(0, callback.suspects(), False)
    for number, layer in enumerate(module.heads):
        (expected,) = torch.autograd.grad(cross_entropy(layer(X[kept]), Y[kept]), layer.weight)
        torch.testing.assert_close(module.gradients[number], expected)
    assert found(callback) > 0.97


@pytest.mark.parametrize("call", [lambda head, X: linear(X, head.weight), lambda head, X: head(X.flip(1).roll(1, 0))])
def test_a_head_that_is_not_filtered_is_named(call):
    with pytest.warns(FitWarning, match="'heads.2'"):
        train(InTurn(lambda _: range(3), lambda head, number, X: call(head, X) if number == 2 else head(X)))


def test_a_class_that_the_loss_ignores():
    y = (Y + 1) * (torch.arange(600) % 4 > 0)

    def run(**options):
        module = Custom(lambda m, X, y: cross_entropy(m(X), y, ignore_index=0), outputs=6)
        return train(module, loader(X, y, 100), indices=2, **options)[0]

    assert found(run(ignore_index=0), CLEAN | (y == 0)) > 0.97
    assert found(run(ignore_index=0, relabel=True), CLEAN | (y == 0)) > 0.97
    assert found(callback := run(), CLEAN | (y == 0)) > 0.97 and 0 not in callback.result.classes
    with pytest.raises(ValueError, match="`ignore_index`"):
        run(ignore_index="void")


def test_the_logged_loss_is_that_of_the_kept_rows():
    callback, module, runner = train(Probe(20, 5, lr=0.0), indices=2, epochs=3)
    kept = torch.ones(600, dtype=torch.bool).index_fill(0, callback.suspects(), False)
    expected = cross_entropy(module(X[kept]), Y[kept]).item()
    assert runner.callback_metrics["label_filter/kept_loss"].item() == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("steps", [48, 50])
def test_a_run_that_ends_by_max_steps_has_the_latest_features(steps):
    options = {"max_steps": steps}
    callback, module, _ = train(Online(), loader(X, Y, 100), head=HEADS, indices=2, epochs=-1, options=options)
    stored = stored_features(callback)
    assert found(callback) > 0.97 and (stored - module.backbone(X)).abs().mean() < 0.1


def test_views_that_are_unalike_in_a_later_batch_are_still_filtered():
    def loss(module, X, y):
        other = X if module.global_step < 7 else X.flip(1).roll(1, 0)
        return cross_entropy(module(torch.cat([X, other])), y.repeat(2))

    assert found(train(Custom(loss), indices=2)[0]) > 0.97


def test_a_later_label_that_is_no_class_is_left_to_the_loss():
    module, void = Custom(lambda m, X, y: cross_entropy(m(X), y, ignore_index=255)), torch.arange(600) == 450
    callback = train(module, loader(X, Y.masked_fill(void, 255), 100, shuffle=False))[0]
    assert found(callback, CLEAN | void) > 0.97 and len(callback.result.mask) == 599


def test_a_later_batch_that_cannot_be_read_warns_and_training_goes_on():
    turns = itertools.count()
    with pytest.warns(FitWarning, match="left a batch unfiltered.*`indices`"):
        runner = train(indices=lambda batch: batch[2] if next(turns) != 4 else batch[2][:7])[2]
    assert runner.current_epoch == 2
