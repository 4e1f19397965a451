"""A normal outcome's group effects, which are integrated out exactly."""

import numpy as np
import pandas as pd
import pytest
import seqpost as sp
from scipy import stats


def test_weights_and_effects_that_some_groups_cannot_tell_apart():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(14, 2)), columns=["y", "x"])
    data["g"], data["w"] = list("abcdabcdabaaab"), [1, 2, 0, 3, 1, 1, 2, 1, 4, 1, 0, 1, 2, 1]
    data.loc[data["g"] == "b", "x"], data.loc[data["g"] == "d", "x"] = 0, 0.7
    model = sp.LinearRegression.from_formula("y ~ x + (1 + x | g)", data, weights="w")
    theta = np.array([[0.2, -0.4, -0.5, 0.3, -0.6, 1.1]])
    inner, rows = model._inner, data.loc[data.index.repeat(data["w"])]
    p = {name: value[0] for name, value in inner.reported(inner.natural(theta.T)).items()}
    z, r = np.column_stack([np.ones(len(rows)), rows["x"]]), p["cor(Intercept,x|g)"]
    scaled, groups = z * [p["sd(Intercept|g)"], p["sd(x|g)"]], rows["g"].to_numpy(str)
    shared = (groups[:, None] == groups) * (scaled @ [[1, r], [r, 1]] @ scaled.T)
    law = stats.multivariate_normal(z @ theta[0, :2], shared + p["sigma2"] * np.eye(len(rows)))
    assert model.log_likelihood(theta) == pytest.approx(law.logpdf(rows["y"]), 1e-11)


@pytest.mark.slow
def test_random_slopes_on_every_seed(shared):
    data = pd.read_csv(shared / "data/sleepstudy.csv")
    model = sp.LinearRegression.from_formula("Reaction ~ Days + (1 + Days | Subject)", data)
    for seed in range(1, 11):
        log_ml = sp.sample(model, seed=seed).log_ml
        assert log_ml.value == pytest.approx(-891.893, abs=0.003) and log_ml.nse < 0.001
