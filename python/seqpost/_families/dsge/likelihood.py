"""Gives a DSGE model to the sampler. csrc/include/seqpost/dsge.h solves and filters each draw."""

import dataclasses
from collections.abc import Sequence
from typing import Annotated, Any

import numpy as np
import pandas as pd

from seqpost._data.calendar import count_before, dates_of
from seqpost._data.history import History
from seqpost._data.series import row_text
from seqpost._data.steps import step_of
from seqpost._families.var.shocks import DrivenByShocks, Effects, variance_shares, with_remarks
from seqpost._ground.errors import InputError
from seqpost._ground.files import checked_path
from seqpost._ground.types import Floats, Tree
from seqpost._model.abilities import Bands, Restricted
from seqpost._model.compiled import Compiled
from seqpost._model.incomplete import Incomplete, with_flags
from seqpost._model.measure import Measure
from seqpost._model.stored_fields import Stored
from seqpost._native.compiler import UserSource
from seqpost._native.hardware import cpu
from seqpost._results.abilities import (
    ExtraEstimate,
    ForecastsConditionally,
    HasTheoreticalMoments,
    Identification,
    Section,
)
from seqpost._results.conditioning import LinearSystem
from seqpost._sampler.run.inner_fit import InnerFit
from seqpost._sampler.run.restriction import undo_restriction

from . import analysis, report
from .conditional import solution_system
from .data import observed_series, read_datafile
from .diagnosis import explain_failure
from .kernel import build_kernel
from .modfile.graph import SteadyStateFunction
from .modfile.lines import Line
from .modfile.numeric import Point
from .modfile.options import Overrides, Start, resolve_options
from .modfile.reader import read_mod_file
from .prior import describe_as_in_file
from .solution import Solutions, Verdict, as_solver, solve

# A fit may take about this many multiply-adds, which is some minutes' worth.
_MOST_MULTIPLY_ADDS = 2e13
# Before a fit, a model is examined at this many draws from its prior.
_TRIAL_DRAWS = 64
# The diffuse start is compared at this many of those, to see whether it depends on the parameters.
_DIFFUSE_TRIALS = 3


