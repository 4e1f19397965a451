"""An NSE that is not to be believed is infinite, and nothing downstream makes it finite again."""

import contextlib
import math

import numpy as np
import pytest
import seqpost as sp
from scipy import special, stats
from seqpost._api.fit import inner_fit
from seqpost._ground.check import Check
from seqpost._sampler.importance import checks
from seqpost._sampler.importance.moments import lacks_a_mean
from seqpost._sampler.importance.weights import largest, tail_length

SMALL = {"groups": 8, "particles": 256, "seed": 1}


def failed(fit):
    return set(fit.diagnostics.query("not passed")["check"])


def flat_model(prior):
    return sp.PythonModel(prior, 1, lambda p, *_: 0 * p["x"])


# The tail of the weights.


def share_heavy(draw_weights, draws, runs):
    rng, verdicts = np.random.default_rng(0), []
    for _ in range(runs):
        weights = draw_weights(rng, draws)
        with np.errstate(divide="ignore"):
            tail = largest(np.log(weights), tail_length(draws))
        means = np.log([weights.mean(), np.square(weights).mean()])
        verdicts.append(checks.tail_is_heavy(tail, *means, draws, 0.5))
    return np.mean(verdicts)


SOUND_WEIGHTS = {
    "lognormal": lambda rng, n: rng.lognormal(0, 0.8, n),
    "stragglers": lambda rng, n: np.append(rng.uniform(1, 1.4, n - 10), rng.uniform(2, 12, 10)),
    "equal": lambda rng, n: np.ones(n),
    "mostly zero": lambda rng, n: 1.0 * (rng.random(n) < 0.03),
}


@pytest.mark.parametrize("kind", SOUND_WEIGHTS)
def test_weights_that_have_a_variance_pass(kind):
    assert share_heavy(SOUND_WEIGHTS[kind], 2048, 200) <= 0.005


@pytest.mark.parametrize(("k", "draws"), [(0.9, 2048), (0.7, 1 << 14), (0.62, 1 << 17)])
def test_weights_that_have_no_variance_fail(k, draws):
    assert share_heavy(lambda rng, n: rng.pareto(1 / k, n), draws, 40) >= 0.8


def test_a_heavy_tail_above_a_narrow_bulk_fails_only_if_it_is_very_heavy():
    def with_index(k):
        return lambda rng, n: 1 + 0.02 * rng.pareto(1 / k, n)

    assert share_heavy(with_index(0.55), 1 << 14, 100) <= 0.01
    assert share_heavy(with_index(0.95), 1 << 14, 100) >= 0.9


# What a failed check withholds.


@contextlib.contextmanager
def tail_check_failing_at(*dates):
    """Makes the tail check fail at these dates and pass at any other, whatever the weights."""
    check_tail = checks._check_tail

    def decided(count, *more):
        return check_tail(count, *more)._replace(limit=-math.inf if count in dates else math.inf)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(checks, "_check_tail", decided)
        yield


@pytest.fixture(scope="module")
def sound(returns):
    with tail_check_failing_at():
        return sp.sample(sp.GARCH(returns[:120]), burn_in=40, report_at=[80], **SMALL)


@pytest.fixture(scope="module")
def doubted(sound):
    with tail_check_failing_at(120):
        return sp.sample(sound.model, burn_in=40, report_at=[80], **SMALL)


def test_a_failed_check_withholds_the_nses_at_its_date_and_changes_no_estimate(sound, doubted):
    assert failed(doubted) - failed(sound) == {"pareto_k"}
    for name in ("log_ml", "log_score"):
        believed, withheld = getattr(sound, name), getattr(doubted, name)
        assert believed.nse < 0.05
        assert (withheld.value, withheld.nse) == (believed.value, math.inf)
    assert doubted.moments()[["mean", "sd"]].equals(sound.moments()[["mean", "sd"]])
    assert (doubted.moments()["nse"] == math.inf).all()
    assert doubted.moments(80).equals(sound.moments(80))
    assert doubted.log_ml.interval() == (-math.inf, math.inf)
    assert "± inf" in str(doubted) and "NSE is withheld" in str(doubted)


def test_a_forecast_from_draws_that_failed_their_check_has_no_nse(sound, doubted):
    believed, withheld = sound.forecast(2), doubted.forecast(2)
    errors = [name for name in believed if name.endswith("nse")]
    assert withheld.drop(columns=errors).equals(believed.drop(columns=errors))
    assert (believed[errors] < 1).all(axis=None) and (withheld[errors] == math.inf).all(axis=None)


def test_nor_has_any_table_of_a_regression():
    penguins = sp.datasets.penguins().dropna()
    model = sp.LinearRegression.from_formula("body_mass ~ flipper_length + (1 | species)", penguins)
    with tail_check_failing_at(len(penguins)):
        fit = sp.sample(model, **SMALL)
    for table in (
        fit.coefficients(),
        fit.predict(penguins[:3]),
        fit.marginal_effects(),
        fit.group_effects(),
        fit.prior_sensitivity(),
        fit.quantiles(),
    ):
        errors = table.filter(regex="nse$")
        assert errors.size and (errors == math.inf).all(axis=None)


