"""The model of noise whose level varies from row to row. Pickled results name this module, so it stays here."""

from dataclasses import dataclass, replace

from torch import Tensor

from .._core.record import Record

TERMS = 4


@dataclass(frozen=True, eq=False)
class LocalScale(Record):
    """Each term is `log(1 + |z|)` of a scaled column or prediction, signed or not. All are `(outputs, TERMS, ...)`."""

    weight: Tensor
    bias: Tensor
    folded: Tensor
    low: Tensor  # the model is not trusted far beyond the rows that it was fitted on
    high: Tensor
    slopes: Tensor
    centres: Tensor

    def of(self, projections: Tensor) -> Tensor:
        """`(outputs, rows)`, with a geometric mean near 1, from the rows' `(outputs × TERMS, rows)` projections."""
        z = projections.unflatten(0, (-1, TERMS)).float()
        terms = z.abs().log1p_()
        terms = terms.where(self.folded, terms.copysign(z)).clamp_(self.low, self.high)
        return terms.sub_(self.centres).mul_(self.slopes).sum(1).exp_()

    def even(self, outputs: int) -> "LocalScale":
        """One that is constant, for this many outputs."""
        return LocalScale(*(part.new_zeros(outputs, *part.shape[1:]) for part in vars(self).values()))

    def without(self, outputs: Tensor) -> "LocalScale":
        return replace(self, slopes=self.slopes.masked_fill(outputs[..., None], 0.0))
