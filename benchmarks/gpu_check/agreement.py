"""Holds each of a model's kernels on the GPU to the same kernel on the CPU."""

import math
from collections.abc import Callable

import numpy as np
import seqpost as sp
from seqpost._cli.parity import TOLERANCE, Agreement
from seqpost._core import Array
from seqpost._model import gradients
from seqpost._model.abilities import repeatable
from seqpost._model.inner import InnerModel
from seqpost._native.devices import choose_device, disagreement
from seqpost._native.hardware import Device, cpu

# Over one tile and short of two, so that a block's padding is exercised too.
_POINTS = 70
# Two fits with 16 groups each differ by more than this many joint NSEs once in 40,000 tries.
MOST_NSES = 5


def _points(model: InnerModel) -> np.ndarray:
    """Near the prior's centre. Far out, a recursion can be chaotic and amplify the last bit."""
    draws = model.prior.draw(_POINTS, np.random.default_rng(0))
    return 0.7 * np.median(draws, axis=1, keepdims=True) + 0.3 * draws


def compare_model(public: sp.Model, with_gradient: bool = True) -> list[Agreement]:
    model, gpu = repeatable(public._inner), choose_device("cuda", 1)
    theta, rows, described = _points(model), min(model.size, 32), model.description()
    agreements = []

    def compare(kernel: str, precision: str, run: Callable[[Device, str], np.ndarray]) -> None:
        on_gpu, on_cpu = run(gpu, precision), run(cpu(1), precision)
        # Two devices that both give nothing but NaN have not been shown to agree.
        error = disagreement(on_gpu, on_cpu) if np.isfinite(on_cpu).any() else math.inf
        agreements.append(Agreement(f"{kernel} ({precision})", error, TOLERANCE[precision]))

    def trace(device: Device, precision: str) -> np.ndarray:
        engine, likelihood = model.at(theta, device, precision)
        likelihood.view(0, rows)
        cdf = engine.read(Array.cdf, 0, rows)[..., : likelihood.cdf_particles]
        return np.concatenate([engine.read(Array.densities, 0, rows), cdf], axis=None)

    def interest(device: Device, precision: str) -> np.ndarray:
        engine, likelihood = model.at(theta, device, precision)
        likelihood.advance(0, rows)
        engine.interest(False)
        return engine.read(Array.functions, 0, described.functions)

    def simulate(device: Device, precision: str) -> np.ndarray:
        engine, _ = model.at(theta, device, precision)
        return model.paths(engine, model.past_rows()[:4], 0, 0, 0)

    for precision in {"double", model.resolve_precision("mixed")}:
        compare(
            "likelihood", precision, lambda on, p: model.log_likelihood(theta, model.size, on, p)
        )
        compare("trace", precision, trace)
    if described.functions:
        compare("interest", "double", interest)
    if described.has_simulate:
        compare("simulate", "double", simulate)
    if with_gradient and not model.why_no_gradient(False):
        compare("gradient", "double", lambda on, _: gradients.gradient(model, theta, on))
    return agreements


def nses_apart(a: tuple[float, float], b: tuple[float, float]) -> float:
    """The gap between two estimates, each a value and its NSE. Infinite unless both are finite."""
    if not np.isfinite([*a, *b]).all():
        return math.inf
    return abs(a[0] - b[0]) / max(math.hypot(a[1], b[1]), 1e-12)


def compare_fits(model: sp.Model, groups: int, particles: int) -> float:
    """How many joint NSEs part the two devices' log ML, in fits with different seeds."""
    on_cpu, on_gpu = (
        sp.sample(
            model, groups=groups, particles=particles, seed=seed, device=name, threads=1
        ).log_ml
        for seed, name in enumerate(("cpu", "cuda"))
    )
    return nses_apart((on_cpu.value, on_cpu.nse), (on_gpu.value, on_gpu.nse))
