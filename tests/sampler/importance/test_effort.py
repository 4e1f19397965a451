"""Precision on request, and what a seed fixes."""

import contextlib

import lost_modes
import normal_mean
import numpy as np
import pytest
import seqpost as sp
from exact_targets import TARGETS, conjugate
from problems import wide_regression
from reference import reference_log_ml
from scipy import stats
from seqpost._api.prepare import prepare, run_together
from seqpost._sampler.importance import effort, estimating
from seqpost._sampler.particles.rules import Rules
from seqpost._sampler.run.observers import State
from seqpost._storage import checkpoint
from support import assert_estimates, assert_mean, assert_same_bits, assert_within


@pytest.mark.parametrize("options", [{}, {"hybrid": True}, {"groups": 8, "particles": 256}])
def test_a_requested_error_is_reached(options):
    target = TARGETS["banana"]()
    fit = sp.sample(target.model, nse=4e-4, seed=1, **options)
    assert fit.log_ml.nse <= 4e-4
    # No more draws than random ones would need for a quarter of that. Sobol' points do better with them.
    assert fit._results.design.proposals[-1].variance / fit._results.draws > 1e-4**2
    assert_estimates(fit.log_ml, target.log_ml)
    assert fit.warnings == []


def test_too_few_draws_are_reported_and_not_added_to():
    target = TARGETS["banana"]()
    [fit] = run_together(
        [prepare(target.model, nse=4e-4, seed=1, rules=Rules(request_margin=0.01))]
    )
    assert list(fit.diagnostics.query("not passed")["check"]) == ["requested_nse"]
    assert fit.log_ml.nse > 4e-4
    assert_estimates(fit.log_ml, target.log_ml)


def test_a_request_that_cannot_be_met_says_what_was_reached(monkeypatch):
    monkeypatch.setattr(effort, "_MOST_DRAWS", 1 << 21)
    fit = sp.sample(TARGETS["banana"]().model, nse=1e-9, seed=1)
    assert f"reached {fit.log_ml.nse:.2g}, not the 1e-09" in fit.warnings[0]
    assert "2,097,152 importance draws" in fit.warnings[0]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"nse": 0}, "nse must be above 0"),
        ({"nse": "small"}, "nse must be a number"),
        ({"nse": 0.1, "settings": sp.Settings.paper()}, "needs importance sampling"),
    ],
)
def test_a_bad_request(options, cause):
    with pytest.raises(sp.InputError, match=cause):
        sp.sample(normal_mean.model(), **options)


@pytest.mark.slow
def test_mixed_precision_is_corrected_to_double(returns):
    mixed, double = (
        sp.sample(sp.GARCH(returns), sp.Settings(tempering="power"), seed=1, precision=precision)
        for precision in ("mixed", "double")
    )
    assert_estimates(mixed.log_ml, double.log_ml.value, double.log_ml.nse)


def test_an_error_that_all_groups_share_is_measured_and_removed(returns, monkeypatch):
    model, options = sp.GARCH(returns[:200]), {"groups": 8, "particles": 256, "seed": 1}
    plain, exact = sp.sample(model, **options), estimating.exact_log_likelihoods
    monkeypatch.setattr(
        estimating, "exact_log_likelihoods", lambda *args: [one + 0.25 for one in exact(*args)]
    )
    assert sp.sample(model, **options).log_ml.value == pytest.approx(plain.log_ml.value + 0.25)


