"""Data as people really have them: odd indexes, other libraries' frames, packed files and faults."""

import gzip
import zipfile

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import seqpost as sp
from seqpost._model.model import inner_model
from seqpost._readers import files

pl = pytest.importorskip("polars")

DAYS = pd.bdate_range("2020-06-25", periods=30).as_unit("us")
MONTHS = pd.date_range("2005-11-01", periods=30, freq="MS").as_unit("us")
Y = np.random.default_rng(1).normal(0, 0.01, 30)
PRICES = (100 * np.exp(Y.cumsum())).round(4)
RETURNS = np.diff(np.log(PRICES))


def assert_read(y, dates, values=Y):
    model = inner_model(sp.GARCH(y))
    np.testing.assert_array_equal(model.rows[:, 0], values)
    assert list(model.dates) == list(dates)


@pytest.mark.parametrize("order", [slice(None), slice(None, None, -1)])
@pytest.mark.parametrize(
    ("index", "dates"),
    [
        (DAYS.strftime("%m/%d/%Y"), DAYS),
        (DAYS.strftime("%d.%m.%Y"), DAYS),
        (DAYS.strftime("%b %d, %Y"), DAYS),
        (DAYS.strftime("%Y-%m-%d 00:00:00+09:00"), DAYS),
        ([f"{d.year}-{d.month}-{d.day}" for d in DAYS], DAYS),
        (DAYS.strftime("%Y%m%d").astype(int), DAYS),
        (DAYS.date, DAYS),
        ([d.tz_localize(f"Etc/GMT+{4 + i // 9}") for i, d in enumerate(DAYS)], DAYS),
        (MONTHS.strftime("%Y-%m"), MONTHS),
        (MONTHS.to_period("M"), MONTHS),
    ],
)
def test_an_index_is_read_as_a_files_dates_are(index, dates, order):
    assert_read(pd.Series(Y, index).iloc[order], dates)


def test_hours_across_the_end_of_daylight_saving(tmp_path):
    hours = pd.date_range("2021-11-06 12:00", periods=30, freq="h", tz="America/New_York")
    for index in (hours, hours.astype(str)):
        model = inner_model(sp.GARCH(pd.Series(Y, index)))
        np.testing.assert_array_equal(model.rows[:, 0], Y)
    pd.Series(PRICES, hours, name="Close").to_csv(tmp_path / "hours.csv")
    np.testing.assert_allclose(sp.read_returns(tmp_path / "hours.csv"), RETURNS)


def test_a_month_names_a_date():
    options = {"groups": 2, "particles": 64, "seed": 1}
    fit = sp.sample(sp.GARCH(pd.Series(Y, MONTHS.to_period("M"))), burn_in="2005-12", **options)
    assert "after 2005-12" in repr(fit)


def test_other_libraries_frames():
    columns = {"day": DAYS.date, "r": Y}
    for y in (pl.DataFrame({"day": list(DAYS.date), "r": Y}), pa.table(columns)):
        assert_read(y, DAYS)
    assert_read(pd.Series(Y, DAYS).convert_dtypes(), DAYS)
    assert_read(pd.Series(Y, DAYS).convert_dtypes(dtype_backend="pyarrow"), DAYS)
    np.testing.assert_array_equal(inner_model(sp.GARCH(pl.Series(Y))).rows[:, 0], Y)


def test_missing_values_are_dropped_on_request_and_counted():
    y = pd.Series(Y, DAYS).mask(np.arange(30) % 10 == 3).convert_dtypes()
    with pytest.raises(sp.InputError, match="missing"):
        sp.GARCH(y)
    for make in (sp.GARCH, sp.EGARCH, sp.MarkovSwitching, sp.StochasticVolatility):
        model = inner_model(make(y, missing="drop"))
        assert model.size == 27 and "Dropped 3 of 30 rows" in model.warnings[0]


@pytest.mark.parametrize("unit", [1, 100])
@pytest.mark.parametrize(
    ("shifts", "cause"),
    [
        ([-np.log(4), 0], "an unadjusted 4:1 split"),
        ([np.log(10), 0], "an unadjusted 1:10 reverse split"),
        ([np.log(100), -np.log(100)], "one price about 100 times too high"),
    ],
)
def test_a_split_or_a_bad_price_is_named_and_repaired(shifts, cause, unit):
    y = pd.Series(Y * unit, DAYS)
    y.iloc[20:22] += np.array(shifts) * unit
    (warning,) = inner_model(sp.GARCH(y)).warnings
    assert cause in warning and "2020-07-23" in warning and "repair" in warning
    np.testing.assert_allclose(sp.repair_returns(y), Y * unit)


