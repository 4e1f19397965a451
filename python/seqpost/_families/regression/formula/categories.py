"""A category's levels: their labels, and the columns that stand for them."""

import collections
import dataclasses
import unicodedata
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from seqpost._ground.errors import InputError

from .expressions import Coded


def label(value: Any) -> str:
    """The same for 2 and 2.0, since a file or a gap can turn the one into the other."""
    is_number = isinstance(value, int | float | np.number) and not isinstance(value, bool)
    return str(int(value)) if is_number and float(value).is_integer() else str(value)


def is_category(value: Any) -> bool:
    return isinstance(value, Coded) or (isinstance(value, pd.Series) and value.dtype.kind in "OUT")


def require_exact(name: str, labels: Any) -> None:
    """Long ids that were ever floats have lost their last digits, so different ones may have merged."""
    values = np.asarray(labels)
    if values.dtype.kind != "f":
        return
    exact_below = 2.0 ** (np.finfo(values.dtype).nmant + 1)
    if (np.abs(values[np.isfinite(values)]) >= exact_below).any():
        raise InputError(
            f"the labels of {name} are {values.dtype} numbers with more digits than that type holds, "
            "so different ones may have merged. Read the column as text"
        )


def levels_of(name: str, coded: Coded, is_fitted: np.ndarray) -> list[Any]:
    """Those of the rows that are fitted, unless the formula lists them."""
    require_exact(name, coded.data)
    seen = list(pd.Categorical(coded.data)[is_fitted].remove_unused_categories().categories)
    if coded.levels is None:
        return seen
    levels, base = list(coded.levels), label(getattr(coded.contrasts, "base", None))
    base = base if base in map(label, levels) else label(levels[0])
    if base not in map(label, seen):
        raise InputError(
            f"no row that is fitted has {base}, the base of {name}, so nothing can be compared "
            "with it. Choose another base"
        )
    return levels


def encoded(
    name: str, coded: Coded, labels: list[str], shown: list[str], is_used: np.ndarray
) -> Any:
    """For formulaic to expand. In a row that is not used, a gap or a new label is the first level."""
    from formulaic.transforms import C

    codes, found = pd.factorize(pd.Series(coded.data))
    places = np.append(pd.Index(labels).get_indexer(list(map(label, found))), 0)[codes]
    if (is_unknown := (places < 0) & is_used).any():
        raise ValueError(
            f"{name} is {found[codes[is_unknown.argmax()]]}, but the categories are "
            f"{', '.join(labels)[:400]}"
        )
    contrasts = coded.contrasts
    if (
        dataclasses.is_dataclass(contrasts)
        and label(base := getattr(contrasts, "base", None)) in labels
    ):
        contrasts = type(contrasts)(shown[labels.index(label(base))])  # type: ignore[call-arg, misc]
    values = pd.Series(pd.Categorical.from_codes(places.clip(0), shown))
    return C(values, contrasts, spans_intercept=coded.spans_intercept)


def look_alike_warnings(name: str, labels: Iterable[str]) -> list[str]:
    groups = collections.defaultdict(list)
    for text in labels:
        plain = unicodedata.normalize("NFKC", text).casefold()
        groups[" ".join(plain.split()).rstrip(". ")].append(text)
    return [
        f"The categories {' and '.join(map(ascii, alike))} of {name} differ only by case, spacing, "
        "Unicode form or a trailing dot, and are fitted apart. If they are one, spell it one way."
        for alike in groups.values()
        if len(alike) > 1
    ][:5]
