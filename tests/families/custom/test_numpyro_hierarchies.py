"""Small hierarchies as people write them in NumPyro, where nothing declares the group effects."""

import itertools

import numpy as np
import pytest
import seqpost as sp
from scipy import special, stats
from support import assert_estimates

numpyro = pytest.importorskip("numpyro")
jnp = pytest.importorskip("jax.numpy")
dist, sample = numpyro.distributions, numpyro.sample
pytestmark = pytest.mark.slow


def nested_log_ml(y):
    """y is (batches, casks, tests). Its sums of squares are independent, so the SDs go on a grid."""
    batches, casks, tests = y.shape
    logs = np.linspace(-7, 3, 161)
    of_batch, of_cask, of_test = np.meshgrid(*[np.exp(2 * logs)] * 3, indexing="ij", sparse=True)
    by_cask, by_batch = y.mean(axis=2, keepdims=True), y.mean(axis=(1, 2), keepdims=True)
    variances = list(itertools.accumulate([of_test, tests * of_cask, casks * tests * of_batch]))
    strata = [
        (y - by_cask, batches * casks * (tests - 1), variances[0]),
        (by_cask - by_batch, batches * (casks - 1), variances[1]),
        (by_batch - y.mean(), batches - 1, variances[2]),
        (y.mean(), 1, variances[2] + 100 * y.size),
    ]
    total = sum(
        -(np.square(gaps + 0 * y).sum() / variance + count * np.log(2 * np.pi * variance)) / 2
        for gaps, count, variance in strata
    )
    for variance in (of_batch, of_cask, of_test):
        total = total + stats.halfnorm.logpdf(variance**0.5, scale=3) + np.log(variance) / 2
    return special.logsumexp(total) + 3 * np.log(logs[1] - logs[0])


def test_nested_effects_that_the_code_scales_get_a_flow():
    rng = np.random.default_rng(0)
    y = sum(
        sd * rng.normal(size=(8, 3, 8)[:n] + (1,) * (3 - n)) for n, sd in enumerate([2, 1, 3, 1])
    )

    def model():
        mean, sd = sample("mean", dist.Normal(0, 10)), sample("sd", dist.HalfNormal(3).expand([3]))
        batch = sd[0] * sample("batch", dist.Normal().expand([8, 1, 1]))
        cask = sd[1] * sample("cask", dist.Normal().expand([8, 3, 1]))
        sample("y", dist.Normal(mean + batch + cask, sd[2]), obs=y)

    fit = sp.sample(sp.from_numpyro(model), seed=1)
    assert fit.warnings == []
    assert_estimates(fit.log_ml, nested_log_ml(y), 1e-3, largest_nse=0.02)


def test_a_small_gaussian_process_gets_a_mixture_since_its_flow_would_lack_the_tails():
    rng = np.random.default_rng(0)
    places, size = rng.uniform(0, 3, 10), np.linspace(7, 12.5, 10)
    squares = np.subtract.outer(places, places) ** 2
    counts = rng.poisson(np.exp(1 + 0.27 * size + 0.3 * rng.normal(size=10)))

    def model():
        level, slope = sample("level", dist.Normal(0, 2)), sample("slope", dist.Exponential(1))
        variance, decay = (
            sample("variance", dist.Exponential(2)),
            sample("decay", dist.Exponential()),
        )
        root = jnp.linalg.cholesky(variance * jnp.exp(-decay * squares) + 0.01 * np.eye(10))
        process = root @ sample("z", dist.Normal().expand([10]))
        sample("counts", dist.Poisson(jnp.exp(level + slope * size + process)), obs=counts)

    fit = sp.sample(sp.from_numpyro(model), seed=1)
    truth, error = process_log_ml(counts, size, squares, rng)
    assert "Student-t" in fit.method and error < 0.005
    assert_estimates(fit.log_ml, truth, 3 * error, largest_nse=0.02)


def process_log_ml(counts, size, squares, rng, draws=200_000):
    """Returns it with its error, by importance sampling of the log rates given three parameters."""
    slopes = stats.t(3, np.polyfit(size, np.log(counts), 1)[0], 0.05)
    slope, (variance, decay) = slopes.rvs(draws, rng), rng.exponential([[0.5], [1]], (2, draws))
    # The level is normal, and so is part of the log rates' covariance.
    covariance = 4 + variance[:, None, None] * np.exp(-decay[:, None, None] * squares)
    precision = np.linalg.inv(covariance + 0.01 * np.eye(10))
    prior_mean, peak = slope[:, None] * size, np.tile(np.log(counts), (draws, 1))
    for _ in range(3):  # Newton's steps.
        curvature = precision + np.exp(peak)[..., None] * np.eye(10)
        pull = (counts - np.exp(peak))[..., None] - precision @ (peak - prior_mean)[..., None]
        peak += np.linalg.solve(curvature, pull)[..., 0].clip(-1, 1)
    root, noise = np.linalg.cholesky(curvature), rng.standard_t(20, (draws, 10, 1))
    log_rates = peak + np.linalg.solve(root.swapaxes(1, 2), noise)[..., 0]
    gaps = log_rates - prior_mean
    log_weights = (
        stats.expon.logpdf(slope)
        - slopes.logpdf(slope)
        + stats.poisson.logpmf(counts, np.exp(log_rates)).sum(axis=1)
        - np.einsum("ni,nij,nj->n", gaps, precision, gaps) / 2
        + np.linalg.slogdet(precision / (2 * np.pi))[1] / 2
        - stats.t.logpdf(noise, 20).sum(axis=(1, 2))
        - np.linalg.slogdet(root)[1]
    )
    shares = special.softmax(log_weights)
    return special.logsumexp(log_weights, b=1 / draws), shares.std() * draws**0.5
