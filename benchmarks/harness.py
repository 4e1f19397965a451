"""What the benchmarks share: timing, pinning, the hardware's name, and resumable results."""

import argparse
import concurrent.futures
import json
import multiprocessing
import os
import platform
import subprocess
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

RESULTS = Path(__file__).parent / "results"

# Log ML on the S&P 500's 5,103 returns, by long importance sampling outside this project.
EGARCH_TRUTH = {
    (1, 1): 16652.994,
    (1, 2): 16724.858,
    (2, 1): 16680.787,
    (2, 2): 16748.227,
    (2, 3): 16762.422,
    (3, 3): 16760.32,
}


def pin_to_one_core() -> None:
    """Call before importing a library that sizes its thread pool."""
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})


def hardware() -> str:
    lines = Path("/proc/cpuinfo").read_text().splitlines()
    names = [line.split(":")[1].strip() for line in lines if line.startswith("model name")]
    return f"{names[0] if names else platform.machine()}, {len(os.sched_getaffinity(0))} core(s)"


def timed(run: Callable[[], Any]) -> tuple[Any, float]:
    started = time.perf_counter()
    return run(), time.perf_counter() - started


def race(entrants: dict[str, Callable[[], object]], rounds: int) -> dict[str, float]:
    """Median seconds. Entrants take turns, so that a busy spell of the machine hits them alike."""
    times: dict[str, list[float]] = {name: [] for name in entrants}
    for _ in range(rounds + 1):
        for name, run in entrants.items():
            started = time.perf_counter()
            run()
            times[name].append(time.perf_counter() - started)
    return {name: sorted(spent[1:])[rounds // 2] for name, spent in times.items()}


def fma_rate() -> float:
    """In double precision, from twelve independent chains, which stay in registers."""
    code = """#include <chrono>
    #include <cstdio>
    typedef double V __attribute__((vector_size(__BIGGEST_ALIGNMENT__)));
    int main(int n, char**) {
      V a[12], b = V{} + 1e-9 * n;
      for (int i = 0; i < 12; ++i) a[i] = b * i;
      const auto start = std::chrono::steady_clock::now();
      for (long t = 0; t < 100000000; ++t)
        _Pragma("GCC unroll 16") for (int i = 0; i < 12; ++i) a[i] = a[i] * b + b;
      for (int i = 1; i < 12; ++i) a[0] += a[i];
      std::fprintf(stderr, "%g", a[0][0]);
      const std::chrono::duration<double> spent = std::chrono::steady_clock::now() - start;
      std::printf("%g", 12e8 * (sizeof(V) / sizeof(double)) / spent.count());
    }"""
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(
            [
                "g++",
                "-O2",
                "-march=native",
                "-mtune=generic",
                "-ffp-contract=fast",
                "-x",
                "c++",
                "-",
                "-o",
                f"{folder}/a",
            ],
            input=code.encode(),
            check=True,
        )
        return float(subprocess.run([f"{folder}/a"], capture_output=True, check=True).stdout)


def remembered(name: str, compute: Callable[[], Any]) -> Any:
    """Keeps a result in benchmarks/results, so that a long script resumes where it stopped."""
    path = RESULTS / f"{name}.json"
    if not path.exists():
        value = compute()
        path.parent.mkdir(parents=True, exist_ok=True)
        path.with_suffix(".partial").write_text(json.dumps(value))
        path.with_suffix(".partial").replace(path)
    return json.loads(path.read_text())


def cpu_seconds() -> float:
    """Returns the CPU time so far of this process and of its finished children, such as compilers."""
    return sum(os.times()[:4])


def in_own_process(function: Callable[..., Any], *arguments: Any) -> Any:
    """Calls the function in a new interpreter, which shares no memory or settings with this one."""
    with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def print_table(header: list[str], rows: list[list[Any]]) -> None:
    print()
    for row in [header, ["---"] * len(header), *rows]:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)


def run_parts(description: str | None, *parts: Callable[[Path], None]) -> None:
    """Those that the command line names, or else all, each given the folder of data."""
    named = {part.__name__: part for part in parts}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", default=list(named))
    parser.add_argument("--data", type=Path, default=Path())
    arguments = parser.parse_args()
    print(hardware())
    for part in arguments.parts:
        named[part](arguments.data)
