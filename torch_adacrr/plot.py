"""Pictures of a result. Each draws on `ax`, or on a new figure, and returns the axes."""

from typing import TypeVar, cast

import numpy as np

from ._core.checks import missing_extra
from ._results import AnyResult, ClassificationResult, RegressionResult, Result

try:
    from matplotlib import pyplot
    from matplotlib.axes import Axes
    from matplotlib.colors import PowerNorm
    from matplotlib.ticker import MaxNLocator, PercentFormatter
except ImportError as error:
    raise missing_extra("torch_adacrr.plot", "matplotlib", "plot") from error

__all__ = ["annotators", "confidence", "convergence", "residuals", "transition"]

_KEPT, _DROPPED = "#0072B2", "#D55E00"  # told apart with any colour vision
_MOST_POINTS = 20_000
_MOST_NAMES = 25

R = TypeVar("R", bound=Result)


def residuals(result: RegressionResult, ax: Axes | None = None) -> Axes:
    """Residuals, in noise levels, against predictions. The axis is linear near zero and logarithmic beyond.

    Points fade as `confidence` nears a half. After a rowwise fit each point is a row: the size of its residuals
    against its log odds of being wrong.
    """
    result, ax = _prepare(result, RegressionResult, ax)
    if result.outliers == "rowwise":
        return _row_residuals(result, ax)
    parts = result.fitted, result.residuals, result.mask, result.confidence
    fitted, errors, kept, right = (part[result.present].numpy() for part in parts)
    scale = result.scale.numpy()
    errors = errors / np.where(scale > 0, scale, 1)
    step = max(1, len(kept) // _MOST_POINTS)
    for chosen, name, colour in ((~kept & ~np.isnan(right), "dropped", _DROPPED), (kept, "kept", _KEPT)):
        x, y, sure = (values[::step][chosen[::step]] for values in (fitted, errors, np.maximum(right, 1 - right)))
        alpha = sure - 0.35 if len(sure) else None
        ax.scatter(x, y, s=6, color=colour, alpha=alpha, linewidths=0, label=f"{name} ({chosen.sum():,})")
    ax.set_yscale("symlog", linthresh=3)
    ax.set(xlabel="prediction", ylabel="residual / noise level")
    ax.legend(markerscale=3, ncols=2, loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False)
    return ax


def _row_residuals(result: RegressionResult, ax: Axes) -> Axes:
    verdict, step = result._verdict(), max(1, len(result.mask) // _MOST_POINTS)
    judged, kept = verdict.labelled.any(1), result.mask.any(1)
    errors = (result.targets[::step] - result.fitted[::step]) / result.scale.where(result.scale > 0, 1.0)
    sizes, odds = errors.square().nanmean(1).sqrt(), verdict.suspicion[::step]
    for chosen, name, colour in ((judged & ~kept, "dropped", _DROPPED), (kept, "kept", _KEPT)):
        x, y = (values[chosen[::step]].numpy() for values in (odds, sizes))
        ax.scatter(x, y, s=6, color=colour, alpha=0.5, linewidths=0, label=f"{name} ({int(chosen.sum()):,})")
    ax.set(xlabel="log odds that the row is wrong", ylabel="root mean square residual / noise level")
    ax.legend(markerscale=3, ncols=2, loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False)
    return ax


def convergence(result: Result, ax: Axes | None = None) -> Axes:
    """The loss at each iteration, by stage, with the share of rows kept on a second axis."""
    result, ax = _prepare(result, Result, ax)
    stages, losses, kept = (
        np.array([step[key] for step in result.history]) for key in ("stage", "loss", "kept_fraction")
    )
    steps = np.arange(1, len(losses) + 1)
    for stage in dict.fromkeys(stages):
        ax.plot(steps, np.where(stages == stage, losses, np.nan), marker="o", markersize=3, label=f"loss: {stage}")
    regression = isinstance(result, RegressionResult)
    if regression and (losses > 0).all():
        ax.set_yscale("log")
    unit = ", in standardised targets" * (getattr(result, "outliers", "") == "rowwise")
    ax.set(xlabel="iteration", ylabel=f"noise level of the kept rows{unit}" if regression else "held-out cross-entropy")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))

    share = ax.twinx()
    (line,) = share.plot(steps, kept, color="0.5", linestyle=":", marker=".", markersize=3, label="rows kept")
    share.set(ylim=(0, 1.02), ylabel="rows kept")
    share.yaxis.set_major_formatter(PercentFormatter(1))
    ax.legend(handles=[*ax.get_lines(), line], ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False)
    return ax


