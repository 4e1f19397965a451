"""A prior integrates to one, or is refused by name."""

import numpy as np
import pytest
import seqpost as sp
from scipy import stats
from support import assert_estimates


class Own:
    def __init__(self, draw, logpdf):
        self.logpdf, self._draw = logpdf, draw

    def rvs(self, size, random_state):
        return self._draw(random_state, size)


def model(prior):
    return sp.PythonModel(
        {"m": stats.norm(), "x": prior}, 1, lambda p, a, b: stats.norm.logpdf(p["m"])
    )


@pytest.mark.parametrize(
    "prior",
    [
        *(stats.vonmises(kappa) for kappa in (0.1, 2, 300)),
        sp.Dist(stats.vonmises, 2, loc="m"),
        Own(lambda r, n: r.normal(size=n), lambda x: -x * x / 2),
        Own(lambda r, n: r.normal(size=n), stats.norm(0, 1.3).logpdf),
        Own(lambda r, n: abs(r.normal(size=n)), stats.norm.logpdf),
        Own(lambda r, n: r.normal(size=n).clip(-2, 2), stats.norm.logpdf),
        Own(lambda r, n: r.normal(size=(n, 3)), lambda x: stats.norm.logpdf(x).sum(1) + 0.3),
    ],
)
def test_an_improper_prior_is_refused(prior):
    with pytest.raises(sp.InputError, match=r"prior of x.* no proper distribution"):
        sp.sample(model(prior))
    assert not sp.check_model(model(prior))


def two_spikes(x):
    return np.logaddexp(stats.norm.logpdf(x, -50, 0.01), stats.norm.logpdf(x, 9, 0.1)) - np.log(2)


@pytest.mark.parametrize(
    "prior",
    [
        stats.vonmises_line(2),
        stats.weibull_min(0.05),
        stats.pareto(0.1),
        stats.arcsine(),
        stats.chi2(0.01, loc=2),
        stats.triang(0.2),
        sp.Dist(stats.gumbel_r, "m", 2, shape=3, ordered=True),
        sp.Dist(stats.gamma, lambda p: np.exp(2 * p["m"])),
        sp.Dist(stats.logistic, "m", lower=0),
        stats.multivariate_t([0, 1], [[1, 0.999], [0.999, 1]], 1),
        Own(
            lambda r, n: np.where(r.random(n) < 0.5, r.normal(-50, 0.01, n), r.normal(9, 0.1, n)),
            two_spikes,
        ),
    ],
)
def test_an_awkward_but_proper_prior_passes(prior):
    assert model(prior)._inner.prior.fault is None


def test_an_angle_has_a_proper_prior():
    fit = sp.sample(model(stats.vonmises_line(2)), seed=1)
    assert_estimates(fit.log_ml, stats.norm.logpdf(0, 0, np.sqrt(2)))
