"""The likelihood of a PyMC model is the whole density of its data, however the model is written."""

import functools
import itertools

import numpy as np
import pytest
import seqpost as sp
from scipy import special, stats
from seqpost._model.model import inner_model
from seqpost._sampler.run.start import read_start_draws

pm = pytest.importorskip("pymc")
pytensor = pytest.importorskip("pytensor")
pytestmark = pytest.mark.slow
# On a machine with a GPU, the default would be JAX.
from_pymc = functools.partial(sp.from_pymc, backend="pytensor")

# A path of four regions, which have different numbers of neighbours.
W = np.eye(4, k=1, dtype=int) + np.eye(4, k=-1, dtype=int)
Y = np.array([[0.3, -1.2, 0.8, 2.0], [1.1, 0.4, -0.6, 0.2]])
COV = np.array([[2.0, 0.6], [0.6, 1.0]])


@pytest.fixture(autouse=True)
def uncompiled():
    """These graphs are evaluated a few times only, so compiling them to C would be most of the work."""
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
        yield


def log_likelihood(model, theta):
    return from_pymc(model).log_likelihood(np.atleast_2d(theta), threads=1)[0]


@pytest.mark.parametrize("y", [Y[0], Y])
def test_an_observed_car_is_a_normal(y):
    with pm.Model() as model:
        pm.CAR("y", mu=pm.Normal("m") * np.ones(4), W=W, alpha=0.7, tau=2.0, observed=y)
    cov = np.linalg.inv(2 * (np.diag(W.sum(axis=0)) - 0.7 * W))
    right = np.sum(stats.multivariate_normal(np.full(4, 0.5), cov).logpdf(y))
    assert log_likelihood(model, [0.5]) == pytest.approx(right, abs=1e-10)


def test_an_observed_car_may_have_unknown_parameters():
    with pm.Model() as model:
        pm.CAR("y", np.zeros(4), W, pm.Uniform("alpha"), pm.Gamma("tau", 2, 1), observed=Y[0])
    # Zero on the unconstrained scale is an alpha of a half, and a tau of one.
    cov = np.linalg.inv(np.diag(W.sum(axis=0)) - 0.5 * W)
    right = stats.multivariate_normal(cov=cov).logpdf(Y[0])
    assert log_likelihood(model, [0, 0]) == pytest.approx(right, abs=1e-6)


def test_an_observed_correlation_is_a_stretched_beta():
    if pm.LKJCorr.dist(n=2, eta=3).ndim > 1:
        pytest.skip("this release of PyMC gives a matrix, and not the correlations")
    with pm.Model() as model:
        pm.Normal("m")
        pm.LKJCorr("r", n=2, eta=3, observed=[0.4])
    assert log_likelihood(model, [0]) == pytest.approx(stats.beta(3, 3, -1, 2).logpdf(0.4))


def car(mean, size=None):
    return pm.CAR.dist(mean * np.ones(4), W, alpha=0.5, tau=1.0, size=size)


@pytest.mark.parametrize(
    ("observe", "cause"),
    [
        (lambda m: pm.ICAR("y", W, sigma=pm.math.exp(m), observed=Y[0]), "improper.* ICAR"),
        (lambda m: pm.Flat("y", observed=1.0), "improper.* Flat"),
        (lambda m: pm.Mixture("y", [0.5, 0.5], [car(m), car(-m)], observed=Y[0]), "built from CAR"),
        (
            lambda m: pm.CustomDist(
                "y", m, dist=lambda m, size: car(m), signature="()->(n)", observed=Y[0]
            ),
            "built from CAR",
        ),
        (lambda m: pm.CAR("y", np.zeros(4), W * pm.math.exp(m), 0.5, 1.0, observed=Y[0]), "W that"),
    ],
)
def test_what_is_no_density_is_refused(observe, cause):
    with pm.Model() as model:
        observe(pm.Normal("m"))
    with pytest.raises(sp.InputError, match=cause):
        from_pymc(model)


def normal():
    return pm.Normal.dist(0.5, 2)