class DSGELikelihood(
    Incomplete, DrivenByShocks, HasTheoreticalMoments, Restricted, ForecastsConditionally
):
    """The likelihood of a DSGE model. A saved fit keeps the file's text, which loading reads again.

    A row holds the series, then a flag for each that says whether it was observed, and last the
    row's number in the data, from which trends are computed.
    """

    is_return = False
    cdf_particles = 128
    is_hard = True
    is_double_only = True
    has_own_forecast_table = True
    restriction = "a steady state and a unique stable solution"
    # If the model can be solved but not estimated, this says why.
    obstacle = ""

    # The file after its macros have run. Each line is a `Line`'s three fields.
    lines: Annotated[Sequence[Sequence[Any]], Stored("lines")]
    overrides: Annotated[Overrides, Stored("changes")]
    # The mean of the rows' numbers, and then of each series. All are zero without `prefilter`.
    centres: Annotated[list[float], Stored("centres")]
    # The levels from which each draw's search for the steady state starts.
    guesses: Annotated[list[float] | None, Stored("guesses")] = None
    # If a parameter has no prior, the model serves only for `optimize`, and this says so.
    why_no_posterior: Annotated[str, Stored("no_prior")] = ""

    def interpret(self, steady_state: SteadyStateFunction | None = None) -> None:
        """Reads `lines` and `overrides`, and sets all that follows from them."""
        self.file = read_mod_file(self.name, [Line(*line) for line in self.lines], steady_state)
        self.estimation = resolve_options(self.file, self.overrides)
        self.kernel = build_kernel(self.file, self.estimation, steady_state)
        self.source = UserSource((f"{self.name}.cu",), (self.kernel.source,))
        self.outcomes = tuple(self.file.series)
        self.shown_states = tuple(self.kernel.shocks)
        self.has_users_function = steady_state is not None

    def is_storable(self) -> bool:
        return self.prior.is_storable and not self.has_users_function

    @classmethod
    def from_tree(cls, tree: Tree, dates: pd.DatetimeIndex | None) -> Compiled:
        model = super().from_tree(tree, dates)
        assert isinstance(model, DSGELikelihood)
        model.interpret()
        model.set_data(model.rows, dates)
        return model

    # The data.

    def set_data(self, rows: Floats, dates: pd.DatetimeIndex | None) -> None:
        """Also chooses the filter. Chandrasekhar's recursions cannot pass over a missing value."""
        super().set_data(rows, dates)
        if hasattr(self, "kernel"):  # A model that is being loaded gets its rows first.
            is_complete = self._is_observed().all()
            self.entry = (
                "changes" if self.kernel.prefers_chandrasekhar and is_complete else "filter"
            )

    def filtered_rows(self) -> Floats:
        """Returns every row that the filter passes over: the presample, and then the sample."""
        return np.vstack([np.reshape(self.presample_rows, (-1, self.rows.shape[1])), self.rows])

    def _is_observed(self) -> np.ndarray:
        count = len(self.outcomes)
        return np.asarray(self.filtered_rows()[:, count : 2 * count] > 0)

    def take_data(self, table: pd.DataFrame) -> None:
        """Takes the rows that `first_obs`, `nobs` and `presample` choose from the observed series."""
        options = self.estimation
        if isinstance(options.first_obs, int):
            first = options.first_obs - 1
        else:
            first = count_before(options.first_obs, dates_of(table), len(table), "first_obs")
        needed = first + max(options.nobs or 0, options.presample + 1)
        if needed > len(table):
            raise InputError(
                f"first_obs, nobs and presample ask for {needed:,} rows, and the data have "
                f"{len(table):,}"
            )
        kept = table.iloc[first : first + (options.nobs or len(table))]
        is_empty = kept.isna().all()
        if is_empty.any():
            raise InputError(f"{is_empty.idxmax()} has no values in the sample")

        # The absent periods are filled in before the rows are numbered, so that they count.
        unnumbered = np.column_stack([self._values_and_flags(kept), np.zeros(len(kept))])
        self.set_data(unnumbered, dates_of(kept))
        self.fill_gaps(step_of(self.dates))
        rows = np.column_stack([self.rows[:, :-1], first + 1 + np.arange(self.size)])
        self.presample_rows = rows[: options.presample].tolist()
        dates = None if self.dates is None else self.dates[options.presample :]
        self.set_data(rows[options.presample :], dates)
        if options.prefilter:
            self.centres = self._sample_means()
            self.add_note(
                "prefilter takes the sample's means as known, so log ML does not compare with a "
                "model that must find them."
            )

    def _values_and_flags(self, table: pd.DataFrame) -> Floats:
        """Returns a table's rows without their numbers, in logs if the options say so."""
        values = table.to_numpy()
        if not self.estimation.takes_logs_of_data:
            return with_flags(values)
        if (values <= 0).any():
            row, column = np.argwhere(values <= 0)[0]
            raise InputError(
                f"loglinear takes the data's logs, but {table.columns[column]} is not positive at "
                f"{row_text(table, int(row))}. If they are logs, add logdata"
            )
        return with_flags(np.log(values))

    def _sample_means(self) -> list[float]:
        """Returns `centres` for `prefilter`. As in Dynare, the presample counts."""
        rows = self.filtered_rows()
        means = rows[:, : len(self.outcomes)].sum(axis=0) / self._is_observed().sum(axis=0)
        return [float(rows[:, -1].mean()), *means.tolist()]

    def _next_row_numbers(self, count: int) -> Floats:
        return np.asarray(self.rows[-1, -1] + 1 + np.arange(count))

    def read_file(self, path: Any, encoding: str | None = None) -> pd.DataFrame:
        """Reads a data file, by default in the encoding that the model was built with."""
        encoding = encoding or self.reading_options.get("encoding")
        sheet = self.file.options.get("xls_sheet")
        return read_datafile(checked_path(path), list(self.outcomes), sheet, encoding)

    def read_new(self, new: Any) -> tuple[Floats, pd.DatetimeIndex | None]:
        table = observed_series(new, list(self.outcomes))
        dates = None if self.dates is None else dates_of(table)
        if dates is not None and self.dates is not None:
            # The rows before first_obs were never used, so they need not even have logs.
            first = max(dates.searchsorted(self.dates[0]) - len(self.presample_rows), 0)
            table, dates = table.iloc[first:], dates[first:]
        return self.with_absent_periods(self._values_and_flags(table), dates, self.dates)

    def history(self) -> History:
        """Leaves out the rows' numbers, which new data do not have."""
        numbered = super().history()
        return dataclasses.replace(numbered, rows=numbered.rows[:, :-1])

    def appended(self, rows: Floats, dates: pd.DatetimeIndex | None) -> Compiled:
        longer = super().appended(np.column_stack([rows, self._next_row_numbers(len(rows))]), dates)
        assert isinstance(longer, DSGELikelihood)
        if self.estimation.prefilter:
            longer.centres = longer._sample_means()
        return longer

    def has_fixed_past(self) -> bool:
        """New rows change the means that `prefilter` takes from the old ones."""
        return not self.estimation.prefilter

    def future_rows(self, count: int, exog: Any) -> Floats:
        if exog is not None:
            raise InputError(f"{self.name} takes no exog")
        all_observed = np.ones((count, 2 * len(self.outcomes)))
        return np.column_stack([all_observed, self._next_row_numbers(count)])

    # Conditional forecasts.

    def unobserved_variables(self) -> Sequence[str]:
        return self.file.variables

    def forecasts_logs(self) -> bool:
        return self.estimation.is_loglinear

    def named_shocks(self) -> Sequence[str]:
        return self.kernel.shocks

    def linear_system(
        self,
        theta: Floats,
        first: int,
        rows: Floats,
        names: Sequence[str],
        drivers: Sequence[str],
        rng: np.random.Generator,
    ) -> LinearSystem:
        return solution_system(self, theta, first, rows, names, drivers)

    # What the sampler needs.

    def kernel_data(self) -> tuple[Floats, Floats]:
        """The constants are laid out as `kernel_source` describes."""
        assert self.guesses is not None
        leading = [*self.centres, *self.guesses, *self.kernel.tables]
        presample = np.ravel(self.presample_rows)
        return self.rows, np.concatenate([[1 + len(leading), *leading], presample])

    @property
    def most_evaluations(self) -> int:  # type: ignore[override]
        """The budget in rows. Each takes a step of the filter, and its share of one solution."""
        sizes = self.kernel.sizes
        filtering = 1.5 * sizes.filtered**2 * sizes.lagged
        solving = 20 * sizes.variables**3 / self.size
        overhead = 2000
        return int(_MOST_MULTIPLY_ADDS / (filtering + solving + overhead))

    def usual_particles(self) -> int:
        return 256

    def is_ordered(self) -> bool:
        """Each draw must be solved, so the predictive record waits until it is asked for."""
        return False

    def why_no_gradient(self, with_prior: bool) -> str:
        return "its solution is not differentiated"

    def log_likelihood(self, theta: Floats, end: int, device: Any, precision: str) -> Floats:
        if self.obstacle and self.entry != "solver":
            raise InputError(self.obstacle)
        return super().log_likelihood(theta, end, device, precision)

    def require_sound(self) -> tuple[str, ...]:
        if self.obstacle or self.why_no_posterior:
            raise InputError(self.obstacle or self.why_no_posterior)
        return super().require_sound()

    def are_valid(self, theta: Floats) -> np.ndarray:
        natural, _ = self.prior.constrain(theta)
        return np.isfinite(as_solver(self).log_likelihood(natural, 1, cpu(), "double"))

    def why_invalid(self, theta: Floats) -> str:
        natural, _ = self.prior.constrain(theta[:, None])
        return self._explain_failure(natural[:, 0], self.solve(natural).verdicts[0])

    def measure(self) -> Measure:
        """Says what log ML is a density of, so that only models that agree on it are compared."""
        states, log_volume = 0, None
        if self.estimation.start == Start.DIFFUSE:
            states, log_volume = self._diffuse_part()
        return self.plain_measure(
            is_discrete=False,
            is_prefiltered=self.estimation.prefilter,
            diffuse_states=states,
            diffuse_log_volume=log_volume,
        )

    def _diffuse_part(self) -> tuple[int, float | None]:
        """Returns how many diffuse states the presample leaves, and their log volume.

        The volume is None if there are none, or if it depends on the parameters.
        """
        solutions, is_observed = self.solve(self.trial_draws()), self._is_observed()
        parts = []
        for draw in np.flatnonzero(solutions.verdicts == Verdict.SOLVED)[:_DIFFUSE_TRIALS]:
            variances = solutions.diffuse_variances(draw, self.outcomes, is_observed)
            in_sample = variances[len(self.presample_rows) :]
            parts.append((np.count_nonzero(in_sample), np.log(in_sample[in_sample > 0]).sum()))
        if not parts:
            return 0, None
        states, log_volume = min(parts)
        is_constant = np.ptp(parts, axis=0).max() < 1e-8
        return int(states), float(log_volume) if states and is_constant else None

    # Solutions.

    def trial_draws(self) -> Floats:
        """Returns some draws from the prior on their natural scale, which are the same every time."""
        return self.prior.constrain(self.prior.draw(_TRIAL_DRAWS, np.random.default_rng(0)))[0]

    def solve(self, natural: Floats) -> Solutions:
        """Solves the model at each column of parameters on their natural scale."""
        return solve(self, self.kernel, natural)

    def solve_draws(self, theta: Floats) -> Solutions:
        """Solves the model at each column of parameters on the sampler's scale."""
        return self.solve(self.prior.constrain(theta)[0])

    def solve_or_explain(self, natural: Floats) -> Solutions:
        """Solves the model at one point, or raises an InputError that says why it has no solution."""
        solution = self.solve(natural[:, None])
        if solution.verdicts[0] != Verdict.SOLVED:
            why = self._explain_failure(natural, solution.verdicts[0])
            raise InputError(f"at these parameters, {why}")
        return solution

    def linearise(self, natural: Floats) -> Point:
        """Finds the steady state and the Jacobians at one point, in NumPy and with no compiling."""
        values = dict(zip(self.file.estimated, natural, strict=False))
        guesses = None if self.guesses is None else np.array(self.guesses)
        return self.kernel.numeric.at(values, guesses)

    def _explain_failure(self, natural: Floats, verdict: int) -> str:
        cause = explain_failure(self.kernel, self.estimation, self.linearise(natural), verdict)
        return f"{self.name} has {cause}"

    # The analysis of a fit.

    def hidden_states(self, theta: Floats) -> dict[str, Bands]:
        return analysis.hidden_states(self, theta)

    def response_draws(self, fit: InnerFit, horizon: int, how: Identification) -> Effects:
        return analysis.response_draws(self, fit, horizon, how, "impulse_responses")

    def variance_share_draws(
        self, fit: InnerFit, horizon: int, how: Identification, cumulative: Any
    ) -> Effects:
        responses = analysis.response_draws(self, fit, horizon, how, "variance_decomposition")
        responses = responses.cumulated(cumulative)
        return responses._replace(values=variance_shares(responses.values, responses.values))

    def contribution_draws(self, fit: InnerFit, how: Identification) -> Effects:
        return analysis.contribution_draws(self, fit, how)

    def unconditional_share_draws(self, fit: InnerFit, how: Identification) -> Effects:
        return analysis.unconditional_share_draws(self, fit, how)

    def grouped(self, effects: Effects, shock_groups: Any) -> Effects:
        return analysis.grouped(self, effects, shock_groups)

    def theoretical_moments(
        self, fit: InnerFit, lags: int, series: Any, level: float
    ) -> pd.DataFrame:
        return with_remarks(*analysis.posterior_moment_table(self, fit, lags, series, level))

    def title(self) -> str:
        return f"DSGE model: {self.name}"

    def report_sections(self, fit: InnerFit) -> list[Section]:
        return report.report_sections(self, fit)

    def prior_in_words(self) -> dict[str, str]:
        return describe_as_in_file(self.file, self.estimation.prior_truncation, self.prior)

    def log_prior_mass(self) -> float:
        """Returns the log of the prior probability that lies within the bounds."""
        return sum(term.log_mass for term in self.prior.terms if term.is_scalar)

    def extra_estimates(self, fit: InnerFit) -> list[ExtraEstimate]:
        """Gives Dynare's log ML, whose prior is not rescaled for its bounds or for determinacy."""
        log_ml = undo_restriction(fit.results)[0].estimates.log_ml
        estimate = dataclasses.replace(log_ml, value=log_ml.value + self.log_prior_mass())
        remark = "the prior not rescaled for bounds or determinacy"
        return [ExtraEstimate("log_ml_dynare", "as Dynare defines it", estimate, remark)]
