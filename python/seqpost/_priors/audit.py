"""Tests that a prior's draws follow its density, and that the density integrates to one.

Neither test needs to know the family. Each raises a false alarm about once in 100 million priors.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import bdtr, expit, gammaln

from seqpost._ground.types import Floats

DRAWS = 4096
# Beyond this, a log or a logit is of a value that may have rounded onto its bound.
_ROUNDED = 30.0
_FALSE_ALARMS = 1e-10
_DOF = 3


def find_fault(
    draws: Floats, log_density: Callable[[Floats], Floats], is_bounded: np.ndarray
) -> str | None:
    """For (dims, DRAWS) draws on the sampler's scale. Column i of the argument takes draw i's parents."""
    rng, limits = np.random.default_rng(0), np.where(is_bounded, _ROUNDED, 1e150)[:, None]

    def inside(x: Floats) -> np.ndarray:
        return np.asarray((np.abs(x) < limits).all(axis=0))

    def density(x: Floats) -> Floats:
        found = log_density(np.where(inside(x), x, np.nan_to_num(draws).clip(-limits, limits)))
        return np.where(inside(x) & (found < np.inf), found, -np.inf)

    with np.errstate(all="ignore"):
        if np.isnan(draws).any():
            return "some of its draws are outside its support"
        if any(map(_has_atom, draws, is_bounded)):
            return "it puts mass on single points, which have no density"
        here, kept = density(draws), inside(draws)
        if kept.sum() < 256:
            return None
        if (here[kept] == -np.inf).mean() > 0.01:
            return "its density is zero or undefined at some of its own draws"
        kept &= here > -np.inf
        low, centre, high = np.quantile(draws[:, kept], [0.16, 0.5, 0.84], axis=1)[..., None]
        if _drifts(draws, here, kept, density, centre, (high - low) / 2, rng):
            return (
                "its draws do not follow its density, as happens where that is periodic or improper"
            )
        return _wrong_mass(draws, here, kept, density, centre, (high - low) / 2, rng)


def _has_atom(values: Floats, is_bounded: bool) -> bool:
    distinct, counts = np.unique(values, return_counts=True)
    value, others = distinct[counts.argmax()], np.delete(distinct, counts.argmax())
    # A long tail may round onto the bound, but then other draws come near it.
    is_rounded = is_bounded and abs(value) > 20 and (others * np.sign(value) > 15).any()
    return (
        bool(counts.max() >= max(8, 10 * np.median(counts)) and not is_rounded) or not others.size
    )


def _drifts(
    draws: Floats,
    here: Floats,
    kept: np.ndarray,
    density: Callable[[Floats], Floats],
    centre: Floats,
    spread: Floats,
    rng: np.random.Generator,
) -> bool:
    """Metropolis steps leave true draws as likely to have moved one way as the other."""
    x, height, columns = draws.copy(), here.copy(), np.arange(draws.shape[1])
    rows = rng.integers(len(x), size=len(columns))
    for _ in range(24):
        tried = x.copy()
        sizes = spread[rows, 0] * np.exp(rng.uniform(np.log(0.1), np.log(1000), len(rows)))
        tried[rows, columns] += sizes * rng.standard_normal(len(rows))
        found = density(tried)
        moves = kept & (np.log(rng.random(len(rows))) < found - height)
        x[:, moves], height[moves] = tried[:, moves], found[moves]
    before, after = ((v - centre)[rows, columns] for v in (draws, x))
    far = np.abs(before[kept]).max()
    changes = after - before, abs(after) - abs(before), height - here, (abs(after) > far) * 1.0
    for change in changes:
        ups, downs = int((change[kept] > 0).sum()), int((change[kept] < 0).sum())
        if bdtr(min(ups, downs), ups + downs, 0.5) < _FALSE_ALARMS:
            return True
    return False


def _wrong_mass(
    draws: Floats,
    here: Floats,
    kept: np.ndarray,
    density: Callable[[Floats], Floats],
    centre: Floats,
    spread: Floats,
    rng: np.random.Generator,
) -> str | None:
    """By bridge sampling (Meng and Wong, 1996) against a product of Student t distributions."""

    def reference(x: Floats) -> Floats:
        constant = (
            gammaln((_DOF + 1) / 2) - gammaln(_DOF / 2) - np.log(np.pi * _DOF * spread**2) / 2
        )
        return np.asarray(
            (constant - (_DOF + 1) / 2 * np.log1p(((x - centre) / spread) ** 2 / _DOF)).sum(0)
        )

    others = centre + spread * rng.standard_t(_DOF, draws.shape)
    ratios = np.where(kept, reference(draws) - here, -np.inf), density(others) - reference(others)
    log_mass = 0.0
    for _ in range(100):
        own, theirs = expit(ratios[0] + log_mass), expit(ratios[1] - log_mass)
        log_mass += float(
            np.clip(np.log(theirs.mean() + 1e-300) - np.log(own.mean() + 1e-300), -50, 50)
        )
    if min(own.mean(), theirs.mean()) < 0.02:  # In many dimensions the two hardly overlap.
        return None
    error = np.hypot(own.std() / own.mean(), theirs.std() / theirs.mean()) / np.sqrt(len(own))
    if abs(log_mass) < 6 * error + 0.002:
        return None
    return f"its density integrates to about {np.exp(log_mass):.2g}"
