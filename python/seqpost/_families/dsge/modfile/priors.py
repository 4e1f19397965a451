"""Reads the lines of `estimated_params`, and turns their means and SDs into SciPy's distributions."""

import dataclasses
import math
from collections.abc import Callable

from scipy.special import gammaln

from seqpost._ground.errors import InputError
from seqpost._priors.terms import Term, scalar, scipy_family

from .statements import Piece

# A file writes each of these with "_pdf" after it. inv_gamma is short for inv_gamma1.
_SHAPES = ("beta", "gamma", "normal", "uniform", "inv_gamma", "inv_gamma1", "inv_gamma2", "weibull")
# Above this ratio of the variance to the squared mean, the SD is infinite as far as rounding shows.
_INFINITE_RATIO = 1e15


def first_finite(*values: float, otherwise: float = math.nan) -> float:
    return next((value for value in values if math.isfinite(value)), otherwise)


def _or_default(value: float, default: float) -> float:
    return default if math.isnan(value) else value


@dataclasses.dataclass(frozen=True)
class Estimated:
    """One line of `estimated_params`. Any number that it leaves empty is NaN.

    Attributes:
        name: the name that a fit shows, such as "tau", "stderr e" or "corr e, u".
        shape: the prior's family, such as "beta". It is "" on a line for maximum likelihood.
        third: the lower end of a beta or a uniform prior, or the shift of any other positive one.
        fourth: the upper end of a beta or a uniform prior.
    """

    piece: Piece
    name: str
    initial: float
    lower: float
    upper: float
    shape: str
    mean: float
    sd: float
    third: float
    fourth: float

    def starting_value(self) -> float:
        """Returns where Dynare starts its search: the initial value, or else the prior's mean."""
        return first_finite(self.initial, self.mean, (self.third + self.fourth) / 2)

    def typical_value(self) -> float:
        """Returns a value of the size that draws will have. It avoids the centre, which is often 0."""
        spread = self.sd if self.mean == 0 else min(self.sd, abs(self.mean))
        return first_finite(
            self.mean + spread / 10,
            0.4 * self.third + 0.6 * self.fourth,
            self.initial or math.nan,
            0.4 * self.lower + 0.6 * self.upper,
        )

    def bounds(self, default_lower: float = -math.inf) -> tuple[float, float]:
        return _or_default(self.lower, default_lower), _or_default(self.upper, math.inf)


def read_estimated(
    piece: Piece, name: str, fields: list[Piece], evaluate: Callable[[Piece], float]
) -> Estimated:
    """Reads the fields after a name: `[initial, [lower, upper,]] shape, mean, sd[, p3, p4]`."""
    is_shape = [field.text.lower().endswith("_pdf") for field in fields]
    shape, leading, trailing = "", fields, []
    if any(is_shape):
        position = is_shape.index(True)
        leading, trailing = fields[:position], fields[position + 1 :]
        shape = fields[position].text.lower().removesuffix("_pdf")
        if shape not in _SHAPES:
            shapes = ", ".join(f"{known}_pdf" for known in _SHAPES)
            raise piece.error(f"there is no {fields[position].text}; the shapes are {shapes}")
    # A fifth number after the shape scales the steps of Dynare's Metropolis chain, and is unused.
    if len(leading) not in (0, 1, 3) or (shape and not 2 <= len(trailing) <= 5):
        raise piece.error(
            "syntax error: this takes [initial value, [lower, upper,]] shape, mean, sd[, p3, p4]"
        )

    def numbers(given: list[Piece], count: int) -> list[float]:
        values = [evaluate(field) if field.text else math.nan for field in given]
        return (values + [math.nan] * count)[:count]

    initial, lower, upper = numbers(leading, 3)
    mean, sd, third, fourth = numbers(trailing, 4)
    return Estimated(piece, name, initial, lower, upper, shape, mean, sd, third, fourth)


def require_unambiguous(given: Estimated) -> None:
    """Refuses a third or a fourth parameter that Dynare does not give one clear meaning."""
    lower, upper = given.bounds()
    if given.name.startswith("corr "):
        lower, upper = max(lower, -1.0), min(upper, 1.0)
    if given.shape == "normal" and (given.third > lower or given.fourth < upper):
        raise given.piece.error(
            "the third and fourth parameters truncate a normal_pdf in Dynare 6, and not in "
            "Dynare 5. Give them as bounds: name, initial value, lower, upper, normal_pdf, mean, sd"
        )
    if given.shape == "weibull" and abs(given.third) > 0:
        raise given.piece.error(
            "the third parameter of a weibull_pdf is not supported: Dynare shifts the prior's "
            "bounds by it, but not its density"
        )


