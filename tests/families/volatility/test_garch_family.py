"""The GARCH family, against arch and a plain loop."""

import numpy as np
import pandas as pd
import pytest
import seqpost as sp
from scipy import stats

LAWS = {"normal": ("normal", []), "t": ("t", [6.0]), "skew_t": ("skewt", [6.0, -0.2])}
LAWS |= {"ged": ("ged", [1.3])}
RECURSIONS = {
    "gjr": ({"asymmetric": True}, {"o": 1}, [0.03, 0.05, 0.1, 0.85]),
    "garch22": ({"order": (2, 2)}, {"p": 2, "q": 2}, [0.03, 0.05, 0.04, 0.5, 0.35]),
    "arch": ({"order": (2, 0)}, {"p": 2, "q": 0}, [0.5, 0.2, 0.1]),
    "aparch": ({"variance": "aparch"}, {"vol": "APARCH", "o": 1}, [0.03, 0.1, 0.4, 0.85, 1.3]),
    "nelson": ({"variance": "egarch"}, {"vol": "EGARCH", "o": 1}, [0.01, 0.1, -0.08, 0.95]),
}


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def at(model, values):
    return dict(zip(model.parameter_names, values, strict=True))


def arch_model(*arguments, **options):
    return pytest.importorskip("arch").arch_model(*arguments, **options)


def arch_likelihood(model, values):
    """arch starts from the residuals of least squares, which `fix` then keeps."""
    return model.fix(values).loglikelihood


def test_the_shipped_combination_is_archs(returns, backend):
    y, values = 100 * returns[:90], [0.05, 0.03, 0.05, 0.1, 0.85, 6.0, -0.2]
    model = sp.GARCH(y, "skew_t", asymmetric=True, initial_variance="backcast")
    truth = arch_likelihood(arch_model(y, o=1, dist="skewt"), values)
    for precision, error in (("double", 1e-9), ("mixed", 1e-3)):
        computed = model.log_likelihood(at(model, values), device=backend, precision=precision)
        assert computed == pytest.approx([truth], abs=error)


@pytest.mark.parametrize(
    ("recursion", "errors", "ar"),
    [
        ("nelson", "ged", 2),
        slow("garch22", "t", 1),
        slow("arch", "normal", 0),
        slow("aparch", "skew_t", 0),
    ],
)
def test_others_are_archs_in_likelihood_volatility_and_residuals(returns, recursion, errors, ar):
    y, x = 100 * returns[:400], np.random.default_rng(1).normal(size=(400, 1))
    (ours, theirs, variance), (law, shape) = RECURSIONS[recursion], LAWS[errors]
    values = [0.05, *[0.1, -0.05][:ar], 0.2, *variance, *shape]
    model = sp.GARCH(y, errors, ar=ar, exog=x, initial_variance="backcast", **ours)
    peer = arch_model(y, x, "ARX", ar, dist=law, **theirs).fix(values)
    assert model.log_likelihood(at(model, values), precision="double") == pytest.approx(
        [peer.loglikelihood], abs=1e-8
    )

    point = {name: stats.uniform(value, 1e-9) for name, value in at(model, values).items()}
    model = sp.GARCH(y, errors, ar=ar, exog=x, initial_variance="backcast", prior=point, **ours)
    fit = sp.sample(model, sp.Settings.paper(), groups=2, particles=64, seed=1, precision="double")
    np.testing.assert_allclose(fit.states()["volatility"], peer.conditional_volatility[ar:], 1e-5)
    np.testing.assert_allclose(fit.residuals(), peer.std_resid[ar:], atol=1e-5)
    pit = peer.model.distribution.cdf(peer.std_resid[ar:].to_numpy(), shape)
    np.testing.assert_allclose(fit.predictive["pit"], pit, atol=1e-6)

    first = model.simulate(
        {k: np.full(4000, v) for k, v in at(model, values).items()}, seed=1, size=1
    )
    z = (first[:, 0] - y.iloc[ar] + peer.resid.iloc[ar]) / peer.conditional_volatility.iloc[ar]
    assert stats.kstest(peer.model.distribution.cdf(z, shape), "uniform").pvalue > 1e-4


