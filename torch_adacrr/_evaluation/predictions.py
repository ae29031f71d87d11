"""A model's predictions in any of the forms that users bring, as class numbers."""

from typing import Any

from torch import Tensor

from .._core.numerics import CPU
from .._inputs.arrays import as_array, as_numbers, column_names, is_pandas, is_text, to_tensor
from .._inputs.coding import encode
from .._inputs.task import SHARE_SLACK
from .estimates import Predictions


def read_predictions(
    values: Any, name: str, rows: int, index: Any, given: list[Any], classes: list[Any]
) -> Predictions:
    """Return positions in `classes`, to which any class that only this model predicts is added.

    `given` are the classes that occur in `y`. `classes` also has those that only answers name.
    """
    if index is not None and is_pandas(values) and not index.equals(values.index) and index.isin(values.index).all():
        raise ValueError(
            f"`{name}` and `y` must list their rows in the same order, got the same index in another order. "
            "Select the rows by .loc[y.index]."
        )
    array = as_array(values, name)
    if array.ndim > 2 or len(array) != rows:
        raise ValueError(
            f"`{name}` must be labels ({rows},) or probabilities ({rows}, classes), as `y` has {rows} rows, got shape "
            f"{tuple(array.shape)}."
        )
    if array.ndim == 2 and array.shape[1] > 1:
        if is_text(array):
            raise TypeError(
                f"`{name}` must hold probabilities, got text. For a model in each column, pass dict(table)."
            )
        probabilities = to_tensor(as_numbers(array, name)).to(CPU).float()
        for row in (~are_probabilities(probabilities)).nonzero()[:1, 0].tolist():
            raise ValueError(
                f"`{name}` must hold probabilities that are not negative and sum to 1 in each row, got a least of "
                f"{probabilities[row].min():.3g} and a sum of {probabilities[row].sum():.3g} at row {row}. Apply a "
                "softmax to logits. For a model in each column, pass dict(table)."
            )
        sureness, codes = probabilities.max(1)
        names = _column_classes(column_names(values), array.shape[1], name, given, classes)
    else:
        sureness, (codes, names, _) = None, encode(array.reshape(-1), name, CPU)
        for row in (codes < 0).nonzero()[:1, 0].tolist():
            raise ValueError(f"`{name}` must have a prediction for every row, got a missing one at row {row}.")
        if fractions := [label for label in names if isinstance(label, float) and label % 1]:
            raise ValueError(
                f"`{name}` must hold labels, or probabilities for each class, got the score {fractions[0]:.3g}."
            )
    if set(names).isdisjoint(given):
        raise ValueError(
            f"`{name}` must predict classes of `y`, such as {given[:3]}, got only others, such as {names[:3]}."
        )
    known = set(classes)
    classes.extend(label for label in names if label not in known)
    position = {label: number for number, label in enumerate(classes)}
    return Predictions(codes.new_tensor([position[label] for label in names])[codes], sureness)


def are_probabilities(scores: Tensor) -> Tensor:
    return (scores.amin(1) >= 0) & ((scores.sum(1) - 1).abs() <= SHARE_SLACK)


def _column_classes(
    columns: list[Any] | None, count: int, name: str, given: list[Any], classes: list[Any]
) -> list[Any]:
    """Return the class of each column: by its name, by the sorted classes, or else by its number."""
    by_text = {str(label): label for label in classes}
    if columns is not None and [str(column) for column in columns] != [str(number) for number in range(count)]:
        return [by_text.get(str(column), column) for column in columns]
    for labels in (given, classes):
        if len(labels) == count:
            return sorted(labels)
    if all(isinstance(label, int | float) and 0 <= label < count for label in given):
        return list(range(count))
    raise ValueError(
        f"`{name}` must have a column for each of the {len(given)} classes of `y`, in sorted order, got {count}. Pass "
        "a table whose columns are named by class, or each row's predicted label."
    )
