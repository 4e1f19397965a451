"""The quick part of benchmarks/calibration.py, and the default sampler's safeguards."""

import numpy as np
import pytest
import seqpost as sp
from exact_targets import TARGETS, log_normal, normal_mean
from scipy import stats
from support import assert_estimates, assert_mean


@pytest.mark.slow
@pytest.mark.parametrize("name", TARGETS)
def test_hard_targets(name):
    target = TARGETS[name]()
    second = sp.sample(target.model, groups=16, particles=512, seed=1, hybrid=True)
    for fit in (second.first_pass, second):
        assert_estimates(fit.log_ml, target.log_ml)
        assert_mean(fit, target.parameter, target.mean)
        assert fit.log_ml.nse < 0.05


def covers(estimate, truth):
    low, high = estimate.interval()
    return low <= truth <= high


@pytest.mark.slow
def test_intervals_cover_the_truth():
    """Each of twenty designs gives three independent estimates: its own fit's, and two replays'."""
    target, size, covered = TARGETS["modes"](), {"groups": 8, "particles": 256}, []
    for seed in range(60):
        if seed % 3 == 0:
            fit = sp.sample(target.model, seed=seed, **size)
        else:
            fit = sp.sample(target.model, design=fit.design, seed=seed, **size)
        mean = sp.Estimate(*fit.moments().loc["a", ["mean", "nse"]], 8)
        covered.append([covers(fit.log_ml, target.log_ml), covers(mean, target.mean)])
    assert (np.sum(covered, axis=0) >= stats.binom.ppf(1e-4, 60, 0.95)).all()


def test_an_outlier_comes_in_by_fractions_and_the_rss_never_crashes():
    cycles = sp.sample(TARGETS["outlier"]().model, groups=4, particles=256, seed=1).cycles
    powers = cycles.loc[cycles["observation"] == 31, "power"]
    assert len(powers) > 20
    assert powers.is_monotonic_increasing
    assert cycles["rss"].min() >= 0.4


def test_a_poor_simulator_does_not_spoil_the_headline():
    target = normal_mean(np.array([0.0, 20.0]), 1)
    settings = sp.Settings(fractional=False, stopping="fixed", steps=30)
    fit = sp.sample(target.model, settings, groups=8, particles=256, seed=1)
    assert_estimates(fit.log_ml, target.log_ml)
    # Its NSE is its groups' spread, which for a mean of positive numbers is at most one.
    assert target.log_ml - fit.log_ml_smc.value > 10 and fit.log_ml_smc.nse <= 1


@pytest.mark.parametrize(
    ("changes", "least"), [({}, 10), ({"tempering": "power"}, 3), ({"min_steps": 5}, 5)]
)
def test_the_fewest_steps_depend_on_the_tempering(changes, least):
    settings = sp.Settings(**changes)
    fit = sp.sample(TARGETS["diffuse"]().model, settings, groups=4, particles=256, seed=1)
    assert fit.cycles["steps"].min() == least


def test_every_cycle_of_data_tempering_has_a_random_walk():
    steps = sp.sample(
        TARGETS["regression"]().model, groups=4, particles=256, seed=1, burn_in=1
    ).steps
    assert (steps["move"] == "random_walk").groupby(steps["cycle"]).any().all()


def test_particles_that_do_not_move_are_noticed():
    """A random walk cannot cross between these modes, though the RNE is content."""
    model = TARGETS["modes"]().model
    fit = sp.sample(
        model, sp.Settings(proposal="random_walk", max_steps=10, evidence=False), groups=8, seed=1
    )
    assert fit.cycles["correlation"].iloc[-1] > 0.8
    assert any("short of the correlation target" in warning for warning in fit.warnings)


@pytest.mark.parametrize("declared", [[], [["a", "b", "c"]]])
def test_six_mirror_modes_are_all_weighed_whether_declared_or_not(declared):
    centres = np.array([-3.0, 0.0, 4.0])

    def log_density(p, start, stop):
        return log_normal(np.sort([p["a"], p["b"], p["c"]], axis=0).T, centres, 0.04).sum(axis=1)

    model = sp.PythonModel(
        dict.fromkeys("abc", stats.norm(0, 3)), 1, log_density, exchangeable=declared
    )
    fit = sp.sample(model, groups=16, particles=512, seed=1)
    assert_estimates(fit.log_ml, np.log(6) + log_normal(centres, 0, 9.04).sum())
    assert_mean(fit, "a", (centres[0] if declared else centres.mean()) * 9 / 9.04)


@pytest.mark.slow
def test_sixty_parameters():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(30, 60))
    y = X @ rng.normal(0, 0.2, 60) + rng.normal(size=30)
    prior = {"coefficients": stats.norm(0, 0.2), "sigma2": stats.lognorm(1e-6)}
    fit = sp.sample(sp.LinearRegression(X, y, prior), groups=8, seed=1)
    assert_estimates(
        fit.log_ml, stats.multivariate_normal(cov=np.eye(30) + 0.04 * X @ X.T).logpdf(y)
    )
