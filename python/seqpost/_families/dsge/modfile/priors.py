"""The lines of `estimated_params`, as priors."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

from scipy.special import gammaln

from seqpost._ground.errors import InputError
from seqpost._priors.terms import Term, scalar, scipy_family

from .statements import Piece

_SHAPES = ("beta", "gamma", "normal", "uniform", "inv_gamma", "inv_gamma1", "inv_gamma2", "weibull")


class Estimated(NamedTuple):
    """With no `shape`, it is for maximum likelihood. What the line leaves empty is NaN."""

    piece: Piece
    name: str
    initial: float
    lower: float
    upper: float
    shape: str
    numbers: tuple[float, ...]

    @property
    def start(self) -> float:
        """Where Dynare starts its search: at the initial value, or else at the prior's mean."""
        mean, _, third, fourth = self.numbers
        candidates = self.initial, mean, (third + fourth) / 2
        return next((value for value in candidates if math.isfinite(value)), math.nan)

    @property
    def typical(self) -> float:
        """A value of the size that draws will have. It is off the centre, which is often zero."""
        mean, sd, third, fourth = self.numbers
        spread = sd if mean == 0 else min(sd, abs(mean))
        candidates = (
            mean + spread / 10,
            0.4 * third + 0.6 * fourth,
            self.initial or math.nan,
            0.4 * self.lower + 0.6 * self.upper,
        )
        return next((value for value in candidates if math.isfinite(value)), math.nan)


def key_of(kinds: Mapping[str, str], piece: Piece, kind: str, names: list[str]) -> tuple[str, ...]:
    if (
        len(set(names)) != (1 if kind == "stderr" else 2)
        or len({kinds[name] for name in names}) > 1
    ):
        raise piece.error("a correlation is between two shocks, or two measurement errors")
    return kind, *sorted(names)


def estimated_from(
    piece: Piece, name: str, fields: list[Piece], number: Callable[[Piece], float]
) -> Estimated:
    at = next(
        (i for i, field in enumerate(fields) if field.text.lower().endswith("_pdf")), len(fields)
    )
    shape = fields[at].text.lower().removesuffix("_pdf") if fields[at:] else ""
    if shape and shape not in _SHAPES:
        raise piece.error(
            f"there is no {fields[at].text}; the shapes are {', '.join(f'{one}_pdf' for one in _SHAPES)}"
        )
    if at not in (0, 1, 3) or (shape and not 2 <= len(fields) - at - 1 <= 5):
        raise piece.error(
            "syntax error: this takes [initial value, [lower, upper,]] shape, mean, sd[, p3, p4]"
        )
    before, after = (
        [number(field) if field.text else math.nan for field in part] + [math.nan] * 4
        for part in (fields[:at], fields[at + 1 :])
    )
    return Estimated(piece, name, before[0], before[1], before[2], shape, tuple(after[:4]))


def _root(function: Callable[[float], float], low: float, high: float) -> float:
    from scipy.optimize import brentq

    return float(brentq(function, low, high, xtol=1e-14, rtol=1e-15))


def _whole(given: Estimated) -> Term:
    """The law with this mean and SD, before any bounds."""
    name, (mean, sd, third, fourth) = given.name, given.numbers
    start, end = (
        default if math.isnan(value) else value for value, default in ((third, 0.0), (fourth, 1.0))
    )
    if given.shape == "uniform":
        has_ends = not math.isnan(third + fourth)
        start, end = (
            (third, fourth) if has_ends else (mean - math.sqrt(3) * sd, mean + math.sqrt(3) * sd)
        )
        return scalar(name, "uniform", start, end - start)
    if given.shape == "normal":
        return scalar(name, "norm", mean, sd)
    if not (sd > 0 and mean > start):
        raise ValueError
    # Dynare takes an inverse gamma's mean to be that before the shift, and any other's that after.
    if not given.shape.startswith("inv_gamma"):
        mean -= start
    ratio = (sd / mean) ** 2
    if given.shape == "beta":
        share = mean / (end - start)
        total = (1 - share) / (share * ratio) - 1
        return scalar(name, "beta", start, end - start, a=share * total, b=(1 - share) * total)
    if given.shape == "gamma":
        return scalar(name, "gamma", start, mean * ratio, a=1 / ratio)
    if given.shape == "inv_gamma2":
        return scalar(name, "invgamma", start, mean * (1 + 1 / ratio), a=2 + 1 / ratio)
    if given.shape == "weibull":
        power = _root(
            lambda c: gammaln(1 + 2 / c) - 2 * gammaln(1 + 1 / c) - math.log1p(ratio), 0.02, 1e6
        )
        return scalar(name, "weibull_min", start, mean / math.exp(gammaln(1 + 1 / power)), c=power)

    # The square of the parameter is an inverse gamma. This is the log of the degrees of freedom above two.
    def gap(excess: float) -> float:
        half = 1 + math.exp(excess) / 2
        return float(
            excess - math.log(2) + math.log1p(ratio) + 2 * (gammaln(half - 0.5) - gammaln(half))
        )

    half = 1.0 if ratio > 1e15 else 1 + math.exp(_root(gap, -60, 22)) / 2
    return scalar(
        name,
        "gengamma",
        start,
        mean * math.exp(gammaln(half) - gammaln(half - 0.5)),
        a=half,
        c=-2.0,
    )


def require_one_meaning(given: Estimated) -> None:
    """Dynare's releases differ on some third and fourth parameters."""
    _, _, third, fourth = given.numbers
    ends = (-1.0, 1.0) if given.name.startswith("corr ") else (-math.inf, math.inf)
    lower, upper = max(ends[0], given.lower), min(ends[1], given.upper)
    if given.shape == "normal" and (third > lower or fourth < upper):
        raise given.piece.error(
            "the third and fourth parameters truncate a normal_pdf in Dynare 6, and not in "
            "Dynare 5. Give them as bounds: name, initial value, lower, upper, normal_pdf, mean, sd"
        )
    if given.shape == "weibull" and abs(third) > 0:
        raise given.piece.error(
            "the third parameter of a weibull_pdf is not supported: Dynare shifts the prior's "
            "bounds by it, but not its density"
        )


def term_of(given: Estimated, truncation: float) -> Term | None:
    """Within its bounds and its quantiles at `truncation`. With no law, it is uniform if it has bounds."""
    lower, upper = (
        end if not math.isnan(end) else far
        for end, far in ((given.lower, -math.inf), (given.upper, math.inf))
    )
    if not given.shape:
        return (
            scalar(given.name, "uniform", lower, upper - lower)
            if math.isfinite(upper - lower) and lower < upper
            else None
        )
    try:
        whole = _whole(given)
        law = scipy_family(whole.family)(**whole.arguments)
        if not all(map(math.isfinite, whole.arguments.values())) or math.isnan(law.support()[0]):
            raise ValueError
    except (ValueError, ArithmeticError):
        raise given.piece.error(
            f"no {given.shape}_pdf has this mean, standard deviation and range"
        ) from None
    if whole.family != "uniform":
        lower, upper = (
            max(lower, float(law.ppf(truncation))),
            min(upper, float(law.isf(truncation))),
        )
    term = (
        dataclasses.replace(whole, bounds=(lower, upper))
        if lower > law.support()[0] or upper < law.support()[1]
        else whole
    )
    try:
        return term if math.isfinite(term.log_mass) else None
    except InputError as error:
        raise given.piece.error(str(error)) from None
