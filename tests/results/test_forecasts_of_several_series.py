"""Forecasts of several series mix, print and are scored only where their figures mean something."""

import itertools

import numpy as np
import pandas as pd
import pytest
import seqpost as sp
from matplotlib import dates
from scipy import stats

SMALL = {"groups": 2, "particles": 64, "seed": 1, "threads": 1}
EVERYTHING = sp.datasets.us_macro()
MACRO = EVERYTHING[["growth", "inflation"]][-30:]


def fit_of(data, **options):
    return sp.sample(sp.VAR(data, 1, **options), **SMALL)


def with_last_row(growth, inflation):
    data = MACRO.copy()
    data.iloc[-1] = growth, inflation
    return data


@pytest.fixture(scope="module")
def late():
    return fit_of(with_last_row(np.nan, 3.0))


@pytest.mark.parametrize(
    ("other", "cause"),
    [
        (with_last_row(np.nan, 30.0), "different values of inflation"),
        (with_last_row(2.0, np.nan), "different values of growth"),
        (MACRO[:-1], "end at different rows"),
    ],
)
def test_models_with_different_edges_are_not_mixed(late, other, cause):
    fits = {"late": late, "other": fit_of(other)}
    pool = sp.pool(fits, "equal")
    with pytest.raises(sp.InputError, match=cause):
        pool.forecast()
    with pytest.raises(sp.InputError, match="have no Bayes factor"):
        sp.compare(fits)


def test_a_pool_keeps_the_units_of_a_transform_whatever_the_order_of_the_series(late):
    reversed_fit = fit_of(with_last_row(np.nan, 3.0)[["inflation", "growth"]])
    asked = {"transform": {"inflation": "yoy"}, "paths": 1}
    table = sp.pool({"a": late, "b": reversed_fit}, "equal").forecast(**asked)
    assert table.attrs["units"] == {"inflation": "change over 4 periods"}
    mean = (late.forecast(**asked)["mean"] + reversed_fit.forecast(**asked)["mean"]) / 2
    np.testing.assert_allclose(table["mean"], mean[table.index])


def test_a_pools_nowcast_is_the_mixture_of_its_models(late):
    data = with_last_row(np.nan, 3.0)[["inflation", "growth"]]
    other = fit_of(data, prior=sp.Minnesota(stationary=True, sum_of_coefficients=False))
    table = sp.pool({"a": late, "b": other}, "equal").nowcast()
    parts = pd.concat([late.nowcast(), other.nowcast()])
    assert table.index.equals(late.nowcast().index) and np.ptp(parts["mean"]) > 0.1
    assert table["mean"].item() == pytest.approx(parts["mean"].mean())
    variance = (parts["volatility"] ** 2).mean() + parts["mean"].var(ddof=0)
    assert table["volatility"].item() == pytest.approx(np.sqrt(variance))


def test_a_percentage_is_not_mixed_with_a_difference():
    prices = EVERYTHING[["gdp", "cpi"]][-30:]
    logs = np.log(prices)
    fits = {"a": fit_of(logs), "b": fit_of(logs.set_axis(["cpi", "gdp"], axis=1))}
    with pytest.raises(sp.InputError, match=r"makes gdp a change .* and a plain value"):
        sp.pool(fits, "equal").forecast(transform={"gdp": "yoy"})


def test_a_value_that_is_given_has_no_spread(late):
    row = late.forecast(2, given={"inflation": [0.1, 0.7]}, transform="yoy").loc[2, "inflation"]
    assert row["mean"] == pytest.approx(0.7 - MACRO["inflation"].iloc[-3])
    assert row["volatility"] == row["volatility_nse"] == row["mean_nse"] == 0


def test_a_report_takes_only_the_evaluation_of_its_own_fit(tmp_path):
    fit = fit_of(MACRO[:-1])
    past = fit.evaluate(26, draws=512)
    other_prior = fit_of(MACRO[:-1], prior=sp.Minnesota(stationary=True))
    for other in (fit_of(2 * MACRO[:-1]), other_prior, fit.update(MACRO)):
        with pytest.raises(sp.InputError, match="computed on another fit"):
            other.report(tmp_path / "other.html", evaluation=past)
    fit.save(tmp_path / "fit.nc")
    past.save(tmp_path / "past.nc")
    sp.load(tmp_path / "fit.nc").report(
        tmp_path / "own.html", evaluation=sp.load(tmp_path / "past.nc")
    )
    assert "Past forecasts" in (tmp_path / "own.html").read_text()


