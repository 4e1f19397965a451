"""What the sampler sees of a DSGE model. csrc/include/seqpost/dsge.h solves and filters it."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._dynare import data as reading
from .._dynare import modfile
from .._dynare.equations import MOST_SMOOTHED, SteadyState, written
from .._dynare.lines import Line
from .._dynare.options import options_of
from .._ground.errors import InputError
from .._ground.files import checked_path
from .._ground.types import Floats, Tree
from .._models import smoother
from .._models.abilities import Bands, Restricted
from .._models.compiled import Compiled
from .._models.incomplete import Incomplete, with_flags
from .._native.compiler import UserSource
from .._native.hardware import cpu
from .._reading.calendar import count_before, dates_of
from .._reading.series import row_text
from .._reading.steps import step_of
from .dsge_solution import FAILURES, Solutions, solver_of

# Multiply-adds in all, which is some minutes' worth.
_BUDGET = 2e13


class Economy(Incomplete, Restricted):
    """A row ends with its number in the data. All else follows from the file's lines, in `options`."""

    is_return = False
    cdf_particles = 128
    is_hard = True
    restriction = "a steady state and a unique stable solution"
    # Why it can be solved, but not estimated.
    obstacle = ""

    def interpret(self, steady_state: SteadyState | None = None) -> None:
        self.file = modfile.read([Line(*line) for line in self.options["lines"]], self.name)
        self.chosen = options_of(self.file, self.options["changes"])
        self.equations = written(self.file, self.chosen.choices, steady_state)
        self.source = UserSource((f"{self.name}.cu",), (self.equations.source,))
        self.outcomes = tuple(self.file.observed or self.file.named("var")[:1])
        self.shown_states, self.has_own_code = (
            tuple(self.equations.shocks),
            steady_state is not None,
        )

    def set_data(self, rows: Floats, dates: pd.DatetimeIndex | None) -> None:
        super().set_data(rows, dates)
        if hasattr(self, "equations"):
            count = len(self.outcomes)
            is_whole = np.vstack([self.held, self.rows])[:, count : 2 * count].all()
            self.entry = "changes" if self.equations.follows_changes and is_whole else "filter"

    @property
    def held(self) -> Floats:
        return np.reshape(self.options["held"], (-1, 2 * len(self.outcomes) + 1))

    @property
    def most_evaluations(self) -> int:  # type: ignore[override]
        sizes = self.equations
        return int(
            _BUDGET
            / (
                1.5 * sizes.filtered**2 * sizes.lagged
                + 20 * len(sizes.variables) ** 3 / self.size
                + 2000
            )
        )

    def kernel_data(self) -> tuple[Floats, Floats]:
        first = [*self.options["centres"], *self.options["guesses"], *self.equations.tables]
        return self.rows, np.concatenate([[1 + len(first), *first], self.held.ravel()])

    def usual_particles(self) -> int:
        return 256

    def resolve_precision(self, precision: str | None) -> str:
        super().resolve_precision(precision)
        return "double"

    def is_ordered(self) -> bool:
        """Each draw must be solved, so the record is left until it is asked for."""
        return False

    def why_no_gradient(self, with_prior: bool) -> str:
        return "its solution is not differentiated"

    def is_storable(self) -> bool:
        return self.prior.is_storable and not self.has_own_code

    @classmethod
    def from_tree(cls, tree: Tree, dates: pd.DatetimeIndex | None) -> Compiled:
        model = super().from_tree(tree, dates)
        assert isinstance(model, Economy)
        model.interpret()
        model.set_data(model.rows, dates)
        return model

    def log_likelihood(self, theta: Floats, end: int, device: Any, precision: str) -> Floats:
        if self.obstacle and self.entry != "solver":
            raise InputError(self.obstacle)
        return super().log_likelihood(theta, end, device, precision)

    def require_sound(self) -> tuple[str, ...]:
        if obstacle := self.obstacle or self.options.get("no_prior"):
            raise InputError(obstacle)
        return super().require_sound()

    def are_valid(self, theta: Floats) -> np.ndarray:
        return np.isfinite(
            solver_of(self).log_likelihood(self.prior.constrain(theta)[0], 1, cpu(), "double")
        )

    def log_prior_mass(self) -> float:
        """Within the bounds. Dynare leaves it out of its prior, as it does the share that has a solution."""
        return sum(term.log_mass for term in self.prior.terms if term.is_scalar)

    def solutions(self, natural: Floats) -> Solutions:
        return Solutions.at(self, self.equations, natural)

    def solved(self, values: Mapping[str, float]) -> Solutions:
        """At one point, or else an error that says why not."""
        found = self.solutions(
            np.array([[values.get(name, 0.0)] for name in self.prior.names], float)
        )
        if verdict := int(found.verdicts[0]):
            advice = {
                1: "Check steady_state_model or initval.",
                2: "It is indeterminate or explosive: see Blanchard and Kahn's conditions.",
            }
            raise InputError(
                f"{self.name} has {FAILURES[verdict]} at these parameters. {advice.get(verdict, '')}".strip()
            )
        return found

    def moments(self, theta: Floats) -> smoother.Moments:
        sizes = self.equations
        if (side := sizes.smoothed + sizes.errors + len(sizes.shocks)) > MOST_SMOOTHED + 20:
            raise InputError(
                f"smoothing {self.name} takes {side} states and shocks, and the limit is {MOST_SMOOTHED + 20}"
            )
        return smoother.moments(
            self, smoother.Recorded("recorded", side, self.chosen.choices.start == 3), theta
        )

    def hidden_states(self, theta: Floats) -> dict[str, Bands]:
        """Variables are at their levels, or the logs of those under loglinear."""
        sizes, found = self.equations, self.moments(theta)
        steady = self.solutions(self.prior.constrain(theta[:, : found.mean.shape[2]])[0]).steady.T[
            : sizes.smoothed, None
        ]
        for mean in (found.mean, found.smoothed_mean):
            mean[: sizes.smoothed] += np.log(steady) if self.chosen.choices.in_logs else steady
        places = {
            name: i
            for name in self.file.named("var")
            if (i := sizes.variables.index((name, 0))) < sizes.smoothed
        }
        return found.bands(
            places
            | {name: sizes.smoothed + sizes.errors + i for i, name in enumerate(sizes.shocks)}
        )

    def future_rows(self, count: int, exog: Any) -> Floats:
        if exog is not None:
            raise InputError(f"{self.name} takes no exog")
        return np.column_stack(
            [np.ones((count, 2 * len(self.outcomes))), self.rows[-1, -1] + 1 + np.arange(count)]
        )

    def read_file(self, path: Any) -> pd.DataFrame:
        return reading.read_file(
            checked_path(path), list(self.outcomes), self.file.options.get("xls_sheet")
        )

    def rows_of(self, table: pd.DataFrame) -> Floats:
        """With no numbers yet."""
        values = table.to_numpy()
        if self.chosen.takes_logs and (bad := np.argwhere(values <= 0)).size:
            raise InputError(
                f"loglinear takes the data's logs, but {table.columns[bad[0, 1]]} is not "
                f"positive at {row_text(table, int(bad[0, 0]))}. If they are logs, add logdata"
            )
        return with_flags(np.log(values) if self.chosen.takes_logs else values)

    def read_new(self, new: Any) -> tuple[Floats, pd.DatetimeIndex | None]:
        table, last = reading.series_of(new, list(self.outcomes)), int(self.rows[-1, -1])
        if self.dates is None or dates_of(table) is None:
            # Data with no dates are either the whole file again, or only new rows.
            table = table.iloc[last - self.size :] if len(table) >= last else table
            rows, dates, seen = (
                self.rows_of(table),
                None,
                self.size
                * (
                    len(table) >= self.size
                    and np.allclose(self.rows_of(table)[:1], self.rows[:1, :-1])
                ),
            )
        else:
            table = table.loc[self.dates[0] :]
            rows, dates = self.filled(self.rows_of(table), dates_of(table), self.dates)
            seen = int(
                (table.index if dates is None else dates).searchsorted(self.dates[-1], side="right")
            )
        return np.column_stack([rows, last - seen + 1 + np.arange(len(rows))]), dates

    def take_data(self, table: pd.DataFrame) -> None:
        chosen, dates = self.chosen, dates_of(table)
        first = (
            chosen.first_obs - 1
            if isinstance(chosen.first_obs, int)
            else count_before(chosen.first_obs, dates, len(table), "first_obs")
        )
        if (needed := first + max(chosen.nobs or 0, chosen.presample + 1)) > len(table):
            raise InputError(
                f"first_obs, nobs and presample ask for {needed:,} rows, and the data have {len(table):,}"
            )
        kept = table.iloc[first : first + (chosen.nobs or len(table))]
        if (is_empty := kept.isna().all()).any():
            raise InputError(f"{is_empty.idxmax()} has no values in the sample")
        Compiled.set_data(self, self.rows_of(kept), dates_of(kept))
        self.fill_gaps(step_of(self.dates))
        rows = np.column_stack([self.rows, first + 1 + np.arange(self.size)])
        if chosen.prefilter:
            self.options["centres"] = [
                float(rows[:, -1].mean()),
                *np.nanmean(self.observed(), axis=0).tolist(),
            ]
            self.options["notes"].append(
                "prefilter takes the sample's means as known, so log ML does not compare with a "
                "model that must find them."
            )
        self.options["held"] = rows[: chosen.presample].tolist()
        self.set_data(
            rows[chosen.presample :], None if self.dates is None else self.dates[chosen.presample :]
        )
