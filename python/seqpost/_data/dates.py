"""Reads a column of text as dates, however they are spelled."""

import datetime

import numpy as np
import pandas as pd

from seqpost._ground.errors import InputError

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
_TIME = (
    r"(?:,?[ t]+(?P<hour>\d{1,2}):(?P<minute>\d\d)(?::(?P<second>\d\d(?:\.\d+)?))? *(?P<half>[ap]m)?"
    r" *(?:z|[a-z]{3,4})?(?:[+-]\d\d:?(?:\d\d)?)?)?"
)
_GAP = "[-/., \u5e74\u6708\ub144\uc6d4]+"
_FIELD = r"\d{1,4}|m\d\d"
_END = "[.\u65e5\uc77c]?"
_FIELDS = rf"^(?P<a>{_FIELD}){_GAP}(?P<b>{_FIELD})(?:{_GAP}(?P<c>\d{{1,4}}))?{_END}{_TIME}$"
_WITH_DAY = _FIELDS.replace(f")?{_END}", f"){_END}")
# Two fields are a month only in forms that no number takes.
_MONTH_ALONE = (
    r"(?:\d{4}[-/]\d\d?|\d{4}[- :]?[Qq]\d|[Qq]\d[- ]?\d{4}|\d{4}-?M\d\d?|\d{4} [A-Za-z]{3,9}"
    r"|\d{6}|\d\d?/\d{4}|.*[A-Za-z]{3}.*\d{4})"
)
_COMPACT = r"^((?:1[789]|20)\d\d)(0[1-9]|1[0-2])([0-3]\d)?( .*)?$"
_SPREADSHEET_EPOCH = pd.Timestamp("1899-12-30")


def _tidied(cells: pd.Series) -> pd.Series:
    """Lower case, with a month's name as m01 to m12 and with 20240131 spread out."""
    text = cells.str.lower().str.strip("'=\"")
    repairs = {
        "[^ -~]": _narrowed,
        "q[1-4]": _without_quarters,
        r"^\d{4}-?m\d": lambda months: months.str.replace("-?m", "-", regex=True),
        f"[{_LETTERS}]{{3}}": _without_names,
        r"^\d{6}": _spread_out,
    }
    for sign, repair in repairs.items():
        if (needy := text.str.contains(sign)).any():
            text = text.mask(needy, repair(text[needy]))
    return text


def _narrowed(text: pd.Series) -> pd.Series:
    return text.str.normalize("NFKC").str.replace("[\u2010-\u2015\u2212]", "-", regex=True)


def _without_quarters(text: pd.Series) -> pd.Series:
    text = text.str.replace(r"^(q[1-4])[- ]?(\d{4})$", r"\2\1", regex=True)
    for quarter in range(4):
        text = text.str.replace(f"[- :]?q{quarter + 1}$", f"-{3 * quarter + 1:02d}", regex=True)
    return text


def _without_names(text: pd.Series) -> pd.Series:
    text = text.str.replace(_WEEKDAY, "", regex=True).str.replace(" de ", " ")
    text = text.str.replace(r"(\d)(?:st|nd|rd|th)\b", r"\1", regex=True)
    for number, names in enumerate(_MONTHS, 1):
        text = text.str.replace(f"(?:{names})[{_LETTERS}]*", f" m{number:02d} ", regex=True)
    return text.str.strip()


def _spread_out(text: pd.Series) -> pd.Series:
    return text.str.replace(_COMPACT, r"\1-\2-\3\4", regex=True).str.rstrip("-")


def _fields(cells: pd.Series) -> pd.DataFrame:
    """The pattern's groups, as text."""
    import pyarrow as pa
    import pyarrow.compute as pc

    found = pc.extract_regex(pa.array(_tidied(cells), pa.string()), _FIELDS)
    found = found.combine_chunks() if isinstance(found, pa.ChunkedArray) else found
    columns = {f.name: pc.struct_field(found, f.name).fill_null("") for f in found.type}
    fields = pd.DataFrame({name: pd.array(v, "string[pyarrow]") for name, v in columns.items()})
    return fields


def is_date(cells: pd.Series) -> np.ndarray:
    found = np.array(cells.str.fullmatch(_ISO), dtype=bool)
    rest = np.flatnonzero(~found)
    if rest.size:
        text = _tidied(cells.iloc[rest])
        found[rest] = text.str.fullmatch(_WITH_DAY)
        if not found.all():
            found[rest] |= text.str.fullmatch(_FIELDS) & cells.iloc[rest].str.fullmatch(
                _MONTH_ALONE
            )
    return found


def read_serial_dates(days: np.ndarray) -> pd.DatetimeIndex | None:
    """Days since 1900 as a spreadsheet counts them, or Unix seconds or milliseconds."""
    if ((days > 10_000) & (days < 80_000)).all():
        return _SPREADSHEET_EPOCH + pd.to_timedelta(np.round(days * 86400), unit="s")
    for unit, scale in (("s", 1), ("ms", 1000)):
        if ((days > 1e8 * scale) & (days < 4e9 * scale)).all():
            return pd.DatetimeIndex(pd.to_datetime(days, unit=unit))
    return None


