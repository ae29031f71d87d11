"""The modules that people really write: the filter is right, or says why not."""

import lightning as L
import pytest
import pytorch_lightning
import torch
from lightning.pytorch.strategies import DDPStrategy
from torch import nn
from torch.nn.functional import binary_cross_entropy_with_logits, cross_entropy, normalize

import torch_adacrr
from benchmarks import labels
from benchmarks.lightning_probe import Probe, loader, trainer
from torch_adacrr import FitWarning
from torch_adacrr.lightning import NoisyLabelFilter

from ..helpers import agreement, biased_blobs, tagged
from ..processes import LOOPBACK
from .test_filter import CLEAN, TRUTH, X, Y, found, train

pytestmark = pytest.mark.filterwarnings("ignore::lightning.fabric.utilities.warnings.PossibleUserWarning")


class Custom(Probe):
    def __init__(self, loss, outputs=5):
        super().__init__(20, outputs)
        self.loss, self.prototypes = loss, nn.Parameter(torch.eye(5))

    def training_step(self, batch, _):
        return self.loss(self, *batch[:2])


def mixup(module, X, y):
    logits = module(0.6 * X + 0.4 * X.roll(1, 0))
    return 0.6 * cross_entropy(logits, y) + 0.4 * cross_entropy(logits, y.roll(1))


WARNED_OF = {
    "mixup": mixup,
    "on other rows": lambda m, X, y: cross_entropy(m(X), y) + m(X.flip(0)).square().mean(),
    "cosine head": lambda m, X, y: cross_entropy(normalize(m(X)) @ m.prototypes.T, y),
    "1 × 1 convolution": lambda m, X, y: cross_entropy(
        torch.conv1d(m(X)[..., None], m.prototypes[..., None])[..., 0], y
    ),
}
ALLOWED = {
    "two views": lambda m, X, y: cross_entropy(m(X), y) + cross_entropy(m(X + 0.1 * X.roll(1, 1)), y),
    "smoothing": lambda m, X, y: cross_entropy(m(X), y, label_smoothing=0.1),
    "class weights": lambda m, X, y: cross_entropy(m(X), y, torch.arange(1.0, 6)),
    "its own guesses": lambda m, X, y: cross_entropy(logits := m(X), y) + 0.1 * cross_entropy(logits, logits.argmax(1)),
    "a teacher": lambda m, X, y: cross_entropy(logits := m(X), y) + 0.1 * cross_entropy(logits, X[:, :5].softmax(1)),
    "a temperature": lambda m, X, y: cross_entropy(m(X) / m.prototypes[0, 0], y),
}


@pytest.mark.parametrize("cause", WARNED_OF)
def test_a_guess_at_the_step_warns_once_and_training_goes_on(cause):
    with pytest.warns(FitWarning) as caught:
        callback, module, runner = train(Custom(WARNED_OF[cause]), indices=2)
    assert sum(cause in str(warning.message) for warning in caught) == 1
    assert runner.current_epoch == 2 and not module.head._forward_hooks
    assert runner.callback_metrics["label_filter/kept_fraction"] == 1 if cause == "mixup" else found(callback) > 0.97


def blend(X, y, classes):
    other = torch.randperm(len(y), generator=torch.Generator().manual_seed(int(y.sum())))
    return X.lerp(X[other], 0.3), y[other], torch.eye(classes)[y].lerp(torch.eye(classes)[y[other]], 0.3)


def by_two_losses(m, X, y):
    logits, other = m((mixed := blend(X, y, 5))[0]), mixed[1]
    return 0.7 * cross_entropy(logits, y) + 0.3 * cross_entropy(logits, other)


def by_soft_targets(m, X, y):
    X, _, shares = blend(X, y, m.head.out_features)
    return (-(0.9 * shares + 0.1 / shares.shape[1]) * m(X).log_softmax(1)).sum(1).mean()


def on_one_logit(m, X, y):
    X, _, shares = blend(X, y, 2)
    return binary_cross_entropy_with_logits(m(X)[:, 0], shares[:, 1])


@pytest.mark.parametrize(
    ("loss", "outputs"),
    [(by_two_losses, 2), (by_two_losses, 3), (by_soft_targets, 2), (by_soft_targets, 3), (on_one_logit, 1)],
)
def test_mixup_in_the_step_is_noticed_with_any_number_of_classes(loss, outputs):
    with pytest.warns(FitWarning, match="mixup"):
        callback = train(Custom(loss, outputs), loader(X, TRUTH % max(outputs, 2), 100), indices=2)[0]
    with pytest.raises(ValueError, match="mixed"):
        callback.suspects()


def test_a_sure_head_with_a_loss_in_bfloat16_is_not_taken_for_mixup():
    module = Custom(lambda m, X, y: torch.nn.functional.nll_loss(m(X).bfloat16().log_softmax(1), y).float())
    module.head = torch_adacrr.fit(X, TRUTH).to_linear()
    assert found(train(module, indices=2, epochs=6)[0]) > 0.97


