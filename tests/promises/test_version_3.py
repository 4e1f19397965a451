"""What the third release wrote opens whole, and goes on working."""

import json
import shutil
from pathlib import Path

import normal_mean
import numpy as np
import pytest
import seqpost as sp
from seqpost._storage import netcdf
from stored import in_python
from stored_v3 import (
    CHECKPOINTS,
    FRAME,
    LONGER,
    MODELS,
    OWN,
    RETURNS,
    SERIES,
    SIZE,
    SMALL,
    figures,
)
from stored_v3_pymc import EFFECTS, schools
from support import assert_estimates
from test_stored_files import assert_whole

V3 = Path(__file__).parent / "v3"
EXPECTED = json.loads((V3 / "expected.json").read_text())
NEW_DATA = {
    "var": SERIES,
    "updated": SERIES,
    "dcc": RETURNS,
    "varying": (SERIES.b, SERIES[["a"]]),
    "dsge": SERIES[["a"]],
    "garch": RETURNS.a,
    "stochastic": RETURNS.a,
}
# These files' frozen proposals give a Pareto k of 0.5 to 0.85, so most replays have no NSE.
HEAVY_TAILED = ("crossed", "garch")
LARGER = {"groups": 8, "particles": 128, "seed": 2}


@pytest.mark.parametrize("name", EXPECTED)
def test_a_fit_opens_whole(name, tmp_path):
    fit = sp.load(V3 / f"{name}.nc")
    assert_whole(figures(fit), EXPECTED[name])
    fit.save(tmp_path / "again.nc")
    assert_whole(figures(sp.load(tmp_path / "again.nc")), EXPECTED[name])


@pytest.mark.slow
@pytest.mark.parametrize("name", EXPECTED)
def test_a_fit_has_the_model_that_it_had_and_goes_on(name):
    if name in OWN:
        fit, new = sp.load(V3 / f"{name}.nc", model=MODELS[name](SIZE)), MODELS[name](LONGER)
    else:
        fit, new = sp.load(V3 / f"{name}.nc"), NEW_DATA.get(name, FRAME)
        now = fit.model.log_likelihood(fit.theta[:, 0])
        np.testing.assert_allclose(now, EXPECTED[name]["log_likelihood"], rtol=1e-5)

    replayed = sp.sample(fit.model, design=fit.design, **LARGER)
    if name in HEAVY_TAILED and not replayed.reliable:
        assert replayed.diagnostics.query("~passed")["check"].tolist() == ["pareto_k"]
        assert_estimates(fit.log_ml, replayed.log_ml.value)
    else:
        assert_estimates(replayed.log_ml, fit.log_ml.value, fit.log_ml.nse, largest_nse=0.2)
    updated = fit.update(new)
    afresh = sp.sample(updated.model, groups=16, particles=256, seed=2)
    assert updated.model.size == fit.model.size + LONGER - (54 if name == "updated" else SIZE)
    if name in HEAVY_TAILED and not updated.reliable:
        # An update keeps the file's 192 particles, at which about one fit in ten fails the tail check.
        assert set(updated.diagnostics.query("~passed")["check"]) == {"pareto_k"}
        assert_estimates(afresh.log_ml, updated.log_ml.value, fit.log_ml.nse)
    else:
        assert_estimates(afresh.log_ml, updated.log_ml.value, updated.log_ml.nse)


@pytest.mark.slow
def test_a_pymc_fit_knows_its_model_and_no_other():
    pytest.importorskip("pymc")
    fit = sp.load(V3 / "pymc.nc", model=schools())
    assert fit.log_ml.value == -31.918341710005592
    assert fit.moments().loc["mu", "mean"] == pytest.approx(4.236102018467181, rel=1e-12)
    replayed = sp.sample(fit.model, design=fit.design, **LARGER)
    assert replayed.log_ml.value == pytest.approx(fit.log_ml.value, abs=0.2)
    for other in (schools(EFFECTS + 0.1 * (EFFECTS == 28)), schools(spread=5.05)):
        with pytest.raises(sp.InputError, match="the densities differ"):
            sp.load(V3 / "pymc.nc", model=other)


def test_a_design_replays():
    fit = sp.load(V3 / "state_space.nc")
    replayed = sp.sample(MODELS["state_space"](SIZE), design=sp.load(V3 / "design.nc"), **LARGER)
    assert_estimates(replayed.log_ml, fit.log_ml.value, fit.log_ml.nse)


@pytest.mark.parametrize("name", CHECKPOINTS)
def test_an_interrupted_run_resumes(name, tmp_path):
    path = shutil.copy(V3 / f"{name}.nc", tmp_path)
    fit = sp.sample(in_python(80), checkpoint=path, burn_in=5, **SMALL)
    assert_estimates(fit.log_ml, normal_mean.log_pl(normal_mean.Y).sum())
    assert_estimates(fit.log_score, normal_mean.log_pl(normal_mean.Y)[5:].sum())


def test_an_interrupted_run_keeps_its_proposals_and_its_finished_draws(tmp_path):
    path = shutil.copy(V3 / "drawing.nc", tmp_path)
    state = netcdf.read(path, ("checkpoint",))[2]["state"]
    fit = sp.sample(in_python(80), checkpoint=path, burn_in=5, **SMALL)
    count, _, _, variance, rounds, _ = state["frozen"]["importance"]["numbers"][-1]
    last = fit.design._inner.proposals[-1]
    assert (last.count, last.variance, last.rounds) == (count, variance, rounds)
    by_group = state["by_date"]["5"]["log_ml"]
    at_burn_in = np.logaddexp.reduce(by_group) - np.log(SMALL["groups"])
    assert fit.log_ml.value - fit.log_score.value == pytest.approx(at_burn_in, abs=1e-9)


def test_a_fit_that_was_saved_without_its_record_makes_one():
    fit = sp.load(V3 / "probit.nc")
    record = fit.predictive
    assert len(record) == SIZE and record["log_pl"].sum() == pytest.approx(fit.log_ml.value)
    assert (record["log_pl"] < 4 * record["nse"]).all() and record["nse"].max() < 0.3