def test_a_withheld_nse_is_saved(doubted, tmp_path):
    doubted.save(tmp_path / "fit.nc")
    loaded = sp.load(tmp_path / "fit.nc")
    assert loaded.log_ml == doubted.log_ml and loaded.moments().equals(doubted.moments())


def test_an_unreliable_fit_is_estimated_afresh_when_it_is_updated(sound, doubted, returns):
    with tail_check_failing_at():
        updated, expected = doubted.update(returns[120:122]), sound.update(returns[120:122])
    assert not updated.diagnostics.query("check == 'pareto_k' and at == 122").empty
    assert updated.reliable and not doubted.reliable
    assert "withheld" not in str(updated)
    for name in ("log_ml", "log_score"):
        one, other = getattr(updated, name), getattr(expected, name)
        assert abs(one.value - other.value) < 4 * math.hypot(one.nse, other.nse) < 0.1


def test_a_replay_is_checked_too(sound):
    with tail_check_failing_at(120):
        assert not sp.sample(sound.model, design=sound.design, burn_in=40, **SMALL).reliable


def test_the_record_of_an_unreliable_fit_has_no_nse_in_the_row_that_ends_it(doubted):
    record = doubted.predictive
    assert record["log_pl"].sum() == pytest.approx(doubted.log_ml.value)
    assert record["nse"].iloc[-1] == math.inf and (record["nse"].iloc[:-1] < 1).all()


def test_a_failure_at_the_burn_in_withholds_only_the_log_score(sound):
    log_ml, log_score, _ = inner_fit(sound).results.withheld_at({40}).estimates
    assert (log_ml, log_score.nse) == (sound.log_ml, math.inf)


@pytest.mark.parametrize(("at", "finite"), [(60, []), (100, [80])])
def test_a_check_of_the_model_withholds_from_its_observation_on(sound, at, finite):
    results = inner_fit(sound).results.checked([Check("outlier", at, 2, 1, "!", withholds=True)])
    assert [date for date in (80, 120) if results.reports[date].table[0, 2] < 1] == finite
    assert results.estimates.log_ml.nse == math.inf


def test_a_check_that_only_warns_withholds_nothing(sound):
    results = inner_fit(sound).results.checked([Check("taste", 120, 2, 1, "!")])
    assert results.estimates.log_ml == sound.log_ml


def test_groups_that_disagree_withhold_the_simulators_nse():
    model = sp.PythonModel(
        {"x": sp.Dist(stats.norm, shape=10)}, 1, lambda p, *_: -50 * ((p["x"] - 1) ** 2).sum(axis=1)
    )
    fit = sp.sample(model, sp.Settings.paper(), groups=16, particles=16, seed=1)
    assert "group_spread" in failed(fit)
    assert fit.log_ml.nse == fit.log_ml_smc.nse == math.inf


def test_no_model_has_a_probability_beside_an_unreliable_one(sound, doubted):
    fits = {"sound": sound, "again": sound, "doubted": doubted}
    table = sp.compare(fits)
    assert table[["probability", "probability_nse"]].isna().all(axis=None)
    assert list(np.isfinite(table["log_bayes_factor_nse"])) == [True, True, False]
    assert "log ML of doubted failed a check" in table.attrs["notes"][0]
    with pytest.raises(sp.InputError, match=r"cannot be averaged.*doubted"):
        table.forecast()
    side_by_side = sp.table(fits)
    assert side_by_side.to_frame().loc["probability"].isna().all()
    assert "(withheld)" in str(side_by_side) and "No model has a probability" in str(side_by_side)
    assert list(sp.compare({"sound": sound, "again": sound})["probability"]) == [0.5, 0.5]


# Means that do not exist.


def with_a_distant_mode(rng, n):
    return rng.normal(size=n) + 100 * (rng.random(n) < 0.01)


@pytest.mark.parametrize(
    ("draw", "count", "least", "most"),
    [
        (lambda rng, n: 1e6 + rng.standard_cauchy(n), 2048, 0.9, 1),
        (lambda rng, n: -1 / rng.exponential(size=n), 2048, 0.9, 1),
        (lambda rng, n: rng.standard_t(2, n), 2048, 0, 0.01),
        (lambda rng, n: rng.lognormal(0, 1, n), 2048, 0, 0.01),
        (lambda rng, n: rng.lognormal(0, 2, n), 32_768, 0, 0.01),
        (with_a_distant_mode, 2048, 0, 0),
        (lambda rng, n: 1.0 * (rng.random(n) < 0.002), 2048, 0, 0),
        (lambda rng, n: np.full(n, 0.1), 2048, 0, 0),
    ],
)
def test_only_a_tail_like_a_cauchys_is_taken_to_have_no_mean(draw, count, least, most):
    rng = np.random.default_rng(0)
    assert least <= np.mean([lacks_a_mean(draw(rng, count)) for _ in range(100)]) <= most


