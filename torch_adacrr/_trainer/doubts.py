"""What the trainer warns of: options that do not apply to a call, and steps that cannot end well."""

from collections.abc import Iterator

from torch import Tensor

from .._loop.options import Options
from .._rows.curvature import curvature
from .._rows.rows import Rows

# Gradient steps hardly move the weights of columns that are this many times smaller than the largest.
UNEVEN_COLUMNS = 30.0
# Fewer kept rows than this may share a target by chance.
LEAST_TIED_ROWS = 30


def unused_options(options: Options, memory: float | None, call: str, task: str) -> Iterator[str]:
    """Name each option that was set, but cannot act in this `call`: `step`, `mask` or `fit`."""
    real, descends = task == "regression", options.update == "gd"
    told_by_fit = call == "fit" and real  # a regression fit warns of its own options
    reasons = {}
    if options.lr is not None and not (told_by_fit or (descends and call == "step")):
        reasons["lr"] = "It sizes the steps of update='gd', in `step` and in a `fit` of real targets"
    if options.solver == "lstsq" and not told_by_fit and (descends or not real or call == "mask"):
        reasons["solver"] = "It solves FC steps on real targets"
    if memory is not None and (descends or not real or call != "step" or options.sparsity is not None):
        reasons["memory"] = "It is for FC steps on real targets, without `sparsity`"
    if descends and call == "mask":
        reasons["update"] = "It chooses how the head moves"
    return (f"`{name}` does not apply to this call of `{call}`. {why}." for name, why in reasons.items())


def doubt_gradient_steps(X: Tensor, rows: Rows, options: Options, real: bool) -> Iterator[str]:
    """Look at the first batch for what keeps gradient steps from converging."""
    sizes = X.square().mean(0).sqrt()
    typical = sizes.where(sizes > 0, sizes.max()).sort().values[len(sizes) // 4]
    if len(X) > 1 and sizes.max() > UNEVEN_COLUMNS * typical:
        yield (
            "The columns of `X` differ so much in size that gradient steps will hardly fit the small ones. "
            "Standardise them, or use update='fc'."
        )
    if real and options.lr is not None and options.lr > (most := 2 / float(curvature(rows, options.fit_intercept))):
        yield f"`lr` should be below {most:.3g} for these rows, or the steps may diverge, got {options.lr:g}."


def doubt_ties(y: Tensor, mask: Tensor) -> Iterator[str]:
    """A mask that keeps only one repeated target leads to a constant head."""
    kept = y[mask]
    if len(kept) >= LEAST_TIED_ROWS and bool((kept == kept[0]).all() & (y.isfinite() & (y != kept[0])).any()):
        yield (
            "Every target that this step kept has the same value, so the head may settle on that constant. For "
            "ratings and other targets with many ties, use `fit`."
        )
