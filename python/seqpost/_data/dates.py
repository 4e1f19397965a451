"""Reads a column of text as dates, however they are spelled."""

import dataclasses
import datetime

import numpy as np
import pandas as pd

from seqpost._ground.errors import InputError

# How each month's name begins, in the main languages of Western Europe.
_MONTHS = (
    "jan|j\u00e4n|ene|gen",
    "feb|f\u00e9v|fev",
    "mar|m\u00e4r|mrz|maa|mrt",
    "apr|avr|abr",
    "may|mai|mag|mei",
    "jun|juin|giu",
    "jul|juil|lug",
    "aug|ao\u00fb|ago",
    "sep|set",
    "oct|okt|ott|out",
    "nov",
    "dec|dez|d\u00e9c|dic",
)
_LETTERS = "a-z\u00e0-\u00ff"
_WEEKDAY = r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? *"
_ISO = r"\d{4}-\d\d-\d\d(?:[ T]\d\d:\d\d(?::\d\d(?:\.\d+)?)?)?"
_OPTIONAL_TIME = (
    r"(?:,?[ t]+(?P<hour>\d{1,2}):(?P<minute>\d\d)(?::(?P<second>\d\d(?:\.\d+)?))? *(?P<half>[ap]m)?"
    r" *(?:z|[a-z]{3,4})?(?:[+-]\d\d:?(?:\d\d)?)?)?"
)
# What stands between a date's fields, including the East Asian signs for year and month.
_GAP = "[-/., \u5e74\u6708\ub144\uc6d4]+"
# What may follow the last field: a dot, or an East Asian sign for day.
_END = "[.\u65e5\uc77c]?"
# A field is a number, or a month's name that `_normalize` has written as m01 to m12.
_FIELD = r"\d{1,4}|m\d\d"
_TWO_FIELDS = rf"^(?P<first>{_FIELD}){_GAP}(?P<middle>{_FIELD})"
_THIRD_FIELD = rf"(?:{_GAP}(?P<last>\d{{1,4}}))"
_DAY = f"{_TWO_FIELDS}{_THIRD_FIELD}{_END}{_OPTIONAL_TIME}$"
_DAY_OR_MONTH = f"{_TWO_FIELDS}{_THIRD_FIELD}?{_END}{_OPTIONAL_TIME}$"
# Two fields are a month only in forms that no number takes.
_MONTH_ALONE = (
    r"(?:\d{4}[-/]\d\d?|\d{4}[- :]?[Qq]\d|[Qq]\d[- ]?\d{4}|\d{4}-?M\d\d?|\d{4} [A-Za-z]{3,9}"
    r"|\d{6}|\d\d?/\d{4}|.*[A-Za-z]{3}.*\d{4})"
)
# Matches 20240131 and 202401.
_COMPACT = r"^((?:1[789]|20)\d\d)(0[1-9]|1[0-2])([0-3]\d)?( .*)?$"
# Matches a number with one mark or few digits, or nothing.
_NO_DATE = r"(?:-?[0-9]{0,5}(?:[.,][0-9]+)?)"
_SPREADSHEET_EPOCH = pd.Timestamp("1899-12-30")
_SECONDS_A_DAY = 86400


def is_date(cells: pd.Series) -> np.ndarray:
    """Returns whether each cell has the form of a date. It may still be no real one."""
    matches = np.array(cells.str.fullmatch(_ISO), dtype=bool)
    rest = np.flatnonzero(~matches & ~is_plainly_no_date(cells))
    if rest.size:
        text = _normalize(cells.iloc[rest])
        matches[rest] = text.str.fullmatch(_DAY)
        if not matches.all():
            is_month = cells.iloc[rest].str.fullmatch(_MONTH_ALONE)
            matches[rest] |= text.str.fullmatch(_DAY_OR_MONTH) & is_month
    return matches


