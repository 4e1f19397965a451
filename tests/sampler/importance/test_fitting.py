"""The steps by which the engine learns a mixture, against NumPy and closed forms."""

import normal_mean
import numpy as np
import pytest
import seqpost as sp
from normal_mean import Y
from one_target import cloud_of, lockstep_of, target_of
from scipy import optimize, special, stats
from seqpost._core import SUMMARY_COLUMNS, Array, CloudRow, Move
from seqpost._native.hardware import cpu
from seqpost._sampler.importance.fitting import fit_rules, fitted_mixtures, outline
from seqpost._sampler.importance.tempering import run_simulator
from seqpost._sampler.particles.lockstep import Lockstep
from seqpost._sampler.particles.rules import Rules
from seqpost._sampler.smc.design import Mixture
from support import assert_within

# A power is found by bisection on its log, from below and to within this ratio.
POWER_RATIO = 1.05


def flat_model(dims):
    prior = {"x": sp.Dist(stats.norm, shape=dims)}
    return sp.PythonModel(prior, 1, lambda p, start, stop: np.zeros(len(p["x"])))


def power_for(variance, logs):
    """Returns the power at which the weights that are not zero have this relative variance."""
    logs = logs[np.isfinite(logs)]
    return optimize.brentq(
        lambda power: stats.variation(special.softmax(power * logs)) ** 2 - variance, 1e-12, 1
    )


def test_a_summary_has_the_sums_and_the_largest_weights(backend):
    lockstep = lockstep_of(flat_model(1), backend, 3, 128)
    logs = np.random.default_rng(0).normal(-5000, 2, 384)
    # Each of these is a particle that overflowed or is impossible, and has no weight.
    logs[[3, 100, 200, 383]] = np.nan, np.inf, -np.inf, -1.7e308
    lockstep.engine.write(Array.log_weights, 0, logs.reshape(1, 3, 128))
    [summary] = lockstep.engine.summarise(30)
    alive = np.sort(np.delete(logs, [3, 100, 200, 383]))
    sums = [special.logsumexp(power * alive, b=1 / 384) for power in (1, 2)]
    np.testing.assert_allclose(summary[:2], sums, rtol=1e-13)
    # The least of the tail is only a threshold, which is found by bisection.
    threshold, *tail = np.sort(summary[SUMMARY_COLUMNS:])
    assert tail == alive[-29:].tolist()
    assert threshold == pytest.approx(alive[-30], abs=1e-5)


def test_a_summary_of_impossible_draws_has_no_weight(backend):
    lockstep = lockstep_of(flat_model(1), backend, 1, 64)
    lockstep.engine.write(Array.log_weights, 0, np.full((1, 1, 64), -np.inf))
    assert lockstep.engine.summarise(10)[0, :2].tolist() == [-np.inf] * 2


@pytest.mark.parametrize(("spread", "before"), [(1e7, 0), (5, 0.25), (5, 0.99)])
def test_tempering_raises_the_power_as_far_as_the_weights_bear(backend, spread, before):
    lockstep = lockstep_of(flat_model(1), backend, 3, 128)
    logs = np.random.default_rng(0).normal(-900, spread, (3, 128))
    logs[0, :20] = logs[2] = -np.inf
    lockstep.engine.write(Array.current, 1 + CloudRow.log_tail, logs[None])
    lockstep.engine.set_levels([before], [1])
    power, *gains = lockstep.engine.temper(0.8).ravel()
    increase, most = power - before, power_for(0.8, logs)
    if before + most > 1:
        assert power == 1
    else:
        assert most / POWER_RATIO < increase <= most
    np.testing.assert_allclose(gains, special.logsumexp(increase * logs, 1, 1 / 128))
    weights = np.exp(lockstep.log_weights()[0])
    np.testing.assert_allclose(weights, np.exp(increase * (logs - logs.max())), atol=1e-12)


