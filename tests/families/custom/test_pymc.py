"""PyMC and Bambi models, against closed forms."""

import functools

import numpy as np
import pandas as pd
import pytest
import seqpost as sp
from scipy import stats
from support import assert_estimates, assert_mean

pm = pytest.importorskip("pymc")
pytestmark = pytest.mark.slow
# On a machine with a GPU, the default would be JAX.
from_pymc = functools.partial(sp.from_pymc, backend="pytensor")
SMALL = {"groups": 8, "particles": 256, "seed": 1}


def test_centred_eight_schools_under_its_own_names():
    with pm.Model(coords={"school": list("ABCDEFGH")}) as model:
        mu, tau = pm.Normal("mu", 0, 5), pm.HalfCauchy("tau", 5)
        theta = pm.Normal("theta", mu, tau, dims="school")
        pm.Deterministic("gap", theta[0] - theta[2])
        sd = np.array([15, 10, 16, 11, 9, 11, 10, 18])
        pm.Normal("y", theta, sd, observed=[28, 8, -3, 7, -1, 1, 18, 12], dims="school")
    size = {"groups": 16, "particles": 256, "seed": 1}
    fit = sp.sample(from_pymc(model), **size)
    assert fit.warnings == []
    assert_estimates(fit.log_ml, -31.311, slack=0.0005)
    assert_mean(fit, "theta[A]", 6.15, slack=0.056)
    posterior = fit.to_datatree().posterior
    theta = posterior["theta"]
    np.testing.assert_allclose(
        posterior["gap"], theta.sel(school="A") - theta.sel(school="C"), atol=1e-9
    )
    assert sp.sample(from_pymc(model), **size).log_ml == fit.log_ml


PRIORS = {
    "dirichlet": lambda: pm.Dirichlet("x", [2.0, 3, 4]),
    "zero sum": lambda: pm.ZeroSumNormal("x", sigma=2, shape=3),
    "truncated": lambda: pm.TruncatedNormal("x", pm.Normal("m"), 1, lower=0, upper=3),
    "bounded by a parent": lambda: pm.Uniform("x", 0, pm.Gamma("top", 3, 1)),
    "multivariate": lambda: pm.MvNormal("x", np.ones(2), cov=[[2, 1], [1, 2]]),
    "walk": lambda: pm.GaussianRandomWalk("x", init_dist=pm.Normal.dist(), steps=3),
    "correlation": lambda: pm.LKJCorr("x", n=3, eta=1.5),
    "covariance": lambda: pm.LKJCholeskyCov("x", n=3, eta=2, sd_dist=pm.Gamma.dist(3, 2)),
}


@pytest.mark.parametrize("name", PRIORS)
def test_priors_integrate_to_one(name, without_c):
    with pm.Model() as model:
        PRIORS[name]()
        pm.Normal("y", pm.Normal("z"), 1, observed=0.5)
    fit = sp.sample(from_pymc(model), **SMALL)
    assert fit.warnings == []
    assert_estimates(fit.log_ml, stats.norm.logpdf(0.5, 0, np.sqrt(2)))


def test_bambi(without_c):
    bambi = pytest.importorskip("bambi")
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"x": rng.normal(size=30), "g": list("abc") * 10, "y": rng.normal(size=30)})
    normal = bambi.Prior("Normal", mu=0, sigma=1)
    priors = {"Intercept": normal, "x": normal, "g": normal, "sigma": 1.0}
    model = bambi.Model("y ~ x + g", data, priors=priors, center_predictors=False)
    fit = sp.sample(from_pymc(model), **SMALL)
    X = np.column_stack([np.ones(30), data["x"], data["g"] == "b", data["g"] == "c"])
    assert_estimates(
        fit.log_ml, stats.multivariate_normal.logpdf(data["y"], cov=X @ X.T + np.eye(30))
    )
    assert "g[b]" in fit.moments().index
    grouped = sp.sample(from_pymc(bambi.Model("y ~ x + (1|g)", data)), **SMALL)
    assert grouped.warnings == [] and "1|g[a]" in grouped.moments().index


