"""A model's name on the command line: a family, then options after a colon, as in garch:t,ar=1."""

import re
from typing import Any

import pandas as pd

import seqpost as sp

from .._ground.errors import InputError
from .options import MODELS

_REGRESSIONS = {
    "linear": "LinearRegression",
    "logit": "Logit",
    "poisson": "PoissonRegression",
    "negbin": "NegativeBinomialRegression",
}
_RECURSIONS = {"garch": "garch", "gjr": "garch", "aparch": "aparch", "nelson": "egarch"}
# The words and the whole numbers that each family takes.
_TAKES = {
    **dict.fromkeys(_RECURSIONS, ("normal t skew_t ged in_mean", "p q ar ma")),
    **dict.fromkeys(_REGRESSIONS, ("", "")),
    "linear": ("normal t", ""),
    "markov": ("2 3 4 mean variance ar", "ar"),
    "sv": ("normal t leverage mean", "points"),
    "uc": ("level trend", "seasonal ar"),
}


def _parsed(spec: str) -> tuple[str, list[str], dict[str, Any]]:
    family, _, rest = spec.lower().replace(" ", "").partition(":")
    parts = [part for part in re.split("[,:]", rest.replace("-", "_")) if part]
    words, numbers = (
        [p for p in parts if "=" not in p],
        dict(p.split("=", 1) for p in parts if "=" in p),
    )
    if family not in _TAKES:
        raise InputError(f"there is no model {spec!r}; choose from {MODELS}")
    known, counts = (text.split() for text in _TAKES[family])
    if not set(words) <= set(known) or not all(
        k in counts and v.isdecimal() for k, v in numbers.items()
    ):
        takes = ", ".join([*known, *(f"{name}=N" for name in counts)]) or "no options"
        raise InputError(f"there is no model {spec!r}; {family} takes {takes}")
    return family, words, {name: int(value) for name, value in numbers.items()}


def build_model(spec: str, data: Any, formula: str | None, drop_missing: bool = False) -> sp.Model:
    sizes = re.fullmatch(r"egarch(?:[:_](\d+?),?(\d+))?", spec.lower().replace(" ", ""))
    family, words, numbers = ("egarch", [], {}) if sizes else _parsed(spec)
    if (family in _REGRESSIONS) != isinstance(data, pd.DataFrame):
        raise InputError(f"{spec} {'needs' if family in _REGRESSIONS else 'takes no'} --formula")
    errors = next((word for word in words if word in ("t", "skew_t", "ged")), "normal")
    if family == "uc":
        return sp.UnobservedComponents(data, trend="trend" in words, **numbers)
    numbers["missing"] = "drop" if drop_missing else "raise"
    if sizes:
        return sp.EGARCH(data, int(sizes[1] or 1), int(sizes[2] or 1), **numbers)
    if family in _REGRESSIONS:
        numbers |= {"errors": errors} if family == "linear" else {}
        model: sp.Model = getattr(sp, _REGRESSIONS[family]).from_formula(formula, data, **numbers)
        return model
    if family == "sv":
        numbers |= {name: name in words for name in ("leverage", "mean")}
        return sp.StochasticVolatility(data, errors, **numbers)
    if family == "markov":
        switching = [word for word in words if not word.isdigit()] or ["mean", "variance"]
        regimes = int(next((word for word in words if word.isdigit()), 2))
        return sp.MarkovSwitching(data, regimes, switching=switching, **numbers)
    numbers |= {
        "order": (numbers.pop("p", 1), numbers.pop("q", 1)),
        "variance": _RECURSIONS[family],
    }
    return sp.GARCH(data, errors, asymmetric=family == "gjr", in_mean="in_mean" in words, **numbers)


def usual_kind(specs: list[str] | None) -> str | None:
    """Components are of a series as it is, and not of its returns."""
    return "level" if specs and all(re.match(r"uc\b", spec.lower()) for spec in specs) else None
