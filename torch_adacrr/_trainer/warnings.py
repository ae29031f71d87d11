"""What the trainer warns of: options that do not apply to a call, and steps that cannot end well."""

from collections.abc import Iterator

from .._loop.options import Options
from .._rows.curvature import curvature
from .._rows.rows import Rows


def of_options(options: Options, has_mask_fn: bool, has_memory: bool, call: str, task: str) -> Iterator[str]:
    """Name each option that was set, but cannot act in this `call`: `step`, `mask` or `fit`."""
    real, descends = task == "regression", options.update == "gd"
    told_by_fit = call == "fit" and real  # a regression fit warns of its own options
    own_mask, reasons = has_mask_fn or options.schedule is not None, {}
    if options.lr is not None and not (told_by_fit or (descends and call == "step")):
        reasons["lr"] = "It sizes the steps of update='gd', in `step` and in a `fit` of real targets"
    if options.solver == "lstsq" and not told_by_fit and (descends or not real or call == "mask"):
        reasons["solver"] = "It solves FC steps on real targets"
    plain = (options.lr or options.schedule) if descends else real and options.sparsity
    if has_memory and own_mask and plain and call == "step":
        reasons["memory"] = "Under `mask_fn` or a schedule, a sparse or a plain gradient step uses only its own batch"
    if descends and call == "mask":
        reasons["update"] = "It chooses how the head moves"
    if options.outliers != "auto" and call != "fit" and (not real or (own_mask and call == "step")):
        reasons["outliers"] = "It is for the default mask of real targets"
    if has_mask_fn and call != "step":
        reasons["mask_fn"] = "It masks the head's residuals in `step`"
    return (f"`{name}` does not apply to this call of `{call}`. {why}." for name, why in reasons.items())


def of_first_step(rows: Rows, options: Options, memory: float | None) -> Iterator[str]:
    unconstrained = options.update == "fc" and memory == 0 and not (options.fixed_l2 or options.sparsity)
    if unconstrained and 2 * rows.features > rows.count:
        yield f"With memory=0, a batch of {rows.count} rows cannot settle {rows.features} weights. Raise `memory`."
    lr = options.lr if options.update == "gd" else None
    if lr is not None and lr > (most := 2 / float(curvature(rows, options.fit_intercept))):
        yield f"`lr` should be below {most:.3g} for these rows, or the steps may diverge, got {lr:g}."
