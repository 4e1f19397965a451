"""The DCC, and portfolios of any model's series."""

import numpy as np
import pandas as pd
import pytest
import seqpost as sp
from gradient_checks import assert_gradient, near_prior
from scipy import stats
from seqpost._model.parameters import theta_rows
from seqpost._model.rows import by_observation
from several_plainly import dcc_densities, simulated_dcc
from support import assert_estimates, assert_mean, assert_within

Y = simulated_dcc(3, 400, 0)
# The shared fit sees so many first rows.
FITTED = 149
R = np.array([[1, 0.5, -0.2], [0.5, 1, 0.1], [-0.2, 0.1, 1]])
POINT = {
    "mu": 4e-4,
    "omega": 4e-6,
    "alpha": 0.05,
    "beta": 0.88,
    "gamma": 0.06,
    "a": 0.04,
    "b": 0.9,
    "g": 0.02,
    "nu": 7.0,
}


def point_of(model):
    """As the model names it, and by kind."""
    kinds = {name.partition("[")[0] for name in model.parameter_names}
    named = {
        name: POINT[name.partition("[")[0]] for name in model.parameter_names if name[0] != "R"
    }
    return named | {"R": R}, {"mu": 0, "a": 0, "b": 0, "R": R} | {
        k: v for k, v in POINT.items() if k in kinds
    }


def plainly(y, p):
    step, state, errors = dcc_densities(y.to_numpy(), p)
    states, total = [], 0
    for e in errors:
        states.append(state)
        state, density = step(state, e)
        total += density
    return total, [*states, state]


@pytest.mark.parametrize(
    "options", [{"errors": "normal", "dynamic": False, "mean": False}, {"asymmetric": True}]
)
def test_the_likelihood(options):
    named, p = point_of(model := sp.DCC(Y, initial_variance="sample", **options))
    assert model.log_likelihood(named) == pytest.approx(plainly(Y, p)[0], 1e-11)


@pytest.mark.slow
def test_each_back_end_and_the_gradient(backend):
    named, p = point_of(model := sp.DCC(Y[:25], initial_variance="sample"))
    assert model.log_likelihood(named, device=backend) == pytest.approx(
        plainly(Y[:25], p)[0], 1e-11
    )
    np.testing.assert_allclose(
        model.simulate(named, seed=1, size=3, device=backend),
        model.simulate(named, seed=1, size=3),
        1e-9,
    )
    assert_gradient(model, near_prior(model), backend)


def test_draws_the_pit_and_the_states_follow_the_recursion():
    named, p = point_of(model := sp.DCC(Y, initial_variance="sample"))
    inner, (_, states) = model._inner, plainly(Y, p)
    h, q = (np.array(part) for part in zip(*states[:-1], strict=True))
    sds = np.sqrt(h / np.einsum("tii->ti", q))
    covariance, errors = q * sds[:, None] * sds[..., None], Y.to_numpy() - p["mu"]
    distance = np.einsum("ti,tij,tj->t", errors, np.linalg.inv(covariance), errors)
    theta = theta_rows(inner.prior, named)
    np.testing.assert_allclose(
        by_observation(inner, theta, True)[:, 0], stats.f.sf(distance * 7 / 5 / 3, 3, 7), 1e-9
    )
    computed = inner.hidden_states(theta)
    np.testing.assert_allclose(computed["volatility[s1]"].values[:, 0], np.sqrt(h[:, 1]))
    np.testing.assert_allclose(
        computed["correlation[s0,s2]"].values[:, 0],
        covariance[:, 0, 2] / np.sqrt(h[:, 0] * h[:, 2]),
    )
    draws = model.simulate(np.tile(theta.T, (20_000, 1)), seed=1, size=1)[:, 0] - p["mu"]
    distance = np.einsum("ni,ij,nj->n", draws, np.linalg.inv(covariance[0]), draws)
    assert stats.kstest(distance * 7 / 5 / 3, "f", (3, 7)).pvalue > 1e-3


