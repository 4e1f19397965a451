"""A narrow, rough mode starves the true one, and the last observation rules it out."""

import numpy as np
import pytest
import seqpost as sp
from exact_targets import log_normal
from scipy import stats
from seqpost._algorithm import mixtures, policies
from seqpost._algorithm.plan import Mixture
from support import assert_estimates, assert_mean

NAMES, CENTRE, VARIANCE, HANDICAP = "abcdef", 1.0, 0.25, -300


def log_density(p, start, stop):
    x = np.column_stack([p[name] for name in NAMES])
    true = log_normal(x, CENTRE, VARIANCE).sum(axis=1) + HANDICAP
    trap = log_normal(x, -1, 0.01).sum(axis=1) + 8 * (np.cos(1e4 * x[:, :3]) - 1).sum(axis=1)
    return np.column_stack([np.logaddexp(true, trap), -1000.0 * (trap > true)])[:, start:stop]


def fit():
    model = sp.PythonModel(dict.fromkeys(NAMES, stats.norm()), 2, log_density)
    return sp.sample(model, sp.Settings(max_steps=100), groups=8, report_at=1, seed=1)


def test_stuck_particles_find_the_way_back():
    found = fit()
    assert found.moments(1).loc["a", "mean"] < -0.9
    assert_mean(found, "a", CENTRE / (1 + VARIANCE))
    truth = len(NAMES) * log_normal(CENTRE, 0, 1 + VARIANCE) + HANDICAP
    for estimate in (found.log_ml, found.evidence):
        assert_estimates(estimate, truth)
    assert any("differ by more than 4" in warning for warning in found.warnings)


def test_the_trap_holds_without_an_earlier_proposal(monkeypatch):
    monkeypatch.setattr(policies.Adaptive, "_way_back", lambda self: [])
    assert fit().moments().loc["a", "mean"] < -0.9


@pytest.mark.parametrize(("components", "total"), [(1, 3), (8, 16), (15, 16)])
def test_a_recalled_proposal_fits_the_kernels(components, total):
    def around(centre):
        weights = np.random.default_rng(0).dirichlet(np.ones(components), 2)
        factors = np.tile(np.eye(3), (2, components, 1, 1))
        return Mixture(weights, np.full((2, components, 3), centre), factors, 10)

    both = mixtures.recalling(around(0.0), around(1.0))
    assert both.weights.shape == (2, total)
    np.testing.assert_allclose(both.weights.sum(axis=1), 1)
    np.testing.assert_allclose((both.weights * both.means[..., 0]).sum(axis=1), 0.25)
