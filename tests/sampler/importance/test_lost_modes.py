"""The default finds what data tempering loses, and its error bars hold there."""

import lost_modes
import numpy as np
import pytest
import seqpost as sp
from exact_targets import TARGETS, log_normal
from scipy import special, stats
from support import assert_estimates, assert_mean, assert_within

pytestmark = pytest.mark.filterwarnings("ignore:The returns look like percentages")
# The mean of the next day's volatility, by importance sampling outside this project.
VOLATILITY = {"late split": 0.070, "late bad price": 0.207, "crash": 0.0077}
QUICK = ("late split", "crash", "outliers first", "spike")


@pytest.mark.parametrize(
    "name",
    [pytest.param(n, marks=[] if n in QUICK else pytest.mark.slow) for n in lost_modes.CASES],
)
def test_the_headline_is_right_where_the_particles_are_not(name):
    case = lost_modes.CASES[name]()
    fit = sp.sample(case.model, seed=1)
    assert_estimates(fit.log_ml, *case.truth(case.model.size))
    assert fit.log_ml.nse < 0.01
    # What a fit says of its data and its prior is true here. It may not doubt its own figures.
    assert set(fit.diagnostics.query("not passed")["check"]) <= {"prior_conflicts"}
    assert fit.log_ml_smc.value < fit.log_ml.value - 1
    if name in VOLATILITY:
        volatility = np.exp(fit.draws()["log_volatility"]).mean()
        assert volatility == pytest.approx(VOLATILITY[name], rel=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(900, 906))
def test_new_cases_of_each_kind(seed):
    case = lost_modes.another(seed)[1]
    fit = sp.sample(case.model, seed=seed, burn_in=case.middle)
    (whole, error), (early, early_error) = case.truth(case.model.size), (0, 0)
    if case.middle:
        early, early_error = case.truth(case.middle)
    assert_estimates(fit.log_ml, whole, error)
    assert_estimates(fit.log_score, whole - early, np.hypot(error, early_error))


def test_the_whole_record_is_right_while_modes_trade_places():
    rng, grid = np.random.default_rng(7), np.linspace(-25, 25, 50_001)
    y = np.append(rng.normal(-4, 0.1, 25), rng.normal(5, 0.1, 40))
    model = sp.PythonModel(
        {"x": stats.norm(0, 5)},
        len(y),
        lambda p, a, b: -np.log(0.1 * np.pi * (1 + ((y[a:b] - p["x"][:, None]) / 0.1) ** 2)),
        cdf=lambda p, a, b: 0.5 + np.arctan((y[a:b] - p["x"][:, None]) / 0.1) / np.pi,
    )
    each = stats.cauchy.logpdf(y, grid[:, None], 0.1)
    joint = stats.norm.logpdf(grid, 0, 5)[:, None] + np.pad(each.cumsum(axis=1), [(0, 0), (1, 0)])
    pit = (special.softmax(joint[:, :-1], axis=0) * stats.cauchy.cdf(y, grid[:, None], 0.1)).sum(0)
    second = sp.sample(model, seed=1, hybrid=True, report_at=[51])
    for fit in (second.first_pass, second):
        record = fit.predictive
        assert_within(
            record["log_pl"],
            record["nse"],
            np.diff(special.logsumexp(joint, 0)),
            32,
            1e-4,
            largest_nse=0.02,
        )
        np.testing.assert_allclose(record["pit"], pit, atol=0.03)
        assert_mean(fit, "x", special.softmax(joint[:, 51]) @ grid, at=51)
        assert fit.theta.mean() == pytest.approx(5, abs=0.1)


def test_a_mode_that_the_first_observation_puts_300_nats_down():
    names, handicap = "abcdef", -300

    def log_density(p, start, stop):
        x = np.column_stack([p[name] for name in names])
        true, trap = log_normal(x, 1, 0.25).sum(axis=1) + handicap, log_normal(x, -1, 0.01).sum(1)
        return np.column_stack([np.logaddexp(true, trap), -1000.0 * (trap > true)])[:, start:stop]

    fit = sp.sample(sp.PythonModel(dict.fromkeys(names, stats.norm()), 2, log_density), seed=1)
    # The second observation also removes the little of the true mode that lies under the trap.
    x = np.random.default_rng(0).normal(0.8, 0.2**0.5, (10**6, 6))
    kept = log_normal(x, 1, 0.25).sum(axis=1) + handicap >= log_normal(x, -1, 0.01).sum(axis=1)
    assert_estimates(fit.log_ml, 6 * log_normal(1, 0, 1.25) + handicap + np.log(kept.mean()), 1e-3)


