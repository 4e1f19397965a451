"""A model's name on the command line: a family, then options after a colon, as in garch:t,ar=1."""

import re
from typing import Any

import pandas as pd

import seqpost as sp
from seqpost._ground.errors import InputError

from .options import MODELS

_LAWS = ("weibull", "lognormal", "loglogistic", "exponential")
# The class of each, and the options that it takes beside weights= and effects=.
_REGRESSIONS = {
    "linear": ("LinearRegression", "normal t"),
    "logit": ("Logit", "trials="),
    "probit": ("Probit", "trials="),
    "ologit": ("OrderedLogit", "order="),
    "oprobit": ("OrderedProbit", "order="),
    "tobit": ("Tobit", "lower= upper="),
    "poisson": ("PoissonRegression", "exposure="),
    "negbin": ("NegativeBinomialRegression", "exposure="),
    **dict.fromkeys(_LAWS, ("Survival", "event=")),
}
_RECURSIONS = {"garch": "garch", "gjr": "garch", "aparch": "aparch", "nelson": "egarch"}
# The words and the whole numbers that each family takes.
_TAKES = {
    **dict.fromkeys(_RECURSIONS, ("normal t skew_t ged in_mean", "p q ar ma")),
    "markov": ("2 3 4 mean variance ar", "ar"),
    "sv": ("normal t leverage mean zero_mean", "points"),
    "uc": ("level trend", "seasonal ar"),
    "dcc": ("normal t constant asymmetric target zero_mean", ""),
    "var": ("estimated no_sums no_initial stationary", "lags"),
}
# Words of which a model can have only one.
_RIVALS = ({"normal", "t", "skew_t", "ged"}, {"2", "3", "4"}, {"mean", "zero_mean"})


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
    for rivals in _RIVALS:
        if len(chosen := rivals.intersection(words)) > 1:
            raise InputError(f"{spec!r} asks for {' and '.join(sorted(chosen))}; choose one")
    if len(numbers) < len(parts) - len(words):
        raise InputError(f"{spec!r} gives one number twice")
    return family, words, {name: int(value) for name, value in numbers.items()}


def is_regression(spec: str) -> bool:
    return spec.partition(":")[0].strip().lower() in _REGRESSIONS


def regression_options(spec: str) -> dict[str, Any]:
    """The arguments for `from_formula`. They may name columns, so they keep their case."""
    family, _, rest = (part.strip() for part in spec.partition(":"))
    family, options = family.lower(), dict[str, Any]()
    known = [*_REGRESSIONS[family][1].split(), "weights=", "effects="]
    for part in filter(None, rest.split(",")):
        key, sign, text = (word.strip() for word in part.partition("="))
        if (key := key.lower()) + sign not in known:
            raise InputError(f"there is no model {spec!r}; {family} takes {', '.join(known)}")
        value: Any = text
        if not sign:
            key, value = "errors", key
        elif key == "order":
            key, value = "outcomes", [label.strip() for label in text.split("<")]
        elif key == "trials" and text.isdecimal():
            value = int(text)
        if key in options:
            raise InputError(f"{spec!r} chooses its {key} twice")
        options[key] = value
    return options | ({"law": family} if family in _LAWS else {})


def _regression(spec: str, data: Any, formula: str | None, missing: str) -> sp.Model:
    if not formula:
        raise InputError(f"{spec} needs --formula")
    kind = getattr(sp, _REGRESSIONS[spec.partition(":")[0].strip().lower()][0])
    model: sp.Model = kind.from_formula(formula, data, missing=missing, **regression_options(spec))
    return model


def build_model(spec: str, data: Any, formula: str | None, drop_missing: bool = False) -> sp.Model:
    if is_regression(spec):
        return _regression(spec, data, formula, "drop" if drop_missing else "raise")
    sizes = re.fullmatch(r"egarch(?:[:_](\d+?),?(\d+))?", spec.lower().replace(" ", ""))
    burst = re.search(r"(?i)^var\b.*?(burst=([^,]*))", spec)
    family, words, numbers = (
        ("egarch", [], {}) if sizes else _parsed(spec.replace(burst[1], "") if burst else spec)
    )
    if formula:
        raise InputError(f"{spec} takes no --formula")
    if family == "dcc":
        switches = {"dynamic": "constant" not in words, "mean": "zero_mean" not in words}
        switches |= {name: name in words for name in ("asymmetric", "target")}
        return sp.DCC(data, "normal" if "normal" in words else "t", **switches)
    if family == "var":
        scales = "estimated" if "estimated" in words else "fixed"
        prior = sp.Minnesota(
            scales, "no_sums" not in words, "no_initial" not in words, "stationary" in words
        )
        when = burst and (int(burst[2]) if re.fullmatch(r"\d{1,3}", burst[2]) else burst[2])
        return sp.VAR(data, prior=prior, burst=when, **numbers)
    if isinstance(data, pd.DataFrame):
        raise InputError(f"{spec} is for one series; for several, use dcc or var")
    errors = next((word for word in words if word in ("t", "skew_t", "ged")), "normal")
    if family == "uc":
        return sp.UnobservedComponents(data, trend="trend" in words, **numbers)
    numbers["missing"] = "drop" if drop_missing else "raise"
    if sizes:
        return sp.EGARCH(data, int(sizes[1] or 1), int(sizes[2] or 1), **numbers)
    if family == "sv":
        numbers |= {"leverage": "leverage" in words, "mean": "zero_mean" not in words}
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
    """Components and autoregressions are of series as they are, and not of their returns."""
    return (
        "level" if specs and all(re.match(r"(uc|var)\b", spec.lower()) for spec in specs) else None
    )
