"""The shipped data sets are those of their sources, and the models take them as they are."""

import arch.data.nasdaq
import arch.data.sp500
import numpy as np
import pytest
import seqpost as sp
from seqpost._model.model import inner_model
from statsmodels import datasets as sources


def last_date(model):
    return str(inner_model(model).dates[-1].date())


def source(name):
    return getattr(sources, name).load_pandas().data


@pytest.mark.parametrize(
    ("name", "source_name", "columns"),
    [
        ("investment", "grunfeld", {"investment": "invest", "value": "value", "firm": "firm"}),
        ("strikes", "strikes", {"days": "duration", "production": "iprod"}),
        ("election", "anes96", {"conservatism": "selfLR", "news_days": "TVnews", "age": "age"}),
    ],
)
def test_a_table_has_its_sources_values(name, source_name, columns):
    ours, theirs = getattr(sp.datasets, name)(), source(source_name)
    for our_name, their_name in columns.items():
        assert list(ours[our_name]) == list(theirs[their_name])


def test_the_elections_labels_are_in_the_order_of_their_codes():
    ours, theirs = sp.datasets.election(), source("anes96")
    assert list(ours["party"].cat.codes) == list(theirs["PID"])
    assert list(ours["education"].cat.codes + 1) == list(theirs["educ"])
    assert list(ours["vote"] == "Dole") == list(theirs["vote"] == 1)


def test_the_series_have_their_sources_values():
    assert list(sp.datasets.nile()) == list(source("nile")["volume"])
    ours, theirs = sp.datasets.us_macro(), source("macrodata")
    assert list(ours["inflation"]) == list(theirs["infl"][1:])
    np.testing.assert_allclose(ours["growth"], 400 * np.diff(np.log(theirs["realgdp"])))
    closes = sp.datasets.stock_indices(prices=True)
    for name in closes:
        published = getattr(arch.data, name).load()["Adj Close"]
        np.testing.assert_allclose(closes[name], published, atol=0.005)


def test_only_incomplete_penguins_are_left_out():
    assert len(sp.datasets.penguins(complete=False)) == 344
    assert sp.datasets.penguins().notna().all(axis=1).sum() == 333


def test_models_know_the_dates_of_the_series():
    assert last_date(sp.UnobservedComponents(sp.datasets.nile())) == "1970-01-01"
    macro = sp.datasets.us_macro()[["growth", "inflation"]]
    assert last_date(sp.VAR(macro, lags=1)) == "2009-07-01"
    assert last_date(sp.DCC(sp.datasets.stock_indices())) == "2018-12-31"