def test_a_regressions_record_is_made_when_it_is_wanted_and_alike_from_a_file(tmp_path):
    rng = np.random.default_rng(0)
    X = np.column_stack([np.ones(30), rng.normal(size=30)])
    y, prior = X @ [1, 2] + rng.normal(size=30), sp.NormalGamma(np.zeros(2), np.ones(2), 3, 2)
    exact = np.diff([0, *(conjugate(X[:n], y[:n], prior).log_ml for n in range(1, 31))])
    fit = sp.sample(sp.LinearRegression(X, y, prior), seed=1)
    fit.save(tmp_path / "fit.nc")
    record = fit.predictive
    assert_within(record["log_pl"], record["nse"], exact, 32, largest_nse=0.03)
    assert sp.load(tmp_path / "fit.nc").predictive.equals(record)
    assert len(fit.past_value_at_risk()) == 30
    assert_estimates(sp.sample(fit.model, design=fit.design, burn_in=9).log_score, exact[9:].sum())


def test_large_overdispersed_counts_take_few_cycles():
    y = np.random.default_rng(0).negative_binomial(10, 1e-3, 400)
    fit = sp.sample(sp.PoissonRegression(np.ones((400, 1)), y, stats.norm(0, 10)), seed=1)
    grid, step = np.linspace(-0.01, 0.01, 2001, retstep=True)
    b = np.log(y.mean()) + grid
    logs = stats.poisson.logpmf(y, np.exp(b)[:, None]).sum(axis=1) + stats.norm.logpdf(b, 0, 10)
    assert_estimates(fit.log_ml, np.logaddexp.reduce(logs) + np.log(step), 1e-5)
    assert len(fit.cycles) < 20


@pytest.mark.slow
def test_a_regression_too_wide_for_its_particles():
    target = wide_regression(seed=5, columns=70, rows=200)
    fit = sp.sample(target.model, seed=1)
    assert_estimates(fit.log_ml, target.log_ml)
    assert_mean(fit, target.parameter, target.mean)
    assert fit.log_ml.nse < 0.02


@pytest.mark.slow
def test_the_reference_sampler_agrees_with_a_value_from_elsewhere():
    y = lost_modes.damaged_returns(1990, {400: 1 / 4})
    value, error = reference_log_ml(lost_modes.daily_garch(y))
    assert value == pytest.approx(761.943, abs=4 * np.hypot(error, 0.002))


@pytest.mark.slow
def test_a_run_resumes_from_every_checkpoint_to_the_same_bits(tmp_path, monkeypatch):
    model = lost_modes.outliers_first(early=8, late=14).model
    options = {"seed": 1, "burn_in": 5, "nse": 0.01, "hybrid": True}
    unbroken, offer, stages = (
        sp.sample(model, threads=1, **options),
        checkpoint.Checkpoint.offer,
        [],
    )

    def save_and_stop(self, state, now=False):
        offer(self, state, True)
        stages.append({k for k, v in vars(state()).items() if isinstance(v, np.ndarray) or v})
        if len(stages) % 3 == 0:
            raise KeyboardInterrupt

    monkeypatch.setattr(checkpoint.Checkpoint, "offer", save_and_stop)
    resumed = None
    while resumed is None and len(stages) < 300:
        with contextlib.suppress(KeyboardInterrupt):
            resumed = sp.sample(model, checkpoint=tmp_path / "run.nc", **options)
    monkeypatch.undo()
    # The other two stages are the simulator's, which a default fit does not run.
    assert set.union(*stages) == set(vars(State())) - {"run", "totals"}
    assert_same_bits(resumed, unbroken)
    assert_same_bits(
        sp.sample(model, design=unbroken.design, batch_groups=5, **options | {"hybrid": False}),
        unbroken,
    )


def test_functions_are_spared_the_draws_that_have_no_weight():
    def log_density(p, start, stop):
        return np.where(p["x"] > 0, 0.0, -np.inf)

    def strict(p):
        outside.append((p["x"] <= 0).any())
        return p["x"]

    outside, model = [], sp.PythonModel({"x": stats.norm()}, 1, log_density)
    fit = sp.sample(model, groups=8, particles=256, seed=1, functions={"same": strict})
    assert not any(outside[-8:])  # The eight groups' last draws. Earlier calls see the prior.
    assert_mean(fit, "same", np.sqrt(2 / np.pi))
