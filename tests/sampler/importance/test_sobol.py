"""The importance draws' Sobol' points."""

import numpy as np
import seqpost as sp
from scipy import stats
from seqpost._core import SOBOL_BITS, Array
from seqpost._native.devices import choose_device
from seqpost._sampler.importance import annealing, sobol
from seqpost._sampler.smc.design import Mixture, Proposal
from seqpost._sampler.smc.population import Batch, Population


def test_the_directions_are_scipys():
    reversed_bits = np.reshape(sobol.directions(), (-1, SOBOL_BITS))
    ours = sum((reversed_bits >> bit & 1) / 2 ** (bit + 1) for bit in range(SOBOL_BITS))
    points = stats.qmc.Sobol(len(ours), scramble=False).random_base2(SOBOL_BITS)
    np.testing.assert_array_equal(ours.T, points[2 ** np.arange(1, SOBOL_BITS + 1) - 1])


def test_the_draws_follow_the_proposal_more_evenly_than_random_ones(backend):
    model = sp.LinearRegression(np.eye(2), [1, 2])._inner
    population = Population(
        model, Batch(1, 1, 0, 8, 128), choose_device(backend, None), "double", False
    )
    proposal, rounds = (
        Proposal(
            2, Mixture(np.ones((1, 1)), np.zeros((1, 1, 3)), np.eye(3)[None, None], 4), variance=0
        ),
        [],
    )
    for number in range(2 if backend == "cuda" else 1024):
        annealing.draw(population, proposal, number, allow_sobol=True)
        rounds.append(population.engine.read(Array.current, 0, 3))
    draws = np.concatenate(rounds, axis=2)
    shares = stats.t.cdf(draws, 4)
    radii = stats.f.cdf((draws**2).sum(axis=0) / 3, 3, 4)
    for uniform in (*shares, radii):
        assert stats.kstest(uniform.ravel(), "uniform").pvalue > 0.01
        assert 0 < uniform.mean(axis=1).std() < 0.6 / np.sqrt(12 * draws.shape[2])
