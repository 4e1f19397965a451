"""What the sampler sees of a DSGE model. csrc/include/seqpost/dsge.h solves and filters it."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from seqpost._data.calendar import count_before, dates_of
from seqpost._data.history import History
from seqpost._data.series import row_text
from seqpost._data.steps import step_of
from seqpost._families.state_space import smoother
from seqpost._ground.errors import InputError
from seqpost._ground.files import checked_path
from seqpost._ground.types import Floats, Tree
from seqpost._model.abilities import Bands, Restricted
from seqpost._model.compiled import Compiled
from seqpost._model.incomplete import Incomplete, with_flags
from seqpost._model.measure import Measure
from seqpost._native.compiler import UserSource
from seqpost._native.hardware import cpu

from .modfile import data as reading
from .modfile import diagnosis
from .modfile.equations import MOST_SMOOTHED, written
from .modfile.format3 import Format3Reader
from .modfile.graph import SteadyState
from .modfile.lines import Line
from .modfile.numeric import Point
from .modfile.options import options_of
from .modfile.reader import Reader
from .solution import Solutions, solver_of

# Multiply-adds in all, which is some minutes' worth.
_BUDGET = 2e13
# Draws from the prior at which a model is examined before it is fitted.
_TRIALS = 64


class Economy(Incomplete, Restricted):
    """A row ends with its number in the data. All else follows from the file's lines, in `options`."""

    is_return = False
    cdf_particles = 128
    is_hard = True
    restriction = "a steady state and a unique stable solution"
    # Why it can be solved, but not estimated.
    obstacle = ""

    def interpret(self, steady_state: SteadyState | None = None) -> None:
        is_current = self.options.get("runs_in_order")
        reader = Reader(self.name, steady_state) if is_current else Format3Reader(self.name)
        self.file = reader.read([Line(*line) for line in self.options["lines"]])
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

    def why_invalid(self, theta: Floats) -> str:
        natural = self.prior.constrain(theta[:, None])[0]
        return self._failure(natural[:, 0], self.solutions(natural).verdicts[0])

    def trial_draws(self) -> Floats:
        return self.prior.constrain(self.prior.draw(_TRIALS, np.random.default_rng(0)))[0]

    def measure(self) -> Measure:
        count, volume = self._diffuse_part() if self.chosen.choices.start == 3 else (0, None)
        return self.plain_measure(
            is_discrete=False,
            is_prefiltered=self.chosen.prefilter,
            diffuse_states=count,
            diffuse_log_volume=volume,
        )

    def _diffuse_part(self) -> tuple[int, float | None]:
        """The diffuse states that the presample leaves, and their log volume if no draw changes it."""
        found, count = self.solutions(self.trial_draws()), len(self.outcomes)
        is_observed = np.vstack([self.held, self.rows])[:, count : 2 * count] > 0
        parts = []
        for draw in np.flatnonzero(found.verdicts == 0)[:3]:
            variances = found.diffuse_variances(draw, list(self.outcomes), is_observed)
            variances = variances[len(self.held) :]
            parts.append((np.count_nonzero(variances), np.log(variances[variances > 0]).sum()))
        if not parts:
            return 0, None
        (states, volume), is_fixed = min(parts), np.ptp(parts, axis=0).max() < 1e-8
        return int(states), float(volume) if states and is_fixed else None

    def are_valid(self, theta: Floats) -> np.ndarray:
        return np.isfinite(
            solver_of(self).log_likelihood(self.prior.constrain(theta)[0], 1, cpu(), "double")
        )

    def log_prior_mass(self) -> float:
        """Within the bounds. Dynare leaves it out of its prior, as it does the share that has a solution."""
        return sum(term.log_mass for term in self.prior.terms if term.is_scalar)

    def solutions(self, natural: Floats) -> Solutions:
        return Solutions.at(self, self.equations, natural)

    def point(self, natural: Floats) -> Point:
        """The equations at these parameters, with no kernel."""
        values = dict(zip(self.file.estimated, natural, strict=False))
        guesses = self.options.get("guesses")
        return self.equations.numeric.at(values, None if guesses is None else np.array(guesses))

    def _failure(self, natural: Floats, verdict: int) -> str:
        cause = diagnosis.failure(self.equations, self.chosen.choices, self.point(natural), verdict)
        return f"{self.name} has {cause}"

    def solved(self, natural: Floats) -> Solutions:
        """At one point, or else an error that says why not."""
        found = self.solutions(natural[:, None])
        if found.verdicts[0]:
            raise InputError(f"at these parameters, {self._failure(natural, found.verdicts[0])}")
        return found

    def moments(self, theta: Floats) -> smoother.Moments:
        sizes = self.equations
        if (side := sizes.smoothed + sizes.errors + len(sizes.shocks)) > MOST_SMOOTHED + 20:
            raise InputError(
                f"smoothing {self.name} takes {side} states and shocks, and the limit is {MOST_SMOOTHED + 20}"
            )
        found = smoother.moments(
            self, smoother.Recorded("recorded", side, self.chosen.choices.start == 3), theta
        )
        for values, power in zip(found, (1, 2, 1, 2), strict=True):
            values[: sizes.smoothed] *= sizes.units[: sizes.smoothed, None, None] ** power
        return found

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
        sheet, names = self.file.options.get("xls_sheet"), list(self.outcomes)
        return reading.read_file(checked_path(path), names, sheet, not self.file.is_format_3)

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
        table = reading.series_of(new, list(self.outcomes))
        dates = None if self.dates is None else dates_of(table)
        if dates is not None and self.dates is not None:
            # Rows before first_obs were never used, so they need not even have logs.
            before = dates.searchsorted(self.dates[0]) - len(self.held)
            table, dates = table.iloc[max(before, 0) :], dates[max(before, 0) :]
        return self.filled(self.rows_of(table), dates, self.dates)

    def history(self) -> History:
        whole = super().history()
        return dataclasses.replace(whole, rows=whole.rows[:, :-1])

    def appended(self, rows: Floats, dates: pd.DatetimeIndex | None) -> Compiled:
        numbers = self.rows[-1, -1] + 1 + np.arange(len(rows))
        longer = super().appended(np.column_stack([rows, numbers]), dates)
        assert isinstance(longer, Economy)
        if self.chosen.prefilter and len(rows):
            longer.options = self.options | {"centres": longer.sample_means()}
        return longer

    def has_fixed_past(self) -> bool:
        """New rows change the means that prefilter takes from the old ones."""
        return not self.chosen.prefilter

    def sample_means(self) -> list[float]:
        """That of the rows' numbers, and then each series'. The presample counts."""
        rows, count = np.vstack([self.held, self.rows]), len(self.outcomes)
        means = rows[:, :count].sum(axis=0) / rows[:, count : 2 * count].sum(axis=0)
        return [float(rows[:, -1].mean()), *means.tolist()]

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
        # The absent periods are filled in first, so that the rows' numbers count them.
        sample = Incomplete()
        sample.options, sample.warnings = self.options, self.warnings
        sample.set_data(self.rows_of(kept), dates_of(kept))
        sample.fill_gaps(step_of(sample.dates))
        rows, held = (
            np.column_stack([sample.rows, first + 1 + np.arange(sample.size)]),
            chosen.presample,
        )
        self.options["held"], self.warnings = rows[:held].tolist(), sample.warnings
        self.set_data(rows[held:], None if sample.dates is None else sample.dates[held:])
        if chosen.prefilter:
            self.options["centres"] = self.sample_means()
            self.options["notes"].append(
                "prefilter takes the sample's means as known, so log ML does not compare with a "
                "model that must find them."
            )
