"""Which of the trainer's options do not apply to a call."""

from .._core.warnings import FitWarning
from .._loop.options import Options


def unused_options(options: Options, memory: float | None, call: str, task: str) -> list[FitWarning]:
    """Return a warning for each option that was set, but cannot act in this `call`: `step`, `mask` or `fit`."""
    real, descends = task == "regression", options.update == "gd"
    reasons = {}
    told_by_fit = call == "fit" and real  # a regression fit warns of its own options
    if options.lr is not None and not (told_by_fit or (descends and call == "step")):
        reasons["lr"] = "It sizes the steps of update='gd', in `step` and in a `fit` of real targets"
    if options.solver == "lstsq" and not told_by_fit and (descends or not real or call == "mask"):
        reasons["solver"] = "It solves FC steps on real targets"
    if memory is not None and (descends or not real or call != "step" or options.sparsity is not None):
        reasons["memory"] = "It is for FC steps on real targets, without `sparsity`"
    if descends and call == "mask":
        reasons["update"] = "It chooses how the head moves"
    return [FitWarning(f"`{name}` does not apply to this call of `{call}`. {why}.") for name, why in reasons.items()]
