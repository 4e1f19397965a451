"""The registration of models/switching.cu."""

import copy
import dataclasses
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import numpy as np

from seqpost._ground.errors import InputError, one_of, whole_number
from seqpost._ground.types import Floats
from seqpost._model.abilities import Bands, HasRegimes
from seqpost._model.compiled import CompiledModel, Variants
from seqpost._model.inner import InnerModel
from seqpost._model.markov_chains import filtered_and_smoothed
from seqpost._model.scaling import location_term, slope_terms, typical_level, typical_size
from seqpost._model.series import Series, lag_names
from seqpost._model.ties import tie_warnings
from seqpost._priors.prior import Prior
from seqpost._priors.reading import by_kind, in_order, overridden
from seqpost._priors.terms import DIRICHLET, ORDERED, Term, scalar

_PARTS = ("mean", "variance", "ar", "exog")
_MOST_PATHS = 256
# The prior's weight on staying in a regime, against one in all for leaving it.
_STAYING = 4.0
# Regimes are apart if each gap between them is this many of its own SDs.
_APART = 3.0


class _Switching(Series, HasRegimes):
    source: Variants = Variants("switching")

    def resolve_precision(self, precision: str | None) -> str:
        """In single precision, the chance of leaving a lasting regime is lost to rounding."""
        super().resolve_precision(precision)
        return "double"

    def _by_regime(self, p: Mapping[str, Floats], name: str) -> Floats:
        regimes = range(1, len(self.functions) + 1)
        return np.array([p[name] if name in p else p[f"{name}_{k}"] for k in regimes]).T

    def _chances(self, p: Mapping[str, Floats]) -> Floats:
        """(from, to, draws)"""
        count = len(self.functions)
        given = np.array([[p[f"p_{i + 1}{j + 1}"] for j in range(count - 1)] for i in range(count)])
        return np.concatenate([given, 1 - given.sum(1, keepdims=True)], 1)

    def _kinds(self, names: Collection[str]) -> list[str]:
        """What has a value in each regime."""
        regressors = next(iter(self.options["regressors"]), [])
        lags = lag_names("ar", len(self.options["held"]))
        by_part = (["mu"], ["sigma"], lags, regressors)
        flags = self.entry.split("_")[-len(_PARTS) :]
        kinds = [k for flag, part in zip(flags, by_part, strict=True) if flag == "1" for k in part]
        return [kind for kind in [*kinds, "next_regime"] if f"{kind}_1" in names]

    def labelled_as(self, other: InnerModel) -> "_Switching":
        return self.numbered_by(getattr(other, "options", {}).get("numbered_by"))

    def labelled(self, posterior: Callable[[], Floats]) -> "_Switching":
        """The sampler keeps one kind in order. If the regimes share that, its order blends them."""
        ordered = next((t.names for t in self.prior.terms if t.family == ORDERED), ())
        if not ordered or len(kinds := self._kinds(self.prior.names)) < 2:
            return self
        p, apart = self.natural(posterior()), {}
        for kind in kinds:
            values = np.sort(self._by_regime(p, kind), axis=1)
            gaps = np.diff(np.log(values) if kind == "sigma" else values, axis=1)
            apart[kind] = float((gaps.mean(axis=0) / gaps.std(axis=0)).min())
        first, best = ordered[0].removesuffix("_1"), max(apart, key=apart.__getitem__)
        return self.numbered_by(None if apart[first] > min(_APART, apart[best] / 1.25) else best)

    def numbered_by(self, kind: str | None) -> "_Switching":
        found = copy.copy(self)
        found.options = self.options | {"numbered_by": kind}
        return found

    def notes(self) -> list[str]:
        kind = self.options.get("numbered_by")
        note = f"The regimes are numbered in increasing order of {kind}, which separates them best."
        return super().notes() + [note] * bool(kind)

    def relabelled(self, values: dict[str, Floats]) -> dict[str, Floats]:
        if not (key := self.options.get("numbered_by")):
            return values
        count, found = len(self.functions), dict(values)
        order = np.argsort([values[name] for name in lag_names(key, count)], axis=0)
        for kind in self._kinds(values):
            names = lag_names(kind, count)
            moved = np.take_along_axis(np.array([values[name] for name in names]), order, 0)
            found |= dict(zip(names, moved, strict=True))
        chances = np.take_along_axis(self._chances(values), order[:, None], 0)
        chances = np.take_along_axis(chances, order[None], 1)
        return found | {f"p_{i + 1}{j + 1}": chances[i, j] for i, j in np.ndindex(count, count - 1)}

    def is_degenerate(self, theta: Floats) -> np.ndarray:
        narrowest = self._by_regime(self.natural(theta), "sigma").min(axis=1)
        return np.asarray(narrowest < 1e-3 * np.abs(np.diff(self.rows[:, 0])).mean())

    def hidden_states(self, theta: Floats) -> dict[str, Bands]:
        p, count = self.relabelled(self.natural(theta)), len(self.functions)
        lags = len(self.options["held"])
        rows = np.vstack([*self.options["held"], self.rows])
        gaps = rows[:, 0, None, None] - self._by_regime(p, "mu")
        for j, name in enumerate(next(iter(self.options["regressors"]), [])):
            gaps = gaps - rows[:, 1 + j, None, None] * self._by_regime(p, name)
        chance = np.moveaxis(self._chances(p), 2, 0).clip(0)
        sigma, ar = (
            self._by_regime(p, "sigma"),
            [self._by_regime(p, n) for n in lag_names("ar", lags)],
        )
        histories = np.arange(count ** self.options["depth"])
        following = (histories[:, None] * count + np.arange(count)) % len(histories)

        def moves(t: int | None) -> Floats:
            found, density = np.zeros((len(sigma), len(histories), len(histories))), 1.0
            if t is not None:
                error = gaps[t + lags][:, None]
                for i, weight in enumerate(ar):
                    earlier = gaps[t + lags - 1 - i][:, histories // count**i % count]
                    error = error - weight[:, None] * earlier[..., None]
                logs = -0.5 * (error / sigma[:, None]) ** 2 - np.log(sigma[:, None])
                density = np.exp(logs - logs.max(axis=(1, 2), keepdims=True))
            found[:, histories[:, None], following] = chance[:, histories % count] * density
            return found

        # The stationary law, from a vast power of the transition matrix.
        first = moves(None)
        for _ in range(40):
            first = first @ first
            first /= first.sum(axis=2, keepdims=True)
        passes = filtered_and_smoothed(first[:, 0], moves, self.size)
        return {
            f"regime_{k + 1}{kind}": Bands(chances[..., k::count].sum(axis=2))
            for kind, chances in zip(("", "_smoothed"), passes, strict=True)
            for k in range(count)
        }


class MarkovSwitching(CompiledModel):
    """A mean, a variance and an autoregression that switch among regimes, in Hamilton's form.

    With d = y - mu - x b, each under its own date's regime, d follows an autoregression with normal
    errors. The chain starts from its stationary law, and `p_ij` is the chance of going from i to j.

    Args:
        y: the series; its dates are kept.
        regimes: 2 to 4.
        ar: the autoregression's order. The likelihood is conditional on that many observations.
        switching: which of "mean", "variance", "ar" and "exog" differ between regimes. The regimes
            are numbered in increasing order of the first that is named or, if that does not tell
            them apart, of what does. The summary then says so.
        exog: regressors.
        prior: changes to the prior. "mu_1" names one parameter, and "mu" all of that kind.
        missing: "drop" leaves out rows with a missing value, and the fit says how many.
    """

    __module__ = "seqpost"

    _kind = _Switching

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
        model = self._inner = _Switching()
        count, lags = whole_number("regimes", regimes, 2, 4), whole_number("ar", ar, 0, 12)
        named = [switching] if isinstance(switching, str) else switching
        parts = [one_of("what switches", part, _PARTS) for part in named]
        model.name = "_".join([f"markov_{count}", *[f"ar{lags}"] * (lags > 0), *parts])
        (columns,) = model.read(y, missing, exog=exog)
        if not parts or ("ar" in parts and not lags) or ("exog" in parts and not columns):
            raise InputError(f"switching must name parts that the model has, not {switching!r}")
        model.options["depth"] = depth = max(lags, 1) if {"mean", "exog"} & set(parts) else 1
        if count ** (depth + 1) > _MOST_PATHS:
            raise InputError(
                f"{count} regimes and ar={lags} make {count ** (depth + 1):,} paths at each date, "
                f"and the limit is {_MOST_PATHS}; pass the lags as exog instead"
            )
        model.constants = tuple(model.hold(lags).ravel().tolist())
        values = model.first_values()
        size = typical_size(values)
        slopes, reach = slope_terms(columns, model.rows[:, 1:], size)
        shared = {
            "mean": [location_term("mu", typical_level(values), math.hypot(2 * size, reach))],
            # It vanishes at zero faster than any power, so no regime can collapse onto a few values.
            "variance": [scalar("sigma", "invgamma", scale=_noise(values), a=1.5)],
            "ar": [
                scalar(name, "norm", scale=1.0 if name == "ar_1" else 0.5)
                for name in lag_names("ar", lags)
            ],
            "exog": slopes,
        }
        kinds = {t.names[0]: lag_names(t.names[0], count) for part in parts for t in shared[part]}
        defaults = [
            dataclasses.replace(term, names=(name,))
            for terms in shared.values()
            for term in terms
            for name in kinds.get(term.names[0], term.names)
        ]
        terms = overridden(defaults + _transitions(count), by_kind(prior, kinds))
        chosen = Prior(_labelled(terms, list(kinds.values()), count))
        model.entry = model.source.entry(
            count, lags, len(columns), *(part in parts for part in _PARTS)
        )
        model.functions = tuple(lag_names("next_regime", count))
        scaled = [t.names[0] for t in defaults if not t.names[0].startswith("ar_")]
        model.set_prior(defaults, chosen, scaled)
        model.cdf_particles = 256
        if "variance" in parts:
            model.warnings += tie_warnings(
                model.known_values(),
                "A regime's variance would go to zero on them, and only its prior stops it.",
            )


def _noise(values: Floats) -> float:
    """Half the size of the errors, which for a persistent series is that of its changes."""
    return (
        min(typical_size(values), typical_size(np.diff(values)) if len(values) > 2 else math.inf)
        / 2
    )


def _transitions(count: int) -> list[Term]:
    alpha = np.where(np.eye(count), _STAYING, 1 / (count - 1))
    if count == 2:
        return [scalar(f"p_{i + 1}1", "beta", a=a, b=b) for i, (a, b) in enumerate(alpha.tolist())]
    return [
        Term(tuple(f"p_{i + 1}{j + 1}" for j in range(count - 1)), DIRICHLET, {"alpha": row})
        for i, row in enumerate(alpha.tolist())
    ]


def _labelled(terms: list[Term], kinds: list[list[str]], count: int) -> list[Term]:
    """Orders the first kind, if the prior treats the regimes alike. Log ML is then unchanged."""
    lone = {t.names[0]: dataclasses.replace(t, names=()) for t in terms if t.is_scalar}
    alike = all(
        name in lone and lone[name] == lone.get(names[0]) for names in kinds for name in names
    )
    rows = terms[-count:]
    if all(row.family == DIRICHLET for row in rows):
        alpha = np.array([row.arguments["alpha"] for row in rows])
        alike &= not (np.ptp(np.diag(alpha)) or np.ptp(alpha[~np.eye(count, dtype=bool)]))
    elif count == 2 and all(row.is_scalar and "of" not in row.arguments for row in rows):
        grid = np.linspace(0.01, 0.99, 50)
        alike &= bool(np.allclose(rows[0].log_density(grid), rows[1].log_density(1 - grid)))
    else:
        alike = False
    if not alike:
        return terms
    first = next(i for i, term in enumerate(terms) if term.names[0] == kinds[0][0])
    return [*terms[:first], in_order(terms[first : first + count]), *terms[first + count :]]
