"""Every public way into the package. Each entry takes a device, and returns tensors that must be on it."""

import logging
import tempfile
from pathlib import Path
from unittest import mock

import torch
from torch.utils._pytree import tree_map_only
from torch.utils.data import DataLoader, TensorDataset

import torch_adacrr
from benchmarks.lightning_probe import Probe, trainer
from benchmarks.synthetic import regression
from torch_adacrr import AdaHTMask, RobustLinearTrainer, Votes, fit, robust_mean
from torch_adacrr._classes import sample
from torch_adacrr.lightning import NoisyLabelFilter
from torch_adacrr.metrics import KeptFraction, VerifiedAccuracy
from torch_adacrr.schedules import Geometric
from torch_adacrr.sklearn import AdaCRRClassifier

from ..helpers import crowd, noisy_blobs, tagged, vector_pairs

X, LABELS, TRUTH = noisy_blobs(0.2, rows=240, features=6, classes=3, separation=6)
POINTS, VALUES = (part.float() for part in regression(240, 6, rate=0.25)[:2])
ROW = torch.arange(240)
FAIR = {row: int(TRUTH[row]) for row in fit(X, LABELS).to_verify(30).tolist()}
UNEVEN = POINTS[:, 0] + 0.1 * POINTS[:, 1].exp() * X[:, 0].sin()
REVERSED = (POINTS[:, 0] + 0.5 * X[:, 0].sin()) * (1 - 2 * (ROW % 4 == 0))
PAIRS = vector_pairs(rows=240, outputs=8, features=6)[:2]
SCHEDULE = Geometric(2, beta=0.5)
FORMAT_1 = Path(__file__).parents[1] / "format_1"
logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)


def on(device, value):
    return tree_map_only(torch.Tensor, lambda tensor: tensor.to(device), value)


def fitting(features, y, wrap=lambda y: y, **options):
    """Fit, judge, save and load, and read all that a user can."""

    def entry(device):
        rows, targets = on(device, features), wrap(on(device, y))
        result = fit(rows, targets, progress=False, **on(device, options))
        str(result), result.to_frame()
        with tempfile.TemporaryDirectory() as folder:
            result.save(Path(folder) / "result.pt")
            loaded = torch_adacrr.load(Path(folder) / "result.pt").to(device)
        found = [result.weight, result.mask, result.suspects().sort().values, result.to_linear().bias.detach()]
        found += [result.judge(rows, targets).mask, loaded.judge(rows, targets).mask]
        found += [loaded.predict(rows) if result.task == "regression" else loaded.predict_proba(rows)]
        if result.task != "classification":
            return found
        result.by_class(), result.alternative
        return [*found, result.to_verify(1), result.to_recheck(40).sort().values]

    return entry


def preferences(device):
    chosen, rejected = on(device, [X.where(LABELS[:, None] > 0, 0.0).half(), X.where(LABELS[:, None] == 0, 0.0).half()])
    result = torch_adacrr.fit_preferences(chosen, rejected, verified={0: True}, progress=False)
    return [result.weight, result.mask, result.judge(chosen, rejected).mask, result.predict_proba(chosen, rejected)]