def confidence(result: Result, ax: Axes | None = None) -> Axes:
    """A histogram of the probability that each given label or target is right."""
    result, ax = _prepare(result, Result, ax)
    labelled = result._verdict().labelled
    values, kept = cast(AnyResult, result).confidence.view_as(labelled)[labelled].numpy(), result.mask[labelled].numpy()
    ax.hist(
        [values[kept], values[~kept]],
        bins=40,
        range=(0, 1),
        stacked=True,
        log=True,
        color=[_KEPT, _DROPPED],
        label=[f"kept ({kept.sum():,})", f"dropped ({(~kept).sum():,})"],
    )
    ax.set(xlabel="probability that the given label is right", ylabel="rows" if result.mask.ndim == 1 else "cells")
    ax.legend(loc="upper center", frameon=False)
    return ax


def transition(result: ClassificationResult, ax: Axes | None = None) -> Axes:
    """How often each true class was given each label. The colours are stretched so that rare flips show."""
    result, ax = _prepare(result, ClassificationResult, ax)
    matrix, names = result.transition.numpy(), [str(name) for name in result.classes.tolist()]
    image = ax.imshow(matrix, cmap="Blues", norm=PowerNorm(0.5, 0, 1), interpolation="nearest")
    ax.figure.colorbar(image, ax=ax, label="probability")
    named = len(names) <= _MOST_NAMES
    if named:
        ax.set_xticks(range(len(names)), names, rotation=90 if max(map(len, names)) > 3 else 0)
        ax.set_yticks(range(len(names)), names)
    if len(names) <= _MOST_NAMES // 2:
        for (row, column), value in np.ndenumerate(matrix):
            colour = "white" if value > 0.35 else "black"
            ax.text(column, row, f"{value:.2f}".lstrip("0"), ha="center", va="center", fontsize=7, color=colour)
    suffix = "" if named else " (position in result.classes)"
    ax.set(xlabel="given label" + suffix, ylabel="true class" + suffix)
    return ax


def annotators(result: ClassificationResult, ax: Axes | None = None) -> Axes:
    """Each annotator's accuracy against the number of votes."""
    if getattr(result, "annotators", None) is None:
        raise ValueError("`result` must come from a fit on Votes for this plot, got one with no annotators.")
    result, ax = _prepare(result, ClassificationResult, ax)
    voted = result.annotators.votes.numpy() > 0
    votes, accuracy = result.annotators.votes.numpy()[voted], result.annotators.accuracy.numpy()[voted]
    ax.scatter(votes, accuracy, color=_KEPT, alpha=0.7, linewidths=0)
    names = [name for name, shown in zip(result.annotators.names, voted, strict=True) if shown]
    for name, *point in zip(names, votes, accuracy, strict=True) if len(names) <= _MOST_NAMES else ():
        ax.annotate(str(name), (point[0], point[1]), (4, 4), textcoords="offset points", fontsize=8)
    ax.set(xscale="log", xlabel="votes", ylabel=f"estimated {result.annotators.measure}", ylim=(0, 1.05))
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    return ax


def _prepare(result: R, kind: type, ax: Axes | None) -> tuple[R, Axes]:
    if not isinstance(result, kind):
        raise TypeError(f"`result` must be a {kind.__name__} for this plot, got a {type(result).__name__}.")
    return result.to("cpu"), ax or pyplot.subplots(layout="constrained")[1]
