"""Models whose series may be published late, and the updates that bring those values."""

import abc
from typing import Self

import numpy as np
import pandas as pd

from seqpost._data.calendar import date_text, require_time_order
from seqpost._data.history import Alignment, History, revision_error
from seqpost._data.ragged_edge import Rows
from seqpost._ground.check import Check
from seqpost._ground.errors import InputError, whole_number
from seqpost._ground.types import Floats

from .inner import InnerModel
from .overlap import unseen_rows

# Undated rows that agree with the edge in so many values are taken to repeat it.
_FEWEST_AGREEING = 3


class TakesLateValues(abc.ABC):
    """A model whose newest rows may lack values, which an update can then supply."""

    @abc.abstractmethod
    def published(self) -> Rows:
        """Returns the series from the sample's first row to the newest that the model was given."""

    def as_known_to(self, earlier: "TakesLateValues") -> Self:
        """Returns this model with a sample that lacks the values for which an earlier one waited."""
        return self


class EdgeFollowsSample(TakesLateValues):
    """A model whose sample ends at the last complete row, so that log ML must add the edge's density."""

    @abc.abstractmethod
    def edge_log_densities(self, theta: Floats, rng: np.random.Generator) -> Floats:
        """Returns the log of an unbiased estimate of the edge's density, given the sample and each draw."""

    @abc.abstractmethod
    def most_edge_draws(self) -> int:
        """Returns at how many draws those estimates can be afforded."""

    @abc.abstractmethod
    def edge_check(self, log_densities: Floats) -> Check:
        """Checks that those estimates are even enough to weigh the draws by."""


def edge_after_sample(model: InnerModel | None) -> Floats | None:
    """Returns the series in the incomplete rows that follow a model's sample, or None if none do."""
    if not isinstance(model, EdgeFollowsSample):
        return None
    edge = model.published().values[model.size :]
    return edge if len(edge) else None


def published(model: InnerModel) -> Rows | None:
    """Returns all that is known of a model's series, or None if it does not show them."""
    if isinstance(model, TakesLateValues):
        return model.published()
    observed = model.observed()
    return None if observed is None else Rows(observed, model.dates)


def changes_the_edge(new: InnerModel, old: InnerModel | None) -> bool:
    """Returns whether an update has changed the old rows, or has added only to a ragged edge."""
    if not (isinstance(new, TakesLateValues) and isinstance(old, TakesLateValues)):
        return False
    now, before = new.published().values, old.published().values
    if new.size > old.size:
        now = now[: len(before)]
    return not np.array_equal(now, before, equal_nan=True)


def edge_and_later_rows(
    settled: History, comparable: Floats, edge: Rows, new: Rows, overlap: int | None
) -> tuple[Rows, tuple[str, ...]]:
    """Returns every row after the settled ones, from the old edge and new data, and any warnings.

    Args:
        settled: the old rows before the edge, which the new data may repeat but not revise.
        comparable: the new rows in the form that `settled` has. Undated ones may stop where they
            can no longer be repeats of it.
        edge: the old edge.
        new: the new data, with the edge's columns.
        overlap: as for `Fit.update`, where the edge's rows count among the old ones.
    """
    tolerance = _tolerance(settled, edge)
    if settled.dates is not None:
        require_time_order(new.dates)
        unseen = unseen_rows(settled, comparable, new.dates, overlap)
        assert new.dates is not None and edge.dates is not None
        later = new.part(slice(new.dates.searchsorted(settled.dates[-1], side="right"), None))
        # The edge may fill the gap that the settled rows alone would leave.
        warnings = () if len(edge.values) else unseen.warnings
        return _merged(edge, edge.dates, later, later.dates, tolerance), warnings

    size, warnings = len(edge.values), ()
    if overlap is not None:
        overlap = whole_number("overlap", overlap, 0, len(new.values))
        repeats = max(overlap - size, 0)
        unseen_rows(settled, comparable, None, repeats)
    else:
        repeats = 0
        if len(comparable):
            unseen = unseen_rows(settled, comparable, None)
            repeats, warnings = len(comparable) - len(unseen.rows), unseen.warnings
        if 0 < repeats < len(new.values):
            Alignment(settled, comparable, len(settled.rows) - repeats).require_no_revision()
        overlap = repeats + size if repeats else _overlap_with_edge(edge, new, tolerance)
    later = Rows(new.values[repeats:], None)
    places = pd.RangeIndex(len(later.values)) + (size + repeats - overlap)
    return _merged(edge, pd.RangeIndex(size), later, places, tolerance), warnings


def _tolerance(settled: History, edge: Rows) -> Floats:
    """Returns the largest change in each of the edge's columns that is only rounding.

    The series come first and any regressors last, whatever else the settled rows hold between them.
    """
    tolerance, regressors = settled.tolerance, edge.values.shape[1] - settled.outcomes
    return np.append(tolerance[: settled.outcomes], tolerance[len(tolerance) - regressors :])


def _overlap_with_edge(edge: Rows, new: Rows, tolerance: Floats) -> int:
    """Returns how many of the first undated rows repeat the last of the edge, to judge by values."""
    for overlap in range(len(edge.values), 0, -1):
        old = edge.values[-overlap:][: len(new.values)]
        gaps = abs(old - new.values[: len(old)])
        agreeing = np.count_nonzero(gaps <= tolerance)
        if not agreeing or (gaps > tolerance).any():
            continue
        if agreeing < _FEWEST_AGREEING:
            raise InputError(
                "the new data begin as the incomplete last rows of the old do, and with no dates "
                f"that may be a coincidence. Pass overlap={overlap} if they repeat those rows, or "
                "overlap=0 if every row is new"
            )
        return overlap
    return 0


def _merged(
    edge: Rows, edge_index: pd.Index, later: Rows, later_index: pd.Index, tolerance: Floats
) -> Rows:
    """Returns the rows of both by their index. A value that both have must be the same."""
    index = edge_index.union(later_index)
    old = pd.DataFrame(edge.values, edge_index).reindex(index).to_numpy()
    new = pd.DataFrame(later.values, later_index).reindex(index).to_numpy()
    is_dated = isinstance(index, pd.DatetimeIndex)
    if is_dated and not index[: len(edge_index)].equals(edge_index):
        raise revision_error(
            f"{date_text(index.difference(edge_index)[0])} is only in the new data"
        )
    for row, column in np.argwhere(abs(new - old) > tolerance)[:1]:
        when = date_text(index[row]) if is_dated else f"row {row + 1} of the ragged edge"
        raise revision_error(f"{when} was {old[row, column]:.6g}, and is {new[row, column]:.6g}")
    return Rows(np.where(np.isnan(old), new, old), index if is_dated else None)