@pytest.mark.parametrize("seed", range(2))
def test_the_slope_of_a_separated_logit_with_a_cauchy_prior_has_no_nse(seed):
    """Its posterior mean is infinite (Ghosh, Li and Mitra, 2018), though log ML is not."""
    x = np.random.default_rng(11).normal(size=30)
    prior = stats.cauchy(0, 2.5)
    slopes = prior.ppf((np.arange(20_000) + 0.5) / 20_000)
    exact = math.log(special.expit(abs(x) * slopes[:, None]).prod(axis=1).mean())
    functions = {"squashed": lambda p: np.tanh(p["x0"] / 100)}
    fit = sp.sample(sp.Logit(x[:, None], (x > 0) * 1, prior), functions=functions, seed=seed)
    assert abs(fit.log_ml.value - exact) < 4 * fit.log_ml.nse < 0.02
    assert list(np.isfinite(fit.moments()["nse"])) == [False, True]
    (warning,) = fit.warnings
    assert "posterior of x0 has" in warning


# Rare events.


def test_an_event_that_few_draws_meet_has_a_bound_and_no_nse():
    functions = {
        "never": lambda p: p["x"] > 1e9,
        "always": lambda p: 1.0 * (p["x"] < 1e9),
        "payoff": lambda p: np.maximum(p["x"] - 1e9, 0),
        "common": lambda p: p["x"] > 1,
        "centred": lambda p: np.sin(p["x"]),
        "constant": lambda p: 0 * p["x"] + 3,
    }
    fit = sp.sample(flat_model({"x": stats.norm()}), functions=functions, **SMALL)
    table = fit.moments()
    assert list(table.index[table["nse"] == math.inf]) == ["never", "always", "payoff"]
    mean, nse = table.loc["common", ["mean", "nse"]]
    assert abs(mean - stats.norm.sf(1)) < 4 * nse < 0.05
    assert fit.reliable
    (warning,) = fit.warnings
    assert "never is probably within 0.00" in warning and " of 1, payoff" in warning


def test_a_handful_of_events_is_too_few():
    functions = {"rare": lambda p: p["x"] > stats.norm.isf(2 / 2048)}
    model, rows = flat_model({"x": stats.norm()}), []
    for seed in range(6):
        fit = sp.sample(model, sp.Settings.paper(), functions=functions, **SMALL | {"seed": seed})
        rows.append(fit.moments().loc["rare", ["mean", "nse"]])
    means, nses = np.transpose(rows)
    events = np.rint(means * 2048)
    assert ((events > 0) & (events < 3)).any() and (nses[events < 3] == math.inf).all()


def test_a_small_probability_uses_all_the_weighted_draws():
    """The final particles alone would hold about one such event in ten fits."""
    functions = {"rare": lambda p: p["x"] > stats.norm.isf(5e-5)}
    fit = sp.sample(flat_model({"x": stats.norm()}), functions=functions, nse=0.0005, **SMALL)
    mean, nse = fit.moments().loc["rare", ["mean", "nse"]]
    assert abs(mean - 5e-5) < 4 * nse < 5e-5


def test_a_probability_too_small_for_a_loose_fit_to_learn_has_no_nse(returns):
    functions = {
        "tail": lambda p: p["beta"] > 0.99 - p["alpha"] / 2,
        "bulk": lambda p: p["beta"] > 0.7,
    }
    fit = sp.sample(sp.GARCH(returns[:250], "t"), functions=functions, nse=0.03, seed=1)
    tail, bulk = (fit.moments().loc[name] for name in functions)
    assert 0 < tail["mean"] < 100 * fit.log_ml.nse**2 and tail["nse"] == math.inf
    assert fit.reliable and bulk["nse"] < 0.02


# Singular points.


def test_a_singular_point_that_only_the_search_visits_does_not_stop_the_fit():
    """The posterior is a ring, whose density has an integrable pole at the origin."""
    poles = []

    def log_density(p, start, stop):
        radius = np.linalg.norm(p["x"], axis=1)
        poles.append((radius == 0).any())
        ring = stats.norm.logpdf(radius, 5, 0.5) - np.log(2 * np.pi * radius)
        return ring - stats.norm.logpdf(p["x"], 0, 10).sum(axis=1)

    model = sp.PythonModel({"x": sp.Dist(stats.norm, 0, 10, shape=2)}, 1, log_density)
    log_ml = sp.sample(model, nse=0.02, seed=1).log_ml
    assert any(poles) and abs(log_ml.value) < 4 * log_ml.nse < 0.1


def test_a_likelihood_that_is_infinite_with_positive_probability_is_refused():
    model = sp.PythonModel({"x": stats.norm()}, 1, lambda p, *_: np.where(p["x"] > 1, np.inf, 0))
    with pytest.raises(sp.InputError, match="must be bounded"):
        sp.sample(model, **SMALL)