def test_a_potential_may_be_the_likelihood(without_c):
    with pm.Model() as model:
        pm.Potential("fit", pm.logp(pm.Normal.dist(pm.Normal("z"), 1), 0.5))
    with pytest.raises(sp.InputError, match="potential 'fit'"):
        from_pymc(model)
    fit = sp.sample(from_pymc(model, potentials="likelihood"), **SMALL)
    assert fit.model.log_likelihood({"z": [0, 1.5]}) == pytest.approx(stats.norm.logpdf([0.5, 1]))
    assert_estimates(fit.log_ml, stats.norm.logpdf(0.5, 0, np.sqrt(2)))


@pytest.mark.parametrize(
    ("variable", "cause"),
    [
        (lambda: pm.Flat("x"), "'x' has an improper prior"),
        (lambda: pm.Censored("x", pm.Normal.dist(), 0, None), "'x' has a Censored prior"),
        (lambda: pm.Poisson("x", 3), "'x' is discrete"),
        (
            lambda: pm.Normal("x", shape=2, transform=pm.distributions.transforms.ordered),
            "'x'.*ordered",
        ),
    ],
)
def test_what_has_no_marginal_likelihood_is_refused(variable, cause, without_c):
    with pm.Model() as model:
        pm.Normal("y", variable().sum(), 1, observed=0.5)
    with pytest.raises(sp.InputError, match=cause):
        from_pymc(model)


def imputed():
    data = np.random.default_rng(0).normal(size=(5, 2))
    data[1, 0] = np.nan
    return pm.MvNormal("x", np.zeros(2), [[1, 0.8], [0.8, 1]], observed=data)


def clipped(size):
    return pm.math.clip(pm.Normal.dist(size=size), -1, 1)


@pytest.mark.filterwarnings("ignore:Data in x")
@pytest.mark.parametrize(
    ("variable", "cause"),
    [
        (lambda: pm.VonMises("x", 0, 50), "VonMises prior of 'x'"),
        (
            lambda: pm.LKJCholeskyCov("x", n=2, eta=2, sd_dist=pm.Normal.dist(1, 1))[0],
            "prior of 'x'",
        ),
        (lambda: pm.CustomDist("x", dist=clipped), "prior of 'x'"),
        (lambda: pm.HurdleGamma("x", 0.7, 2, 1), "prior of 'x'"),
        (lambda: pm.HurdleLogNormal("x", 0.95, 0, 1), "prior of 'x'"),
        (imputed, "prior of 'x_unobserved'"),
        (
            lambda: pm.Normal("x", pm.Normal("m"), observed=[1.0, 2], total_size=20),
            "'x'.*total_size",
        ),
        (
            lambda: pm.Normal(
                "x", pm.Normal("m"), observed=pm.Minibatch(np.arange(9.0), batch_size=3)
            ),
            "'x' uses Minibatch",
        ),
        (
            lambda: pm.Simulator(
                "x", lambda rng, m, size: rng.normal(m, 1, size), pm.Normal("m"), observed=[1.0]
            ),
            "'x' uses Simulator",
        ),
    ],
)
def test_a_prior_that_is_not_what_it_draws_is_refused(variable, cause, without_c):
    with pm.Model() as model:
        pm.Normal("y", variable().sum(), 1, observed=0.5)
    with pytest.raises(sp.InputError, match=cause):
        from_pymc(model)


def test_an_observed_parent_and_the_advice_on_simulating(without_c):
    with pm.Model() as model:
        x = pm.Normal("x", 0, 1, observed=3.0)
        pm.Normal("y", pm.Normal("z", x, 1), 1, observed=0.5)
    fit = sp.sample(from_pymc(model), sp.Settings.paper(), groups=8, particles=512, seed=1)
    assert_estimates(fit.log_ml, stats.norm.logpdf(3) + stats.norm.logpdf(0.5, 3, np.sqrt(2)))
    with pytest.raises(sp.InputError) as refusal:
        fit.forecast()
    drawn = eval(str(refusal.value).partition("call ")[2])
    assert drawn.posterior_predictive["y"].shape == (8, 512)
