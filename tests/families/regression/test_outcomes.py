"""Probit, binomial, ordered, Tobit and survival regressions, and frequency weights, against SciPy."""

import numpy as np
import pandas as pd
import pytest
import seqpost as sp
from gradient_checks import assert_gradient, near_prior
from newton_steps import newton_step
from scipy import special, stats
from support import assert_estimates

RNG = np.random.default_rng(7)
DATA = pd.DataFrame(
    {"x": RNG.normal(size=60), "n": RNG.integers(1, 9, 60), "w": RNG.integers(0, 4, 60)}
)
LATENT = 0.7 * DATA["x"] + RNG.normal(size=60)
DATA = DATA.assign(
    real=LATENT,
    yes=1 * (LATENT > 0),
    k=RNG.binomial(DATA["n"], special.expit(DATA["x"])),
    rank=np.digitize(LATENT, [-0.7, 0, 0.9]),
    seen=LATENT.clip(-0.5, 1),
    time=np.exp(LATENT),
    event=RNG.integers(0, 2, 60),
)


def ordered(law):
    def density(p, index):
        cuts = np.array([-np.inf, *p.filter(like="cutpoint"), np.inf])
        return np.log(law.cdf(cuts[DATA["rank"] + 1] - index) - law.cdf(cuts[DATA["rank"]] - index))

    return density


def tobit(p, index):
    law, y = stats.norm(index, p["sigma"]), DATA["seen"]
    return np.select([y == -0.5, y == 1], [law.logcdf(y), law.logsf(y)], law.logpdf(y))


def lifetimes(law):
    def density(p, index):
        frozen = law(p.get("sigma", 1), np.exp(index))
        return np.where(DATA["event"], frozen.logpdf(DATA["time"]), frozen.logsf(DATA["time"]))

    return density


def weibull(sigma, scale):
    return stats.weibull_min(1 / sigma, 0, scale)


LAWS = {
    "weibull": weibull,
    "exponential": weibull,
    "lognormal": lambda sigma, scale: stats.lognorm(sigma, 0, scale),
    "loglogistic": lambda sigma, scale: stats.fisk(1 / sigma, 0, scale),
}
CASES = {
    "probit": (
        sp.Probit,
        "yes",
        {},
        lambda p, i: stats.bernoulli.logpmf(DATA["yes"], special.ndtr(i)),
    ),
    "binomial": (
        sp.Logit,
        "k",
        {"trials": "n"},
        lambda p, i: stats.binom.logpmf(DATA["k"], DATA["n"], special.expit(i)),
    ),
    "binomial probit": (
        sp.Probit,
        "k",
        {"trials": "n"},
        lambda p, i: stats.binom.logpmf(DATA["k"], DATA["n"], special.ndtr(i)),
    ),
    "ordered logit": (sp.OrderedLogit, "rank", {}, ordered(stats.logistic)),
    "ordered probit": (sp.OrderedProbit, "rank", {}, ordered(stats.norm)),
    "tobit": (sp.Tobit, "seen", {"lower": -0.5, "upper": 1}, tobit),
    **{
        name: (sp.Survival, "time", {"event": "event", "law": name}, lifetimes(law))
        for name, law in LAWS.items()
    },
}


def build(name, data=DATA, **more):
    kind, outcome, options, _ = CASES[name]
    return kind.from_formula(f"{outcome} ~ x", data, **options, **more)


def a_point(model):
    values = {
        "Intercept": 0.2,
        "x": 0.6,
        "sigma": 0.8,
        "cutpoint(0|1)": -1,
        "cutpoint(1|2)": 0.1,
        "cutpoint(2|3)": 1.2,
    }
    p = pd.Series(values)[list(model.parameter_names)]
    return p, p.get("Intercept", 0) + p["x"] * DATA["x"]


@pytest.mark.parametrize("name", CASES)
def test_the_likelihood_is_scipys(name, backend):
    p, index = a_point(model := build(name))
    assert model.log_likelihood(p, device=backend) == pytest.approx(
        CASES[name][3](p, index).sum(), 1e-10
    )


