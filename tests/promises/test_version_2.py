"""What the second release wrote opens whole, and goes on working."""

import json
import shutil
from pathlib import Path

import normal_mean
import numpy as np
import pytest
import seqpost as sp
from stored import COUNTS, SIZE, SMALL, X, Y, figures, in_python
from stored_v2 import FRAME, LEVELS, MODELS, OWN, stored_figures
from support import assert_estimates
from test_stored_files import assert_whole

V2 = Path(__file__).parent / "v2"
EXPECTED = json.loads((V2 / "expected.json").read_text())
NEW = dict.fromkeys(["egarch", "garch", "skew_t", "stochastic", "hybrid", "paper"], Y)
NEW |= {"markov": 100 * Y, "components": LEVELS, "logit": (X, COUNTS)}
LARGER = {"groups": 16, "particles": 256}


@pytest.mark.parametrize("name", MODELS)
def test_a_fit_opens_whole_and_goes_on(name, tmp_path):
    fit = sp.load(V2 / f"{name}.nc")
    assert_whole(stored_figures(name, fit), EXPECTED[name])
    fit.save(tmp_path / "again.nc")
    assert_whole(stored_figures(name, sp.load(tmp_path / "again.nc")), EXPECTED[name])

    if name in OWN:
        fit = sp.load(tmp_path / "again.nc", model=MODELS[name](SIZE))
    longer = MODELS[name](40)
    assert type(fit.model) is type(longer)
    if "predictions" in EXPECTED[name]:
        np.testing.assert_allclose(fit.predict(FRAME[SIZE:])["mean"], EXPECTED[name]["predictions"])
    new = longer if name in OWN else NEW.get(name, FRAME)
    updated = fit.update(new)
    afresh = sp.sample(updated.model, groups=8, particles=512, seed=2)
    assert updated.model.size == longer.size
    assert_estimates(updated.log_ml, afresh.log_ml.value, afresh.log_ml.nse, largest_nse=0.5)
    replayed = sp.sample(fit.model, design=fit.design, seed=1, **LARGER)
    assert_estimates(replayed.log_ml, fit.log_ml.value, fit.log_ml.nse)


@pytest.mark.parametrize("name", ["updated", "updated_by_a_day"])
def test_an_updated_fit_opens_whole_and_goes_on(name):
    fit = sp.load(V2 / f"{name}.nc")
    assert_whole(figures(fit), EXPECTED[name])
    updated = fit.update(Y)
    afresh = sp.sample(updated.model, seed=2, burn_in=5, **LARGER)
    assert_estimates(updated.log_ml, afresh.log_ml.value, afresh.log_ml.nse)
    assert_estimates(updated.log_score, afresh.log_score.value, afresh.log_score.nse)
    replayed = sp.sample(fit.model, design=fit.design, seed=1, **LARGER)
    assert_estimates(replayed.log_ml, fit.log_ml.value, fit.log_ml.nse)


def test_a_hybrid_fit_keeps_its_first_pass_and_its_design_replays():
    fit = sp.load(V2 / "hybrid.nc")
    assert_whole(figures(fit.first_pass), EXPECTED["first_pass"])
    replayed = sp.sample(MODELS["hybrid"](SIZE), design=sp.load(V2 / "design.nc"), **SMALL)
    assert_estimates(replayed.log_ml, fit.log_ml.value, fit.log_ml.nse)


@pytest.mark.parametrize(
    "name", ["adapting", "surveying", "weighing", "replaying", "paper-adapting"]
)
def test_an_interrupted_run_resumes(name, tmp_path):
    options = {"design": sp.load(V2 / "python-design.nc")} if name == "replaying" else {}
    options |= {"settings": sp.Settings.paper()} if name == "paper-adapting" else {}
    path = shutil.copy(V2 / f"{name}.nc", tmp_path)
    fit = sp.sample(in_python(80), checkpoint=path, **SMALL | options)
    assert_estimates(fit.log_ml, normal_mean.log_pl(normal_mean.Y).sum(), largest_nse=0.2)
    assert_estimates(fit.log_score, normal_mean.log_pl(normal_mean.Y)[5:].sum(), largest_nse=0.2)
