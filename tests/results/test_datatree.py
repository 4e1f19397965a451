"""A fit in ArviZ's layout."""

import numpy as np
import pytest
import seqpost as sp
from scipy import stats

arviz = pytest.importorskip("arviz")


def test_arviz_summarises_the_draws(garch_fit):
    tree = garch_fit.to_datatree(draws=64)
    assert dict(tree["posterior"].sizes) == {"chain": 16, "draw": 64}
    data = arviz.from_datatree(tree) if hasattr(arviz, "from_datatree") else tree
    summary = arviz.summary(data, var_names=["beta"], kind="stats", round_to=8)
    every_fourth = garch_fit.draws()["beta"][::4]
    assert float(summary.loc["beta", "mean"]) == pytest.approx(every_fourth.mean(), abs=1e-6)
    assert arviz.plot_forest(data, var_names=["alpha", "beta"]) is not None


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_arviz_gives_the_exact_leave_one_out_score():
    rng = np.random.default_rng(1)
    X = np.column_stack([np.ones(50), rng.normal(size=50)])
    y, prior = X @ [1, 1] + rng.normal(size=50), sp.NormalGamma(0, 1, 3, 2)
    trees = {
        name: sp.sample(sp.LinearRegression(x, y, prior), seed=1).to_datatree(200)
        for name, x in {"line": X, "flat": X[:, :1]}.items()
    }
    groups = {"log_likelihood", "posterior_predictive", "observed_data", "prior"}
    assert groups <= set(trees["line"].children)
    if hasattr(arviz, "from_datatree"):
        trees = {name: arviz.from_datatree(tree) for name, tree in trees.items()}
        assert arviz.plot_ppc(trees["line"], num_pp_samples=5).lines

    def log_ml(keep):
        shape = 2 / 3 * (np.eye(keep.sum()) + X[keep] @ X[keep].T)
        return stats.multivariate_t.logpdf(y[keep], shape=shape, df=6)

    exact = sum(log_ml(np.arange(50) >= 0) - log_ml(np.arange(50) != t) for t in range(50))
    assert arviz.loo(trees["line"]).iloc[0] == pytest.approx(exact, abs=0.15)
    assert list(arviz.compare(trees).index) == ["line", "flat"]


def test_the_groups_by_observation_are_bounded(returns):
    fit = sp.sample(
        sp.GARCH(returns), sp.Settings.paper(max_steps=1), groups=4, particles=2048, seed=1
    )
    tree = fit.to_datatree()
    assert tree["log_likelihood"]["y"].nbytes < 135e6 and tree["posterior"].sizes["draw"] == 2048
