"""The particle filter, against exact filters."""

import itertools
from pathlib import Path

import hidden_models as known
import numpy as np
import pandas as pd
import pytest
import seqpost as sp
from scipy import stats
from seqpost._model.rows import by_observation
from support import assert_estimates, assert_within

Y = known.noisy_ar_data(24, 5)
GAPPED = np.where(np.arange(24) == 3, np.nan, Y)
SMALL = {"groups": 16, "particles": 64, "seed": 1}


def assert_unbiased(model, at, truth, count, **options):
    ratios = np.exp(
        model.log_likelihood({k: np.full(count, v) for k, v in at.items()}, **options) - truth
    )
    assert len(set(ratios)) == count
    assert_within(ratios.mean(), ratios.std() / count**0.5, 1, count, largest_nse=0.1)


def test_the_estimate_has_no_bias(backend):
    y, count = (GAPPED[:6], 64) if backend == "cuda" else (GAPPED, 20_000)
    at = {"rho": 0.7, "vx": 1.2, "vy": 0.4}
    assert_unbiased(
        known.noisy_ar_simulated(y, state_particles=128),
        at,
        known.noisy_ar_likelihood(y, **at),
        count,
        device=backend,
    )


def test_cuda_draws_and_smooths_as_the_cpu_does(gpu):
    from seqpost._native.devices import choose_device

    model = known.noisy_ar_simulated(Y[:5], state_particles=128)
    theta = np.zeros((3, 2))
    histories = [
        model._inner.filter_history(theta, 2, choose_device(device, 1)) for device in ("cpu", gpu)
    ]
    # The random numbers follow from the parameters' last bits, so only exact ones serve.
    np.testing.assert_allclose(*histories, 1e-9)
    np.testing.assert_allclose(
        *(model.simulate(theta.T, seed=1, device=device) for device in ("cpu", gpu)), 1e-9
    )


def test_a_model_in_a_cu_file():
    kind = sp.register_model(
        "noisy_ar",
        Path(__file__).parent / "noisy_ar.cu",
        prior=known.NOISY_AR_PRIOR,
        functions=["x"],
    )
    fit = sp.sample(kind(Y), **SMALL)
    assert_estimates(fit.log_ml, known.noisy_ar_log_ml(Y))
    assert "x_smoothed" in fit.states() and sp.check_model(kind(Y, state_particles=64), draws=16).ok


def test_counts_with_several_hidden_parts_and_a_regressor():
    """The state is a chain of two values, so the exact likelihood is a product of matrices."""
    rng = np.random.default_rng(0)
    counts, x = rng.poisson(4, 15), pd.DataFrame({"z": rng.normal(size=15)})

    def move(p, state, x):
        return {
            "high": stats.bernoulli(np.where(state["high"] > 0, p["stay"], 0.2)),
            "was": state["high"],
        }

    def observe(p, state, x):
        return stats.poisson(np.exp(1 + state["high"] + 0.1 * x["z"]))

    model = sp.LatentModel(
        {"stay": stats.uniform()},
        counts,
        lambda p: {"high": stats.bernoulli(0.5), "was": 0},
        move,
        observe,
        exog=x,
        state_particles=64,
    )
    chances = np.array([0.5, 0.5])
    for count, z in zip(counts, x["z"], strict=True):
        chances = (
            chances
            * stats.poisson.pmf(count, np.exp([1, 2] + 0.1 * z * np.ones(2)))
            @ [[0.8, 0.2], [0.3, 0.7]]
        )
    assert_unbiased(model, {"stay": 0.7}, np.log(chances.sum()), 8000)
    assert model._inner.state_names == ("high", "was")


@pytest.fixture(scope="module")
def fit():
    return sp.sample(known.noisy_ar_simulated(GAPPED), **SMALL)


@pytest.mark.slow
def test_everything_agrees_with_the_kalman_filter(fit):
    exact = sp.sample(known.noisy_ar_exactly(GAPPED), seed=1)
    assert_estimates(fit.log_ml, known.noisy_ar_log_ml(GAPPED))
    assert not fit.warnings and "state particles" in fit.method
    own, truth = fit.states(), exact.states().rename(columns=lambda name: name.replace("_0", ""))
    sds = (truth["state_upper"] - truth["state_lower"]).to_numpy()[:, None] / 3.92
    # A tail's quantile, from about a thousand independent paths.
    assert (abs(own - truth) / sds).max(axis=None) < 4.5 * 0.085
    record, expected = fit.predictive, exact.predictive
    assert_within(
        record["log_pl"],
        record["nse"],
        expected["log_pl"],
        16,
        expected["nse"] + 1e-9,
        largest_nse=0.2,
    )
    np.testing.assert_allclose(record["pit"], expected["pit"], atol=0.03)
    ahead, truth = fit.forecast(40, paths=64), exact.forecast(40)
    assert_within(
        ahead["q0.95"], ahead["q0.95_nse"], truth["q0.95"], 16, truth["q0.95_nse"], largest_nse=0.2
    )


