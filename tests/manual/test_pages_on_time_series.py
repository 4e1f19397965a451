"""The pages on time series run as printed, and their output is as they describe it."""

import numpy as np
import pytest
from manual_pages import assert_seeds_agree, run

pytestmark = pytest.mark.slow


def test_models(tmp_path):
    names, calls = run("docs/models.md", tmp_path)
    assert not any(call.fit.warnings for call in calls)
    moments = names["fit"].moments()
    assert moments.loc["gamma", "mean"] > 3 * moments.loc["gamma", "sd"]
    assert moments.loc["persistence", "mean"] == pytest.approx(1, abs=0.05)
    turbulent = names["regimes"].states()["regime_2_smoothed"]
    assert turbulent["1975":"1982"].mean() > 0.9 and turbulent["1986":"1999"].mean() < 0.2
    level = names["nile"].states()["level_smoothed"]
    assert level["1895"].item() > level["1902"].item() + 150
    assert names["best"].value >= names["model"].log_likelihood(names["point"])[0]


def test_state_spaces(tmp_path):
    _, calls = run("docs/state-spaces.md", tmp_path)
    assert len(calls) == 2 and not any(call.fit.warnings for call in calls)
    assert_seeds_agree(calls, 0.02, groups=8, particles=64)


def test_portfolios(tmp_path):
    names, _ = run("docs/portfolios.md", tmp_path)
    risk = names["risk"].loc[10]
    assert 0.05 < risk["value_at_risk"] < risk["expected_shortfall"] < 0.3
    parts = risk[["contribution[sp500]", "contribution[nasdaq]"]]
    assert parts.sum() == pytest.approx(risk["expected_shortfall"])
    np.testing.assert_allclose(
        names["returns"], names["sp"].datasets.stock_indices().loc["2018"][1:], atol=1e-12
    )
