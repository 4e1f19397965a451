"""Opens a user's file, unpacks it, and hands it to the reader of its format."""

import dataclasses
import gzip
import io
import re
import zipfile
import zlib

from seqpost._ground.errors import InputError
from seqpost._ground.files import checked_path
from seqpost._ground.text import decode
from seqpost._ground.types import PathLike

from .binary_formats import OLD_EXCEL_START, read_parquet, read_stata, read_workbook
from .delimited import read_delimited
from .grid import MOST_BYTES, Grid

# A format is known by a file's first bytes, since its name may say anything.
_GZIP_START = b"\x1f\x8b"
_ZIP_START = b"PK\x03\x04"
_PARQUET_START = b"PAR1"
_STATA_START = re.compile(rb"<stata_dta>|[f-s][\x01\x02]\x01")
_MARKUP_START = re.compile(r"\s*(<!doctype|<html|<\?xml|[{\[]\s*[\"{\[])", re.IGNORECASE)
_FORMATS = "seqpost reads text, xlsx, Stata and Parquet, also in a .gz or a .zip"


def read_grid(
    path: PathLike, sheet: str | None, first_sheet: bool = False, encoding: str | None = None
) -> Grid:
    """Reads a file of any supported format. Errors say "it", so that a caller can add the path.

    Args:
        path: The file.
        sheet: The sheet of a workbook. By default it is the only one that holds data.
        first_sheet: Whether the default sheet is instead the first.
        encoding: The encoding of a text file. By default it is guessed.
    """
    raw = _unpack(_read_bytes(path))
    if raw.startswith((_ZIP_START, OLD_EXCEL_START)):
        return read_workbook(raw, sheet, first_sheet)
    if sheet is not None:
        raise InputError("sheet= was given, but it is not a workbook")
    if raw.startswith(_PARQUET_START):
        return read_parquet(raw)
    if _STATA_START.match(raw):
        return read_stata(raw)
    if raw.startswith((_GZIP_START, b"%PDF")):
        raise InputError(f"it is not text; {_FORMATS}")
    return _read_text(raw, encoding)


def _read_text(raw: bytes, encoding: str | None) -> Grid:
    """Reads a text file, and notes an encoding that could only be guessed."""
    try:
        text, used_encoding = decode(raw, encoding)
    except InputError as error:
        raise InputError(f"{error}. {_FORMATS}" if encoding is None else str(error)) from None
    if "\0" in text[:4000]:
        raise InputError(f"it is not text, or needs another encoding=. {_FORMATS}")
    if _MARKUP_START.match(text[:200]):
        raise InputError("it holds HTML, XML or JSON, not a table; did the download fail?")
    notes: tuple[str, ...] = ()
    is_code_page = not used_encoding.startswith(("ascii", "utf"))
    if encoding is None and is_code_page:
        notes = (f"Guessed the encoding {used_encoding}; if names look garbled, pass encoding=.",)
    return dataclasses.replace(
        read_delimited(text), notes=notes, is_text=True, is_code_page=is_code_page
    )


def _read_bytes(path: PathLike) -> bytes:
    """Returns a file's bytes, or raises if there are too many."""
    too_large = InputError(f"it is larger than the limit of {MOST_BYTES // 10**6} MB")
    try:
        with open(checked_path(path), "rb") as file:
            if checked_path(path).stat().st_size > MOST_BYTES:
                raise too_large
            raw = file.read(MOST_BYTES + 1)
    except OSError as error:
        raise InputError(f"it cannot be read: {error.strerror}") from None
    if len(raw) > MOST_BYTES:  # A pipe has no size until it is read.
        raise too_large
    return raw


def _unpack(raw: bytes) -> bytes:
    """Returns what a .gz holds, or a .zip of one file. A workbook is a zip too, but stays as it is."""
    try:
        if raw.startswith(_GZIP_START):
            with gzip.open(io.BytesIO(raw)) as packed:
                content = packed.read(MOST_BYTES + 1)
        elif raw.startswith(_ZIP_START):
            archive = zipfile.ZipFile(io.BytesIO(raw))
            # Folders, hidden files and macOS's metadata do not count.
            names = [n for n in archive.namelist() if not re.search(r"/$|(^|/)(\.|__MACOSX)", n)]
            if any(name.startswith(("xl/", "content.xml")) for name in names):
                return raw
            with archive.open(_only_table(names)) as member:
                content = member.read(MOST_BYTES + 1)
        else:
            return raw
    except (OSError, EOFError, RuntimeError, zlib.error, zipfile.BadZipFile) as error:
        raise InputError(f"it is a damaged or locked archive or workbook ({error})") from None
    if len(content) > MOST_BYTES:
        raise InputError(f"it unpacks to more than the limit of {MOST_BYTES // 10**6} MB")
    return content


def _only_table(names: list[str]) -> str:
    """Returns the one file of an archive that is not its documentation."""
    tables = [name for name in names if not re.search(r"(?i)readme|licen[cs]e|\.pdf$", name)]
    tables = tables or names
    if len(tables) != 1:
        raise InputError(f"the archive holds {len(tables)} files {tables}; unpack the one you want")
    return tables[0]
