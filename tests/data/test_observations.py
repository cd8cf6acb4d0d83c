from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

import cvxdcc as dcc
from tests.helpers import HUNDRED, newsvendor

FRAME = pd.DataFrame(
    {"fish": [6, 8, 5], "lamb": [50, 37, 41]}, pd.date_range("2024-01-01", periods=3)
)


@pytest.mark.parametrize(
    "data",
    [
        list(range(1, 101)),
        range(1, 101),
        HUNDRED.astype(np.uint8),
        HUNDRED.astype(np.float32),
        HUNDRED.astype(str),
        [f" {value} " for value in range(1, 101)],
        [Decimal(value) for value in range(1, 101)],
        pd.Series(HUNDRED, pd.date_range("2024", periods=100)),
        pd.Series(HUNDRED).astype("Int64"),
        pd.Series(HUNDRED).astype("Float32"),
        pd.Series(HUNDRED).astype("string"),
        pd.Series(HUNDRED).astype("category"),
        pd.DataFrame({"only": HUNDRED}),
    ],
    ids=lambda data: f"{type(data).__name__}-{getattr(data, 'dtype', '')}",
)
def test_kinds_of_data_give_one_result(data):
    assert dcc.solve(newsvendor(data=data)[0]).value == pytest.approx(98)


def test_booleans():
    assert dcc.solve(newsvendor(data=HUNDRED > 97)[0], "mip").value == pytest.approx(0, abs=1e-7)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_float_arrays_are_shared_and_left_alone(dtype):
    data = HUNDRED.astype(dtype)
    problem, _, xi = newsvendor(data=data)
    dcc.solve(problem)
    assert np.shares_memory(xi.scenarios, data)
    assert data.flags.writeable
    assert not xi.scenarios.flags.writeable
    assert (data == HUNDRED).all()


def test_labels():
    xi = dcc.RandomParameter(FRAME)
    assert dcc.expectation(xi["lamb"]).value == pytest.approx(128 / 3)
    assert dcc.expectation(xi[["lamb", "fish"]]).value == pytest.approx([128 / 3, 19 / 3])
    with pytest.raises(KeyError, match="no column 'beef'.*'fish', 'lamb'"):
        xi["beef"]


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (FRAME.replace(37, np.nan), r"NaN\) in row 1 \(2024-01-02.*column 'lamb'.*dropna"),
        (FRAME.astype("Int64").replace(37, pd.NA), "row 1.*column 'lamb'"),
        (FRAME.assign(beef=np.nan), "'beef' is empty.*axis=1"),
        ([1, np.inf], "infinite value in row 1"),
        ([1, None], "missing value.*row 1"),
        (np.ma.masked_equal([1, 2], 2), "missing value.*row 1"),
        (FRAME.assign(cook="Ann"), "'cook' holds 'Ann'.*text"),
        (FRAME.reset_index(names="day"), "'day'.*date.*index"),
        (FRAME.astype(float).mask(FRAME.index.to_series().dt.day == 2, axis=0), "row 1.*is empty"),
        (pd.array([1, None, 3]), "missing value.*row 1"),
        ([np.ma.masked_equal([1, -999], -999), [2, 3]], "missing value.*row 0"),
        ([[np.ma.masked_equal([3, 4], 4)], [[1, 2]]], "missing value.*row 0"),
        ([1.0, np.ma.masked], "missing value.*row 1"),
        (np.ma.masked_equal(["1", "-"], "-"), "missing value.*row 1"),
        (FRAME.iloc[:0], "no rows"),
        ([], "no rows"),
        ([[1, 2], [3]], "row 1 1"),
        ([1j, 2], "not a real number"),
        (5, "one observation a row"),
        ("demand.csv", "pandas"),
    ],
)
def test_bad_data_are_named(data, message):
    with pytest.raises(ValueError, match=message):
        dcc.RandomParameter(data)


