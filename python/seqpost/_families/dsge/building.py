"""Builds the likelihood of a .mod file: its equations, then its prior, and then its data."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from seqpost._ground.errors import InputError
from seqpost._ground.seeds import digest

from . import diagnosis
from .data import find_datafile, observed_series
from .kernel import MOST_STATES
from .likelihood import DSGELikelihood
from .modfile import macro
from .modfile.graph import SteadyStateFunction
from .modfile.lines import Line
from .modfile.numeric import Point
from .modfile.options import Start
from .modfile.statements import Scanner
from .prior import build_prior, values_in_file, why_no_posterior

# The steady state is examined at the file's values, and at this many draws from the prior.
_STEADY_STATE_TRIALS = 3
# A steady state below this share of a variable's natural unit counts as zero.
_NEGLIGIBLE_LEVEL = 1e-9


def build_likelihood(
    path: Path,
    data: Any,
    prior: Mapping[Any, Any] | None,
    steady_state: SteadyStateFunction | None,
    defines: Mapping[str, Any],
    encoding: str | None,
    options: Mapping[str, Any],
) -> tuple[DSGELikelihood, pd.DataFrame | None]:
    """Returns the likelihood and all the rows of its data, from the arguments of `DSGE`.

    A model that lacks something for an estimation, such as data, can still be solved. Its
    `obstacle` then says what it lacks.
    """
    lines = macro.expand(path, defines, encoding)
    matlab_steady_state = path.with_name(f"{path.stem}_steadystate.m")
    if matlab_steady_state.exists() and not steady_state:
        raise InputError(
            f"Dynare would run {matlab_steady_state.name}, and MATLAB is never run. A Python "
            "function may stand in for it: see steady_state="
        )

    model = DSGELikelihood()
    model.name = path.stem
    model.lines = [list(line) for line in lines if line.text.strip()]
    model.overrides = {
        name: value if isinstance(value, int | float | None) else str(value)
        for name, value in options.items()
    }
    if encoding:
        model.reading_options = {"encoding": encoding}
    model.interpret(steady_state)
    model.default_notes = list(model.file.notes)
    model.warnings = tuple(model.file.warnings)
    model.prior = build_prior(model.file, model.estimation.prior_truncation, prior)
    model.why_no_posterior = why_no_posterior(model.file, prior)

    # Until there are data, one made-up row lets the model be solved.
    model.set_data(np.ones((1, 2 * len(model.outcomes) + 1)), None)
    model.centres = [0.0] * (1 + len(model.outcomes))
    point = model.linearise(values_in_file(model.file, model.prior))
    model.guesses = _guesses(model, point)
    _warn_of_unchecked_steady_state(model, point)
    _check_levels_of_series(model, point)

    model.obstacle = _obstacle(model, path)
    table = _load_data(model, path, data)
    model.constants = _identity(model, lines)
    return model, table


def _guesses(model: DSGELikelihood, point: Point) -> list[float]:
    """Each draw's search starts from the steady state at the file's values, if one was found."""
    numeric = model.kernel.numeric
    was_found = point.is_solved and not numeric.has_closed_form
    return list((point.steady if was_found else numeric.levels_in_file()).tolist())


def _warn_of_unchecked_steady_state(model: DSGELikelihood, point: Point) -> None:
    if model.estimation.checks_steady_state:
        return
    if misfit := diagnosis.static_misfit(model.kernel, point):
        model.warnings += (
            "As in Dynare, the steady state is not checked, and any drift in the equations is "
            f"left out of the model: at {misfit.splitlines()[0]}.",
        )


def _check_levels_of_series(model: DSGELikelihood, point: Point) -> None:
    """Rules out an estimation in which the data's level would be wrong or arbitrary."""
    kernel, options = model.kernel, model.estimation
    needs_zero_levels = options.prefilter and not model.overrides.get("noconstant")
    starts_at_searched_levels = (
        options.start == Start.WIDE and options.has_constant and not kernel.numeric.has_closed_form
    )
    if not (needs_zero_levels or starts_at_searched_levels):
        return
    observed = kernel.indices(model.outcomes)
    draws = model.trial_draws().T[:_STEADY_STATE_TRIALS]
    for trial in [point, *map(model.linearise, draws)]:
        if not trial.is_solved:
            continue
        levels = trial.steady - 1 if options.is_loglinear else trial.steady
        is_nonzero = abs(levels) > _NEGLIGIBLE_LEVEL * kernel.units
        if needs_zero_levels and is_nonzero[observed].any():
            name = model.outcomes[is_nonzero[observed].argmax()]
            _rule_out_likelihood(
                model,
                "prefilter",
                f"prefilter takes the mean out of {name}, but the model gives it one. Drop "
                "prefilter, or give noconstant=True to leave that out too",
            )
        if (
            starts_at_searched_levels
            and is_nonzero.any()
            and diagnosis.has_undetermined_level(trial)[observed].any()
        ):
            _rule_out_likelihood(
                model,
                "lik_init",
                "lik_init=2 starts at the steady state, which a unit root leaves to chance in "
                "the search. Give it in steady_state_model, or use diffuse_filter",
            )


