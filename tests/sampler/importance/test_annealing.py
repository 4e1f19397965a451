"""The draws behind every estimate, and the optimizer, against closed forms."""

import numpy as np
import pytest
import seqpost as sp
from exact_targets import log_normal
from scipy import special, stats
from seqpost._core import Array
from seqpost._ground.estimate import log_of_mean
from seqpost._model.model import inner_model
from seqpost._native.devices import choose_device
from seqpost._sampler.importance import annealing, optimizer
from seqpost._sampler.smc.design import Mixture, Proposal
from seqpost._sampler.smc.population import Batch, Population
from support import assert_estimates, assert_within

# x ~ N(0, 1) and one observation of 1 ~ N(x, 0.25), which is impossible for x below 0.
MEAN, SD = 0.8, 0.2**0.5
POSTERIOR = stats.truncnorm(-MEAN / SD, np.inf, MEAN, SD)
LOG_ML = log_normal(1, 0, 1.25) + stats.norm.logcdf(MEAN / SD)
POOR = Mixture(np.ones((1, 1)), np.full((1, 1, 1), -0.2), np.full((1, 1, 1, 1), 0.6), 4)


def population_on(backend, particles):
    def log_density(p, start, stop):
        return np.where(p["x"] > 0, log_normal(1, p["x"], 0.25), -np.inf)

    model = inner_model(sp.PythonModel({"x": stats.norm()}, 1, log_density))
    device = choose_device(backend, None, model.suits_gpu())
    return Population(model, Batch(1, 1, 0, 16, particles), device, "double", False)


@pytest.mark.parametrize("steps", [0, 5])
def test_weighted_draws_give_the_ml_and_the_mean(backend, steps):
    population = population_on(backend, 64 if backend == "cuda" else 20_000)
    for number in range(3):
        annealing.draw(population, Proposal(1, POOR, steps), number)
        population.engine.keep(number)
    population.engine.take_kept()
    logs, (x, _, likelihood, tail) = annealing.log_weights(population), population.dump()[0]
    assert_estimates(log_of_mean(special.logsumexp(logs, 1, 1 / 3 / logs.shape[1])), LOG_ML)
    integrals = (np.exp(logs - LOG_ML) * x).mean(axis=1) / 3
    assert_within(integrals.mean(), stats.sem(integrals), POSTERIOR.mean(), 16, largest_nse=0.1)
    alive = logs > -np.inf
    np.testing.assert_allclose((likelihood + tail)[alive], log_normal(1, x[alive], 0.25))


def test_plain_weights_and_their_running_sums_are_scipys(backend):
    population, rounds = population_on(backend, 40), []
    for number in range(3):
        annealing.draw(population, Proposal(1, POOR), number)
        population.engine.keep(number)
        x = population.dump()[0][0]
        logs = log_normal(x, 0, 1) + log_normal(1, x, 0.25) - stats.t.logpdf(x, 4, -0.2, 0.6)
        rounds.append(np.where(x > 0, logs, -np.inf))
    population.engine.take_kept()
    np.testing.assert_allclose(annealing.log_weights(population), np.logaddexp.reduce(rounds))
    largest, squares = population.engine.read(Array.log_largest, 0, 2)
    np.testing.assert_allclose(squares, np.logaddexp.reduce(2 * np.array(rounds)))
    np.testing.assert_allclose(largest, np.max(rounds, axis=0))


def test_draws_follow_a_long_stretch_as_numpy_weighs_them(backend):
    y = np.random.default_rng(0).normal(0.3, 1, 301)

    def log_density(p, start, stop):
        return log_normal(y[start:stop], p["x"][:, None], 1)

    model = inner_model(sp.PythonModel({"x": stats.norm()}, len(y), log_density))
    device = choose_device(backend, None, model.suits_gpu())
    population = Population(model, Batch(1, 1, 0, 2, 40), device, "double", False)
    population.draw_prior()
    weights, x = population.follow(0, len(y)), population.dump()[0][0]
    logs = np.cumsum(log_normal(y[:, None, None], x, 1), axis=0)
    np.testing.assert_allclose(weights.log_mean[1:], special.logsumexp(logs, 2, 1 / 40))
    np.testing.assert_allclose(weights.log_mean_square[1:], special.logsumexp(2 * logs, 2, 1 / 40))
    np.testing.assert_allclose(annealing.log_weights(population), logs[-1])


def test_the_optimizer_finds_each_peak_and_its_curvature_whatever_the_units():
    rng = np.random.default_rng(0)
    root = 10 ** rng.uniform(-4, 4, (6, 1)) * rng.normal(size=(6, 6))
    centres = root @ rng.normal(0, 4, (6, 2))

    def log_density(theta):
        white = np.linalg.solve(root, theta - centres.T[..., None])
        return np.logaddexp.reduce(-0.5 * (white**2).sum(axis=1) - [[0], [1]], axis=0)

    reached = optimizer.maximize(
        log_density, root @ rng.normal(0, 8, (6, 20)), scale=np.ones(6), iterations=100
    )
    peaks = [
        optimizer.refine_by_newton(log_density, peak, 10)
        for peak in optimizer.distinct_peaks(reached, 9)
    ]
    assert [peak.value for peak in peaks] == pytest.approx([0, -1], abs=1e-6)
    for peak in peaks:
        white = np.linalg.solve(root, peak.root)
        np.testing.assert_allclose(white @ white.T, np.eye(6), atol=1e-3)
