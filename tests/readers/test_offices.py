"""Files as statistics offices publish them, and a regression's table."""

import warnings

import numpy as np
import pandas as pd
import pytest
import seqpost as sp
from seqpost._readers.regression_table import Wanted, read_table

MONTHS = pd.date_range("1990-01-01", periods=36, freq="MS")


@pytest.fixture
def written(tmp_path):
    def write(lines):
        (tmp_path / "data.csv").write_text("\n".join(lines) + "\n")
        return tmp_path / "data.csv"

    return write


@pytest.mark.parametrize(
    "form", ["{t.month}/1/{t.year}", "01/{t:%m}/{t.year}", "{t.year}M{t:%m}", "{t.year} {t:%b}"]
)
def test_month_starts(written, form):
    lines = ["date,index", *(f"{form.format(t=t)},{100 + i}" for i, t in enumerate(MONTHS))]
    assert list(sp.read_returns(written(lines), kind="level").index) == list(MONTHS)


def test_stacked_frequencies(written):
    head = [
        '"Title","An index"',
        '"CDID","ABCD"',
        '"Release date","23-12-2024"',
        '"Important notes",',
    ]
    years = [f'"{1990 + i}","{i}"' for i in range(3)]
    quarters = [f'"{t.year} Q{t.quarter}","{10 + i}"' for i, t in enumerate(MONTHS[::3])]
    months = [f'"{t.year} {t:%b}","{100 + i}"'.upper() for i, t in enumerate(MONTHS)]
    path = written(head + years + quarters + months)
    for frequency, first, step in [(None, 100, 1), ("quarterly", 10, 3), ("annual", 0, 12)]:
        y = sp.read_returns(path, "ABCD", "level", frequency=frequency)
        assert y.to_dict() == {t: first + i for i, t in enumerate(MONTHS[::step])}
    assert "monthly rows" in " ".join(sp.read_returns(path).attrs["notes"])
    with pytest.raises(sp.InputError, match="no monthly rows; its frequencies are: annual"):
        sp.read_returns(written(head + years * 1), frequency="monthly", date_column=0)


@pytest.mark.parametrize(("form", "step"), [("{t.year}-Q{t.quarter}", 3), ("{t.year}", 12)])
def test_a_stamp_of_the_download_is_not_the_date(written, form, step):
    dates = pd.date_range("1990-01-01", periods=12, freq=f"{step}MS")
    rows = [f"X(1.0),22/04/2026 11:00,ES,{form.format(t=t)},{i}.5" for i, t in enumerate(dates)]
    y = sp.read_returns(
        written(["DATAFLOW,LAST UPDATE,geo,TIME_PERIOD,OBS_VALUE", *rows]), kind="level"
    )
    assert y.to_dict() == {t: i + 0.5 for i, t in enumerate(dates)}


def test_the_date_column_and_a_series_code_can_be_named(written):
    rows = [f"{t:%Y-%m-%d},{t:%Y-%m}-20,1,{i}" for i, t in enumerate(MONTHS)]
    path = written(["period,released,Pound (EXR.GBP.A),Dollar (EXR.USD.A)", *rows])
    y = sp.read_returns(path, "EXR.USD.A", "level", date_column="released")
    assert (y.index[0], y.iloc[-1]) == (pd.Timestamp("1990-01-20"), 35)
    with pytest.raises(sp.InputError, match="no column 'when' for date_column"):
        sp.read_returns(path, date_column="when")


def test_years_across_the_page(written):
    head = [
        "Data Source,Indicators",
        "",
        "Name,Code,Indicator," + ",".join(map(str, range(1990, 2000))),
    ]
    rows = ["Aruba,ABW,CPI,,,1,2,3,4,5,6,7,8", "Chad,TCD,CPI," + ",".join("9" * 10)]
    for column in ("Aruba", "ABW"):
        y = sp.read_returns(written(head + rows), column, "level")
        assert dict(zip(y.index.year, y, strict=True)) == {1991 + i: i for i in range(1, 9)}


def test_stata(tmp_path):
    frame = pd.DataFrame(
        {"date": MONTHS, "x": np.float32(np.arange(36) + 0.1), "g": pd.Categorical(["a", "b"] * 18)}
    )
    for version in (114, 118):
        frame.to_stata(tmp_path / "a.dta", write_index=False, version=version)
        y = sp.read_returns(tmp_path / "a.dta", kind="level")
        assert (y.index[1], y.iloc[1], read_table(tmp_path / "a.dta").g.iloc[1]) == (
            MONTHS[1],
            1.1,
            "b",
        )


ROWS = [f"{name},{i + 1},{i * i + 0.5}" for i, name in enumerate("abcdefgh")]


@pytest.mark.parametrize(
    "lines",
    [
        ["Transform:,5,2", *ROWS],
        [*ROWS, "Total,36,144"],
        [*ROWS, "TOTAL,,144", "Average,4.5,18"],
        [*ROWS, ",36,144"],
        [*ROWS, "Min,1,0.5", "Max,8,49.5", "SD,2.45,17.8"],
        [*ROWS[:4], "North total,10,16", *ROWS[4:], "South total,26,128"],
    ],
)
def test_totals_and_codes_are_no_observations(written, lines):
    table = read_table(written(["name,x,y", *lines]), Wanted(["x", "y"]))
    assert table.x.tolist() == list(range(1, 9))
    assert "totals or codes" in table.attrs["notes"][-1]