# By where each is integrated or summed, the arguments of PyMC's univariate distributions.
ON_THE_LINE = {
    "AsymmetricLaplace": {"kappa": 1.5, "mu": 0, "b": 2},
    "Cauchy": {"alpha": 1, "beta": 2},
    "ExGaussian": {"mu": 1, "sigma": 2, "nu": 3},
    "Gumbel": {"mu": 1, "beta": 2},
    "Laplace": {"mu": 0, "b": 2},
    "Logistic": {"mu": 1, "s": 2},
    "Moyal": {"mu": 1, "sigma": 2},
    "Normal": {"mu": 1, "sigma": 2},
    "NormalMixture": {"w": [0.3, 0.7], "mu": [0, 2], "sigma": [2, 3]},
    "SkewNormal": {"alpha": 2, "mu": 1, "sigma": 2},
    "SkewStudentT": {"a": 2, "b": 3, "mu": 1, "sigma": 2},
    "StudentT": {"nu": 3, "mu": 1, "sigma": 2},
}
POSITIVE = {
    "ChiSquared": {"nu": 3},
    "Exponential": {"lam": 2},
    "Gamma": {"alpha": 3, "beta": 2},
    "HalfCauchy": {"beta": 2},
    "HalfNormal": {"sigma": 2},
    "HalfStudentT": {"nu": 3, "sigma": 2},
    "InverseGamma": {"alpha": 3, "beta": 2},
    "LogNormal": {"mu": 1, "sigma": 2},
    "Rice": {"nu": 1, "sigma": 2},
    "Wald": {"mu": 2, "lam": 3},
    "Weibull": {"alpha": 3, "beta": 2},
}
BETWEEN = {
    "Beta": ({"alpha": 3, "beta": 2}, 0, 1),
    "Interpolated": ({"x_points": np.arange(3.0), "pdf_points": np.array([1.0, 5, 2])}, 0, 2),
    "Kumaraswamy": ({"a": 3, "b": 2}, 0, 1),
    "LogitNormal": ({"mu": 1, "sigma": 0.7}, 0, 1),
    "Pareto": ({"alpha": 9, "m": 2}, 2, 12),
    "Triangular": ({"lower": 0, "c": 1, "upper": 3}, 0, 3),
    "TruncatedNormal": ({"mu": 1, "sigma": 2, "lower": 0, "upper": 3}, 0, 3),
    "Uniform": ({"lower": 0, "upper": 3}, 0, 3),
    "VonMises": ({"mu": 1, "kappa": 2}, -np.pi, np.pi),
}
COUNTS = {
    "Bernoulli": {"p": 0.3},
    "BetaBinomial": {"alpha": 2, "beta": 3, "n": 5},
    "Binomial": {"n": 5, "p": 0.3},
    "Categorical": {"p": [0.2, 0.3, 0.5]},
    "DiracDelta": {"c": 2},
    "DiscreteUniform": {"lower": 1, "upper": 4},
    "DiscreteWeibull": {"q": 0.6, "beta": 1.5},
    "Geometric": {"p": 0.4},
    "HurdleNegativeBinomial": {"psi": 0.7, "mu": 2, "alpha": 3},
    "HurdlePoisson": {"psi": 0.7, "mu": 2},
    "HyperGeometric": {"N": 12, "k": 5, "n": 4},
    "NegativeBinomial": {"mu": 2, "alpha": 3},
    "OrderedLogistic": {"eta": 0.5, "cutpoints": [-1.0, 1]},
    "OrderedProbit": {"eta": 0.5, "cutpoints": [-1.0, 1], "sigma": 2},
    "Poisson": {"mu": 2},
    "ZeroInflatedBinomial": {"psi": 0.7, "n": 5, "p": 0.3},
    "ZeroInflatedNegativeBinomial": {"psi": 0.7, "mu": 2, "alpha": 3},
    "ZeroInflatedPoisson": {"psi": 0.7, "mu": 2},
}


def density(law, x):
    with np.errstate(all="ignore"):
        return np.nan_to_num(np.exp(pm.logp(law, x).eval()), posinf=0)