def test_fresh_draws_and_chains_pool_into_a_sample_of_the_posterior():
    y, rules = Y[:4], Rules(most_emphasis=1e9)
    lockstep, posterior = (
        lockstep_of(normal_mean.model(y), "cpu", 8, 4096),
        normal_mean.posterior(y),
    )
    proposal = stats.t(5, posterior.mean() + 0.6, 0.5)
    start = Mixture(np.ones((1, 1)), np.full((1, 1, 1), proposal.mean()), np.full((1,) * 4, 0.5), 5)
    own_rules = fit_rules(rules, 8 * 4096, 1)
    lockstep.engine.set_mixtures([0], [start.native()], False)
    lockstep.place(posterior.rvs((1, 8, 4096), np.random.default_rng(0)))
    lockstep.metropolis(Move.independent, 1, 0)
    fresh = lockstep.engine.read(Array.proposed, 0, 1).ravel()
    [summary] = lockstep.engine.pool(own_rules, 10, 0)
    logs = posterior.logpdf(fresh) + normal_mean.log_pl(y).sum() - proposal.logpdf(fresh)
    assert summary[0] == pytest.approx(special.logsumexp(logs, b=1 / len(logs)))

    # The sample is of the posterior times its emphasis, which is its ratio to the proposal.
    x, weights = lockstep.engine.read(Array.proposed, 0, 1)[0], np.exp(lockstep.log_weights()[0])
    grid = np.linspace(-5, 8, 10_001)
    tilted = posterior.pdf(grid) * np.maximum(posterior.pdf(grid) / proposal.pdf(grid), 0.1)
    means = np.average(x, axis=1, weights=weights)
    assert stats.sem(means) < 0.01
    assert means.mean() == pytest.approx(np.average(grid, weights=tilted), abs=5 * stats.sem(means))


def test_a_fit_recovers_the_mixture_that_a_weighted_sample_stands_for():
    shares, centres = np.array([0.7, 0.3]), np.array([[-3.0, 0.0], [3.0, 2.0]])
    scales = np.array([[[1.0, 0.6], [0.6, 0.8]], [[0.2, -0.1], [-0.1, 0.5]]])
    parts = [stats.multivariate_t(*part, df=6) for part in zip(centres, scales, strict=True)]
    wide = stats.multivariate_t([0, 1], np.diag([9, 2]), df=3)
    x = wide.rvs(8 * 4096, np.random.default_rng(0))
    weights = shares @ [part.pdf(x) for part in parts] / wide.pdf(x)

    lockstep = lockstep_of(flat_model(2), "cpu", 8, 4096)
    lockstep.engine.write(Array.current, 0, x.T.reshape(2, 8, 4096))
    lockstep.engine.write(Array.log_weights, 0, np.log(weights).reshape(1, 8, 4096))
    rules = fit_rules(Rules(most_components=2), len(x), 2, is_averaged=False)
    lockstep.engine.begin_fitting([outline(x.T, 6).native()], 1, rules)
    for step in range(20):
        lockstep.engine.refit(Array.current, rules, step)
    [fitted] = fitted_mixtures(lockstep, [0], with_defence=True)

    # The sample is worth about 5,000 draws, which place each of these to within about 0.02.
    order = np.argsort(fitted.means[0, :2, 0])
    np.testing.assert_allclose(fitted.weights[0, [*order, 2]], [*0.95 * shares, 0.05], atol=0.03)
    np.testing.assert_allclose(fitted.means[0, order], centres, atol=0.08)
    np.testing.assert_allclose(fitted.scales[0, order], scales, atol=0.08)
    np.testing.assert_allclose(fitted.means[0, 2], shares @ centres, atol=0.15)

    # The other kernels read the same mixture as the host does.
    lockstep.engine.log_proposal()
    own = zip(fitted.means[0], fitted.scales[0], strict=True)
    density = fitted.weights[0] @ [stats.multivariate_t(*part, df=6).pdf(x) for part in own]
    np.testing.assert_allclose(
        lockstep.engine.read(Array.log_proposals, 0, 1).ravel(), np.log(density)
    )


def test_a_carried_slab_repeats_its_particles(backend):
    lockstep = lockstep_of(flat_model(2), backend, 2, 64)
    lockstep.place(np.random.default_rng(0).normal(size=(2, 2, 64)))
    before = cloud_of(lockstep)
    lockstep.arrange([0], 2, 192, "test", carry=True)
    np.testing.assert_array_equal(cloud_of(lockstep), np.tile(before, 3))


@pytest.mark.parametrize(("y", "count"), [(Y, 80), (Y, 2), (Y[:30] - 9, 30)])
def test_the_small_simulators_ml_is_unbiased_and_its_nse_is_its_spread(y, count):
    model, runs = normal_mean.model(y), 100
    targets = [target_of(model, count=count, seed=seed) for seed in range(runs)]
    ended = run_simulator(Lockstep(targets, cpu(1), False), list(range(runs)), 2048).values()
    values, nses = np.array([(run.log_ml.value, run.log_ml.nse) for run in ended]).T
    ratios = np.exp(values - normal_mean.log_pl(y[:count]).sum())
    assert_within(ratios.mean(), stats.sem(ratios), 1, runs, largest_nse=0.01)
    # The SD of a hundred runs errs by about 7%.
    assert values.std() == pytest.approx(np.sqrt(np.mean(nses**2)), rel=0.3)
    posterior = normal_mean.posterior(y[:count])
    centres = [run.mixture.weights[0] @ run.mixture.means[0, :, 0] for run in ended]
    np.testing.assert_allclose(centres, posterior.mean(), atol=0.3 * posterior.std())