def test_a_category_may_be_called_total(written):
    rows = [f"{kind},{i % 5},{i}.5" for i, kind in enumerate(["Partial", "Total"] * 6)]
    assert len(read_table(written(["knee,x,y", *rows]), Wanted(["x", "y"]))) == 12


@pytest.mark.parametrize(
    "rows", [["Max,3,2.5", *ROWS], [*ROWS, "SD,3,2.5"], [*ROWS, "Total,5,7", "Uber,1,1"]]
)
def test_a_name_that_sounds_like_a_summary_is_kept(written, rows):
    assert len(read_table(written(["name,x,y", *rows]), Wanted(["x", "y"]))) == len(rows)


LEVELS = np.array([100, 103, 101, 108, 112, 109, 120, 125.0])
BY_CODE = {
    1: LEVELS,
    2: np.diff(LEVELS),
    3: np.diff(LEVELS, 2),
    4: np.log(LEVELS),
    5: np.diff(np.log(LEVELS)),
    6: np.diff(np.log(LEVELS), 2),
    7: np.diff(LEVELS[1:] / LEVELS[:-1]),
}


def fred(codes=("Transform:,1,2,3,4,5,6,7",), levels=LEVELS):
    rows = [f"{t.month}/1/{t.year}" + f",{v}" * 7 for t, v in zip(MONTHS[8:], levels, strict=False)]
    return ["sasdate," + ",".join(f"S{code}" for code in BY_CODE), *codes, *rows, ",,,,,,,"]


@pytest.mark.parametrize(
    "codes", [["Transform:,1,2,3,4,5,6,7"], ["factors,0,1,1,0,0,1,1", "transform,1,2,3,4,5,6,7"]]
)
def test_fred_md_codes_transform_each_series(written, codes):
    path = written(fred(codes))
    for code, right in BY_CODE.items():
        y = sp.read_returns(path, f"S{code}")
        np.testing.assert_allclose(y, right)
        assert (y.name, y.index[-1]) == (f"S{code}", MONTHS[15])
    together = sp.read_returns(path, columns="all")
    assert list(together) == [f"S{code}" for code in BY_CODE]
    np.testing.assert_allclose(together.T, [right[-6:] for right in BY_CODE.values()])
    np.testing.assert_array_equal(
        sp.read_returns(path, columns="all", kind="level").T, [LEVELS] * 7
    )


def test_a_difference_spans_no_gap(written):
    empty = fred(levels=np.where(np.arange(8) == 3, np.nan, LEVELS))
    absent = [line for line in empty if "nan" not in line]
    for lines in (empty, absent):
        y = sp.read_returns(written(lines), "S2").dropna()
        assert y.tolist() == [3, -2, -3, 11, 5]


@pytest.mark.parametrize(
    ("lines", "cause"),
    [
        (fred(["Transform:,1,2,3,4,9,6,7"]), "code '9'"),
        (fred(levels=LEVELS - 101), "line 3: column 'S5' is -1, but its code 5"),
        (fred([]), "needs a row of codes"),
    ],
)
def test_codes_that_cannot_be_applied(written, lines, cause):
    with pytest.raises(sp.InputError, match=cause):
        sp.read_returns(written(lines), "S5", "transformed")


@pytest.mark.parametrize("place", [0, 3, 7])
def test_a_bad_cell_is_named_in_any_row(written, place):
    rows = [*ROWS[:place], "z,oops,2.5", *ROWS[place + 1 :]]
    with pytest.raises(sp.InputError, match=f"line {place + 2}: 'oops' in column 'x'"):
        read_table(written(["name,x,y", *rows]), Wanted(["x", "y"]))


@pytest.mark.parametrize("values", [["1e308", "1e-308"] * 9, ["1e308", "-1e308"] * 9, ["5", "0"]])
@pytest.mark.parametrize("name", ["close", "x", "log_return"])
def test_numpys_warnings_stay_inside(written, name, values):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            assert np.isfinite(sp.read_returns(written([name, *values]), repair=True)).all()
        except sp.InputError as error:
            assert "data.csv" in str(error)
    assert [str(w.message) for w in caught] == []


@pytest.mark.parametrize(
    ("file", "column", "count", "first", "value"),
    [
        ("fred_md.csv", "UNRATE", 729, "1959-01-01", 6),
        ("ons_gdp.csv", None, 279, "1955-01-01", 134886),
        ("ons_rpi.csv", "CDKO", 944, "1947-06-01", 28.9),
        ("eurostat_gdp.csv", "GDP", 124, "1995-01-01", 178588.8),
        ("ecb_rates.csv", "EXR.D.JPY.EUR.SP00.A", 800, "2021-02-12", 127.15),
        ("worldbank_inflation.csv", "Brazil", 44, "1981-01-01", 101.725072957927),
    ],
)
def test_real_downloads(shared, file, column, count, first, value):
    y = sp.read_returns(shared / "downloads" / file, column, "level")
    assert (len(y), y.index[0], y.iloc[0]) == (count, pd.Timestamp(first), value)