def prior_term(given: Estimated, truncation: float) -> Term | None:
    """Returns the line's prior, cut to its bounds and to its quantiles at `truncation` in each tail.

    A line with no shape is uniform between its bounds, and has no prior if it lacks one of them.
    """
    lower, upper = given.bounds()
    if not given.shape:
        if math.isfinite(upper - lower) and lower < upper:
            return scalar(given.name, "uniform", lower, upper - lower)
        return None

    try:
        term = _unbounded_term(given)
        family = scipy_family(term.family)
        lowest, highest = family.support(**term.arguments)
        if not all(map(math.isfinite, term.arguments.values())) or math.isnan(lowest):
            raise ValueError("SciPy has no distribution with these arguments")
    except (ValueError, ArithmeticError):
        raise given.piece.error(
            f"no {given.shape}_pdf has this mean, standard deviation and range"
        ) from None

    if term.family != "uniform":
        lower = max(lower, float(family.ppf(truncation, **term.arguments)))
        upper = min(upper, float(family.isf(truncation, **term.arguments)))
    if lower > lowest or upper < highest:
        term = dataclasses.replace(term, bounds=(lower, upper))
    try:
        _ = term.log_mass  # This raises if the bounds leave no mass.
    except InputError as error:
        raise given.piece.error(str(error)) from None
    return term


def _unbounded_term(given: Estimated) -> Term:
    """Returns the distribution of the line's shape that has its mean and SD."""
    name, mean, sd = given.name, given.mean, given.sd
    if given.shape == "normal":
        return scalar(name, "norm", mean, sd)
    if given.shape == "uniform":
        start, end = given.third, given.fourth
        if math.isnan(start + end):
            start, end = mean - math.sqrt(3) * sd, mean + math.sqrt(3) * sd
        return scalar(name, "uniform", start, end - start)

    shift = _or_default(given.third, 0.0)
    if not (sd > 0 and mean > shift):
        raise ValueError("the SD must be positive, and the mean above the lower end")
    # Dynare takes an inverse gamma's mean to be that before the shift, and any other's that after.
    if not given.shape.startswith("inv_gamma"):
        mean -= shift
    ratio = (sd / mean) ** 2  # The squared coefficient of variation fixes each family's shape.

    if given.shape == "beta":
        width = _or_default(given.fourth, 1.0) - shift
        share = mean / width
        total = (1 - share) / (share * ratio) - 1
        return scalar(name, "beta", shift, width, a=share * total, b=(1 - share) * total)
    if given.shape == "gamma":
        return scalar(name, "gamma", shift, mean * ratio, a=1 / ratio)
    if given.shape == "inv_gamma2":
        return scalar(name, "invgamma", shift, mean * (1 + 1 / ratio), a=2 + 1 / ratio)
    if given.shape == "weibull":
        power = _weibull_power(ratio)
        return scalar(name, "weibull_min", shift, mean / math.exp(gammaln(1 + 1 / power)), c=power)
    # Under inv_gamma1 the parameter's square is inverse gamma, which is SciPy's gengamma at c = -2.
    half_dof = _inv_gamma1_half_dof(ratio)
    scale = mean * math.exp(gammaln(half_dof) - gammaln(half_dof - 0.5))
    return scalar(name, "gengamma", shift, scale, a=half_dof, c=-2.0)


def _weibull_power(ratio: float) -> float:
    """Returns the shape of the Weibull whose variance is `ratio` times its squared mean."""

    def mismatch(power: float) -> float:
        return float(gammaln(1 + 2 / power) - 2 * gammaln(1 + 1 / power) - math.log1p(ratio))

    return _find_root(mismatch, 0.02, 1e6)


def _inv_gamma1_half_dof(ratio: float) -> float:
    """Returns nu / 2 for the inv_gamma1 whose variance is `ratio` times its squared mean."""
    if ratio > _INFINITE_RATIO:
        return 1.0

    # The search is over log(nu - 2), since a large SD puts nu very close to 2.
    def mismatch(log_excess: float) -> float:
        half_dof = 1 + math.exp(log_excess) / 2
        log_gamma_ratio = gammaln(half_dof - 0.5) - gammaln(half_dof)
        return float(log_excess - math.log(2) + math.log1p(ratio) + 2 * log_gamma_ratio)

    return 1 + math.exp(_find_root(mismatch, -60, 22)) / 2


def _find_root(function: Callable[[float], float], low: float, high: float) -> float:
    from scipy.optimize import brentq

    return float(brentq(function, low, high, xtol=1e-14, rtol=1e-15))
