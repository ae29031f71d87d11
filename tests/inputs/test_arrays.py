import math

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch

from benchmarks.synthetic import regression
from torch_adacrr import fit
from torch_adacrr.schedules import Geometric

from ..helpers import assert_same_fit, noisy_blobs

# Small whole numbers, which every dtype holds exactly.
X = (regression(200, 3).X * 8 + 40).round().numpy()
Y = X @ [1.0, -2, 0.5] + np.sin(np.arange(200)) + 90 * (np.arange(200) % 5 == 0) * np.cos(np.arange(200)) ** 2
BLOBS, CODES, _ = noisy_blobs(rows=300, classes=3)


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


FORMS = {
    "read-only": read_only,
    "reversed strides": lambda a: a[::-1].copy()[::-1],
    "big-endian": lambda a: a.astype(">f8"),
    "fortran": np.asfortranarray,
    "long double": lambda a: a.astype(np.longdouble),
    "objects": lambda a: a.astype(object),
    "list": lambda a: a.tolist(),
    "list of tensors": lambda a: list(torch.tensor(a)),
    "requires_grad": lambda a: torch.tensor(a, requires_grad=True),
    "non-contiguous": lambda a: torch.tensor(a).repeat_interleave(2, 0)[::2],
    "pandas with an index": lambda a: pd.DataFrame(a, index=np.arange(len(a))[::-1] * 3),
    "pandas nullable": lambda a: pd.DataFrame(a).convert_dtypes(),
    "pandas categorical": lambda a: pd.DataFrame(a).astype("category"),
}
FEATURE_FORMS = {
    **{name: lambda a, name=name: a.astype(name) for name in ("int64", "uint8", "uint32", ">i2", "float16")},
    "sparse": scipy.sparse.csr_array,
    "sparse by coordinates": scipy.sparse.coo_matrix,
    "bfloat16": lambda a: torch.tensor(a).bfloat16(),
}


@pytest.fixture(scope="module")
def expected():
    return fit(X, Y)


@pytest.fixture(scope="module")
def expected_classes():
    return fit(BLOBS, CODES)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("form", [*FORMS, *FEATURE_FORMS])
def test_every_form_gives_the_same_fit(form, expected):
    given = (FORMS | FEATURE_FORMS)[form](X)
    result = fit(given, FORMS.get(form, np.asarray)(Y))
    assert_same_fit(result, expected, 1e-4)
    torch.testing.assert_close(result.predict(given).double().flatten(), expected.predict(X), atol=1e-3, rtol=0)


def test_one_feature_and_a_column_target():
    result = fit(X[:, 0], Y[:, None])
    assert_same_fit(result, fit(X[:, :1], Y))
    assert result.mask.shape == result.predict(X[:, 0]).shape == (200, 1)
    assert fit(BLOBS, CODES[:, None]).predict(BLOBS).shape == (300, 1)


NAMES = np.array(["ant", "bee", "cat"])[CODES]
LABELS = {
    "strings": NAMES,
    "objects": NAMES.astype(object),
    "bytes": NAMES.astype("S"),
    "list": NAMES.tolist(),
    "pandas strings": pd.Series(NAMES, dtype="string"),
    "categorical": pd.Series(pd.Categorical(NAMES, ["cat", "unused", "bee", "ant"])),
    "nullable": pd.Series(CODES.numpy(), dtype="Int64"),
    "gapped": torch.tensor([-7, -1, 2**40])[CODES],
    "uint8": CODES.to(torch.uint8),
}


@pytest.mark.parametrize("form", LABELS)
def test_labels_come_back_as_given(form, expected_classes):
    given = LABELS[form]
    result = fit(BLOBS, given)
    assert_same_fit(result, expected_classes)
    names = sorted(set(np.asarray(given).tolist()))
    assert result.classes.tolist() == names
    assert result.predict(BLOBS).tolist() == [names[code] for code in expected_classes.predict(BLOBS)]
    assert isinstance(result.suggested, np.ndarray if isinstance(names[0], str | bytes) else torch.Tensor)


def test_boolean_and_float_labels():
    result = fit(BLOBS, CODES > 0)
    assert result.predict(BLOBS).dtype == torch.bool and result.weight.shape == (2, 20)
    assert fit(BLOBS, CODES.float(), task="classification").classes.tolist() == [0.0, 1.0, 2.0]


def test_columns_are_matched_by_name(expected):
    frame = pd.DataFrame(X, columns=["a", "b", "c"])
    result = fit(frame, Y)
    torch.testing.assert_close(result.predict(frame[["c", "a", "b"]]), expected.predict(X))
    with pytest.raises(ValueError, match="columns of the fit"):
        result.predict(frame.rename(columns={"a": "z"}))


