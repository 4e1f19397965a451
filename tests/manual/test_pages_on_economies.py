"""The manual's examples of a VAR and a DSGE model, on simulated economies."""

import shutil

import numpy as np
import pandas as pd
import pytest
import seqpost as sp
from manual_pages import ROOT, assert_seeds_agree, run

pytestmark = pytest.mark.slow
QUARTERS = pd.date_range("1990", periods=48, freq="QS", name="date")


def test_vector_autoregressions(tmp_path):
    steps = np.random.default_rng(0).normal([0.005, 0], [0.003, 0.002], (len(QUARTERS), 2))
    levels = steps.cumsum(axis=0) + np.array([4, 0.04])
    pd.DataFrame(levels, QUARTERS, ["gdp_deflator", "fed_funds"]).to_csv(tmp_path / "macro.csv")
    assert_seeds_agree(run("docs/var.md", tmp_path)[1])


def test_dsge_models(tmp_path):
    """On one seed, since every draw must be solved."""
    (tmp_path / "examples").mkdir()
    path = shutil.copy(ROOT / "examples/an_schorfheide.mod", tmp_path / "examples")
    blank = pd.DataFrame(
        np.arange(3.0 * len(QUARTERS)).reshape(-1, 3), QUARTERS, ["YGR", "INFL", "INT"]
    )
    model = sp.DSGE(path, blank)
    typical = model.prior_draws(101, seed=1).median()
    blank[:] = model.simulate(typical, seed=1)[0]
    blank.to_csv(tmp_path / "us.csv")
    _, (economy, autoregression) = run("docs/dsge.md", tmp_path)
    assert economy.fit.log_ml.value > autoregression.fit.log_ml.value
