"""Reads workbooks, Stata files and Parquet files as grids of text."""

import dataclasses
import datetime
import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from seqpost._ground.errors import InputError

from .grid import MOST_BYTES, Grid, grid_from_rows, require_size, trimmed_cells

# The first bytes of an .xls file.
OLD_EXCEL_START = b"\xd0\xcf\x11\xe0"


def read_workbook(raw: bytes, sheet: str | None, first_sheet: bool) -> Grid:
    """Reads the named sheet. By default that is the `first_sheet`, or the only one with data."""
    import python_calamine

    try:
        if not raw.startswith(OLD_EXCEL_START):
            _require_modest_workbook(zipfile.ZipFile(io.BytesIO(raw)))
        book = python_calamine.CalamineWorkbook.from_filelike(io.BytesIO(raw))
        chosen = _choose_sheet(book, sheet, first_sheet)
        require_size(chosen.total_height, chosen.total_width)
        cells = chosen.to_python(skip_empty_area=False)
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"it is a damaged workbook, or an archive to unpack first ({error})"
        ) from None
    grid = grid_from_rows([[_cell_text(cell) for cell in row] for row in cells], decimal=".")
    if len(book.sheet_names) == 1:
        return grid
    return dataclasses.replace(grid, notes=(f"Used the sheet {chosen.name!r}.",))


def _choose_sheet(book: Any, name: str | None, first_sheet: bool) -> Any:
    """Returns the sheet to read. One that is far shorter than the tallest is taken to hold notes."""
    if name is not None:
        if name not in book.sheet_names:
            raise InputError(f"it has no sheet {name!r}; its sheets are {book.sheet_names}")
        return book.get_sheet_by_name(name)
    if first_sheet:
        return book.get_sheet_by_name(book.sheet_names[0])
    sheets = [book.get_sheet_by_name(each) for each in book.sheet_names]
    tallest = max(sheets, key=lambda sheet: sheet.height)
    with_data = [sheet.name for sheet in sheets if 4 * sheet.height > tallest.height > 0]
    if len(with_data) > 1:
        raise InputError(f"the sheets {with_data} all hold data; choose one with sheet=")
    return tallest


def _cell_text(cell: Any) -> str:
    """Returns a workbook's cell as text. A workbook keeps even whole numbers as floats."""
    if isinstance(cell, float):
        return str(int(cell)) if cell.is_integer() else repr(cell)
    return cell.isoformat() if isinstance(cell, datetime.date) else str(cell)


def _require_modest_workbook(archive: zipfile.ZipFile) -> None:
    """Refuses a small file that unpacks to a huge one, or names two cells a billion places apart."""
    if sum(member.file_size for member in archive.infolist()) > 2 * MOST_BYTES:
        raise InputError(f"it unpacks to more than the limit of {2 * MOST_BYTES // 10**6} MB")
    for name in archive.namelist():
        if not name.startswith("xl/worksheets/"):
            continue
        xml = archive.read(name)
        columns_after_z = set(re.findall(rb' r="([A-Z]{2,3})\d', xml))
        if columns_after_z:
            last_row = max(map(int, re.findall(rb'<row [^>]*?r="(\d+)"', xml)), default=1)
            require_size(last_row, max(map(_column_number, columns_after_z)))


def _column_number(letters: bytes) -> int:
    """Returns a spreadsheet column's number from 1, so that AA is 27."""
    number = 0
    for letter in letters:
        number = 26 * number + letter - ord("A") + 1
    return number


def read_stata(raw: bytes) -> Grid:
    """Reads a .dta file. Its value labels become ordered categories."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            frame = pd.read_stata(io.BytesIO(raw))
    except Exception as error:
        raise InputError(f"it is a damaged Stata file ({error})") from None
    require_size(*frame.shape)
    columns, categories = [], {}
    for name, values in frame.items():
        # As text, a float has the digits that were typed, and not those of its rounding to 24 bits.
        columns.append(trimmed_cells([name, *values.astype(str).where(values.notna(), "")]))
        if isinstance(values.dtype, pd.CategoricalDtype):
            categories[str(name)] = _category_type(values.dtype.categories, ordered=True)
    return _grid_of_named_columns(columns, len(frame), categories)


def read_parquet(raw: bytes) -> Grid:
    """Reads a Parquet file, without its nested columns or the row numbers that pandas may add."""
    import pyarrow as pa
    import pyarrow.compute as pc
    import pyarrow.parquet as pq

    try:
        file = pq.ParquetFile(io.BytesIO(raw))
        require_size(file.metadata.num_rows, file.metadata.num_columns)
        table = file.read()
        columns, categories = [], {}
        for name, values in zip(table.column_names, table.columns, strict=True):
            is_unnamed_index = name.startswith("__index_level_")
            is_row_count = is_unnamed_index and pa.types.is_integer(values.type)
            if is_row_count or pa.types.is_nested(values.type):
                continue
            if pa.types.is_timestamp(values.type) and values.type.tz:
                values = pc.local_timestamp(values)
            if pa.types.is_dictionary(values.type):
                labels = [chunk.dictionary.cast(pa.string()).to_pylist() for chunk in values.chunks]
                categories[name] = _category_type(itertools.chain(*labels), values.type.ordered)
            heading = pa.array(["" if is_unnamed_index else name])
            cells = pa.chunked_array([heading, *values.cast(pa.string()).chunks])
            columns.append(trimmed_cells(pd.array(cells, "string[pyarrow]")))
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"it is a damaged Parquet file ({error})") from None
    if not columns:
        raise InputError("it is empty")
    return _grid_of_named_columns(columns, table.num_rows, categories)


def _category_type(labels: Iterable[Any], ordered: bool) -> pd.CategoricalDtype:
    """Returns the type of a column with these labels, trimmed as its cells are."""
    distinct = trimmed_cells(list(map(str, labels))).drop_duplicates()
    return pd.CategoricalDtype(distinct[distinct != ""].tolist(), ordered)


def _grid_of_named_columns(
    columns: list[pd.Series], size: int, categories: dict[str, pd.CategoricalDtype]
) -> Grid:
    """Returns a grid in which the names are line 0, and the `size` rows are numbered from 1."""
    widths = np.full(size + 1, len(columns))
    return Grid(columns, np.arange(size + 1), widths, decimal=".", categories=categories)
