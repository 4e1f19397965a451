"""Counts what a GPU would wait for in a default fit and its predictive record, without one.

The fit runs on the CPU, in the batches and launches that a GPU with room for it would get, and its
calls are counted at the device's interface. Nothing here is a GPU's timing. docs/cuda.md defines
the keys. The case "stocks" sets a batch of GJR-t fits beside one of them.
"""

import argparse
import contextlib
import dataclasses
import functools
import json
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import harness
import many
import numpy as np
import seqpost as sp
import typical_fits
from seqpost import _core
from seqpost._ground.seeds import digest
from seqpost._model.sources import BuiltIn
from seqpost._native.hardware import KERNELS, Device, cpu
from seqpost._native.nvcc import find_nvcc

Counts = dict[str, float]
# This decides how many targets share an engine.
H100_FREE_BYTES = 78 << 30


def median_threads(depth_by_threads: dict[int, int]) -> int:
    """Half of all the depth is in launches of at most this many threads."""
    threads, depths = np.array(sorted(depth_by_threads.items())).T
    return int(threads[np.searchsorted(depths.cumsum(), depths.sum() / 2)])


@contextlib.contextmanager
def counting() -> Iterator[Callable[[], Counts]]:
    """Yields a function that gives the counts so far: every key but the stack's.

    What a GPU run leaves to the CPU is the host's time.
    """
    ledger, started = _core.Ledger(), time.perf_counter()
    as_a_gpu = dataclasses.replace(cpu(), ledger=ledger)

    def so_far() -> Counts:
        return {
            "launches": ledger.launches,
            "depth": sum(ledger.depth_by_threads.values()),
            "threads": median_threads(ledger.depth_by_threads),
            "blocking_calls": ledger.blocking_calls,
            "engines": ledger.engines,
            "bus_mb": ledger.bus_bytes / 1e6,
            "arrays_mb": ledger.most_bytes / 1e6,
            "host_seconds": round(time.perf_counter() - started - ledger.device_seconds, 3),
        }

    with (
        mock.patch("seqpost._sampler.run.memory.choose_device", return_value=as_a_gpu),
        mock.patch("seqpost._api.batches.choose_device", return_value=as_a_gpu),
        mock.patch.object(Device, "free_bytes", return_value=H100_FREE_BYTES),
        # A fit's draws are computed on the CPU wherever it ran, and its record on its own device.
        mock.patch("seqpost._sampler.run.inner_fit.device_for", return_value=cpu()),
        mock.patch("seqpost._sampler.run.inner_fit.InnerFit._device", return_value=as_a_gpu),
    ):
        yield so_far


def count_stages(model: sp.Model, record: bool, **options: Any) -> tuple[dict[str, Counts], sp.Fit]:
    """The counts of the fit, and with `record` those of the fit and its record, if it can have one."""
    with counting() as so_far:
        fit = sp.sample(model, device="cpu", **options)
        stages = {"the fit alone": so_far()}
        if record:
            try:
                rows = len(fit.predictive)
            except sp.InputError as error:
                print(f"No record is counted: {error}", file=sys.stderr)
            else:
                stages[f"with its record of {rows:,} rows"] = so_far()
    return stages, fit


def count(model: sp.Model, record: bool = True, **options: Any) -> tuple[Counts, sp.Fit]:
    """Every key but the stack's, for the fit with its predictive record, and the fit."""
    stages, fit = count_stages(model, record, **options)
    return list(stages.values())[-1], fit


def count_batch(models: dict[str, sp.Model], **options: Any) -> Counts:
    """Every key but the stack's, for `sample_many` with no records."""
    with counting() as so_far:
        fits = sp.sample_many(models, device="cpu", **options)
        # The rest of a failed fit's batch is fitted again, which the counts would include.
        if fits.failed:
            raise SystemExit(f"some fits failed: {fits.failed}")
        return so_far()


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
    parser.add_argument("case", choices=[*typical_fits.CASES, "stocks"])
    parser.add_argument("--json", action="store_true", help="print the last row as one JSON object")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--nse", type=float, help=f"to ask for; {many.NSE} for the stocks")
    parser.add_argument("--no-record", action="store_true", help="count the fit alone")
    parser.add_argument("--count", type=int, default=100, help="of stocks")
    parser.add_argument("--data", type=Path, default=typical_fits.ROOT.parent / "shared")
    arguments = parser.parse_args()
    options, extra = {"seed": arguments.seed, "nse": arguments.nse}, {}
    if arguments.case == "stocks":
        options["nse"] = arguments.nse or many.NSE
        models = many.gjr_models(many.simulated_returns(arguments.count))
        name, model = next(iter(models.items()))
        typical_fits.compile_kernels(model, "cpu")
        one, batch = count_batch({name: model}, **options), count_batch(models, **options)
        rows = {"the first series alone": one, f"a batch of {len(models)}": batch}
        extra["launches_of_one"] = one["launches"]
        note = f"the batch has {batch['launches'] / one['launches']:.2f} times the launches of one"
    else:
        model = typical_fits.CASES[arguments.case](arguments.data)
        typical_fits.compile_kernels(model, "cpu")
        rows, fit = count_stages(model, not arguments.no_record, **options)
        note = f"log ML {fit.log_ml}"
    stack = stack_bytes(model)
    last = list(rows.values())[-1] | {"stack_bytes": stack}
    if arguments.json:
        print(json.dumps(last | extra))
    else:
        print(f"{arguments.case}: {note}. Counted on {harness.hardware()}, not a GPU.")
        harness.print_table(
            ["", *last], [[name, *row.values(), stack] for name, row in rows.items()]
        )


if __name__ == "__main__":
    main()
