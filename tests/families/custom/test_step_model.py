"""Step functions: traced, or run on NumPy."""

import numpy as np
import pandas as pd
import posteriordb
import pytest
import seqpost as sp
from scipy import special, stats
from support import assert_estimates

PRIOR = {
    "mu": stats.norm(0, 0.001),
    "omega": stats.lognorm(2, scale=2e-6),
    "alpha": stats.beta(1, 6),
    "beta": stats.beta(6, 1.5),
}
VECTOR = {"b": sp.Dist(stats.uniform, 0.2, 0.6, shape=3)}


def garch(p, variance, y):
    e = y - p["mu"]
    following = p["omega"] + p["alpha"] * e * e + p["beta"] * variance
    return stats.norm(p["mu"], np.sqrt(variance)), following


def plainly(step, p, state, rows):
    total = 0
    for row in rows:
        density, state = step(p, state, row)
        total += density
    return total


@pytest.fixture
def no_compiler(monkeypatch):
    monkeypatch.setenv("CXX", "no-such-compiler")


def test_garch_is_the_built_in(returns, backend):
    built_in = sp.GARCH(returns[:70], initial_variance=1e-4)
    model = sp.StepModel(PRIOR, returns[:70], garch, start=lambda p: 1e-4)
    assert model.compiled and "SEQPOST_MODEL" in model.source
    at = model.prior_draws(20, seed=1)
    expected = built_in.log_likelihood(at, precision="double")
    np.testing.assert_allclose(model.log_likelihood(at, device=backend), expected, 1e-11)
    drawn = model.simulate(at, seed=1, size=5, device=backend)
    np.testing.assert_allclose(drawn, built_in.simulate(at, seed=1, size=5), 1e-9)


def test_on_numpy_it_gives_the_same_answers(returns, no_compiler):
    y, size = returns[:25], {"groups": 8, "particles": 256, "seed": 1}
    with pytest.warns(UserWarning, match="runs on NumPy.*compiler"):
        model = sp.StepModel(PRIOR, y, garch, start=1e-4)
    assert (model.compiled, model.source) == (False, None)
    settings = sp.Settings.paper(stopping="fixed", steps=2)
    fit = sp.sample(model, settings, **size)
    same = sp.sample(
        sp.GARCH(y, prior=PRIOR, initial_variance=1e-4), settings, precision="double", **size
    )
    pd.testing.assert_frame_equal(fit.predictive, same.predictive, rtol=1e-6)
    ours, theirs = (f.forecast(3, paths=2).loc[3] for f in (fit, same))
    gap = ours["volatility"] - theirs["volatility"]
    assert abs(gap) < 5 * np.hypot(ours["volatility_nse"], theirs["volatility_nse"])
    assert len(fit.update(returns[:27]).predictive) == 27


def matrices(p, state, y):
    b = p["b"]
    table = np.zeros((len(b), 2, 2))
    table[:, 0, 0], table[:, 1, 1] = b[:, 0] - 0.5, 1 + b[:, 1]
    table[:, 0, 1] = table[:, 1, 0] = b[:, 2]
    state = np.linalg.solve(table + y * np.eye(2), state[..., None])[..., 0]
    square = np.einsum("nij,nkj->nik", table, table) + np.eye(2)
    value = np.linalg.slogdet(table)[1] + np.linalg.inv(np.linalg.cholesky(square)).sum(axis=(1, 2))
    return value + np.linalg.det(table) + np.tanh(state).mean(axis=1), np.tanh(state)


def functions(p, state, y):
    a, b, c = p["b"].T
    value = (
        np.sin(40 * a * y) + np.cos(b) + np.arctan(9 * c * y) + np.tan(a) + np.abs(y) ** b + a**-2.5
    )
    value += special.gammaln(a) + special.erf(b) + special.log_ndtr(-60 * c) + special.logit(a)
    value += special.logsumexp(p["b"] * y, axis=1) + np.clip(a, 0.3, 0.5) + (a > b) * c + 7 * a % b
    value += np.where((a > 0.5) | ~(y < 0), special.gammainc(9 * a, 9 * b), p["b"].max(axis=1))
    return value + special.softmax(p["b"], axis=1)[:, 0] + np.sign(y) * np.hypot(a, b), state


def branches(p, state, y):
    count, level = state
    if y > 0.5 and count > 1:
        return -p["b"][:, 0] * level, (count + 1, level + p["b"][:, 1])
    return p["b"][:, 2] if y < 0 else 0.0, (count + 1, 0.5 * level)


def particles_last(p, state, y):
    joint = np.array([state[0] * p["b"][:, 0], state[1] * np.exp(y * p["b"][:, 1])])
    return np.log(joint.sum(axis=0)), joint / joint.sum(axis=0)


@pytest.mark.parametrize(
    ("step", "start", "wide"),
    [
        (matrices, np.ones(2), np.ones((9, 2))),
        (functions, None, None),
        (branches, (0, 1.0), (0, 1.0)),
        (particles_last, np.array([0.3, 0.7]), np.array([0.3, 0.7])),
    ],
)
def test_numpy_and_scipy_are_traced(step, start, wide):
    y = np.random.default_rng(1).normal(size=12)
    model = sp.StepModel(VECTOR, y, step, start)
    assert model.compiled
    p = {"b": np.random.default_rng(2).uniform(0.2, 0.8, (9, 3))}
    np.testing.assert_allclose(model.log_likelihood(p), plainly(step, p, wide, y), 1e-10)


