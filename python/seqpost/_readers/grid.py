"""Any supported file as a grid of text cells, with the line that each row came from."""

import collections
import csv
import dataclasses
import datetime
import functools
import gc
import gzip
import io
import itertools
import re
import warnings
import zipfile
import zlib
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from seqpost._ground.errors import InputError
from seqpost._ground.files import checked_path
from seqpost._ground.text import decode_text
from seqpost._ground.types import PathLike

MOST_BYTES = 200_000_000
MOST_CELLS = 25_000_000
MOST_COLUMNS = 2_000
_SEPARATORS = ("\t", ";", "|", ",")
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"


@dataclasses.dataclass(frozen=True)
class Grid:
    columns: list[pd.Series]  # of trimmed text
    lines: np.ndarray
    widths: np.ndarray  # how many cells each row had
    # The decimal mark, where the format implies one.
    decimal: str | None = None
    notes: tuple[str, ...] = ()
    # By name, the columns that the format declares to be categories, with their order.
    categories: Mapping[str, pd.CategoricalDtype] = dataclasses.field(default_factory=dict)

    @functools.cached_property
    def filled(self) -> np.ndarray:
        return np.asarray(
            np.any([(column != "").to_numpy(bool) for column in self.columns], axis=0)
        )

    def row(self, index: int) -> list[str]:
        return [column.iloc[index] for column in self.columns]

    def only(self, is_kept: np.ndarray) -> "Grid":
        columns = [column[is_kept].reset_index(drop=True) for column in self.columns]
        return dataclasses.replace(
            self, columns=columns, lines=self.lines[is_kept], widths=self.widths[is_kept]
        )


