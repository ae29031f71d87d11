import datasets
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import torch

from torch_adacrr import fit

from ..helpers import assert_same_fit, noisy_blobs

X, CODES, _ = (part.numpy() for part in noisy_blobs(rows=300, features=6, classes=3, separation=5))
NAMES = np.array(["ant", "bee", "cat"])[CODES].tolist()
COLUMNS = {f"f{number}": column for number, column in enumerate(X.T)}
VECTORS = {
    "pandas": lambda: pd.Series(list(X)),
    "polars list": lambda: pl.Series(X.tolist()),
    "polars array": lambda: pl.Series(X),
    "arrow list": lambda: pa.array(X.tolist()),
    "arrow, in chunks": lambda: pa.chunked_array([X[:100].tolist(), X[100:].tolist()], pa.list_(pa.float32(), 6)),
    "datasets": lambda: datasets.Dataset.from_dict({"embedding": X})["embedding"],
}
LABELS = {
    "polars categorical": lambda: pl.Series(NAMES, dtype=pl.Categorical),
    "polars enum": lambda: pl.Series(NAMES, dtype=pl.Enum(["cat", "unused", "ant", "bee"])),
    "arrow dictionary": lambda: pa.array(NAMES).dictionary_encode(),
    "datasets": lambda: datasets.Dataset.from_dict({"label": NAMES})["label"],
}


@pytest.fixture(scope="module")
def expected():
    return fit(X, NAMES)


@pytest.mark.parametrize("table", [pl.DataFrame, pa.table])
def test_columns_are_matched_by_name(table, expected):
    result = fit(table(COLUMNS), NAMES)
    backwards = table(dict(reversed(COLUMNS.items())))
    torch.testing.assert_close(result.predict_proba(backwards), expected.predict_proba(X), atol=1e-3, rtol=0)
    with pytest.raises(ValueError, match="columns of the fit"):
        result.predict(table({name.upper(): column for name, column in COLUMNS.items()}))


@pytest.mark.parametrize("form", VECTORS)
def test_a_column_of_vectors(form, expected):
    assert_same_fit(fit(VECTORS[form](), NAMES), expected, 1e-3)


@pytest.mark.parametrize("column", [pd.Series, pl.Series, pa.array])
@pytest.mark.parametrize("odd", [None, [1.0]])
def test_a_missing_or_short_vector_is_refused(column, odd):
    with pytest.raises((TypeError, ValueError), match="`X`"):
        fit(column([odd, *X[1:].tolist()]), NAMES)


@pytest.mark.parametrize("form", LABELS)
def test_encoded_labels_come_back_as_text(form, expected):
    assert fit(X, LABELS[form]()).suggested.tolist() == expected.suggested.tolist()


@pytest.mark.parametrize("column", [pl.Series, pa.array, lambda labels: pd.Series(labels, dtype="Int64")])
def test_a_null_is_no_label(column):
    result = fit(X, column([None, *CODES[1:].tolist()]))
    assert result.classes.tolist() == [0, 1, 2] and result.present.tolist() == [False] + [True] * 299


def test_labels_that_differ_by_case_or_spaces_are_listed():
    with pytest.raises(ValueError, match=r"\['Ant', 'ant', 'ant '\]"):
        fit(X, ["Ant", "ant ", *NAMES[2:]])
