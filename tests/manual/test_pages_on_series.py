"""The manual's examples on returns."""

import numpy as np
import pandas as pd
import pytest
import seqpost as sp
from manual_pages import SMALLER, assert_seeds_agree, blocks, run

pytestmark = pytest.mark.slow


def test_forecasting(tmp_path):
    sp.datasets.sp500(prices=True)[:320].to_csv(tmp_path / "prices.csv")
    assert_seeds_agree(run("docs/forecasting.md", tmp_path)[1], 0.05, **SMALLER)


def test_sampling(tmp_path, returns):
    monthly = returns.resample("ME").sum()
    assert_seeds_agree(run("docs/sampling.md", tmp_path, model=sp.GARCH(monthly))[1], **SMALLER)


def test_models(tmp_path, returns):
    model = sp.GARCH(returns[:300])
    theta = model.prior_draws(8, seed=1)
    names, _ = run("docs/models.md", tmp_path, y=returns[:300], model=model, theta=theta)
    assert names["best"].value >= model.log_likelihood(theta).max()


def test_portfolios(tmp_path, returns):
    """On one seed, since a DCC of three series takes half a minute."""
    market = returns[:100]
    own = np.random.default_rng(0).standard_t(6, (len(market), 3)) * 0.006
    prices = 50 * np.exp(np.cumsum(market.to_numpy()[:, None] + own, axis=0))
    pd.DataFrame(prices, market.index, ["AAPL", "XOM", "JPM"]).to_csv(tmp_path / "prices.csv")
    names, _ = run("docs/portfolios.md", tmp_path)
    assert names["fit"].forecast(1, weights=names["w"])["value_at_risk"].between(0.01, 0.06).all()


def test_a_laptops_cluster(tmp_path, returns, monkeypatch):
    """On a short series and one seed. The page's other examples need two GPUs, and SLURM."""
    monkeypatch.setattr(sp.datasets, "sp500", lambda: returns[:60])
    _, calls = run("docs/cluster.md", tmp_path, only=slice(1))
    assert calls[0].fit.log_ml.groups == 64
    for block in blocks("docs/cluster.md")[1:]:
        compile(block, "docs/cluster.md", "exec")
