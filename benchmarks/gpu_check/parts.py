"""The parts of the check that use the card. Each adds a row to its record as soon as it has one."""

import argparse
import concurrent.futures
import dataclasses
import importlib.util
import json
import math
import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import harness
import seqpost as sp
import standin
import typical_fits
from seqpost import _core
from seqpost._cli.parity import compare_kernels
from seqpost._native.devices import choose_device
from seqpost._native.hardware import KERNELS, usable_cores
from seqpost._native.nvcc import find_nvcc

from .agreement import MOST_NSES, nses_apart
from .families import FAMILIES
from .installation import WORK
from .record import FAILED, PASSED, SKIPPED, UNFINISHED, Record
from .timed_fit import WITH_A_PEER

# Each process on a card has a context and a stack of its own, so their number is limited.
_PROCESSES = min(usable_cores(), 12)
# The known log ML of the paper's egarch_23 is good to about this.
_TRUTH_ERROR = 0.005


@dataclasses.dataclass(frozen=True)
class Outcome:
    """How a child process ended, with the JSON that it printed last, or its last words."""

    status: str
    columns: dict[str, Any]


@dataclasses.dataclass(frozen=True)
class Check:
    record: Record
    deadline: float

    @property
    def emulated(self) -> bool:
        return self.record.emulated

    def seconds_left(self) -> float:
        """A moment is kept back, in which to write down what was cut short."""
        return max(self.deadline - time.monotonic() - 1, 0)

    def python(self, module: str, *arguments: object) -> list[str]:
        flags = ["--emulated"] if self.emulated else []
        return [sys.executable, "-m", f"gpu_check.{module}", *map(str, arguments), *flags]

    def run(
        self, command: Sequence[str], share: float = 1, settings: Mapping[str, str] = {}
    ) -> Outcome:
        """With at most this share of the time that is left."""
        seconds = share * self.seconds_left()
        try:
            done = subprocess.run(
                command,
                env=os.environ | settings,
                capture_output=True,
                text=True,
                timeout=seconds if math.isfinite(seconds) else None,
            )
        except subprocess.TimeoutExpired:
            return Outcome(UNFINISHED, {"note": f"stopped after {seconds:.0f} s"})
        print("$", *command, "\n" + done.stdout + done.stderr)
        if done.returncode:
            last = (done.stdout + done.stderr).strip().splitlines()[-3:]
            return Outcome(FAILED, {"note": f"exit {done.returncode}: {' '.join(last)}"[:600]})
        printed = [line for line in done.stdout.splitlines() if line.startswith("{")]
        return Outcome(PASSED, json.loads(printed[-1]) if printed else {})

    def run_all(self, commands: dict[str, list[str]]) -> Iterator[tuple[str, Outcome]]:
        """Several at a time, in the order in which they end."""
        with concurrent.futures.ThreadPoolExecutor(_PROCESSES) as pool:
            names = {pool.submit(self.run, command): name for name, command in commands.items()}
            for future in concurrent.futures.as_completed(names):
                yield names[future], future.result()


def kernels(check: Check) -> None:
    """Every kernel of the engine against the CPU's, at a size with padding and one with many blocks."""
    gpu = choose_device("cuda", 1)
    for particles in (37,) if check.emulated else (37, 5000):
        for precision in ("double", "mixed"):
            agreements = compare_kernels(gpu, precision, particles)
            failed = [f"{a.kernel} ({a.error:.1g})" for a in agreements if not a.passed]
            check.record.add(
                FAILED if failed else PASSED,
                case=f"{precision}, {particles:,} particles a group",
                checks=len(agreements),
                **{"largest error": max(a.error for a in agreements)},
                note=", ".join(failed),
            )


def families(check: Check) -> None:
    """Each family's kernels, and a small fit, against the CPU's."""
    commands = {name: check.python("one_family", name) for name in FAMILIES}
    for name, outcome in check.run_all(commands):
        status = FAILED if outcome.columns.pop("disagrees", False) else outcome.status
        check.record.add(status, family=name, **outcome.columns)