def beyond_the_sample(device):
    with mock.patch.object(sample, "MOST_ROWS", 120):
        return fitting(X, LABELS, verified=FAIR, groups=ROW // 2)(device)


def from_the_cpu(device):
    results = [fit(X.numpy(), LABELS.numpy(), device=device), fit(POINTS.double(), VALUES, device=device)]
    estimator = AdaCRRClassifier(device=device).fit(X.numpy(), LABELS.numpy())
    return [*(result.weight for result in results), torch.from_numpy(estimator.coef_).to(device)]


def from_a_loader(device):
    batched = (on(device, list(zip(a.split(80), b.split(80), strict=True))) for a, b in ((X, LABELS), (POINTS, VALUES)))
    return [fit(DataLoader(batches, batch_size=None)).weight for batches in batched]


def of_format_1(device):
    results = [torch_adacrr.load(FORMAT_1 / name).to(device) for name in ("regression.pt", "classes.pt")]
    rows = [torch.eye(4, result.weight.shape[1], device=device) for result in results]
    return [result.judge(part, result.predict(part)).mask for result, part in zip(results, rows, strict=True)]


def stepping(features, y, outputs, **options):
    def entry(device):
        head = Probe(6, outputs).head.to(device)
        first, second = RobustLinearTrainer(head, **options), RobustLinearTrainer(**options)
        batch = on(device, (features, y))
        first.step(*batch), first.step(*on(device, (features[:4], y[:4])))
        second.load_state_dict(first.state_dict(keep_rows=outputs > 1))
        step = second.step(*batch)
        return [step.mask, step.residuals, step.loss, second.weight, first.fit(*batch).mask, head.bias.detach()]

    return entry


def moving(device):
    """The head starts on the CPU, and the trainer's state must follow it."""
    found = []
    for y, outputs, update in ((VALUES, 1, "fc"), (VALUES, 1, "gd"), (LABELS, 3, "fc")):
        stepper, features = RobustLinearTrainer(Probe(6, outputs).head, update=update), X if outputs > 1 else POINTS
        stepper.step(features[:200], y[:200])
        stepper.head.to(device)
        found += [stepper.step(*on(device, (features[200:], y[200:]))).mask, stepper.weight]
    return found


def masking(features, y):
    def entry(device):
        first, second, batch = RobustLinearTrainer(), RobustLinearTrainer(), on(device, (features, y, ROW))
        mask = first.mask(*batch)
        second.load_state_dict(on(device, first.state_dict()))
        return [mask, second.mask(*batch)]

    return entry


def evaluating(device):
    """An evaluation lives on the CPU, wherever its inputs are."""
    scores, y, rows = on(device, (X[:, :3].softmax(1), LABELS, ROW))
    found = torch_adacrr.evaluate({"scores": scores, "labels": y}, y, verified=FAIR)
    (metric := VerifiedAccuracy(FAIR).to(device)).update(scores, y, rows)
    return [torch.tensor(found.difference("scores", "labels").estimate, device=device), metric.compute()]


def filtering(features, y, outputs, first=None, filters=True, dense=False, precision="32-true", **options):
    """Train with the callback, and then go on from its state with the trained head."""

    def entry(target):
        class Placed(Probe):
            """Lightning has no accelerator for the stand-in, so this module moves itself and its batches."""

            device = target

            def _apply(self, *_):
                return self

            def transfer_batch_to_device(self, batch, *_):
                self.head.to(target)
                return on(target, batch)

        real = target.type != "mock"
        probe, callback = (Probe if real else Placed)(6, outputs), NoisyLabelFilter(**{"indices": 2} | options)
        probe.configure_optimizers = lambda: torch.optim.SGD(probe.parameters(), 0.01, foreach=real or None)
        if dense:
            probe.head, weight = torch.nn.Conv1d(6, outputs, 1), probe.head.weight
            probe.head.weight.data, probe.head.bias.data = weight.data[..., None], torch.zeros(outputs)
        probe.head.to(target)
        rows = DataLoader(TensorDataset(features, y, torch.arange(len(y))), 80)
        settings = {"accelerator": target.type if real else "cpu", "devices": 1, "precision": precision}
        trainer(*[first] * bool(first), *[callback] * filters, max_epochs=2, **settings).fit(probe, rows)
        if first is not None:
            return []
        resumed = NoisyLabelFilter(**{"indices": 2} | options)
        resumed.load_state_dict(on(target, callback.state_dict()))  # as under map_location
        (runner := trainer(resumed, max_epochs=1, **settings)).fit(probe, rows)
        found = (
            probe.head.weight.detach(),
            runner.callback_metrics["label_filter/kept_fraction"],
            resumed.suspects().sort().values,
        )
        return [callback.result.mask, *on(target, found)]

    return entry


def with_tf32(entry):
    def allowed(device):
        torch.set_float32_matmul_precision("highest" if device.type == "cpu" else "high")
        try:
            return entry(device)
        finally:
            torch.set_float32_matmul_precision("highest")

    return allowed


def a_last_row_of_a_table(device):
    table, trainer = torch.stack([LABELS, ROW], 1).to(device), RobustLinearTrainer()
    return [trainer.step(X[rows].to(device), *table[rows].T).mask for rows in (slice(239), slice(239, None))]


def tokens(device):
    trainer, batch = RobustLinearTrainer(update="gd"), on(device, (X.view(6, 40, 6), LABELS.view(6, 40), ROW[:6]))
    return [trainer.mask(*batch), trainer.step(*batch).mask, trainer.suspects().sort().values.to(device)]


def after_fit(device):
    with mock.patch.object(sample, "MOST_ROWS", 120):
        (trainer := RobustLinearTrainer()).fit(*on(device, (X[TRUTH < 2], TRUTH[TRUTH < 2])))
        return [
            trainer.step(*on(device, (X, TRUTH))).mask,
            (X.to(device) @ trainer.weight.T + trainer.bias).argmax(1) == 2,
        ]


def small_parts(device):
    values, metric = VALUES.to(device), KeptFraction().to(device)
    masks = [AdaHTMask(width)(values) for width in (None, 5.0, torch.tensor(5.0, dtype=torch.float64, device="cpu"))]
    masks += [AdaHTMask()(values, torch.Generator("cpu").manual_seed(0))]
    metric.update(masks[0])
    return [*masks, metric.compute(), robust_mean(X.to(device))]


ENTRIES = {
    "classes": fitting(X.half(), LABELS, lambda y: ["abc"[label] for label in y.tolist()]),
    "classes with weights": fitting(X, LABELS, sample_weight=ROW % 3, class_weight="balanced", groups=ROW // 2),
    "sparse classes": fitting(X, LABELS, sparsity=3, class_weight={0: 2.0}),
    "verified rows": fitting(X, LABELS, verified=FAIR | {7: None}),
    "a column of answers": fitting(X, LABELS, verified=TRUTH.where(ROW < 30, -1), ignore_index=-1),
    "beyond the sample": beyond_the_sample,
    "votes": fitting(*crowd(240)[:2], Votes, ignore_index=-1, verified={0: 1}),
    "long votes": fitting(X, [ROW, ROW % 4, LABELS], lambda columns: Votes.from_long(*columns)),
    "shares": fitting(X, torch.eye(3)[LABELS] * 0.7 + 0.1, task="classification"),
    "tags": fitting(*tagged(240)[:2]),
    "preferences": preferences,
    "regression": fitting(POINTS, VALUES),
    "uneven and capped targets": fitting(POINTS, torch.stack([UNEVEN, UNEVEN.clamp(max=1)], 1)),
    "one-hot columns": fitting(torch.cat([POINTS + 100, torch.eye(3)[TRUTH]], 1), VALUES),
    "tall regression": fitting(*(part.float() for part in regression(34_000, 2, rate=0.2)[:2])),
    "mismatched pairs": fitting(PAIRS[0], PAIRS[1].where(ROW[:, None] != 9 * ROW[:8], torch.nan)),
    "steps on pairs": stepping(*PAIRS, 8, outliers="rowwise"),
    "wide regression": fitting(POINTS[:5], VALUES[:5], l2=1.0),
    "gradient descent": fitting(POINTS, VALUES, update="gd", sample_weight=ROW % 3),
    "a sparse schedule": fitting(POINTS, VALUES, sparsity=5, schedule=SCHEDULE),
    "from the CPU": from_the_cpu,
    "a loader": from_a_loader,
    "errors in range": fitting(POINTS, REVERSED),
    "format 1": of_format_1,
    "steps on classes": stepping(X, LABELS, 3),
    "gradient steps on classes": stepping(X, LABELS, 3, update="gd"),
    "steps on one logit": stepping(X, LABELS.clamp(max=1), 1),
    "steps by lstsq": stepping(POINTS, VALUES, 1, solver="lstsq"),
    "sparse steps": stepping(POINTS, VALUES, 1, sparsity=3),
    "steps on a schedule": stepping(POINTS, VALUES, 1, schedule=SCHEDULE),
    "gradient steps on real targets": stepping(POINTS, VALUES, 1, update="gd"),
    "steps with a mask of one's own": stepping(POINTS, VALUES, 1, mask_fn=AdaHTMask(20.0, jitter=0), memory=100),
    "steps on tags": stepping(X, torch.eye(3)[LABELS] > 0, 3, update="gd"),
    "a head that moves": moving,
    "masking classes": masking(X, LABELS),
    "masking real targets": masking(POINTS, VALUES),
    "evaluation": evaluating,
    "gradient steps on a schedule": stepping(POINTS, VALUES, 1, update="gd", schedule=SCHEDULE),
    "callback": filtering(X, LABELS, 3),
    "relabelling callback": filtering(X, LABELS, 3, relabel=True, verified=FAIR),
    "dense callback": filtering(X.view(60, 4, 6).mT, LABELS.view(60, 4), 3, dense=True),
    "regression callback": filtering(POINTS, VALUES, 1),
    "callback in bf16-mixed": filtering(X, LABELS, 3, precision="bf16-mixed"),
    "regression callback in bf16-mixed": filtering(POINTS, VALUES, 1, precision="bf16-mixed"),
    "callback with TF32": with_tf32(filtering(X, LABELS, 3)),
    "regression callback with TF32": with_tf32(filtering(POINTS, VALUES, 1)),
    "regression with TF32": with_tf32(fitting(POINTS, VALUES)),
    "steps with TF32": with_tf32(stepping(POINTS, VALUES, 1)),
    "a last row of a table": a_last_row_of_a_table,
    "tokens": tokens,
    "steps after a large fit": after_fit,
    "masks, metric and mean": small_parts,
}
