"""Several series at once: lined up by date as they are read, and checked as a model takes them."""

import pandas as pd

from seqpost._data.calendar import date_text
from seqpost._data.several_series import check_several_series as read_series  # noqa: F401
from seqpost._ground.errors import InputError

from .choice import VALUE_KINDS
from .table import counted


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
