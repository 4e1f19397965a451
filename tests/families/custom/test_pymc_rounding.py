"""A PyMC model's densities keep the digits that PyMC's own arithmetic loses."""

import numpy as np
import pytest
import seqpost as sp
from scipy import special, stats
from support import assert_estimates, assert_mean

pm = pytest.importorskip("pymc")
pytensor = pytest.importorskip("pytensor")
pt = pytest.importorskip("pytensor.tensor")
change_dist_size = pm.distributions.shape_utils.change_dist_size
pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("without_c")]

SMALL = {"groups": 8, "particles": 256, "seed": 1, "threads": 1}
SHAPES = np.array([150_001, 70_003.5], dtype=np.float32)


def log_likelihood(law, y, backend="pytensor"):
    """Returns the log density of y under `law(r)`, where the parameter r is one."""
    with pm.Model() as written:
        unnamed = law(pm.math.exp(pm.Normal("m")))
        size = np.shape(y)[: np.ndim(y) - unnamed.owner.op.ndim_supp]
        written.register_rv(change_dist_size(unnamed, size), "y", observed=np.array(y))
    return sp.from_pymc(written, backend=backend).log_likelihood([[0.0]], threads=1)[0]


NARROW = {
    "a plain shape": (lambda r: pm.Gamma.dist(3000, r), [3010.0], stats.gamma(3000).logpdf),
    "float32 shapes": (
        lambda r: pm.Gamma.dist(SHAPES, r),
        [150_000.0, 70_000],
        stats.gamma(SHAPES.astype(float)).logpdf,
    ),
    "a sum of float32": (
        lambda r: pm.Dirichlet.dist(SHAPES),
        [0.68, 0.32],
        stats.dirichlet(SHAPES.astype(float)).logpdf,
    ),
    "a sum beyond int8": (lambda r: pm.Beta.dist(100, 100), [0.45], stats.beta(100, 100).logpdf),
}


@pytest.mark.parametrize("name", NARROW)
def test_numbers_in_narrow_types(name):
    law, y, right = NARROW[name]
    assert log_likelihood(law, y) == pytest.approx(np.sum(right(y)), abs=1e-8)


def test_a_potential_of_narrow_data():
    counts, dose = pt.as_tensor(np.int32([50_000, 60_000])), pt.as_tensor(np.float32(2.3))
    with pm.Model() as written:
        pm.Potential("overflows", pm.Normal("m") - pt.log(counts**2))
        pm.Potential("rounds", -pt.gammaln(counts.astype("float32")))
        # In float32, ten times 2.3 is 23. With more digits it would be just under that.
        pm.Potential("decides", pt.floor(dose * 10))
    model = sp.from_pymc(written, potentials="likelihood", backend="pytensor")
    right = 23 - np.log(2.5e9 * 3.6e9) - special.gammaln([50_000, 60_000]).sum()
    assert model.log_likelihood([[0.0]], threads=1)[0] == pytest.approx(right, abs=1e-8)


# Each has a limit above which its probability is far below 1e-16.
TAILS = {
    "gamma": (lambda r: pm.Gamma.dist(2, r), stats.gamma(2), 80.0),
    "weibull": (lambda r: pm.Weibull.dist(2, r), stats.weibull_min(2), 40.0),
    "t": (lambda r: pm.StudentT.dist(30, sigma=r), stats.t(30), 40.0),
    "moyal": (lambda r: pm.Moyal.dist(0, r), stats.moyal(), 100.0),
    "poisson": (pm.Poisson.dist, stats.poisson(1), 30),
    "negative binomial": (lambda r: pm.NegativeBinomial.dist(r, 3), stats.nbinom(3, 0.75), 50),
}