def sample_of(column: pd.Series) -> pd.Series:
    return column.iloc[:: max(len(column) // 400, 1)]


def read_grid(
    path: PathLike, sheet: str | None, first_sheet: bool = False, encoding: str | None = None
) -> Grid:
    """With no `sheet`, a workbook gives its `first_sheet`, or else the only one that holds data."""
    try:
        with open(checked_path(path), "rb") as file:
            too_large = checked_path(path).stat().st_size > MOST_BYTES
            raw = b"" if too_large else file.read(MOST_BYTES + 1)
    except OSError as error:
        raise InputError(f"it cannot be read: {error.strerror}") from None
    if too_large or len(raw) > MOST_BYTES:
        raise InputError(f"it is larger than the limit of {MOST_BYTES // 10**6} MB")
    raw = _unpacked(raw)
    if raw.startswith((b"PK\x03\x04", _OLD_EXCEL)):
        return _workbook(raw, sheet, first_sheet)
    if sheet is not None:
        raise InputError("sheet= was given, but it is not a workbook")
    if raw.startswith(b"PAR1"):
        return _parquet(raw)
    if re.match(rb"<stata_dta>|[f-s][\x01\x02]\x01", raw):
        return _stata(raw)
    text = None if raw.startswith((b"\x1f\x8b", b"%PDF")) else decode_text(raw, encoding)
    if text is None:
        raise InputError(
            "it is not text, xlsx, Stata or Parquet; of compressed files, only .gz and .zip are read"
        )
    if re.match(r"\s*(<!doctype|<html|<\?xml|[{\[]\s*[\"{\[])", text[:200], re.IGNORECASE):
        raise InputError("it holds HTML, XML or JSON, not a table; did the download fail?")
    return _delimited(text)


def _unpacked(raw: bytes) -> bytes:
    """What a .gz holds, or a .zip of one file. A workbook is a zip too, and stays as it is."""
    try:
        if raw.startswith(b"\x1f\x8b"):
            packed: Any = gzip.open(io.BytesIO(raw))  # noqa: SIM115
        elif raw.startswith(b"PK\x03\x04"):
            archive = zipfile.ZipFile(io.BytesIO(raw))
            names = [n for n in archive.namelist() if not re.search(r"/$|(^|/)(\.|__MACOSX)", n)]
            if any(name.startswith(("xl/", "content.xml")) for name in names):
                return raw
            tables = [
                n for n in names if not re.search("(?i)readme|licen[cs]e|\\.pdf$", n)
            ] or names
            if len(tables) != 1:
                raise InputError(
                    f"the archive holds {len(tables)} files {tables}; unpack the one you want"
                )
            packed = archive.open(tables[0])
        else:
            return raw
        with packed:
            content: bytes = packed.read(MOST_BYTES + 1)
    except (OSError, EOFError, RuntimeError, zlib.error, zipfile.BadZipFile) as error:
        raise InputError(f"it is a damaged or locked archive or workbook ({error})") from None
    if len(content) > MOST_BYTES:
        raise InputError(f"it unpacks to more than the limit of {MOST_BYTES // 10**6} MB")
    return content


def _require_size(rows: int, columns: int) -> None:
    if columns > MOST_COLUMNS or rows * columns > MOST_CELLS:
        raise InputError(
            f"its {rows:,} rows of {columns:,} columns are over the limit of {MOST_CELLS:,} cells "
            f"and {MOST_COLUMNS:,} columns"
        )


def _text_column(cells: Any) -> pd.Series:
    column = pd.Series(cells, dtype="string[pyarrow]").fillna("")
    return column.str.strip(" \t\u00a0\u202f\u3000\u200b\u200e\u200f\ufeff\r\n\x1a")


def _from_rows(rows: Sequence[Sequence[str]], lines: Any, **details: Any) -> Grid:
    widths = np.fromiter(map(len, rows), int, len(rows))
    if not widths.any():
        raise InputError("it is empty")
    _require_size(len(rows), int(widths.max()))
    width = int(widths.max())
    table = np.array(
        [row if len(row) == width else [*row, *[""] * (width - len(row))] for row in rows], object
    )
    return Grid([_text_column(column) for column in table.T], np.asarray(lines), widths, **details)


def _split(lines: Iterable[str], separator: str) -> Any:
    return csv.reader(lines, delimiter=separator, skipinitialspace=separator != "\t")


def _separator(lines: list[str]) -> str | None:
    """The first that splits most lines evenly. A comma comes last: it may be a decimal mark."""
    some = [line for line in lines[:: max(len(lines) // 200, 1)] if line.strip()]
    with_digits = [line for line in some if re.search(r"\d", line)]
    # Titles and notes have few digits, but so has a table of nothing but categories.
    sample = with_digits if 4 * len(with_digits) > len(some) or len(with_digits) > 3 else some
    for separator in _SEPARATORS:
        counts = collections.Counter(len(next(_split([line], separator))) for line in sample)
        if sum(count for width, count in counts.items() if width > 1) > len(sample) / 2:
            # A headed column of "1,5" or of "2024-01-02 1,5" has no separating comma.
            heading = next(line for line in lines if line.strip())
            lone = all(re.fullmatch(r"\s*(\S+ +)?-?[\d.]+,\d+ *%?\s*", line) for line in sample[1:])
            return (
                None
                if separator == "," and lone and not re.search(r"[,\d]", heading)
                else separator
            )
    return None


def _delimited(text: str) -> Grid:
    lines = text.replace("\r\n", "\n").replace("\r", "\n").split("\n")
    quoted = '"' in text
    del text
    declared = re.fullmatch(r'"?sep=(.)"?', lines[0].strip(" "), re.IGNORECASE)
    lines[0] = "" if declared else lines[0]
    collecting = gc.isenabled()
    gc.disable()  # Otherwise the collector walks the millions of new lists again and again.
    try:
        separator = declared[1] if declared else _separator(lines)
        middle = lines[len(lines) // 2]
        _require_size(len(lines), middle.count(separator) + 1 if separator else 1)
        if separator is None:
            return _from_rows([_words(line) for line in lines], np.arange(1, len(lines) + 1))
        decimal = "." if separator == "," else None
        if not quoted:
            return _unquoted(lines, separator, decimal)
        reader = _split(lines, separator)
        rows, numbers = [], []
        for row in reader:
            rows.append(row)
            numbers.append(reader.line_num)
        starts = np.append(1, np.array(numbers[:-1], dtype=int) + 1)
        if (runaway := np.flatnonzero(np.array(numbers) - starts > 3)).size:
            raise InputError(f"line {starts[runaway[0]]} opens a quote that it does not close")
        return _from_rows(rows, starts, decimal=decimal)
    except csv.Error as error:
        raise InputError(f"it is not a table, or a quote is left open ({error})") from None
    finally:
        if collecting:
            gc.enable()


def _unquoted(lines: list[str], separator: str, decimal: str | None) -> Grid:
    """The same cells as the csv module gives, several times as fast."""
    import pyarrow as pa
    import pyarrow.compute as pc

    split = pc.split_pattern(pa.array(lines, pa.large_string()), separator)
    starts, widths = np.asarray(split.offsets)[:-1], np.diff(split.offsets)
    _require_size(len(lines), int(widths.max()))
    taken = (split.values.take(pa.array(starts + j, mask=widths <= j)) for j in range(widths.max()))
    columns = [_text_column(pd.array(cells, "string[pyarrow]")) for cells in taken]
    return Grid(columns, np.arange(1, len(lines) + 1), widths, decimal)


def _words(line: str) -> list[str]:
    """Splits at spaces, but keeps a time with its date, and "Adj Close" whole."""
    words = re.findall(r'"[^"]*"|(?i:adj\.? close)|\S+(?: \d\d?:\d\d\S*)?', line)
    return [word.strip('"') for word in words]


def _cell_text(cell: Any) -> str:
    if isinstance(cell, float):
        return str(int(cell)) if cell.is_integer() else repr(cell)
    return cell.isoformat() if isinstance(cell, datetime.date) else str(cell)


def _workbook(raw: bytes, sheet: str | None, first_sheet: bool) -> Grid:
    import python_calamine

    try:
        if not raw.startswith(_OLD_EXCEL):
            _require_modest_workbook(zipfile.ZipFile(io.BytesIO(raw)))
        book = python_calamine.CalamineWorkbook.from_filelike(io.BytesIO(raw))
        if sheet is not None and sheet not in book.sheet_names:
            raise InputError(f"it has no sheet {sheet!r}; its sheets are {book.sheet_names}")
        names = [sheet] if sheet else book.sheet_names[: 1 if first_sheet else None]
        sheets = [book.get_sheet_by_name(name) for name in names]
        tallest = max(sheets, key=lambda found: found.height)
        rivals = [found.name for found in sheets if 4 * found.height > tallest.height > 0]
        if len(rivals) > 1:
            raise InputError(f"the sheets {rivals} all hold data; choose one with sheet=")
        _require_size(tallest.total_height, tallest.total_width)
        cells = tallest.to_python(skip_empty_area=False)
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"it is a damaged workbook, or an archive to unpack first ({error})"
        ) from None
    rows = [[_cell_text(cell) for cell in row] for row in cells]
    notes = (f"Used the sheet {tallest.name!r}.",) * (len(book.sheet_names) > 1)
    return _from_rows(rows, np.arange(1, len(rows) + 1), decimal=".", notes=notes)


def _require_modest_workbook(archive: zipfile.ZipFile) -> None:
    """A small file can unpack to a huge one, or name two cells a billion places apart."""
    if sum(member.file_size for member in archive.infolist()) > 2 * MOST_BYTES:
        raise InputError(f"it unpacks to more than the limit of {2 * MOST_BYTES // 10**6} MB")
    for name in archive.namelist():
        if name.startswith("xl/worksheets/"):
            content = archive.read(name)
            if far := set(re.findall(rb' r="([A-Z]{2,3})\d', content)):
                letters = max(far, key=lambda text: (len(text), text))
                columns = sum((letter - 64) * 26**i for i, letter in enumerate(reversed(letters)))
                _require_size(
                    max(map(int, re.findall(rb'<row [^>]*?r="(\d+)"', content)), default=1), columns
                )


def _stata(raw: bytes) -> Grid:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            frame = pd.read_stata(io.BytesIO(raw))
    except Exception as error:
        raise InputError(f"it is a damaged Stata file ({error})") from None
    _require_size(*frame.shape)
    # As text, a float has the digits that were typed, and not those of its rounding to 24 bits.
    texts = (c.astype(str).where(c.notna(), "") for _, c in frame.items())
    columns = [_text_column([name, *text]) for name, text in zip(frame, texts, strict=True)]
    labelled = {
        str(name): _categories(dtype.categories, True)
        for name, dtype in frame.dtypes.items()
        if isinstance(dtype, pd.CategoricalDtype)
    }
    rows = len(frame) + 1
    return Grid(columns, np.arange(rows), np.full(rows, len(columns)), ".", (), labelled)


def _categories(labels: Iterable[Any], ordered: bool) -> pd.CategoricalDtype:
    distinct = _text_column(list(map(str, labels))).drop_duplicates()
    return pd.CategoricalDtype(distinct[distinct != ""].tolist(), ordered)


def _parquet(raw: bytes) -> Grid:
    import pyarrow as pa
    import pyarrow.compute as pc
    import pyarrow.parquet as pq

    try:
        file = pq.ParquetFile(io.BytesIO(raw))
        _require_size(file.metadata.num_rows, file.metadata.num_columns)
        table = file.read()
        columns, categories = [], {}
        for name, values in zip(table.column_names, table.columns, strict=True):
            if pa.types.is_timestamp(values.type) and values.type.tz:
                values = pc.local_timestamp(values)
            if pa.types.is_dictionary(values.type):
                labels = [chunk.dictionary.cast(pa.string()).to_pylist() for chunk in values.chunks]
                categories[name] = _categories(itertools.chain(*labels), values.type.ordered)
            unnamed = name.startswith("__index_level_")
            if not (
                pa.types.is_nested(values.type) or (unnamed and pa.types.is_integer(values.type))
            ):
                parts = [pa.array(["" if unnamed else name]), *values.cast(pa.string()).chunks]
                columns.append(_text_column(pd.array(pa.chunked_array(parts), "string[pyarrow]")))
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"it is a damaged Parquet file ({error})") from None
    if not columns:
        raise InputError("it is empty")
    rows = table.num_rows + 1
    return Grid(columns, np.arange(rows), np.full(rows, len(columns)), ".", (), categories)
