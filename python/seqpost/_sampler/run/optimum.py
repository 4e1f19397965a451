"""The global maximum, by the sampler's own climber."""

import dataclasses
import itertools

import numpy as np
import pandas as pd

from seqpost._ground.errors import InputError
from seqpost._ground.seeds import host_generator
from seqpost._ground.types import Floats
from seqpost._model.abilities import HasNarrowPrior, HasRegimes, Noisy
from seqpost._model.inner import InnerModel
from seqpost._model.parameters import as_drawn
from seqpost._native.hardware import Device, cpu

from ..importance import optimizer
from ..importance.evaluator import Evaluator
from ..importance.optimizer import LogDensity, Peak
from ..smc.job import Job
from .rough import refined, rough_posterior

# Each step of the climb evaluates about twice this many observations, over all its starts.
_EVALUATIONS = 2_000_000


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


def height_of(model: InnerModel, objective: str, device: Device | None = None) -> LogDensity:
    """The log likelihood within the prior's support, or the log posterior on the natural scale."""
    evaluator = Evaluator(model, device or cpu())

    def height(theta: Floats) -> Floats:
        prior = model.prior.log_density(theta, objective == "posterior")
        _, values = evaluator.log_prior_and_likelihood(theta, model.size)
        values = np.where(values < np.inf, values, -np.inf)
        return values + (prior if objective == "posterior" else np.where(prior > -np.inf, 0, prior))

    return height


def _are_collapsed(model: InnerModel, peaks: list[Peak]) -> np.ndarray:
    if not isinstance(model, HasRegimes):
        return np.zeros(len(peaks), bool)
    return model.is_degenerate(np.array([peak.theta for peak in peaks]).T)


def _peaks(model: InnerModel, height: LogDensity, seed: int, device: Device) -> list[Peak]:
    """From the prior and, where there may be several, from a rough posterior too."""
    dims, rng = model.prior.dims, host_generator(seed, "optimize")
    count = 2 if model.has_one_peak() else min(max(_EVALUATIONS // (dims * model.size), 16), 256)
    starts = [optimizer.prior_starts(model, height, count, rng)]
    if not model.has_one_peak():
        draws = rough_posterior(Job(model, seed, 4, 256, model.precision, None, {}), device)
        starts.append(draws[:, :: draws.shape[1] // 16])
    found = optimizer.maximize(
        height, np.hstack(starts), scale=optimizer.initial_scale(model), iterations=100 + 2 * dims
    )
    if not found:
        raise InputError("the likelihood is zero at too many draws from the prior")
    is_collapsed = _are_collapsed(model, found)
    sound = optimizer.distinct_peaks(list(itertools.compress(found, ~is_collapsed)), 4)
    return [
        optimizer.refine_by_newton(height, peak, 80)
        for peak in sound + found[: int(is_collapsed[0])]
    ]


def optimum(model: InnerModel, objective: str, seed: int, device: Device) -> Optimum:
    if isinstance(model, Noisy):
        raise InputError(f"the likelihood of {model.name} is simulated, so it has no peak to climb")
    if objective == "likelihood" and isinstance(model, HasNarrowPrior):
        model = model.for_optimizing()
    model = refined(model)
    height = height_of(model, objective, device)
    peaks = _peaks(model, height, seed, device)
    collapsed = _are_collapsed(model, peaks)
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


def _far_out(model: InnerModel, peak: Peak) -> list[str]:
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


def _natural(model: InnerModel, peak: Peak, height: LogDensity) -> tuple[pd.Series, pd.Series]:
    """The delta method, along the axes of the Hessian that have a peak."""
    dims, step = len(peak.theta), 1e-3
    points = peak.theta[:, None] + np.hstack(
        [np.zeros((dims, 1)), step * peak.root, -step * peak.root]
    )
    natural = model.natural(points)
    table = pd.DataFrame(as_drawn(model, natural) | model.reported(natural))
    slopes = (table.iloc[1 : dims + 1].to_numpy() - table.iloc[dims + 1 :].to_numpy()) / (2 * step)
    near = height(peak.theta[:, None] + 0.05 * np.hstack([peak.root, -peak.root])) - peak.value
    # Along each of the root's columns the curvature is one, unless there is none to follow.
    is_peaked = np.abs(-(near[:dims] + near[dims:]) / 0.05**2 - 1) < 0.9
    errors, loose = (np.linalg.norm(slopes[rows], axis=0) for rows in (is_peaked, ~is_peaked))
    errors = np.where(loose > 0.5 * errors, np.nan, errors)
    return table.iloc[0].rename(None), pd.Series(errors, table.columns)
