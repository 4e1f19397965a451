"""A column's role decides its type: labels stay labels, and an unused column is never parsed."""

import numpy as np
import pandas as pd
import pytest
import seqpost as sp
from seqpost._data.frames import as_pandas
from seqpost._readers.regression_table import Wanted, read_columns, read_table


@pytest.fixture
def read(tmp_path):
    def read(lines, levels=None, **roles):
        (tmp_path / "table.csv").write_text("\n".join(lines) + "\n")
        return read_table(tmp_path / "table.csv", Wanted(roles, lambda _: roles, levels or {}))

    return read


def with_labels(labels):
    return ["g,y", *(f"{text},{i}.5" for i, text in enumerate(labels))]


@pytest.mark.parametrize(
    "labels",
    [
        ["1.1", "1.10", "1.2"],
        ["1", "1.0", "01"],
        ["007", "08", "0010"],
        ["900719925474099311", "900719925474099312", "900719925474099313"],
        ["12E3", "12000", "1E5"],
        ["1", "2", "3", "A4"],
        ["#1", "#2", "#3"],
        ["1", "2", "10"],
    ],
)
def test_labels_keep_their_spelling(read, labels):
    assert list(map(str, read(with_labels(labels), g="label", y="value")["g"])) == labels


def test_the_base_of_a_category_is_its_least_number(read):
    doses = read(with_labels(["10.00", "2.50", "5.00"]), g="label", y="value")["g"]
    assert list(doses.cat.categories) == ["2.50", "5.00", "10.00"]


def test_ids_that_a_spreadsheet_rounded_are_refused(read):
    with pytest.raises(sp.InputError, match=r"line 2: '1.10105E\+17'.*rounded"):
        read(with_labels(["1.10105E+17", "1.10105E+17", "2.2E+17"]), g="label", y="value")


@pytest.mark.parametrize(
    ("levels", "given", "meant"),
    [
        (["001", "002", "A04"], ["001", "002"], ["001", "002"]),
        (["1", "2"], ["001", "002"], ["1", "2"]),
        (["1", "2"], ["1.0", "2.0"], ["1", "2"]),
        (["1.0", "1.1", "1.10"], ["1.0", "1.1"], ["1.0", "1.1"]),
        (["1.1", "1.2"], ["1.1", "1.10"], ["1.1", "1.10"]),
        (["False", "True"], ["TRUE", "FALSE"], ["True", "False"]),
        (["FALSE", "TRUE"], ["TRUE", "FALSE"], ["TRUE", "FALSE"]),
    ],
)
def test_new_rows_are_spelled_as_the_fit_spells_them(read, levels, given, meant):
    table = read(with_labels(given), {"g": levels}, g="label", y="value")
    assert list(map(str, table["g"])) == meant


@pytest.mark.parametrize(("levels", "given"), [(["001", "002"], "1"), (["1.1", "1.2"], "1.10")])
def test_a_label_that_may_be_old_or_new_is_refused(read, levels, given):
    with pytest.raises(sp.InputError, match=f"line 2: '{given}'.* may be the fit's '{levels[0]}'"):
        read(with_labels([given]), {"g": levels}, g="label", y="value")


@pytest.mark.parametrize(("yes", "no"), [("True", "False"), ("TRUE", "FALSE"), ("WAHR", "FALSCH")])
def test_truth_values(read, yes, no):
    assert read(with_labels([yes, no, no]), g="value")["g"].tolist() == [True, False, False]
    np.testing.assert_array_equal(
        read(with_labels([yes, "NA", no]), g="value")["g"], [1, np.nan, 0]
    )


@pytest.mark.parametrize("place", [0, 3, 7])
@pytest.mark.parametrize("cell", ["<0.5", "pending", "total knee", "1e999", '"1,234"'])
def test_an_unused_column_costs_no_row(read, place, cell):
    rows = [f"{i},{cell if i == place else i / 4},x,{i % 3}.5" for i in range(8)]
    table = read(["x,other,other,y", *rows], x="value", y="value")
    assert table["x"].tolist() == list(range(8))
    assert table.attrs["notes"] == []


def test_titles_units_comments_and_footers_are_skipped_and_noted(read):
    rows = ["1,2.5,a", "2,NA,b", "# checked, twice, again", "x,y,g", "NA,NA,NA", "4,1.5,a", "5,1,b"]
    lines = [
        "Trial 7",
        "",
        "x,y,g",
        "mg,kg,",
        *rows,
        *["6,0,a"] * 4,
        "",
        "Source: the lab",
        "Rows,5",
    ]
    table = read(lines, x="value", y="value")
    np.testing.assert_array_equal(table["x"], [1, 2, np.nan, 4, 5, 6, 6, 6, 6])
    assert len(table.attrs["notes"]) == 4


