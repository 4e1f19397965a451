"""The compiled solver and likelihood, with repeated unit roots, in odd units and at far parameters."""

import itertools

import mpmath
import numpy as np
import pandas as pd
import pytest
import seqpost as sp
from scipy import linalg, stats

RANDOM = np.random.default_rng(0)
WANDERING = pd.DataFrame({"y": RANDOM.normal(size=30).cumsum().cumsum()})
# The trend's lag polynomial is estimated, so one kernel serves for every pattern of roots.
TREND = """var y trend p; varexo e u; parameters a1 a2 a3 a4;
model(linear);
trend = a1*trend(-1) + a2*trend(-2) + a3*trend(-3) + a4*trend(-4) + e;
p = 0.99*p(+1) + trend;
y = trend + u;
end;
shocks; var e = 0.25; var u = 1; end;
estimated_params;
a1, normal_pdf, 1, 2; a2, normal_pdf, 0, 2; a3, normal_pdf, 0, 2; a4, normal_pdf, 0, 2;
end;
varobs y;
estimation(diffuse_filter);
"""
# Output is scale times z/(1 - ahead rho), plus noise.
FORWARD = """var y z; varexo e u; parameters rho ahead scale;
model(linear); z = rho*z(-1) + e; y = ahead*y(+1) + scale*z + u; end;
estimated_params;
rho, normal_pdf, 0.5, 1; ahead, normal_pdf, 0.5, 1; scale, normal_pdf, 1, 1;
stderr e, normal_pdf, 1, 1; stderr u, normal_pdf, 1, 1;
end;
varobs y;
estimation(prior_trunc=0);
"""


def built(folder, text, data, **options):
    (folder / "m.mod").write_text(text)
    return sp.DSGE(folder / "m.mod", data, **options)


def lag_coefficients(roots):
    polynomial = np.pad(np.poly(roots).real, (0, 4 - len(roots)))
    return dict(zip(["a1", "a2", "a3", "a4"], -polynomial[1:], strict=True))


def density_of_differences(unit_roots, stable, y):
    """Differencing leaves an AR(1) and a moving average of the noise, whatever the start was."""
    polynomial, count = np.poly(unit_roots).real, len(y) - len(unit_roots)
    differences = linalg.convolution_matrix(polynomial, len(y), "valid")
    own = 0.25 * linalg.toeplitz(stable ** np.arange(count)) / (1 - stable**2)
    law = stats.multivariate_normal(np.zeros(count), own + differences @ differences.T)
    return law.logpdf(differences @ y)


@pytest.fixture(scope="module")
def trend(tmp_path_factory):
    return tmp_path_factory.mktemp("trend")


@pytest.mark.parametrize(
    "roots", [[1], [1, 1], [1, 1, 1], [-1, -1], [1, 1, -1], [1, 1j, -1j]], ids=str
)
@pytest.mark.parametrize("stable", [0.0, 0.6])
def test_repeated_and_seasonal_unit_roots(trend, roots, stable):
    """The first rows go to the diffuse start, so the rest have the density of the differences."""
    model = built(trend, TREND, WANDERING, presample=len(roots))
    computed = model.log_likelihood(lag_coefficients([*roots, stable]))[0]
    expected = density_of_differences(roots, stable, WANDERING["y"].to_numpy())
    assert computed == pytest.approx(expected, rel=1e-8)


def test_a_root_just_outside_a_repeated_one_is_explosive(trend):
    model = built(trend, TREND, WANDERING)
    for roots in ([1, 1, 1.002], [1.0001, 0.9999], [1.001, 1.001]):
        assert model.log_likelihood(lag_coefficients(roots))[0] == -np.inf
    with pytest.raises(sp.InputError, match=r"2 unstable roots for 1 forward-looking .* explosive"):
        model.steady_state(lag_coefficients([1.005, 0.5]))


def test_the_measure_counts_the_diffuse_states_that_the_presample_leaves(trend):
    fixed = {name: stats.norm(value, 1e-15) for name, value in lag_coefficients([1, 1]).items()}
    models = [built(trend, TREND, WANDERING, prior=fixed, presample=rows) for rows in range(3)]
    assert [model._inner.measure().diffuse_states for model in models] == [2, 1, 0]
    # The two diffuse rows add only their volume and the normal's constant.
    whole, rest = (models[rows].log_likelihood(lag_coefficients([1, 1]))[0] for rows in (0, 2))
    volume = models[0]._inner.measure().diffuse_log_volume
    assert whole - rest == pytest.approx(-np.log(2 * np.pi) - volume / 2)


