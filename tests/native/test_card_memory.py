"""What a model takes of a card's memory, and what happens where there is too little.

A driver keeps a stack once it has reserved it, so each case has a process of its own.
"""

import numpy as np
import pytest
import seqpost as sp
from gpu_check.families import FAMILIES
from seqpost import _core
from seqpost._native import stacks
from seqpost._native.devices import choose_device
from seqpost._sampler.particles.job import Job
from seqpost._sampler.run import memory
from support import python
from test_drivers import with_standin

MULTIPROCESSORS = 128
THREADS = MULTIPROCESSORS * 2048
FIT_TWICE = """
import seqpost as sp
model = sp.StochasticVolatility(sp.datasets.sp500()[:2])
settings = sp.Settings.paper(stopping="fixed", steps=1, steps_multiplier=1)
for device in ("auto", "cuda"):
    try:
        fit = sp.sample(model, settings, groups=2, particles=4, seed=1, device=device)
        print(f"{device} ran on {fit.device}", fit.warnings)
    except sp.DeviceError as error:
        print(f"{device} failed:", error)
"""


def fit_twice(returns, stacks_of_memory):
    """On a card with so many times the memory that stochastic volatility's stack takes."""
    model, gpu = sp.StochasticVolatility(returns[:2])._inner, choose_device("cuda", 1)
    stack = stacks.model_stack(gpu, model.source.library(gpu, model.entry), model.entry)
    # The first kilobyte of each thread's stack comes with the context.
    assert stack > 2048
    card = {
        "STANDIN_MULTIPROCESSORS": str(MULTIPROCESSORS),
        "STANDIN_MEMORY": str(stacks_of_memory * (stack - 1024) * THREADS),
    }
    done = python(FIT_TWICE, env=with_standin(**card))
    return done.stdout + done.stderr


def test_a_stack_that_has_been_reserved_is_not_counted_again(emulator, returns):
    said = fit_twice(returns, 1.2)
    assert "auto ran on cuda:0" in said and "cuda ran on cuda:0" in said


def test_auto_takes_the_cpu_where_the_stack_does_not_fit(emulator, returns):
    auto, cuda = fit_twice(returns, 0.9).splitlines()
    assert auto.startswith("auto ran on cpu") and "The GPU was not used" in auto
    assert "the stack of" in auto and "however few the particles" in auto
    assert cuda.startswith("cuda failed: out of memory on cuda:0")


def test_a_gradients_stack_counts_too(gpu, monkeypatch):
    job = Job(FAMILIES["large step model"]()._inner, 1, 2, 64, "double", None, {})
    assert memory.device_for(job, "auto:0", 1).is_cuda

    def stack_bytes(ordinal, library, kernel):
        return 600_000 if kernel.endswith("_gradient") else 0

    monkeypatch.setattr(_core, "cuda_stack_bytes", stack_bytes)
    passed_over = memory.device_for(job, "auto:0", 1)
    assert not passed_over.is_cuda and "needs a stack of 585 KB" in passed_over.note


def test_too_little_memory_for_the_particles_says_how_much(emulator, monkeypatch):
    monkeypatch.setenv("STANDIN_MEMORY", str(emulator.standin_bytes_in_use(0) + 2_000_000))
    model = sp.EGARCH([0.01, -0.02])
    how_much = r"out of memory on cuda:0.* need [\d.]+ MB, and 2.0 MB is free"
    with pytest.raises(sp.DeviceError, match=how_much):
        sp.sample(model, device="cuda")
    with pytest.raises(sp.DeviceError, match=r"out of memory on cuda:0: \d+ MB more were needed"):
        model.log_likelihood(np.zeros((60_000, 8)), device="cuda")
    fit = sp.sample(model, device="auto:0", seed=1)
    assert fit.device.startswith("cpu") and "particles need" in " ".join(fit.warnings)


class Planned(Exception):
    pass


@pytest.mark.parametrize("name", ["egarch", "large step model", "dsge"])
def test_a_fit_has_the_same_size_on_a_large_card(emulator, monkeypatch, name):
    def stop(calls, show):
        [call] = calls
        raise Planned(call.job.groups, call.job.particles, call.design.guide)

    monkeypatch.setenv("STANDIN_MULTIPROCESSORS", "132")
    monkeypatch.setenv("STANDIN_MEMORY", "8e10")
    monkeypatch.setattr("seqpost._api.sample.run_together", stop)
    sizes = []
    for device in ("cpu", "cuda"):
        with pytest.raises(Planned) as planned:
            sp.sample(FAMILIES[name](), device=device, seed=1)
        sizes.append(planned.value.args)
    assert sizes[0] == sizes[1]