@pytest.fixture(scope="module")
def fit():
    return sp.sample(
        sp.DCC(Y[:FITTED], mean=False),
        sp.Settings(max_steps=10),
        groups=16,
        particles=128,
        nse=0.05,
        seed=1,
    )


@pytest.mark.slow
def test_a_portfolios_return_is_that_of_its_holdings(fit):
    weights = {"s0": 0.7, "s2": -0.4}
    paths = fit.paths(10, draws=32_768, seed=2)
    assert paths.dims == ("draw", "step", "series") and list(paths["series"]) == list(Y)
    gains = np.expm1(paths.sum("step").to_numpy()) * [0.7, 0, -0.4]
    total, row = gains.sum(axis=1), fit.forecast(10, cumulative=True, weights=weights).loc[10]
    in_tail = total <= np.quantile(total, 0.01)
    assert_within(
        row["value_at_risk"],
        2**0.5 * row["value_at_risk_nse"],
        -np.quantile(total, 0.01),
        16,
        largest_nse=0.003,
    )
    parts = row[[f"contribution[{name}]" for name in Y]]
    assert parts.sum() == pytest.approx(row["expected_shortfall"]) and parts.iloc[1] == 0
    assert_within(
        parts.iloc[0],
        2**0.5 * row["contribution[s0]_nse"],
        -gains[in_tail, 0].mean(),
        16,
        largest_nse=0.005,
    )


@pytest.mark.slow
def test_a_backtest_with_weights_by_date(fit):
    weights = pd.DataFrame({"s0": [1.0, 0.5], "s1": [0.0, 0.5]}, Y.index[[50, 100]])
    table = fit.backtest(0.05, 2, draws=1024, weights=weights)
    assert table.index[0] == Y.index[50]
    assert table["outcome"].iloc[0] == pytest.approx(np.expm1(Y["s0"].iloc[50:52].sum()))
    assert table["outcome"].iloc[50] == pytest.approx(np.expm1(Y.iloc[100:102, :2].sum()).mean())
    assert ((table["pit"] < 0.05) == table["exceeded"]).mean() > 0.98
    assert fit.checks(weights=[1, 1, 1]).loc["uniformity", "p_value"] > 1e-3
    assert fit.checks().loc["1% outlying vectors", "p_value"] > 1e-3


@pytest.mark.slow
def test_percent_is_told_from_the_size(fit):
    from seqpost._results.portfolio import Portfolio

    held = Portfolio.of(sp.DCC(100 * Y)._inner, {"s0": 1}, None)
    assert held.gains(np.array([[10.0, 0, 0]]), -1).sum() == pytest.approx(100 * np.expm1(0.1))
    with pytest.raises(sp.InputError, match="weights names XOM, but the series are s0, s1, s2"):
        fit.forecast(weights={"XOM": 1})
    with pytest.raises(sp.InputError, match="weights= for several"):
        fit.backtest()


def test_weights_go_by_their_labels():
    from seqpost._results.portfolio import Portfolio

    model, lots = sp.DCC(Y)._inner, pd.Series([0.4, 0.3, 0.3], ["s0", "s1", "s0"])
    for twice in (lots, lots.to_frame(Y.index[0]).T):
        with pytest.raises(sp.InputError, match="names s0 twice"):
            Portfolio.of(model, twice, None)
    shuffled = pd.DataFrame({"s1": [2.0, 1.0, 3.0]}, Y.index[[100, 0, 300]])
    held = Portfolio.of(model, shuffled, None).weights[:, 1]
    np.testing.assert_array_equal(held, np.repeat([1, 2, 3], [100, 200, 101]))


