"""Counts what a GPU would wait for in a default fit, without one.

The fit runs on the CPU, in the batches and launches that a GPU with room for it would get, and its
calls are counted at the device's interface. Nothing here is a GPU's timing. docs/cuda.md defines
the keys.
"""

import argparse
import dataclasses
import functools
import json
import re
import subprocess
import tempfile
import time
from pathlib import Path
from typing import Any
from unittest import mock

import harness
import numpy as np
import seqpost as sp
import typical_fits
from seqpost import _core
from seqpost._ground.seeds import digest
from seqpost._model.sources import BuiltIn
from seqpost._native.hardware import KERNELS, cpu
from seqpost._native.nvcc import find_nvcc


def median_threads(depth_by_threads: dict[int, int]) -> int:
    """Half of all the depth is in launches of at most this many threads."""
    threads, depths = np.array(sorted(depth_by_threads.items())).T
    return int(threads[np.searchsorted(depths.cumsum(), depths.sum() / 2)])


def count(model: sp.Model, **options: Any) -> tuple[dict[str, float], sp.Fit]:
    """Every key but the stack's, and the fit. What a GPU run leaves to the CPU is the host's time."""
    ledger = _core.Ledger()
    as_a_gpu = dataclasses.replace(cpu(), ledger=ledger)
    with mock.patch("seqpost._sampler.run.memory.choose_device", return_value=as_a_gpu):
        started = time.perf_counter()
        fit = sp.sample(model, device="cpu", **options)
        seconds = time.perf_counter() - started
    counts = {
        "launches": ledger.launches,
        "depth": sum(ledger.depth_by_threads.values()),
        "threads": median_threads(ledger.depth_by_threads),
        "blocking_calls": ledger.blocking_calls,
        "engines": ledger.engines,
        "bus_mb": ledger.bus_bytes / 1e6,
        "host_seconds": round(seconds - ledger.device_seconds, 3),
    }
    return counts, fit


def stack_bytes(model: sp.Model) -> int | None:
    """For each thread of the model's most demanding kernel on an H100, or None without nvcc."""
    inner, nvcc = model._inner, find_nvcc()
    if not nvcc:
        return None
    source = inner.source
    source = source.source_text(inner.entry) if isinstance(source, BuiltIn) else source
    headers = [path.read_text() for path in sorted((KERNELS / "include").rglob("*.*h"))]

    def largest_stack(*definitions: str) -> int:
        with tempfile.TemporaryDirectory() as folder:
            for number, text in enumerate(source.texts):
                Path(folder, f"{number}.cu").write_text(text + "\n")
            flags = ["-std=c++20", "-cubin", "-arch=sm_90", "-Xptxas=-v", f"-I{KERNELS}/include"]
            command = [nvcc, *flags, *definitions, f"-DSEQPOST_ONLY={inner.entry}", "0.cu"]
            done = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=True)
        sizes = re.findall(
            r"(\d+) bytes (?:stack frame|cumulative stack)", done.stderr + done.stdout
        )
        return max(map(int, sizes))

    builds = [(), ("-DSEQPOST_GRADIENT",)] if typical_fits.is_worth_a_gradient(inner) else [()]
    return max(
        harness.remembered(
            f"stacks/{digest(inner.entry, source.texts, headers, definitions)}",
            functools.partial(largest_stack, *definitions),
        )
        for definitions in builds
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", choices=typical_fits.CASES)
    parser.add_argument("--json", action="store_true", help="print one JSON object")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--data", type=Path, default=typical_fits.ROOT.parent / "shared")
    arguments = parser.parse_args()
    model = typical_fits.CASES[arguments.case](arguments.data)
    typical_fits.compile_kernels(model, "cpu")
    counts, fit = count(model, seed=arguments.seed)
    figures = counts | {"stack_bytes": stack_bytes(model)}
    if arguments.json:
        print(json.dumps(figures))
    else:
        print(f"{arguments.case}: log ML {fit.log_ml}. Counted on {harness.hardware()}, not a GPU.")
        harness.print_table(list(figures), [list(figures.values())])


if __name__ == "__main__":
    main()
