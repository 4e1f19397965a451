import datetime
import gzip
import json

import numpy as np
import pandas as pd
import pytest
import seqpost as sp
from seqpost._readers import files
from seqpost._readers.regression_table import read_table

DAYS = [datetime.date(2024, 1, day) for day in (10, 11, 12, 16)]
PRICES = [1234.5, 1240.25, 1198.75, 1210.0]
RETURNS = np.diff(np.log(PRICES))


def lines(template, reverse=False, swap=""):
    """One line per day. `swap` exchanges two characters, as in the German 1.234,5."""
    table = str.maketrans(swap, swap[::-1])
    rows = [
        template.format(d=d, p=p, g=f"{p:,.2f}".translate(table))
        for d, p in zip(DAYS, PRICES, strict=True)
    ]
    return "".join(row + "\n" for row in (rows[::-1] if reverse else rows))


PLAIN = "Date,Close\n" + lines("{d},{p}")
LAYOUTS = {
    "yahoo": "Date,Open,Close,Adj Close,Volume\n2024-01-09,null,null,null,null\n"
    + lines("{d},1,2,{p},700"),
    "yfinance": "Price,Close,High\nTicker,^X,^X\nDate,,\n" + lines("{d} 00:00:00-05:00,{p},9"),
    "investing": '\ufeff"Date","Price","Open","Change %"\n'
    + lines('"{d:%m/%d/%Y}","{g}","1,000.00","0.4%"', True),
    "nasdaq": ("Date, Close/Last, Volume\n" + lines("{d:%m/%d/%Y}, ${p}, 100", True)).replace(
        "\n", "\r\n"
    ),
    "fred": "DATE,DEXUSUK\n" + lines("{d},{p}") + "2024-01-17,.\n",
    "wsj": "Date, Open, Close\n" + lines("{d:%m/%d/%y}, 5, {p}", True),
    "ariva": "Datum;Erster;Schlusskurs;Stuecke\n"
    + lines("{d:%d.%m.%Y};1,5;{g};", True, ",.")
    + "\n\n",
    "netease": ("日期,名称,收盘价,前收盘\n" + lines("{d},沪深300,{p},1.5", True)).encode("gbk"),
    "titles": "Index history, daily\nAs of:,today\n\nDate,Close,Volume\n"
    + lines("{d},{p},5")
    + "\nSource: an exchange, 2024\n",
    "utf-16 with tabs": ("Date\tClose\n" + lines("{d:%d %b %Y}\t{g}")).encode("utf-16"),
    "utf-16 unmarked": PLAIN.encode("utf-16-le"),
    "french": (
        "sep=;\nDate;Clôture (€);Volume\n"
        + lines("{d:%d/%m/%Y};{g} €;3", swap=",.").replace("1.", "1\xa0")
    ).encode("cp1252"),
    "swiss": "Datum;Kurs\n" + lines("{d:%d.%m.%y};CHF {g}", swap=",'"),
    "spaces": "Date  Close  Adj Close\n" + lines("{d:%Y%m%d}   3  {p}"),
    "month names": "Date,Close\n" + lines('"{d:%A, %B %d, %Y}",{p}'),
    "no header": lines("{d:%Y/%m/%d},{p}"),
    "old mac": PLAIN.replace("\n", "\r"),
    "row numbers": ",Date,Close\n" + lines("{d.day},{d},{p}"),
    "r's write.table": '"X.Open" "X.Close"\n' + lines('"{d}" 2 {p}'),
    "serial dates": "Date,Close\n"
    + "".join(f"{d.toordinal() - 693594},{p}\n" for d, p in zip(DAYS, PRICES, strict=True)),
    "two downloads joined": PLAIN + PLAIN,
}


def read(tmp_path, content, **options):
    path = tmp_path / "prices.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return sp.read_returns(path, **options)


def assert_right(series):
    np.testing.assert_allclose(series, RETURNS, rtol=1e-10)
    assert list(series.index.date) == DAYS[1:]


