"""A VAR whose newest rows are incomplete: its nowcast, its updates and their news."""

import numpy as np
import pandas as pd
import pytest
import seqpost as sp
from scipy import special, stats
from seqpost._api.fit import inner_fit
from seqpost._model.model import inner_model
from seqpost._results.agreement import require_agreement
from several_plainly import simulated_var, var_posterior
from support import assert_estimates, assert_within

PLAIN = sp.Minnesota(sum_of_coefficients=False, initial_observation=False)
SIZE = {"groups": 16, "particles": 256, "seed": 1, "threads": 1}
SMALL = {"groups": 2, "particles": 64, "seed": 1, "threads": 1}
WHOLE = simulated_var(2, 28, 3)
# The sample is short and the published values are far out, so they move the parameters.
WHOLE.iloc[24:, 1] += [4, 7, 7, 7]


def vintage(first_ends, second_ends):
    """Returns the data with so many values of each series."""
    known = np.arange(len(WHOLE))[:, None] < [first_ends, second_ends]
    return WHOLE.where(known).iloc[: max(first_ends, second_ends)]


def brute_force(data, steps, complete=24, draws=200_000):
    """Simulates from the posterior of the complete rows, and weighs by the values published since.

    Returns the weights, the coefficients and the paths, by draw.
    """
    rng, levels = np.random.default_rng(0), data.to_numpy()
    y, x = levels[1:complete], np.column_stack([levels[: complete - 1], np.ones(complete - 1)])
    psi = np.array([np.polyfit(s[:-1], s[1:], 1, full=True)[1][0] for s in y.T]) / (len(y) - 3)
    grid = np.linspace(0.005, 3, 200)
    forms = [var_posterior(y, x, np.eye(3, 2), np.r_[g**2 / psi, 1e7], psi) for g in grid]
    logs = [form[0] for form in forms] + stats.gamma.logpdf(grid, 1.640388, scale=0.312311)
    chosen = rng.choice(len(grid), draws, p=special.softmax(logs))
    means, spreads, scales = (np.array([form[i] for form in forms]) for i in (1, 2, 3))
    normal = rng.standard_normal((draws, 2, 4 + len(y)))
    outer = np.linalg.cholesky(scales)[chosen]
    sigma = outer @ np.linalg.inv(normal @ normal.swapaxes(1, 2)) @ outer.swapaxes(1, 2)
    root = np.linalg.cholesky(sigma)
    noise = np.linalg.cholesky(spreads)[chosen] @ rng.standard_normal((draws, 3, 2))
    coefficients = means[chosen] + noise @ root.swapaxes(1, 2)

    now, log_weights, paths = np.tile(y[-1], (draws, 1)), np.zeros(draws), []
    for row in [*levels[complete:], *np.full((steps, 2), np.nan)]:
        mean = (now[:, None] @ coefficients[:, :2])[:, 0] + coefficients[:, 2]
        now = mean + (root @ rng.standard_normal((draws, 2, 1)))[..., 0]
        for series in np.flatnonzero(np.isfinite(row)):  # There is at most one.
            variance = sigma[:, series, series]
            log_weights += stats.norm.logpdf(row[series], mean[:, series], np.sqrt(variance))
            now += sigma[:, series] * ((row[series] - now[:, series]) / variance)[:, None]
        paths.append(now)
    return special.softmax(log_weights), coefficients, np.stack(paths, axis=1)


def weighted(weights, values):
    """Returns the mean of each of a draw's values, and its simulation error."""
    values = values.reshape(len(values), -1)
    mean = weights @ values
    return mean, np.sqrt(weights**2 @ (values - mean) ** 2)


@pytest.fixture(scope="module")
def fit():
    return sp.sample(sp.VAR(vintage(24, 26), 1, PLAIN), **SIZE)


