"""The importance draws' Sobol' points."""

import numpy as np
import pytest
import seqpost as sp
from one_target import lockstep_of
from scipy import stats
from seqpost._core import SOBOL_BITS, Array
from seqpost._sampler.importance import sobol
from seqpost._sampler.importance.mixture_proposal import MixtureProposal
from seqpost._sampler.smc.design import Mixture


@pytest.mark.parametrize(
    ("axis", "polynomial", "first_numbers"),
    [(1, 3, [1]), (2, 7, [1, 3]), (6, 25, [1, 3, 5, 13]), (32, 229, [1, 3, 1, 3, 5, 53, 69])],
)
def test_the_directions_follow_joe_and_kuos_polynomials(axis, polynomial, first_numbers):
    """A change in SciPy's table or in its order of points would change every seeded result."""
    numbers, degree = list(first_numbers), len(first_numbers)
    while len(numbers) < SOBOL_BITS:
        following = numbers[-degree]
        for lag in range(1, degree + 1):
            if polynomial >> (degree - lag) & 1:
                following ^= numbers[-lag] << lag
        numbers.append(following)
    expected = [int(f"{number:0{k + 1}b}"[::-1], 2) for k, number in enumerate(numbers)]
    assert np.reshape(sobol.directions(), (33, SOBOL_BITS))[axis].tolist() == expected


def test_the_draws_follow_the_proposal_more_evenly_than_random_ones(backend):
    lockstep, rounds = lockstep_of(sp.LinearRegression(np.eye(2), [1, 2]), backend, 8, 128), []
    mixture = Mixture(np.ones((1, 1)), np.zeros((1, 1, 3)), np.eye(3)[None, None], 4)
    proposal = MixtureProposal(count=2, mixture=mixture, variance=0)
    proposal.send(lockstep, [proposal])
    # One scramble serves 512 of these rounds, so the last few come from a second.
    for number in range(2 if backend == "cuda" else 520):
        proposal.draw(lockstep, number, evenly=True)
        rounds.append(lockstep.engine.read(Array.current, 0, 3))
    draws = np.concatenate(rounds, axis=2)
    shares = stats.t.cdf(draws, 4)
    radii = stats.f.cdf((draws**2).sum(axis=0) / 3, 3, 4)
    for uniform in (*shares, radii):
        assert stats.kstest(uniform.ravel(), "uniform").pvalue > 0.01
        assert 0 < uniform.mean(axis=1).std() < 0.6 / np.sqrt(12 * draws.shape[2])