def test_a_peak_that_one_of_the_first_draws_lands_on():
    """With this seed one does, on x86-64. The search must still fit the peak."""
    assert_estimates(sp.sample(lost_modes.spike().model, seed=2007).log_ml, 0.0)


@pytest.mark.slow
def test_the_neck_of_a_long_funnel_is_weighed():
    target = TARGETS["schools"]()
    fit = sp.sample(target.model, seed=1)
    assert target.log_ml == pytest.approx(-31.311, abs=5e-4)
    assert_estimates(fit.log_ml, target.log_ml)
    assert_mean(fit, "tau", target.mean)
    assert (fit.log_ml.nse < 0.005, fit.warnings) == (True, [])


@pytest.mark.parametrize("step", [1, 200])
def test_an_update_survives_a_split(step):
    y = lost_modes.damaged_returns(1990, {400: 1 / 4})
    fit = first = sp.sample(lost_modes.daily_garch(y[:398]), seed=1, burn_in=100)
    for stop in [*range(399, 404, step), 500]:
        fit = fit.update(y[:stop])
    assert_estimates(fit.log_ml, 761.943, 0.002)
    assert fit.predictive[:398].equals(first.predictive)
    assert fit.predictive["log_pl"].sum() == pytest.approx(fit.log_ml.value, abs=1e-9)
    assert fit.predictive["log_pl"][100:].sum() == pytest.approx(fit.log_score.value, abs=1e-9)
    assert fit.forecast().loc[1, "volatility"] == pytest.approx(0.070, rel=0.03)


def test_an_update_finds_a_mode_that_gains_without_a_shock():
    whole = lost_modes.outliers_first(early=20, late=26)
    density, prior = whole.model._inner.log_density, {"x": stats.norm(0, 5)}
    fit = sp.sample(sp.PythonModel(prior, 37, density), seed=1, groups=16, particles=256)
    for size in range(38, 47):
        fit = fit.update(sp.PythonModel(prior, size, density))
        assert_estimates(fit.log_ml, *whole.truth(size))


def test_past_value_at_risk_follows_the_mode_that_was_found():
    fit = sp.sample(lost_modes.daily_garch(lost_modes.damaged_returns(1990, {400: 1 / 4})), seed=1)
    last = fit.past_value_at_risk()["value_at_risk"].iloc[-1]
    assert last == pytest.approx(stats.norm.isf(0.01) * 0.070, rel=0.1)


def test_particles_that_all_die_come_back():
    """The first observation leaves only x near 0, and the second only x above 1."""

    def log_density(p, start, stop):
        x = p["x"]
        return np.column_stack([log_normal(x, 0, 0.01), np.where(x > 1, 0, -np.inf)])[:, start:stop]

    fit = sp.sample(sp.PythonModel({"x": stats.norm()}, 2, log_density), seed=1, hybrid=True)
    truth = log_normal(0, 0, 1.01) + stats.norm.logsf(1, 0, 101**-0.5)
    assert_estimates(fit.first_pass.log_ml, truth)
    assert_estimates(fit.log_ml, truth)


@pytest.mark.parametrize("share", [3e-3, 1e-4])
def test_a_minor_mode_outlasts_the_fitting(share):
    def log_density(p, start, stop):
        major, minor = log_normal(p["x"], 5, 0.01), log_normal(p["x"], -5, 0.01)
        return np.logaddexp(np.log1p(-share) + major, np.log(share) + minor)

    model = sp.PythonModel({"x": stats.norm(0, 5)}, 1, log_density)
    fit = sp.sample(model, seed=1, functions={"minor": lambda p: p["x"] < 0})
    assert (fit._results.design.proposals[-1].mixture.means < -4.5).any()
    # The kept particles resolve no probability finer than one particle's weight.
    assert_mean(fit, "minor", share, slack=1 / fit.theta[..., 0].size)


def test_several_minor_modes_outlast_the_fitting():
    centres, shares = np.array([5.0, -5.0, 0.0, -10.0]), np.array([1 - 3e-4, 1e-4, 1e-4, 1e-4])

    def log_density(p, start, stop):
        terms = log_normal(p["x"][..., None], centres, 0.01) + np.log(shares)
        return np.logaddexp.reduce(terms, axis=-1)

    fit = sp.sample(sp.PythonModel({"x": stats.norm(0, 10)}, 1, log_density), seed=1)
    means = fit._results.design.proposals[-1].mixture.means.ravel()
    assert (abs(means[:, None] - centres).min(axis=0) < 0.1).all()
    assert_estimates(fit.log_ml, np.log(shares @ stats.norm(0, np.hypot(10, 0.01)).pdf(centres)))
