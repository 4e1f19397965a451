"""How the command line names and builds the built-in models with a hidden state."""

from types import MappingProxyType
from typing import Any

from seqpost._readers.command_line import Request, SeriesSpec

_REGIME_COUNTS = ("2", "3", "4")


class MarkovSwitchingSpec(SeriesSpec):
    """Builds a model of regimes, as from `markov:3,mean,ar=2`."""

    help = MappingProxyType(
        {
            "markov": "Markov switching. It takes 2, 3 or 4 regimes, what switches (mean, variance or "
            "ar) and the lags ar=, as in markov:2,mean,ar=4.",
        }
    )

    def build(self, model_class: Any, request: Request, table: Any) -> Any:
        options = request.parse_options(
            words=[*_REGIME_COUNTS, "mean", "variance", "ar"],
            numbers=["ar"],
            rivals=[_REGIME_COUNTS],
        )
        regimes = next((int(word) for word in options.words if word in _REGIME_COUNTS), 2)
        parts = [word for word in options.words if word not in _REGIME_COUNTS]
        return model_class(
            table,
            regimes,
            switching=parts or ["mean", "variance"],
            missing=request.missing,
            **options.numbers,
        )


class ComponentsSpec(SeriesSpec):
    """Builds a model of unobserved components, as from `uc:trend,seasonal=12`."""

    help = MappingProxyType(
        {
            "uc": "Unobserved components of a series as it is, not of its returns. To its level it can "
            "add trend, seasonal= and ar=, as in uc:trend,seasonal=12.",
        }
    )
    takes_levels = True

    def build(self, model_class: Any, request: Request, table: Any) -> Any:
        options = request.parse_options(words=["level", "trend"], numbers=["seasonal", "ar"])
        return model_class(table, trend="trend" in options.words, **options.numbers)