def is_plainly_no_date(cells: pd.Series) -> np.ndarray:
    """Returns whether each cell is empty or an ordinary number, which is quick to see."""
    return np.asarray(cells.str.fullmatch(_NO_DATE), dtype=bool)


def read_dates(
    cells: pd.Series, lines: np.ndarray, dayfirst: bool | None
) -> tuple[pd.DatetimeIndex, list[str]]:
    """Returns the cells as local dates and times, and a note of each choice that was made.

    Every cell must pass `is_date`. Errors name a cell by its entry in `lines`.
    """
    if cells.str.fullmatch(_ISO).all():
        dates = pd.DatetimeIndex(pd.to_datetime(cells, format="ISO8601", errors="coerce"))
        _require_real(dates, cells, lines)
        return dates, []

    fields = _split_into_fields(cells)
    notes = []
    if fields.has_short_year.any():
        latest = _latest_short_year()
        notes.append(f"Read two-digit years as {latest - 99} to {latest}.")
    if fields.has_open_order.any():
        if dayfirst is None:
            dayfirst = _infer_dayfirst(fields, cells, lines)
        notes.append(f"Read the dates {'day' if dayfirst else 'month'} first.")
    local = fields.to_dates(bool(dayfirst))
    _require_real(local, cells, lines)
    if local.is_unique and (local.is_monotonic_increasing or local.is_monotonic_decreasing):
        return local, notes
    instants = local.as_unit("us").asi8 - 60_000_000 * _offset_minutes(cells)
    return separate_repeated_hour(local, instants), notes


def read_serial_dates(numbers: np.ndarray) -> pd.DatetimeIndex | None:
    """Reads days since 1900 as a spreadsheet counts them, or Unix seconds or milliseconds.

    The result is None if the numbers are not all of one of those sizes.
    """
    if ((numbers > 10_000) & (numbers < 80_000)).all():
        return _SPREADSHEET_EPOCH + pd.to_timedelta(np.round(numbers * _SECONDS_A_DAY), unit="s")
    for unit, scale in (("s", 1), ("ms", 1000)):
        if ((numbers > 1e8 * scale) & (numbers < 4e9 * scale)).all():
            return pd.DatetimeIndex(pd.to_datetime(numbers, unit=unit))
    return None


def separate_repeated_hour(local: pd.DatetimeIndex, instants: np.ndarray) -> pd.DatetimeIndex:
    """Returns local times that are in the same order as the true `instants`.

    An hour occurs twice when the clocks go back. The times in its second pass are moved to
    successive microseconds after the end of its first pass.
    """
    if local.hasnans:
        return local
    _, first, rank = np.unique(instants, return_index=True, return_inverse=True)
    ticks = np.arange(len(first))
    times = np.maximum.accumulate(local.as_unit("us").asi8[first] - ticks) + ticks
    return pd.DatetimeIndex(times[rank].astype("M8[us]"))


def _normalize(cells: pd.Series) -> pd.Series:
    """Returns the cells in lower case, with numbered months and with gaps between the fields."""
    text = cells.str.lower().str.strip("'=\"")
    # Each rewrite is slow, so it is applied only to the cells that match its pattern.
    rewrites = {
        "[^ -~]": _replace_wide_characters,
        "q[1-4]": _replace_quarters,
        r"^\d{4}-?m\d": _replace_month_signs,
        f"[{_LETTERS}]{{3}}": _replace_names,
        r"^\d{6}": _insert_gaps,
    }
    for pattern, rewrite in rewrites.items():
        matches = text.str.contains(pattern)
        if matches.any():
            text = text.mask(matches, rewrite(text[matches]))
    return text


def _replace_wide_characters(text: pd.Series) -> pd.Series:
    """Writes full-width digits and typographic dashes in ASCII."""
    return text.str.normalize("NFKC").str.replace("[\u2010-\u2015\u2212]", "-", regex=True)


