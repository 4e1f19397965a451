"""The HTML report, and the summaries that a terminal and a notebook show."""

import html.parser
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import seqpost as sp
from normal_mean import Y

SMALL = {"groups": 8, "particles": 128, "seed": 1}


class Page(html.parser.HTMLParser):
    """The tags, links, headings and text of some HTML."""

    def __init__(self, source):
        super().__init__()
        self.tags, self.sources, self.headings, self.text = set(), [], [], ""
        self._open_tag = None
        self.feed(source)

    def handle_starttag(self, tag, attrs):
        self._open_tag = tag
        self.tags.add(tag)
        self.sources += [value for name, value in attrs if name in ("src", "href")]

    def handle_endtag(self, tag):
        self._open_tag = None

    def handle_data(self, data):
        self.text += data
        if self._open_tag in ("h1", "h2"):
            self.headings.append(data)


@pytest.fixture
def report_of(tmp_path, monkeypatch):
    """Gives a fit's report. Its figures are built but not rasterised, which is most of the cost."""
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda _, file, **__: file.write(b"x"))

    def page(fit):
        fit.report(tmp_path / "fit.html")
        return Page((tmp_path / "fit.html").read_text())

    return page


@pytest.fixture(scope="module")
def risk_report(tmp_path_factory):
    """The sample is just long enough for a backtest of ten steps."""
    folder = tmp_path_factory.mktemp("report")
    sp.datasets.sp500(prices=True)[:631].rename("Close").to_csv(folder / "my prices.csv")
    fit = sp.sample(sp.GARCH(sp.read_returns(folder / "my prices.csv")), **SMALL)
    fit.report(folder / "fit.html")
    return fit, folder / "fit.html"


@pytest.mark.slow
def test_the_report_stands_alone(risk_report):
    fit, path = risk_report
    page = Page(path.read_text())
    risk = fit.forecast(10, cumulative=True).loc[10, ["value_at_risk", "value_at_risk_nse"]]
    for fact in (
        "my prices.csv",
        "Close",
        "1990-01-03 to 1992-06-29",
        "lognorm",
        "0.01 is 1%",
        "prior's 95% interval",
        "Kupiec",
        "10 steps",
        str(sp.Estimate(*risk, 0)),
        "The first 126 forecasts",
    ):
        assert fact in page.text
    assert page.headings[0].startswith("GARCH") and fit.model.name not in page.text
    places = [page.text.index(words) for words in ("Verdict", str(fit.log_ml), "Forecast")]
    assert places == sorted(places)
    assert len(page.sources) == 5
    assert all(source.startswith("data:image/png") for source in page.sources)


@pytest.mark.slow
@pytest.mark.parametrize("width", [1280, 375])
def test_the_report_in_a_browser(risk_report, width):
    playwright = pytest.importorskip("playwright.sync_api")
    if not (chromium := shutil.which("chromium")):
        pytest.skip("chromium is not installed")
    with playwright.sync_playwright() as driver:
        tab = driver.chromium.launch(executable_path=chromium).new_page()
        tab.set_viewport_size({"width": width, "height": 800})
        fetched, errors = [], []
        tab.on("request", lambda request: fetched.append(request.url))
        tab.on("console", lambda message: errors.append(message.text))
        tab.goto(risk_report[1].as_uri())
        assert tab.evaluate("document.documentElement.scrollWidth") <= width
        assert tab.evaluate("[...document.images].filter(i => i.naturalWidth > 500).length") == 5
        assert [url for url in fetched if not url.startswith("data:")] == [risk_report[1].as_uri()]
        assert errors == []


def test_a_regression_is_titled_in_the_users_words(report_of):
    model = sp.LinearRegression.from_formula("body_mass ~ sex", sp.datasets.penguins()[:40])
    fit = sp.sample(model, **SMALL)
    page, title = report_of(fit), "Linear regression: body_mass ~ sex"
    assert page.headings[0] == title
    assert {"Marginal effects", "Posterior predictive check"} <= set(page.headings)
    for text in (page.text, repr(fit), fit._repr_html_(), fit.method):
        assert title in text and "linear_normal" not in text


def test_a_var_prints_quarters_as_quarters(report_of):
    macro = sp.datasets.us_macro()[["growth", "inflation"]][:60]
    fit = sp.sample(sp.VAR(macro, lags=1), report_at=["1970Q2"], **SMALL)
    page = report_of(fit)
    assert {"Posterior at 1974Q1", "Posterior at 1970Q2"} <= set(page.headings)
    assert page.headings.index("Impulse responses") < page.headings.index("Posterior at 1974Q1")
    for text in (page.text, repr(fit), fit._repr_html_()):
        assert "1959Q3 to 1974Q1" in text and "-01" not in text.replace("e-01", "")
    ticks = [label.get_text() for label in fit.plot.forecast(4).axes[0].get_xticklabels()]
    assert "1972Q1" in ticks and all(tick[4] == "Q" for tick in ticks)


@pytest.mark.parametrize(
    ("frequency", "dates", "burn_in"),
    [
        ("MS", "2001-01 to 2003-06", "after 2001-10)"),
        (pd.offsets.QuarterEnd(), "2001Q1 to 2008Q2", "after 2003Q2)"),
        ("YS", "2001 to 2030", "after 2010)"),
        ("28D", "2001-01-01 to 2003-03-24", "after 2001-09-10)"),
    ],
)
def test_a_date_is_printed_as_the_period_that_it_stands_for(frequency, dates, burn_in):
    frame = pd.DataFrame({"y": Y[:30]}, pd.date_range("2001", periods=30, freq=frequency))
    model = sp.LinearRegression.from_formula("y ~ 1", frame)
    text = repr(sp.sample(model, burn_in=10, **SMALL))
    assert f"30 observations, {dates}\n" in text and burn_in in text


@pytest.mark.slow
def test_a_dynare_prior_is_given_by_its_mean_and_sd(report_of):
    data = pd.DataFrame({"y": Y[:20], "w": Y[20:40]})
    fit = sp.sample(sp.DSGE(Path(__file__).parents[1] / "families/small.mod", data), **SMALL)
    page = report_of(fit)
    for text in (page.text, fit.method):
        assert "beta with mean 0.5 and SD 0.2" in text
    assert "as Dynare defines it" in page.text and "Historical decomposition" in page.headings


def test_users_text_stays_text(tmp_path):
    names = ["<script>alert(1)</script>", r"$\broken{$", "\x1b[31m[bold]a/b"]
    X = pd.DataFrame(np.random.default_rng(0).normal(size=(80, 3)), columns=names)
    settings = sp.Settings(tempering="power", max_steps=1, evidence=False)
    fit = sp.sample(sp.LinearRegression(X, Y), settings, groups=4, particles=128, seed=1)
    fit.report(tmp_path / "fit.html")
    for page in map(Page, [(tmp_path / "fit.html").read_text(), fit._repr_html_()]):
        assert "script" not in page.tags
        assert page.text.index(fit.warnings[0]) < page.text.index(names[0])
    assert "\x1b" not in str(fit)
    assert len(fit.to_datatree()["posterior"].data_vars) == 4
