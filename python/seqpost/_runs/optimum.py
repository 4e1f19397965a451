"""The global maximum: scouts anneal past power 1, and Newton's method finishes from what they find."""

import dataclasses
import itertools

import numpy as np
import pandas as pd

from .._algorithm.job import ADAPTIVE_PASS
from .._algorithm.plan import Mixture, Position
from .._algorithm.population import Batch, Population
from .._ground.errors import InputError
from .._ground.settings import Settings
from .._ground.types import Floats
from .._importance.proposals import pooled
from .._importance.scouts import Scout
from .._models.definition import Definition
from .._native.hardware import Device
from .newton import Height, Peak, ascend, height_of

_SCOUTS, _GROUPS, _PARTICLES = 2, 4, 256
# Newton's method gets about this many evaluations a round, for all its starts.
_EVALUATIONS = 6000


@dataclasses.dataclass(frozen=True)
class Optimum:
    """The highest point that `optimize` found.

    Attributes:
        value: the log likelihood there, or that plus the log prior density.
        parameters: on their natural scale.
        standard_errors: asymptotic, from the Hessian. NaN for a parameter at the edge of its range,
            or one that the data do not identify.
        warnings: plain sentences.
    """

    __module__ = "seqpost"

    objective: str
    value: float
    parameters: pd.Series
    standard_errors: pd.Series
    warnings: tuple[str, ...] = ()

    def __repr__(self) -> str:
        table = pd.DataFrame({"estimate": self.parameters, "standard error": self.standard_errors})
        lines = [
            f"Maximum log {self.objective}: {self.value:,.5f}",
            table.to_string(float_format="{:.6g}".format),
        ]
        return "\n".join([*lines, *(f"Warning: {warning}" for warning in self.warnings)])


def _best_of_each_group(population: Population) -> Floats:
    heights = population.log_target(Position(0, population.model.size, 1.0))
    best = np.nan_to_num(heights, nan=-np.inf).argmax(axis=1)
    return population.dump()[0][: population.dims, range(len(best)), best]


def _scouted(model: Definition, seed: int, device: Device) -> tuple[list[Floats], Floats]:
    """Starts, with the most promising first, and draws from near the posterior."""
    summits, others, settings = [], [], Settings(tempering="power")
    for number in range(1 if model.has_one_peak() else _SCOUTS):
        size = max(_PARTICLES, 16 * model.prior.dims)
        batch = Batch(seed, ADAPTIVE_PASS, 0, _GROUPS, size, ("optimize", number))
        population = Population(model, batch, device, model.precision, True)
        scout = Scout(population, settings, itertools.count())
        if not (found := scout.search(model.size)):
            raise InputError("the likelihood is zero at too many draws from the prior")
        spread = population.dump()[0][: population.dims].reshape(population.dims, -1)
        others += [_best_of_each_group(population), *map(_centres, found)]
        if model.has_one_peak():
            return [others[0][:, :1]], spread
        scout.climb(model.size, pooled(found[:1], settings.tail_dof))
        summits.append(_best_of_each_group(population)[:, :2])
    return summits + others, spread


def _centres(mixture: Mixture) -> Floats:
    return np.asarray(mixture.means[0].T)


def _spaced(starts: Floats, spread: Floats, count: int) -> Floats:
    """The first, and then each time the one that is furthest from those already taken."""
    z, taken = (
        starts / (spread.std(axis=1)[:, None] + 1e-300),
        list(range(min(2 * _SCOUTS, starts.shape[1], count))),
    )
    while len(taken) < min(count, starts.shape[1]):
        gaps = np.linalg.norm(z[:, :, None] - z[:, None, taken], axis=0).min(axis=1)
        taken.append(int(gaps.argmax()))
    return starts[:, taken]


def optimum(model: Definition, objective: str, seed: int, device: Device) -> Optimum:
    model = model.for_optimizing() if objective == "likelihood" else model
    height, (found, spread) = height_of(model, objective, device), _scouted(model, seed, device)
    count = min(max(_EVALUATIONS // model.prior.dims**2, 4), 32)
    peaks = ascend(height, _spaced(np.hstack(found), spread, count), spread)
    collapsed = model.is_degenerate(np.array([peak.theta for peak in peaks]).T)
    sound = [peak for peak, bad in zip(peaks, collapsed, strict=True) if not bad]
    best, warnings = max(sound or peaks, key=lambda peak: peak.value), []
    if best.value < max(peak.value for peak in peaks) or not sound:
        warnings.append(
            "The likelihood grows without limit as a variance goes to zero on a few observations"
            + (
                ". This is the highest maximum apart from that."
                if sound
                else "; use objective='posterior'."
            )
        )
    elif best.gain > 1e-3:
        warnings.append(f"The {objective} was still rising, so it may have no maximum.")
    warnings += _far_out(model, best)
    if objective == "likelihood":
        warnings += [warning for warning in model.warnings if "prior" not in warning]
    return Optimum(objective, best.value, *_natural(model, best, height), tuple(warnings))


def _far_out(model: Definition, peak: Peak) -> list[str]:
    """The prior says which values mean anything. Far beyond them, a maximum is often degenerate."""
    draws = model.natural(model.prior.draw(4096, np.random.default_rng(0)))
    found = []
    for name, (value,) in model.natural(peak.theta[:, None]).items():
        low, high = draws[name].min(), draws[name].max()
        if not low - (high - low) <= value <= high + (high - low):
            found.append(f"{name} = {value:.4g} (the prior spans {low:.3g} to {high:.3g})")
    warning = (
        f"The maximum is far outside the usual range: {', '.join(found[:5])}. It may be degenerate, "
        "or the data may not identify it; objective='posterior' keeps it in range."
    )
    return [warning] * bool(found)


def _natural(model: Definition, peak: Peak, height: Height) -> tuple[pd.Series, pd.Series]:
    """The delta method, along the axes of the Hessian that have a peak."""
    dims, step = len(peak.theta), 1e-3
    points = peak.theta[:, None] + np.hstack(
        [np.zeros((dims, 1)), step * peak.root, -step * peak.root]
    )
    natural = model.natural(points)
    table = pd.DataFrame(model.as_drawn(natural) | model.reported(natural))
    slopes = (table.iloc[1 : dims + 1].to_numpy() - table.iloc[dims + 1 :].to_numpy()) / (2 * step)
    near = height(peak.theta[:, None] + 0.05 * np.hstack([peak.root, -peak.root])) - peak.value
    # Along each of the root's columns the curvature is one, unless there is none to follow.
    is_peaked = np.abs(-(near[:dims] + near[dims:]) / 0.05**2 - 1) < 0.9
    errors, loose = (np.linalg.norm(slopes[rows], axis=0) for rows in (is_peaked, ~is_peaked))
    errors = np.where(loose > 0.5 * errors, np.nan, errors)
    return table.iloc[0].rename(None), pd.Series(errors, table.columns)
