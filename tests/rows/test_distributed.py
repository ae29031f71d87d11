import math

import numpy as np
import pytest
import torch

from benchmarks.synthetic import regression
from torch_adacrr import Votes, fit
from torch_adacrr._classes import sample
from torch_adacrr.schedules import Geometric

from ..helpers import agreement, categories, crowd, noisy_blobs, vector_pairs
from ..processes import START_METHOD, run_ranks


def cases():
    X, y, _ = noisy_blobs(rows=2000)
    by_class = y.argsort()  # so that each shard lacks some
    small, tall = regression(2000, 6, rate=0.4, bias=1.0), regression(40_000, 3, rate=0.3)
    one_hot, target, _, _ = categories(2000, 10, rate=0.1, seed=1)
    by_category = one_hot[:, 3:].argmax(1).argsort(stable=True)
    return {
        "regression": (small.X, small.y, {}),
        "tall": (tall.X.float(), torch.stack([tall.y, -tall.y], 1), {}),
        "categories": (one_hot[by_category], target[by_category], {}),
        "fill value": (small.X, small.y * small.clean, {}),
        "spike": (*regression(2000, rate=0.9, bias=2.0)[:2], {}),
        "scheduled": (small.X, small.y, {"schedule": Geometric(0.2, beta=0.7), "update": "gd"}),
        "sparse": (*regression(400, 600, rate=0.2, support=3)[:2], {"sparsity": 6}),
        "wide": (*regression(30, 50)[:2], {"l2": 1.0}),
        "pairs": (*vector_pairs(rows=9000)[:2], {}),
        "classes": (X[by_class], y[by_class], {}),
        "tags": (X[by_class], y[by_class, None] == torch.arange(3), {}),
        "text": (X[by_class], ["abcde"[code] for code in y[by_class]], {}),
    }


def shard(rank, world, rows):
    """Uneven, and with three ranks the first is empty."""
    edges = [0, 0, rows // 5, rows][-world - 1 :]
    return slice(edges[rank], edges[rank + 1])


def work(rank, world):
    sample.MOST_ROWS = 1200
    results, errors = {}, {}
    for name, (X, y, options) in cases().items():
        mine = shard(rank, world, len(X))
        results[name] = fit(X[mine], y[mine], distributed=True, **options)

    X, y, _ = cases()["regression"]
    last = rank == world - 1
    faults = {
        "NaN": (X * (math.nan if last else 1), y, {}),
        "same length": (X, y[last:], {}),
        "`update`": (X, y, {"update": "bad" if last else "fc"}),
        "features on every rank": (X[:, last:], y, {}),
        "same on every rank": (X, y, {"seed": rank}),
    }
    for cause, (X, y, options) in faults.items():
        try:
            fit(X, y, process_group=torch.distributed.group.WORLD, **options)
        except ValueError as error:
            errors[cause] = str(error)
    return results, errors


@pytest.mark.parametrize(("world", "start_method"), [(2, "spawn"), (3, START_METHOD)], ids=["2", "3"])
def test_ranks_share_the_single_process_fit_and_its_errors(world, start_method, tmp_path, monkeypatch):
    monkeypatch.setattr(sample, "MOST_ROWS", 1200)
    results, errors = zip(*run_ranks(work, world, tmp_path, start_method), strict=True)
    for name, (X, y, options) in cases().items():
        expected, fits = fit(X, y, **options), [ranks[name] for ranks in results]
        assert all(torch.equal(other.weight, fits[0].weight) for other in fits), name
        assert len({other.noise_fraction for other in fits}) == 1, name
        assert agreement(torch.cat([other.mask for other in fits]), expected.mask) > 0.995, name
        if expected.task != "regression":
            assert np.mean(np.asarray(fits[0].predict(X) == expected.predict(X))) > 0.997, name
        else:
            assert ((fits[0].weight - expected.weight).abs() <= expected.standard_errors).all(), name
    for seen in errors:
        assert len(seen) == 5 and all(cause in message for cause, message in seen.items())


def annotated(mine=slice(None), **options):
    """Votes, verified rows and groups, each by the positions of the rows in `mine`."""
    X, votes, truth = crowd(2000)
    answers = dict(list(enumerate(truth[mine].tolist()))[::10])
    groups = [f"patient {row // 2}" for row in range(2000)][mine]
    return fit(X[mine], Votes(votes[mine]), ignore_index=-1, verified=answers, groups=groups, **options)


def work_annotated(rank, world):
    sample.MOST_ROWS = 1200
    return annotated(shard(rank, world, 2000), distributed=True, class_weight="balanced")


def test_each_rank_gives_and_gets_its_own_positions(tmp_path):
    fits, expected = run_ranks(work_annotated, 3, tmp_path, "spawn"), annotated()
    assert torch.equal(torch.cat([other.verified for other in fits]), expected.verified)
    assert agreement(torch.cat([other.suggested for other in fits]), expected.suggested) > 0.98
    for other in fits:
        assert torch.equal(other.weight, fits[0].weight)
        assert sorted(other.to_verify(2000).tolist()) == (~other.verified).nonzero()[:, 0].tolist()
        torch.testing.assert_close(other.annotators.accuracy, expected.annotators.accuracy, atol=0.02, rtol=0)


def test_needs_a_process_group():
    with pytest.raises(RuntimeError, match="init_process_group"):
        fit(torch.ones(3, 1), torch.ones(3), distributed=True)
