import normal_mean
import numpy as np
import pandas as pd
import pytest
import seqpost as sp
from normal_mean import Y, python_twin
from support import assert_estimates, assert_mean, assert_same_bits, assert_within


@pytest.mark.parametrize(
    "settings", [sp.Settings(), sp.Settings.paper(), sp.Settings(tempering="power")]
)
def test_day_by_day_updates_match_the_closed_forms(settings):
    first = fit = sp.sample(
        normal_mean.model(Y[:8]), settings, groups=24, particles=400, seed=1, burn_in=4
    )
    for new in [*Y[8:14], Y[14:60], Y]:  # Single values, a batch, and the whole history again.
        fit = fit.update(new)
    replay = sp.sample(fit.model, design=fit.design, groups=24, seed=2, burn_in=4)
    for one in (fit, replay):
        for estimate in (one.log_ml, one.log_ml_pooled):
            assert_estimates(estimate, normal_mean.log_pl(Y).sum())
        assert_estimates(one.log_score, normal_mean.log_pl(Y)[4:].sum())
        assert_mean(one, "total", 80 * normal_mean.posterior(Y).mean())
        assert one.theta.std() == pytest.approx(normal_mean.posterior(Y).std(), rel=0.05)
    assert len(fit.cycles) > len(first.cycles)
    assert fit.moments(8).equals(first.moments())
    assert (len(first.predictive), len(fit.predictive), len(fit.steps)) == (
        8,
        80,
        fit.cycles["steps"].sum(),
    )


def test_it_agrees_with_a_refit_and_an_ordinary_day_only_reweights(garch_fit, returns):
    assert "reweighted by 1 later" in garch_fit.update(returns[600:601]).method
    updated = garch_fit.update(returns[550:900])
    refit = sp.sample(sp.GARCH(returns[:900], "t"), groups=16, particles=256, seed=2, burn_in=100)
    for name in ("log_ml", "log_score"):
        assert_estimates(
            getattr(updated, name), getattr(refit, name).value, getattr(refit, name).nse
        )
    ours, theirs = updated.moments(), refit.moments()
    assert_within(ours["mean"], ours["nse"], theirs["mean"], 16, theirs["nse"], largest_nse=0.05)
    assert updated.predictive.index.equals(refit.predictive.index)


def test_saving_between_updates_changes_nothing(garch_fit, returns, tmp_path):
    garch_fit.update(returns[:610]).save(tmp_path / "fit.nc")
    assert_same_bits(
        sp.load(tmp_path / "fit.nc").update(returns[:800]),
        garch_fit.update(returns[:610]).update(returns[:800]),
    )


def test_overlap_revision_and_gaps(garch_fit, returns):
    assert garch_fit.update(returns[:600]) is garch_fit
    assert (
        len(garch_fit.update(returns[:602].round(7)).predictive) == 602
    )  # Rounding is no revision.
    revised = returns[:602].copy()
    revised["1992-05-01"] += 0.001
    for new, cause in [
        (revised, "revised: 1992-05-01 was"),
        (returns[:602].drop(pd.Timestamp("1992-05-01")), "1992-05-01 is only in the old data"),
        ([0.01], "need them"),
        (returns[600:603] * np.nan, "missing value"),
        (sp.EGARCH(returns[:602]), "does not continue this fit"),
    ]:
        with pytest.raises(sp.InputError, match=cause):
            garch_fit.update(new)
    assert "longer gap" in garch_fit.update(returns[630:632]).warnings[0]


def test_python_models_and_regressions():
    fit = sp.sample(python_twin(Y[:20]), groups=16, particles=256, seed=1).update(python_twin())
    assert_estimates(fit.log_ml, normal_mean.log_pl(Y).sum())
    frame, prior = (
        pd.DataFrame({"y": Y, "g": np.resize(list("abb"), 80)}),
        sp.NormalGamma(0, 1, 2, 2),
    )
    early, whole = (
        sp.sample(sp.LinearRegression.from_formula("y ~ g", part, prior=prior), groups=16, seed=1)
        for part in (frame[:40], frame)
    )
    assert_estimates(
        early.update(frame[40:42]).update(frame[42:]).log_ml,
        whole.log_ml.value,
        whole.log_ml.nse,
    )
    with pytest.raises(sp.InputError, match="cannot be used"):
        early.update(frame[40:].replace("a", "unseen"))


def test_an_update_aims_for_the_nse_that_the_fit_was_asked_for():
    fit = sp.sample(normal_mean.model(Y[:20]), nse=0.02, seed=1).update(Y)
    requests = fit.diagnostics.query("check == 'requested_nse'")
    assert requests[["at", "limit"]].to_numpy().tolist() == [[20, 0.02], [80, 0.02]]
    assert_estimates(fit.log_ml, normal_mean.log_pl(Y).sum(), largest_nse=0.02)


def test_an_update_uses_the_threads_that_it_is_given(garch_fit, returns):
    assert garch_fit.update(returns[:602], threads=1).device.endswith("1 thread)")


def test_a_hybrid_fits_seconds_count_both_passes(returns):
    fit = sp.sample(sp.GARCH(returns[:200]), groups=4, particles=128, seed=1, hybrid=True)
    assert fit.seconds > fit.first_pass.seconds