@pytest.mark.parametrize("name", CASES)
def test_draws_have_a_score_of_zero_on_average(name):
    """Draws from any other law than the likelihood's would pull some parameter away."""
    rows = DATA.loc[DATA.index.repeat(400)].reset_index(drop=True).assign(event=1)
    model = build(name, rows)
    truth, _ = a_point(model)
    rows[CASES[name][1]] = model.simulate(truth, seed=1)[0]
    # With so many rows, one step from the truth gives the maximum likelihood estimate.
    error, standard_errors = newton_step(build(name, rows), truth)
    assert (standard_errors < 0.02).all()
    assert (abs(error) < 4 * standard_errors).all()


@pytest.mark.parametrize("name", CASES)
def test_from_the_fit_to_a_file_and_an_update(name, tmp_path):
    size = {"groups": 4, "particles": 128, "seed": 1}
    sp.sample(build(name, DATA[:45]), **size).save(tmp_path / "fit.nc")
    fit = sp.load(tmp_path / "fit.nc").update(DATA[45:])
    assert fit.model.log_likelihood(p := a_point(fit.model)[0]) == pytest.approx(
        build(name).log_likelihood(p)
    )
    predicted, effects = fit.predict({"x": [-1.0, 1.0]}), fit.marginal_effects()
    assert predicted.iloc[1, 0] != predicted.iloc[0, 0] and effects["mean"].iloc[-1] > 0
    assert fit.plot.predictive_check().axes


def test_predictions_are_means_over_the_draws():
    at = pd.DataFrame({"x": [0.5], "n": [7]})

    def both(name):
        fit = sp.sample(build(name), groups=4, particles=128, seed=1)
        d = fit.draws()
        return fit, fit.predict(at).iloc[0], d, d.get("Intercept", 0) + 0.5 * d["x"]

    _, row, d, index = both("tobit")
    noise = stats.norm.ppf((np.arange(2000) + 0.5) / 2000)[:, None]
    assert row["mean"] == pytest.approx(
        (index.to_numpy() + noise * d["sigma"].to_numpy()).clip(-0.5, 1).mean(), abs=1e-4
    )
    fit, row, d, index = both("binomial")
    assert row["mean"] == pytest.approx(7 * special.expit(index).mean())
    assert fit.predict({"x": [0.5]})["mean"][0] == pytest.approx(row["mean"] / 7)
    slopes = (
        stats.logistic.pdf(np.outer(DATA["x"], d["x"]) + d["Intercept"].to_numpy())
        * d["x"].to_numpy()
    )
    over_trials = np.average(slopes.mean(axis=1), weights=DATA["n"])
    assert fit.marginal_effects().loc["x", "mean"] == pytest.approx(over_trials, 1e-6)
    _, row, d, index = both("ordered probit")
    assert row[3] == pytest.approx(special.ndtr(index - d["cutpoint(2|3)"]).mean())
    fit, row, d, index = both("weibull")
    law = weibull(d["sigma"], np.exp(index))
    assert row["median"] == pytest.approx(law.median().mean())
    curve = fit.survival(at, [0, 2]).loc[0]
    np.testing.assert_allclose(
        curve.loc[2.0, ["survival", "upper"]], [law.sf(2).mean(), np.quantile(law.sf(2), 0.975)]
    )
    assert curve.loc[0.0, "survival"] == 1 and fit.plot.survival(at).axes