@pytest.mark.parametrize("library", ["polars", "pyarrow"])
def test_tables_of_other_libraries_are_read_like_a_frame(library):
    module = pytest.importorskip(library)
    table = module.DataFrame if library == "polars" else module.table
    columns = {name: column.tolist() for name, column in FRAME.items()}
    xi = dcc.RandomParameter(table(columns), weights=table({"n": [1, 1, 2]})["n"])
    assert dcc.expectation(xi["lamb"]).value == pytest.approx((50 + 37 + 2 * 41) / 4)
    assert dcc.RandomParameter(table(columns)["fish"]).scenarios.tolist() == [6, 8, 5]
    with pytest.raises(ValueError, match="missing value.*row 1, column 'fish'"):
        dcc.RandomParameter(table(columns | {"fish": [6, None, 5]}))
    for days in (FRAME.index.date, FRAME.index.to_pydatetime()):
        dated = table({"day": list(days)} | columns)
        with pytest.raises(ValueError, match="'day'.*date.*drop it"):
            dcc.RandomParameter(dated)
        assert (
            dcc.RandomParameter(dated.drop("day")).scenarios.tolist() == FRAME.to_numpy().tolist()
        )


def test_weights_as_counts_with_zeros_in_another_order():
    data = pd.Series([1, 2, 3, 4, 1e9], list("abcde"))
    weights = pd.Series({"e": 0, "d": 1, "c": 3, "b": 6, "a": 10})
    problem, _, xi = newsvendor(0.9, data, weights=weights)
    assert xi.weights == pytest.approx([0.5, 0.3, 0.15, 0.05, 0])
    values = [dcc.solve(problem, method).value for method in ("cvar", "mip", "scenario")]
    assert values == pytest.approx([3.5, 3, 4])


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        ([1, -1, 1], "row 1 is negative"),
        ([0, 0, 0], "all zero"),
        ([1, 1], "3 observations"),
        ([1, np.nan, 1], "weights.*row 1"),
        (pd.Series([1, 2, 3]), "no entry for row"),
    ],
)
def test_bad_weights(weights, message):
    with pytest.raises(dcc.DccError, match=message):
        dcc.RandomParameter(FRAME, weights=weights)


@pytest.mark.parametrize(
    "weights",
    [[0.3, 0.6, 0.2], [0.5, 0.3, 0.1], [0.3, 0.3, 0.3], [0.3, 0.6], [0.33, 0, 0.66], [0.009] * 100],
)
def test_probabilities_that_miss_one_get_a_warning(weights):
    data = np.arange(len(weights))
    with pytest.warns(dcc.DccWarning, match=f"sum to {sum(weights):.6g}, not 1"):
        warned = dcc.RandomParameter(data, weights=weights)
    remedied = dcc.RandomParameter(data, weights=np.divide(weights, sum(weights)))
    assert warned.weights == pytest.approx(remedied.weights)


@pytest.mark.parametrize(
    "weights",
    [
        [3, 6, 2],
        [0, 1, 0],
        [1, 0.2, 0.1],
        [0.333] * 3,
        np.random.default_rng(0).random(50),
        0.94 ** np.arange(2500),
        0.4 ** np.arange(1, 5),
        0.5 * 0.5 ** np.arange(3),
        0.06 * 0.94 ** np.arange(20),
        0.06 * 0.94 ** np.arange(60)[::-1],
        0.06 * 0.94 ** np.flatnonzero(np.arange(20_000) % 7 < 5),  # on working days
    ],
)
def test_counts_and_decaying_weights_get_no_warning(weights):
    xi = dcc.RandomParameter(np.arange(len(weights)), weights=weights)
    assert xi.weights == pytest.approx(np.divide(weights, sum(weights)))


def test_holding_rows_out_gives_no_warning_of_weights():
    problem = newsvendor(0.7, weights=np.full(100, 0.01))[0]
    assert dcc.calibrate(problem, holdout=0.3, method="cvar", rng=0).validation["certified"].all()
