"""NumPyro models, against closed forms."""

import itertools

import cloudpickle
import numpy as np
import pytest
import seqpost as sp
from scipy import special, stats
from support import assert_estimates, assert_mean

numpyro = pytest.importorskip("numpyro")
known = pytest.importorskip("numpyro_models")
jnp = pytest.importorskip("jax.numpy")
scan = pytest.importorskip("numpyro.contrib.control_flow").scan
dist, handlers, sample = numpyro.distributions, numpyro.handlers, numpyro.sample
pytestmark = pytest.mark.slow
SMALL = {"groups": 8, "particles": 256, "seed": 1, "threads": 1}
Y = np.array([0.3, -1.2, 0.8, 2.0, 1.1])


def normal_log_ml(y, covariance):
    return stats.multivariate_normal.logpdf(y, cov=covariance)


def test_centred_eight_schools_under_its_own_names(tmp_path):
    def schools(sigma, y=None):
        with handlers.trace() as sites:
            known.centred_schools(sigma, y)
        numpyro.deterministic("gap", sites["theta"]["value"][0] - sites["theta"]["value"][2])

    model = sp.from_numpyro(schools, jnp.array(known.ERRORS), y=jnp.array(known.EFFECTS))
    fit = sp.sample(model, **SMALL)
    assert (model.name, model.size, fit.warnings) == ("schools", 8, [])
    assert_estimates(fit.log_ml, known.schools_log_ml())
    assert_mean(fit, "theta[0]", 6.15, slack=0.056)
    assert jnp.ones(1).dtype == np.float32
    assert "tau ~ HalfCauchy" in fit.method and "unconstrained" not in fit.method

    tree = fit.to_datatree()
    theta = tree.posterior["theta"]
    np.testing.assert_allclose(
        tree.posterior["gap"], theta.sel(school=0) - theta.sel(school=2), atol=1e-9
    )
    np.testing.assert_array_equal(tree.observed_data["y"], known.EFFECTS)
    assert tree.log_likelihood["y"].dims == ("chain", "draw", "school")
    np.testing.assert_allclose(
        tree.log_likelihood["y"], stats.norm.logpdf(known.EFFECTS, theta, known.ERRORS)
    )
    noise = (tree.posterior_predictive["y"] - theta) / known.ERRORS
    assert stats.kstest(noise.to_numpy().ravel(), "norm").pvalue > 1e-4
    replicates = model.simulate(model.prior_draws(5, seed=1), seed=1)
    np.testing.assert_allclose(model.prior_predictive(5, seed=1), replicates)
    assert replicates.shape == (5, 8)
    with pytest.raises(sp.InputError, match="Predictive"):
        fit.forecast()

    # NumPyro's samples are float32 arrays by name.
    samples = {name: jnp.array(tree.posterior[name].to_numpy()) for name in ("mu", "tau", "theta")}
    assert_estimates(sp.sample(model, start=samples, **SMALL).log_ml, known.schools_log_ml())
    with pytest.raises(sp.InputError, match="tau is NaN or outside"):
        sp.sample(model, start=samples | {"tau": -samples["tau"]})

    fit.save(tmp_path / "fit.nc")
    loaded = sp.load(tmp_path / "fit.nc", model=cloudpickle.loads(cloudpickle.dumps(model)))
    assert loaded.moments().equals(fit.moments())
    fit.report(tmp_path / "report.html")
    assert "theta[0]" in (tmp_path / "report.html").read_text()


def test_masked_and_imputed_values_are_no_rows_of_loo():
    def model(y):
        mean = sample("mean", dist.Normal(0, 2))
        with numpyro.plate("row", 3):
            sample("first", dist.Normal(mean), obs=y[:3], obs_mask=~np.isnan(y[:3]))
        sample("second", dist.Normal(mean).mask(~np.isnan(y[3:])), obs=y[3:])

    fit = sp.sample(sp.from_numpyro(model, np.insert(Y, [1, 4], np.nan)), **SMALL)
    whole = normal_log_ml(Y, np.eye(5) + 4)
    assert_estimates(fit.log_ml, whole)
    parts = [normal_log_ml(np.delete(Y, row), np.eye(4) + 4) for row in range(5)]
    assert_estimates(fit.loo().elpd, 5 * whole - sum(parts))


def test_a_mixture_agrees_with_exact_enumeration():
    y = known.MIXED[:6]
    fit = sp.sample(sp.from_numpyro(known.mixture, y), **SMALL)
    whole = known.mixture_log_ml(y)
    assert_estimates(fit.log_ml, whole)
    assert_estimates(
        fit.loo().elpd, sum(whole - known.mixture_log_ml(np.delete(y, i)) for i in range(6))
    )


def test_a_label_may_be_the_parent_of_a_parameter():
    def spike_and_slab():
        is_large = sample("is_large", dist.Bernoulli(0.3))
        numpyro.deterministic("count", is_large.sum())
        mean = sample("mean", dist.Normal(0, jnp.where(is_large, 3.0, 0.2)))
        with numpyro.plate("row", len(Y)):
            sample("y", dist.Normal(mean), obs=Y)

    fit = sp.sample(sp.from_numpyro(spike_and_slab), **SMALL)
    by_label = [normal_log_ml(Y, np.eye(5) + sd**2) for sd in (0.2, 3)]
    assert_estimates(fit.log_ml, special.logsumexp(by_label, b=[0.7, 0.3]))
    assert list(fit.moments().index) == ["mean"]


