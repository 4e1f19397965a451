"""Several series at once: lined up by date as they are read, and checked as a model takes them."""

from typing import Any

import numpy as np
import pandas as pd

from seqpost._data.calendar import date_text, in_time_order, require_time_order
from seqpost._data.frames import as_pandas
from seqpost._data.series import row_text, side_by_side
from seqpost._ground.errors import InputError
from seqpost._ground.types import Floats

from .choice import VALUE_KINDS
from .table import counted

# A series that the earlier ones explain to within this share of its SD adds nothing of its own.
_COLLINEAR = 1e-7


def lined_up(series: dict[str, pd.Series]) -> pd.DataFrame:
    """On the dates that all have. Each return then spans the same days, whatever the holidays."""
    notes = list(
        dict.fromkeys(
            f"{name}: {note}" for name, one in series.items() for note in one.attrs["notes"]
        )
    )
    kinds = {one.attrs["kind"] for one in series.values()}
    are_values, start = kinds <= set(VALUE_KINDS), None
    if not are_values and "transformed" in kinds:
        raise InputError(
            "one file has transformation codes and another has prices or returns; say with kind= "
            "how to read them all"
        )
    if not all(isinstance(one.index, pd.DatetimeIndex) for one in series.values()):
        if len({len(one) for one in series.values()}) > 1 or any(
            "no value" in note for note in notes
        ):
            sizes = ", ".join(f"{name} has {len(one):,}" for name, one in series.items())
            raise InputError(
                f"series with no dates cannot be lined up unless all are whole, but {sizes}"
            )
        table = pd.DataFrame({name: one.to_numpy() for name, one in series.items()})
    else:
        levels = pd.concat(
            {name: one if are_values else _log_levels(one, series) for name, one in series.items()},
            axis=1,
            sort=True,
        )
        first, last = (
            levels.apply(pd.Series.first_valid_index),
            levels.apply(pd.Series.last_valid_index),
        )
        within = levels.loc[first.max() : last.min()]
        table = within if are_values else within.dropna().diff().iloc[1:]
        if table.empty:
            raise InputError(f"{first.idxmax()} and {last.idxmin()} have too few dates in common")
        for ends, name, verb in ((first, first.idxmax(), "starts"), (last, last.idxmin(), "ends")):
            if ends.nunique() > 1:
                lost = (
                    levels.index < ends[name] if verb == "starts" else levels.index > ends[name]
                ).sum()
                notes.append(
                    f"Dropped {counted(lost, 'date')} of the others, since {name} {verb} on "
                    f"{date_text(ends[name])}."
                )
        for name, gaps in within.isna().items() if not are_values else ():
            if gaps.any():
                notes.append(
                    f"Dropped {counted(gaps.sum(), 'date')} that {name} lacks, first "
                    f"{date_text(gaps.idxmax())}; every return spans the gap."
                )
        if all(one.index.equals(table.index) for one in series.values()) and not within.isna().any(
            axis=None
        ):
            # The same returns, without the rounding that summing them and differencing adds.
            table = pd.DataFrame(
                {name: one.to_numpy() for name, one in series.items()}, table.index
            )
        table = table.rename_axis("date")
        start = within.dropna().index[0] if "price" in kinds else None
    table.attrs = {"notes": notes, "column": ", ".join(series), "kind": min(kinds), "start": start}
    return table


def _log_levels(returns: pd.Series, series: dict[str, pd.Series]) -> pd.Series:
    """From zero at the first price. Where a file holds returns, that date is unknown, so the first one
    is kept only if all the series begin with it.
    """
    levels, start = returns.cumsum(), returns.attrs.get("start")
    if start is None and len({one.index[0] for one in series.values()}) == 1:
        known = [one.attrs["start"] for one in series.values() if "start" in one.attrs]
        start = max(known, default=returns.index[0] - pd.Timedelta(1, "us"))
    levels.attrs = {}
    return (
        levels
        if start is None
        else pd.concat([pd.Series(0.0, pd.DatetimeIndex([start]).as_unit("us")), levels])
    )


def read_series(
    data: Any, model: str, fewest: int, exog: Any = None
) -> tuple[list[Floats], pd.DatetimeIndex | None, list[str]]:
    """The tables, their dates and the series' names. It needs `fewest` rows, and one for each series."""
    data = as_pandas(data)
    if np.ndim(data) != 2 or np.shape(data)[1] < 2:
        raise InputError(
            f"{model} needs a table with a column for each of two or more series, not one of "
            f"shape {np.shape(data)}"
        )
    frame = in_time_order(pd.DataFrame(data))[0]
    names = list(map(str, frame.columns))
    if twice := [name for name in names if names.count(name) > 1]:
        raise InputError(f"two series are named {twice[0]!r}")
    for name, (_, known) in zip(names, frame.notna().items(), strict=True):
        if not known.any():
            raise InputError(f"{name} has no values")
        if not (known.iloc[0] and known.iloc[-1]):
            places = np.flatnonzero(known)
            verb, place = (
                ("ends early", places[-1]) if known.iloc[0] else ("starts late", places[0])
            )
            raise InputError(
                f"{name} {verb}, at {row_text(frame, int(place))}; cut the others to match, as "
                "Y.dropna() does"
            )
    tables, dates = side_by_side({"the data": data} | ({} if exog is None else {"exog": exog}))
    require_time_order(dates)
    if len(values := tables[0]) < fewest + len(names):
        raise InputError(
            f"{model} needs {fewest + len(names)} rows or more for {', '.join(names)}, and there "
            f"are {len(values)}"
        )
    if (is_constant := np.ptp(values, axis=0) == 0).any():
        raise InputError(
            f"{names[is_constant.argmax()]} is constant, so there is nothing to explain; drop it"
        )
    centred = values - values.mean(axis=0)
    upper = np.linalg.qr(centred / np.linalg.norm(centred, axis=0)).R
    for j in np.flatnonzero(abs(np.diag(upper)) < _COLLINEAR)[:1]:
        shares = np.linalg.lstsq(upper[:j, :j], upper[:j, j], rcond=None)[0]
        others = [names[i] for i in np.flatnonzero(abs(shares) > 1e-5)]
        raise InputError(
            f"{names[j]} {'duplicates' if len(others) == 1 else 'is a combination of'} "
            f"{', '.join(others)}; drop one"
        )
    return tables, dates, names
