"""Sections 2.3, 3 and 4 of the paper, on a model whose every answer has a closed form."""

import dataclasses

import normal_mean
import numpy as np
import pytest
import seqpost as sp
from normal_mean import Y
from scipy import stats
from support import assert_estimates, assert_mean, assert_same_bits, assert_within

paper = sp.Settings.paper
SETTINGS = {
    "default": sp.Settings(),
    "paper": paper(),
    "multinomial": paper(resampler="multinomial"),
    "stratified": paper(resampler="stratified"),
    "systematic": paper(resampler="systematic"),
    "independent": paper(proposal="independent"),
    "fixed steps": paper(stopping="fixed"),
    "power": sp.Settings(tempering="power"),
    "power with the paper's moves": paper(tempering="power"),
}


def run(settings=None, y=Y, **options):
    return sp.sample(
        normal_mean.model(y), settings, **{"groups": 24, "particles": 333, "seed": 1} | options
    )


@pytest.mark.parametrize("name", SETTINGS)
def test_both_passes_match_the_closed_forms(name):
    second = run(
        SETTINGS[name],
        hybrid=True,
        burn_in=10,
        report_at=[25],
        functions={"square": lambda p: p["mu"] ** 2},
    )
    assert second.first_pass.log_ml != second.log_ml
    for fit in (second.first_pass, second):
        for estimate in (fit.log_ml, fit.log_ml_pooled, fit.log_ml_smc):
            assert_estimates(estimate, normal_mean.log_pl(Y).sum())
        assert_estimates(fit.log_score, normal_mean.log_pl(Y)[10:].sum())
        assert fit.log_ml.nse < 0.06
        for count in (25, 80):
            exact = normal_mean.posterior(Y[:count])
            assert_mean(fit, "mu", exact.mean(), at=count)
            assert_mean(fit, "total", count * exact.mean(), at=count)
            assert_mean(fit, "square", exact.moment(2), at=count)
            assert fit.moments(count).loc["mu", "sd"] == pytest.approx(exact.std(), rel=0.06)


@pytest.mark.parametrize("name", ["default", "paper"])
def test_the_predictive_record(name):
    y = np.concatenate([Y[:40], [7.0], Y[40:]])  # The default sampler brings this in by fractions.
    fit = run(SETTINGS[name], y, groups=64)
    record, (mean, sd) = fit.predictive, normal_mean.predictive(y)
    assert_within(record["log_pl"], record["nse"], normal_mean.log_pl(y), 64, largest_nse=0.02)
    assert 0.5 < np.std((record["log_pl"] - normal_mean.log_pl(y)) / record["nse"]) < 1.6
    # A PIT's posterior SD is below 0.4, and a third of the particles count at the least.
    np.testing.assert_allclose(
        record["pit"], stats.norm.cdf(y, mean[:-1], sd[:-1]), atol=4 * 0.4 / np.sqrt(64 * 111)
    )
    assert record["log_pl"].sum() == pytest.approx(fit.log_ml_pooled.value)


def test_the_rss_of_the_first_observation():
    exact = stats.norm.pdf(Y[0], 0, 5**0.5) ** 2 / (
        stats.norm.pdf(Y[0], 0, 4.5**0.5) / (2 * np.pi**0.5)
    )
    assert run(paper(), particles=4000).predictive["rss"].iloc[0] == pytest.approx(exact, abs=0.01)


def test_nse_and_rne_follow_the_papers_definitions():
    fit = run(paper())
    g = fit.theta[..., 0]
    v_hat = 333 / 23 * ((g.mean(axis=1) - g.mean()) ** 2).sum()
    expected = [g.mean(), g.std(ddof=1), np.sqrt(v_hat / g.size), g.var(ddof=1) / v_hat]
    np.testing.assert_allclose(fit.moments().loc["mu", ["mean", "sd", "nse", "rne"]], expected)
    assert fit.steps["rne"].iloc[-1] == pytest.approx(expected[3])
    reach = stats.t.ppf(0.975, 23) * fit.log_ml.nse
    assert fit.log_ml.interval(0.95) == pytest.approx(
        (fit.log_ml.value - reach, fit.log_ml.value + reach)
    )


