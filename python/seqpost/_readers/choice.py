"""Chooses the column, and tells prices from returns."""

import re

import numpy as np

from seqpost._ground.errors import InputError
from seqpost._ground.text import LEGACY_ENCODINGS
from seqpost._ground.types import Floats

from .cells import loose_numbers
from .named_table import is_row_count
from .table import Table

_RETURN_KINDS = ("log", "log_percent", "simple", "simple_percent")
# These give values and not returns, so a gap stays a gap.
VALUE_KINDS = ("level", "transformed")
KINDS = ("price", *_RETURN_KINDS, *VALUE_KINDS)

_CLOSE_WORDS = (
    "close|closing|closeprice|closingprice|closelast|schlusskurs|schluss|"
    "cl\u00f4ture|cloture|cierre|chiusura|fechamento|slotkoers|"
    "zamkniecie|\u6536\u76d8\u4ef7|\u6536\u76d8|\u6536\u76e4\u50f9|\u7d42\u5024|\uc885\uac00"
)
# In order of preference.
_PREFERRED = (
    "adj(usted)?clos(e|ing)(price)?|closeadj(usted)?",
    _CLOSE_WORDS,
    "last|lastprice|pxlast|ltp|settle|zuletzt|dernier|\u00faltimo|ultimo",
    "prices?|kurs|prix|precio|nav",
)
_PRICE_LIKE = "|".join([*_PREFERRED, "open|high|low|level"])
_CLOCKS = "year|yr|jahr|quarter|qtr|month|week|day|t|time|period|obs|row|index"
_RETURN_LIKE = re.compile(
    r"return|rendit|rendement|rtn|ret\b|ret_|retd|(?<!ex)change|chg|-rf|pct|%"
)


def _keys(name: str) -> set[str]:
    """A header's rows, without units, spaces or marks; also as another code page would read them."""
    spellings = {name}
    if not name.isascii():  # A short header is too little for the encoding to be certain.
        for wrong in LEGACY_ENCODINGS:
            raw = name.encode(wrong, errors="ignore")
            spellings |= {raw.decode(right, errors="ignore") for right in LEGACY_ENCODINGS}
    parts = [part for spelling in spellings for part in re.split(r" \| |', '", spelling.lower())]
    parts += [part.rsplit(".", 1)[-1] for part in parts]  # R's SPY.Close
    return {re.sub(r"[\W_]", "", re.sub(r"(?<=\w) *[(\[].*[)\]]", "", part)) for part in parts}


def _matches(pattern: str, name: str) -> bool:
    return any(re.fullmatch(pattern, key) for key in _keys(name))


def series_columns(table: Table) -> list[int]:
    """The numeric columns, but for those that only count the rows or the time. It notes the rest."""
    numeric = table.numeric_columns()
    counters = [j for j in numeric if is_row_count(table, j) or _is_clock(table, j)]
    if counters:
        listed = ", ".join(repr(table.names[j]) for j in counters)
        table.notes.append(f"Left out what only counts the rows or the time: {listed}.")
    others = set(range(len(table.names))) - {*numeric, table.date_column}
    if named := [table.names[j] for j in sorted(others) if table.names[j] != f"column {j + 1}"]:
        table.notes.append(f"Left out what holds no numbers: {', '.join(map(repr, named))[:300]}.")
    return [j for j in numeric if j not in counters]


def _is_clock(table: Table, place: int) -> bool:
    """Whether it is named for time and moves by a fixed step, except where it starts again."""
    if not _matches(_CLOCKS, table.names[place]):
        return False
    steps = np.diff(loose_numbers(table.columns[place], table.decimal_hint))
    moves = steps[np.isfinite(steps) & (steps != 0)]
    if not moves.size:
        return True
    # Time in years may go by twelfths that are rounded. An index of prices never rises by 1 a row.
    usual = 1.0 if _matches("index", table.names[place]) else np.median(moves)
    return bool((np.abs(moves - usual) < 0.011).mean() > 0.7)


def choose_column(table: Table, wanted: str | int | None) -> int:
    names, numeric = table.names, table.numeric_columns()
    if wanted is None:
        numeric = [j for j in numeric if not is_row_count(table, j)]
    if not numeric:
        raise InputError("it has no column of numbers")
    if isinstance(wanted, int):
        found = [wanted] if 0 <= wanted < len(names) and wanted != table.date_column else []
    elif wanted is not None:
        found = [j for j, name in enumerate(names) if name == wanted]
        # Stored fits may name a FRED-MD series together with its code.
        found += [
            j
            for j, code in enumerate(table.codes or ())
            if re.fullmatch(rf"{re.escape(names[j])}( \| \d)? \| {re.escape(code)}", wanted)
        ]
        key = re.sub(r"[\W_]", "", str(wanted).lower())
        found = found or [
            j for j in numeric if key in _keys(names[j]) | _keys(names[j].replace("|", ""))
        ]
        found = found or [
            j for j in numeric if wanted in re.findall(r"[(\[]([^()\[]+)[)\]]", names[j])
        ]
        found = found or [j for j in numeric if wanted in table.titles[j] and not key.isdigit()]
        found = found or [j for j in numeric if key == str(j + 1)]  # As "column 5" counts.
    else:
        ranked = ([j for j in numeric if _matches(words, names[j])] for words in _PREFERRED)
        found = next(filter(None, ranked), numeric)
    if len(found) == 1:
        return found[0]
    listed = ", ".join(repr(names[j]) for j in found or numeric)
    if names[j := (found or numeric)[-1]] == f"column {j + 1}":
        listed += f" (as a position, which counts from 0, {names[j]!r} is {j})"
    if not found:
        raise InputError(f"it has no column {wanted!r}; column= may be one of {listed}")
    raise InputError(f"several columns could be meant; choose one of {listed} with column=")


def choose_kind(name: str, values: Floats, has_percent_signs: bool) -> str:
    """Raises where the header and the values leave a doubt."""
    lowered = name.lower()
    if not has_percent_signs:
        if _matches(_PRICE_LIKE, name):
            return "price"
        # A level moves little from one row to the next, and a return does not.
        steps = np.abs(np.diff(values))
        is_level = (values > 0).mean() > 0.9 and np.median(steps) < 0.2 * np.median(np.abs(values))
        if is_level and not _RETURN_LIKE.search(lowered):
            if (
                abs(np.median(values) - 1) < 0.01
                and len(values) > 20
                and steps.std() > 0.7 * values.std()
            ):
                raise InputError(
                    f"column {name!r} looks like 1 + return; if it is prices, pass kind='price'"
                )
            return "price"
    percent = has_percent_signs or bool(re.search("%|pct|percent", lowered))
    fraction = bool(re.search("fraction|decimal", lowered)) or (not percent and values.std() < 0.05)
    form = "log" if re.search(r"log|\bln", lowered) else "simple" if "simple" in lowered else None
    if form and (percent or fraction):
        return form + "_percent" * percent
    doubts = ["simple or log"] * (not form) + ["in percent or fractions"] * (
        not (percent or fraction)
    )
    options = [
        kind
        for kind in _RETURN_KINDS
        if kind.startswith(form or "") and not (fraction if "percent" in kind else percent)
    ]
    raise InputError(
        f"column {name!r} looks like returns, but does not say whether they are {', or '.join(doubts)}; "
        f"pass {' or '.join(f'kind={kind!r}' for kind in options)} "
        "(or kind='price', or kind='level' to take it as it is)"
    )
