"""Group terms, against dense normals, brute-force integrals and published values."""

import numpy as np
import pandas as pd
import pytest
import seqpost as sp
from gradient_checks import assert_gradient, near_prior
from multilevel_models import REFERENCES
from newton_steps import newton_step
from scipy import special, stats
from support import assert_estimates, assert_within

RNG = np.random.default_rng(3)
DATA = pd.DataFrame(
    {"g": RNG.choice(list("abcdefgh"), 64), "h": RNG.integers(0, 5, 64), "x": RNG.normal(size=64)}
)
INDEX = 0.5 * DATA["x"] + DATA["g"].map(dict(zip("abcdefgh", RNG.normal(size=8), strict=True)))
DATA = DATA.assign(
    y=INDEX + RNG.normal(size=64),
    yes=1 * (RNG.random(64) < special.expit(INDEX)),
    k=RNG.poisson(np.exp(INDEX)),
)
SAME = 1.0 * (DATA["g"].to_numpy(str)[:, None] == DATA["g"].to_numpy(str))
X = np.column_stack([np.ones(64), DATA["x"]])
SIZE = {"groups": 16, "particles": 512, "seed": 1}


def natural(model, theta):
    inner = model._inner
    return {name: value[0] for name, value in inner.reported(inner.natural(theta.T)).items()}


def covariance(p):
    sds = np.array([p.get("sd(Intercept|g)", 0), p.get("sd(x|g)", 0)])
    return np.outer(sds, sds) * (np.eye(2) + p.get("cor(Intercept,x|g)", 0) * (1 - np.eye(2)))


@pytest.mark.parametrize(
    ("term", "prior"),
    [
        ("(1 + x | g)", None),
        ("(x || g)", None),
        ("(0 + x | g)", None),
        ("(x | g)", {"covariance": stats.invwishart(4, np.eye(2))}),
    ],
)
def test_a_normal_outcome_integrates_exactly(term, prior):
    model = sp.LinearRegression.from_formula(f"y ~ x + {term}", DATA, prior=prior)
    p = natural(model, theta := near_prior(model, 1))
    law = stats.multivariate_normal(
        X @ [p["Intercept"], p["x"]], SAME * (X @ covariance(p) @ X.T) + p["sigma2"] * np.eye(64)
    )
    assert model.log_likelihood(theta) == pytest.approx(law.logpdf(DATA["y"]), 1e-11)


def by_brute_force(p, density, slopes):
    line = np.linspace(-7, 7, 281)
    grid = np.stack(np.meshgrid(line, line if slopes else [0.0]), -1).reshape(-1, 2)
    weights = special.softmax(-0.5 * (grid**2).sum(axis=1))
    effects = grid @ np.linalg.cholesky(covariance(p) + 1e-300 * np.eye(2)).T
    logs = density((effects + np.array([p["Intercept"], p["x"]])) @ X.T)
    return sum(
        special.logsumexp(logs[:, DATA["g"] == g].sum(axis=1), b=weights) for g in "abcdefgh"
    )


@pytest.mark.slow
def test_quadrature_in_one_dimension(backend):
    model = sp.Logit.from_formula("yes ~ x + (1 | g)", DATA)
    p = natural(model, theta := np.array([[0.3, 0.5, 1.3]]))
    expected = by_brute_force(
        p, lambda index: special.log_expit((2 * DATA["yes"].to_numpy() - 1) * index), False
    )
    assert model.log_likelihood(theta, device=backend) == pytest.approx(expected, abs=1e-6)


def test_quadrature_in_two_dimensions():
    model = sp.PoissonRegression.from_formula("k ~ x + (1 + x | g)", DATA)
    p = natural(model, theta := np.array([[0.3, 0.5, -0.2, -0.7, 1.0]]))
    expected = by_brute_force(p, lambda index: stats.poisson.logpmf(DATA["k"], np.exp(index)), True)
    assert model.log_likelihood(theta) == pytest.approx(expected, abs=1e-4)


