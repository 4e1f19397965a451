"""Diagnostics warn and change no estimate, and the method says what ran."""

import numpy as np
import pytest
import seqpost as sp
from exact_targets import TARGETS
from scipy import stats
from seqpost._sampler.importance import checks, estimates, learning
from seqpost._sampler.importance.estimating import Drawn
from seqpost._sampler.importance.mixture_proposal import MixtureProposal
from seqpost._sampler.smc.mixtures import Mixture


def failed(fit):
    return set(fit.diagnostics.query("not passed")["check"])


def forced(monkeypatch, mean, sd, dof):
    """Lets the search run, and then puts one component in place of the mixture that was learnt."""
    mixture = Mixture(np.ones((1, 1)), np.array([[mean]]), sd * np.eye(len(mean))[None, None], dof)
    learn_mixtures = learning.learn_mixtures

    def learn_badly(*arguments):
        return [one.replace(mixture=mixture, variance=1) for one in learn_mixtures(*arguments)]

    monkeypatch.setattr(learning, "learn_mixtures", learn_badly)


def test_a_failed_check_changes_no_estimate(monkeypatch, tmp_path):
    model = TARGETS["banana"]().model
    sound = sp.sample(model, nse=0.02, seed=1)
    check_tail = checks._check_tail
    monkeypatch.setattr(checks, "_check_tail", lambda *a: check_tail(*a)._replace(limit=-np.inf))
    doubted = sp.sample(model, nse=0.02, seed=1)
    assert list(sound.diagnostics) == ["check", "at", "value", "limit", "passed"]
    assert (failed(sound), sound.warnings, failed(doubted)) == (set(), [], {"pareto_k"})
    assert doubted.log_ml.value == sound.log_ml.value and not doubted.reliable
    assert doubted.moments()["mean"].equals(sound.moments()["mean"])
    assert "log ML may be too low" in str(doubted)
    assert "failed: pareto_k" in doubted.method and "failed" not in sound.method
    doubted.save(tmp_path / "fit.nc")
    loaded = sp.load(tmp_path / "fit.nc", model=model)
    assert loaded.diagnostics.equals(doubted.diagnostics) and loaded.method == doubted.method


@pytest.mark.slow
def test_a_proposal_that_lacks_a_mode_is_caught_by_the_simulator(monkeypatch):
    forced(monkeypatch, [4.0, -7.0], 0.5, 100)
    target = TARGETS["modes"]()
    fit = sp.sample(target.model, seed=1)
    assert fit.log_ml.value < target.log_ml - 3
    assert failed(fit) == {"simulator_gap"} and not fit.reliable
    assert "log ML may be too low" in fit.warnings[0]


def test_a_proposal_that_is_too_narrow_fails_the_tail_check(monkeypatch):
    forced(monkeypatch, [0.0], 0.1, 1000)
    model = sp.PythonModel({"x": stats.norm()}, 1, lambda p, *_: 0 * p["x"])
    assert "pareto_k" in failed(sp.sample(model, nse=0.02, seed=1))


def test_a_poor_pilot_does_not_excuse_a_heavy_tail():
    logs = np.log(stats.pareto(1 / 0.9).rvs((32, 4096), random_state=0))
    log_ml, tail = np.log(np.exp(logs).mean(axis=1)), np.sort(logs.ravel())[-1000:]
    drawn = Drawn(log_ml, np.log(np.exp(2 * logs).mean(axis=1)), tail, [], np.empty(0), np.empty(0))
    proposal = MixtureProposal(count=1, mixture=None, steps=32, variance=1e5)
    found = checks.checks_at_date(proposal, drawn, logs.size, estimates.log_ml(drawn))
    (check,) = (check for check in found if not check.passed)
    assert check.value == pytest.approx(0.9, abs=4 * 1.9 / 1000**0.5)
    assert 0.5 < check.limit < 0.55 and check.withholds


def test_the_method_and_the_summary(returns):
    fit = sp.sample(sp.GARCH(returns[:300]), nse=0.02, seed=7)
    for fact in ("importance sampling", "32 independent groups", "seed was 7", str(fit.log_ml)):
        assert fact in fit.method
    assert "omega" in fit.method and str(fit.log_ml_smc) not in str(fit)
    paper = sp.sample(fit.model, sp.Settings.paper(), groups=4, particles=256, seed=7)
    assert "4 groups of 256 particles" in paper.method and "importance" not in paper.method
    assert "group_spread" in set(paper.diagnostics["check"])


@pytest.mark.slow
def test_scores_that_the_prior_has_seen_are_named_and_left_out():
    y = 1e4 + 300 * np.random.default_rng(0).normal(size=400)
    fit = sp.sample(sp.MarkovSwitching(y), groups=4, particles=256, seed=1)
    assert "look ahead" not in str(fit)
    assert fit.log_score.value == pytest.approx(fit.predictive["log_pl"].iloc[20:].sum())
    assert len(fit.backtest(draws=512)) == 320  # The usual warm-up, a fifth, covers those rows.
    whole = sp.sample(fit.model, groups=4, particles=256, seed=1, burn_in=0)
    assert "up to observation 20 look ahead; burn_in=20" in str(whole)


@pytest.mark.parametrize("seed", range(3))
def test_group_effects_that_are_shrunk_are_no_conflict(seed):
    y = np.append(np.random.default_rng(seed).normal(0, 1, 11), 4)
    prior = {"tau": stats.lognorm(0.1), "u": sp.Dist(stats.norm, 0, "tau", shape=12)}
    model = sp.PythonModel(prior, 1, lambda p, *_: stats.norm.logpdf(y, p["u"]).sum(axis=1))
    assert "prior_conflicts" not in failed(sp.sample(model, nse=0.02, seed=seed))