@pytest.mark.parametrize("name", LAYOUTS)
def test_layouts(tmp_path, name):
    assert_right(read(tmp_path, LAYOUTS[name]))


def test_workbooks_and_parquet(tmp_path):
    frame = pd.DataFrame({"Open": 1.0, "Close": PRICES}, pd.DatetimeIndex(DAYS, name="Date"))
    with pd.ExcelWriter(tmp_path / "two.xlsx") as book:
        frame.to_excel(book, sheet_name="A", startrow=2, startcol=1)
        (frame**2).to_excel(book, sheet_name="B")
    with pytest.raises(sp.InputError, match="choose one with sheet="):
        sp.read_returns(tmp_path / "two.xlsx")
    assert_right(sp.read_returns(tmp_path / "two.xlsx", sheet="A"))
    frame.tz_localize("Asia/Tokyo").to_parquet(tmp_path / "prices.parquet")
    assert_right(sp.read_returns(tmp_path / "prices.parquet"))


def test_it_says_what_it_chose_and_dropped(tmp_path):
    notes = " ".join(
        read(tmp_path, LAYOUTS["yahoo"]).attrs["notes"]
        + read(tmp_path, LAYOUTS["wsj"]).attrs["notes"]
    )
    for said in (
        "'Adj Close' as prices",
        "Dropped 1 row with no value, first at line 2",
        "month first",
        "newest first",
    ):
        assert said in notes


def test_returns_of_each_kind(tmp_path):
    french = "A title, with a comma.\n\n,Mkt-RF,RF\n"
    french += (
        "19260701,  0.10, 0.009\n19260702, -0.45, 0.009\n19260706,-99.99,0\n\nCopyright 2019\n"
    )
    np.testing.assert_allclose(
        read(tmp_path, french, column="mkt-rf", kind="simple_percent"), np.log([1.001, 0.9955])
    )
    crsp = "Date\t  rtn\t vwretd\n19700102\t0.0007\t0.01\n19700105\t-0.0096\t0.02\n"
    np.testing.assert_allclose(
        read(tmp_path, crsp, column=1, kind="simple"), np.log([1.0007, 0.9904])
    )
    np.testing.assert_allclose(
        read(tmp_path, "log return\n1,5%\n(0,5%)\n\u22122%\n2,25%\n".replace(",", ".")),
        [0.015, -0.005, -0.02, 0.0225],
    )
    np.testing.assert_allclose(read(tmp_path, "Kurs\n10,5\n11,25\n"), [np.log(11.25 / 10.5)])


