"""Drivers, compilers and launches on users' machines, through the stand-in."""

import json
import os
from pathlib import Path
from types import SimpleNamespace

import normal_mean
import numpy as np
import pytest
import seqpost as sp
import standin
from normal_mean import Y
from seqpost._native import devices
from seqpost._native.cache import cache_folder
from seqpost._native.devices import choose_device
from seqpost._native.hardware import KERNELS
from seqpost._sampler.run import cluster
from seqpost._sampler.smc.population import Batch, Population
from support import python

TRY_BOTH = """
import seqpost as sp
model = sp.EGARCH([0.01, -0.02])
small = {"groups": 2, "particles": 32, "settings": sp.Settings.paper(stopping="fixed", steps=1)}
fit = sp.sample(model, threads=2, **small)
print("auto:", fit.device, fit.warnings)
try:
    sp.sample(model, device="cuda", **small)
except sp.DeviceError as error:
    print("cuda:", error)
"""


def with_standin(**settings):
    return (
        os.environ
        | {"LD_LIBRARY_PATH": str(standin.library().parent), "SEQPOST_DEVICE": ""}
        | settings
    )


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({}, ["auto: cuda:0"]),
        ({"LD_LIBRARY_PATH": ""}, ["auto: cpu", "cuda: no driver"]),
        (
            {"STANDIN_VERSION": "11080"},
            ["auto: cpu", "GPU was not used", "cuda: driver too old: it supports CUDA 11.8"],
        ),
        ({"STANDIN_DEVICES": "0"}, ["auto: cpu", "threads) []", "cuda: no device"]),
        ({"STANDIN_INIT": "34"}, ["auto: cpu", "threads) []", "cuda: no driver"]),
        ({"STANDIN_INIT": "803"}, ["not used: driver mismatch", "cuda: driver mismatch", "Reboot"]),
        ({"STANDIN_INIT": "999"}, ["not used: driver failed", "cuda: driver failed"]),
        ({"STANDIN_LAUNCH": "700"}, ["auto: cpu", "GPU was not used", "so restart it"]),
        ({"STANDIN_EX2_ERROR": "0.01"}, ["auto: cpu", "disagrees with the CPU"]),
    ],
)
def test_auto_falls_back_but_cuda_says_why_it_cannot_run(emulator, settings, expected):
    done = python(TRY_BOTH, env=with_standin(**settings))
    assert all(text in done.stdout for text in expected), done.stdout + done.stderr


@pytest.mark.slow
def test_doctor_finds_a_faulty_gpu(emulator):
    done = doctor(STANDIN_EX2_ERROR="0.01")
    assert done.returncode == 1 and "FAILED: trace" in done.stdout


def doctor(*flags, **settings):
    code = f"import sys; sys.argv[1:] = ['doctor', *{flags}]; from seqpost._cli import main; main()"
    return python(code, env=with_standin(STANDIN_DEVICES="1", **settings))


@pytest.mark.parametrize(("status", "exit_code"), [("100", 0), ("803", 1), ("35", 1)])
def test_doctor_fails_only_for_a_gpu_that_is_there(emulator, status, exit_code):
    assert doctor(STANDIN_INIT=status).returncode == exit_code


@pytest.mark.parametrize("status", ["100", pytest.param("0", marks=pytest.mark.slow)])
def test_doctor_can_require_a_physical_gpu(emulator, status):
    """Neither no card nor a sound emulated one will do."""
    done = doctor("--require-gpu", STANDIN_INIT=status)
    assert done.returncode == 1 and "no physical GPU" in done.stdout


@pytest.mark.parametrize(
    ("settings", "reason"), [({"STANDIN_DEVICES": "0"}, "no device"), ({}, "device is emulated")]
)
def test_the_tests_can_require_a_physical_gpu(emulator, settings, reason):
    test = Path(__file__).with_name("test_cuda.py::test_a_device_that_is_not_there")
    code = f"import pytest; raise SystemExit(pytest.main([{str(test)!r}]))"
    done = python(code, env=with_standin(SEQPOST_REQUIRE_CUDA="1", **settings))
    assert done.returncode == 1 and reason in done.stdout


@pytest.mark.slow
def test_doctor_benchmarks_as_json(emulator):
    done = doctor("--benchmark")
    facts = json.loads(done.stdout)
    assert done.returncode == 0 and "cuda:0 speed" in facts
    assert "checks pass" in facts["cuda:0 mixed"]
    for timings in facts["benchmark"].values():
        assert timings["particle_observations_per_second"]["mixed"] > 0
        assert 0 < timings["metropolis_step"]["likelihood_share"] < 1
    assert len(facts["benchmark"]) == 2


def test_a_forked_child_is_told_so(emulator):
    code = f"import os, seqpost._core as c\nc.cuda_cards()\nif os.fork(): os.wait()\nelse: exec({TRY_BOTH!r})"
    done = python(code, env=with_standin())
    assert "not used: forked process" in done.stdout, done.stderr
    assert "cuda: forked process" in done.stdout


