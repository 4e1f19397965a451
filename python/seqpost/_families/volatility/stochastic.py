"""The registration of models/stochastic.cu."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.special import betaln, logsumexp, softmax

from seqpost._ground.check import Check
from seqpost._ground.errors import InputError, one_of, whole_number
from seqpost._ground.types import Floats
from seqpost._model.abilities import Approximate, Bands
from seqpost._model.compiled import CompiledModel, Variants
from seqpost._model.markov_chains import Moves, filtered_and_smoothed, forward
from seqpost._model.scaling import mean_scale, typical_size
from seqpost._model.series import Series
from seqpost._model.ties import are_from_ticks, tie_warnings
from seqpost._native.hardware import Device, cpu
from seqpost._priors.prior import Prior
from seqpost._priors.reading import overridden
from seqpost._priors.terms import scalar
from seqpost._readers.suspects import scale_warnings, suspect_warnings

# The kernel's grid reaches this many stationary SDs. The one that checks it is wider and finer.
_REACH, _CHECK_REACH = 5.0, 7.0
# The check takes a draw from each of these quantile ranges of |phi|, as the grid errs most near 1.
_STRATA = 1 - np.linspace(1, 0, 33) ** 2
# As in the kernel.
_NARROWEST, _WIDE = 0.3, 0.8
_TOLERABLE = 0.05
_STATE_DRAWS = 48


def _rate_for(variance: Floats) -> Floats:
    """Weights exp(-rate d^2) on whole numbers d have this variance."""
    v, squares = np.minimum(variance, _WIDE)[..., None], np.arange(1, 5) ** 2
    q = np.exp(-0.5 / v)
    for _ in range(3):
        terms = (squares - v) * q**squares
        q -= q * (terms.sum(-1, keepdims=True) - v / 2) / (squares * terms).sum(-1, keepdims=True)
    return np.where(variance < _WIDE, -np.log(q[..., 0]), 0.5 / variance)


class _Stochastic(Series, Approximate):
    source: Variants = Variants("stochastic")
    functions = ("log_volatility",)
    precision = "mixed"
    is_return = True
    cdf_particles = 64
    most_evaluations = 4 * 10**9

    def _chain(self, theta: Floats, points: int, reach: float) -> tuple[Floats, Floats, Moves]:
        """The volatility at each point of a grid, the points' first chances, and the moves."""
        p = {name: values[:, None] for name, values in self.natural(theta).items()}
        y, shock, rho = (
            self.rows[:, :1, None] - p.get("mean", 0),
            1 - p["phi"] ** 2,
            p.get("rho", 0),
        )
        size = np.maximum(abs(p["phi"]), 1e-100)
        variance = shock * (1 - rho**2) if "rho" in p else shock / size
        step = np.minimum(np.sqrt(variance / _NARROWEST), 2 * reach / (points - 1))
        z, rate = (np.arange(points) - (points - 1) / 2) * step, _rate_for(variance / step**2)
        sd = np.exp((p["mu"] + p["sigma"] / np.sqrt(shock) * z) / 2)

        def transition(e: Floats | float) -> Floats:
            if "rho" in p:
                mean, pull = p["phi"] * z + rho * np.sqrt(shock) * e, 0 * z
            else:
                mean, pull = np.sign(p["phi"]) * z, z * z / 2 / (1 + size)
            squares = ((z / step)[:, None] - (mean / step)[..., None]) ** 2
            return np.asarray(softmax(-rate[..., None] * squares - pull[:, None], axis=2))

        def density(e: Floats) -> Floats:
            if (nu := p.get("nu")) is None:
                return np.asarray(np.exp(-e * e / 2) / math.sqrt(2 * math.pi))
            logs = (
                -betaln(nu / 2, 0.5)
                - np.log(nu - 2) / 2
                - (nu + 1) / 2 * np.log1p(e * e / (nu - 2))
            )
            return np.asarray(np.exp(logs))

        fixed = transition(0.0)

        def moves(t: int) -> Floats:
            move = np.eye(points) if t == 0 else transition(y[t - 1] / sd) if "rho" in p else fixed
            return np.asarray(move * (density(y[t] / sd) / sd)[:, None])

        return sd, softmax(-z * z / 2, axis=1), moves

    def draws_to_check(self) -> int:
        """Each is dear, and most of the error is in a few of them."""
        return min(max(100_000 // self.size, 64), 512)

    def exact_log_likelihood(self, theta: Floats, end: int, device: Device) -> Floats:
        points = int(2.5 * self.options["points"])
        chains = (self._chain(few, points, _CHECK_REACH) for few in theta.swapaxes(0, 1))
        return np.array([np.log([d for _, d in forward(*c[1:], end)]).sum(0) for c in chains])

    def grid_error(self, theta: Floats) -> Check:
        order, points = np.argsort(abs(self.natural(theta)["phi"])), self.options["points"]
        theta = theta[:, order[((_STRATA[:-1] + _STRATA[1:]) / 2 * len(order)).astype(int)]]
        finer = self.exact_log_likelihood(theta.reshape(len(theta), 8, -1), self.size, cpu())
        gaps = finer.ravel() - self.log_likelihood(theta, self.size, cpu(), "double")
        # Apart, so that gains and losses cannot cancel.
        gain, loss = (
            logsumexp(side(gaps, 0), b=np.diff(_STRATA)) for side in (np.maximum, np.minimum)
        )
        error = float(gain - loss)
        warning = (
            f"The grid of {points} points moves the log likelihood by about {error:.2g}. "
            f"Use points={2 * points} or, for outliers, errors='t'."
        )
        return Check("grid_error", self.size, error, _TOLERABLE, warning)

    def hidden_states(self, theta: Floats) -> dict[str, Bands]:
        sd, first, moves = self._chain(theta[:, :_STATE_DRAWS], self.options["points"], _REACH)
        values = np.broadcast_to(sd.ravel(), (self.size, sd.size))
        passes = filtered_and_smoothed(first, moves, self.size)
        return {
            name: Bands(values, weights=chances.reshape(values.shape) / len(sd))
            for name, chances in zip(("volatility", "volatility_smoothed"), passes, strict=True)
        }


class StochasticVolatility(CompiledModel):
    """y = exp(h / 2) e, where h is an AR(1) with mean mu, persistence phi and shocks of SD sigma.

    h is integrated out on a grid, whose error is
    measured after each fit and counted in the NSE of log ML.

    Args:
        y: the returns; a Series' dates are kept.
        errors: "normal", or "t" with nu degrees of freedom and unit variance.
        leverage: give the shock to the next h a correlation rho with e.
        mean: estimate y's mean; if not, it is zero.
        prior: changes to the prior, by name.
        points: the size of the grid, a multiple of 4.
        missing: "drop" leaves out rows with a missing value, and the fit says how many.
    """

    __module__ = "seqpost"

    _kind = _Stochastic

    def __init__(
        self,
        y: Any,
        errors: str = "normal",
        *,
        leverage: bool = False,
        mean: bool = True,
        prior: Mapping[Any, Any] | None = None,
        points: int = 64,
        missing: str = "raise",
    ) -> None:
        model = self._inner = _Stochastic()
        is_t, leverage = one_of("errors", errors, ("normal", "t")) == "t", bool(leverage)
        if whole_number("points", points, 8, 512) % 4:
            raise InputError(f"points must be a multiple of 4, not {points}")
        model.name = f"sv_{errors}" + "_leverage" * leverage + "_mean" * (mean := bool(mean))
        model.entry = model.source.entry(points, is_t, leverage, *[1] * mean)
        model.read(y, missing)
        model.options["points"], values = int(points), model.known_values()
        # Those of Kim, Shephard and Chib (1998), with mu centred on the data's log variance.
        defaults = [
            scalar("mu", "norm", 2 * math.log(typical_size(values)), 10**0.5),
            scalar("phi", "beta", -1.0, 2.0, a=20.0, b=1.5),
            scalar("sigma", "gengamma", scale=0.025**0.5, a=2.5, c=-2.0),
            *[scalar("nu", "gamma", loc=2.0, scale=5.0, a=2.0)] * is_t,
            *[scalar("rho", "beta", -1.0, 2.0, a=4.0, b=4.0)] * leverage,
        ]
        if mean:
            defaults.append(scalar("mean", "norm", scale=mean_scale(values)))
        model.set_prior(defaults, Prior(overridden(defaults, prior)), ("mu", "mean"))
        level, sd = float(values.mean()), float(values.std())
        if not mean and abs(level) > max(4 / math.sqrt(len(values)), 0.1) * sd:
            model.warnings += (
                f"The series has a mean of {level:.3g} against an SD of {sd:.3g}, but this model's "
                "mean is zero, so it counts that as volatility. Leave out mean=False (zero_mean at "
                "the command line) to estimate one.",
            )
        valid = {"phi": (-1, 1), "rho": (-1, 1), "sigma": (0, math.inf), "nu": (2, math.inf)}
        for term in model.prior.terms:
            low, high = valid.get(term.names[0], (-math.inf, math.inf))
            if term.is_scalar and not low <= term.support[0] < term.support[1] <= high:
                raise InputError(
                    f"the prior of {term.names[0]} must keep it between {low} and {high}"
                )
        model.warnings += scale_warnings(values, math.inf) + suspect_warnings(values, model.dates)
        if not are_from_ticks(values):
            model.warnings += tie_warnings(
                values, "They pull the volatility towards zero, and so raise sigma."
            )
