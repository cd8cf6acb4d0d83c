import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cvxdcc.data import tail
from tests.helpers import seeds


@given(seed=seeds, count=st.integers(1, 60), percent=st.integers(1, 100))
def test_weighted_measures_match_repeated_rows(seed, count, percent):
    rng = np.random.default_rng(seed)
    values, repeats = rng.integers(-5, 5, count).astype(float), rng.integers(1, 9, count) ** 2
    worst_first = np.sort(values.repeat(100 * repeats))[::-1]
    failing, weights = percent * repeats.sum(), repeats / repeats.sum()
    expected = worst_first[min(failing, len(worst_first) - 1)]
    assert tail.value_at_risk(values, weights, percent / 100) == expected
    assert tail.cvar(values, weights, percent / 100) == pytest.approx(worst_first[:failing].mean())
