"""A pool has the weights that scored best, and its past forecasts have only those known by then."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import seqpost as sp
from scipy import optimize, special, stats
from seqpost._results.pool import weights as weighing
from seqpost._results.pool.errors import ScoreErrors
from support import assert_estimates, assert_within

SIZE, BURN_IN = 120, 10
OPTIONS = {"groups": 16, "particles": 512, "seed": 1, "threads": 1}
SMALL = {"groups": 8, "particles": 128, "seed": 1, "threads": 1}
# Each model knows its SD, and has a standard normal prior on the mean. Both are wrong.
SDS = {"narrow": 0.6, "wide": 2.5}
RNG = np.random.default_rng(3)
Y = RNG.normal(size=SIZE + 5) * RNG.choice([0.5, 2.5], SIZE + 5, p=[0.7, 0.3])
RETURNS = sp.datasets.sp500()[:90]


def normal_mean(y, sd):
    return sp.PythonModel(
        {"mu": stats.norm()},
        len(y),
        lambda p, a, b: -(((y[a:b] - p["mu"][:, None]) / sd) ** 2 + np.log(2 * np.pi * sd**2)) / 2,
        simulate=lambda p, a, b, rng: (
            p["mu"][:, None] + sd * rng.normal(size=(len(p["mu"]), b - a))
        ),
        data=y,
    )


def models(size=SIZE):
    return {name: normal_mean(Y[:size], sd) for name, sd in SDS.items()}


def exact_forecasts(seen, steps=1):
    """Returns each model's law of the sum of the next steps."""
    sds = np.array(list(SDS.values()))
    variances = 1 / (1 + seen / sds**2)
    means = variances * Y[:seen].sum() / sds**2
    return stats.norm(steps * means, np.sqrt(steps**2 * variances + steps * sds**2))


DENSITIES = np.array([exact_forecasts(seen).pdf(Y[seen]) for seen in range(len(Y))])


def exact_weights(seen):
    if seen <= BURN_IN:
        return np.array([0.5, 0.5])
    narrow, wide = DENSITIES[BURN_IN:seen].T

    def slope(w):
        return ((narrow - wide) / (w * narrow + (1 - w) * wide)).sum()

    best = 0 if slope(0) <= 0 else 1 if slope(1) >= 0 else optimize.brentq(slope, 0, 1)
    return np.array([best, 1 - best])


def exact_quantile(seen, probability, steps=1):
    weights, laws = exact_weights(seen), exact_forecasts(seen, steps)
    return optimize.brentq(lambda x: weights @ laws.cdf(x) - probability, -50, 50)


@pytest.fixture(scope="module")
def pool():
    return sp.pool(models(), burn_in=BURN_IN, **OPTIONS)


def test_the_weights_and_the_log_score_are_those_of_the_closed_forms(pool):
    table = pool.table
    assert list(pool.weights.index) == list(SDS) and 0.3 < pool.weights["narrow"] < 0.8
    assert_within(table["weight"], table["weight_nse"], exact_weights(SIZE), 16, largest_nse=0.001)
    own = np.log(DENSITIES[BURN_IN:SIZE]).sum(axis=0)
    assert_within(table["log_score"], table["log_score_nse"], own, 16, largest_nse=0.02)

    weights = np.array([exact_weights(seen) for seen in range(BURN_IN, SIZE)])
    log_scores = np.log((weights * DENSITIES[BURN_IN:SIZE]).sum(axis=1))
    record = pool.predictive
    assert record.index[0] == BURN_IN + 1
    np.testing.assert_allclose(record[["weight[narrow]", "weight[wide]"]], weights, atol=0.02)
    assert_within(record["log_pl"], record["nse"], log_scores, 16, 1e-6, largest_nse=0.2)
    assert_estimates(pool.log_score, log_scores.sum(), largest_nse=0.2)
    # Here the posterior probabilities go to one model, though the final weights beat both.
    assert sp.compare(pool.fits)["probability"].max() > 0.999
    assert np.log(DENSITIES[BURN_IN:SIZE] @ pool.weights.to_numpy()).sum() > own.max() + 5


@pytest.mark.slow
@pytest.mark.parametrize("settings", [sp.Settings(), sp.Settings(evidence=False)])
def test_the_nses_are_as_large_as_the_errors_over_seeds(settings):
    """Were the rows' errors independent, some of these NSEs would be out by a factor of two or more."""
    size, later, scores = 60, 25, []
    weights = np.array([exact_weights(seen) for seen in range(BURN_IN, size)])
    exact = [
        np.log((weights * DENSITIES[BURN_IN:size]).sum(axis=1)).sum(),
        np.log(DENSITIES[BURN_IN:size].mean(axis=1)).sum(),
        exact_weights(size)[0],
        np.log(DENSITIES[later:size, 1]).sum(),
    ]
    for seed in range(40):
        options = OPTIONS | {"particles": 256, "seed": seed, "settings": settings}
        pool = sp.pool(models(size), burn_in=BURN_IN, **options)
        totals = [pool.log_score, sp.pool(pool.fits, "equal").log_score]
        values, nses = np.transpose(
            [
                *((total.value, total.nse) for total in totals),
                pool.table.loc["narrow", ["weight", "weight_nse"]],
                sp.pool(pool.fits, burn_in=later).table.loc["wide", ["log_score", "log_score_nse"]],
            ]
        )
        scores.append([(values - exact) ** 2, nses**2])
    errors, nses = np.sqrt(np.mean(scores, axis=0))
    # Over 40 seeds, the log of such a ratio has an SD of 0.12.
    assert abs(np.log(nses / errors)).max() < 0.4, nses / errors