def _rule_out_likelihood(model: DSGELikelihood, option: str, why: str) -> None:
    """Records the first reason, with the line of the option at fault if the file set it."""
    file = model.file
    if option in file.option_set_by and option not in model.overrides:
        why = str(file.option_set_by[option].error(why))
    file.why_no_likelihood = file.why_no_likelihood or why


def _obstacle(model: DSGELikelihood, path: Path) -> str:
    """Returns why the model could not be estimated even with data, or "" if it could."""
    file, sizes = model.file, model.kernel.sizes
    if not file.estimated or not file.observed:
        lacking = "varobs" if file.estimated else "estimated_params"
        return f"{path.name} has no {lacking}, so it can be solved but not estimated"
    if sizes.filtered + sizes.error_states > MOST_STATES:
        return f"its filter has over {MOST_STATES} states, which is the limit"
    restrictions = path.with_name(f"{path.stem}_prior_restrictions.m")
    if restrictions.exists():
        return (
            f"Dynare would run {restrictions.name}, and MATLAB is never run. Move it away to do "
            "without it"
        )
    return file.why_no_likelihood


def _load_data(model: DSGELikelihood, path: Path, data: Any) -> pd.DataFrame | None:
    """Gives the model the user's data, or else the file's own, and returns all their rows.

    It is no error if the file's own cannot be had, since the user may only want to solve the model.
    """
    if not model.file.estimated or not model.file.observed:
        return None
    if data is not None:
        return _take_data(model, data)
    try:
        return _take_data(model, _own_datafile(model, path))
    except InputError as error:
        model.obstacle = (
            model.obstacle
            or f"{path.name} has no data to be estimated on: {error}. Give them in data="
        )
        return None


def _own_datafile(model: DSGELikelihood, path: Path) -> Path:
    file = model.file
    if not file.options.get("datafile"):
        raise InputError("it names no datafile")
    if "xls_range" in file.options:
        raise file.option_set_by["xls_range"].error("the option xls_range is not supported")
    return find_datafile(path.parent, file.options["datafile"])


def _take_data(model: DSGELikelihood, data: Any) -> pd.DataFrame:
    if isinstance(data, str | os.PathLike):
        model.data_origin = {"file": os.path.basename(data)}
        data = model.read_file(data)
    table = observed_series(data, list(model.outcomes))
    model.take_data(table)
    return table


def _identity(model: DSGELikelihood, lines: list[Line]) -> tuple[float, ...]:
    """Returns the `constants` by which a design or a checkpoint recognises its model.

    They are a hash of the options and of the text, without its comments and spaces, and then the
    presample. The hash is cut into numbers of 20 bits, since constants are compared as floats.
    """
    text = "".join(Scanner(lines).text.split())
    hexadecimal = digest(text, model.estimation.fingerprint())
    numbers = [float(int(hexadecimal[start : start + 5], 16)) for start in (0, 5, 10)]
    return (*numbers, *np.ravel(model.presample_rows).tolist())
