"""Markov switching among regimes, whose likelihood is in models/switching.cu."""

import copy
import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Annotated, Any

import numpy as np

from seqpost._ground.errors import InputError, one_of, whole_number
from seqpost._ground.types import Floats
from seqpost._model.abilities import Bands, HasRegimes
from seqpost._model.compiled import CompiledModel
from seqpost._model.inner import InnerModel
from seqpost._model.series import SingleSeries, indexed_names
from seqpost._model.sources import Variants
from seqpost._model.stored_fields import Stored
from seqpost._model.ties import tie_warnings
from seqpost._priors.prior import Prior
from seqpost._priors.reading import expand_kinds, override_terms
from seqpost._priors.terms import ORDERED
from seqpost._results.abilities import Presented

from .command_line import MarkovSwitchingSpec
from .switching_filter import RegimeChain
from .switching_prior import order_regimes, terms_of_one_regime, transition_terms

# What may switch. The kernel's last template arguments say, in this order, whether each does.
_PARTS = ("mean", "variance", "ar", "exog")
# The filter's cost at each date is the number of paths of the regimes that it must follow.
_MOST_PATHS = 256
# A parameter tells the regimes apart if each gap between them is this many of the gap's own SDs.
_CLEAR_SEPARATION = 3.0
# Short of that, it still numbers them, unless another separates them better by this factor.
_BETTER_SEPARATION = 1.25
# A regime is collapsing once its sigma is under this share of y's mean absolute change.
_COLLAPSED_SHARE = 1e-3


