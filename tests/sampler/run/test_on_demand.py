"""The predictive record and the simulator's log are made when first asked for, and then kept."""

import json

import normal_mean
import numpy as np
import pytest
import seqpost as sp
from normal_mean import Y, python_twin
from scipy import stats
from seqpost._results.display.summary import as_json
from seqpost._sampler.run import inner_fit, records
from support import assert_estimates, assert_within

SMALL = {"groups": 8, "particles": 128, "seed": 1}


def forbid_making(monkeypatch):
    def refuse(*arguments):
        pytest.fail("a record or a simulation was made")

    monkeypatch.setattr(records, "learn_span", refuse)
    monkeypatch.setattr(inner_fit, "simulate_adaptively", refuse)


def test_reading_saving_and_updating_make_neither(monkeypatch, returns, tmp_path):
    forbid_making(monkeypatch)
    fit = sp.sample(sp.GARCH(returns[:100]), **SMALL)
    assert "draws" in str(fit) and "Student-t" in fit.method
    assert fit.log_ml_pooled.value == pytest.approx(fit.log_ml.value, abs=1e-9)
    assert "log_ml_smc" not in as_json(fit._inner)
    fit.save(tmp_path / "fit.nc")
    assert sp.load(tmp_path / "fit.nc").update(returns[:101]).update(returns[:150]).reliable


def test_the_record_has_the_closed_forms_and_leaves_the_design_alone():
    fit = sp.sample(normal_mean.model(), groups=16, particles=256, seed=1, burn_in=9, report_at=1)
    proposals = fit.design._inner.proposals
    record, (mean, sd) = fit.predictive, normal_mean.predictive(Y)
    assert_within(record["log_pl"], record["nse"], normal_mean.log_pl(Y), 16, largest_nse=0.05)
    np.testing.assert_allclose(record["pit"], stats.norm.cdf(Y, mean[:-1], sd[:-1]), atol=0.03)
    assert record["log_pl"].sum() == pytest.approx(fit.log_ml.value, abs=1e-9)
    assert record["log_pl"][9:].sum() == pytest.approx(fit.log_score.value, abs=1e-9)
    assert record["rough"].dtype == bool and not record["rough"].any()
    assert [proposal.count for proposal in proposals] == [1, 9, 80]
    assert fit.design._inner.proposals == proposals


def test_old_rows_have_the_same_bits_whenever_the_record_is_made():
    def first_fit():
        return sp.sample(normal_mean.model(Y[:20]), burn_in=5, **SMALL)

    def updated(fit):
        return fit.update(Y[:21]).update(Y[:70]).update(Y[:71])

    early = first_fit()
    rows, late = early.predictive, updated(first_fit()).predictive
    assert late[:20].equals(rows)
    assert updated(early).predictive.equals(late)


def test_once_made_they_are_saved(monkeypatch, returns, tmp_path):
    fit = sp.sample(sp.GARCH(returns[:60]), **SMALL)
    fit.save(tmp_path / "bare.nc")
    record, cycles = fit.predictive, fit.cycles
    assert sp.load(tmp_path / "bare.nc").predictive.equals(record)
    fit.save(tmp_path / "fit.nc")
    forbid_making(monkeypatch)
    loaded = sp.load(tmp_path / "fit.nc")
    assert loaded.predictive.equals(record) and loaded.cycles.equals(cycles)
    assert as_json(loaded._inner)["log_ml_smc"]["value"] == fit.log_ml_smc.value


def test_a_model_that_cannot_be_stored_makes_them_before_saving(tmp_path):
    sp.sample(python_twin(Y[:20]), **SMALL).save(tmp_path / "fit.nc")
    loaded = sp.load(tmp_path / "fit.nc")
    record = loaded.predictive
    assert loaded.model is None and loaded.cycles["observation"].iloc[-1] == 20
    assert_within(record["log_pl"], record["nse"], normal_mean.log_pl(Y[:20]), 8, largest_nse=0.1)
    assert_estimates(loaded.log_ml_smc, normal_mean.log_pl(Y[:20]).sum(), largest_nse=0.2)


def test_the_simulator_does_not_run_after_draws_from_elsewhere():
    start = {"mu": normal_mean.posterior(Y).rvs(200, random_state=1)}
    fit = sp.sample(normal_mean.model(), start=start, **SMALL)
    assert fit.cycles.empty and fit.steps.empty and fit.log_ml_smc == fit.log_ml
    with pytest.raises(sp.InputError, match="the simulator did not run"):
        fit.plot()


def test_an_unreliable_fit_says_so_and_is_never_just_reweighted(tmp_path):
    y = np.append(Y, Y.mean())
    sound = sp.sample(normal_mean.model(), burn_in=5, **SMALL)
    assert sound.reliable and "reweighted" in sound.update(y).method
    failed = sp.Fit(
        inner_fit.InnerFit(
            sound._results.withheld_at({80}), sound._inner.model, sound._inner.dates, {}
        ),
        sound.model,
    )
    failed.save(tmp_path / "fit.nc")
    fit = sp.load(tmp_path / "fit.nc", model=sound.model)
    assert not fit.reliable and "unreliable" in str(fit) and "unreliable" in fit.method
    assert np.isinf(fit.quantiles().filter(like="_nse")).all(axis=None)
    summary = json.loads(json.dumps(as_json(fit._inner), allow_nan=False))
    assert (summary["reliable"], summary["log_ml"]["nse"]) == (False, None)

    updated = fit.update(y)
    assert updated.reliable and "reweighted" not in updated.method
    assert np.isfinite(updated.log_score.nse)
    record = updated.predictive
    assert np.isinf(record["nse"][-2:]).all() and np.isfinite(record["nse"][:-2]).all()