@pytest.mark.slow
def test_sampled_effects_have_a_gradient(backend):
    model = sp.PoissonRegression.from_formula("k ~ x + (1 + x | g) + (1 | h)", DATA)
    theta = near_prior(model) * 0.3
    p = natural(model, theta[:1])
    index = X @ [p["Intercept"], p["x"]] + [
        p[f"(Intercept|g)[{g}]"] + x * p[f"(x|g)[{g}]"] + p[f"(Intercept|h)[{h}]"]
        for g, h, x in DATA[["g", "h", "x"]].to_numpy()
    ]
    assert model.log_likelihood(theta[:1], device=backend) == pytest.approx(
        stats.poisson.logpmf(DATA["k"], np.exp(index)).sum()
    )
    assert_gradient(model, theta, backend)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "formula"),
    [(sp.Logit, "yes ~ x + (1 | g)"), (sp.LinearRegression, "y ~ x + (1 + x | g)")],
)
def test_the_two_routes_agree(kind, formula):
    one, other = (
        sp.sample(kind.from_formula(formula, DATA, effects=way), **SIZE)
        for way in ("integrated", "sampled")
    )
    assert_estimates(one.log_ml, other.log_ml.value, other.log_ml.nse)
    a, b = one.group_effects(), other.group_effects("g")
    assert_within(a["mean"], np.hypot(a["nse"], b["nse"]), b["mean"], 16, largest_nse=0.05)
    np.testing.assert_allclose(a["sd"], b["sd"], 0.12)
    assert "by group" in repr(one) and "by row" in repr(other)


@pytest.fixture(scope="module")
def fit():
    return sp.sample(sp.LinearRegression.from_formula("y ~ x + (1 | g)", DATA), **SIZE)


@pytest.mark.slow
def test_predictions_for_a_known_group_a_new_one_and_the_population(fit):
    d, at = fit.draws(), pd.DataFrame({"x": 1.0, "g": ["c", "unseen"]})
    table, population = fit.predict(at), fit.predict(at[["x"]])
    assert [*table["groups"], population["groups"][0]] == ["known", "new", "population"]
    assert population.equals(fit.predict(at, groups="population"))
    line, own = d["Intercept"] + d["x"], DATA[DATA["g"] == "c"]
    assert population["mean"][0] == pytest.approx(line.mean())
    share = 1 / (1 + d["sigma2"] / len(own) / d["sd(Intercept|g)"] ** 2)
    shrunk = share * (own["y"].mean() - d["Intercept"] - d["x"] * own["x"].mean())
    assert_within(
        table["mean"],
        table["mean_nse"],
        np.array([(line + shrunk).mean(), line.mean()]),
        16,
        largest_nse=0.05,
    )
    covered = special.ndtr(
        (table["upper"][1] - line) / np.sqrt(d["sigma2"] + d["sd(Intercept|g)"] ** 2)
    ).mean()
    assert covered == pytest.approx(0.975, abs=4 * np.sqrt(0.975 * 0.025 / len(d)))
    assert fit.marginal_effects()["groups"].tolist() == ["known"]
    assert fit.marginal_effects(groups="new").loc["x", "mean"] == pytest.approx(
        d["x"].mean(), abs=0.01
    )


def test_the_record_and_pointwise_values_are_by_group(fit):
    assert sorted(fit.predictive.index) == list("abcdefgh")
    assert fit.predictive["log_pl"].sum() == pytest.approx(fit.log_ml.value)
    tree = fit.to_datatree(2)
    np.testing.assert_allclose(
        tree.log_likelihood["y"].sum("group")[0, 0], fit.model.log_likelihood(fit.theta[0, :1])
    )
    assert tree.posterior_predictive["y"].shape[-1] == 64


@pytest.mark.slow
@pytest.mark.parametrize("effects", ["integrated", "sampled"])
def test_an_update_takes_new_groups_and_new_rows_for_old_ones(effects, tmp_path):
    prior = {"coefficients": stats.norm(0, 2), "sigma": stats.halfnorm(), "sd": stats.halfnorm()}

    def model(data):
        return sp.LinearRegression.from_formula(
            "y ~ x + (1 | g)", data, prior=prior, effects=effects
        )

    is_early = (DATA.index < 50) & (DATA["g"] != "b")
    sp.sample(model(DATA[is_early]), **SIZE).save(tmp_path / "fit.nc")
    updated, whole = (
        sp.load(tmp_path / "fit.nc").update(DATA[~is_early]),
        sp.sample(model(DATA), **SIZE),
    )
    assert_estimates(updated.log_ml, whole.log_ml.value, whole.log_ml.nse)
    a, b = (f.group_effects().loc["Intercept"].sort_index() for f in (updated, whole))
    assert_within(a["mean"], np.hypot(a["nse"], b["nse"]), b["mean"], 16, largest_nse=0.02)