class _Switching(SingleSeries, HasRegimes, Presented):
    """The inner model of `MarkovSwitching`.

    A parameter that switches is a kind, such as mu, with a name in each regime: mu_1, mu_2.
    """

    source: Variants = Variants("switching")
    cdf_particles = 256
    # In single precision, the chance of leaving a lasting regime rounds away.
    is_double_only = True

    # How many of the latest regimes the next density depends on.
    history_depth: Annotated[int, Stored("depth")]
    # The kind in whose increasing order the regimes are reported, if not the sampler's own order.
    numbered_by: Annotated[str | None, Stored("numbered_by")] = None

    @property
    def regimes(self) -> int:
        return len(self.functions)

    @property
    def _lag_names(self) -> list[str]:
        return indexed_names("ar", len(self.presample_rows))

    @property
    def _exog_names(self) -> list[str]:
        return self.regressor_names[0] if self.regressor_names else []

    def kinds_of(self, part: str) -> list[str]:
        """Returns the parameters that make up one of the `_PARTS`."""
        kinds = {"mean": ["mu"], "variance": ["sigma"], "ar": self._lag_names}
        return kinds.get(part, self._exog_names)

    def _switching_kinds(self) -> list[str]:
        """Returns the kinds that switch. Names cannot tell, for a regressor may be called lag_1."""
        flags = self.entry.split("_")[-len(_PARTS) :]
        parts = [part for part, flag in zip(_PARTS, flags, strict=True) if flag == "1"]
        return [kind for part in parts for kind in self.kinds_of(part)]

    def title(self) -> str:
        title = f"Markov switching with {self.regimes} regimes"
        lags = len(self.presample_rows)
        return f"{title} and an AR({lags})" if lags else title

    def _by_regime(self, p: Mapping[str, Floats], kind: str) -> Floats:
        """Returns a parameter as (draws, regimes), whether or not it switches."""
        if kind in self._switching_kinds():
            return np.array([p[name] for name in indexed_names(kind, self.regimes)]).T
        return np.array([p[kind] for _ in range(self.regimes)]).T

    def _transition_matrix(self, p: Mapping[str, Floats]) -> Floats:
        """Returns the whole matrix, as (from, to, draws)."""
        numbers = range(1, self.regimes + 1)
        free = np.array([[p[f"p_{i}{j}"] for j in numbers[:-1]] for i in numbers])
        return np.concatenate([free, 1 - free.sum(1, keepdims=True)], 1)

    def _separation(self, p: Mapping[str, Floats], kind: str) -> float:
        """Returns the least gap in this kind between neighbouring regimes, in the gap's own SDs."""
        values = np.sort(self._by_regime(p, kind), axis=1)
        gaps = np.diff(np.log(values) if kind == "sigma" else values, axis=1)
        return float((gaps.mean(axis=0) / gaps.std(axis=0)).min())

    def labelled(self, posterior: Callable[[], Floats]) -> "_Switching":
        """Chooses the kind that numbers the regimes.

        The sampler keeps one kind in order. If the regimes hardly differ in that, its order blends
        them, and they are better numbered by another.
        """
        ordered = next((term.names for term in self.prior.terms if term.family == ORDERED), ())
        kinds = self._switching_kinds()
        if not ordered or len(kinds) < 2:
            return self
        p = self.natural(posterior())
        separations = {kind: self._separation(p, kind) for kind in kinds}
        best = max(kinds, key=separations.__getitem__)
        enough = min(_CLEAR_SEPARATION, separations[best] / _BETTER_SEPARATION)
        is_order_good = separations[ordered[0].removesuffix("_1")] > enough
        return self._with_numbering(None if is_order_good else best)

    def labelled_as(self, other: InnerModel) -> "_Switching":
        return self._with_numbering(other.numbered_by if isinstance(other, _Switching) else None)

    def _with_numbering(self, kind: str | None) -> "_Switching":
        numbered = copy.copy(self)
        numbered.numbered_by = kind
        return numbered

    def notes(self) -> list[str]:
        notes = super().notes()
        if self.numbered_by:
            notes.append(
                f"The regimes are numbered in increasing order of {self.numbered_by}, which "
                "separates them best."
            )
        return notes

    def relabelled(self, values: dict[str, Floats]) -> dict[str, Floats]:
        if not self.numbered_by:
            return values
        keys = [values[name] for name in indexed_names(self.numbered_by, self.regimes)]
        order = np.argsort(keys, axis=0)
        groups = [indexed_names(kind, self.regimes) for kind in self._switching_kinds()]
        if self.functions[0] in values:
            groups.append(list(self.functions))
        relabelled = dict(values)
        for names in groups:
            reordered = np.take_along_axis(np.array([values[name] for name in names]), order, 0)
            relabelled |= dict(zip(names, reordered, strict=True))
        matrix = np.take_along_axis(self._transition_matrix(values), order[:, None], 0)
        matrix = np.take_along_axis(matrix, order[None], 1)
        for i, j in np.ndindex(self.regimes, self.regimes - 1):
            relabelled[f"p_{i + 1}{j + 1}"] = matrix[i, j]
        return relabelled

    def is_degenerate(self, theta: Floats) -> np.ndarray:
        narrowest = self._by_regime(self.natural(theta), "sigma").min(axis=1)
        return np.asarray(narrowest < _COLLAPSED_SHARE * np.abs(np.diff(self.rows[:, 0])).mean())

    def hidden_states(self, theta: Floats) -> dict[str, Bands]:
        p = self.relabelled(self.natural(theta))
        rows = np.vstack([*self.presample_rows, self.rows])
        deviations = rows[:, 0, None, None] - self._by_regime(p, "mu")
        for column, name in enumerate(self._exog_names, start=1):
            deviations = deviations - rows[:, column, None, None] * self._by_regime(p, name)
        filtered, smoothed = RegimeChain(
            deviations,
            sigma=self._by_regime(p, "sigma"),
            ar=[self._by_regime(p, name) for name in self._lag_names],
            transition=np.moveaxis(self._transition_matrix(p), 2, 0).clip(0),
            depth=self.history_depth,
        ).regime_probabilities()
        names = indexed_names("regime", self.regimes)
        names += [f"{name}_smoothed" for name in names]
        return dict(zip(names, map(Bands, filtered + smoothed), strict=True))

    def choose_prior(self, changes: Mapping[Any, Any] | None, parts: list[str]) -> None:
        """Sets the prior. The regimes are ordered by the first of the `parts` that switch."""
        switching = {
            kind: indexed_names(kind, self.regimes)
            for part in parts
            for kind in self.kinds_of(part)
        }
        of_one_regime = terms_of_one_regime(
            self.first_values(), len(self.presample_rows), self._exog_names, self.rows[:, 1:]
        )
        defaults = [
            dataclasses.replace(term, names=(name,))
            for term in of_one_regime
            for name in switching.get(term.names[0], term.names)
        ]
        terms = override_terms(
            defaults + transition_terms(self.regimes), expand_kinds(changes, switching)
        )
        prior = Prior(order_regimes(terms, list(switching.values()), self.regimes))
        scaled = [term.names[0] for term in defaults if not term.names[0].startswith("ar_")]
        self.set_prior(prior, defaults, scaled)