def test_a_year_that_is_taken_for_a_count_is_told_how_to_be_a_date(late):
    with pytest.raises(sp.InputError, match="write 2008-12"):
        late.evaluate(2008)
    assert late.evaluate("2008-12", draws=512).scores["count"].tolist() == [2, 2]


def test_forecasts_early_in_a_burst_have_no_mean_or_volatility():
    """The next error's scale is Pareto(1), which has no mean, until the burst's third row is seen."""
    data = MACRO.copy()
    data.iloc[24:27] += np.array([[45, -19], [-32, 20], [16, 9]])
    past = fit_of(data, burst=24).evaluate("2008Q1", draws=1024)
    table = past.forecasts.xs(("growth", 1), level=(1, 2))
    lacks_moments = table["origin"].isin(data.index[24:26].to_timestamp())
    assert lacks_moments.sum() == 2 and "no mean or volatility" in " ".join(past.warnings)
    for name in ("mean_nse", "volatility_nse"):
        assert np.isinf(table[name]).equals(lacks_moments)
    assert np.isfinite(table["lower_nse"]).all()

    for rows, lacks in [(26, True), (27, False)]:
        ahead = fit_of(data[:rows], burst=24).forecast(2)
        assert (np.isinf(ahead[["mean_nse", "volatility_nse"]]) == lacks).all(axis=None)
        assert np.isfinite(ahead["q0.5_nse"]).all() and ("notes" in ahead.attrs) == lacks
    bounded = sp.Minnesota(hyperpriors={"s2": stats.uniform(1, 30)})
    assert np.isfinite(fit_of(data[:26], burst=24, prior=bounded).forecast()["mean_nse"]).all()


@pytest.mark.parametrize("horizon", [1, 12])
def test_the_dates_under_seven_fan_charts_stand_apart(horizon):
    figure = fit_of(EVERYTHING.iloc[-60:, 1:8]).plot.forecast(horizon)
    figure.draw_without_rendering()
    for axes in figure.axes[:7]:
        low, high = axes.get_xlim()
        labels = [one for one in axes.get_xticklabels() if low <= one.get_position()[0] <= high]
        boxes = [label.get_window_extent() for label in labels]
        assert len(boxes) >= 2
        assert all(left.x1 + 3 < right.x0 for left, right in itertools.pairwise(boxes))


@pytest.mark.parametrize("period", ["Q", "Y"])
def test_a_value_that_is_dated_at_its_periods_end_stands_over_that_periods_label(period):
    ends = pd.period_range("1980", periods=len(MACRO), freq=period).to_timestamp(how="end")
    figure = fit_of(MACRO.set_axis(ends.normalize())).plot.forecast(1)
    figure.draw_without_rendering()
    labels = figure.axes[0].get_xticklabels()
    assert len(labels) >= 2
    for label in labels:
        end = dates.date2num(pd.Period(label.get_text(), period).end_time.normalize())
        assert label.get_position()[0] == pytest.approx(end, abs=3)


def test_a_pools_fan_chart_is_of_its_nowcast_and_its_forecast(late):
    swapped = with_last_row(np.nan, 3.0)[["inflation", "growth"]]
    other = fit_of(swapped, prior=sp.Minnesota(stationary=True))
    pool = sp.pool({"a": late, "b": other}, "equal")
    growth = pool.plot.forecast(2, paths=64).axes[0]
    drawn = np.concatenate([band.get_paths()[0].vertices[:, 1] for band in growth.collections])
    ahead = pool.forecast(2, quantiles=[0.05, 0.95], paths=64).xs("growth", level=1)
    ends = pd.concat([ahead, pool.nowcast(paths=64)])
    for name in ("q0.05", "q0.95"):
        gaps = abs(drawn[:, None] - ends[name].to_numpy()).min(axis=0)
        assert (gaps < 0.3).all()
    assert drawn.max() == pytest.approx(ahead["q0.95"].max())
    assert drawn.max() != pytest.approx(late.forecast(2, quantiles=[0.95], paths=64)["q0.95"].max())
