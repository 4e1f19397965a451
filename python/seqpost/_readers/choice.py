"""Chooses the column of a series, and tells prices from returns."""

import re

import numpy as np

from seqpost._ground.errors import InputError
from seqpost._ground.types import Floats

from .cells import loose_numbers
from .table import Table, missing_column_error

_RETURN_KINDS = ("log", "log_percent", "simple", "simple_percent")
# These give values and not returns, so a gap stays a gap.
VALUE_KINDS = ("level", "transformed")
KINDS = ("price", *_RETURN_KINDS, *VALUE_KINDS)

_CLOSE_NAMES = (
    "close|closing|closeprice|closingprice|closelast|schlusskurs|schluss|"
    "cl\u00f4ture|cloture|cierre|chiusura|fechamento|slotkoers|"
    "zamkniecie|\u6536\u76d8\u4ef7|\u6536\u76d8|\u6536\u76e4\u50f9|\u7d42\u5024|\uc885\uac00"
)
# The default column is the first of these that a file has.
_PREFERRED_NAMES = (
    "adj(usted)?clos(e|ing)(price)?|closeadj(usted)?",
    _CLOSE_NAMES,
    "last|lastprice|pxlast|ltp|settle|zuletzt|dernier|\u00faltimo|ultimo",
    "prices?|kurs|prix|precio|nav",
)
_PRICE_NAMES = "|".join([*_PREFERRED_NAMES, "open|high|low|level"])
_CLOCK_NAMES = "year|yr|jahr|quarter|qtr|month|week|day|t|time|period|obs|row|index"
_RETURN_NAME = re.compile(
    r"return|rendit|rendement|rtn|ret\b|ret_|retd|(?<!ex)change|chg|-rf|pct|%"
)
# Returns with a smaller SD than this are fractions, since as percentages they would be too calm.
_LARGEST_SD_OF_FRACTIONS = 0.05


def _letters_and_digits(text: str) -> str:
    return re.sub(r"[\W_]", "", text)


def _name_keys(name: str) -> set[str]:
    """Returns each row of a column's header in lower case, without units, spaces or marks."""
    parts = re.split(r" \| |', '", name.lower())
    parts += [part.rsplit(".", 1)[-1] for part in parts]  # R writes SPY.Close.
    return {_letters_and_digits(re.sub(r"(?<=\w) *[(\[].*[)\]]", "", part)) for part in parts}


def _name_matches(pattern: str, name: str) -> bool:
    return any(re.fullmatch(pattern, key) for key in _name_keys(name))


def series_columns(table: Table) -> list[int]:
    """Returns the numeric columns that do not just count the rows or the time, and notes the rest."""
    numeric = table.numeric_columns()
    counters = [place for place in numeric if table.is_row_count(place) or _is_clock(table, place)]
    if counters:
        listed = ", ".join(repr(table.names[place]) for place in counters)
        table.notes.append(f"Left out what only counts the rows or the time: {listed}.")
    not_numeric = [
        name
        for place, name in enumerate(table.names)
        if place not in numeric and place != table.date_column and name != f"column {place + 1}"
    ]
    if not_numeric:
        listed = ", ".join(map(repr, not_numeric))
        table.notes.append(f"Left out what holds no numbers: {listed[:300]}.")
    return [place for place in numeric if place not in counters]


def _is_clock(table: Table, place: int) -> bool:
    """Returns whether a column is named for time and moves by a fixed step, but for restarts."""
    if not _name_matches(_CLOCK_NAMES, table.names[place]):
        return False
    steps = np.diff(loose_numbers(table.columns[place], table.decimal_hint))
    moves = steps[np.isfinite(steps) & (steps != 0)]
    if not moves.size:
        return True
    # An "index" may be one of prices, but that never rises by 1 in each row.
    usual = 1.0 if _name_matches("index", table.names[place]) else np.median(moves)
    # Time in years may go by twelfths that are rounded to two decimals.
    return bool((np.abs(moves - usual) < 0.011).mean() > 0.7)


