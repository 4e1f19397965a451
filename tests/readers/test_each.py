"""Series that are read one by one from a file that is parsed once."""

import numpy as np
import pandas as pd
import pytest
import seqpost as sp
from seqpost._readers import returns
from seqpost._readers.each import SeriesReader
from seqpost._readers.returns import ReadingOptions


@pytest.fixture
def prices():
    closes = sp.datasets.sp500(prices=True)[:40]
    frame = pd.DataFrame(dict.fromkeys(["BRK.B", "listed", "gone", "gap", "split"], closes))
    frame.iloc[:25, 1] = frame.iloc[30:, 2] = frame.iloc[10:13, 3] = np.nan
    frame.iloc[20:, 4] /= 2
    return frame


def read_all(*paths, **options):
    reader = SeriesReader(list(paths))
    sources = reader.find_all(ReadingOptions(**options))
    return {name: reader.read(source) for name, source in sources.items()}


def assert_same(series, alone):
    pd.testing.assert_series_equal(series, alone, check_exact=True)
    assert series.attrs == alone.attrs


@pytest.mark.parametrize("options", [{}, {"repair": True}, {"kind": "level"}])
def test_each_column_is_read_as_it_would_be_alone(prices, tmp_path, monkeypatch, options):
    path, opened, read_grid = tmp_path / "wide.csv", [], returns.read_grid
    prices.assign(sector="energy")[::-1].to_csv(path, date_format="%d/%m/%Y")
    monkeypatch.setattr(
        returns, "read_grid", lambda *a, **k: opened.append(a) or read_grid(*a, **k)
    )
    series = read_all(path, columns="all", **options)
    assert len(opened) == 1 and list(series) == list(prices)
    for name, one in series.items():
        assert_same(one, sp.read_returns(path, name, **options))
        if not options:
            np.testing.assert_allclose(one, np.log(prices[name].dropna()).diff()[1:], atol=1e-14)


def test_the_tickers_of_a_long_file_and_several_files(prices, tmp_path):
    path = tmp_path / "long.csv"
    prices.rename_axis(columns="ticker").stack().dropna().rename("Close").to_csv(path)
    series = read_all(path)
    assert set(series) == set(prices) and list(read_all(path, ticker="gap")) == ["gap"]
    assert_same(series["listed"], sp.read_returns(path, ticker="listed"))
    again = SeriesReader([path]).find_again("gone", ReadingOptions(ticker="gone"))
    assert again.options.ticker == "gone"

    files = [tmp_path / "gap.csv", tmp_path / "gone.csv"]
    for file in files:
        prices[file.stem].rename("Close").to_csv(file)
    assert {name: len(one) for name, one in read_all(*files).items()} == {"gap": 36, "gone": 29}
    assert SeriesReader(files).find_again("gone", ReadingOptions()).path == files[1]
    with pytest.raises(sp.InputError, match="it is not in"):
        SeriesReader(files[:1]).find_again("gone", ReadingOptions(column="Close"))


def test_a_series_that_has_gone_is_not_taken_for_another(prices, tmp_path):
    prices.to_csv(tmp_path / "wide.csv")
    reader = SeriesReader([tmp_path / "wide.csv"])
    # As a user's choice of column, each of these would match BRK.B.
    for name in ("B", "2", "brk.b"):
        assert list(reader.find_all(ReadingOptions(columns=[name]))) == ["BRK.B"]
        with pytest.raises(sp.InputError, match="it is not in"):
            reader.find_again(name, ReadingOptions(column=name))


def test_an_empty_column_is_a_series_that_fails(prices, tmp_path):
    prices[["gap"]].assign(unlisted=np.nan, sector="energy").to_csv(tmp_path / "wide.csv")
    reader = SeriesReader([tmp_path / "wide.csv"])
    sources = reader.find_all(ReadingOptions())
    assert list(sources) == ["gap", "unlisted"]
    assert reader.notes == ["Left out what holds no numbers: 'sector'."]
    with pytest.raises(sp.InputError, match="'unlisted' has fewer than two values"):
        reader.read(sources["unlisted"])
