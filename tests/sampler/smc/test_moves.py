"""Each Metropolis kernel leaves a known distribution invariant, whatever its proposal."""

import numpy as np
import pytest
import seqpost as sp
from scipy import special, stats
from seqpost._core import Array, Move
from seqpost._native.devices import choose_device
from seqpost._sampler.importance.weights import largest, pareto_k
from seqpost._sampler.smc import mixtures
from seqpost._sampler.smc.design import Mixture, Position, Step
from seqpost._sampler.smc.population import Batch, Population

LAWS = {"a": stats.norm(1, 2), "b": stats.gamma(2), "c": stats.t(4)}


def population_from(laws, groups, particles, device="cpu", precision="double"):
    model = sp.PythonModel(laws, 1, lambda p, start, stop: np.zeros(len(next(iter(p.values())))))
    if precision == "mixed":  # A likelihood that is flat, but compiled.
        model = sp.Logit(np.zeros((1, len(laws))), [1], list(laws.values()))
    population = Population(
        model._inner,
        Batch(1, 1, 0, groups, particles),
        choose_device(device, 1),
        precision,
        False,
    )
    population.draw_prior()
    return population


def draw_from(population, mixture):
    population.engine.set_mixture(mixture.native())
    population.engine.propose(Move.importance, 1, 0)
    return population.engine.read(Array.proposed, 0, population.dims)


def arbitrary_mixture(components, dims, dof):
    rng = np.random.default_rng(0)
    factors = np.tril(rng.normal(0, 0.3, (2, components, dims, dims)), -1) + np.eye(dims) * 1.5
    return Mixture(
        rng.dirichlet([3] * components, 2), rng.normal(size=(2, components, dims)), factors, dof
    )


@pytest.mark.parametrize(
    ("moves", "size", "components", "dof"),
    [
        (["random_walk"], 0.8, 1, 0),
        (["independent"], 1.0, 3, 5),
        (["independent", "crank_nicolson"], 1.0, 2, 5),
        (["independent", "crank_nicolson"], 1.0, 40, 5),
        (["crank_nicolson"], 0.6, 3, 5),
        (["crank_nicolson"], 1.0, 4, 8),
        (["independent", "crank_nicolson", "random_walk"], 1.0, 3, 4),
    ],
)
@pytest.mark.parametrize("precision", ["double", "mixed"])
def test_invariance(moves, size, components, dof, precision):
    population = population_from(LAWS, 4, 10_000, precision=precision)
    proposal = arbitrary_mixture(components, 3, dof)
    before = population.values({})
    for number in range(25):
        population.metropolis(
            Step(moves[number % len(moves)], size, proposal), Position(0, 1, 0.0), number
        )
    for (name, values), law in zip(population.values({}).items(), LAWS.values(), strict=True):
        assert (values != before[name]).mean() > 0.9
        assert stats.kstest(values.ravel(), law.cdf).pvalue > 1e-4


@pytest.mark.parametrize(("centre", "width"), [(0, 1), (1e6, 1e-3), (3, 1e-9)])
def test_single_precision_draws_follow_their_density(backend, centre, width):
    """Far from zero, and with a needle that single precision could not resolve."""
    size = 300 if backend == "cuda" else 100_000
    population = population_from({"x": stats.norm()}, 1, size, backend, "mixed")
    means, sds = (
        np.array([centre - 0.01, centre]),
        np.array([min(1, 1e8 * width, 1e6 * width + 0.1), width]),
    )
    mixture = Mixture(np.array([[0.3, 0.7]]), means[None, :, None], sds[None, :, None, None], 5)
    x = draw_from(population, mixture).ravel()
    laws = stats.t(5, means[:, None], sds[:, None])
    assert stats.kstest(mixture.weights[0] @ laws.cdf(x), "uniform").pvalue > 1e-4
    log_proposal = population.engine.read(Array.log_proposals, 1, 1).ravel()
    np.testing.assert_allclose(log_proposal, np.log(mixture.weights[0] @ laws.pdf(x)), atol=2e-4)