def mass_between(law, low, high):
    nodes, weights = special.roots_legendre(200)
    return (high - low) / 2 * weights @ density(law, low + (high - low) * (nodes + 1) / 2)


def positive_mass(law):
    x = np.exp(np.linspace(-14, 14, 561))
    return 0.05 * x @ density(law, x)


def test_univariate_densities_integrate_to_one():
    def law(name, arguments):
        return getattr(pm, name).dist(**arguments)

    u = np.linspace(-14, 14, 1401)
    masses = {n: 0.02 * np.cosh(u) @ density(law(n, a), np.sinh(u)) for n, a in ON_THE_LINE.items()}
    masses |= {name: positive_mass(law(name, a)) for name, a in POSITIVE.items()}
    masses |= {name: mass_between(law(name, a), *ends) for name, (a, *ends) in BETWEEN.items()}
    masses |= {name: density(law(name, a), np.arange(60)).sum() for name, a in COUNTS.items()}
    for name in ("HurdleGamma", "HurdleLogNormal"):
        hurdle = law(name, {"psi": 0.7, "mu": 1, "sigma": 0.8})
        masses[name] = density(hurdle, 0.0) + positive_mass(hurdle)
    censored = pm.Censored.dist(normal(), 0, 3)
    masses["Censored"] = mass_between(censored, 0, 3) + density(censored, [0.0, 3.0]).sum()
    masses["Truncated"] = mass_between(pm.Truncated.dist(pm.Gamma.dist(2, 1), 1, 3), 1, 3)
    for name in ("Censored", "Truncated"):
        count = getattr(pm, name).dist(pm.Poisson.dist(2), 1, 4)
        masses[f"{name} count"] = density(count, np.arange(9)).sum()
    assert masses == pytest.approx(dict.fromkeys(masses, 1), abs=2e-3)


@pytest.mark.filterwarnings("ignore:The Wishart")
def test_multivariate_densities_are_scipys():
    x, shares, counts = Y[0], np.array([0.2, 0.3, 0.5]), np.array([1, 0, 3])
    root, steps = np.diag([1.0, 2, 3, 4]), np.diff(x)
    sds = list(
        itertools.accumulate(x[:-1], lambda s, e: np.sqrt(1 + 0.2 * e**2 + 0.5 * s**2), initial=2)
    )
    start = stats.norm(0.5, 2).logpdf(x[0])
    cases = {
        "MvNormal": (
            pm.MvNormal.dist(np.zeros(2), tau=COV),
            x[:2],
            stats.multivariate_normal(cov=np.linalg.inv(COV)),
        ),
        "MvStudentT": (
            pm.MvStudentT.dist(4, mu=np.zeros(2), scale=COV),
            x[:2],
            stats.multivariate_t(shape=COV, df=4),
        ),
        "MatrixNormal": (
            pm.MatrixNormal.dist(np.zeros((2, 4)), rowcov=COV, colcov=root),
            Y,
            stats.matrix_normal(None, COV, root),
        ),
        "KroneckerNormal": (
            pm.KroneckerNormal.dist(np.zeros(4), covs=[COV, COV], sigma=2),
            x,
            stats.multivariate_normal(cov=np.kron(COV, COV) + 4 * np.eye(4)),
        ),
        "Dirichlet": (pm.Dirichlet.dist([2, 3, 4]), shares, stats.dirichlet([2, 3, 4])),
        "Wishart": (pm.Wishart.dist(4, COV), np.eye(2), stats.wishart(4, COV)),
    }
    cases = {name: (law, at, truth.logpdf(at)) for name, (law, at, truth) in cases.items()} | {
        "Multinomial": (
            pm.Multinomial.dist(4, shares),
            counts,
            stats.multinomial(4, shares).logpmf(counts),
        ),
        "DirichletMultinomial": (
            pm.DirichletMultinomial.dist(4, [2, 3, 4]),
            counts,
            stats.dirichlet_multinomial([2, 3, 4], 4).logpmf(counts),
        ),
        # The first two shares are 0.2, and 0.375 of the remaining 0.8.
        "StickBreakingWeights": (
            pm.StickBreakingWeights.dist(3, K=2),
            shares,
            stats.beta(1, 3).logpdf([0.2, 0.375]).sum() - np.log(0.8),
        ),
        # On the plane where the sum is zero, it is a spherical normal of three dimensions.
        "ZeroSumNormal": (
            pm.ZeroSumNormal.dist(2, shape=4),
            x - x.mean(),
            stats.norm(0, 2).logpdf([np.linalg.norm(x - x.mean()), 0, 0]).sum(),
        ),
        "GaussianRandomWalk": (
            pm.GaussianRandomWalk.dist(1, 3, init_dist=normal(), steps=3),
            x,
            start + stats.norm(1, 3).logpdf(steps).sum(),
        ),
        "AR": (
            pm.AR.dist([0.6], 3, init_dist=normal(), steps=3),
            x,
            start + stats.norm(0.6 * x[:-1], 3).logpdf(x[1:]).sum(),
        ),
        "EulerMaruyama": (
            pm.EulerMaruyama.dist(
                0.25, lambda x, a: (-a * x, 3), (2.0,), init_dist=normal(), steps=3
            ),
            x,
            start + stats.norm(-0.5 * x[:-1], 1.5).logpdf(steps).sum(),
        ),
        "GARCH11": (
            pm.GARCH11.dist(1.0, 0.2, 0.5, 2.0, steps=3),
            x,
            stats.norm(0, sds).logpdf(x).sum(),
        ),
    }
    actual = {name: float(pm.logp(law, at).eval().sum()) for name, (law, at, _) in cases.items()}
    assert actual == pytest.approx(
        {name: float(right) for name, (_, _, right) in cases.items()}, abs=1e-6
    )


