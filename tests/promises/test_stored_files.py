"""Files that a release wrote open whole and go on working. They are never regenerated."""

import json
import shutil
from pathlib import Path

import normal_mean
import numpy as np
import pytest
import seqpost as sp
from stored import COUNTS, MODELS, SIZE, SMALL, X, Y, figures, garch, in_python
from support import assert_estimates

V1 = Path(__file__).parent / "v1"
EXPECTED = json.loads((V1 / "expected.json").read_text())


def assert_whole(actual, expected):
    assert actual["warnings"] == expected["warnings"]
    # The records of formats 1 and 2 have a fourth estimate, for the former `Fit.evidence`.
    np.testing.assert_allclose(actual["estimates"], expected["estimates"][:3], rtol=1e-10)
    np.testing.assert_allclose(actual["sums"], expected["sums"], rtol=1e-10)


@pytest.mark.parametrize("name", MODELS)
def test_a_fit_opens_whole_and_goes_on(name, tmp_path):
    fit, longer = sp.load(V1 / f"{name}.nc"), MODELS[name](40)
    assert type(fit.model) is type(longer)
    assert_whole(figures(fit), EXPECTED[name])
    assert fit.log_ml_smc.value == fit.log_ml.value
    fit.save(tmp_path / "again.nc")
    assert_whole(figures(sp.load(tmp_path / "again.nc")), EXPECTED[name])

    if name in ("egarch", "garch", "hybrid", "paper"):
        new, exog = Y, None
    else:
        new, exog = (X[SIZE:], COUNTS[SIZE:]), X[:1]
        if name == "poisson":
            new, exog = (*new, X[SIZE:, 1] / 9), (exog, 0.1)
    ahead = fit.forecast(exog=exog).loc[1]
    if name == "logit":
        probabilities = ahead[[column for column in ahead.index if not column.endswith("nse")]]
        assert len(probabilities) == 3 and probabilities.sum() == pytest.approx(1)
    else:
        assert 0 < ahead["volatility"] < 3
    updated, afresh = fit.update(new), sp.sample(longer, groups=8, particles=512, seed=2)
    assert len(updated.predictive) == 40
    assert_estimates(updated.log_ml, afresh.log_ml.value, afresh.log_ml.nse, largest_nse=0.5)
    replayed = sp.sample(fit.model, design=fit.design, **SMALL | {"groups": 16, "particles": 256})
    if not fit.settings.evidence:
        assert replayed.steps["step_size"].equals(fit.steps["step_size"])
    assert_estimates(replayed.log_ml, fit.log_ml.value, fit.log_ml.nse)


def test_a_hybrid_fit_keeps_its_first_pass_and_its_design_replays():
    fit = sp.load(V1 / "hybrid.nc")
    assert_whole(figures(fit.first_pass), EXPECTED["first_pass"])
    replayed = sp.sample(MODELS["hybrid"](SIZE), design=sp.load(V1 / "design.nc"), **SMALL)
    assert_estimates(replayed.log_ml, fit.log_ml.value, fit.log_ml.nse)


@pytest.mark.parametrize("name", ["linear", "hybrid", "garch"])
def test_the_estimate_by_importance_sampling_is_among_the_diagnostics(name, tmp_path):
    """The GARCH has none, since it failed that release's check of the tail."""
    sp.load(V1 / f"{name}.nc").save(tmp_path / "again.nc")
    fit = sp.load(tmp_path / "again.nc")
    passes = {name: fit, "first_pass": fit.first_pass} if name == "hybrid" else {name: fit}
    for key, one_pass in passes.items():
        rows = one_pass.diagnostics
        expected = [] if name == "garch" else EXPECTED[key]["estimates"][3]
        np.testing.assert_allclose(rows["value"], expected, rtol=1e-10)
        assert rows["passed"].all() and (rows["at"] == SIZE).all()
    assert "computed with seqpost by" in fit.method


@pytest.mark.parametrize("name", ["adapting", "replaying"])
def test_an_interrupted_run_resumes(name, tmp_path):
    options = {"design": sp.load(V1 / "python-design.nc")} if name == "replaying" else {}
    path = shutil.copy(V1 / f"{name}.nc", tmp_path)
    fit = sp.sample(in_python(80), checkpoint=path, **SMALL | options)
    assert_estimates(fit.log_ml, normal_mean.log_pl(normal_mean.Y).sum())
    assert_estimates(fit.log_score, normal_mean.log_pl(normal_mean.Y)[5:].sum())


def test_an_old_fit_knows_its_data_within_rounding():
    model = garch(np.nextafter(sp.datasets.sp500()[:SIZE].round(6), 1))
    assert sp.load(V1 / "hybrid.nc", model=model).model is model
    assert sp.sample(model, design=sp.Design.load(V1 / "hybrid.nc"), **SMALL).model is model
    with pytest.raises(sp.InputError, match="other data"):
        sp.sample(model, design=sp.load(V1 / "design.nc"))


def test_a_hybrid_fit_with_its_design_and_checkpoint(tmp_path, returns):
    model = sp.EGARCH(returns[:30])
    options = {"groups": 2, "particles": 32, "seed": 1, "burn_in": 10}
    fit = sp.load(V1 / "fit-v1.nc")
    assert (fit.log_ml.value, fit.log_score.value, fit.first_pass.log_ml.value) == pytest.approx(
        (92.89896300777191, 63.65054562053116, 92.97951051891181), abs=1e-9
    )
    assert (fit.theta.shape, len(fit.predictive), fit.model.name) == ((2, 32, 8), 30, "egarch_11")
    assert len(fit.update(returns[:33]).predictive) == 33
    assert 0 < fit.forecast().loc[1, "volatility"] < 0.1
    replayed = sp.sample(model, design=sp.load(V1 / "design-v1.nc"), **options)
    assert_estimates(replayed.log_ml, fit.log_ml.value, fit.log_ml.nse, largest_nse=0.5)
    resumed = sp.sample(
        model,
        fit.settings,
        hybrid=True,
        checkpoint=shutil.copy(V1 / "checkpoint-v1.nc", tmp_path),
        **options,
    )
    assert resumed.first_pass.log_ml == fit.first_pass.log_ml
