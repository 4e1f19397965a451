"""A category's levels: their labels, and the columns that stand for them."""

import collections
import dataclasses
import unicodedata
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from .expressions import Coded


def label(value: Any) -> str:
    """The same for 2 and 2.0, since a file or a gap can turn the one into the other."""
    is_number = isinstance(value, int | float | np.number) and not isinstance(value, bool)
    return str(int(value)) if is_number and float(value).is_integer() else str(value)


def is_category(value: Any) -> bool:
    return isinstance(value, Coded) or (isinstance(value, pd.Series) and value.dtype.kind in "OUT")


def levels_of(coded: Coded) -> list[Any]:
    return list(pd.Categorical(coded.data).categories if coded.levels is None else coded.levels)


def encoded(name: str, coded: Coded, labels: list[str], shown: list[str]) -> Any:
    """For formulaic to expand. A missing value passes as the first level, so check for those."""
    from formulaic.transforms import C

    codes, found = pd.factorize(pd.Series(coded.data))
    places = pd.Index(labels).get_indexer(list(map(label, found)))
    if (places < 0).any():
        raise ValueError(
            f"{name} is {found[places.argmin()]}, but the categories are {', '.join(labels)[:400]}"
        )
    contrasts = coded.contrasts
    if (
        dataclasses.is_dataclass(contrasts)
        and label(base := getattr(contrasts, "base", None)) in labels
    ):
        contrasts = type(contrasts)(shown[labels.index(label(base))])  # type: ignore[call-arg, misc]
    values = pd.Series(pd.Categorical.from_codes(np.append(places, 0)[codes], shown))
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