def test_nested_terms_are_a_factor_and_its_interaction():
    nested = sp.LinearRegression.from_formula("y ~ x + (1 | g/h)", DATA)
    spelt = sp.LinearRegression.from_formula("y ~ (1 | g) + x + (1 | g:h)", DATA)
    assert (
        nested.parameter_names == spelt.parameter_names
        and "sd(Intercept|g:h)" in nested.parameter_names
    )
    assert len(nested.parameter_names) == 5 + 8 + DATA.groupby(["g", "h"]).ngroups


def test_too_few_nodes_fail_a_check(monkeypatch):
    monkeypatch.setattr("seqpost._families.regression.likelihood._QUADRATURE_AIM", np.inf)
    pairs = pd.DataFrame({"g": np.arange(120) // 3}).assign(
        yes=lambda d: (d["g"] % 2) ^ (d.index % 31 == 0)
    )
    fit = sp.sample(
        sp.Logit.from_formula("yes ~ 1 + (1 | g)", pairs), groups=8, particles=128, seed=1
    )
    assert not fit.diagnostics.set_index("check").loc["quadrature_error", "passed"]


@pytest.mark.parametrize(
    ("formula", "changes", "options", "cause"),
    [
        ("y ~ (1 | g)", {"g": DATA["g"].mask(DATA.index == 4)}, {}, "label 'g' is missing at"),
        ("y ~ (1 | g)", {"g": "a"}, {}, "only one level"),
        ("y ~ (1 | g)", {"g": DATA.index}, {}, "one row in each group"),
        ("y ~ (1 | town)", {}, {}, "no column 'town'"),
        ("y ~ (1 | g) + (x | g)", {}, {}, "twice"),
        ("y ~ x | g", {}, {}, "stands alone in brackets"),
        ("y ~ (1 | g)", {}, {"prior": {"sd": stats.norm()}}, "positive numbers"),
        ("y ~ (1 | g)", {}, {"prior": {"sd(x|g)": stats.expon()}}, "but the SDs are"),
        ("y ~ (1 | g) + (1 | h)", {}, {"effects": "integrated"}, "only for one factor"),
    ],
)
def test_a_mistake_is_named(formula, changes, options, cause):
    with pytest.raises(sp.InputError, match=cause):
        sp.LinearRegression.from_formula(formula, DATA.assign(**changes), **options)


@pytest.mark.slow
def test_the_report_and_the_caterpillar(fit, tmp_path):
    (axes,) = fit.plot.group_effects().axes
    order = fit.group_effects().loc["Intercept"].sort_values("mean").index
    assert [label.get_text() for label in axes.get_yticklabels()] == list(order)
    fit.report(tmp_path / "fit.html")
    page = (tmp_path / "fit.html").read_text()
    for part in (
        "Marginal effects",
        "Effects of g",
        "These are for the known groups",
        "Posterior predictive check",
        "half-normal with scale",
        "norm(scale=",
    ):
        assert part in page


QUICK_REFERENCES = ("sleepstudy", "nodal", "wine", "lung")


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[] if name in QUICK_REFERENCES else pytest.mark.slow)
        for name in REFERENCES
        if name != "toenail"
    ],
)
def test_reference_values(name, shared):
    known = REFERENCES[name]
    model = known.model(shared / "data")
    if name == "salamander":
        # This reference value has an error of 0.02, so a much finer estimate would prove no more.
        size, slack, largest_nse = {"groups": 16, "particles": 512}, 0.02, 0.03
    else:
        size, slack, largest_nse = {"groups": 16, "particles": 256}, 0.0025, 0.005
    fit = sp.sample(model, seed=1, **size)
    assert_estimates(fit.log_ml, known.log_ml, slack, largest_nse=largest_nse)
    if known.maximum:
        assert sp.optimize(model, seed=1).value == pytest.approx(known.maximum, abs=1e-3)


@pytest.mark.slow
def test_the_toenail_trial_whose_groups_have_skewed_peaks(shared):
    """Its quadrature needs many nodes, so the maximum is approached from the posterior mean."""
    known = REFERENCES["toenail"]
    model = known.model(shared / "data")
    fit = sp.sample(model, groups=16, particles=128, seed=1)
    assert_estimates(fit.log_ml, known.log_ml, 0.0025, largest_nse=0.005)
    point = fit.moments()["mean"]
    for _ in range(3):
        point += newton_step(model, point)[0]
    assert model.log_likelihood(point) == pytest.approx([known.maximum], abs=1e-3)