def jax(check: Check) -> None:
    """Likelihoods in JAX, with the engine on the card, against closed forms. PyMC is optional."""
    settings = {"PYTENSOR_FLAGS": f"base_compiledir={WORK / 'pytensor'}"}
    for model, module in (("JaxModel", "jax_route"), ("from_pymc", "pymc_route")):
        if model == "from_pymc" and not importlib.util.find_spec("pymc"):
            check.record.add(SKIPPED, model=model, note="PyMC is not installed")
            continue
        outcome = check.run(check.python(module), settings=settings)
        status = FAILED if outcome.columns.pop("disagrees", False) else outcome.status
        check.record.add(status, model=model, **outcome.columns)


def tests(check: Check) -> None:
    """`pytest -m cuda`. A rehearsal collects them all, and runs a few."""
    chosen = ["-m", "cuda and not slow", "-k", "test_cuda.py"] if check.emulated else ["-m", "cuda"]
    command = [sys.executable, "-m", "pytest", "-v", "--tb=short", f"-n{_PROCESSES}", *chosen]
    required = {"SEQPOST_REQUIRE_CUDA": "emulated" if check.emulated else "1"}
    counts: Counter[str] = Counter()
    with subprocess.Popen(
        command, env=os.environ | required, stdout=subprocess.PIPE, text=True
    ) as process:
        for line in process.stdout or ():
            print(line, end="")
            if ended := re.match(r"\[gw\d+\] \[ *\d+%\] (PASSED|FAILED|ERROR|SKIPPED) (.*)", line):
                counts[ended[1].lower()] += 1
                check.record.add(UNFINISHED, test="all", **counts)
                if ended[1] in ("FAILED", "ERROR"):
                    check.record.add(FAILED, test=ended[2].strip())
    check.record.add(FAILED if process.returncode else PASSED, test="all", **counts)


def sanitizer(check: Check) -> None:
    """compute-sanitizer's four tools. It needs a card, and the stand-in makes such checks itself."""
    workload = [sys.executable, "-m", "gpu_check.workload"]
    if check.emulated:
        commands = {"the stand-in's own checks, in place of compute-sanitizer": workload}
    else:
        folders = os.pathsep.join([os.environ["PATH"], str(Path(find_nvcc() or "").parent)])
        if not (program := shutil.which("compute-sanitizer", path=folders)):
            raise SystemExit("compute-sanitizer was not found")
        commands = {
            tool: [program, f"--tool={tool}", "--error-exitcode=1", *workload]
            for tool in ("memcheck", "racecheck", "initcheck", "synccheck")
        }
    for tool, outcome in check.run_all(commands):
        check.record.add(outcome.status, tool=tool, **outcome.columns)


def paper(check: Check) -> None:
    """The paper's egarch_23 as an install without nvcc runs it: NVRTC compiles every kernel."""
    with tempfile.TemporaryDirectory() as folder:
        package, cache = Path(folder, "seqpost"), Path(folder, "cache")
        shutil.copytree(KERNELS.parent, package, ignore=shutil.ignore_patterns("*.fatbin"))
        settings = {
            "PYTHONPATH": os.pathsep.join([folder, os.environ["PYTHONPATH"]]),
            "SEQPOST_CUDA_COMPILER": "nvrtc",
            "SEQPOST_CACHE": str(cache),
        }
        outcome = check.run(check.python("timed_fit", "egarch_23", "cuda"), settings=settings)
        compiled = sorted(path.name.partition("-")[0] for path in cache.glob("*.fatbin"))
    status, columns = outcome.status, outcome.columns
    if status == PASSED:
        known = harness.EGARCH_TRUTH[2, 3], _TRUTH_ERROR
        if check.emulated:  # That is of all the rows, and a rehearsal has few.
            known = _estimate(check.run(check.python("timed_fit", "egarch_23", "cpu")))
        columns |= {"known": known[0], "NSEs apart": nses_apart(_estimate(outcome), known)}
        if columns["NSEs apart"] > MOST_NSES or not {"egarch_23", "engine"} <= set(compiled):
            status = FAILED
    check.record.add(status, fit="egarch_23", **columns, **{"by NVRTC": ", ".join(compiled)})


