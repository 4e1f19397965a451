"""DSGE models, from their Dynare files. csrc/include/seqpost/dsge.h solves and filters them."""

import math
import os
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._dynare import data as reading
from .._dynare import macro, modfile
from .._dynare.equations import MOST_SMOOTHED, SteadyState, written
from .._dynare.lines import Line
from .._dynare.options import options_of
from .._dynare.priors import term_of
from .._dynare.statements import Scanner
from .._ground.errors import InputError, whole_number
from .._ground.files import checked_path
from .._ground.labels import grid_index
from .._ground.seeds import digest
from .._ground.types import Floats, PathLike, Tree
from .._models import smoother
from .._models.compiled import Compiled, CompiledModel
from .._models.definition import Bands
from .._models.incomplete import Incomplete, with_flags
from .._native.compiler import UserSource
from .._native.hardware import cpu
from .._priors.prior import Prior
from .._priors.reading import overridden
from .._priors.terms import Term, scalar, scipy_family
from .._reading.calendar import count_before, dates_of
from .._reading.series import row_text
from .._reading.steps import step_of
from .dsge_solution import FAILURES, Solutions, solver_of
from .var import VAR

# Multiply-adds in all, which is some minutes' worth.
_BUDGET = 2e13


class Economy(Incomplete):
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


class DSGE(CompiledModel):
    """A DSGE model from its Dynare file, solved to first order for each draw. No MATLAB is run.

    Args:
        path: the .mod file.
        data: a frame or a file, with a column for each of `varobs`. By default the file's `datafile`.
        prior: changes to `estimated_params`, by name, such as "tau" or "stderr e_R".
        steady_state: stands in for MATLAB's. `f(p)` gives a dict of the variables' steady values, and of
            any parameters that it sets, in NumPy's arithmetic.
        defines: variables for the macro processor.
        options: changes to those of `estimation`, such as `presample=4` or `first_obs="1966Q1"`.
    """

    __module__ = "seqpost"
    _kind = Economy
    _definition: Economy

    def __init__(
        self,
        path: PathLike,
        data: Any = None,
        *,
        prior: Mapping[Any, Any] | None = None,
        steady_state: SteadyState | None = None,
        defines: Mapping[str, Any] | None = None,
        **options: Any,
    ) -> None:
        model, file = Economy(), checked_path(path)
        self._definition, lines = model, macro.expanded(file, defines or {})
        for name in (f"{file.stem}_steadystate.m", f"{file.stem}_prior_restrictions.m"):
            if (file.parent / name).exists() and not (steady_state and "steady" in name):
                advice = (
                    "A Python function may stand in for it: see steady_state="
                    if "steady" in name
                    else "Move it away to do without it"
                )
                model.obstacle = f"Dynare would run {name}, and MATLAB is never run. {advice}"
                if "steady" in name:
                    raise InputError(model.obstacle)
        model.name = file.stem
        model.options = {
            "lines": [list(line) for line in lines if line.text.strip()],
            "changes": options,
            "held": [],
        }
        model.interpret(steady_state)
        model.options |= {
            "notes": list(model.file.notes),
            "guesses": model.equations.guesses,
            "centres": [0.0] * (1 + len(model.outcomes)),
        }
        model.warnings, model.prior = tuple(model.file.warnings), Prior(_terms(model, prior))
        model.set_data(np.ones((1, 2 * len(model.outcomes) + 1)), None)
        self._table = _read_data(model, file, data)
        if model.file.steady_state_model is None and steady_state is None:
            # Each draw's search starts from the steady state here, if there is one.
            found = model.solutions(
                np.array([[_calibration(model).get(name, 0.0)] for name in model.prior.names])
            )
            model.options["guesses"] = (
                model.equations.guesses if found.verdicts[0] == 1 else found.steady[0].tolist()
            )
        # Designs and checkpoints know the model by these.
        mark = digest("".join(Scanner(lines).text.split()), repr(model.chosen))
        model.constants = (
            *(float(int(mark[i : i + 5], 16)) for i in (0, 5, 10)),
            *model.held.ravel().tolist(),
        )

    @property
    def parameter_names(self) -> tuple[str, ...]:
        """The estimated parameters, as the file names them."""
        return self._definition.prior.names * bool(self._definition.file.estimated)

    def _solved(self, parameters: Mapping[str, float] | None) -> Solutions:
        model = self._definition
        if unknown := [
            str(name)
            for name in dict(parameters if parameters is not None else {})
            if name not in self.parameter_names
        ]:
            raise InputError(f"{unknown[0]} is not estimated, so its value is the file's own")
        for warning in model.warnings:
            warnings.warn(warning, stacklevel=3)
        return model.solved(
            _calibration(model) | dict(parameters if parameters is not None else {})
        )

    def steady_state(self, parameters: Mapping[str, float] | None = None) -> pd.Series:
        """At the file's values, or with these for some estimated parameters."""
        found, names = self._solved(parameters), self._definition.file.named("var")
        return pd.Series(found.steady[0, found.places(names)], names, name="steady state")

    def impulse_responses(
        self, horizon: int = 20, parameters: Mapping[str, float] | None = None
    ) -> pd.DataFrame:
        """At those same values, laid out as a fit's are. With no uncertainty, the bands have no width."""
        names, steps = (
            self._definition.file.named("var"),
            whole_number("horizon", horizon, 0, 1000) + 1,
        )
        found, shocks = self._solved(parameters).responses(horizon, names)
        index = grid_index(shock=shocks, series=names, step=range(steps))
        return pd.DataFrame(
            dict.fromkeys(("median", "lower", "upper"), np.moveaxis(found[0], 0, 2).ravel()), index
        )

    def var(self, lags: int = 4, **options: Any) -> VAR:
        """A `VAR` that explains the same rows, for `sp.compare`. Its first lags are the rows before them."""
        model = self._definition
        if getattr(self, "_table", None) is None:
            raise InputError(
                model.obstacle
                or "a loaded model has only its own rows; build it again from its file"
            )
        assert self._table is not None
        first = int(model.rows[0, -1]) - 1 - whole_number("lags", lags, 1)
        if first < 0:
            raise InputError(
                f"the VAR needs {lags} rows before the sample; build the DSGE model with "
                f"presample={model.chosen.presample - first}"
            )
        table = self._table.iloc[first : first + lags + model.size]
        return VAR(np.log(table) if model.chosen.takes_logs else table, lags, **options)


