"""Stochastic volatility, whose likelihood is in models/stochastic.cu."""

import math
from collections.abc import Mapping
from typing import Annotated, Any

import numpy as np
from scipy.special import logsumexp

from seqpost._ground.check import Check
from seqpost._ground.errors import InputError, one_of, whole_number
from seqpost._ground.types import Floats
from seqpost._model.abilities import Approximate, Bands
from seqpost._model.compiled import CompiledModel
from seqpost._model.scaling import mean_scale, typical_size
from seqpost._model.series import SingleSeries
from seqpost._model.sources import Variants
from seqpost._model.stored_fields import Stored
from seqpost._model.ties import tie_warnings, ties_are_from_ticks
from seqpost._native.hardware import Device, cpu
from seqpost._priors.prior import Prior
from seqpost._priors.reading import override_terms
from seqpost._priors.terms import Term, scalar
from seqpost._readers.suspects import scale_warnings, suspect_warnings
from seqpost._results.abilities import Presented

from .command_line import StochasticVolatilitySpec
from .garch_prior import STUDENT_NU
from .stochastic_grid import GridChain

# The kernel's grid reaches so many stationary standard deviations on each side.
_KERNEL_REACH = 5.0
# The grid that checks it is wider,
_CHECK_REACH = 7.0
# and has this many times as many points.
_CHECK_REFINEMENT = 2.5
# The check takes a draw from between each pair of these quantiles of |phi|. They crowd towards one,
# where the grid errs most.
_STRATA = 1 - np.linspace(1, 0, 33) ** 2
# It filters those draws in so many batches, which bounds the memory of their transition matrices.
_CHECK_BATCHES = 8
# A fit warns if the grid moves the log likelihood by more than this.
_TOLERABLE_ERROR = 0.05
# The smoother is in NumPy and costs the square of the grid's size, so it takes only so many draws.
_SMOOTHED_DRAWS = 48

_VALID_RANGES = {"phi": (-1, 1), "rho": (-1, 1), "sigma": (0, math.inf), "nu": (2, math.inf)}