def test_the_published_part_moves_the_parameters_the_nowcast_and_the_forecast(fit):
    weights, coefficients, paths = brute_force(vintage(24, 26), 2)
    assert fit.reliable and "2 more rows, to 1966Q2, waiting for y0" in str(fit)
    table, (truth, error) = fit.coefficients(), weighted(weights, coefficients.swapaxes(1, 2))
    assert_within(table["mean"], table["nse"], truth, 16, error, largest_nse=0.03)
    assert (abs(truth - coefficients.mean(axis=0).T.ravel()) / table["nse"]).max() > 12

    late, ahead = fit.nowcast(), fit.forecast(2)
    assert [(str(date), name) for date, name in late.index] == [("1966Q1", "y0"), ("1966Q2", "y0")]
    for table, values in [(late, paths[:, :2, 0]), (ahead, paths[:, 2:])]:
        values = values.reshape(len(values), -1)
        mean, error = weighted(weights, values)
        assert_within(table["mean"], table["mean_nse"], mean, 16, error, largest_nse=0.1)
        variance, error = weighted(weights, (values - mean) ** 2)
        sd, nse = np.sqrt(variance), table["volatility_nse"]
        assert_within(table["volatility"], nse, sd, 16, error / 2 / sd, largest_nse=0.1)


def test_steps_and_given_dates_count_from_the_newest_row(fit):
    table = fit.forecast(2, given={"y1": {"1966Q4": 3.0}}, dates=True, paths=1)
    assert list(table.index.unique("date").astype(str)) == ["1966Q3", "1966Q4"]
    assert table.loc[("1966Q4", "y1"), "mean"] == pytest.approx(3)
    # A late value can be given too, and a published one cannot.
    low, high = (
        fit.forecast(given={"y0": {"1966Q2": v}}, paths=1)["mean"][1, "y0"] for v in (0, 9)
    )
    assert high - low > 3
    with pytest.raises(sp.InputError, match="y1 at 1966-04-01, which is not after the sample"):
        fit.forecast(given={"y1": {"1966Q2": 0.0}})


def known(fit):
    return fit.model._inner.published().values


@pytest.mark.parametrize("has_dates", [True, False])
def test_an_update_takes_late_values_and_loses_none(has_dates, tmp_path):
    def data(*ends):
        return vintage(*ends) if has_dates else vintage(*ends).reset_index(drop=True)

    sp.sample(sp.VAR(data(24, 26), 1, PLAIN), **SMALL).save(tmp_path / "fit.nc")
    fit = sp.load(tmp_path / "fit.nc")
    assert fit.update(data(24, 26)) is fit
    for ends in [(24, 27), (25, 26), (26, 26), (28, 27)]:
        updated = fit.update(data(*ends), threads=1)
        np.testing.assert_array_equal(known(updated), data(*ends)[1:])
        assert updated.model.size == min(ends) - 1
    np.testing.assert_array_equal(
        known(fit.update(sp.VAR(data(24, 27), 1, PLAIN))), data(24, 27)[1:]
    )

    only_the_late_value = data(25, 0)[24:]
    overlap = None if has_dates else 2
    with pytest.raises(sp.InputError, match="y0 has no value at"):
        fit.update(data(28, 28)[26:])
    if has_dates:
        np.testing.assert_array_equal(known(fit.update(only_the_late_value)), data(25, 26)[1:])
    else:
        with pytest.raises(sp.InputError, match="Pass overlap=2"):
            fit.update(data(26, 26)[24:])
    updated = fit.update(data(26, 26)[24:], overlap=overlap)
    np.testing.assert_array_equal(known(updated), data(26, 26)[1:])
    revised = data(26, 26).copy()
    revised.iloc[25, 1] += 1
    with pytest.raises(sp.InputError, match="revised"):
        fit.update(revised)


def test_news_adds_up_to_the_revision(fit):
    earlier = sp.sample(sp.VAR(vintage(24, 24), 1, PLAIN), **SIZE)
    table = fit.news(earlier).loc["1966Q3", "y0"]
    sources = ["earlier forecast", "y1, 1966Q1", "y1, 1966Q2", "parameters", "new forecast"]
    assert list(table.index) == sources
    assert table["mean"][:-1].sum() == pytest.approx(table["mean"]["new forecast"])
    np.testing.assert_allclose(table["published"][1:3], WHOLE["y1"][24:26])
    for source, data, steps in [
        (sources[0], vintage(24, 24), 3),
        (sources[-1], vintage(24, 26), 1),
    ]:
        weights, _, paths = brute_force(data, steps, draws=50_000)
        truth, error = weighted(weights, paths[:, -1, 0])
        row = table.loc[source]
        assert_within(row["mean"], row["mean_nse"], truth, 16, error, largest_nse=0.1)
    with pytest.raises(sp.InputError, match="lacks or revises"):
        earlier.news(fit)
    with pytest.raises(sp.InputError, match="end at different rows"):
        sp.pool({"earlier": earlier, "later": fit}).forecast()