def fits(check: Check) -> None:
    """Default fits on the card, then on all the host's cores, and by JAX to the card's NSE.

    Both of seqpost's fits have the same size and aim for the same error. One runs at a time.
    """
    cases = ["logit"] if check.emulated else list(typical_fits.CASES)
    # A case that fails to compile will say so again when it is timed.
    list(check.run_all({case: check.python("timed_fit", case, "compile") for case in cases}))
    for number, case in enumerate(cases):
        # The last run may take all that is left, and any other enough that a slow one can end.
        share = 1 if number == len(cases) - 1 else 0.3
        on_card = check.run(check.python("timed_fit", case, "cuda"), min(share, 0.7))
        check.record.add(on_card.status, fit=f"{case}, card", **on_card.columns)
        rivals = {"host": check.python("timed_fit", case, "cpu")}
        if case in WITH_A_PEER and on_card.status == PASSED:
            drawing = min(0.6 * share * check.seconds_left(), 15)
            aim = [f"--nse={on_card.columns['NSE']}", f"--seconds={drawing}"]
            rivals["JAX"] = check.python("timed_fit", case, "jax", *aim)
        for name, command in rivals.items():
            _add_rival(check, case, name, check.run(command, share), on_card)


def wide(check: Check) -> None:
    """egarch_23 to an NSE of 0.002, and 500 stocks as one batch, on the card and then on the host.

    The card's runs come first, so that a slow host cannot take their time.
    """
    precise = [] if check.emulated else ["--nse=0.002"]  # A rehearsal is too small to reach it.
    cases = {"egarch_23 to 0.002": ("egarch_23", *precise), "stocks": ("stocks",)}
    on_card = {}
    for name, (case, *aim) in cases.items():
        on_card[name] = outcome = check.run(check.python("timed_fit", case, "cuda", *aim), 0.7)
        check.record.add(outcome.status, fit=f"{name}, card", **outcome.columns)
    for name, (case, *aim) in cases.items():
        host = check.run(check.python("timed_fit", case, "cpu", *aim))
        _add_rival(check, name, "host", host, on_card[name])


def _add_rival(check: Check, case: str, name: str, rival: Outcome, on_card: Outcome) -> None:
    status, columns = rival.status, rival.columns
    if status == on_card.status == PASSED:
        seconds = columns.get("estimated seconds at seqpost's NSE", columns["seconds"])
        columns["times the card's seconds"] = seconds / on_card.columns["seconds"]
        columns["NSEs from the card's"] = gap = nses_apart(*map(_estimate, (rival, on_card)))
        # The peer's own faults are shown, but are not seqpost's.
        status = FAILED if gap > MOST_NSES and name == "host" else status
    check.record.add(status, fit=f"{case}, {name}", **columns)


def _estimate(outcome: Outcome) -> tuple[float, float]:
    return outcome.columns.get("log ML", math.nan), outcome.columns.get("NSE", math.nan)


PARTS = {
    part.__name__: part for part in (kernels, families, jax, tests, sanitizer, paper, wide, fits)
}


def take_card(record: Record) -> None:
    """No part runs on the stand-in unless that was asked for, or on anything else if it was."""
    if record.emulated:
        folders = [str(standin.library().parent), os.environ.get("LD_LIBRARY_PATH", "")]
        os.environ["LD_LIBRARY_PATH"] = os.pathsep.join(filter(None, folders))
        standin.load()
    card = choose_device("cuda", 1).card
    if card.is_emulated != record.emulated:
        raise SystemExit(f"the device is {card.name}, which is not what was asked for")
    driver = _core.cuda_driver_version()
    record.note(
        card=f"{card.name}, sm_{card.capability}, {card.total_bytes / 1e9:.0f} GB",
        host=f"seqpost {sp.__version__}, CUDA {driver // 1000}.{driver % 1000 // 10}, "
        f"{harness.hardware()}.",
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=PARTS)
    parser.add_argument("folder", type=Path)
    parser.add_argument("deadline", type=float, help="by time.monotonic, which processes share")
    parser.add_argument("--emulated", action="store_true")
    arguments = parser.parse_args()
    results = Record(arguments.folder, arguments.part, arguments.emulated)
    take_card(results)
    PARTS[arguments.part](Check(results, arguments.deadline))
