"""Inputs that take no memory yet, and stand for more numbers than would fit."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy import sparse, stats

import cvxdcc as dcc

HUGE = range(10**9)


@pytest.mark.parametrize(
    "call",
    [
        lambda: dcc.Discrete(HUGE),
        lambda: dcc.Discrete(range(10**30, 0, -3)),
        lambda: dcc.Discrete([1, 2], HUGE),
        lambda: dcc.Discrete(np.broadcast_to(1.0, 10**9)),
        lambda: dcc.RandomParameter(pd.RangeIndex(10**9)),
        lambda: dcc.RandomParameter([HUGE, HUGE]),
        lambda: dcc.RandomParameter(np.broadcast_to(1, 10**9)),
        lambda: dcc.RandomParameter(sparse.coo_array((10**5, 10**5))),
        lambda: dcc.RandomParameter([1, 2], weights=np.broadcast_to(1.0, 10**9)),
        lambda: dcc.KernelDensity(HUGE),
        lambda: dcc.Histogram(HUGE, bins=2),
        lambda: dcc.Histogram([1, 2], bins=HUGE),
    ],
)
def test_it_is_refused_before_memory_is_taken(call):
    tracemalloc.start()
    try:
        with pytest.raises(dcc.errors.TooLargeError, match=r"[15]0,000,000 (are|a column)"):
            call()
        assert tracemalloc.get_traced_memory()[1] < 10**7
    finally:
        tracemalloc.stop()


def test_the_remedies_work(monkeypatch):
    sampled = dcc.RandomParameter(stats.randint(0, 10**9), draws=10_000, rng=0)
    assert sampled.scenarios.mean() == pytest.approx(5e8, rel=0.02)
    monkeypatch.setattr("cvxdcc.data.lazy.MOST_LAZY", 10)
    outcomes = range(33, 0, -3)
    with pytest.raises(dcc.DccError, match="stands for 11 numbers"):
        dcc.Discrete(outcomes)
    for data in (outcomes[::2], np.array(outcomes, float)):
        assert dcc.RandomParameter(dcc.Discrete(data)).scenarios.tolist() == list(data)
