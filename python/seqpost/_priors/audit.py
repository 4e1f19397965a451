"""Tests that a prior's draws follow its density, and that the density integrates to one.

Neither test needs to know the family. Each raises a false alarm about once in 100 million priors.
"""

import dataclasses
from collections.abc import Callable

import numpy as np
from scipy.special import bdtr, expit, gammaln

from seqpost._ground.types import Floats

# The number of draws that callers should pass.
DRAWS = 4096
# A log or a logit beyond this size is of a value that may have rounded onto its bound.
_LARGEST_TRANSFORMED = 30.0
# Any other value beyond this size may overflow when it is squared.
_LARGEST_PLAIN = 1e150
# With fewer draws than this within those limits, nothing is tested.
_LEAST_USABLE_DRAWS = 256
# Rounding may leave up to this share of the draws with no density.
_MOST_WITHOUT_DENSITY = 0.01
_METROPOLIS_STEPS = 24
# A sign test fails at this p-value.
_SIGNIFICANCE = 1e-10
# The degrees of freedom of bridge sampling's reference, whose tails must be heavy.
_REFERENCE_DOF = 3
_BRIDGE_ITERATIONS = 100
# Bridge sampling says nothing if the two samples overlap less than this, as in many dimensions.
_LEAST_OVERLAP = 0.02

LogDensity = Callable[[Floats], Floats]


@dataclasses.dataclass(frozen=True)
class _Sample:
    """Draws from a prior, of shape (dims, draws), with what both tests need to know of them."""

    draws: Floats
    log_density: LogDensity
    at_draws: Floats
    is_usable: np.ndarray
    # The median and a robust SD of each row, as columns.
    centre: Floats
    spread: Floats


def find_fault(draws: Floats, log_density: LogDensity, is_bounded: np.ndarray) -> str | None:
    """Returns the reason why this is no proper distribution, or None if it passes.

    Args:
        draws: draws on the sampler's scale, of shape (dims, DRAWS).
        log_density: evaluates an array of that shape. Each column takes the parents of its draw.
        is_bounded: which rows are logs or logits.
    """
    limits = np.where(is_bounded, _LARGEST_TRANSFORMED, _LARGEST_PLAIN)[:, None]

    def is_within_limits(x: Floats) -> np.ndarray:
        return np.asarray((np.abs(x) < limits).all(axis=0))

    def limited_log_density(x: Floats) -> Floats:
        is_within = is_within_limits(x)
        harmless = np.nan_to_num(draws).clip(-limits, limits)
        values = log_density(np.where(is_within, x, harmless))
        return np.where(is_within & (values < np.inf), values, -np.inf)

    with np.errstate(all="ignore"):
        if np.isnan(draws).any():
            return "some of its draws are outside its support"
        if any(map(_has_atom, draws, is_bounded)):
            return "it puts mass on single points, which have no density"
        at_draws = limited_log_density(draws)
        is_usable = is_within_limits(draws)
        if is_usable.sum() < _LEAST_USABLE_DRAWS:
            return None
        if (at_draws[is_usable] == -np.inf).mean() > _MOST_WITHOUT_DENSITY:
            return "its density is zero or undefined at some of its own draws"
        is_usable &= at_draws > -np.inf
        low, centre, high = np.quantile(draws[:, is_usable], [0.16, 0.5, 0.84], axis=1)[..., None]
        sample = _Sample(draws, limited_log_density, at_draws, is_usable, centre, (high - low) / 2)

        rng = np.random.default_rng(0)
        if _drifts_under_metropolis(sample, rng):
            return (
                "its draws do not follow its density, as happens where that is periodic or improper"
            )
        mass = _mass_if_not_one(sample, rng)
        return None if mass is None else f"its density integrates to about {mass:.2g}"


