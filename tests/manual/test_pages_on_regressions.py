"""The manual's examples on regressions and priors, with made-up data of the kind that they name."""

import numpy as np
import pandas as pd
import pytest
import seqpost as sp
from manual_pages import assert_seeds_agree, run

pytestmark = pytest.mark.slow


def test_regressions(tmp_path):
    rng, size = np.random.default_rng(0), 200
    loans = pd.DataFrame({"debt": rng.beta(2, 3, size), "age": rng.integers(20, 70, size)})
    loans["region"] = rng.choice(["east", "north", "south"], size)
    loans["status"] = np.where(rng.logistic(size=size) < 4 * loans["debt"] - 2, "default", "paid")
    _, calls = run("docs/regressions.md", tmp_path, loans=loans, applicants=loans[:3])
    assert_seeds_agree(calls)


def test_multilevel(tmp_path):
    """Eighteen subjects on ten days, with the sizes of the effects in lme4's sleep study."""
    rng = np.random.default_rng(0)
    subject, days = np.divmod(np.arange(180), 10)
    start, slope = rng.normal(251, 25, 18), rng.normal(10, 6, 18)
    reaction = start[subject] + slope[subject] * days + rng.normal(0, 26, 180)
    d = pd.DataFrame({"Reaction": reaction, "Days": days, "Subject": 308 + subject})
    names, calls = run("docs/multilevel.md", tmp_path, d=d)
    assert_seeds_agree(calls)
    formula = "Reaction ~ Days + (1 + Days | Subject)"
    model = sp.LinearRegression.from_formula(formula, d, prior=names["prior"])
    assert model.prior_draws(4000, seed=1)["Days"].std() == pytest.approx(5, rel=0.05)


def test_priors(tmp_path):
    names, _ = run("docs/priors.md", tmp_path)
    model = sp.PythonModel(names["prior"], 1, lambda p, start, stop: 0 * p["mu"])
    draws = model.prior_draws(100, seed=1)
    assert (draws["means[0]"] > 0).all() and (draws["means[1]"] > draws["means[0]"]).all()