def _terms(model: Economy, changes: Any) -> list[Term]:
    """A parameter with no prior gets a wide one, which serves only to start `optimize`."""
    terms, lacking = [], []
    for key, given in model.file.estimated.items():
        if (term := term_of(given, model.chosen.truncation)) is None:
            centre = next(
                (
                    value
                    for value in (given.initial, _calibrated(model, key))
                    if math.isfinite(value)
                ),
                0.5,
            )
            ends = (
                float(
                    np.nan_to_num(
                        given.lower,
                        nan=0 if key[0] == "stderr" and key[1:] else -math.inf,
                        neginf=-math.inf,
                    )
                ),
                float(np.nan_to_num(given.upper, nan=math.inf, posinf=math.inf)),
            )
            term = Term(
                (given.name,), "norm", {"loc": centre, "scale": abs(centre) / 2 or 0.5}, bounds=ends
            )
        lacking += [given] * (not given.shape and given.name not in (changes or ()))
        terms.append(term)
    if lacking:
        model.options["no_prior"] = str(
            lacking[0].piece.error(
                f"{lacking[0].name} has no prior, so there is no posterior. Give it one here or "
                "in prior=, or use optimize"
            )
        )
    return overridden(terms, changes) or [scalar("nothing", "norm")]


def _calibrated(model: Economy, key: tuple[str, ...]) -> float:
    value = model.file.moments.get(key, math.nan) if key[1:] else model.file.values[key[0]]
    return math.nan if isinstance(value, str) else value


def _calibration(model: Economy) -> dict[str, float]:
    """Each estimated parameter's value in the file, or else its initial one, or else its prior's median."""
    found, terms = {}, {term.names[0]: term for term in model.prior.terms}
    for key, given in model.file.estimated.items():
        known = [
            value
            for value in (_calibrated(model, key), given.initial, given.numbers[0])
            if math.isfinite(value)
        ]
        term = terms.get(given.name)
        found[given.name] = (
            known[0]
            if known or not term or term.custom
            else float(scipy_family(term.family).median(**term.arguments))
        )
    return found


def _read_data(model: Economy, file: Any, data: Any) -> pd.DataFrame | None:
    """Where the file's own data cannot be had, the model can still be solved."""
    sizes, is_given = model.equations, data is not None
    lacks = (
        "estimated_params"
        if not model.file.estimated
        else "varobs"
        if not model.file.observed
        else ""
    )
    if sizes.filtered + sizes.errors > MOST_SMOOTHED:
        model.obstacle = f"its filter has over {MOST_SMOOTHED} states, which is the limit"
    model.obstacle = (
        (lacks and f"{file.name} has no {lacks}, so it can be solved but not estimated")
        or model.obstacle
        or model.file.fault
    )
    try:
        if lacks:
            return None
        if not is_given and not model.file.options.get("datafile"):
            raise InputError("it names no datafile")
        data = data if is_given else reading.located(file.parent, model.file.options["datafile"])
        if isinstance(data, str | os.PathLike):
            model.options["origin"] = {"file": os.path.basename(data)}
            data = model.read_file(data)
        model.take_data(table := reading.series_of(data, list(model.outcomes)))
        return table
    except InputError as error:
        if is_given:
            raise
        model.obstacle = (
            model.obstacle
            or f"{file.name} has no data to be estimated on: {error}. Give them in data="
        )
        return None
