"""How the command line names and builds the models of volatility."""

import re
from types import MappingProxyType
from typing import Any

from seqpost._readers.command_line import Request, SeriesSpec

from .garch_form import ERRORS

# The recursion that each name at the command line stands for.
_RECURSIONS = {"garch": "garch", "gjr": "garch", "aparch": "aparch", "nelson": "egarch"}


def _chosen_errors(words: list[str], default: str) -> str:
    """Returns the law of the errors that one of the words names, or else the default."""
    return next((word for word in words if word in ERRORS), default)


class EgarchSpec(SeriesSpec):
    """Builds an EGARCH from `egarch`, `egarch:2,3` or `egarch_23`."""

    help = MappingProxyType(
        {
            "egarch": "Durham and Geweke's EGARCH. egarch:K,I has K volatility factors and I normal "
            "components, each from 1 to 4.",
        }
    )
    default_models = MappingProxyType(
        {
            "fit": ("egarch:1,2",),
            "optimize": ("garch:t",),
            "compare": ("garch:t", "gjr:t", "egarch:1,2", "egarch:2,3"),
        }
    )

    def build(self, model_class: Any, request: Request, table: Any) -> Any:
        sizes = re.fullmatch(
            r"egarch(?:[:_](\d+?),?(\d+))?", request.model.lower().replace(" ", "")
        )
        if not sizes:
            raise request.unknown_model("K,I")
        factors, components = map(int, sizes.groups(default="1"))
        return model_class(table, factors, components, missing=request.missing)


class GarchSpec(SeriesSpec):
    """Builds a member of the GARCH family, as from `gjr:skew_t,p=2,ar=1`."""

    help = MappingProxyType(
        {
            "garch": "GARCH. It takes normal, t, skew_t or ged errors, in_mean, and the lags p=, q=, ar= "
            "and ma=, as in garch:t,ar=1.",
            "gjr": "GJR-GARCH, in which falls raise volatility more. It takes the options of garch.",
            "aparch": "Asymmetric power ARCH. It takes the options of garch.",
            "nelson": "Nelson's EGARCH. It takes the options of garch.",
        }
    )

    def build(self, model_class: Any, request: Request, table: Any) -> Any:
        options = request.parse_options(
            words=[*ERRORS, "in_mean"], numbers=["p", "q", "ar", "ma"], rivals=[ERRORS]
        )
        lags = options.numbers
        return model_class(
            table,
            _chosen_errors(options.words, "normal"),
            asymmetric=request.name == "gjr",
            order=(lags.get("p", 1), lags.get("q", 1)),
            ar=lags.get("ar", 0),
            ma=lags.get("ma", 0),
            in_mean="in_mean" in options.words,
            variance=_RECURSIONS[request.name],
            missing=request.missing,
        )


class StochasticVolatilitySpec(SeriesSpec):
    """Builds a model of stochastic volatility, as from `sv:t,leverage`."""

    help = MappingProxyType(
        {
            "sv": "Stochastic volatility. It takes normal or t errors, leverage, zero_mean and points=, "
            "as in sv:t,leverage.",
        }
    )

    def build(self, model_class: Any, request: Request, table: Any) -> Any:
        options = request.parse_options(
            words=["normal", "t", "leverage", "mean", "zero_mean"],
            numbers=["points"],
            rivals=[ERRORS, ("mean", "zero_mean")],
        )
        return model_class(
            table,
            _chosen_errors(options.words, "normal"),
            leverage="leverage" in options.words,
            mean="zero_mean" not in options.words,
            missing=request.missing,
            **options.numbers,
        )


class DccSpec(SeriesSpec):
    """Builds a DCC, as from `dcc:normal,constant`."""

    help = MappingProxyType(
        {
            "dcc": "GARCH with dynamic correlations, for several series. It takes t or normal errors, "
            "constant, asymmetric, target and zero_mean.",
        }
    )
    takes_several = True

    def build(self, model_class: Any, request: Request, table: Any) -> Any:
        words = request.parse_options(
            words=["normal", "t", "constant", "asymmetric", "target", "zero_mean"], rivals=[ERRORS]
        ).words
        return model_class(
            table,
            _chosen_errors(words, "t"),
            dynamic="constant" not in words,
            asymmetric="asymmetric" in words,
            mean="zero_mean" not in words,
            target="target" in words,
        )
