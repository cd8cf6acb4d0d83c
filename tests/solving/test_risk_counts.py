"""Reported risks against a direct count, under light weights, far bounds and large penalties."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests import risk_counts


@pytest.mark.parametrize("event", risk_counts.EVENTS)
@settings(max_examples=3, deadline=None, derandomize=True)
@given(st.integers(0, 10**6))
def test_any_steps_on_one_problem(event, seed):
    risk_counts.check(len(risk_counts.EVENTS) * seed + risk_counts.EVENTS.index(event))
