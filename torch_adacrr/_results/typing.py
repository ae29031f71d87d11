"""The type of a result whose task is known only when the program runs."""

from typing import TYPE_CHECKING, Any

from torch import Tensor

from .base import Result

if TYPE_CHECKING:
    from .classification import ClassificationResult
    from .regression import RegressionResult

    class AnyResult(ClassificationResult, RegressionResult):  # type: ignore[misc]
        """To a type checker, it has the attributes of every kind of result. Narrow it with `isinstance` if you can."""

        def predict(self, X: Any) -> Any: ...
        def _table(self) -> dict[str, Tensor | Any]: ...

else:
    AnyResult = Result