def test_no_real_day_is_called_a_fault(returns):
    assert inner_model(sp.GARCH(returns)).warnings == ()


@pytest.mark.parametrize(
    "make", [lambda y: sp.GARCH(y, "t"), lambda y: sp.EGARCH(y, 1, 2), sp.StochasticVolatility]
)
@pytest.mark.parametrize(
    ("tick", "holidays", "warns"), [(0.06, 0, False), (0.4, 0, True), (0.01, 40, True)]
)
def test_zeros_from_a_fine_tick_are_no_fault(make, tick, holidays, warns):
    prices = 80 * np.exp(np.cumsum(np.random.default_rng(1).normal(0, 0.01, 1001)))
    y = np.diff(np.log(np.round(prices / tick)))
    y[: 25 * holidays : 25] = 0
    assert (y == 0).mean() >= 0.02
    assert any("exactly zero" in warning for warning in inner_model(make(y)).warnings) == warns


@pytest.mark.slow
def test_zeros_are_named_and_collapse_no_component(returns):
    y = returns[:700].mask(np.arange(700) % 25 == 0, 0.0)
    fit = sp.sample(sp.EGARCH(y, 1, 2), seed=1, nse=0.1)
    assert any("exactly zero" in warning for warning in fit.warnings)
    assert fit.moments().loc["sigma_1", "mean"] > 1e-3


def table(header, template, days=DAYS):
    return header + "".join(
        template.format(d=d, p=p) + "\n" for d, p in zip(days, PRICES, strict=True)
    )


PLAIN = table("Date,Close\n", "{d:%Y-%m-%d},{p}")
LONG = table("date,symbol,close\n", "{d:%Y-%m-%d},AAA,5\n{d:%Y-%m-%d},BBB,{p}")
BUNDESBANK = (
    ",BBEX3.D.USD.EUR.BB.AC.000,BBEX3.D.USD.EUR.BB.AC.000_FLAGS\n,Euro reference rate,\n"
    "unit,USD,\nunit multiplier,one,\nlast update,2020-08-06 16:02:11,\n"
)


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (table("Date,Close\n", "{d.year}-{d.month}-{d.day},{p}"), {}),
        (table("Month,Close\n", "{d:%Y-%m},{p}", MONTHS), {}),
        (table("Date,Prev Close,Last Price,Close Price\n", "{d:%d-%b-%Y},7,8,{p}"), {}),
        (table("Date,Series,Last Price,Close\n", "{d:%d-%b-%Y},EQ,8,{p}"), {}),
        (table(BUNDESBANK, "{d:%Y-%m-%d},{p},"), {"column": "BBEX3.D.USD.EUR.BB.AC.000"}),
        (table("", "{d:%Y-%m-%d},1,2,3,{p},9"), {"column": "5"}),
        (LONG, {"ticker": "bbb"}),
        (PLAIN + f"{DAYS[-1]:%Y-%m-%d} 15:59:01,77\n", {}),
    ],
)
def test_more_layouts(tmp_path, text, options):
    (tmp_path / "file.csv").write_text(text)
    series = sp.read_returns(tmp_path / "file.csv", **options)
    np.testing.assert_allclose(series, RETURNS)
    assert ("live price" in " ".join(series.attrs["notes"])) == text.endswith(",77\n")


def test_every_choice_is_listed(tmp_path):
    (tmp_path / "long.csv").write_text(LONG)
    with pytest.raises(sp.InputError, match="several tickers; choose one of AAA, BBB with ticker="):
        sp.read_returns(tmp_path / "long.csv")
    pd.DataFrame({f"S{j}": PRICES for j in range(40)}, DAYS).to_csv(tmp_path / "wide.csv")
    with pytest.raises(sp.InputError, match="'S39'"):
        sp.read_returns(tmp_path / "wide.csv")


def test_packed_files_and_their_limit(tmp_path, monkeypatch):
    (tmp_path / "a.csv.gz").write_bytes(gzip.compress(PLAIN.encode()))
    with zipfile.ZipFile(tmp_path / "a.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("folder/a.csv", PLAIN)
        archive.writestr("__MACOSX/._a.csv", "")
    for name in ("a.csv.gz", "a.zip"):
        np.testing.assert_allclose(sp.read_returns(tmp_path / name), RETURNS)
    monkeypatch.setattr(files, "MOST_BYTES", len(PLAIN) - 1)
    for name in ("a.csv.gz", "a.zip"):
        with pytest.raises(sp.InputError, match="unpacks to more than the limit"):
            sp.read_returns(tmp_path / name)
