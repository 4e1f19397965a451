"""Models side by side."""

import io

import numpy as np
import pandas as pd
import pytest
import seqpost as sp

HOSTILE = "=cmd|'a'_50%&<b>"


@pytest.fixture(scope="module")
def fits():
    rng = np.random.default_rng(0)
    d = pd.DataFrame({"Intercept": 1.0, "x": rng.normal(size=40), HOSTILE: rng.normal(size=40)})
    y = 0.8 * d["x"] + rng.normal(size=40)
    models = {"(1)": sp.LinearRegression(d.iloc[:, :2], y), "all & more": sp.LinearRegression(d, y)}
    return {
        name: sp.sample(model, groups=8, particles=256, seed=1) for name, model in models.items()
    }


def test_its_numbers_are_the_fits(fits):
    frame = sp.table(fits, spread="interval", level=0.9).to_frame()
    assert list(frame.index) == [
        "Intercept",
        "x",
        HOSTILE,
        "sigma2",
        "log ML",
        "probability",
        "observations",
    ]
    first, compared = frame["(1)"], sp.compare(fits)
    assert first.loc["x", "mean"] == fits["(1)"].moments().loc["x", "mean"]
    assert first.loc["x", "lower"] == pytest.approx(fits["(1)"].draws()["x"].quantile(0.05))
    assert first.loc["probability", "mean"] == pytest.approx(compared.loc["(1)", "probability"])
    assert first.loc["observations", "mean"] == 40 and np.isnan(first.loc[HOSTILE, "mean"])
    row = fits["(1)"].moments().loc["x"]
    assert f"{row['mean']:.2f}" in (text := repr(sp.table(fits))) and f"({row['sd']:.2f})" in text


def test_names_stay_text(fits, tmp_path):
    table = sp.table(fits)
    assert r"=cmd\textbar{}'a'\_50\%\&\textless{}b\textgreater{}" in table.to_latex()
    assert r"=cmd\|'a'\_50%\&\<b\>" in table.to_markdown()
    assert "&lt;b&gt;" in table.to_html() and "<b>" not in table.to_html()
    text = table.to_csv(tmp_path / "table.csv")
    read = pd.read_csv(io.StringIO(text), index_col=0)
    assert "'" + HOSTILE in read.index and "'(1) mean" in read and read.dtypes.eq(float).all()
    assert (tmp_path / "table.csv").read_text("utf-8-sig") == text


def test_fits_of_other_data_get_no_probability(fits):
    other = sp.sample(
        sp.LinearRegression(np.ones((3, 1)), [1, 2, 4]), groups=4, particles=256, seed=1
    )
    with pytest.raises(sp.InputError, match=r"numbers of observations.*evidence=False"):
        sp.table(fits | {"other": other})
    text = repr(sp.table(fits | {"other": other}, evidence=False))
    assert "observations" in text and "probability" not in text and "log ML" not in text
    with pytest.raises(sp.InputError, match="mapping of headings"):
        sp.table([other])
