"""Assertions and plain NumPy likelihoods that share no code with seqpost."""

import dataclasses
import os
import subprocess
import sys

import numpy as np
import pytest
from scipy import special, stats
from seqpost import _core
from seqpost._native.devices import choose_device

# With 1, the CUDA tests fail unless a physical GPU runs them. With "emulated" the stand-in runs them,
# even beside a GPU, and they fail if it cannot. Otherwise they take what there is, or skip.
REQUIRED = os.environ.get("SEQPOST_REQUIRE_CUDA", "")


def assert_within(value, nse, truth, groups, slack=0.0, *, largest_nse):
    """Fails by chance once in 10,000. `slack` is the truth's own error.

    Any value is within a large enough NSE of the truth, so the NSE is bounded too.
    """
    said = f"{value} ± {nse}, against {truth} ± {slack}"
    for figure in (value, nse, truth, slack):
        assert np.isfinite(np.asarray(figure, float)).all(), f"not all finite: {said}"
    assert np.all(nse <= largest_nse), f"an NSE over {largest_nse}: {said}"
    limit = stats.t.isf(0.00005, groups - 1) * np.hypot(nse, slack)
    assert np.all(np.abs(value - truth) <= limit), said


def assert_estimates(estimate, truth, slack=0.0, *, largest_nse=0.1):
    """Checks log ML or a log score, whose NSE is in nats."""
    assert_within(
        estimate.value, estimate.nse, truth, estimate.groups, slack, largest_nse=largest_nse
    )


def assert_mean(fit, name, truth, slack=0.0, at=None):
    """Checks a posterior mean. Its NSE may be at most a tenth of the posterior's standard deviation."""
    row = fit.moments(at).loc[name]
    assert_within(
        row["mean"], row["nse"], truth, fit.log_ml.groups, slack, largest_nse=row["sd"] / 10
    )


def assert_same_bits(a, b):
    assert (a.log_ml, a.log_score, a.log_ml_pooled) == (b.log_ml, b.log_score, b.log_ml_pooled)
    assert (a.log_ml_smc, a.pareto_k, a.warnings) == (b.log_ml_smc, b.pareto_k, b.warnings)
    np.testing.assert_array_equal(a.theta, b.theta)
    for table in ("predictive", "cycles", "steps"):
        assert getattr(a, table).equals(getattr(b, table)), table
    assert a._inner.report_counts == b._inner.report_counts
    for count in a._inner.report_counts:
        assert a.moments(count).equals(b.moments(count))


def without_cuda(reason):
    if REQUIRED:
        pytest.fail(f"SEQPOST_REQUIRE_CUDA is {REQUIRED}, but {reason}")
    pytest.skip(reason)


def counted(name):
    """Returns that device, with a new ledger of its calls."""
    return dataclasses.replace(choose_device(name, 1), ledger=_core.Ledger())


def python(code, **options):
    """Runs the code in a new interpreter, and returns the finished process."""
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, **options)


def egarch_prior(factors, components):
    """Returns the means and the SDs of the paper's normal prior on theta."""
    counts = [1, 1, *[factors] * 3, *[components] * 3]
    mean = np.repeat([0, np.log(0.01), np.arctanh(0.95), np.log(0.1), 0, 0, 0, 0], counts)
    return mean, np.repeat([1, 1, 1, 1, 0.2, 1, 1, 1], counts)


def egarch(theta, y, factors):
    """Follows the paper's section 5.1 as written.

    It returns the log densities and the PITs, each (n, T), and the next step's distribution.
    """
    t3, t4, t5 = np.split(theta[:, 2 : 2 + 3 * factors], 3, axis=1)
    t6, t7, t8 = np.split(theta[:, 2 + 3 * factors :], 3, axis=1)
    p = (np.tanh(t6) + 1) / (np.tanh(t6) + 1).sum(axis=1, keepdims=True)
    centred = t7 - (p * t7).sum(axis=1, keepdims=True)
    c = (p * (centred**2 + np.exp(t8) ** 2)).sum(axis=1, keepdims=True) ** -0.5
    mu, sigma = c * centred, c * np.exp(t8)
    mean, v = theta[:, :1] / 1000, np.zeros_like(t3)
    logs, pits = [], []
    for value in y:
        h = np.exp(theta[:, 1:2] + v.sum(axis=1, keepdims=True) / 2)
        e = (value - mean) / h
        z = (e - mu) / sigma
        logs.append(np.logaddexp.reduce(np.log(p / sigma / h) - z**2 / 2, axis=1))
        pits.append((p * special.ndtr(z)).sum(axis=1))
        v = np.tanh(t3) * v + np.exp(t4) * (np.abs(e) - np.sqrt(2 / np.pi)) + t5 * e
    h = np.exp(theta[:, 1:2] + v.sum(axis=1, keepdims=True) / 2)
    law = {"p": p, "means": mean + h * mu, "sds": h * sigma, "h": h[:, 0]}
    law["skewness"] = (p * (mu**3 + 3 * mu * sigma**2)).sum(axis=1)
    return np.transpose(logs) - np.log(2 * np.pi) / 2, np.transpose(pits), law