def test_rows_with_no_target_do_not_scale_the_gradient():
    y = (X[:, 0] + 0.1 * X[:, 1].sin().roll(1)).masked_fill(torch.arange(600) % 10 > 2, torch.nan)

    def run(*callbacks):
        module = Custom(lambda m, X, y: (m(X)[:, 0] - y)[y.isfinite()].square().mean(), 1)
        module.configure_optimizers = lambda: torch.optim.SGD(module.parameters(), 0.01)
        (runner := trainer(*callbacks, max_epochs=3)).fit(module, loader(X, y, 100))
        return module.head.weight, runner.callback_metrics.get("label_filter/kept_fraction")

    filtered, kept = run(NoisyLabelFilter())
    torch.testing.assert_close(filtered, run()[0], atol=0.01, rtol=0)
    assert kept > 0.97


@pytest.mark.parametrize("loss", ALLOWED)
def test_other_losses_are_filtered(loss):
    assert found(train(Custom(ALLOWED[loss]), indices=2)[0]) > 0.97


def test_multi_hot_labels_are_judged_tag_by_tag():
    X, y, truth = tagged()
    module = Custom(lambda m, X, y: binary_cross_entropy_with_logits(m(X), y), outputs=4)
    callback = train(module, loader(X, y.float(), 100), indices=2, epochs=20)[0]
    assert labels.f1(callback.result.mask, y == truth) > 0.95 and agreement(module(X) > 0, truth) > 0.97


def test_soft_labels_are_judged_as_shares():
    module = Custom(lambda m, X, y: cross_entropy(m(X), y))
    assert found(train(module, loader(X, torch.eye(5)[Y] * 0.9 + 0.02, 100), indices=2)[0]) > 0.95


def test_verified_rows_are_named_by_the_users_numbers():
    X, y, truth = biased_blobs()
    callback = train(Probe(20, 3), loader(X, y), indices=2, verified=dict(enumerate(truth[:150])))[0]
    assert found(callback, y == truth) > 0.95


def test_a_second_fit_forgets_labels_that_were_mended():
    callback, module, runner = train(indices=2)
    runner.fit_loop.max_epochs = 4
    runner.fit(module, loader(X, TRUTH, 100))
    assert len(callback.suspects()) < 5


def test_labels_that_change_in_the_middle_of_a_run_are_judged_again():
    y = TRUTH.clone()

    class Spoil(L.Callback):
        def on_train_epoch_start(self, runner, _):
            y.copy_(Y if runner.current_epoch >= 3 else TRUTH)

    callback, _, runner = train(None, loader(X, y, 100), Spoil(), indices=2, epochs=6)
    assert runner.callback_metrics["label_filter/kept_fraction"] < 0.8 and found(callback) > 0.9


def test_row_numbers_are_refused_once_the_loader_has_changed():
    class Sharded(Probe):
        def train_dataloader(self):
            return loader(X[self.current_epoch :: 2], Y[self.current_epoch :: 2], 100, shuffle=False)

    callback = NoisyLabelFilter()
    trainer(callback, max_epochs=2, reload_dataloaders_every_n_epochs=1).fit(Sharded(20, 5))
    assert len(callback.result.mask) == 600
    with pytest.raises(ValueError, match="indices="):
        callback.suspects()


def test_an_epoch_cut_short_leaves_no_hook():
    class Short(Probe):
        def on_train_batch_start(self, batch, batch_idx):
            return -1 if batch_idx == 4 else None

    callback, module, _ = train(Short(20, 5), indices=2)
    assert not module.head._forward_hooks and (~CLEAN)[callback.suspects()].float().mean() > 0.95


def test_useless_features_keep_every_row_new_ones_too():
    X, y = labels.blobs(3000, separation=0)
    with pytest.warns(FitWarning, match="no better than chance"):
        runner = train(data=loader(X, y, 100), epochs=1)[2]
    assert runner.callback_metrics["label_filter/kept_fraction"] == 1


def test_double_precision():
    assert found(train(data=loader(X.double(), Y, 100), indices=2, options={"precision": "64-true"})[0]) > 0.97


class TestCompiled:
    @pytest.fixture(autouse=True)
    def fresh_compiler(self):
        yield
        torch.compiler.reset()

    def test_a_compiled_module_is_filtered(self):
        assert found(train(torch.compile(Probe(20, 5), backend="eager"), indices=2)[0]) > 0.97

    def test_one_whole_graph_is_refused_with_the_way_out(self):
        with pytest.raises(ValueError, match="fullgraph=False"):
            train(torch.compile(Probe(20, 5), backend="eager", fullgraph=True), indices=2)


def test_a_pytorch_lightning_module():
    class Standalone(pytorch_lightning.LightningModule):
        forward, training_step = Probe.forward, Probe.training_step
        configure_optimizers = Probe.configure_optimizers

    module, callback = Standalone(), NoisyLabelFilter(indices=2)
    module.head, module.lr = Probe(20, 5).head, 0.01
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False, "accelerator": "cpu"}
    pytorch_lightning.Trainer(max_epochs=2, callbacks=[callback], **quiet).fit(module, loader(X, Y, 100))
    assert found(callback) > 0.97


def test_the_main_process_gets_the_verdicts_of_spawned_ones(monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", LOOPBACK)
    monkeypatch.setenv("MASTER_ADDR", "127.0.0.1")
    environment = L.pytorch.plugins.environments.LightningEnvironment()
    options = {"strategy": DDPStrategy(start_method="spawn", cluster_environment=environment), "devices": 2}
    data = torch.utils.data.DataLoader(loader(X, Y).dataset, 50)
    callback = train(data=data, indices=2, options=options)[0]
    assert found(callback) > 0.97 and len(callback.result.mask) == 600