def test_the_papers_rules():
    fit = run(paper(), report_at=[30])
    cycles, steps, rss = fit.cycles, fit.steps, fit.predictive["rss"]
    assert set(cycles["observation"]) == {*rss.index[rss < 0.5], 30, 80}
    for _, phase in steps.groupby("cycle"):
        target = 0.9 if phase["observation"].iloc[0] in (30, 80) else 0.35
        assert (phase["rne"].iloc[:-1] < target).all()
        assert phase["rne"].iloc[-1] >= target
    following = np.clip(
        steps["step_size"] + np.where(steps["acceptance"] > 0.25, 0.1, -0.1), 0.1, 1
    )
    np.testing.assert_allclose(steps["step_size"], [0.5, *following[:-1]])


def test_the_deterministic_rule_takes_more_steps_after_a_crash():
    cycles = run(paper(stopping="fixed", steps=4), [*Y[:5], 9.0, *Y]).cycles
    assert set(cycles["steps"]) == {4, 12}
    assert (cycles["steps"] == np.where(cycles["rss"] < 0.2, 12, 4)).all()


def test_the_papers_settings_stay_as_they_are():
    values = dataclasses.asdict(paper())
    assert (
        values | {"rss_threshold": 0.5, "resampler": "residual", "proposal": "random_walk"}
        == values
    )
    assert [values[n] for n in ("stopping", "rne_target", "rne_target_at_dates", "max_steps")] == [
        "rne",
        0.35,
        0.9,
        100,
    ]
    assert [values[n] for n in ("steps", "steps_multiplier", "rss_low")] == [7, 3, 0.2]
    assert not any(values[n] for n in ("fractional", "exchangeable", "evidence"))
    with pytest.raises(dataclasses.FrozenInstanceError):
        paper().steps = 1


def test_reaching_rmax_is_a_warning():
    fit = run(paper(max_steps=2, rne_target=50))
    assert fit.cycles["steps"].max() == 2
    assert any("Rmax = 2" in warning for warning in fit.warnings)


@pytest.mark.parametrize("name", ["default", "paper", "power"])
def test_threads_do_not_change_the_bits(name, returns):
    model = sp.EGARCH(returns[:100], 1, 2)
    one, three = (
        sp.sample(model, SETTINGS[name], groups=5, particles=150, seed=7, threads=n) for n in (1, 3)
    )
    assert_same_bits(one, three)


def test_a_seed_is_drawn_and_kept():
    first = run(seed=None)
    assert_same_bits(first, run(seed=first.seed))
    assert run(seed=None).log_ml != first.log_ml


@pytest.mark.slow
def test_a_whole_run_at_every_vector_level(backend):
    fit = run(y=Y[:12], groups=6, particles=70, device=backend, hybrid=True)
    assert fit.device.startswith(backend)
    for one in (fit.first_pass, fit):
        assert_estimates(one.log_ml, normal_mean.log_pl(Y[:12]).sum())


@pytest.mark.parametrize("name", ["default", "paper", "power"])
def test_a_saved_design_replays_as_the_second_pass(name, tmp_path):
    options = {"burn_in": 10, "report_at": [25]}
    hybrid = run(SETTINGS[name], hybrid=True, **options)
    hybrid.design.save(tmp_path / "design.nc")
    design = sp.Design.load(tmp_path / "design.nc")
    assert_same_bits(run(design=design, **options), hybrid)
    assert_same_bits(run(design=sp.load(tmp_path / "design.nc"), batch_groups=5, **options), hybrid)
    other = run(design=design, groups=40, particles=100, seed=2)
    assert other.theta.shape == (40, 100, 1)
    if not other.settings.evidence:
        assert other.steps["step_size"].equals(hybrid.steps["step_size"])
    assert_estimates(other.log_ml, normal_mean.log_pl(Y).sum(), largest_nse=0.2)


def test_a_design_for_something_else_is_refused(returns):
    design, register = run().design, normal_mean.register()
    others = {
        "other data": [register(Y[:-1]), register(Y + 1e-9), register(Y, sd=2)],
        "another model": [register(Y, prior={"mu": stats.norm(0, 3)}), sp.GARCH(returns[:80])],
    }
    for reason, models in others.items():
        for model in models:
            with pytest.raises(sp.InputError, match=reason):
                sp.sample(model, design=design)
    with pytest.raises(sp.InputError, match="other settings"):
        run(paper(), design=design)
    with pytest.raises(sp.InputError, match="no report_at date at observation 33"):
        run(design=design, report_at=[33])