def read_dates(
    cells: pd.Series, lines: np.ndarray, dayfirst: bool | None
) -> tuple[pd.DatetimeIndex, list[str]]:
    """Local dates and times, and a note of each choice made. Every cell passes `is_date`."""
    if cells.str.fullmatch(_ISO).all():
        dates = pd.DatetimeIndex(pd.to_datetime(cells, format="ISO8601", errors="coerce"))
        return _valid(dates, cells, lines), []
    fields = _fields(cells)
    a, b, c = (_numbers(fields[name].str.lstrip("m"), 1) for name in "abc")
    named_a, named_b = (fields[name].str.startswith("m").to_numpy(bool) for name in "ab")
    year_first = (fields["a"].str.len() == 4).to_numpy(bool)
    monthly = (fields["c"] == "").to_numpy(bool)
    open_order = ~(year_first | named_a | named_b | monthly)
    year = np.where(year_first, a, np.where(monthly, b, c))
    notes = []
    if (short := year < 100).any():
        latest = datetime.date.today().year + 1
        year = np.where(short, latest - (latest - year) % 100, year)
        notes.append(f"Read two-digit years as {latest - 99} to {latest}.")
    hour = _numbers(fields["hour"], 0)
    hour = np.where(
        fields["half"] == "", hour, hour % 12 + 12 * (fields["half"] == "pm").to_numpy(bool)
    )
    seconds = 3600 * hour + 60 * _numbers(fields["minute"], 0) + _numbers(fields["second"], 0)

    def assembled(day_leads: bool) -> pd.DatetimeIndex:
        leads = (named_b | (open_order & day_leads)) & ~year_first
        month = np.where(leads | year_first, b, a)
        day = np.where(monthly, 1, np.where(year_first, c, np.where(leads, a, b)))
        start = ((year - 1970) * 12 + month - 1).astype(int).astype("M8[M]")
        days = start.astype("M8[D]") + (day - 1).astype(int)
        real = (month >= 1) & (month <= 12) & (days.astype("M8[M]") == start) & (year > 1600)
        moments = days.astype("M8[us]") + np.round(seconds * 1e6).astype(int)
        return pd.DatetimeIndex(np.where(real & (seconds < 86401), moments, np.datetime64("NaT")))

    if dayfirst is None and open_order.any():
        by_day, by_month = assembled(True), assembled(False)
        dayfirst = int(by_day.isna().sum()) < int(by_month.isna().sum())
        if _are_month_starts(by_day) != _are_month_starts(by_month):
            dayfirst = _are_month_starts(by_day)
        elif not by_day.hasnans and not by_month.hasnans and (by_day != by_month).any():
            at = int(np.argmax(by_day != by_month))
            raise InputError(
                f"line {lines[at]}: {cells.iloc[at]!r} could be day first or month first, and no date "
                "in the file settles it; pass dayfirst=True or dayfirst=False"
            )
        # In 24/01/31 the last field changes from row to row, which a year seldom does.
        changes = [np.count_nonzero(np.diff(field)) for field in (a, b, c)]
        if short.all() and (c <= 31).all() and changes[2] > changes[0] + changes[1]:
            raise InputError(
                f"line {lines[0]}: {cells.iloc[0]!r} may start with a two-digit year; write years in "
                "full, or pass dayfirst=True or dayfirst=False if the year comes last"
            )
    if open_order.any():
        notes.append(f"Read the dates {'day' if dayfirst else 'month'} first.")
    local = _valid(assembled(bool(dayfirst)), cells, lines)
    if local.is_unique and (local.is_monotonic_increasing or local.is_monotonic_decreasing):
        return local, notes
    zones = cells.astype(object).str.extract(r":\d\d.*?([+-])(\d\d):?(\d\d)?$")
    minutes = zones[[1, 2]].astype(float).fillna(0) @ [60, 1] * np.where(zones[0] == "-", -1, 1)
    return unfolded(local, local.as_unit("us").asi8 - 60_000_000 * minutes.to_numpy(int)), notes


def _are_month_starts(dates: pd.DatetimeIndex) -> bool:
    """Over more than a year. Read the other way, they would be the first days of each January."""
    return (
        not dates.hasnans
        and (dates.day == 1).all()
        and dates.year.nunique() > 1 < dates.month.nunique()
        and dates.nunique() > 4
    )


def unfolded(local: pd.DatetimeIndex, instants: np.ndarray) -> pd.DatetimeIndex:
    """When the clocks go back, the repeated hour's times move to microseconds after its first end."""
    if local.hasnans:
        return local
    first, rank = np.unique(instants, return_index=True, return_inverse=True)[1:]
    ticks = np.arange(len(first))
    times = np.maximum.accumulate(local.as_unit("us").asi8[first] - ticks) + ticks
    return pd.DatetimeIndex(times[rank].astype("M8[us]"))


def _numbers(text: pd.Series, default: int) -> np.ndarray:
    import pyarrow as pa

    filled = pa.array(text.mask(text == "", str(default)))
    return np.asarray(filled.cast(pa.float64()))


def _valid(dates: pd.DatetimeIndex, cells: pd.Series, lines: np.ndarray) -> pd.DatetimeIndex:
    if dates.hasnans:
        at = int(dates.isna().argmax())
        raise InputError(
            f"line {lines[at]}: {cells.iloc[at]!r} is not a real date, read in the same order as the others"
        )
    return dates