def test_a_hidden_markov_chain_with_a_masked_step():
    """NumPyro gives a masked label's two values a weight of one each, which would add log 2."""
    moves, is_seen = np.array([[0.8, 0.2], [0.4, 0.6]]), np.arange(5) < 4

    def model():
        gap = sample("gap", dist.Normal(1, 1))

        def step(state, row):
            with handlers.mask(mask=row[1]):
                state = sample("state", dist.Categorical(jnp.array(moves)[state]))
                sample("y", dist.Normal(gap * state), obs=row[0])
            return state, None

        scan(step, jnp.int32(0), (Y, is_seen))

    likelihood = 0
    for path in itertools.product((0, 1), repeat=4):
        of_path = moves[(0, *path[:-1]), path].prod()
        likelihood += of_path * stats.norm.pdf(Y[:4], 1.5 * np.array(path)).prod()
    assert sp.from_numpyro(model).log_likelihood([[1.5]])[0] == pytest.approx(np.log(likelihood))


def test_a_latent_walk_in_a_scan():
    def model():
        def step(level, y):
            level = sample("level", dist.Normal(level, 1))
            sample("y", dist.Normal(level, 1), obs=y)
            return level, None

        scan(step, 0.0, Y)

    fit, times = sp.sample(sp.from_numpyro(model), **SMALL), np.arange(1, 6)
    covariance = np.minimum.outer(times, times) + np.eye(5)
    assert_estimates(fit.log_ml, normal_log_ml(Y, covariance))
    np.testing.assert_allclose(
        np.cov(fit.model.prior_predictive(20_000, seed=1).T), covariance, atol=0.25
    )
    with pytest.raises(sp.InputError, match="inside a scan"):
        fit.loo()


def test_a_beta_prior_keeps_the_mass_that_rounds_onto_its_bound():
    def model():
        sample("y", dist.Binomial(5, sample("p", dist.Beta(0.05, 0.05))), obs=5)

    fit = sp.sample(sp.from_numpyro(model), **SMALL)
    assert_estimates(fit.log_ml, stats.betabinom.logpmf(5, 5, 0.05, 0.05), largest_nse=0.01)


def test_a_factor_may_be_the_likelihood():
    def model():
        numpyro.factor("fit", dist.Normal(sample("z", dist.Normal())).log_prob(0.5))

    with pytest.raises(sp.InputError, match=r"factor 'fit'.*potentials='likelihood'"):
        sp.from_numpyro(model)
    fit = sp.sample(sp.from_numpyro(model, potentials="likelihood"), **SMALL)
    assert_estimates(fit.log_ml, stats.norm.logpdf(0.5, 0, np.sqrt(2)))
    with pytest.raises(sp.InputError, match="cannot be simulated"):
        fit.model.prior_predictive(1)


def subsampled(mean):
    with numpyro.plate("x", 5, subsample_size=2) as rows:
        sample("some", dist.Normal(mean), obs=jnp.array(Y)[rows])


def scaled(mean):
    with handlers.scale(scale=2.0):
        sample("x", dist.Normal(mean), obs=1.0)


class Unnormalised(dist.Normal):
    def log_prob(self, value):
        return -(value**2) / 2


@pytest.mark.parametrize(
    ("site", "cause"),
    [
        (
            lambda m: sample("x", dist.ImproperUniform(dist.constraints.real, (), ())),
            "improper prior",
        ),
        (lambda m: sample("x", dist.Normal().mask(False)), "improper prior .it is masked"),
        (
            lambda m: sample("x", dist.ImproperUniform(dist.constraints.real, (), ()), obs=1.0),
            "improper",
        ),
        (subsampled, "subsample"),
        (scaled, "handlers.scale"),
        (lambda m: sample("x", Unnormalised()), "integrates to about 2.5"),
        (lambda m: sample("x", dist.Normal(0, m)), "zero or undefined"),
        (lambda m: sample("x", dist.Delta(m)), "Delta prior"),
        (lambda m: sample("x", dist.Poisson(3.0)), "cannot enumerate"),
        (lambda m: sample("x", dist.DiscreteUniform(1, 3)), "enumerates a site from 0"),
        (lambda m: sample("x", dist.Bernoulli(np.full(3, 0.5))), "needs a numpyro.plate"),
        (lambda m: numpyro.param("x", 1.0), "has no prior"),
        (lambda m: sample("x", dist.Normal(), obs=m), "depends on parameters"),
        (lambda m: sample("x", dist.Normal(m), obs=np.array([1, np.nan])), "has NaN"),
        (
            lambda m: sample("x", dist.Poisson(jnp.exp(m)), obs=1.5),
            "outside its distribution's support",
        ),
        (lambda m: sample("x", dist.Normal(m * np.ones((5, 1))), obs=Y), "counted several times"),
    ],
)
def test_what_has_no_marginal_likelihood_is_refused_by_name(site, cause):
    def model():
        mean = sample("mean", dist.Normal())
        site(mean)
        sample("y", dist.Normal(mean), obs=0.5)

    with pytest.raises(sp.InputError, match=cause) as refusal:
        sp.from_numpyro(model)
    assert "'x'" in str(refusal.value)


def test_data_that_were_not_passed_are_missed():
    with pytest.raises(sp.InputError, match="one that is observed"):
        sp.from_numpyro(known.centred_schools, known.ERRORS)
