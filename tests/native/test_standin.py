"""The stand-in catches the faults that it is there to catch."""

import ctypes
import signal

import numpy as np
import pytest
import seqpost as sp
import standin
from seqpost import _core
from seqpost._native.hardware import KERNELS
from support import python


class Args(ctypes.Structure):
    _fields_ = (("data", ctypes.c_uint64), ("size", ctypes.c_int))


@pytest.fixture
def launch(emulator):
    """Runs a kernel of faulty.cu on 64 integers. Gives the result, or why it was refused."""
    _core.cuda_cards()
    context, module, function, data = (ctypes.c_void_p() for _ in range(4))
    emulator.cuDevicePrimaryCtxRetain(ctypes.byref(context), 0)
    emulator.cuCtxPushCurrent_v2(context)
    emulator.cuModuleLoad(ctypes.byref(module), bytes(standin.faulty_kernels()))

    def run(name, blocks=1, threads=64, shared=0, filled=True):
        values, size = np.arange(64, dtype=np.int32), ctypes.c_size_t(256)
        host = ctypes.c_void_p(values.ctypes.data)
        emulator.cuMemAlloc_v2(ctypes.byref(data), size)
        if filled:
            emulator.cuMemcpyHtoD_v2(data, host, size)
        args = Args(data.value, 64)
        parameters = (ctypes.c_void_p * 1)(ctypes.addressof(args))
        status = emulator.cuModuleGetFunction(ctypes.byref(function), module, name.encode())
        status = status or emulator.cuLaunchKernel(
            function, blocks, 1, 1, threads, 1, 1, shared, None, parameters, None
        )
        emulator.cuMemcpyDtoH_v2(host, data, size) if not status else None
        emulator.cuMemFree_v2(data)
        return (
            values.tolist()
            if not status
            else "invalid value"
            if status == 1
            else emulator.standin_last_fault().decode()
        )

    yield run
    emulator.cuCtxPopCurrent_v2(ctypes.byref(context))


def test_a_sound_kernel_runs(launch):
    assert launch("sound") == list(range(63, -1, -1))


def test_copying_what_was_never_written_is_no_fault(launch):
    assert launch("copies_a_gap") == 2 * list(range(32))


@pytest.mark.parametrize(
    ("name", "options", "fault"),
    [
        ("no_barrier", {}, "shared memory"),
        (
            "one_past_the_end",
            {"threads": 96},
            "out-of-bounds access to global memory, at byte 256 of 256",
        ),
        ("sound", {"filled": False}, "uninitialised global"),
        ("uses_a_copied_gap", {}, "uninitialised local"),
        ("divergent_barrier", {}, "do not all reach the same barrier"),
        ("blocks_collide", {"blocks": 2}, "race (two writes) in global"),
        ("atomic", {}, "unknown instruction atom"),
        ("sound", {"threads": 1025}, "invalid value"),
        ("sound", {"shared": 48 * 1024}, "invalid value"),
    ],
)
def test_faults_are_caught(launch, name, options, fault):
    assert fault in launch(name, **options)


def test_threads_really_run_in_different_orders(launch, monkeypatch):
    monkeypatch.setenv("STANDIN_RACES", "0")
    winners = []
    for order in "01":
        monkeypatch.setenv("STANDIN_ORDER", order)
        winners.append(launch("blocks_collide", blocks=5)[0])
    assert winners == [4, 0]


@pytest.mark.parametrize("which", [2, 3])
def test_a_barrier_removed_from_our_own_reduction(emulator, tmp_path, which):
    """These are the two of the kernel's first sum, which follows a maximum and precedes a sum."""
    image = (KERNELS / "engine.fatbin").read_bytes()
    at = image.index(b".entry seqpost_engine_moments(")
    for _ in range(which + 1):
        at = image.index(b"bar.sync", at + 1)
    (tmp_path / "broken.fatbin").write_bytes(image[:at] + b"//" + image[at + 2 :])
    engine = _core.Engine(
        0, 1, str(tmp_path / "broken.fatbin"), _core.Shape(1, 0, 300, 1, 1, 0, 0, False), 0, None
    )
    engine.write(_core.Array.log_weights, 0, np.zeros((1, 1, 300)))
    with pytest.raises(sp.DeviceError, match=r"cuLaunchKernel.*LAUNCH_FAILED"):
        engine.weighted_moments()
    assert "shared memory" in emulator.standin_last_fault().decode()


def test_the_host_cannot_read_device_memory(emulator):
    code = f"""import ctypes, resource
resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
cuda, context, data = ctypes.CDLL({str(standin.library())!r}), ctypes.c_void_p(), ctypes.c_void_p()
cuda.cuInit(0), cuda.cuDevicePrimaryCtxRetain(ctypes.byref(context), 0), cuda.cuCtxPushCurrent_v2(context)
print(cuda.cuMemAlloc_v2(ctypes.byref(data), ctypes.c_size_t(8)), flush=True)
ctypes.string_at(data, 8)"""
    done = python(code)
    assert (done.stdout, done.returncode) == ("0\n", -signal.SIGSEGV)
