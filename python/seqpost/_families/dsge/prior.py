"""Builds a DSGE model's prior from its file and the user's changes, and describes it in words."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from seqpost._ground.types import Floats
from seqpost._priors.prior import Prior
from seqpost._priors.reading import override_terms
from seqpost._priors.terms import Term, scalar, scipy_family

from .modfile.contents import Key, ModFile, is_moment
from .modfile.priors import Estimated, first_finite, prior_term, require_unambiguous

# A cut that takes less probability than this from a tail is not worth a mention.
_NEGLIGIBLE_TRUNCATION = 1e-6
_SHAPE_NAMES = {
    "inv_gamma": "inverse gamma (type 1)",
    "inv_gamma1": "inverse gamma (type 1)",
    "inv_gamma2": "inverse gamma (type 2)",
    "weibull": "Weibull",
}


def build_prior(file: ModFile, truncation: float, changes: Mapping[Any, Any] | None) -> Prior:
    """Returns the file's prior, with the user's distributions in place of those that they name."""
    terms = []
    for key, given in file.estimated.items():
        if given.name not in (changes or ()):
            require_unambiguous(given)
        terms.append(prior_term(given, truncation) or _starting_term(file, key))
    # A kernel needs at least one parameter, even where the file estimates none.
    return Prior(override_terms(terms, changes) or [scalar("nothing", "norm")])


def why_no_posterior(file: ModFile, changes: Mapping[Any, Any] | None) -> str:
    """Names the first estimated parameter that has no prior, or returns "" if each has one."""
    for given in file.estimated.values():
        if not given.shape and given.name not in (changes or ()):
            error = given.piece.error(
                f"{given.name} has no prior, so there is no posterior. Give it one here or in "
                "prior=, or use optimize"
            )
            return str(error)
    return ""


def _starting_term(file: ModFile, key: Key) -> Term:
    """Returns a wide distribution for a parameter with no prior. It only starts `optimize`."""
    given = file.estimated[key]
    centre = first_finite(given.initial, file.calibrated_value(key), otherwise=0.5)
    is_sd = is_moment(key) and key[0] == "stderr"
    bounds = given.bounds(default_lower=0.0 if is_sd else -math.inf)
    arguments = {"loc": centre, "scale": abs(centre) / 2 or 0.5}
    return Term((given.name,), "norm", arguments, bounds=bounds)


def values_in_file(file: ModFile, prior: Prior) -> Floats:
    """Returns each estimated parameter's value in the file.

    Where it has none, that is its initial value, or its prior's mean, or else its prior's median.
    """
    terms = {term.names[0]: term for term in prior.terms}
    values = np.zeros(len(prior.names))
    for index, (key, given) in enumerate(file.estimated.items()):
        values[index] = first_finite(file.calibrated_value(key), given.initial, given.mean)
        term = terms.get(given.name)
        if math.isnan(values[index]) and term and not term.custom:
            values[index] = scipy_family(term.family).median(**term.arguments)
    return values


def describe_as_in_file(file: ModFile, truncation: float, prior: Prior) -> dict[str, str]:
    """Describes, by its shape, mean and SD, each parameter's prior that is still the file's own."""
    terms = {term.names[0]: term for term in prior.terms}
    descriptions = {}
    for given in file.estimated.values():
        term = terms.get(given.name)
        if given.shape and term and _are_alike(term, prior_term(given, truncation)):
            descriptions[given.name] = _describe(given, term, truncation)
    return descriptions


def _are_alike(first: Term, second: Term | None) -> bool:
    """Compares to rounding, since a saved prior's numbers may come from another release of SciPy."""
    if second is None or first.family != second.family:
        return False

    def numbers(term: Term) -> list[float]:
        arguments = [value for _, value in sorted(term.arguments.items())]
        return [*arguments, *term.support]

    return bool(np.allclose(numbers(first), numbers(second), rtol=1e-6, atol=0))


def _describe(given: Estimated, term: Term, truncation: float) -> str:
    """Returns text such as "gamma with mean 2 and SD 0.5". The moments are those before any bounds."""
    start, width = term.arguments["loc"], term.arguments["scale"]
    shape, mean, sd = _SHAPE_NAMES.get(given.shape, given.shape), given.mean, given.sd
    if given.shape == "uniform":
        mean, sd = start + width / 2, width / math.sqrt(12)
    if given.shape == "uniform" or (given.shape == "beta" and (start, width) != (0, 1)):
        shape += f" on ({start:.4g}, {start + width:.4g})"
    spread = f"SD {sd:.4g}" if math.isfinite(sd) else "infinite SD"
    text = f"{shape} with mean {mean:.4g} and {spread}"

    if given.shape.startswith("inv_gamma") and start:
        text += f", then shifted by {start:.4g}"
    elif given.shape == "gamma" and start:
        text += f", starting at {start:.4g}"

    lowest, highest = scipy_family(term.family).support(**term.arguments)
    lower, upper = term.support if truncation > _NEGLIGIBLE_TRUNCATION else given.bounds()
    if lower > lowest or upper < highest:
        text += f", within ({max(lower, lowest):.4g}, {min(upper, highest):.4g})"
    return text