@pytest.mark.parametrize("name", TAILS)
def test_censoring_and_truncation_far_in_the_upper_tail(name):
    law, truth, limit = TAILS[name]
    is_count = isinstance(limit, int)
    log_density = truth.logpmf if is_count else truth.logpdf
    # A second row has its limit below the median, where the usual formula is the accurate one.
    limits = np.array([limit, 1 if is_count else truth.ppf(0.1)])
    from_limit, beyond = truth.logsf(limits - is_count), truth.logsf(limits + 2)
    between = from_limit + np.log(-np.expm1(beyond - from_limit))
    right = [from_limit, log_density(limits + 1) - from_limit, log_density(limits + 1) - between]
    actual = [
        log_likelihood(lambda r: pm.Censored.dist(law(r), None, limits), limits),
        log_likelihood(lambda r: pm.Truncated.dist(law(r), limits), limits + 1),
        log_likelihood(lambda r: pm.Truncated.dist(law(r), limits, limits + 2), limits + 1),
    ]
    np.testing.assert_allclose(actual, np.sum(right, axis=1), rtol=0, atol=1e-8)


def test_jax_keeps_the_same_digits():
    pytest.importorskip("jax")
    actual = log_likelihood(
        lambda r: pm.Censored.dist(pm.Gamma.dist(3000, r), None, 3600), [3010.0, 3600], "jax"
    )
    right = stats.gamma(3000).logpdf(3010) + stats.gamma(3000).logsf(3600)
    assert actual == pytest.approx(right, abs=1e-8)


def test_a_truncation_that_leaves_no_mass_at_some_draws():
    y = 30 + np.random.default_rng(0).exponential(1, 20)
    with pm.Model() as written:
        pm.Truncated("y", pm.Gamma.dist(1, pm.Exponential("rate", 0.1)), lower=30, observed=y)
    fit = sp.sample(sp.from_pymc(written, backend="pytensor"), **SMALL)
    # The excess over the limit is exponential, so the rate's posterior is a gamma.
    total = 0.1 + (y - 30).sum()
    assert_estimates(fit.log_ml, np.log(0.1) + special.gammaln(21) - 21 * np.log(total))
    assert_mean(fit, "rate", 21 / total)
    assert any("NaN" in warning for warning in fit.warnings)


def test_an_argument_that_overflows_has_no_weight():
    with pm.Model() as written:
        pm.Weibull("y", 0.5, pm.math.exp(pm.Normal("m", 0, 1000)), observed=[1.0, 5])
    values = sp.from_pymc(written, backend="pytensor").log_likelihood([[0.0], [900]], threads=1)
    assert values[0] == pytest.approx(stats.weibull_min(0.5).logpdf([1, 5]).sum())
    # The true value is -902.2, which PyMC 6 reaches without the overflow.
    assert values[1] < -902


@pytest.mark.parametrize(
    ("law", "y"),
    [
        (lambda r: pm.Weibull.dist(r / 2, 1), 0.0),
        (lambda r: pm.Beta.dist(2, r / 2), 1.0),
        (lambda r: pm.CustomDist.dist(r, logp=lambda y, r: -r * pt.log(y - 2)), 2.0),
    ],
)
def test_a_density_that_is_truly_infinite_is_an_error(law, y):
    with pytest.raises(sp.InputError, match="must be bounded"):
        log_likelihood(law, [y])


def test_censored_values_that_float32_has_moved_are_refused():
    def censored_at(limit):
        return lambda r: pm.Censored.dist(pm.Exponential.dist(r), None, limit)

    y = np.float32([1, 2.3])
    with pytest.raises(sp.InputError, match=r"censored at 2\.3, but float32 has rounded 1 of"):
        log_likelihood(censored_at(2.3), y)
    assert log_likelihood(censored_at(np.float32(2.3)), y) == pytest.approx(-3.3)


def test_a_model_in_single_precision_is_refused():
    with pytensor.config.change_flags(floatX="float32"), pm.Model() as written:
        pm.Normal("y", pm.Normal("m"), observed=0.5)
    with pytest.raises(sp.InputError, match="floatX = 'float64'"):
        sp.from_pymc(written)