def _has_atom(values: Floats, is_bounded: bool) -> bool:
    """Says whether one value is drawn far more often than rounding can explain."""
    distinct, counts = np.unique(values, return_counts=True)
    if len(distinct) == 1:
        return True
    commonest = distinct[counts.argmax()]
    others = np.delete(distinct, counts.argmax())
    # A long tail may round onto the bound, but then other draws come near it too.
    is_rounded = is_bounded and abs(commonest) > 20 and (others * np.sign(commonest) > 15).any()
    return bool(counts.max() >= max(8, 10 * np.median(counts)) and not is_rounded)


def _drifts_under_metropolis(sample: _Sample, rng: np.random.Generator) -> bool:
    """Says whether Metropolis steps under the density move the draws in some one direction.

    The steps are reversible. So if the draws follow the density, any statistic is as likely to have
    gone up as down, which a sign test checks. Each draw moves along one axis, chosen at random.
    """
    dims, count = sample.draws.shape
    columns = np.arange(count)
    rows = rng.integers(dims, size=count)
    x, at_x = sample.draws.copy(), sample.at_draws.copy()
    for _ in range(_METROPOLIS_STEPS):
        # Some steps are very long, so that they can reach another period or a far tail.
        step_sizes = sample.spread[rows, 0] * np.exp(rng.uniform(np.log(0.1), np.log(1000), count))
        proposal = x.copy()
        proposal[rows, columns] += step_sizes * rng.standard_normal(count)
        at_proposal = sample.log_density(proposal)
        accepts = sample.is_usable & (np.log(rng.random(count)) < at_proposal - at_x)
        x[:, accepts] = proposal[:, accepts]
        at_x[accepts] = at_proposal[accepts]

    before = (sample.draws - sample.centre)[rows, columns]
    after = (x - sample.centre)[rows, columns]
    is_beyond_every_draw = abs(after) > np.abs(before[sample.is_usable]).max()
    changes = [
        after - before,
        abs(after) - abs(before),
        at_x - sample.at_draws,
        is_beyond_every_draw.astype(float),
    ]
    for change in changes:
        rises = int((change[sample.is_usable] > 0).sum())
        falls = int((change[sample.is_usable] < 0).sum())
        if bdtr(min(rises, falls), rises + falls, 0.5) < _SIGNIFICANCE:
            return True
    return False


def _mass_if_not_one(sample: _Sample, rng: np.random.Generator) -> float | None:
    """Returns the density's integral, if that is clearly not one.

    It is estimated by bridge sampling (Meng and Wong, 1996), against independent Student t variates.
    """
    centre, spread, dof = sample.centre, sample.spread, _REFERENCE_DOF

    def log_reference(x: Floats) -> Floats:
        constant = gammaln((dof + 1) / 2) - gammaln(dof / 2) - np.log(np.pi * dof * spread**2) / 2
        by_row = constant - (dof + 1) / 2 * np.log1p(((x - centre) / spread) ** 2 / dof)
        return np.asarray(by_row.sum(axis=0))

    reference_draws = centre + spread * rng.standard_t(dof, sample.draws.shape)
    # At each sample's draws: the log of the other density over its own.
    at_prior = np.where(sample.is_usable, log_reference(sample.draws) - sample.at_draws, -np.inf)
    at_reference = sample.log_density(reference_draws) - log_reference(reference_draws)
    log_mass = 0.0
    for _ in range(_BRIDGE_ITERATIONS):
        from_prior, from_reference = expit(at_prior + log_mass), expit(at_reference - log_mass)
        correction = np.log(from_reference.mean() + 1e-300) - np.log(from_prior.mean() + 1e-300)
        log_mass += float(np.clip(correction, -50, 50))
    if min(from_prior.mean(), from_reference.mean()) < _LEAST_OVERLAP:
        return None
    variations = [weights.std() / weights.mean() for weights in (from_prior, from_reference)]
    standard_error = np.hypot(*variations) / np.sqrt(len(from_prior))
    if abs(log_mass) < 6 * standard_error + 0.002:
        return None
    return float(np.exp(log_mass))
