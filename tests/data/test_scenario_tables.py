"""Scenarios that are whole tables, such as a day of wind and sun."""

import re

import numpy as np
import pandas as pd
import pytest

import cvxdcc as dcc

TABLES = {
    name: pd.DataFrame({"wind": np.arange(24.0) + 100 * k, "sun": k})
    for k, name in enumerate(["dry", "usual", "wet"])
}
CHANCES = {"wet": 0.1, "dry": 0.3, "usual": 0.6}


@pytest.mark.parametrize("weights", [CHANCES, pd.Series(CHANCES), [0.3, 0.6, 0.1]])
def test_a_mapping_of_tables_has_a_scenario_for_each_name(weights):
    tables = TABLES | {"wet": TABLES["wet"][["sun", "wind"]]}
    exact = dcc.RandomParameter(dcc.Discrete(tables, weights))
    for weather in (dcc.RandomParameter(tables, weights=weights), exact):
        assert weather.shape == (24, 2)
        assert weather.weights == pytest.approx([0.3, 0.6, 0.1])
        assert dcc.expectation(weather[3, "wind"]).value == pytest.approx(83)
        assert weather.observations.index.tolist() == ["dry", "usual", "wet"]


@pytest.mark.parametrize(("library", "kind"), [("polars", "DataFrame"), ("pyarrow", "table")])
def test_the_tables_may_be_of_another_library(library, kind):
    make = getattr(pytest.importorskip(library), kind)
    weather = dcc.RandomParameter({name: make(x.to_dict("list")) for name, x in TABLES.items()})
    assert weather.scenarios.tolist() == [x.to_numpy().tolist() for x in TABLES.values()]


@pytest.mark.parametrize("column", [list, np.array, pd.Series])
def test_a_mapping_of_columns_is_never_read_as_scenarios(column):
    data = {"fish": column([6, 8, 5]), "lamb": column([50, 37, 41])}
    with pytest.raises(dcc.DccError, match=r"For columns, pass pandas.DataFrame\(data\)"):
        dcc.RandomParameter(data)
    assert dcc.RandomParameter(pd.DataFrame(data)).scenarios.shape == (3, 2)
    by_rows = pd.DataFrame.from_dict(data, orient="index")
    assert dcc.RandomParameter(by_rows, weights={"lamb": 3, "fish": 1}).weights[0] == 0.25


@pytest.mark.parametrize(
    ("data", "weights", "message"),
    [
        ({name: x.to_numpy() for name, x in TABLES.items()}, None, "make each value a DataFrame"),
        ({name: TABLES["dry"][[name]] for name in ["wind", "sun"]}, None, "observation 'sun'"),
        (TABLES | {"wet": TABLES["wet"][:23]}, None, "differ in shape"),
        (TABLES | {"wet": TABLES["wet"].replace(2, np.nan)}, None, r"row 2 \(wet\)"),
        (TABLES, {"dry": 0.3, "usual": 0.6, "Wet": 0.1}, "no entry for row 'wet'"),
        (list(TABLES.values()), CHANCES, "no entry for row 0"),
    ],
)
def test_mistakes_in_a_mapping_are_named(data, weights, message):
    with pytest.raises(dcc.DccError, match=message):
        dcc.RandomParameter(data, weights=weights)


def test_a_mapping_of_weights_may_name_positions_or_outcomes():
    assert dcc.RandomParameter([5, 7], weights={1: 3, 0: 1}).weights.tolist() == [0.25, 0.75]
    assert dcc.Discrete([1, 0], {0: 0.75, 1: 0.25}).probabilities.tolist() == [0.25, 0.75]


LONG = pd.concat(TABLES, names=["scenario", "hour"])


@pytest.mark.parametrize(
    ("data", "shapes"),
    [
        (LONG, [(3, 48), (3, 24, 2), (72, 2)]),
        (LONG["wind"], [(3, 24), (72,)]),
        (pd.concat({"a": LONG, "b": LONG}), [(2, 144), (2, 72, 2), (144, 2)]),
    ],
)
def test_grouped_rows_get_a_warning_whose_remedies_work(data, shapes):
    with pytest.warns(dcc.DccWarning, match="rows is read as one scenario") as seen:
        dcc.RandomParameter(data, weights=pd.Series(1, data.index))
    (warning,) = seen
    remedies = re.findall(r"data\.unstack\(.*?\)|\{.*\}|data\.reset.*\)", str(warning.message))
    remedied = [dcc.RandomParameter(eval(remedy, {"data": data})) for remedy in remedies]
    assert [xi.scenarios.shape for xi in remedied] == shapes


def test_levels_that_group_nothing_get_no_warning():
    for data in (LONG.loc[["dry"]], LONG.loc[["dry"]].swaplevel()):
        assert dcc.RandomParameter(data).scenarios.shape == (24, 2)
    by_pair = {(year, name): table for year in (1, 2) for name, table in TABLES.items()}
    weights = dict.fromkeys(by_pair, 1)
    assert dcc.RandomParameter(by_pair, weights=weights).scenarios.shape == (6, 24, 2)
