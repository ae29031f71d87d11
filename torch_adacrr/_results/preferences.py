"""The result for pairs of a chosen and a rejected row."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar

from torch import Tensor, nn

from .._core.numerics import plain_numerics
from .._inputs.arrays import in_column_order
from .._inputs.pairs import read_differences
from .classification import ClassificationResult
from .verdict import Verdict


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PreferenceResult(ClassificationResult):
    """A reward head, and a verdict on each pair. Its labels say whether a pair is the right way round.

    So every given label is `True`, and `suggested` is `False` for the pairs to swap. `weight` is `(1, features)`, and
    `bias` is zero. A pair of identical rows is not `present`.
    """

    task: ClassVar[str] = "preference"

    def predict(self, X: Any) -> Tensor:
        """Each row's reward, as `(rows,)`. Only differences between rewards have a meaning."""
        return self._linear(X)[:, 0]

    @plain_numerics()
    def predict_proba(self, chosen: Any, rejected: Any) -> Tensor:  # type: ignore[override]
        """`(pairs, 2)`: the probabilities that each pair is the wrong and the right way round."""
        margins = self._linear(self._differences(chosen, rejected))
        return (margins * margins.new_tensor([-1, 1])).sigmoid()

    def to_linear(self) -> nn.Linear:
        """A new, trainable `nn.Linear` with one output and no bias."""
        (head := super().to_linear()).register_parameter("bias", None)
        return head

    @plain_numerics()
    def judge(self, chosen: Any, rejected: Any) -> Verdict:
        """Verdicts on pairs that the fit did not see, with no refit."""
        differences = self._differences(chosen, rejected)
        verdict, differ = super().judge(differences, differences.new_ones(len(differences)).bool()), differences.any(1)
        return replace(verdict, mask=verdict.mask & differ, labelled=differ)

    def _differences(self, chosen: Any, rejected: Any) -> Tensor:
        chosen = in_column_order(chosen, self.feature_names, "chosen")
        return read_differences(chosen, rejected, self.weight.device)

    def _outputs(self) -> str:
        return "one reward"
