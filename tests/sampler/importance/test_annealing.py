"""The draws behind every estimate, and the optimizer, against closed forms."""

import numpy as np
import pytest
import seqpost as sp
from exact_targets import log_normal
from one_target import cloud_of, lockstep_of
from scipy import special, stats
from seqpost._core import Array
from seqpost._ground.estimate import log_of_mean
from seqpost._model.model import inner_model
from seqpost._native.hardware import cpu
from seqpost._sampler.importance import optimizer
from seqpost._sampler.importance.mixture_proposal import MixtureProposal
from seqpost._sampler.particles.tallies import Weights
from seqpost._sampler.smc.design import Mixture
from support import assert_estimates, assert_within

# x ~ N(0, 1) and one observation of 1 ~ N(x, 0.25), which is impossible for x below 0.
MEAN, SD = 0.8, 0.2**0.5
POSTERIOR = stats.truncnorm(-MEAN / SD, np.inf, MEAN, SD)
LOG_ML = log_normal(1, 0, 1.25) + stats.norm.logcdf(MEAN / SD)
POOR = Mixture(np.ones((1, 1)), np.full((1, 1, 1), -0.2), np.full((1, 1, 1, 1), 0.6), 4)


def poor_proposal_on(backend, particles, steps=0):
    def log_density(p, start, stop):
        return np.where(p["x"] > 0, log_normal(1, p["x"], 0.25), -np.inf)

    model = sp.PythonModel({"x": stats.norm()}, 1, log_density)
    lockstep = lockstep_of(model, backend, 16, particles)
    proposal = MixtureProposal(count=1, mixture=POOR, steps=steps)
    proposal.send(lockstep, [proposal])
    return lockstep, proposal


@pytest.mark.parametrize("steps", [0, 5])
def test_weighted_draws_give_the_ml_and_the_mean(backend, steps):
    lockstep, proposal = poor_proposal_on(backend, 64 if backend == "cuda" else 20_000, steps)
    for number in range(3):
        proposal.draw(lockstep, number)
        lockstep.engine.keep(number, 1)
    lockstep.engine.take_kept(1)
    logs, (x, _, likelihood, tail) = lockstep.log_weights()[0], cloud_of(lockstep)
    assert_estimates(log_of_mean(special.logsumexp(logs, 1, 1 / 3 / logs.shape[1])), LOG_ML)
    integrals = (np.exp(logs - LOG_ML) * x).mean(axis=1) / 3
    assert_within(integrals.mean(), stats.sem(integrals), POSTERIOR.mean(), 16, largest_nse=0.1)
    alive = logs > -np.inf
    np.testing.assert_allclose((likelihood + tail)[alive], log_normal(1, x[alive], 0.25))


@pytest.mark.parametrize(("particles", "width"), [(40, 1), (192, 3)])
def test_plain_weights_and_their_running_sums_are_scipys(backend, particles, width):
    (lockstep, proposal), rounds, draws = poor_proposal_on(backend, particles), [], []
    for number in range(3):
        proposal.draw(lockstep, number)
        lockstep.engine.keep(number, width)
        x = cloud_of(lockstep)[0]
        logs = log_normal(x, 0, 1) + log_normal(1, x, 0.25) - stats.t.logpdf(x, 4, -0.2, 0.6)
        rounds += np.split(np.where(x > 0, logs, -np.inf), width, axis=1)
        draws += np.split(x, width, axis=1)
    lockstep.engine.take_kept(width)
    np.testing.assert_allclose(lockstep.log_weights()[0], np.logaddexp.reduce(rounds))
    largest, squares = lockstep.engine.read(Array.log_largest, 0, 2)
    np.testing.assert_allclose(squares, np.logaddexp.reduce(2 * np.array(rounds)))
    np.testing.assert_allclose(largest, np.max(rounds, axis=0))
    # Each slot keeps one of its own draws, and the heaviest of them as often as it should.
    is_kept, alive = cloud_of(lockstep)[0] == np.array(draws), largest > -np.inf
    assert (is_kept.sum(axis=0) == 1).all()
    chances = np.exp(largest[alive] - np.logaddexp.reduce(rounds)[alive])
    hits = (is_kept & (rounds == np.max(rounds, axis=0))).any(axis=0)[alive]
    assert abs((hits - chances).sum()) < 4 * np.sqrt((chances * (1 - chances)).sum())


def test_draws_follow_a_long_stretch_as_numpy_weighs_them(backend):
    y = np.random.default_rng(0).normal(0.3, 1, 301)

    def log_density(p, start, stop):
        return log_normal(y[start:stop], p["x"][:, None], 1)

    model = sp.PythonModel({"x": stats.norm()}, len(y), log_density)
    lockstep, x = lockstep_of(model, backend, 2, 40, count=1), np.linspace(-2, 2, 80).reshape(2, 40)
    lockstep.place(x[None])
    weights = Weights.from_sums(lockstep.follow([len(y) - 1], with_pit=False)[0], 40)
    logs = np.cumsum(log_normal(y[1:, None, None], x, 1), axis=0)
    np.testing.assert_allclose(weights.log_mean[1:], special.logsumexp(logs, 2, 1 / 40))
    np.testing.assert_allclose(weights.log_mean_square[1:], special.logsumexp(2 * logs, 2, 1 / 40))
    np.testing.assert_allclose(lockstep.log_weights()[0], logs[-1])


def test_the_optimizer_finds_each_peak_and_its_curvature_whatever_the_units():
    rng = np.random.default_rng(0)
    root = 10 ** rng.uniform(-4, 4, (6, 1)) * rng.normal(size=(6, 6))
    centres = root @ rng.normal(0, 4, (6, 2))

    def log_density(theta):
        white = np.linalg.solve(root, theta - centres.T[..., None])
        return np.logaddexp.reduce(-0.5 * (white**2).sum(axis=1) - [[0], [1]], axis=0)

    prior = {"x": sp.Dist(stats.norm, 0, 100, shape=6)}
    flat = inner_model(sp.PythonModel(prior, 1, lambda p, start, stop: np.zeros(len(p["x"]))))
    objective = optimizer.Objective(flat, cpu(1), log_prior=log_density)
    reached = objective.maximize(root @ rng.normal(0, 8, (6, 20)), iterations=100)
    peaks = [
        optimizer.refine_by_newton(log_density, peak, 10)
        for peak in optimizer.distinct_peaks(reached, 9)
    ]
    assert [peak.value for peak in peaks] == pytest.approx([0, -1], abs=1e-6)
    for peak in peaks:
        white = np.linalg.solve(root, peak.root)
        np.testing.assert_allclose(white @ white.T, np.eye(6), atol=1e-3)