@pytest.mark.slow
def test_a_file_a_design_and_an_update(fit, tmp_path):
    model = known.noisy_ar_simulated(GAPPED)
    fit.save(tmp_path / "fit.nc")
    loaded = sp.load(tmp_path / "fit.nc", model=model)
    assert loaded.forecast(1).equals(fit.forecast(1))
    assert_estimates(
        loaded.update([0.5, -1.0]).log_ml, known.noisy_ar_log_ml(np.append(GAPPED, [0.5, -1.0]))
    )
    replays = [
        sp.sample(model, design=loaded.design, threads=n, batch_groups=5 * n, **SMALL)
        for n in (1, 2)
    ]
    assert replays[0].log_ml == replays[1].log_ml
    np.testing.assert_array_equal(replays[0].theta, replays[1].theta)
    with pytest.raises(sp.InputError, match="the densities differ"):
        sp.load(
            tmp_path / "fit.nc",
            model=sp.LatentModel(known.NOISY_AR_PRIOR, GAPPED, *[lambda p, x=0: stats.norm(x)] * 3),
        )


def walk(y, observe, **options):
    dated = pd.Series(y, pd.date_range("2020-01-01", periods=len(y)))
    return sp.LatentModel(
        {"s": stats.uniform(0.5, 0.5)},
        dated,
        lambda p: stats.norm(),
        lambda p, x: stats.norm(x, p["s"]),
        observe,
        **options,
    )


@pytest.mark.slow
def test_an_outlier_and_an_impossible_value_are_dated():
    y = np.where(np.arange(5) == 3, 9.0, Y[:5] / 4)
    model = walk(y, lambda p, x: stats.norm(x, 0.5), state_particles=64)
    fit = sp.sample(model, groups=4, particles=64, nse=1, seed=1)
    collapses = fit.diagnostics.query("check == 'filter_collapse' and not passed")
    assert collapses["at"].tolist() == [4]
    assert any("collapses" in warning and "2020-01-04" in warning for warning in fit.warnings)
    with pytest.raises(sp.InputError, match=r"observation 4 \(2020-01-04\) impossible"):
        sp.sample(walk(50 * (y == 9), lambda p, x: stats.uniform(x - 1, 2)))


def test_mistakes_are_named():
    with pytest.raises(sp.InputError, match="observe must return a distribution"):
        walk(Y, lambda p, x: x)
    with pytest.raises(sp.InputError, match=r"uses stats.skewnorm \(.*test_latent.py, line"):
        walk(Y, lambda p, x: stats.skewnorm(1, x))
    with pytest.raises(sp.InputError, match="no peak to climb"):
        sp.optimize(known.noisy_ar_simulated(Y))


@pytest.mark.parametrize("df", [None, pytest.param(5.0, marks=pytest.mark.slow)])
def test_a_joint_law_gives_the_marginal_of_the_series_that_are_seen(df):
    """The state is certain, so the filter has no error."""
    mean, shape = (
        np.array([0.5, -1, 2]),
        np.array([[1, 0.6, -0.3], [0.6, 2, 0.5], [-0.3, 0.5, 1.5]]),
    )
    is_seen = np.array(list(itertools.product([True, False], repeat=3)))
    y = np.where(is_seen, np.random.default_rng(0).normal(size=(8, 3)), np.nan)

    def observe(p, x):
        centre = x[:, None] * mean
        return sp.MultivariateT(centre, shape, df) if df else sp.MultivariateNormal(centre, shape)

    model = sp.LatentModel(
        {"a": stats.norm()}, y, lambda p: p["a"], lambda p, x: x, observe, state_particles=64
    )
    densities, chances = [], []
    for row, seen in zip(y[:-1], is_seen, strict=False):
        gap, own, count = (row - mean)[seen], shape[seen][:, seen], seen.sum()
        law = stats.multivariate_t(None, own, df) if df else stats.multivariate_normal(None, own)
        distance = gap @ np.linalg.solve(own, gap)
        densities.append(law.logpdf(gap))
        chances.append(
            stats.f.sf(distance / count, count, df) if df else stats.chi2.sf(distance, count)
        )
    for wants_cdf, truth in enumerate([[*densities, 0], [*chances, np.nan]]):
        computed = by_observation(model._inner, np.ones((1, 1)), bool(wants_cdf))
        np.testing.assert_allclose(computed.ravel(), truth, 1e-9, 1e-12)