def test_em_on_the_device_is_plain_em(backend):
    population, start = population_from(LAWS, 1, 200, backend), arbitrary_mixture(3, 3, 6)
    start = Mixture(start.weights[:1], start.means[:1], start.factors[:1], 6)
    x = population.dump()[0][:3, 0].T
    own_weights = np.random.default_rng(0).exponential(size=len(x))
    population.set_log_weights(np.log(own_weights)[None])
    weights, means, scales = start.weights[0], start.means[0].copy(), start.scales[0]
    for _ in range(2):
        parts = list(zip(means, scales, strict=True))
        shares = weights[:, None] * [stats.multivariate_t(m, s, 6).pdf(x) for m, s in parts]
        distances = np.array([((x - m) @ np.linalg.inv(s) * (x - m)).sum(axis=1) for m, s in parts])
        shares *= own_weights * 9 / (6 + distances) / shares.sum(axis=0)
        counts = shares.sum(axis=1)
        weights, means = (counts + 1) / (counts + 1).sum(), shares @ x / counts[:, None]
        own = np.array([np.cov(x.T, aweights=w, ddof=0) * w.sum() for w in shares])
        scales = (own + 5 * scales) / (counts + 5)[:, None, None]
    fitted, _ = population.fit_mixture(start, 1, 2)
    for ours, plain in [(fitted.weights, weights), (fitted.means, means), (fitted.scales, scales)]:
        np.testing.assert_allclose(ours[0], plain, rtol=1e-9)


def test_step_sizes_follow_acceptance_within_one_call(backend):
    population, proposal = population_from(LAWS, 2, 64, backend), arbitrary_mixture(1, 3, 0)
    steps, tuning = [Step("random_walk", 3.0, proposal)] * 4, {"random_walk": (2, 0.25, 9)}
    tallies = population.mutate(steps, Position.whole(1), range(4), tuning=tuning)
    expected = 3 * np.exp(2 * np.cumsum([0, *tallies.acceptance[:-1] - 0.25]))
    np.testing.assert_allclose(tallies.sizes, expected)


def test_invariance_of_the_independent_gaussian_sampler():
    laws = {"a": stats.norm(), "b": stats.norm(0.5, 0.7)}
    population, proposal = population_from(laws, 4, 10_000), arbitrary_mixture(1, 2, 0)
    before = population.values({})
    for number in range(25):
        population.metropolis(Step("independent", 1, proposal), Position.whole(1), number)
    for name, values in population.values({}).items():
        assert (values != before[name]).mean() > 0.9
        assert stats.kstest(values.ravel(), laws[name].cdf).pvalue > 1e-4


@pytest.mark.parametrize(("dims", "components"), [(1, 3), (4, 40), (7, 2), (61, 3)])
def test_the_mixture_density_is_scipys(backend, dims, components):
    population = population_from({f"x{i}": stats.norm() for i in range(dims)}, 2, 40, backend)
    mixture = arbitrary_mixture(components, dims, 7)
    drawn = draw_from(population, mixture)
    for fold, log_densities in enumerate(-population.engine.read(Array.log_correction, 0, 1)[0]):
        parts = zip(mixture.means[fold], mixture.scales[fold], strict=True)
        logs = [
            stats.multivariate_t(mean, scale, 7).logpdf(drawn[:, fold].T) for mean, scale in parts
        ]
        np.testing.assert_allclose(
            log_densities, special.logsumexp(logs, 0, mixture.weights[fold, :, None]), rtol=1e-9
        )


def test_the_covariance_is_numpys(backend):
    population = population_from(
        {f"x{i}": stats.norm(1e6 * i, i + 1) for i in range(6)}, 3, 77, backend
    )
    theta = population.dump()[0][:6].reshape(6, -1)
    np.testing.assert_allclose(
        mixtures.fit_gaussian(population).scales[0, 0], np.cov(theta), atol=1e-9
    )


def test_no_group_informs_its_own_proposal():
    def fit_after(shift):
        population = population_from(LAWS, 4, 1000)
        cloud, log_weights = population.dump()
        cloud[0, ::2] += shift
        population.restore(cloud, log_weights)
        return mixtures.MixtureFitter(population, 4, 8).fit(None, 3, np.random.default_rng(0))

    plain, shifted = fit_after(0), fit_after(50)
    np.testing.assert_array_equal(plain.means[0], shifted.means[0])  # The even groups use fold 0.
    assert shifted.weights[1] @ shifted.means[1, :, 0] == pytest.approx(51, abs=0.3)


def test_a_singular_covariance_gets_a_factor():
    direction = np.array([1.0, 2, 0, 1e-9])
    factor = mixtures.cholesky(np.outer(direction, direction), np.ones(4))
    assert (np.diag(factor) > 0).all()
    np.testing.assert_allclose(factor @ factor.T, np.outer(direction, direction), atol=1e-8)


@pytest.mark.parametrize("shape", [0.2, 0.5, 1.0])
def test_pareto_k_recovers_a_known_tail(shape):
    weights = stats.genpareto(shape).rvs(200_000, random_state=0)
    assert pareto_k(largest(np.log(weights), 4000)) == pytest.approx(
        shape, abs=4 * (1 + shape) / 4000**0.5
    )