def test_an_edge_that_few_draws_agree_with_has_no_nse():
    data = sp.datasets.us_macro()[["growth", "unemployment"]]
    data.iloc[-6:, 0] = np.nan
    data.iloc[-5:, 1] += 10 * (-1) ** np.arange(5)
    fit = sp.sample(sp.VAR(data, 1), **SMALL | {"particles": 256})
    assert "Few draws agree with the incomplete last rows" in " ".join(fit.warnings)
    assert np.isinf(fit.nowcast()["mean_nse"]).all()


def test_other_gaps_are_refused():
    with pytest.raises(sp.InputError, match="y0 ends early"):
        sp.VAR(vintage(15, 28), 1)
    with pytest.raises(sp.InputError, match=r"missing value \(NaN\) at position 5"):
        sp.VAR(vintage(24, 26).drop(WHOLE.index[5]).reindex(WHOLE.index[:26]), 1)
    with pytest.raises(sp.InputError, match="nothing to nowcast"):
        sp.sample(sp.VAR(WHOLE, 1, PLAIN), **SMALL).nowcast()


def test_a_file_keeps_its_edge_unless_a_series_has_stopped(tmp_path):
    for ends, rows in [((24, 26), 26), ((15, 28), 15)]:
        vintage(*ends).to_csv(tmp_path / "data.csv", index_label="date")
        read = sp.read_returns(tmp_path / "data.csv", columns="all", kind="level")
        np.testing.assert_allclose(read, vintage(*ends)[:rows])


def test_regressors_follow_the_edge():
    oil = pd.DataFrame({"oil": np.random.default_rng(0).normal(size=28)}, WHOLE.index)
    data = vintage(24, 26).assign(y0=lambda frame: frame["y0"] + 50 * oil["oil"])
    oil.iloc[25] = 3
    fit = sp.sample(sp.VAR(data, 1, sp.Minnesota(stationary=True), exog=oil[:26]), **SMALL)
    assert fit.nowcast()["mean"].iloc[-1] == pytest.approx(150, abs=20)
    assert len(fit.forecast(2, exog=oil[26:], paths=1)) == 4
    with pytest.raises(sp.InputError, match="the sample runs to 1966-04-01"):
        fit.forecast(2, exog=oil[24:26])


def test_news_is_of_one_fit_and_its_own_regressors(tmp_path):
    oil, gas = np.random.default_rng(0).normal(size=(2, 28, 1))

    def fitted(end, exog=oil):
        return sp.sample(sp.VAR(WHOLE[:end], 1, PLAIN, exog=exog[:end]), **SMALL)

    earlier, later = fitted(24), fitted(25)
    table = later.news(earlier, exog=oil[25:26])
    for other in (earlier, fitted(26)):
        with pytest.raises(sp.InputError, match="news was computed on another fit"):
            other.report(tmp_path / "fit.html", news=table)
    with pytest.raises(sp.InputError, match="the same regressors"):
        later.news(fitted(24, gas), exog=oil[25:26])