def test_arma_with_volatility_in_the_mean_and_a_regressor_in_the_variance(returns):
    y, x = 100 * returns[:200].to_numpy(), np.random.default_rng(1).uniform(size=200)
    model = sp.GARCH(y, ar=1, ma=2, in_mean=True, variance_exog=x, initial_variance=0.9)
    p = {"mu": 0.02, "ar_1": 0.3, "ma_1": -0.2, "ma_2": 0.1, "lambda": 0.05}
    p |= {"omega": 0.04, "alpha": 0.1, "beta": 0.8, "variance_x0": 0.1}
    total, variance, errors = 0.0, 0.9, [0.0, 0.0]
    for t in range(1, 200):
        variance += 0.1 * x[t]
        mean = 0.02 + 0.3 * y[t - 1] - 0.2 * errors[-1] + 0.1 * errors[-2] + 0.05 * variance**0.5
        total += stats.norm.logpdf(y[t], mean, variance**0.5)
        errors.append(y[t] - mean)
        variance = 0.04 + 0.1 * errors[-1] ** 2 + 0.8 * variance
    assert model.log_likelihood(p, precision="double") == pytest.approx([total], abs=1e-9)


@pytest.mark.slow
def test_laurents_aparch_benchmark(shared):
    y = pd.read_csv(shared / "data/nikkei.csv")["percent_return"]
    model = sp.GARCH(y, variance="aparch", initial_variance="sample")
    published = at(model, [0.04016, 0.04028, 0.15189, 0.46892, 0.84713, 1.33403])
    assert model.log_likelihood(published, precision="double") == pytest.approx(
        [-6549.458], abs=1e-3
    )
    best = sp.optimize(model, seed=1)
    assert dict(best.parameters) == pytest.approx(published, abs=2e-4)


@pytest.mark.slow
def test_the_default_prior_suits_percentages_and_months(returns):
    monthly = returns.resample("MS").sum()[:120]
    for y, unit in ((monthly, 1), (100 * monthly, 100), (100 * returns[1500:2000], 100)):
        fit, likeliest = sp.sample(sp.GARCH(y), seed=1), sp.optimize(sp.GARCH(y), seed=1)
        assert fit.warnings == []
        gap = fit.moments().loc["mu", "mean"] - likeliest.parameters["mu"]
        assert abs(gap) < 0.3 * likeliest.standard_errors["mu"], unit


def test_a_prior_that_overrides_the_data_is_named(returns):
    monthly = returns.resample("MS").sum()[:120]
    warnings = sp.sample(sp.GARCH(monthly, prior={"mu": stats.norm(0, 0.001)}), seed=1).warnings
    assert any(text.startswith("The prior overrides the data on mu") for text in warnings)


def test_a_parameter_at_its_bound_is_not_overridden(returns):
    model = sp.GARCH(returns["2005":], "t", asymmetric=True)
    fit = sp.sample(
        model, sp.Settings(tempering="power"), groups=8, particles=256, nse=0.02, seed=1
    )
    assert fit.moments().loc["alpha", "mean"] < 0.01 and fit.warnings == []


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"order": 1}, "order must be a pair"),
        ({"errors": "laplace"}, "errors must be"),
        ({"exog": np.ones(50)}, "is constant"),
        ({"exog": np.arange(49.0)}, "exog has shape"),
        ({"variance_exog": np.arange(50.0) - 9}, "negative values"),
        ({"errors": "skew_t", "prior": {"nu": stats.expon()}}, "nu must keep it above 2"),
    ],
)
def test_mistakes_are_named(returns, options, cause):
    with pytest.raises(sp.InputError, match=cause):
        sp.GARCH(returns[:50].to_numpy(), **options)
