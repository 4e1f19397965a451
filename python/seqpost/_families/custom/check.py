"""Looks for the usual mistakes in a model, by evaluating it in ways that must agree."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from seqpost import _core
from seqpost._core import Array
from seqpost._ground.errors import InputError, whole_number
from seqpost._ground.seeds import host_generator
from seqpost._ground.types import Floats
from seqpost._model import gradients
from seqpost._model.abilities import Restricted, repeatable
from seqpost._model.compiled import Compiled
from seqpost._model.inner import InnerModel
from seqpost._model.model import Model, inner_model
from seqpost._native.devices import choose_device
from seqpost._native.hardware import Device, cpu

from .host_likelihood import InPython

# Once a draw's log likelihood is this far below the median draw's, NaN is overflow and no mistake.
_HOPELESS = 500.0
# Only this many of the best draws are compared. Far-out ones may be chaotic, and have no weight.
_COMPARED_DRAWS = 16
# How far two evaluations of the log likelihood may differ, in nats, by precision.
_TOLERANCE = {"double": 1e-6, "mixed": 0.01}
# Rounding grows with the sum, so a draw gets one more tolerance for each so many nats below the best.
_NATS_PER_TOLERANCE = 1000


@dataclasses.dataclass(frozen=True)
class ModelCheck:
    """What `check_model` saw, in plain sentences. It counts as true if there are no problems."""

    problems: list[str]
    notes: list[str]

    @property
    def ok(self) -> bool:
        """Whether there are no problems."""
        return not self.problems

    def __bool__(self) -> bool:
        return self.ok

    def __repr__(self) -> str:
        lines = [f"Problem: {problem}" for problem in self.problems] or ["No problems found."]
        return "\n".join([*lines, *self.notes])


@dataclasses.dataclass(frozen=True)
class _Reference:
    """The best draws, best first, and their log likelihoods in double precision on the CPU."""

    theta: Floats
    log_likelihoods: Floats

    def error_of(self, log_likelihoods: Floats) -> float:
        """Returns the median difference of other values from these, in nats."""
        allowance = 1 + (self.log_likelihoods[0] - self.log_likelihoods) / _NATS_PER_TOLERANCE
        return float(np.median(np.abs(log_likelihoods - self.log_likelihoods) / allowance))


def check_model(
    model: Model, *, draws: int = 512, seed: int = 0, device: str = "auto"
) -> ModelCheck:
    """Looks for mistakes in a model, by evaluating it at draws from its prior.

    It finds NaN, a prior with too few or too many names, state that does not carry across a split
    of the sample, blocks that are wrongly declared exchangeable, a gradient that finite differences
    contradict, mixed precision that strays from double, and a GPU that differs from the CPU.

    Args:
        model: a model with its data.
        draws: how many draws from the prior to try. The least is 16.
        seed: the seed of those draws.
        device: the GPU to compare with the CPU, named as for `sample`. "cpu" leaves that check out.

    Returns:
        A report to print. Its `problems` and `notes` are lists of sentences, and `ok` is true if
        there are no problems.

    Examples:
        >>> import seqpost as sp
        >>> from scipy import stats
        >>> flow = sp.datasets.nile().to_numpy()
        >>> def log_density(p, start, stop):
        ...     return stats.norm.logpdf(flow[start:stop], 900, p["sd"][:, None])
        >>> sp.check_model(sp.PythonModel({"sd": stats.halfnorm(0, 200)}, 100, log_density)).ok
        True

        A prior that allows a negative SD is caught:

        >>> sp.check_model(sp.PythonModel({"sd": stats.norm(0, 200)}, 100, log_density))
        Problem: The log density is NaN or +inf at ...
    """
    if not isinstance(model, Model):
        raise InputError(f"check_model takes a model with its data, not {model!r}")
    return _check(inner_model(model), draws, seed, device)


def _check(model: InnerModel, draws: int, seed: int, device: str) -> ModelCheck:
    try:
        problems = list(model.require_sound())
    except InputError as error:
        # A faulty prior is a finding. Anything else, such as a compiler's error, is raised as usual.
        if not model.prior.fault and "its source reads" not in str(error):
            raise
        return ModelCheck([f"{error}."], [])
    model = repeatable(model)
    report = ModelCheck(problems, list(model.warnings))

    theta = model.prior.draw(whole_number("draws", draws, 16), host_generator(seed, "check"))
    if isinstance(model, Restricted):
        is_valid = model.are_valid(theta)
        if is_valid.any():
            theta = theta[:, is_valid]
    log_likelihoods = model.log_likelihood(theta, model.size, cpu(), "double")
    _check_for_nan(model, theta, report)
    finite_count = np.isfinite(log_likelihoods).sum()
    if not finite_count:
        report.problems.append("The likelihood is zero at every draw from the prior.")
        return report

    best = np.argsort(-log_likelihoods)[: min(_COMPARED_DRAWS, finite_count)]
    reference = _Reference(theta[:, best], log_likelihoods[best])
    _check_split_sample(model, reference, report)
    _check_exchangeable(model, reference, report)
    _check_gradient(model, reference, report)
    if isinstance(model, Compiled):
        _check_mixed_precision(model, reference, report)
        _check_gpu(model, choose_device(device, None, model.suits_gpu()), reference, report)
    return report


def _log_densities_in_pieces(model: InnerModel, theta: Floats) -> Iterator[tuple[int, Floats]]:
    """Yields the first row and the log densities, (rows, draws), of ever longer pieces of the sample.

    NaN is kept as it is, where the sampler would count it as minus infinity.
    """
    engine, likelihood = model.at(theta, cpu(), "double")
    natural = engine.read(Array.natural, 0, len(model.prior.names))[:, 0]
    begin = 0
    while begin < model.size:
        length = min(begin + 1, _core.MAX_ROWS - 1)
        end = min(begin + length, model.size)
        if isinstance(model, InPython):
            yield begin, model.call_by_observation("log_density", natural, begin, end).T
        else:
            likelihood.view(begin, end)
            yield begin, engine.read(Array.densities, 0, end - begin)[:, 0]
            likelihood.advance(begin, end)
        begin = end


def _check_for_nan(model: InnerModel, theta: Floats, report: ModelCheck) -> None:
    """Reports any draw whose log density is NaN or +inf while its likelihood is still plausible."""
    totals = np.zeros(theta.shape[1])
    failures: list[tuple[int, int]] = []
    for begin, piece in _log_densities_in_pieces(model, theta):
        for row, log_densities in enumerate(piece, begin):
            is_undefined = ~(log_densities < np.inf)
            typical = max(np.median(totals), -np.finfo(float).max)
            is_plausible = totals > typical - _HOPELESS
            failures += [(row, int(draw)) for draw in np.flatnonzero(is_undefined & is_plausible)]
            with np.errstate(over="ignore"):
                totals += np.where(is_undefined, -np.inf, log_densities)
    if not failures:
        return
    row, draw = failures[0]
    engine, _ = model.at(theta[:, [draw]], cpu(1), "double")
    values = engine.read(Array.natural, 0, len(model.prior.names)).ravel()
    at = ", ".join(
        f"{name}={value:.4g}" for name, value in zip(model.prior.names, values, strict=True)
    )
    report.problems.append(
        f"The log density is NaN or +inf at {len(failures)} of {theta.shape[1]} draws from the "
        f"prior, first for observation {row + 1} at {at}. Check that the prior keeps to valid "
        "values, and that the model reads no parameter, column or constant past the last."
    )


# In the checks below, a test is written so that an error of NaN fails it.


def _check_split_sample(model: InnerModel, reference: _Reference, report: ModelCheck) -> None:
    with np.errstate(all="ignore"):
        sums = [piece.sum(axis=0) for _, piece in _log_densities_in_pieces(model, reference.theta)]
        in_pieces = np.sum(sums, axis=0)
    error = reference.error_of(in_pieces)
    rounding = 1e-12 * abs(reference.log_likelihoods[0])
    if not error <= _TOLERANCE["double"] + rounding:
        report.problems.append(
            f"The likelihood changes by {error:.2g} when the sample is split, so state does not "
            "carry across. In a .cu model, keep all that changes in State, and a Density's factor "
            "between 1/15 and 15. In Python, condition on the observations before `start`."
        )


def _check_exchangeable(model: InnerModel, reference: _Reference, report: ModelCheck) -> None:
    for rows in model.prior.symmetries(model.exchangeable):
        permuted = reference.theta.copy()
        permuted[rows] = reference.theta[np.roll(rows, 1, axis=0)]
        error = reference.error_of(model.log_likelihood(permuted, model.size, cpu(), "double"))
        if not error <= _TOLERANCE["double"]:
            names = ", ".join(model.prior.theta_names[row] for row in rows[:, 0])
            report.problems.append(f"The blocks of {names} are declared exchangeable, but are not.")


def _check_gradient(model: InnerModel, reference: _Reference, report: ModelCheck) -> None:
    reason = model.why_no_gradient(False)
    if reason:
        report.notes.append(
            f"It has no gradient, which only a large model needs: {reason.splitlines()[0]}."
        )
        return
    errors = gradients.gradient_errors(model, reference.theta)
    for part, error in errors.items():
        report.problems.append(
            f"The gradient of the {part} differs from finite differences by a share of {error:.1g}."
        )
    if not errors:
        report.notes.append("The gradient agrees with finite differences.")


def _check_mixed_precision(model: Compiled, reference: _Reference, report: ModelCheck) -> None:
    """Says what mixed precision costs. That is a problem only for a model that uses it by default."""
    if model.resolve_precision("mixed") == "double":
        report.notes.append("It always runs in double precision.")
        return
    error = reference.error_of(model.log_likelihood(reference.theta, model.size, cpu(), "mixed"))
    if error <= _TOLERANCE["mixed"]:
        report.notes.append(f"Mixed precision is within {error:.1g} nats of double.")
        return
    findings = report.problems if model.precision == "mixed" else report.notes
    findings.append(
        f"Mixed precision differs from double by {error:.2g} nats; use precision='double'."
    )


def _check_gpu(model: Compiled, device: Device, reference: _Reference, report: ModelCheck) -> None:
    if not device.is_gpu:
        report.notes.append(device.note or "No GPU was checked.")
        return
    on_gpu = model.log_likelihood(reference.theta, model.size, device, model.precision)
    error = reference.error_of(on_gpu)
    findings = report.notes if error <= _TOLERANCE[model.precision] else report.problems
    findings.append(f"{device} differs from the CPU by {error:.1g} nats.")
