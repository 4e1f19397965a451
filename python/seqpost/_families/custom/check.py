"""Looks for the usual mistakes in a model."""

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

from .python import InPython

# NaN after a draw's likelihood has fallen this far below the others' is overflow, not a mistake.
_HOPELESS = 500.0
_TOLERANCE = {"double": 1e-6, "mixed": 0.01}


@dataclasses.dataclass(frozen=True)
class ModelCheck:
    """`problems` and `notes` are plain sentences. It is true if there are no problems."""

    problems: list[str]
    notes: list[str]

    @property
    def ok(self) -> bool:
        return not self.problems

    def __bool__(self) -> bool:
        return self.ok

    def __repr__(self) -> str:
        lines = [f"Problem: {problem}" for problem in self.problems] or ["No problems found."]
        return "\n".join([*lines, *self.notes])


def check_model(
    model: Model, *, draws: int = 512, seed: int = 0, device: str = "auto"
) -> ModelCheck:
    """Evaluates a model at draws from its prior, in ways that must agree.

    It looks for NaN, state that does not carry across a split of the sample, blocks wrongly declared
    exchangeable, a gradient that finite differences contradict, mixed precision that strays from double,
    and a GPU that differs from the CPU.
    """
    if not isinstance(model, Model):
        raise InputError(f"check_model takes a model with its data, not {model!r}")
    return _check(inner_model(model), draws, seed, device)


def _check(model: InnerModel, draws: int, seed: int, device: str) -> ModelCheck:
    try:
        mistakes = model.require_sound()
    except InputError as fault:
        if not model.prior.fault and "its source reads" not in str(fault):
            raise
        return ModelCheck([f"{fault}."], [])
    model = repeatable(model)
    theta = model.prior.draw(whole_number("draws", draws, 16), host_generator(seed, "check"))
    if isinstance(model, Restricted) and (is_valid := model.are_valid(theta)).any():
        theta = theta[:, is_valid]
    whole = model.log_likelihood(theta, model.size, cpu(), "double")
    problems, notes = [*mistakes, *_undefined(model, theta)], list(model.warnings)
    if not np.isfinite(whole).any():
        return ModelCheck(
            [*problems, "The likelihood is zero at every draw from the prior."], notes
        )

    # Only the best draws are compared: far-out ones may be chaotic, and carry no weight anyway.
    best = np.argsort(-whole)[: min(16, np.isfinite(whole).sum())]
    theta, whole = theta[:, best], whole[best]

    def gap(values: Floats) -> float:
        # Rounding grows with the sum, so a draw far below the best gets more room.
        return float(np.median(np.abs(values - whole) / (1 + (whole[0] - whole) / 1000)))

    if not (error := gap(_in_pieces(model, theta))) <= _TOLERANCE["double"] + 1e-12 * abs(whole[0]):
        problems.append(
            f"The likelihood changes by {error:.2g} when the sample is split, so state does not "
            "carry across. In a .cu model, keep all that changes in State, and a Density's factor "
            "between 1/15 and 15. In Python, condition on the observations before `start`."
        )
    for rows in model.prior.symmetries(model.exchangeable):
        rolled = theta.copy()
        rolled[rows] = theta[np.roll(rows, 1, axis=0)]
        if (
            not gap(model.log_likelihood(rolled, model.size, cpu(), "double"))
            <= _TOLERANCE["double"]
        ):
            names = ", ".join(model.prior.theta_names[row] for row in rows[:, 0])
            problems.append(f"The blocks of {names} are declared exchangeable, but are not.")
    if reason := model.why_no_gradient(False):
        notes.append(
            f"It has no gradient, which only a large model needs: {reason.splitlines()[0]}."
        )
    elif wrong := gradients.disagreements(model, theta):
        problems += [
            f"The gradient of the {name} differs from finite differences by a share of {error:.1g}."
            for name, error in wrong.items()
        ]
    else:
        notes.append("The gradient agrees with finite differences.")
    if not isinstance(model, Compiled):
        return ModelCheck(problems, notes)

    error = gap(model.log_likelihood(theta, model.size, cpu(), model.resolve_precision("mixed")))
    if model.resolve_precision("mixed") == "double":
        notes.append("It always runs in double precision.")
    elif error <= _TOLERANCE["mixed"]:
        notes.append(f"Mixed precision is within {error:.1g} nats of double.")
    else:
        found = f"Mixed precision differs from double by {error:.2g} nats; use precision='double'."
        (problems if model.precision == "mixed" else notes).append(found)

    gpu: Device = choose_device(device, None, model.suits_gpu())
    if not gpu.is_gpu:
        return ModelCheck(problems, [*notes, gpu.note or "No GPU was checked."])
    error = gap(model.log_likelihood(theta, model.size, gpu, model.precision))
    agrees = error <= _TOLERANCE[model.precision]
    (notes if agrees else problems).append(f"{gpu} differs from the CPU by {error:.1g} nats.")
    return ModelCheck(problems, notes)


def _blocks(model: InnerModel, theta: Floats) -> Iterator[tuple[int, Floats]]:
    """The log densities, a few observations at a time, with NaN kept as it is."""
    engine, likelihood = model.at(theta, cpu(), "double")
    natural = engine.read(Array.natural, 0, len(model.prior.names))[:, 0]
    begin = 0
    while begin < model.size:
        end = min(begin + min(begin + 1, _core.MAX_ROWS - 1), model.size)
        if isinstance(model, InPython):
            yield begin, model.call("log_density", natural, begin, end).T
        else:
            likelihood.view(begin, end)
            yield begin, engine.read(Array.densities, 0, end - begin)[:, 0]
            likelihood.advance(begin, end)
        begin = end


def _in_pieces(model: InnerModel, theta: Floats) -> Floats:
    with np.errstate(all="ignore"):
        return np.sum([block.sum(axis=0) for _, block in _blocks(model, theta)], axis=0)


def _undefined(model: InnerModel, theta: Floats) -> list[str]:
    total = np.zeros(theta.shape[1])
    failures: list[tuple[int, int]] = []
    for begin, block in _blocks(model, theta):
        for offset, densities in enumerate(block):
            bad = ~(densities < np.inf)
            plausible = total > max(np.median(total), -np.finfo(float).max) - _HOPELESS
            failures += [(begin + offset, int(draw)) for draw in np.flatnonzero(bad & plausible)]
            with np.errstate(over="ignore"):
                total += np.where(bad, -np.inf, densities)
    if not failures:
        return []
    position, draw = failures[0]
    engine, _ = model.at(theta[:, [draw]], cpu(1), "double")
    values = engine.read(Array.natural, 0, len(model.prior.names)).ravel()
    at = ", ".join(f"{name}={v:.4g}" for name, v in zip(model.prior.names, values, strict=True))
    return [
        f"The log density is NaN or +inf at {len(failures)} of {theta.shape[1]} draws from the "
        f"prior, first for observation {position + 1} at {at}. Check that the prior keeps to valid "
        "values, and that the model reads no parameter, column or constant past the last."
    ]
