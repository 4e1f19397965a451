import normal_mean
import numpy as np
import pytest
import seqpost as sp
from normal_mean import Y, python_twin
from scipy import stats
from support import assert_estimates, assert_same_bits

SMALL = {"groups": 8, "particles": 200, "seed": 1}


def test_it_gives_the_compiled_models_results(backend):
    # The simulator alone, since learning gives a compiled model a larger budget.
    settings = sp.Settings(stopping="fixed", steps=2, evidence=False)
    options = {"groups": 2, "particles": 100, "seed": 1}
    ours = sp.sample(python_twin(Y[:30]), settings, device=backend, **options)
    compiled = sp.sample(normal_mean.model(Y[:30]), settings, **options)
    np.testing.assert_allclose(ours.theta, compiled.theta, rtol=1e-7)
    records = [fit.predictive.astype(float) for fit in (ours, compiled)]
    np.testing.assert_allclose(*records, rtol=1e-5, atol=1e-8)


def test_it_is_never_called_outside_the_support():
    def log_density(p, start, stop):
        assert (
            (p["rate"] > 0) & np.isfinite(p["rate"]) & (p["share"] > 0) & (p["share"] < 1)
        ).all()
        return -50 * p["share"] - np.sqrt(p["rate"])

    prior = {"rate": stats.gamma(0.002), "share": stats.beta(0.01, 0.01)}
    fit = sp.sample(sp.PythonModel(prior, 1, log_density), **SMALL)
    assert fit.moments().loc["share", "mean"] < 0.01


def test_nan_is_minus_infinity_and_is_counted():
    seen = []

    def log_density(p, start, stop):
        seen.append((p["x"] < 0.8).sum())
        return np.where(p["x"] < 0.8, np.nan, 0.0)

    fit = sp.sample(
        sp.PythonModel({"x": stats.norm()}, 1, log_density), sp.Settings(evidence=False), **SMALL
    )
    assert_estimates(fit.log_ml, stats.norm.logsf(0.8), largest_nse=0.2)
    assert fit.theta.min() >= 0.8
    assert any(f"NaN in {sum(seen[1:]):,} evaluations" in warning for warning in fit.warnings)
    weighed = sp.sample(fit.model, **SMALL)
    assert_estimates(weighed.log_ml, stats.norm.logsf(0.8))
    assert weighed.theta.min() >= 0.8
    assert any("was NaN in" in warning for warning in weighed.warnings)


@pytest.mark.parametrize(
    ("log_density", "cause"),
    [
        (lambda p, start, stop: p["x"], r"returned shape \(16,\), not \(16, 3\)"),
        (
            lambda p, start, stop: p["typo"],
            r"log_density\(parameters, 0, 3\) raised KeyError: 'typo'",
        ),
        (lambda p, start, stop: np.full((len(p["x"]), stop - start), np.inf), "must be bounded"),
        (
            lambda p, start, stop: np.full((len(p["x"]), stop - start), -np.inf),
            "group 0 has zero weight by observation 1",
        ),
    ],
)
def test_faults_in_the_function_are_named(log_density, cause):
    with pytest.raises(sp.InputError, match=cause) as caught:
        sp.sample(sp.PythonModel({"x": stats.norm()}, 3, log_density), **SMALL)
    assert isinstance(caught.value.__cause__, KeyError) == ("KeyError" in cause)


def test_a_design_knows_the_data_inside_the_function():
    fit = sp.sample(python_twin(), hybrid=True, **SMALL)
    assert_same_bits(sp.sample(python_twin(), design=fit.design, batch_groups=3, **SMALL), fit)
    with pytest.raises(sp.InputError, match="densities differ"):
        sp.sample(python_twin(np.append(Y[:-1], 0)), design=fit.design)


def test_log_likelihood_by_name_or_on_the_samplers_scale():
    model = sp.PythonModel({"sd": stats.lognorm(1)}, 1, lambda p, start, stop: -p["sd"])
    assert model.log_likelihood({"sd": [2, 3]}) == pytest.approx([-2, -3])
    assert model.log_likelihood([[np.log(2)]]) == pytest.approx([-2])
    with pytest.raises(sp.InputError, match="outside the prior's support"):
        model.log_likelihood({"sd": -1})