@pytest.mark.slow
@pytest.mark.parametrize(
    "make",
    [
        lambda d, **more: sp.LinearRegression.from_formula("real ~ x", d, **more),
        lambda d, **more: sp.Logit.from_formula("yes ~ x", d, prior=sp.GPrior(), **more),
        lambda d, **more: sp.Logit.from_formula("rank ~ x", d, outcomes=range(4), **more),
        lambda d, **more: sp.PoissonRegression.from_formula("k ~ x", d, exposure="n", **more),
        lambda d, **more: build("ordered logit", d, **more),
    ],
)
def test_weights_count_repeated_rows(make):
    weighted, repeated = make(DATA, weights="w"), make(DATA.loc[DATA.index.repeat(DATA["w"])])
    np.testing.assert_allclose(
        weighted.prior_draws(3, seed=1), repeated.prior_draws(3, seed=1), 1e-9
    )
    one, other = (
        sp.sample(model, groups=16, particles=96, seed=seed)
        for seed, model in enumerate([weighted, repeated])
    )
    assert_estimates(one.log_ml, other.log_ml.value, other.log_ml.nse)
    a, b = one.marginal_effects().iloc[-1], other.marginal_effects().iloc[-1]
    assert abs(a["mean"] - b["mean"]) < 5 * np.hypot(a["nse"], b["nse"])
    assert one.update(DATA[:5], overlap=0).model.size == 65


@pytest.mark.slow
def test_gradients_with_weights():
    multinomial = sp.Logit.from_formula("rank ~ x", DATA, weights="w")
    for model in (build("ordered probit", weights="w"), multinomial):
        assert_gradient(model, near_prior(model))


def test_ordered_outcomes_follow_their_own_order():
    words = np.array(["poor", "fair", "good", "best"])
    text = DATA.assign(rank=words[DATA["rank"]])
    with pytest.raises(sp.InputError, match="has no order"):
        build("ordered logit", text)
    theta, expected = np.array([[0.5, -1, 0, 1]]), build("ordered logit")
    typed = text.assign(rank=pd.Categorical(text["rank"], words, ordered=True))
    for model in (build("ordered logit", text, outcomes=words), build("ordered logit", typed)):
        assert model.parameter_names[1] == "cutpoint(poor|fair)"
        assert model.log_likelihood(theta) == expected.log_likelihood(theta)


def test_the_cutpoints_prior_has_its_factorial():
    """With sorted uniform chances, the shares of the classes are Dirichlet(1)."""
    model = sp.OrderedProbit.from_formula("rank ~ 1", DATA, prior={"cutpoints": stats.norm()})
    exact = (
        special.gammaln(np.bincount(DATA["rank"]) + 1).sum()
        + special.gammaln(4)
        - special.gammaln(64)
    )
    fit = sp.sample(model, groups=16, particles=256, seed=1)
    assert_estimates(fit.log_ml, exact, largest_nse=0.01)


def test_a_logit_of_counts_says_so():
    assert "look like counts" in " ".join(sp.Logit.from_formula("rank ~ x", DATA)._inner.warnings)


@pytest.mark.parametrize(
    ("name", "changes", "cause"),
    [
        ("binomial", {"k": 9}, "9 successes in"),
        ("binomial", {"n": 8.5}, "trials is 8.5"),
        ("probit", {"yes": DATA["rank"]}, "two outcomes"),
        ("tobit", {"seen": LATENT}, "beyond the limits"),
        ("weibull", {"event": 2}, "event is 2"),
        ("weibull", {"event": 0}, "every time is censored"),
        ("weibull", {"time": LATENT}, "survival time is positive"),
        ("ordered logit", {"x": 1}, "cutpoints stand for the intercept"),
        ("probit", {"w": -1}, "weights is -1"),
        ("probit", {"w": 0}, "every weight is zero"),
    ],
)
def test_bad_data_are_named(name, changes, cause):
    with pytest.raises(sp.InputError, match=cause):
        build(name, DATA.assign(**changes), weights="w")


def test_extras_as_arrays_and_with_gaps():
    x, gappy = DATA[["x"]].to_numpy(), DATA["event"].mask(DATA.index == 3)
    model = sp.Survival(x, DATA["time"].to_numpy(), event=gappy.to_numpy(), missing="drop")
    fit = sp.sample(model, groups=4, particles=256, seed=1)
    assert model.size == 59 and "Dropped 1" in fit.warnings[0]
    with pytest.raises(sp.InputError, match="need event"):
        fit.update((x[:2], [1.0, 2.0]))
    assert fit.update((x[:2] + 1, [1.0, 2.0], {"event": [1, 0]})).model.size == 61