def exact_log_ml(complete=24):
    """Returns log ML of `vintage(complete, complete + 2)`, and that of its complete rows alone.

    The last row's published value is a t, and the missing value before it is summed over a grid.
    """
    levels = WHOLE.to_numpy()
    y, x = levels[1:complete], np.column_stack([levels[: complete - 1], np.ones(complete - 1)])
    psi = np.array([np.polyfit(s[:-1], s[1:], 1, full=True)[1][0] for s in y.T]) / (len(y) - 3)
    lambdas, missing = np.linspace(0.02, 3, 75), np.linspace(-25, 25, 51) + y[-1, 0]
    whole, alone = np.empty((len(lambdas), len(missing))), np.empty(len(lambdas))
    for i, tightness in enumerate(lambdas):
        prior = np.eye(3, 2), np.r_[tightness**2 / psi, 1e7], psi
        alone[i] = var_posterior(y, x, *prior)[0]
        for j, value in enumerate(missing):
            row, last = [value, levels[complete, 1]], np.array([value, levels[complete, 1], 1])
            longer = np.vstack([y, row]), np.vstack([x, [*y[-1], 1]])
            log_ml, b, spread, scale = var_posterior(*longer, *prior)
            dof = len(y) + 4
            width = np.sqrt(scale[1, 1] * (1 + last @ spread @ last) / dof)
            score = (levels[complete + 1, 1] - last @ b[:, 1]) / width
            log_t = -special.betaln(0.5, dof / 2) - (dof + 1) / 2 * np.log1p(score**2 / dof)
            whole[i, j] = log_ml + log_t - np.log(width * np.sqrt(dof))
    log_prior = stats.gamma.logpdf(lambdas, 1.640388, scale=0.312311) + np.log(np.diff(lambdas)[0])
    return special.logsumexp(whole + log_prior[:, None]), special.logsumexp(alone + log_prior)


def test_log_ml_is_the_density_of_every_published_value(fit, tmp_path):
    whole, alone = exact_log_ml()
    assert whole < alone - 5
    assert_estimates(fit.log_ml, whole, 0.002, largest_nse=0.04)
    assert_estimates(fit.log_ml_smc, whole, 0.002, largest_nse=0.06)
    (line,) = [line for line in str(fit).splitlines() if line.startswith("of the ragged edge")]
    assert float(line.split()[4]) == pytest.approx(whole - alone, abs=0.15)

    fit.save(tmp_path / "fit.nc")
    assert str(sp.load(tmp_path / "fit.nc", model=fit.model)) == str(fit)
    for ends in [(24, 24), (24, 27)]:
        with pytest.raises(sp.InputError, match="incomplete last rows differ"):
            sp.load(tmp_path / "fit.nc", model=sp.VAR(vintage(*ends), 1, PLAIN))
    updated = sp.sample(sp.VAR(vintage(24, 25), 1, PLAIN), **SIZE).update(vintage(24, 26))
    assert_estimates(updated.log_ml, whole, 0.002, largest_nse=0.04)


def test_a_hypothesis_is_weighed_on_the_complete_rows(fit):
    """So far in a tail the sampler runs again, and its log ML is set against the fit's."""
    complete = sp.sample(sp.VAR(vintage(24, 24), 1, PLAIN), **SIZE | {"seed": 2})
    one, other = (each.hypothesis("lambda > 2", threads=1).probability for each in (fit, complete))
    assert other.value < 0.01
    assert_within(one.value, one.nse, other.value, 16, other.nse, largest_nse=other.value / 10)


@pytest.mark.slow
def test_a_var_compares_only_with_models_of_the_same_published_values(fit):
    def noise(data):
        """Returns a model of the same rows whose likelihood itself takes the gaps."""

        def system(p):
            loadings = {"transition": [[0.5]], "state_cov": [[1.0]], "design": [[1.0], [1.0]]}
            return loadings | {"obs_cov": [[p["sd"] ** 2, 0], [0, p["sd"] ** 2]]}

        return sp.StateSpace({"sd": stats.halfnorm(0, 5)}, data[1:], system, lambda p: ([0], [[4]]))

    def agreement(other):
        return require_agreement({"fit": inner_fit(fit), "other": inner_model(other)})

    assert agreement(noise(vintage(24, 26))) == agreement(sp.VAR(vintage(24, 26), 1)) == []
    for ends, cause in [((24, 24), r"observations \(25 and 23\)"), ((25, 26), "outcomes")]:
        for other in (noise(vintage(*ends)), sp.VAR(vintage(*ends), 1)):
            with pytest.raises(sp.InputError, match=cause):
                agreement(other)
    assert sp.table({"a": fit}).to_frame().loc["observations", ("a", "mean")] == 25

    table = sp.compare({"var": fit, "noise": noise(vintage(24, 26))}, **SMALL)
    assert table["log_score"].isna().all() and "scores of var end before" in repr(table)
    with pytest.raises(sp.InputError, match="scores of var end before"):
        table.diebold_mariano()
