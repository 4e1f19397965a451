"""The options of `estimation` that change the likelihood."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from .._ground.errors import InputError
from .equations import Choices
from .modfile import ModFile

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
)
_REFUSED = (
    "dsge_var",
    "endogenous_prior",
    "xls_range",
    "heteroskedastic_filter",
    "last_obs",
    "partial_information",
    "conditional_likelihood",
)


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


def options_of(file: ModFile, changes: Mapping[str, Any]) -> Options:
    if unknown := [name for name in changes if name not in NAMES]:
        raise InputError(
            f"DSGE takes no {unknown[0]}=; the options of estimation that it takes are {', '.join(NAMES)}"
        )
    is_estimated = not file.command or file.command.kind == "estimation"
    given = {
        name: value
        for name, value in file.options.items()
        if is_estimated or name in ("loglinear", "qz_criterium")
    }
    given |= {
        name: str(int(value) if isinstance(value, bool) else value)
        for name, value in changes.items()
        if value is not None
    }
    given = {name: value for name, value in given.items() if changes.get(name, "") is not None}

    def refusal(name: str, what: str) -> InputError:
        return (
            file.command.head.error(what)
            if file.command and name not in changes
            else InputError(what)
        )

    def number(name: str, usual: float, least: float, most: float, kind: type = int) -> Any:
        try:
            if name not in given or least <= (usual := kind(given[name] or 1)) <= most:
                return usual
        except ValueError:
            pass
        raise refusal(
            name,
            f"{name}={given[name]} is not supported: it must be one number from {least:g} to {most:g}",
        )

    for name in given.keys() & _REFUSED:
        raise refusal(name, f"the option {name} is not supported")
    start = 3 if number("diffuse_filter", 0, 0, 1) else number("lik_init", 1, 1, 3)
    # A stationary start needs roots inside the unit circle. Otherwise unit roots count as stable.
    radius = number(
        "qz_criterium",
        1 - 1e-6 if start == 1 and file.estimated and is_estimated else 1 + 1e-6,
        0.5,
        2,
        float,
    )
    prefilter, in_logs = (bool(number(name, 0, 0, 1)) for name in ("prefilter", "loglinear"))
    is_dated = not given.get("first_obs", "1").lstrip("[-").rstrip("]").replace(":", "").isdigit()
    return Options(
        Choices(start, radius, in_logs, not (prefilter or number("noconstant", 0, 0, 1))),
        given["first_obs"] if is_dated else number("first_obs", 1, 1, 1e9),
        number("nobs", 0, 1, 1e9) or None,
        number("presample", 0, 0, 1e9),
        prefilter,
        in_logs and not number("logdata", 0, 0, 1),
        number("prior_trunc", 1e-10, 0, 0.4, float),
    )