def with_value(array, value):
    array = np.array(array, dtype=None if isinstance(value, float) and array.dtype.kind == "f" else object)
    array.flat[7] = value
    return array


ONE_HOT = np.eye(3)[CODES]
BAD = {
    "NaN at row 2, column 1": (with_value(X, math.nan), Y, {}),
    "infinity at row 2": (torch.tensor(with_value(X, math.inf)).half(), Y, {}),
    "`X` must be finite": (pd.DataFrame(with_value(X, None)).convert_dtypes(), Y, {}),
    "NaN at row 0": (np.ma.masked_equal(X, X[0, 0]), Y, {}),
    "same length, got 200 and 199": (X, Y[1:], {}),
    "no rows": (X[:0], Y[:0], {}),
    "no features": (X[:, :0], Y, {}),
    "shaped .rows, features.": (X[:, :, None], Y, {}),
    "ragged": ([[1.0, 2], [1]], [1.5, 2], {}),
    "complex": (X * 1j, Y, {}),
    "dense": (torch.tensor(X).to_sparse(), Y, {}),
    "columns ..town": (pd.DataFrame({"a": Y, "town": "x"}), Y, {}),
    "another order": (pd.DataFrame(X), pd.Series(Y).iloc[::-1], {}),
    "same device": (torch.tensor(X), torch.empty(200, device="meta"), {}),
    "`y` is needed": (X, None, {}),
    "only NaN": (X, Y * math.nan, {"task": "regression"}),
    "one class": (BLOBS, CODES * 0, {}),
    "whole values.*task=": (BLOBS, with_value(CODES.double().numpy(), math.nan), {}),
    "a mix of": (BLOBS, with_value(NAMES, 3).tolist(), {}),
    "3 distinct whole values.*task=": (BLOBS, CODES.float(), {}),
    "amounts or ids.*task=": (X, (Y * 100).astype(int), {}),
    "not negative and sum to 1.*row 0": (BLOBS, ONE_HOT * 2 - 1 / 3, {"task": "classification"}),
    "a sum of 3": (BLOBS, ONE_HOT * 3, {"task": "classification"}),
    "0 or 1 for each row and tag": (BLOBS, ONE_HOT * 2, {"task": "multilabel"}),
    "`groups` must be shaped": (BLOBS, CODES, {"groups": [1, 2]}),
    "`groups` must be None when": (X, Y, {"groups": np.arange(200)}),
    "`class_weight` must have classes": (BLOBS, NAMES, {"class_weight": {"dog": 2}}),
    "`verified` must have positions from 0 to 299": (BLOBS, CODES, {"verified": {300: 1}}),
    "`verified` must hold labels like": (BLOBS, CODES, {"verified": {3: "cat"}}),
    "`verified` must be a mapping": (BLOBS, CODES, {"verified": [1, 2]}),
    "`device`": (X, Y, {"device": "abacus"}),
    "continuous": (X, Y, {"task": "classification"}),
    "hold numbers, got text": (BLOBS, NAMES, {"task": "regression"}),
    "`sample_weight`.*negative": (X, Y, {"sample_weight": -np.ones(200)}),
    "`sample_weight`.*all zero": (X, Y, {"sample_weight": np.zeros(200)}),
    "`sample_weight`.*shaped": (X, Y, {"sample_weight": np.ones(3)}),
    "`schedule` is for regression": (BLOBS, CODES, {"schedule": Geometric(1)}),
    "features in `X`.*sparsity=": (np.zeros((4, 200_000), "f4"), Y[:4], {}),
    "at most 16,384 classes, got 20,000": (np.zeros(60_000), np.arange(60_000) // 3, {"task": "classification"}),
}


@pytest.mark.parametrize("cause", BAD)
def test_bad_input_names_its_cause(cause):
    features, y, options = BAD[cause]
    with pytest.raises((ValueError, TypeError), match=cause):
        fit(features, y, **options)


@pytest.mark.parametrize(
    "option",
    {
        "task": "rank",
        "update": "sgd",
        "sparsity": 0,
        "l2": -1,
        "fit_intercept": "no",
        "schedule": "fast",
        "max_iter": 0,
        "seed": 0.5,
        "progress": "yes",
    }.items(),
    ids=str,
)
def test_bad_options_are_named(option):
    with pytest.raises((ValueError, TypeError), match=f"`{option[0]}`.*got {option[1]!r}"):
        fit(X, Y, **dict([option]))