def choose_column(table: Table, wanted: str | int | None) -> int:
    """Returns the position of the `wanted` column, or by default that of the closing price."""
    numeric = table.numeric_columns()
    if wanted is None:
        numeric = [place for place in numeric if not table.is_row_count(place)]
    if not numeric:
        raise InputError("it has no column of numbers")
    if wanted is None:
        candidates = _preferred_columns(table, numeric)
    elif isinstance(wanted, int):
        is_valid = 0 <= wanted < len(table.names) and wanted != table.date_column
        candidates = [wanted] if is_valid else []
    else:
        candidates = _columns_named(table, numeric, wanted)
    if len(candidates) == 1:
        return candidates[0]

    if not candidates:
        listed = _list_columns(table, numeric)
        message = f"it has no column {wanted!r}; column= may be one of {listed}"
        raise missing_column_error(message, table.is_text)
    listed = _list_columns(table, candidates)
    message = f"several columns could be meant; choose one of {listed} with column="
    # A garbled header would have hidden the closing price.
    raise missing_column_error(message, table.is_text and not listed.isascii())


def _preferred_columns(table: Table, numeric: list[int]) -> list[int]:
    """Returns the columns with the best name for a closing price, or all if none has such a name."""
    for pattern in _PREFERRED_NAMES:
        matching = [place for place in numeric if _name_matches(pattern, table.names[place])]
        if matching:
            return matching
    return numeric


def _columns_named(table: Table, numeric: list[int], wanted: str) -> list[int]:
    """Returns the columns that `wanted` names, in the strictest sense in which it names any."""
    exact = [place for place, name in enumerate(table.names) if name == wanted]
    if exact:
        return exact
    key = _letters_and_digits(str(wanted).lower())

    def has_similar_name(place: int) -> bool:
        name = table.names[place]
        return key in _name_keys(name) | _name_keys(name.replace("|", ""))

    def has_code_in_brackets(place: int) -> bool:
        return wanted in re.findall(r"[(\[]([^()\[]+)[)\]]", table.names[place])

    def has_title(place: int) -> bool:
        return wanted in table.titles[place] and not key.isdigit()

    def has_number_from_one(place: int) -> bool:
        return key == str(place + 1)

    for is_named in (has_similar_name, has_code_in_brackets, has_title, has_number_from_one):
        matching = list(filter(is_named, numeric))
        if matching:
            return matching
    return []


def _list_columns(table: Table, places: list[int]) -> str:
    """Lists columns for an error. Unnamed ones are numbered from 1, which needs explaining."""
    listed = ", ".join(repr(table.names[place]) for place in places)
    last = places[-1]
    if table.names[last] == f"column {last + 1}":
        listed += f" (as a position, which counts from 0, {table.names[last]!r} is {last})"
    return listed


def choose_kind(name: str, values: Floats, has_percent_signs: bool) -> str:
    """Returns what a column holds, or raises if its header and its values leave a doubt."""
    if not has_percent_signs and _holds_prices(name, values):
        return "price"

    lowered = name.lower()
    is_percent = has_percent_signs or bool(re.search("%|pct|percent", lowered))
    is_fraction = bool(re.search("fraction|decimal", lowered))
    is_fraction |= not is_percent and bool(values.std() < _LARGEST_SD_OF_FRACTIONS)
    form = ""
    if re.search(r"log|\bln", lowered):
        form = "log"
    elif "simple" in lowered:
        form = "simple"
    if form and is_percent:
        return f"{form}_percent"
    if form and is_fraction:
        return form

    doubts = []
    if not form:
        doubts.append("simple or log")
    if not (is_percent or is_fraction):
        doubts.append("in percent or fractions")
    possible = [kind for kind in _RETURN_KINDS if kind.startswith(form)]
    if is_percent:
        possible = [kind for kind in possible if kind.endswith("percent")]
    elif is_fraction:
        possible = [kind for kind in possible if not kind.endswith("percent")]
    raise InputError(
        f"column {name!r} looks like returns, but does not say whether they are {', or '.join(doubts)}; "
        f"pass {' or '.join(f'kind={kind!r}' for kind in possible)} "
        "(or kind='price', or kind='level' to take it as it is)"
    )


def _holds_prices(name: str, values: Floats) -> bool:
    """Returns whether a column is named as a price, or moves like one."""
    if _name_matches(_PRICE_NAMES, name):
        return True
    # A price moves little from one row to the next, and a return does not.
    steps = np.abs(np.diff(values))
    is_level = (values > 0).mean() > 0.9 and np.median(steps) < 0.2 * np.median(np.abs(values))
    if not is_level or _RETURN_NAME.search(name.lower()):
        return False
    is_near_one = abs(np.median(values) - 1) < 0.01
    if is_near_one and len(values) > 20 and steps.std() > 0.7 * values.std():
        raise InputError(
            f"column {name!r} looks like 1 + return; if it is prices, pass kind='price'"
        )
    return True
