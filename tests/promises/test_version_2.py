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
# These take seconds to fit, but their priors are narrow enough for plain Monte Carlo with so many draws.
COSTLY = {"markov": 500_000, "stochastic": 60_000}
LARGER = {"groups": 16, "particles": 256}


def log_ml_by_plain_monte_carlo(model, draws):
    """Returns the log of the likelihood's mean over draws from the prior, and its standard error."""
    log_likelihoods = model.log_likelihood(model.prior_draws(draws, seed=2))
    ratios = np.exp(log_likelihoods - log_likelihoods.max())
    error = ratios.std() / ratios.mean() / np.sqrt(len(ratios))
    assert error < 0.03
    return log_likelihoods.max() + np.log(ratios.mean()), error


def log_ml_by_a_fresh_fit(model):
    log_ml = sp.sample(model, groups=8, particles=512, seed=2).log_ml
    return log_ml.value, log_ml.nse


@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=pytest.mark.slow) if name in COSTLY else name for name in MODELS],
)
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
    assert updated.model.size == longer.size
    if name in COSTLY:
        reference = log_ml_by_plain_monte_carlo(updated.model, COSTLY[name])
    else:
        reference = log_ml_by_a_fresh_fit(updated.model)
    assert_estimates(updated.log_ml, *reference, largest_nse=0.5)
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
