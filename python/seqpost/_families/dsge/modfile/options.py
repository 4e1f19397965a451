"""The options that change the likelihood or the solution."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from seqpost._ground.errors import InputError

from .contents import ModFile

# Those that an argument of DSGE may change.
NAMES = (
    "first_obs",
    "nobs",
    "presample",
    "prefilter",
    "loglinear",
    "logdata",
    "noconstant",
    "lik_init",
    "diffuse_filter",
    "qz_criterium",
    "prior_trunc",
    "order",
)
_REFUSED = (
    "dsge_var",
    "endogenous_prior",
    "heteroskedastic_filter",
    "last_obs",
    "partial_information",
    "conditional_likelihood",
)
# Dynare's options are global, so these stay in force after the command that sets them.
INHERITED = frozenset(
    (*NAMES, *_REFUSED, "nocheck", "kalman_algo", "datafile", "xls_sheet", "xls_range")
) - {"order"}
_UNIT_ROOT_MARGIN = 1e-6


@dataclasses.dataclass(frozen=True)
class Choices:
    """What the options mean for the kernels."""

    # Dynare's lik_init: 1 is stationary, 2 is wide and 3 is diffuse.
    start: int
    # A root is stable if it is smaller.
    radius: float
    in_logs: bool
    has_constant: bool
    # Whether a closed-form steady state must satisfy the equations. Stored designs know their model
    # by the repr of these choices, which therefore gains no field.
    is_checked: bool = dataclasses.field(default=True, repr=False)


@dataclasses.dataclass(frozen=True)
class Options:
    """`first_obs` counts from 1, or is a date."""

    choices: Choices
    first_obs: int | str
    nobs: int | None
    presample: int
    prefilter: bool
    takes_logs: bool
    truncation: float


class _Given:
    """The file's options, with the changes that were made in Python. None takes one away."""

    def __init__(self, file: ModFile, changes: Mapping[str, Any]) -> None:
        if unknown := [name for name in changes if name not in NAMES]:
            raise InputError(
                f"DSGE takes no {unknown[0]}=; the options of estimation that it takes are "
                f"{', '.join(NAMES)}"
            )
        self.texts = {name: text for name, text in file.options.items() if name not in changes}
        self.places = {name: file.set_by[name] for name in self.texts}
        for name, value in changes.items():
            if value is not None:
                self.texts[name] = str(int(value) if isinstance(value, bool) else value)

    def refusal(self, name: str, what: str) -> InputError:
        return self.places[name].error(what) if name in self.places else InputError(what)

    def number(self, name: str, usual: float, least: float, most: float, kind: type = int) -> Any:
        if name not in self.texts:
            return usual
        try:
            if least <= (value := kind(self.texts[name] or 1)) <= most:
                return value
        except ValueError:
            pass
        raise self.refusal(
            name,
            f"{name}={self.texts[name]} is not supported: it must be one number from {least:g} "
            f"to {most:g}",
        )

    def flag(self, name: str) -> bool:
        return bool(self.number(name, 0, 0, 1))


def _require_first_order(file: ModFile, given: _Given) -> None:
    is_simulated = file.command and file.command.kind == "stoch_simul"
    if is_simulated and file.is_linear:
        return
    if (order := given.texts.get("order", "1")) != "1":
        raise given.refusal(
            "order",
            f"order={order} is not supported: models are solved to first order. To have that "
            "in its place, give order=1",
        )
    if file.command and is_simulated and "order" not in given.texts:
        file.warnings.append(
            f"Dynare would take stoch_simul at {file.command.head.line.place} to second order. "
            "This is the first-order solution."
        )


def _start(file: ModFile, given: _Given) -> int:
    start = given.number("lik_init", 1, 1, 3)
    asking = ["diffuse_filter"] if given.flag("diffuse_filter") else []
    if not file.is_format_3 and given.number("kalman_algo", 0, 0, 4) > 2:
        asking.append("kalman_algo")
    if asking and start == 2 and not file.is_format_3:
        raise given.refusal("lik_init", f"lik_init=2 contradicts {asking[0]}, a diffuse start")
    return 3 if asking else int(start)


def _choices(file: ModFile, given: _Given) -> Choices:
    start, is_estimated = _start(file, given), not file.command or file.command.kind == "estimation"
    # A stationary start needs roots inside the unit circle. Otherwise unit roots count as stable.
    is_stationary = start == 1 and file.estimated and is_estimated
    usual = 1 - _UNIT_ROOT_MARGIN if is_stationary else 1 + _UNIT_ROOT_MARGIN
    radius = given.number("qz_criterium", usual, 0.5, 2, float)
    noconstant = given.flag("noconstant")
    is_checked = not (given.flag("nocheck") or given.flag("diffuse_filter"))
    if file.is_format_3:
        is_checked = True
    else:
        radius = usual if start > 1 and radius <= 1 else radius
        if noconstant and "noconstant" in given.places:
            noconstant = False
            file.warnings.append(
                f"As in Dynare, noconstant at {given.places['noconstant'].line.place} has no "
                "effect. To leave the steady state out of the data's mean, give noconstant=True."
            )
    has_constant = not (noconstant or given.flag("prefilter"))
    return Choices(start, radius, given.flag("loglinear"), has_constant, is_checked)


def options_of(file: ModFile, changes: Mapping[str, Any]) -> Options:
    given = _Given(file, changes)
    if not file.is_format_3:
        _require_first_order(file, given)
        for name in given.texts.keys() & _REFUSED:
            raise given.refusal(name, f"the option {name} is not supported")
    choices, first_obs = _choices(file, given), given.texts.get("first_obs", "1")
    is_dated = not first_obs.lstrip("[-").rstrip("]").replace(":", "").isdigit()
    return Options(
        choices,
        first_obs if is_dated else given.number("first_obs", 1, 1, 1e9),
        given.number("nobs", 0, 1, 1e9) or None,
        given.number("presample", 0, 0, 1e9),
        given.flag("prefilter"),
        choices.in_logs and not given.flag("logdata"),
        given.number("prior_trunc", 1e-10, 0, 0.4, float),
    )