LAWS = {
    "t": (4.5, 1, 2),
    "cauchy": (1, 2),
    "laplace": (1, 2),
    "logistic": (1, 2),
    "gumbel_r": (1, 2),
    "uniform": (0, 5),
    "expon": (0, 2),
    "halfnorm": (0, 2),
    "lognorm": (0.7, 0, 2),
    "gamma": (2.5, 0, 2),
    "invgamma": (2.5, 0, 2),
    "weibull_min": (1.5, 0, 2),
    "beta": (2, 3, 0, 4),
    "poisson": (3.5,),
    "bernoulli": (0.3,),
    "binom": (40, 0.1),
    "nbinom": (2.5, 0.4),
}


DISCRETE = ["poisson", "bernoulli", "binom", "nbinom"]
WITH_CDF = [name for name in LAWS if name not in [*DISCRETE, "beta"]]


@pytest.mark.slow
@pytest.mark.parametrize("names", [WITH_CDF, ["beta"], DISCRETE])
def test_each_distribution_has_scipys_density_pit_and_draws(names):
    """One kernel serves several families, and a regressor says which one each row has."""

    def step(p, state, y, x):
        number = next((i for i in range(1, len(names)) if x[0] == i), 0)
        first, *rest = LAWS[names[number]]
        return getattr(stats, names[number])(np.where(p["a"] > 99, 0, first), *rest), state

    y = np.array([[1.0, 1, 1] if name == "bernoulli" else [1.0, 2, 3] for name in names])
    numbers = np.repeat(np.arange(len(names)), 3)[:, None]
    model = sp.StepModel({"a": stats.norm()}, y.ravel(), step, exog=numbers)
    assert model.compiled
    record = sp.sample(model, sp.Settings.paper(), groups=2, particles=64, seed=1).predictive
    simulated = model.prior_predictive(4000, seed=1)
    for number, name in enumerate(names):
        law, rows = getattr(stats, name)(*LAWS[name]), slice(3 * number, 3 * number + 3)
        log_density = law.logpmf if name in DISCRETE else law.logpdf
        np.testing.assert_allclose(
            record["log_pl"].iloc[rows], log_density(y[number]), err_msg=name
        )
        if name in WITH_CDF:
            np.testing.assert_allclose(record["pit"].iloc[rows], law.cdf(y[number]), err_msg=name)
        draws = simulated[:, rows].ravel()
        for cut in law.ppf([0.1, 0.5, 0.9]):
            below = int((draws <= cut).sum())
            assert stats.binomtest(below, draws.size, law.cdf(cut)).pvalue > 1e-5, name


@pytest.mark.slow
def test_two_outcomes_and_a_regressor():
    rng, cov = np.random.default_rng(3), np.array([[1, 0.8], [0.8, 2]])
    x = rng.normal(size=40)
    y = pd.DataFrame(rng.multivariate_normal([0, 0], cov, 40) + x[:, None], columns=["u", "v"])

    def step(p, state, y, x):
        return sp.MultivariateNormal(x["x"] * np.ones(2), p["S"]), state

    model = sp.StepModel(
        {"S": stats.invwishart(5, np.eye(2))}, y, step, exog=pd.DataFrame({"x": x})
    )
    assert model.compiled
    fit, errors = sp.sample(model, seed=1), y.to_numpy() - x[:, None]
    after = np.eye(2) + errors.T @ errors
    truth = special.multigammaln(22.5, 2) - special.multigammaln(2.5, 2) - 40 * np.log(np.pi)
    assert_estimates(fit.log_ml, truth - 22.5 * np.linalg.slogdet(after)[1])
    ahead = fit.forecast(20, exog=np.arange(20.0)).loc[20]
    assert list(ahead.index) == ["u", "v"]
    assert (abs(ahead["mean"] - 19) < 5 * ahead["mean_nse"]).all()
    assert (
        abs(ahead["volatility"] - np.sqrt(np.diag(after) / 42)) < 5 * ahead["volatility_nse"]
    ).all()
    assert model.simulate(fit.theta[:2, :3], seed=1).shape == (2, 3, 40, 2)


def test_what_cannot_be_traced_runs_on_numpy():
    def step(p, state, y):
        return np.log(special.i0(p["b"][:, 0] * y + state)), state + 0.1

    with pytest.warns(UserWarning, match=r"because it calls i0 \(.*test_step_model.py, line"):
        model = sp.StepModel(VECTOR, [1.0, 2.0, 3.0], step, start=0.0)
    p = {"b": np.full((1, 3), 0.5)}
    np.testing.assert_allclose(model.log_likelihood(p), plainly(step, p, 0.0, [1, 2, 3]))
    assert sp.check_model(model)


def with_an_if(p, state, y):
    if p["b"][:, 0] > y:
        return 0.0, state
    return -1.0, state


@pytest.mark.parametrize(
    ("step", "cause"),
    [
        (with_an_if, r'(?s)if p\["b"\]\[:, 0\] > y.*np.where'),
        (lambda p, s, y: (-np.sum(p["b"] ** 2), s), "mixes the particles"),
        (lambda p, s, y: (p["b"] * y, s), r"log densities of shape \(118, 3\)"),
        (lambda p, s, y: p["b"][:, 0], "must return a pair"),
        (lambda p, s, y: (p["c"], s), "KeyError: 'c'"),
        (lambda p, s, y: (stats.norm(y * p["b"][:, 0]), s), "depend on the outcome"),
    ],
)
def test_mistakes_are_named(step, cause):
    with pytest.raises(sp.InputError, match=cause):
        sp.StepModel(VECTOR, [1.0, 2.0], step)


@pytest.mark.slow
@pytest.mark.parametrize("build", posteriordb.MODELS)
def test_posteriordb(shared, build):
    fit, gaps = posteriordb.fit_and_compare(build, shared / "posteriordb")
    assert fit.model.compiled and not fit.warnings
    assert np.abs(list(gaps.values())).max() < 0.05
    if build is posteriordb.eight_schools:
        assert_estimates(fit.log_ml, -31.311, slack=0.0005)