@pytest.mark.slow
def test_a_file_an_update_and_the_report(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    updated = sp.load(tmp_path / "fit.nc").update(Y.iloc[FITTED - 4 : FITTED + 1, ::-1])
    assert updated.model.size == FITTED + 1
    assert updated.predictive["log_pl"].sum() == pytest.approx(updated.log_ml.value)
    assert list(fit.residuals()) == list(Y) and abs(fit.residuals().std() - 1).max() < 0.15
    assert [axes.get_title("left") for axes in fit.plot.states().axes] == [
        "Volatility",
        "Correlation",
    ]
    fit.report(tmp_path / "fit.html")
    page = (tmp_path / "fit.html").read_text()
    assert "equally weighted" in page and "contribution[s1]" in page and "Kupiec" in page


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda y: y.assign(s1=0.0), "s1 is constant"),
        (lambda y: y.assign(copy=y["s2"]), "copy duplicates s2"),
        (lambda y: y.assign(both=y["s0"] - 2 * y["s2"]), "both is a combination of s0, s2"),
        (lambda y: y[:8], "needs 23 rows"),
        (lambda y: y.assign(s1=y["s1"][5:]), "s1 starts late"),
        (lambda y: y.assign(s2=y["s2"][:-1]), "s2 ends early"),
        (lambda y: y.assign(s0=y["s0"].drop(y.index[9])), "'s0' of the data has a missing value"),
        (lambda y: y["s0"], "two or more series"),
    ],
)
def test_bad_series_are_named(change, cause):
    with pytest.raises(sp.InputError, match=cause):
        sp.DCC(change(Y))


def test_a_target_says_that_it_looks_ahead():
    model = sp.DCC(Y, target=True)
    assert "R[0,1]" not in model.parameter_names and "looks ahead" in " ".join(model._inner.notes())


@pytest.mark.slow
@pytest.mark.parametrize("size", [2, 3, 4])
def test_a_users_multivariate_laws(size):
    shape, y = np.eye(size) + 0.5, np.random.default_rng(0).normal(size=(5, size))
    distance = np.einsum("ti,ij,tj->t", y, np.linalg.inv(2 * shape), y)
    laws = {
        stats.multivariate_t(None, 2 * shape, 5): (
            lambda s: sp.MultivariateT(0, s, 5),
            stats.f.sf(distance / size, size, 5),
        ),
        stats.multivariate_normal(None, 2 * shape): (
            lambda s: sp.MultivariateNormal(0, s),
            stats.chi2.sf(distance, size),
        ),
    }
    for scipys, (make, pit) in laws.items():
        model = sp.StepModel(
            {"v": stats.expon()},
            y,
            lambda p, state, y, make=make: (make(p["v"][:, None, None] * shape), state),
        )
        assert model.compiled and model.log_likelihood({"v": 2}) == pytest.approx(
            scipys.logpdf(y).sum()
        )
        np.testing.assert_allclose(
            by_observation(model._inner, np.log([[2.0]]), True)[:, 0], pit, 1e-9
        )
        draws = model.simulate({"v": np.full(4000, 2)}, seed=1, size=1)[:, 0]
        assert (
            stats.ks_2samp(
                scipys.logpdf(draws), scipys.logpdf(scipys.rvs(4000, random_state=0))
            ).pvalue
            > 1e-3
        )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "log_ml", "maximum"),
    [
        ({"errors": "normal", "dynamic": False}, -10440.29, -10391.417),
        ({"errors": "normal"}, -10408.68, -10354.604),
        ({}, -10258.45, -10202.158),
    ],
)
def test_reference_values(shared, options, log_ml, maximum):
    y = 100 * pd.read_csv(shared / "data/stata_stocks.csv", index_col=0)
    model = sp.DCC(
        y, mean=False, prior={"omega": stats.halfnorm()}, initial_variance="sample", **options
    )
    # The simulator only finds the posterior here, so a few steps a cycle are enough.
    settings = sp.Settings(tempering="power", max_steps=10)
    fit = sp.sample(model, settings, groups=8, particles=128, nse=0.03, seed=1)
    assert_estimates(fit.log_ml, log_ml, 0.0125)
    assert sp.optimize(model, seed=1).value == pytest.approx(maximum, abs=2e-3)
    if not options:
        assert_mean(fit, "nu", 7.53, 0.005)