def _replace_quarters(text: pd.Series) -> pd.Series:
    """Writes each quarter as its first month, so that 2005q4 becomes 2005-10."""
    text = text.str.replace(r"^(q[1-4])[- ]?(\d{4})$", r"\2\1", regex=True)
    for quarter in range(4):
        text = text.str.replace(f"[- :]?q{quarter + 1}$", f"-{3 * quarter + 1:02d}", regex=True)
    return text


def _replace_month_signs(text: pd.Series) -> pd.Series:
    """Writes 2005m12 as 2005-12."""
    return text.str.replace("-?m", "-", regex=True)


def _replace_names(text: pd.Series) -> pd.Series:
    """Removes weekdays and endings such as "th", and writes the months' names as m01 to m12."""
    text = text.str.replace(_WEEKDAY, "", regex=True).str.replace(" de ", " ")
    text = text.str.replace(r"(\d)(?:st|nd|rd|th)\b", r"\1", regex=True)
    for number, names in enumerate(_MONTHS, 1):
        text = text.str.replace(f"(?:{names})[{_LETTERS}]*", f" m{number:02d} ", regex=True)
    return text.str.strip()


def _insert_gaps(text: pd.Series) -> pd.Series:
    """Writes 20240131 as 2024-01-31."""
    return text.str.replace(_COMPACT, r"\1-\2-\3\4", regex=True).str.rstrip("-")


@dataclasses.dataclass(frozen=True)
class _Fields:
    """The numbers in each date as they were written, and what the spelling says of their order."""

    first: np.ndarray
    middle: np.ndarray
    last: np.ndarray
    # The time of day.
    seconds: np.ndarray
    year_is_first: np.ndarray
    first_is_name: np.ndarray
    middle_is_name: np.ndarray
    lacks_day: np.ndarray

    @property
    def has_open_order(self) -> np.ndarray:
        """Whether either the day or the month could come first, as in 01/02/2024."""
        settled = self.year_is_first | self.first_is_name | self.middle_is_name | self.lacks_day
        return np.asarray(~settled)

    @property
    def written_year(self) -> np.ndarray:
        """The year, which may have only two digits."""
        return np.select([self.year_is_first, self.lacks_day], [self.first, self.middle], self.last)

    @property
    def has_short_year(self) -> np.ndarray:
        """Whether the year has only two digits."""
        return self.written_year < 100

    def to_dates(self, dayfirst: bool) -> pd.DatetimeIndex:
        """Returns the dates, with NaT for any that is not real when it is read in this order."""
        latest = _latest_short_year()
        year = self.written_year
        year = np.where(self.has_short_year, latest - (latest - year) % 100, year)
        day_leads = (self.middle_is_name | (self.has_open_order & dayfirst)) & ~self.year_is_first
        month = np.where(day_leads | self.year_is_first, self.middle, self.first)
        day = np.select(
            [self.lacks_day, self.year_is_first, day_leads], [1, self.last, self.first], self.middle
        )
        months = ((year - 1970) * 12 + month - 1).astype(int).astype("M8[M]")
        days = months.astype("M8[D]") + (day - 1).astype(int)
        is_real = (month >= 1) & (month <= 12) & (days.astype("M8[M]") == months) & (year > 1600)
        is_real &= self.seconds < _SECONDS_A_DAY + 1
        moments = days.astype("M8[us]") + np.round(self.seconds * 1e6).astype(int)
        return pd.DatetimeIndex(np.where(is_real, moments, np.datetime64("NaT")))


def _latest_short_year() -> int:
    """Returns the last year that two digits can stand for, which is next year."""
    return datetime.date.today().year + 1


