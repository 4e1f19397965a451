"""A DSGE model from its Dynare file: its prior, its data and its values there."""

import math
import os
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from seqpost._families.var.model import VAR
from seqpost._ground.errors import InputError, whole_number
from seqpost._ground.files import checked_path
from seqpost._ground.labels import grid_index
from seqpost._ground.seeds import digest
from seqpost._ground.types import Floats, PathLike
from seqpost._model.compiled import CompiledModel
from seqpost._priors.prior import Prior
from seqpost._priors.reading import overridden
from seqpost._priors.terms import Term, scalar, scipy_family

from .likelihood import Economy
from .modfile import data as reading
from .modfile import diagnosis, macro
from .modfile.equations import MOST_SMOOTHED, calibrated
from .modfile.graph import SteadyState
from .modfile.numeric import Point
from .modfile.priors import require_one_meaning, term_of
from .modfile.statements import Scanner
from .solution import Solutions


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
    _inner: Economy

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
        self._inner, lines = model, macro.expanded(file, defines or {})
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
            "changes": {
                k: v if isinstance(v, int | float | None) else str(v) for k, v in options.items()
            },
            "held": [],
            "runs_in_order": True,
        }
        model.interpret(steady_state)
        model.options |= {
            "notes": list(model.file.notes),
            "centres": [0.0] * (1 + len(model.outcomes)),
        }
        model.warnings, model.prior = tuple(model.file.warnings), Prior(_terms(model, prior))
        model.set_data(np.ones((1, 2 * len(model.outcomes) + 1)), None)
        point = model.point(file_values(model))
        # Each draw's search starts from the steady state at the file's values, if there is one.
        is_found = point.is_solved and not model.equations.numeric.closed_form
        guesses = point.steady if is_found else model.equations.numeric.initial()
        model.options["guesses"] = guesses.tolist()
        _review_steady_state(model, point)
        self._table = _read_data(model, file, data)
        # Designs and checkpoints know the model by these.
        mark = digest("".join(Scanner(lines).text.split()), repr(model.chosen))
        model.constants = (
            *(float(int(mark[i : i + 5], 16)) for i in (0, 5, 10)),
            *model.held.ravel().tolist(),
        )

    @property
    def parameter_names(self) -> tuple[str, ...]:
        """The estimated parameters, as the file names them."""
        return self._inner.prior.names if self._inner.file.estimated else ()

    def _solved(self, parameters: Mapping[str, float] | None) -> Solutions:
        model = self._inner
        natural = file_values(model)
        for name, value in dict(parameters if parameters is not None else {}).items():
            if name not in self.parameter_names:
                raise InputError(f"{name} is not estimated, so its value is the file's own")
            natural[self.parameter_names.index(name)] = value
        for warning in model.warnings:
            warnings.warn(warning, stacklevel=3)
        return model.solved(natural)

    def steady_state(self, parameters: Mapping[str, float] | None = None) -> pd.Series:
        """At the file's values, or with these for some estimated parameters."""
        found, names = self._solved(parameters), self._inner.file.named("var")
        return pd.Series(found.steady[0, found.places(names)], names, name="steady state")

    def impulse_responses(
        self, horizon: int = 20, parameters: Mapping[str, float] | None = None
    ) -> pd.DataFrame:
        """At those same values, laid out as a fit's are. With no uncertainty, the bands have no width."""
        names, steps = (
            self._inner.file.named("var"),
            whole_number("horizon", horizon, 0, 1000) + 1,
        )
        found, shocks = self._solved(parameters).responses(horizon, names)
        index = grid_index(shock=shocks, series=names, step=range(steps))
        return pd.DataFrame(
            dict.fromkeys(("median", "lower", "upper"), np.moveaxis(found[0], 0, 2).ravel()), index
        )

    def var(self, lags: int = 4, **options: Any) -> VAR:
        """A `VAR` that explains the same rows, for `sp.compare`. Its first lags are the rows before them."""
        model = self._inner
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
        if model.dates is not None and not table.index[lags:].equals(model.dates):
            raise InputError("the data lack some periods, and a VAR takes no missing values")
        return VAR(np.log(table) if model.chosen.takes_logs else table, lags, **options)


def _terms(model: Economy, changes: Any) -> list[Term]:
    """A parameter with no prior gets a wide one, which serves only to start `optimize`."""
    terms, lacking = [], []
    for key, given in model.file.estimated.items():
        if given.name not in (changes or ()):
            require_one_meaning(given)
        if (term := term_of(given, model.chosen.truncation)) is None:
            centre = next(
                (
                    value
                    for value in (given.initial, calibrated(model.file, key))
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
        if not given.shape and given.name not in (changes or ()):
            lacking.append(given)
        terms.append(term)
    if lacking:
        model.options["no_prior"] = str(
            lacking[0].piece.error(
                f"{lacking[0].name} has no prior, so there is no posterior. Give it one here or "
                "in prior=, or use optimize"
            )
        )
    return overridden(terms, changes) or [scalar("nothing", "norm")]


def file_values(model: Economy) -> Floats:
    """Each estimated parameter's value in the file, or else its initial one, or else its prior's median."""
    found, terms = np.zeros(len(model.prior.names)), {t.names[0]: t for t in model.prior.terms}
    for i, (key, given) in enumerate(model.file.estimated.items()):
        known = calibrated(model.file, key), given.initial, given.numbers[0]
        found[i] = next(filter(math.isfinite, known), math.nan)
        if math.isnan(found[i]) and (term := terms.get(given.name)) and not term.custom:
            found[i] = scipy_family(term.family).median(**term.arguments)
    return found


def _review_steady_state(model: Economy, point: Point) -> None:
    """Says where the data's level would rest on a steady state that is not one, or is left out."""
    equations, choices = model.equations, model.chosen.choices
    if not choices.is_checked and (misfit := diagnosis.static_misfit(equations, point)):
        where = misfit.splitlines()[0]
        model.warnings += (
            f"As in Dynare, the steady state is not checked, and any drift in the equations is "
            f"left out of the model: at {where}.",
        )
    is_demeaned = model.chosen.prefilter and not model.options["changes"].get("noconstant")
    is_searched = choices.start == 2 and choices.has_constant and not equations.numeric.closed_form
    if not (is_demeaned or is_searched):
        return
    places = [equations.variables.index((name, 0)) for name in model.outcomes]
    for trial in (point, *map(model.point, model.trial_draws().T[:3])):
        levels = trial.steady - 1 if choices.in_logs else trial.steady
        has_level = abs(levels) > 1e-9 * equations.units
        if not trial.is_solved:
            continue
        if is_demeaned and has_level[places].any():
            name = model.outcomes[has_level[places].argmax()]
            _refuse_likelihood(
                model,
                "prefilter",
                f"prefilter takes the mean out of {name}, but the model gives it one. Drop "
                "prefilter, or give noconstant=True to leave that out too",
            )
        if (
            is_searched
            and has_level.any()
            and diagnosis.undetermined(equations, trial)[places].any()
        ):
            _refuse_likelihood(
                model,
                "lik_init",
                "lik_init=2 starts at the steady state, which a unit root leaves to chance in "
                "the search. Give it in steady_state_model, or use diffuse_filter",
            )


def _refuse_likelihood(model: Economy, option: str, why: str) -> None:
    command = None if option in model.options["changes"] else model.file.set_by.get(option)
    model.file.fault = model.file.fault or (str(command.error(why)) if command else why)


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
        if not is_given and "xls_range" in model.file.options:
            raise model.file.set_by["xls_range"].error("the option xls_range is not supported")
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
