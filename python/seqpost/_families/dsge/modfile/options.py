"""Works out what the options of `estimation` and `stoch_simul` mean for the likelihood."""

import contextlib
import dataclasses
import enum
from collections.abc import Mapping
from typing import TypeVar

from seqpost._ground.errors import InputError

from .contents import ModFile

# The options that were given as arguments of `DSGE`, by name. None takes the file's option away.
Overrides = Mapping[str, int | float | str | None]
Number = TypeVar("Number", int, float)

_OVERRIDABLE = (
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
_UNSUPPORTED = (
    "dsge_var",
    "endogenous_prior",
    "heteroskedastic_filter",
    "last_obs",
    "partial_information",
    "conditional_likelihood",
)
# Dynare's options are global, so these stay in force after the command that sets them.
PERSISTENT = frozenset(
    (*_OVERRIDABLE, *_UNSUPPORTED, "nocheck", "kalman_algo", "datafile", "xls_sheet", "xls_range")
) - {"order"}

# As in Dynare, a root whose modulus is this close to one counts as a unit root.
_UNIT_ROOT_MARGIN = 1e-6
# By default Dynare cuts this much probability from each tail of a prior.
_PRIOR_TRUNCATION = 1e-10
# No data have this many rows.
_MOST_ROWS = 10**9


class Start(enum.IntEnum):
    """How the Kalman filter starts. The numbers are those of Dynare's `lik_init`."""

    STATIONARY = 1
    WIDE = 2  # The first prediction has covariance 10 I.
    DIFFUSE = 3


@dataclasses.dataclass(frozen=True)
class Estimation:
    """The options in force, after any overrides."""

    start: Start
    # A root counts as stable if its modulus is below this.
    stable_radius: float
    # Whether the model is linearised in the logs of its variables.
    is_loglinear: bool
    # Whether the data's mean includes the steady state.
    has_constant: bool
    # Whether a steady state that is given in closed form must satisfy the equations.
    checks_steady_state: bool
    # The first row that is used: its number, counting from 1, or its date.
    first_obs: int | str
    nobs: int | None
    presample: int
    prefilter: bool
    takes_logs_of_data: bool
    prior_truncation: float

    def fingerprint(self) -> str:
        """Returns the text by whose hash a saved design knows its options, so it must not change."""
        return (
            f"Options(choices=Choices(start={int(self.start)}, radius={self.stable_radius!r}, "
            f"in_logs={self.is_loglinear}, has_constant={self.has_constant}), "
            f"first_obs={self.first_obs!r}, nobs={self.nobs}, presample={self.presample}, "
            f"prefilter={self.prefilter}, takes_logs={self.takes_logs_of_data}, "
            f"truncation={self.prior_truncation!r})"
        )


class _OptionTexts:
    """The file's options and the overrides together, as text that is checked when it is read."""

    def __init__(self, file: ModFile, overrides: Overrides) -> None:
        for name in overrides:
            if name not in _OVERRIDABLE:
                raise InputError(
                    f"DSGE takes no {name}=; the options of estimation that it takes are "
                    f"{', '.join(_OVERRIDABLE)}"
                )
        self.texts = {name: text for name, text in file.options.items() if name not in overrides}
        # The command that set each of the file's options. An override has none.
        self.set_by = {name: file.option_set_by[name] for name in self.texts}
        for name, value in overrides.items():
            if value is not None:
                self.texts[name] = str(int(value) if isinstance(value, bool) else value)

    def error(self, name: str, message: str) -> InputError:
        """Returns an error about an option, with its line if it came from the file."""
        return self.set_by[name].error(message) if name in self.set_by else InputError(message)

    def number(self, name: str, default: Number, least: Number, most: Number) -> Number:
        """Reads an option as a number of the same type as `default`. A bare name stands for 1."""
        if name not in self.texts:
            return default
        with contextlib.suppress(ValueError):
            value = type(default)(self.texts[name] or 1)
            if least <= value <= most:
                return value
        raise self.error(
            name,
            f"{name}={self.texts[name]} is not supported: it must be one number from {least:g} "
            f"to {most:g}",
        )

    def flag(self, name: str) -> bool:
        return self.number(name, 0, 0, 1) == 1


def resolve_options(file: ModFile, overrides: Overrides) -> Estimation:
    """Checks the options, and adds to the file's warnings where one does less than it seems to."""
    given = _OptionTexts(file, overrides)
    _require_first_order(file, given)
    for name in _UNSUPPORTED:
        if name in given.texts:
            raise given.error(name, f"the option {name} is not supported")
    start = _start(given)
    is_loglinear = given.flag("loglinear")
    return Estimation(
        start=start,
        stable_radius=_stable_radius(file, given, start),
        is_loglinear=is_loglinear,
        has_constant=_has_constant(file, given),
        checks_steady_state=not (given.flag("nocheck") or given.flag("diffuse_filter")),
        first_obs=_first_obs(given),
        nobs=given.number("nobs", 0, 1, _MOST_ROWS) or None,
        presample=given.number("presample", 0, 0, _MOST_ROWS),
        prefilter=given.flag("prefilter"),
        takes_logs_of_data=is_loglinear and not given.flag("logdata"),
        prior_truncation=given.number("prior_trunc", _PRIOR_TRUNCATION, 0.0, 0.4),
    )


def _require_first_order(file: ModFile, given: _OptionTexts) -> None:
    """Refuses a higher order, and warns where Dynare would take one by default."""
    if file.is_simulation and file.is_linear:
        return  # A linear model has the same solution at every order.
    order = given.texts.get("order")
    if order not in (None, "1"):
        raise given.error(
            "order",
            f"order={order} is not supported: models are solved to first order. To have that "
            "in its place, give order=1",
        )
    if order is None and file.main_command and file.is_simulation:
        file.warnings.append(
            f"Dynare would take stoch_simul at {file.main_command.head.line.place} to second "
            "order. This is the first-order solution."
        )


def _start(given: _OptionTexts) -> Start:
    """Returns the filter's start, which three different options can make diffuse."""
    start = Start(given.number("lik_init", 1, 1, 3))
    has_diffuse_filter = given.flag("diffuse_filter")
    has_diffuse_algorithm = given.number("kalman_algo", 0, 0, 4) in (3, 4)
    if not (has_diffuse_filter or has_diffuse_algorithm):
        return start
    if start == Start.WIDE:
        other = "diffuse_filter" if has_diffuse_filter else "kalman_algo"
        raise given.error("lik_init", f"lik_init=2 contradicts {other}, a diffuse start")
    return Start.DIFFUSE


def _stable_radius(file: ModFile, given: _OptionTexts, start: Start) -> float:
    """Returns the limit of a stable root. A unit root is within it, unless the start is stationary."""
    needs_stationarity = start == Start.STATIONARY and file.estimated and not file.is_simulation
    default = 1 - _UNIT_ROOT_MARGIN if needs_stationarity else 1 + _UNIT_ROOT_MARGIN
    radius = given.number("qz_criterium", default, 0.5, 2.0)
    if start != Start.STATIONARY and radius <= 1:
        return default  # Dynare does not let the option rule out the unit roots of such a start.
    return radius


def _has_constant(file: ModFile, given: _OptionTexts) -> bool:
    """Returns whether the data's mean includes the steady state."""
    if given.flag("noconstant"):
        if "noconstant" not in given.set_by:
            return False
        file.warnings.append(
            f"As in Dynare, noconstant at {given.set_by['noconstant'].line.place} has no effect. "
            "To leave the steady state out of the data's mean, give noconstant=True."
        )
    return not given.flag("prefilter")


def _first_obs(given: _OptionTexts) -> int | str:
    text = given.texts.get("first_obs", "1")
    # A negative number or a range such as [1:4] is no date, and `number` says why it is refused.
    is_numeric = text.lstrip("[-").rstrip("]").replace(":", "").isdigit()
    return given.number("first_obs", 1, 1, _MOST_ROWS) if is_numeric else text