def test_numbers_do_not_turn_into_categories(read):
    signed = read(with_labels(["1.5-", "2.5-", "3"]), g="value")["g"]
    assert signed.tolist() == [-1.5, -2.5, 3]
    sparse = read(with_labels(["", "2.5", *[""] * 1000]), g="value")["g"]
    assert sparse.dropna().tolist() == [2.5]


@pytest.mark.parametrize("role", ["label", "value"])
def test_an_accent_is_one_label_however_it_is_stored(read, role):
    labels = read(with_labels(["Z\u00fcrich", "Zu\u0308rich", "Bern"]), g=role)["g"]
    assert labels.nunique() == 2


def test_rows_without_numbers_are_data(read):
    rows = ["yes,north", "no,south", "no,north", "yes,south"]
    assert read(["y,g", *rows], y="value", g="value")["y"].tolist() == ["yes", "no", "no", "yes"]
    ends = read(["x,g", ",a", "1,b", "2,a", "3,b", ",a"], x="value", g="value")
    np.testing.assert_array_equal(ends["x"], [np.nan, 1, 2, 3, np.nan])


def test_a_last_row_that_is_cut_short_is_refused(read):
    with pytest.raises(sp.InputError, match="line 5 has 2 fields"):
        read(["x,y,z", "1,2,3", "2,3,4", "3,4,5", "4,5"], x="value", y="value")


@pytest.mark.parametrize("header", [",x,y", '"","x","y"', "x,y"])
def test_the_rows_numbers_are_no_column(read, header):
    table = read([header, *(f"{i + 1},{i % 3},{i}.5" for i in range(6))], x="value", y="value")
    assert table.to_dict("list") == {"x": [0, 1, 2] * 2, "y": [i + 0.5 for i in range(6)]}


@pytest.mark.parametrize("suffix", ["parquet", "dta"])
def test_declared_categories_keep_their_order(tmp_path, suffix):
    order = ["low", "medium", "high"]
    frame = pd.DataFrame({"y": pd.Categorical(order * 2, order, True), "x": np.arange(6.0)})
    path = tmp_path / f"table.{suffix}"
    frame.to_parquet(path) if suffix == "parquet" else frame.to_stata(path, write_index=False)
    loaded = read_table(path, Wanted(["x", "y"]))["y"]
    assert loaded.dtype == frame["y"].dtype and loaded.tolist() == order * 2


def test_long_ids_with_a_gap_stay_exact():
    import pyarrow as pa

    ids = [2**60 + 1, None, 2**60 + 2]
    for frame in (pd.DataFrame({"id": pd.array(ids, "Int64")}), pa.table({"id": ids})):
        assert as_pandas(frame)["id"].dropna().tolist() == [2**60 + 1, 2**60 + 2]


@pytest.mark.parametrize(
    ("lines", "values"),
    [
        (["y,z", ",", "1,2", ",", "", "3,4", ","], [np.nan, 1, np.nan, 3, np.nan]),
        (["y", "1", "", "3", "4", "", ""], [1, np.nan, 3, 4]),
    ],
)
def test_undated_series_keep_their_empty_rows(tmp_path, lines, values):
    (path := tmp_path / "series.csv").write_text("\n".join(lines))
    np.testing.assert_array_equal(read_columns(path, ["y"])["y"], values)
    np.testing.assert_array_equal(sp.read_returns(path, "y", "level")[:3], [1, np.nan, 3])


def test_all_columns_are_the_series_and_not_their_clocks(tmp_path):
    dates = pd.date_range("1990-01-01", periods=12, freq="QS", name="date")
    series = pd.DataFrame(np.random.default_rng(0).normal(size=(12, 2)), dates, ["gdp", "cpi"])
    serial = series.set_axis(pd.Index((dates - pd.Timestamp("1899-12-30")).days, name="date"))
    counted = series.reset_index(drop=True).assign(year=dates.year, quarter=dates.quarter)
    for frame, index in ((serial, dates), (counted, counted.index)):
        frame.to_csv(tmp_path / "macro.csv")
        loaded = sp.read_returns(tmp_path / "macro.csv", columns="all", kind="level")
        assert list(loaded) == ["gdp", "cpi"] and loaded.index.equals(index)
        np.testing.assert_allclose(loaded, series)
    counted[::-1].to_csv(tmp_path / "macro.csv")
    with pytest.raises(sp.InputError, match="newest first by 'year'"):
        sp.read_returns(tmp_path / "macro.csv", columns="all", kind="level")


def test_a_line_break_inside_a_cell_joins_nothing(read):
    lines = ['"dose', '(mg)",y', "1,0.5", "2,1.5", "3,2.5"]
    assert read(lines, y="value", **{"dose (mg)": "value"})["dose (mg)"].tolist() == [1, 2, 3]
    with pytest.raises(sp.InputError, match=r"line 3: '1\\n2' in column 'x' is not a number"):
        read(["x,y", "1,0.5", '"1', '2",1.5', "3,2.5", "4,3.5"], x="value", y="value")
