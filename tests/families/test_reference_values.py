"""Published and independently computed values, on data that the project may not ship."""

import numpy as np
import pandas as pd
import pytest
import seqpost as sp
from scipy import stats
from support import assert_mean


def check(model, truth, slack, settings=None, particles=512):
    fit = sp.sample(model, settings, groups=16, particles=particles, seed=1)
    print(f"{model.name}: {fit.log_ml}, against {truth}")
    assert abs(fit.log_ml.value - truth) <= 4 * np.hypot(fit.log_ml.nse, slack)


@pytest.mark.parametrize(("column", "truth"), [("x", -310.128286), ("z", -301.704602)])
def test_radiata_pine(shared, column, truth):
    prior = sp.NormalGamma([3000, 185], [0.06, 6], 3, 180_000)
    data = pd.read_csv(shared / "data/radiata_pine.csv")
    check(sp.LinearRegression.from_formula(f"y ~ center({column})", data, prior=prior), truth, 0)


@pytest.mark.parametrize(
    ("name", "formula", "prior", "truth", "slack"),
    [
        ("pima532", "diabetes ~ npreg + glu + bmi + ped", stats.norm(0, 10), -257.232, 0.001),
        ("pima532", "diabetes ~ npreg + glu + bmi + ped + age", stats.norm(0, 10), -259.857, 0.001),
        ("pima768", "diabetes ~ .", sp.GPrior(0.25), -383.282, 0.003),
        ("caesarean", "infection ~ .", sp.GPrior(0.25), -177.710, 0.004),
    ],
)
def test_logits(shared, name, formula, prior, truth, slack):
    check(
        sp.Logit.from_formula(formula, pd.read_csv(shared / f"data/{name}.csv"), prior=prior),
        truth,
        slack,
    )


@pytest.mark.slow
def test_sonar(shared):
    data = pd.read_csv(shared / "data/sonar.csv")
    X = data.drop(columns="mine").to_numpy()
    X = np.column_stack([np.ones(len(X)), 0.5 * (X - X.mean(axis=0)) / X.std(axis=0)])
    model = sp.Logit(X, data["mine"], [stats.norm(0, 20)] + [stats.norm(0, 5)] * 60)
    check(model, -125.4, 0.1, sp.Settings(tempering="power"), 1024)


def test_posteriordb_garch(shared):
    prior = {
        "mu": stats.uniform(-20, 50),
        "omega": stats.uniform(0, 30),
        ("alpha", "beta"): stats.dirichlet([1, 1, 1]),
    }
    y = pd.read_csv(shared / "data/posteriordb_garch.csv")["y"]
    fit = sp.sample(sp.GARCH(y, prior=prior, initial_variance=0.25), groups=16, seed=1)
    published = {
        "mu": (5.050, 0.124),
        "omega": (1.471, 0.572),
        "alpha": (0.567, 0.127),
        "beta": (0.293, 0.125),
    }
    for name, (mean, sd) in published.items():
        print(name, *fit.moments().loc[name])
        assert_mean(fit, name, mean, sd / 100)  # The reference is itself 10,000 draws.
        assert fit.moments().loc[name, "sd"] == pytest.approx(sd, rel=0.05)


@pytest.mark.filterwarnings("ignore:The returns look like percentages")
def test_the_dem2gbp_benchmark(shared):
    model = sp.GARCH(pd.read_csv(shared / "data/dem2gbp.csv")["ret_pct"], initial_variance="sample")
    benchmark = {"mu": -0.00619041, "omega": 0.0107613, "alpha": 0.153134, "beta": 0.805974}
    assert model.log_likelihood(benchmark, precision="double") == pytest.approx(
        [-1106.60788], abs=1e-5
    )