@pytest.mark.parametrize(
    ("entry", "part"),
    [("propose", "proposal"), ("accept", "acceptance"), ("gather", "resampling")],
)
def test_auto_checks_every_phase(emulator, tmp_path, monkeypatch, entry, part):
    image = (KERNELS / "engine.fatbin").read_bytes()
    first = image.index(b".entry seqpost_engine_" + entry.encode() + b"(")
    body = image[first : image.index(b"ret;", first)]
    fault = (b"mul.f32", b"add.f32") if part == "proposal" else (b"st.global", b"//.global")
    broken = image.replace(body, body.replace(*fault))
    (tmp_path / "engine.fatbin").write_bytes(broken)

    def kernels(stem, device, sound=devices.shipped_kernels):
        is_broken = device.is_gpu and stem == "engine"
        return str(tmp_path / "engine.fatbin") if is_broken else sound(stem, device)

    monkeypatch.setattr(devices, "shipped_kernels", kernels)
    assert f"its {part} disagrees" in devices.probe_fault.__wrapped__(choose_device("cuda", 1))


@pytest.mark.parametrize("settings", [{"STANDIN_VERSION": "12000"}, {"STANDIN_CAPABILITY": "70"}])
def test_shipped_kernels_suit_neither_a_cuda_12_driver_nor_a_v100(emulator, settings):
    code = """
from seqpost._native import compiler, devices
print(compiler.shipped_kernels("probe", devices.choose_device("cuda", 1)))
"""
    done = python(code, env=with_standin(**settings))
    assert Path(done.stdout.strip()).parent == cache_folder(), done.stdout + done.stderr


@pytest.mark.slow
def test_nvrtc_compiles_what_no_shipped_kernel_suits(emulator):
    """On a V100 with a CUDA 12 driver, NVRTC 12.0 builds the engine, the probe and the model."""
    done = python(TRY_BOTH, env=with_standin(STANDIN_VERSION="12000", STANDIN_CAPABILITY="70"))
    assert done.stdout.startswith("auto: cuda:0"), done.stdout + done.stderr
    assert "cuda: " not in done.stdout


@pytest.mark.parametrize("tempering", ["data", "power"])
@pytest.mark.parametrize("replay", [False, True])
def test_waits_and_launches_for_each_step(emulator, monkeypatch, tempering, replay):
    monkeypatch.setenv("STANDIN_MILLISECONDS", "0.01")
    model, small = normal_mean.model(Y[:3]), {"groups": 2, "particles": 32, "seed": 1}

    def counts(steps):
        settings = sp.Settings(
            min_steps=steps, max_steps=steps, evidence=False, tempering=tempering
        )
        design = sp.sample(model, settings, **small).design if replay else None
        before = np.array([emulator.standin_waits(), emulator.standin_launches()])
        fit = sp.sample(model, settings, design=design, device="cuda", **small)
        after = np.array([emulator.standin_waits(), emulator.standin_launches()])
        return np.array([*(after - before), len(fit.steps), len(fit.cycles)])

    few, many = counts(12), counts(120)
    waits, launches, steps, _ = many - few
    assert waits <= steps / 4
    # An adaptive run also refits its proposal, in 12 launches, before each round of 12 steps.
    assert launches <= (4 if replay else 5) * steps + 20 * abs(many[3] - few[3])


def test_the_likelihoods_time_is_the_devices_own(emulator, monkeypatch):
    monkeypatch.setenv("STANDIN_MILLISECONDS", "0.25")
    batch, gpu = Batch(1, 1, 0, 2, 32), choose_device("cuda", 1)
    population = Population(normal_mean.model(Y[:3])._inner, batch, gpu, "double", False)
    population.draw_prior()
    for _ in range(4):
        population.open_tail(0, 3)
        population.resample("residual", 0)
    assert population.likelihood_seconds == pytest.approx(0.001)


def test_workers_on_one_host_take_different_cards(emulator, monkeypatch):
    addresses, taken = ["tcp://a:1", "tcp://b:1", "tcp://a:2", "tcp://a:3"], []
    for address in addresses:
        monkeypatch.setattr(cluster, "_this_worker", lambda a=address: SimpleNamespace(address=a))
        taken.append(cluster.own_device("cuda", addresses))
    assert taken == ["cuda:0", "cuda:0", "cuda:1", "cuda:0"]
    assert cluster.own_device("cuda:1", addresses) == "cuda:1"


def test_check_model_passes_a_sound_gpu(gpu, returns):
    assert sp.check_model(sp.EGARCH(returns[:100]), device=gpu)


def test_check_model_finds_a_faulty_gpu(emulator, returns, monkeypatch):
    model = sp.EGARCH(returns[:100])
    monkeypatch.setenv("STANDIN_EX2_ERROR", "0.01")
    assert "differs from the CPU" in sp.check_model(model, device="cuda").problems[0]


@pytest.mark.slow
def test_a_driver_without_a_jit_gets_machine_code(emulator):
    code = """
import normal_mean
from seqpost._native import devices, compiler
gpu = devices.choose_device("cuda", 1)
library = normal_mean.model()._inner.source.library(gpu, "normal_mean")
for file in (library, compiler.shipped_kernels("probe", gpu)):
    print(open(file, "rb").read(4)[1:].decode())
"""
    paths = [str(normal_mean.SOURCE.parents[1]), *filter(None, [os.environ.get("PYTHONPATH")])]
    path = os.pathsep.join(paths)
    done = python(
        code, env=with_standin(STANDIN_JIT="0", STANDIN_CAPABILITY="121", PYTHONPATH=path)
    )
    assert done.stdout.split() == ["ELF", "ELF"], done.stderr