class MarkovSwitching(CompiledModel):
    """A series whose mean, variance and autoregression switch among hidden regimes.

    The form is Hamilton's. With d = y - mu - x b, each under its own date's regime, d follows an
    autoregression with normal errors. The regime is a Markov chain that starts from its stationary
    law, and `p_ij` is the probability of going from regime i to regime j.

    Args:
        y: the series. A Series keeps its dates.
        regimes: their number, from 2 to 4.
        ar: the autoregression's order. The likelihood is conditional on that many observations.
        switching: which of "mean", "variance", "ar" and "exog" differ between regimes. The regimes
            are numbered in increasing order of the first that is named. If that does not tell them
            apart, they are numbered by what does, and the summary says so.
        exog: regressors.
        prior: changes to the prior. "mu_1" names one parameter, and "mu" names all of that kind.
        missing: "raise" refuses a row with a missing value. "drop" leaves such rows out, and the
            fit says how many.

    Examples:
        >>> import seqpost as sp
        >>> model = sp.MarkovSwitching(sp.datasets.us_macro()["growth"], regimes=2)
        >>> model.parameter_names
        ('mu_1', 'mu_2', 'sigma_1', 'sigma_2', 'p_11', 'p_21')
    """

    __module__ = "seqpost"
    _kind = _Switching
    command_line = MarkovSwitchingSpec()

    def __init__(
        self,
        y: Any,
        regimes: int = 2,
        ar: int = 0,
        switching: Sequence[str] = ("mean", "variance"),
        *,
        exog: Any = None,
        prior: Mapping[Any, Any] | None = None,
        missing: str = "raise",
    ) -> None:
        regimes = whole_number("regimes", regimes, 2, 4)
        lags = whole_number("ar", ar, 0, 12)
        named = [switching] if isinstance(switching, str) else switching
        parts = [one_of("what switches", part, _PARTS) for part in named]

        model = self._inner = _Switching()
        stem = f"markov_{regimes}_ar{lags}" if lags else f"markov_{regimes}"
        model.name = "_".join([stem, *parts])
        (regressor_names,) = model.read(y, missing, exog=exog)
        if not parts or ("ar" in parts and not lags) or ("exog" in parts and not regressor_names):
            raise InputError(f"switching must name parts that the model has, not {switching!r}")

        # A lag's deviation from its mean depends on that date's regime only if the mean switches.
        mean_switches = "mean" in parts or "exog" in parts
        model.history_depth = max(lags, 1) if mean_switches else 1
        paths = regimes ** (model.history_depth + 1)
        if paths > _MOST_PATHS:
            raise InputError(
                f"{regimes} regimes and ar={lags} make {paths:,} paths at each date, "
                f"and the limit is {_MOST_PATHS}; pass the lags as exog instead"
            )
        flags = [part in parts for part in _PARTS]
        model.entry = model.source.entry(regimes, lags, len(regressor_names), *flags)
        model.functions = tuple(indexed_names("next_regime", regimes))
        model.constants = tuple(model.split_off_presample(lags).ravel().tolist())
        model.choose_prior(prior, parts)
        if "variance" in parts:
            consequence = (
                "A regime's variance would go to zero on them, and only its prior stops it."
            )
            model.warnings += tie_warnings(model.known_values(), consequence)
