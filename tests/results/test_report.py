"""What is handed on: the report, printed forecasts and ArviZ's layout."""

import html
import re
import shutil

import numpy as np
import pytest
import seqpost as sp
from scipy import stats

arviz = pytest.importorskip("arviz")


@pytest.fixture(scope="module")
def page(tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    sp.datasets.sp500(prices=True)[:800].rename("Close").to_csv(folder / "my prices.csv")
    fit = sp.sample(sp.GARCH(sp.read_returns(folder / "my prices.csv")), seed=1)
    fit.report(folder / "fit.html")
    return fit, folder / "fit.html"


def test_the_report_stands_alone(page):
    fit, path = page
    text = html.unescape(re.sub(r"<[^>]*>", " ", path.read_text()))
    risk = fit.forecast(10, cumulative=True).loc[10, ["value_at_risk", "value_at_risk_nse"]]
    for fact in (
        "my prices.csv",
        "Close",
        "1990-01-03 to 1993-03-01",
        "garch_normal",
        "lognorm",
        "0.01 is 1%",
        "prior's 95% interval",
        "Kupiec",
        "10 steps",
        str(sp.Estimate(*risk, 0)),
        "The first 159 forecasts",
    ):
        assert fact in text


@pytest.mark.slow
@pytest.mark.parametrize("width", [1280, 375])
def test_the_report_in_a_browser(page, width):
    playwright = pytest.importorskip("playwright.sync_api")
    if not (chromium := shutil.which("chromium")):
        pytest.skip("chromium is not installed")
    with playwright.sync_playwright() as driver:
        tab = driver.chromium.launch(executable_path=chromium).new_page()
        tab.set_viewport_size({"width": width, "height": 800})
        fetched, errors = [], []
        tab.on("request", lambda request: fetched.append(request.url))
        tab.on("console", lambda message: errors.append(message.text))
        tab.goto(page[1].as_uri())
        assert tab.evaluate("document.documentElement.scrollWidth") <= width
        assert tab.evaluate("[...document.images].filter(i => i.naturalWidth > 500).length") == 6
        assert [url for url in fetched if not url.startswith("data:")] == [page[1].as_uri()]
        assert errors == []


def test_the_worst_loss_is_in_the_picture(returns):
    y = returns[:300].copy()
    y.iloc[200] = -0.2
    fit = sp.sample(sp.GARCH(y, "t"), groups=4, particles=128, seed=1)
    (axes,) = fit.plot.volatility().axes
    low, high = axes.get_ylim()
    assert low <= axes.dataLim.y0 and high >= axes.dataLim.y1 and max(high, -low) >= 0.2


def test_a_long_forecast_prints_whole(garch_fit):
    table = garch_fit.forecast(70, paths=1)
    assert "..." not in repr(table) + table._repr_html_() and "expected_shortfall" in repr(table)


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