class _Stochastic(SingleSeries, Approximate, Presented):
    """The inner model of `StochasticVolatility`."""

    source: Variants = Variants("stochastic")
    functions = ("log_volatility",)
    precision = "mixed"
    is_return = True
    cdf_particles = 64
    most_evaluations = 4 * 10**9

    grid_points: Annotated[int, Stored("points")]

    def title(self) -> str:
        features = {"nu": "Student-t errors", "rho": "leverage"}
        present = [words for name, words in features.items() if name in self.prior.names]
        if not present:
            return "Stochastic volatility"
        return f"Stochastic volatility with {' and '.join(present)}"

    def _chain(self, theta: Floats, points: int, reach: float) -> GridChain:
        return GridChain(self.rows[:, 0], self.natural(theta), points, reach)

    def draws_to_check(self) -> int:
        """Returns fewer for a longer series. Each is costly, and a few have most of the error."""
        return min(max(100_000 // self.size, 64), 512)

    def exact_log_likelihood(self, theta: Floats, end: int, device: Device) -> Floats:
        points = int(_CHECK_REFINEMENT * self.grid_points)
        chains = (self._chain(group, points, _CHECK_REACH) for group in theta.swapaxes(0, 1))
        return np.array([chain.log_likelihood(end) for chain in chains])

    def grid_error(self, theta: Floats) -> Check:
        by_persistence = np.argsort(abs(self.natural(theta)["phi"]))
        midpoints = (_STRATA[:-1] + _STRATA[1:]) / 2
        theta = theta[:, by_persistence[(midpoints * len(by_persistence)).astype(int)]]
        batches = theta.reshape(len(theta), _CHECK_BATCHES, -1)
        finer = self.exact_log_likelihood(batches, self.size, cpu()).ravel()
        gaps = finer - self.log_likelihood(theta, self.size, cpu(), "double")
        # Gains and losses are averaged apart, so that they cannot cancel.
        gain = logsumexp(np.maximum(gaps, 0), b=np.diff(_STRATA))
        loss = logsumexp(np.minimum(gaps, 0), b=np.diff(_STRATA))
        error = float(gain - loss)
        warning = (
            f"The grid of {self.grid_points} points moves the log likelihood by about {error:.2g}, "
            f"so the NSE of log ML is withheld. Use points={2 * self.grid_points} or, for "
            "outliers, errors='t'."
        )
        return Check("grid_error", self.size, error, _TOLERABLE_ERROR, warning, withholds=True)

    def hidden_states(self, theta: Floats) -> dict[str, Bands]:
        """Returns the volatility at each date as a mixture over the draws and the grid's points."""
        chain = self._chain(theta[:, :_SMOOTHED_DRAWS], self.grid_points, _KERNEL_REACH)
        draws = len(chain.volatility)
        values = np.broadcast_to(chain.volatility.ravel(), (self.size, chain.volatility.size))
        filtered, smoothed = chain.filtered_and_smoothed()
        return {
            "volatility": Bands(values, weights=filtered.reshape(values.shape) / draws),
            "volatility_smoothed": Bands(values, weights=smoothed.reshape(values.shape) / draws),
        }


def _default_terms(values: Floats, is_t: bool, leverage: bool, mean: bool) -> list[Term]:
    """Returns the prior of Kim, Shephard and Chib (1998), with mu centred on the log variance."""
    terms = [
        scalar("mu", "norm", 2 * math.log(typical_size(values)), 10**0.5),
        scalar("phi", "beta", -1.0, 2.0, a=20.0, b=1.5),
        # This makes sigma^2 an inverse gamma.
        scalar("sigma", "gengamma", scale=0.025**0.5, a=2.5, c=-2.0),
    ]
    if is_t:
        terms.append(STUDENT_NU)
    if leverage:
        terms.append(scalar("rho", "beta", -1.0, 2.0, a=4.0, b=4.0))
    if mean:
        terms.append(scalar("mean", "norm", scale=mean_scale(values)))
    return terms


def _require_valid(prior: Prior) -> None:
    """Refuses a prior that lets a parameter leave the range where the model is defined."""
    for term in prior.terms:
        low, high = _VALID_RANGES.get(term.names[0], (-math.inf, math.inf))
        if term.is_scalar and not low <= term.support[0] < term.support[1] <= high:
            raise InputError(f"the prior of {term.names[0]} must keep it between {low} and {high}")


def _ignored_mean_warnings(values: Floats) -> tuple[str, ...]:
    """Returns a warning if the mean is both four standard errors and a tenth of an SD from zero."""
    mean, sd = float(values.mean()), float(values.std())
    if abs(mean) <= max(4 / math.sqrt(len(values)), 0.1) * sd:
        return ()
    return (
        f"The series has a mean of {mean:.3g} against an SD of {sd:.3g}, but this model's "
        "mean is zero, so it counts that as volatility. Leave out mean=False (zero_mean at "
        "the command line) to estimate one.",
    )


class StochasticVolatility(CompiledModel):
    """Returns whose log variance is a hidden autoregression.

    The model is y = mean + exp(h / 2) e, where h is an AR(1) with mean mu, persistence phi and
    shocks of standard deviation sigma. seqpost integrates h out on a grid. It measures the grid's
    error after each fit, and allows for it in log ML and its NSE.

    Args:
        y: the returns. A Series keeps its dates.
        errors: "normal", or "t" with nu degrees of freedom and unit variance.
        leverage: whether the shock to the next h has a correlation rho with e.
        mean: whether to estimate y's mean. If not, it is zero.
        prior: changes to the prior, by name.
        points: the size of the grid, which must be a multiple of 4.
        missing: "raise" refuses a row with a missing value. "drop" leaves such rows out, and the
            fit says how many.

    Examples:
        >>> import seqpost as sp
        >>> model = sp.StochasticVolatility(sp.datasets.sp500(), "t", leverage=True)
        >>> model.parameter_names
        ('mu', 'phi', 'sigma', 'nu', 'rho', 'mean')
    """

    __module__ = "seqpost"
    _kind = _Stochastic
    command_line = StochasticVolatilitySpec()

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
        is_t = one_of("errors", errors, ("normal", "t")) == "t"
        model.grid_points = whole_number("points", points, 8, 512)
        if model.grid_points % 4:
            raise InputError(f"points must be a multiple of 4, not {points}")
        model.name = f"sv_{errors}"
        template_arguments = [model.grid_points, is_t, bool(leverage)]
        if leverage:
            model.name += "_leverage"
        if mean:
            model.name += "_mean"
            # The template's last argument is zero by default.
            template_arguments.append(True)
        model.entry = model.source.entry(*template_arguments)

        model.read(y, missing)
        values = model.known_values()
        defaults = _default_terms(values, is_t, bool(leverage), bool(mean))
        model.set_prior(Prior(override_terms(defaults, prior)), defaults, ("mu", "mean"))
        _require_valid(model.prior)

        if not mean:
            model.warnings += _ignored_mean_warnings(values)
        model.warnings += scale_warnings(values, math.inf) + suspect_warnings(values, model.dates)
        if not ties_are_from_ticks(values):
            consequence = "They pull the volatility towards zero, and so raise sigma."
            model.warnings += tie_warnings(values, consequence)