def test_a_model_written_with_dims():
    dims = pytest.importorskip("pymc.dims")
    with pm.Model(coords={"site": ["a", "b"], "week": [1, 2, 3, 4]}) as model:
        spread = dims.HalfNormal("spread", 2)
        level = dims.Normal("level", 1, spread, dims="site")
        season = dims.ZeroSumNormal("season", 1, core_dims="week", dims="week")
        mean = dims.Deterministic("mean", level + season)
        data = dims.Data("data", Y.T, dims=("week", "site"))
        dims.Normal("y", mean, 3, observed=data, dims=("week", "site"))
    converted = from_pymc(model)
    levels, seasons = np.array([0.5, -1]), np.array([0.1, 0.2, 0.4, -0.7])
    inner = inner_model(converted)
    theta = inner.theta_of_draws({"spread": np.array([1.5]), "level": levels, "season": seasons})
    named = inner.reported(dict(zip(inner.prior.names, theta, strict=True)))
    assert named["mean[b,3]"] == pytest.approx(-0.6)
    assert 1.5 in np.exp(theta).round(12)  # The SD is sampled as its log, as PyMC would sample it.
    right = stats.norm(levels[:, None] + seasons, 3).logpdf(Y).sum()
    assert converted.log_likelihood(theta.T, threads=1)[0] == pytest.approx(right)


def test_draws_from_stan_start_a_hierarchy_with_an_observed_parent():
    with pm.Model() as model:
        spread = pm.HalfNormal("spread", 2)
        effects = pm.Normal("effects", pm.Normal("x", observed=3.0), spread, shape=2)
        pm.Normal("y", effects, 1, observed=[0.0, 1.0])
    inner = inner_model(from_pymc(model))
    values = np.random.default_rng(0).uniform(1, 2, (3, 40))
    theta = read_start_draws(
        inner, dict(zip(["spread", "effects[1]", "effects[2]"], values, strict=True))
    )
    np.testing.assert_allclose(theta, [np.log(values[0]), *(values[1:] - 3) / values[0]])


def test_dims_hide_no_improper_prior():
    dims = pytest.importorskip("pymc.dims")
    with pm.Model(coords={"k": [0, 1]}) as model:
        pm.Normal("y", dims.Flat("s", dims="k").values, 1, observed=[0.0, 1.0])
    with pytest.raises(sp.InputError, match="'s' has an improper prior"):
        from_pymc(model)
