"""Keeps a sample's last rows, and puts them before new rows so that those have their lags."""

import json

import numpy as np
import pandas as pd

from seqpost._data.timeline import TIME, Timeline

from .recipe import LagHistory


def last_rows(
    frame: pd.DataFrame, variables: list[str], timeline: Timeline, depth: int
) -> LagHistory:
    """Returns these variables in the last `depth` rows of each unit of a marked frame."""
    names = [*variables, *timeline.unit]
    if TIME in frame:
        frame = frame.sort_values(TIME, kind="stable")
        names.append(TIME)
    tail = frame.groupby(timeline.units(frame)).tail(depth)
    columns = tail[list(dict.fromkeys(names))].to_dict("list")
    # A file holds only JSON's types, and a live fit should have the same values as a loaded one.
    return LagHistory(depth=depth, columns=json.loads(json.dumps(columns, default=str)))


def prepend_history(
    history: LagHistory | None, frame: pd.DataFrame, timeline: Timeline
) -> tuple[pd.DataFrame, np.ndarray | None]:
    """Returns a marked frame below those rows of the history that come before it.

    If both have times, it also returns which of the frame's own rows are later than the history.
    """
    if history is None:
        return frame, None
    past = pd.DataFrame(history["columns"])
    if past.empty:
        return frame, None
    both = pd.concat([past, frame], ignore_index=True)
    if TIME not in past or TIME not in frame:
        return both.drop(columns=TIME, errors="ignore"), None

    units, times = timeline.units(both), both[TIME]
    is_past = np.arange(len(both)) < len(past)
    # A unit that only one side has gets NaN here, and every comparison with NaN is false.
    frame_starts = times.mask(is_past).groupby(units).transform("min")
    history_ends = times.where(is_past).groupby(units).transform("max")
    is_superseded = is_past & (times >= frame_starts)
    is_new = ~(times <= history_ends).to_numpy()[~is_past]
    return both[~is_superseded].reset_index(drop=True), is_new