@pytest.mark.slow
def test_a_diffuse_trend_in_large_units(tmp_path):
    text = """var y trend slope gap; varexo e u;
    model(linear);
    y = trend + 1e12*gap; trend = trend(-1) + slope(-1); slope = slope(-1) + 1e12*e;
    gap = 0.5*gap(+1) + u;
    end;
    shocks; var u = 1; end;
    estimated_params; stderr e, gamma_pdf, 0.5, 0.1; end;
    varobs y;
    estimation(diffuse_filter, presample=2);"""
    computed = built(tmp_path, text, 1e12 * WANDERING).log_likelihood({"stderr e": 0.5})[0]
    expected = density_of_differences([1, 1], 0.0, WANDERING["y"].to_numpy())
    assert computed + 28 * np.log(1e12) == pytest.approx(expected, rel=1e-9)


def exact_likelihood(rho, ahead, scale, sd_e, sd_u, y):
    with mpmath.workdps(700):
        rho, ahead, scale, sd_e, sd_u = map(mpmath.mpf, (rho, ahead, scale, sd_e, sd_u))
        loading, mean, variance = scale / (1 - ahead * rho), 0, sd_e**2 / (1 - rho**2)
        squares, determinant = 0, 1
        for value in y:
            error, spread = value - loading * mean, loading**2 * variance + sd_u**2
            squares, determinant = squares + error**2 / spread, determinant * spread
            mean = rho * (mean + variance * loading * error / spread)
            variance = rho**2 * variance * sd_u**2 / spread + sd_e**2
    return -float(mpmath.log(determinant) + squares + len(y) * np.log(2 * np.pi)) / 2


def test_the_likelihood_is_right_or_minus_infinity_at_far_parameters(tmp_path):
    y = np.random.default_rng(1).normal(size=8)
    model = built(tmp_path, FORWARD, pd.DataFrame({"y": y}))
    near, sizes = [-0.999998, 1e-30, 0.5, 0.999998], [1e-100, 1e-20, 1e-8, 1, 1e8, 1e20, 1e100]
    points = np.array(list(itertools.product(near, near, sizes, sizes[1:-1], sizes[1:-1:2])))
    computed = model.log_likelihood(dict(zip(model.parameter_names, points.T, strict=True)))
    is_finite = np.isfinite(computed)
    expected = [exact_likelihood(*point, y) for point in points[is_finite]]
    np.testing.assert_allclose(computed[is_finite], expected, 1e-6)
    is_plain = ((points[:, 2:] > 1e-9) & (points[:, 2:] < 1e7)).all(axis=1)
    assert is_finite[is_plain].all() and (computed[~is_finite] == -np.inf).all()


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1e-14, 1e14])
def test_a_model_in_other_units_differs_by_the_jacobian(tmp_path, unit):
    """Brock and Mirman's model in levels, whose capital follows an AR(1) with alpha as its root."""
    text = f"""var c k z; varexo e; parameters alpha size;
    alpha = 0.3; size = {unit};
    model;
    1/c = 0.9*alpha*exp(z(+1))*(k/size)^(alpha - 1)/c(+1);
    c + k = size*exp(z)*(k(-1)/size)^alpha;
    z = e;
    end;
    initval; k = 0.2*size; c = 0.4*size; end;
    shocks; var e; stderr 0.1; end;
    estimated_params; alpha, beta_pdf, 0.3, 0.1; end;
    varobs k;"""
    alpha, data = 0.45, 0.2 + 0.02 * np.random.default_rng(2).normal(size=12)
    model = built(tmp_path, text, pd.DataFrame({"k": unit * data}))
    steady = (0.9 * alpha) ** (1 / (1 - alpha))
    covariance = (0.1 * steady) ** 2 * linalg.toeplitz(alpha ** np.arange(12)) / (1 - alpha**2)
    expected = stats.multivariate_normal(np.full(12, steady), covariance).logpdf(data)
    computed = model.log_likelihood({"alpha": alpha})[0]
    assert computed + 12 * np.log(unit) == pytest.approx(expected, rel=1e-9)
    responses = model.impulse_responses(2, {"alpha": alpha})["median"]["e"]
    np.testing.assert_allclose(responses["k"], 0.1 * unit * steady * alpha ** np.arange(3))
    np.testing.assert_allclose(responses["z"], [0.1, 0, 0])