def test_the_errors_at_the_dates_between_a_records_ends_cancel():
    fit = sp.sample(models(40)["wide"], burn_in=BURN_IN, report_at=[20, 30], **OPTIONS)
    # The first update is calm, and the second is too long to be.
    fit = fit.update(models(43)["wide"], threads=1).update(models()["wide"], threads=1)
    # A pool of one fit with itself has that fit's log score.
    doubled = sp.pool({"a": fit, "b": fit}, "equal").log_score
    assert doubled.value == pytest.approx(fit.log_score.value)
    # The errors of log ML at the two ends are taken as independent between the models.
    assert doubled.nse == pytest.approx(fit.log_score.nse / np.sqrt(2))


def test_a_record_without_errors_by_group_is_warned_of(pool):
    stored = sp.load(Path(__file__).parents[1] / "promises/v3/garch.nc")
    old = sp.pool({"a": stored, "b": stored})
    assert "a: Its record does not keep each group's errors" in " ".join(old.warnings)
    assert pool.warnings == []


def test_equal_weights_average_the_densities(pool):
    equal = sp.pool(pool.fits, "equal")
    assert equal.weights.tolist() == [0.5, 0.5]
    assert_estimates(equal.log_score, np.log(DENSITIES[BURN_IN:SIZE].mean(axis=1)).sum())


def test_the_forecast_is_the_mixture(pool):
    row = pool.forecast(2, cumulative=True, quantiles=[0.1], paths=2).loc[2]
    assert_within(row["q0.1"], row["q0.1_nse"], exact_quantile(SIZE, 0.1, 2), 16, largest_nse=0.05)


def test_past_forecasts_have_the_weights_that_were_known_then(pool):
    table = pool.evaluate(5, [1, 2], threads=1).forecasts
    for horizon in (1, 2):
        own = table.xs(horizon, level="horizon")[:40:3]
        lower = [exact_quantile(seen, 0.05) for seen in own["origin"]]
        assert_within(own["lower"], own["lower_nse"], lower, 16, largest_nse=0.2)
    own = table.xs(1, level="horizon")[:40]
    exact = [np.log(exact_weights(seen) @ DENSITIES[seen]) for seen in own["origin"]]
    assert_within(own["log_score"], own["log_score_nse"], exact, 16, 1e-6, largest_nse=0.2)


def test_the_backtest_is_of_the_mixture(pool):
    record = pool.backtest(0.1, horizon=3, draws=2048)
    assert (record.index[0], len(record)) == (BURN_IN + 1, SIZE - BURN_IN - 2)
    np.testing.assert_allclose(record["outcome"].iloc[0], Y[BURN_IN : BURN_IN + 3].sum())
    some = record.iloc[::9]
    exact = [-exact_quantile(row - 1, 0.1, 3) for row in some.index]
    assert_within(some["value_at_risk"], some["value_at_risk_nse"], exact, 16, largest_nse=0.3)
    assert record.tests.loc["Kupiec", "p_value"] > 0.01


def test_an_update_keeps_the_record_and_weighs_the_new_rows(pool):
    longer = pool.update(models(SIZE + 5), threads=1)
    pd.testing.assert_frame_equal(longer.predictive[:-5], pool.predictive)
    table = longer.table
    exact = exact_weights(SIZE + 5)
    assert_within(table["weight"], table["weight_nse"], exact, 16, largest_nse=0.001)
    assert abs(exact - exact_weights(SIZE)).max() > 0.005


def test_a_saved_pool_is_the_live_one(tmp_path):
    names = {"normal/a.b": sp.GARCH(RETURNS[:85]), "t": sp.GARCH(RETURNS[:85], "t")}
    live = sp.pool(names, **SMALL)
    live.save(tmp_path / "pool.nc")
    loaded = sp.load(tmp_path / "pool.nc")
    assert repr(loaded) == repr(live) and len(live.predictive) == 65
    pd.testing.assert_frame_equal(loaded.forecast(2), live.forecast(2))
    assert loaded.update(RETURNS).log_score == live.update(RETURNS).log_score
    assert live.update(RETURNS[:85]) is live
    above, below = live.plot().axes
    own = live.table["log_score"] - live.log_score.value
    np.testing.assert_allclose([line.get_ydata()[-1] for line in below.lines[1:]], own)
    assert [text.get_text() for text in above.get_legend().get_texts()] == list(names)


