"""The options of a fit, checked once."""

from dataclasses import dataclass, replace
from typing import Literal, get_args

import numpy as np

from .._core.checks import check_choice, check_integer, check_number
from ..schedules import Schedule

Task = Literal["auto", "regression", "classification", "multilabel"]
UpdateName = Literal["fc", "gd"]
Solver = Literal["auto", "lstsq"]
OutlierMode = Literal["auto", "rowwise", "cellwise"]
Penalty = float | Literal["auto"]


@dataclass(frozen=True)
class Options:
    update: UpdateName = "fc"
    solver: Solver = "auto"
    schedule: Schedule | None = None
    sparsity: int | None = None
    l2: Penalty = "auto"
    fit_intercept: bool = True
    lr: float | None = None
    max_iter: int | None = None
    seed: int = 0
    outliers: OutlierMode = "auto"

    def __post_init__(self) -> None:
        check_choice("update", self.update, get_args(UpdateName))
        check_choice("solver", self.solver, get_args(Solver))
        check_choice("outliers", self.outliers, get_args(OutlierMode))
        if not isinstance(self.fit_intercept, np.bool_):
            check_choice("fit_intercept", self.fit_intercept, (True, False))
        check_integer("seed", self.seed, 0)
        if self.schedule is not None and not isinstance(self.schedule, Schedule):
            raise TypeError(f"`schedule` must be None or one of torch_adacrr.schedules, got {self.schedule!r}.")
        if not isinstance(self.l2, str):
            check_number("l2", self.l2, 0, closed=True)
        elif self.l2 != "auto":
            raise ValueError(f"`l2` must be 'auto' or a number of at least 0, got {self.l2!r}.")
        if self.sparsity is not None:
            check_integer("sparsity", self.sparsity, 1)
        if self.max_iter is not None:
            check_integer("max_iter", self.max_iter, 1)
        if self.lr is not None:
            check_number("lr", self.lr, 0)
        for name, value in vars(self).items():
            if isinstance(value, np.generic):  # a narrow integer would overflow, and none can be saved safely
                object.__setattr__(self, name, value.item())

    @property
    def fixed_l2(self) -> float | None:
        """The penalty, or `None` if it is to be tuned."""
        return None if isinstance(self.l2, str) else float(self.l2)

    def per_unit_weight(self, mean_weight: float) -> "Options":
        """For rows whose weights were divided by their mean."""
        return self if self.fixed_l2 is None else replace(self, l2=self.fixed_l2 / mean_weight)

    def is_sparse(self, features: int) -> bool:
        return self.sparsity is not None and self.sparsity < features

    def iteration_limit(self) -> int:
        """The automatic rule takes tens of exact steps. Schedules and gradient steps gain a few percent each."""
        return self.max_iter or (300 if self.update == "fc" and self.schedule is None else 10_000)

    def refuse_schedule(self) -> None:
        if self.schedule is not None:
            raise ValueError(f"`schedule` is for regression, and must be None for class labels, got {self.schedule}.")