def _split_into_fields(cells: pd.Series) -> _Fields:
    """Splits each date into its numbers. Arrow does this much faster than pandas."""
    import pyarrow as pa
    import pyarrow.compute as pc

    groups = pc.extract_regex(pa.array(_normalize(cells), pa.string()), _DAY_OR_MONTH)
    if isinstance(groups, pa.ChunkedArray):
        groups = groups.combine_chunks()

    def text_of(name: str) -> pd.Series:
        return pd.Series(pd.array(pc.struct_field(groups, name).fill_null(""), "string[pyarrow]"))

    def numbers_of(name: str, default: int) -> np.ndarray:
        digits = text_of(name).str.lstrip("m")
        return np.asarray(pa.array(digits.mask(digits == "", str(default))).cast(pa.float64()))

    hour, half = numbers_of("hour", 0), text_of("half")
    hour = np.where(half == "", hour, hour % 12 + 12 * (half == "pm").to_numpy(bool))
    return _Fields(
        first=numbers_of("first", 1),
        middle=numbers_of("middle", 1),
        last=numbers_of("last", 1),
        seconds=3600 * hour + 60 * numbers_of("minute", 0) + numbers_of("second", 0),
        year_is_first=(text_of("first").str.len() == 4).to_numpy(bool),
        first_is_name=text_of("first").str.startswith("m").to_numpy(bool),
        middle_is_name=text_of("middle").str.startswith("m").to_numpy(bool),
        lacks_day=(text_of("last") == "").to_numpy(bool),
    )


def _infer_dayfirst(fields: _Fields, cells: pd.Series, lines: np.ndarray) -> bool:
    """Returns whether the day comes before the month, or raises if the dates leave that in doubt."""
    by_day, by_month = fields.to_dates(dayfirst=True), fields.to_dates(dayfirst=False)
    dayfirst = int(by_day.isna().sum()) < int(by_month.isna().sum())
    if _are_month_starts(by_day) != _are_month_starts(by_month):
        dayfirst = _are_month_starts(by_day)
    elif not by_day.hasnans and not by_month.hasnans and (by_day != by_month).any():
        row = int(np.argmax(by_day != by_month))
        raise InputError(
            f"line {lines[row]}: {cells.iloc[row]!r} could be day first or month first, and no date "
            "in the file settles it; pass dayfirst=True or dayfirst=False"
        )

    def changes(field: np.ndarray) -> int:
        return int(np.count_nonzero(np.diff(field)))

    # In 24/01/31 the last field changes from row to row, which a year seldom does.
    last_changes_most = changes(fields.last) > changes(fields.first) + changes(fields.middle)
    if fields.has_short_year.all() and (fields.last <= 31).all() and last_changes_most:
        raise InputError(
            f"line {lines[0]}: {cells.iloc[0]!r} may start with a two-digit year; write years in "
            "full, or pass dayfirst=True or dayfirst=False if the year comes last"
        )
    return dayfirst


def _are_month_starts(dates: pd.DatetimeIndex) -> bool:
    """Returns whether these are the first days of several months, over more than a year.

    Read in the other order they would be the first few days of each January, which is unlikely.
    """
    return bool(
        not dates.hasnans
        and (dates.day == 1).all()
        and dates.year.nunique() > 1
        and dates.month.nunique() > 1
        and dates.nunique() > 4
    )


def _offset_minutes(cells: pd.Series) -> np.ndarray:
    """Returns each time's offset from UTC, or zero where it gives none."""
    offsets = cells.astype(object).str.extract(
        r":\d\d.*?(?P<sign>[+-])(?P<hours>\d\d):?(?P<minutes>\d\d)?$"
    )
    minutes = offsets[["hours", "minutes"]].astype(float).fillna(0) @ [60, 1]
    return np.asarray(np.where(offsets["sign"] == "-", -minutes, minutes), int)


def _require_real(dates: pd.DatetimeIndex, cells: pd.Series, lines: np.ndarray) -> None:
    if dates.hasnans:
        row = int(dates.isna().argmax())
        raise InputError(
            f"line {lines[row]}: {cells.iloc[row]!r} is not a real date, read in the same order as "
            "the others"
        )