@pytest.mark.parametrize(
    ("content", "cause", "options", "first"),
    [
        (
            "Date,A,B\n2024-01-02,1,4\n2024-01-03,2,4.4\n",
            "one of 'A', 'B' with column=",
            {"column": "B"},
            np.log(1.1),
        ),
        (
            "Date,Close\n01/02/2024,4\n02/01/2024,5\n",
            "line 2: .*dayfirst=True",
            {"dayfirst": True},
            np.log(0.8),
        ),
        (
            "Date;Close\n2024-01-02;1.234\n2024-01-03;999\n",
            "line 2: '1.234' .*decimal=",
            {"decimal": ","},
            np.log(999 / 1234),
        ),
        (
            "Date,r\n2024-01-02,0.01\n2024-01-03,-0.02\n",
            "simple or log; pass kind='log' or",
            {"kind": "log"},
            0.01,
        ),
        (
            "Date,log r\n2024-01-02,1.1\n2024-01-03,-0.7\n",
            "percent or fractions",
            {"kind": "log_percent"},
            0.011,
        ),
    ],
)
def test_ambiguity_names_the_option_that_settles_it(tmp_path, content, cause, options, first):
    with pytest.raises(sp.InputError, match=cause):
        read(tmp_path, content)
    assert read(tmp_path, content, **options).iloc[0] == pytest.approx(first)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (PLAIN.replace("1198.75", "-36.98"), "line 4: the price is not positive"),
        (PLAIN.replace("1198.75", "0"), "line 4: the price is not positive"),
        (PLAIN + "2024-01-11,1240.26\n", "line 6: 2024-01-11 has the value 1240.26, but line 3"),
        (PLAIN.replace("1198.75", "11O8.75"), "line 4: '11O8.75' .* not a number"),
        (PLAIN.replace("1198.75", "1,198.75"), "line 4 has 3 fields"),
        (PLAIN.replace("2024-01-12", "2024-02-30"), "line 4: .* not a real date"),
        (PLAIN.replace("2024-01-12", "Friday"), "line 4: 'Friday' is not a date"),
        (PLAIN.replace("2024-01-16", "2024-01-1x"), "line 5: .* is not a date"),
        (PLAIN.replace("2024-01-10", "2024-01-1x"), "line 2: .* is not a date"),
        ("Date,Close\n" + lines("Q{d.day},{p}"), "not a date in a known form"),
        ("Date,Close\n" + lines("{d:%y/%m/%d},{p}"), "two-digit year"),
        ("Date,Close,Volume\n" + lines("{d},{p},7") + "2024-01-17,12", "line 6 has 2 fields"),
        ("", "empty"),
        ("Date,Close\n", "no rows"),
        ("<!DOCTYPE html><html>", "HTML"),
        (gzip.compress(PLAIN.encode(), mtime=0)[:-12], "damaged"),
        (b"PK\x03\x04 and no more", "damaged or locked archive or workbook"),
        (b"PAR1 and no more", "damaged Parquet"),
    ],
)
def test_faults_are_named_with_their_line(tmp_path, content, cause):
    with pytest.raises(sp.InputError, match=f"prices.csv: .*{cause}"):
        read(tmp_path, content)


def test_limits(tmp_path):
    with open(tmp_path / "huge.csv", "wb") as file:
        file.truncate(files.MOST_BYTES + 1)
    with pytest.raises(sp.InputError, match="limit of 200 MB"):
        sp.read_returns(tmp_path / "huge.csv")
    with pytest.raises(sp.InputError, match="2,000 columns"):
        read(tmp_path, ("1," * 3000 + "\n") * 3)
    with pytest.raises(sp.InputError, match="No such file"):
        sp.read_returns(tmp_path / "absent.csv")


def test_a_table_for_a_regression(tmp_path):
    (tmp_path / "table.csv").write_text(
        "Survey\n\ny;income;region\n1;1.200,5;north\n0;;south\n1;900,25;north\n"
    )
    table = read_table(tmp_path / "table.csv")
    np.testing.assert_array_equal(table["income"], [1200.5, np.nan, 900.25])
    assert list(table["region"]) == ["north", "south", "north"]
    with pytest.raises(sp.InputError, match=r"'income' has a missing value .*line 5"):
        sp.Logit.from_formula("y ~ income", table)


def test_real_vendors_files(shared):
    expected = json.loads((shared / "prices/expected.json").read_text())
    kinds = {"simple excess return, percent": "simple_percent", "simple return, fraction": "simple"}
    for name, facts in list(expected.items())[1:]:
        if "nonpositive_prices" in facts:
            with pytest.raises(sp.InputError, match="not positive"):
                sp.read_returns(shared / "prices" / name)
            continue
        options = (
            {"column": facts["column"], "kind": kinds[facts["kind"]]}
            if facts["kind"] in kinds
            else {}
        )
        series = sp.read_returns(shared / "prices" / name, **options)
        assert (len(series), str(series.index[-1].date())) == (
            facts["n_returns"],
            facts["last_date"],
        )
        figures = [series.iloc[0], series.iloc[-1], series.std()]
        np.testing.assert_allclose(
            figures, [facts[f"{key}_log_return"] for key in ("first", "last", "sd")], rtol=1e-9
        )