def test_a_saved_pool_of_ones_own_models_needs_them_only_to_forecast(tmp_path):
    live = sp.pool(models(30), burn_in=BURN_IN, **SMALL)
    live.save(tmp_path / "pool.nc")
    assert sp.load(tmp_path / "pool.nc").log_score == live.log_score
    with pytest.raises(sp.InputError, match="needs the model"):
        sp.load(tmp_path / "pool.nc").forecast()
    assert sp.load(tmp_path / "pool.nc", model=models(30)).forecast().equals(live.forecast())
    with pytest.raises(sp.InputError, match="must map some of its names"):
        sp.load(tmp_path / "pool.nc", model=models(30)["wide"])


def test_the_optimum_meets_its_conditions_with_useless_and_repeated_models():
    rng = np.random.default_rng(0)
    for rows in (1, 2, 7, 400):
        y = rng.standard_t(3, (rows, 1))
        log_scores = stats.norm.logpdf(y, [0, 0, 0, 1, 40, 0], [0.5, 1, 4, 1, 1, 1])
        errors = ScoreErrors(np.zeros((rows, 6, 2)), np.full((rows, 6), 0.01))
        weights = weighing.optimal_weights(log_scores, errors).values
        relative = np.exp(log_scores - special.logsumexp(log_scores, 1, weights, keepdims=True))
        assert weights.min() >= 0 and weights.sum() == pytest.approx(1) and weights[4] == 0
        assert relative.mean(axis=0).max() < 1 + 1e-7


def test_the_errors_are_the_derivatives_in_the_log_scores():
    rng = np.random.default_rng(1)
    log_scores = stats.norm.logpdf(rng.standard_t(3, (25, 1)), [0, 0.5, 0], [0.6, 1, 3])
    nse, step = rng.uniform(0.01, 0.1, log_scores.shape), 1e-5
    errors = ScoreErrors(rng.normal(0, 0.02, (*nse.shape, 4)), nse)
    base = weighing.history(log_scores, errors, True)
    totals, weights = np.empty(nse.shape), np.empty((*nse.shape, 3))
    for cell in np.ndindex(nse.shape):
        moved = log_scores.copy()
        moved[cell] += step
        other = weighing.history(moved, errors, True)
        totals[cell] = (other.log_scores.sum() - base.log_scores.sum()) / step
        weights[cell] = (other.weights.values[-1] - base.weights.values[-1]) / step
    np.testing.assert_allclose(base.sensitivities, totals, rtol=0.01, atol=0.01)
    by_group = np.einsum("tmw,tmg->gw", weights, errors.shared)
    spread = np.sqrt(((weights * nse[..., None]) ** 2).sum(axis=(0, 1)) + (by_group**2).sum(axis=0))
    np.testing.assert_allclose(base.weights.nse[-1], spread, rtol=0.01, atol=1e-6)


def test_what_cannot_be_pooled_is_refused_before_it_is_fitted(pool):
    garch = sp.GARCH(RETURNS)
    for entries, options, message in [
        ({"a": garch, "b": sp.GARCH(100 * RETURNS)}, {}, "a and b have different outcomes.*pooled"),
        ({"a": garch, "b": sp.GARCH(RETURNS[1:])}, {}, r"\(90 and 89\), so they cannot be pooled"),
        ({"a": garch}, {}, "at least two"),
        ({1: garch, 2: garch}, {}, "names must be strings"),
        ({"a": garch, "b": garch}, {"weights": "best"}, "weights must be one of"),
        (pool.fits, {"seed": 1}, "fits already"),
        (pool.fits, {"burn_in": SIZE}, "covers the whole sample"),
    ]:
        with pytest.raises(sp.InputError, match=message):
            sp.pool(entries, **options)


def test_a_start_or_a_burn_in_with_too_few_rows_is_refused():
    pool = sp.pool({"a": sp.GARCH(RETURNS), "b": sp.GARCH(RETURNS, "t")}, **SMALL)
    with pytest.raises(sp.InputError, match=r"a: start has too few rows before it.*first 20"):
        pool.evaluate(10)
    with pytest.raises(sp.InputError, match=r"burn_in has too few rows.*first 20"):
        sp.pool(pool.fits, burn_in=5)


def test_a_report_takes_only_the_evaluation_of_its_own_pool(pool, tmp_path):
    past = pool.evaluate(SIZE - 2, draws=512)
    other_fits = pool.fits | {"wide": sp.sample(normal_mean(Y[:SIZE], 3.0), **SMALL)}
    others = [
        (sp.pool(other_fits), "another fit"),
        (sp.pool(pool.fits, "equal"), "another pool"),
        (sp.pool(pool.fits, burn_in=SIZE - 5), "another pool"),
        (pool.fits["narrow"], "another fit"),
    ]
    for other, cause in others:
        with pytest.raises(sp.InputError, match=cause):
            other.report(tmp_path / "other.html", evaluation=past)
    pool.save(tmp_path / "pool.nc")
    past.save(tmp_path / "past.nc")
    loaded = sp.load(tmp_path / "pool.nc")
    loaded.report(tmp_path / "own.html", evaluation=sp.load(tmp_path / "past.nc"))
    assert "Past forecasts" in (tmp_path / "own.html").read_text()
