"""Keeps a VAR's ragged edge, and takes it into updates and into log ML."""

import copy
import math
from collections.abc import Sequence
from typing import Annotated, Any, Self

import numpy as np
import pandas as pd

from seqpost._data.future_dates import step_text
from seqpost._data.ragged_edge import Rows
from seqpost._data.steps import gap_warnings
from seqpost._ground.check import Check
from seqpost._ground.text import counted
from seqpost._ground.types import Floats
from seqpost._model.compiled import Compiled
from seqpost._model.late_values import EdgeFollowsSample, edge_and_later_rows
from seqpost._model.rows import rows_to_come
from seqpost._model.stored_fields import Stored

from .edge import (
    MOST_INEFFICIENCY,
    edge_log_densities,
    inefficiency,
    split_off_edge,
    stored_dates,
)
from .likelihood import VARLikelihood

# The edge's density takes a factorisation for each draw and row. Its draws may cost so many times
# the cube of a factor's side in all, which is about a second.
_MOST_WORK = 500_000_000
# Even the largest VAR has this many, since the check of their weights needs them.
_FEWEST_DRAWS = 512


class WithLateRows(VARLikelihood, EdgeFollowsSample):
    """A VAR whose sample of complete rows may be followed by incomplete ones, which no kernel sees."""

    # The rows of a ragged edge, with None for each value that is late, and their dates.
    edge_rows: Annotated[Sequence[Sequence[float | None]], Stored("edge")] = ()
    edge_dates: Annotated[Sequence[str] | None, Stored("edge_dates")] = None

    @property
    def edge(self) -> Rows:
        """The incomplete rows that follow the sample."""
        values = np.array(self.edge_rows, float).reshape(-1, self.rows.shape[1])
        dates = pd.DatetimeIndex(self.edge_dates or [], name="date").as_unit("us")
        return Rows(values, None if self.dates is None else dates)

    def set_edge(self, edge: Rows) -> None:
        self.edge_rows = [
            [None if math.isnan(x) else x for x in row] for row in edge.values.tolist()
        ]
        self.edge_dates = stored_dates(edge.dates)

    def published(self) -> Rows:
        rows, dates = Rows(self.rows, self.dates).then(self.edge)
        return Rows(rows[:, : len(self.outcomes)], dates)

    def rows_from(self, first: int) -> Floats:
        return np.vstack([self.rows[first:], self.edge.values])

    def followed_by(
        self, rows: Floats, dates: pd.DatetimeIndex | None, overlap: int | None = None
    ) -> Compiled:
        """Also takes the values that the edge was waiting for, and any new edge."""
        if rows.shape[1] != self.rows.shape[1]:
            return super().followed_by(rows, dates, overlap)  # This refuses them.
        is_before_gaps = ~np.logical_or.accumulate(np.isnan(rows).any(axis=1))
        comparable = rows[is_before_gaps] if self.dates is None else rows
        later, warnings = edge_and_later_rows(
            self.history(), comparable, self.edge, Rows(rows, dates), overlap
        )
        complete, edge = split_off_edge(later, self.series_names)
        longer = self.appended(*complete)
        assert isinstance(longer, WithLateRows)
        longer.set_edge(edge)
        longer.warnings += warnings or longer.gap_warnings(self.size - 1)
        longer.warnings = tuple(dict.fromkeys(longer.warnings))
        return longer

    def gap_warnings(self, first: int) -> tuple[str, ...]:
        return gap_warnings(self.published().dates, first)

    def through(self, size: int) -> Self:
        shorter = super().through(size)
        shorter.edge_rows, shorter.edge_dates = (), None
        return shorter

    def future_rows(self, count: int, exog: Any) -> Floats:
        with_edge = copy.copy(self)
        with_edge.dates = self.published().dates
        return rows_to_come(with_edge, [self.series_names, self.exog_names], count, exog)

    def notes(self) -> list[str]:
        if not self.edge_rows:
            return super().notes()
        known, size = self.published(), len(self.edge_rows)
        late = np.array(self.outcomes)[np.isnan(known.values).any(axis=0)]
        until = "" if known.dates is None else f", to {step_text(known.dates, 0)}"
        return [
            *super().notes(),
            f"The data have {counted(size, 'more row')}{until}, waiting for {', '.join(late)}. Log ML, "
            "forecasts, nowcasts, coefficients and responses use every published value. The "
            "hyperparameters' moments and the predictive scores are of the complete rows.",
        ]

    def most_edge_draws(self) -> int:
        system = self.system
        work = system.width**2 * (system.width * (1 + len(self.edge_rows)) + self._weighted_rows())
        return max(_MOST_WORK // work, _FEWEST_DRAWS)

    def _weighted_rows(self) -> int:
        """Returns how many of the sample's rows each draw weighs by a volatility of its own."""
        return self.size - self.system.calm_size

    def edge_log_densities(self, theta: Floats, rng: np.random.Generator) -> Floats:
        natural, end = self.prior.constrain(theta)[0], self.size + len(self.edge_rows)
        hyperparameters = self.hyperparameters(natural, rng, self.size, end)
        return edge_log_densities(self.system, self.edge.values, hyperparameters, rng)

    def edge_check(self, log_densities: Floats) -> Check:
        warning = (
            "Few draws agree with the incomplete last rows, so the NSEs are withheld. Those rows hold "
            "an extreme value, or a series is very late. Leave them out, and pass what is published "
            "of them to a forecast as given=."
        )
        value, limit = inefficiency(log_densities[None]), MOST_INEFFICIENCY
        return Check("ragged_edge", self.size, value, limit, warning, withholds=True)
