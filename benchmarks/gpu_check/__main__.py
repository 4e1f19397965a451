"""Runs the parts of the check in turn, each in a process of its own, within one limit of time.

A fault in a kernel ends a process's use of the GPU, and a kernel may hang, so nothing here touches
the card. This file needs Python alone, since the first part installs all the rest.
"""

import argparse
import contextlib
import math
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

from . import record
from .installation import ENVIRONMENT, PYTHON, ROOT, WORK
from .record import FAILED, PASSED, UNFINISHED, Record

# In order, with each one's share of the time. What a part leaves unused goes to those after it.
SHARES = {
    "build": 110,
    "kernels": 20,
    "families": 60,
    "jax": 60,
    "tests": 70,
    "sanitizer": 40,
    "paper": 30,
    "wide": 50,
    "fits": 90,
}


def environment() -> dict[str, str]:
    """The caller's choices of device, vector level and compiler must not change what is checked."""
    kept = {name: value for name, value in os.environ.items() if not name.startswith("SEQPOST_")}
    return kept | {
        "PATH": os.pathsep.join([str(ENVIRONMENT / "bin"), kept.get("PATH", os.defpath)]),
        "PYTHONPATH": os.pathsep.join([str(ROOT / "benchmarks"), str(ROOT / "tests")]),
        "PYTHONUNBUFFERED": "1",
        "PIP_NO_INDEX": "1",
        # The tests' own cache, so that nothing is compiled twice.
        "SEQPOST_CACHE": str(ROOT / "build" / "test-cache"),
    }


def command_for(part: str, results: Record, seconds: float) -> list[str]:
    flags = ["--emulated"] if results.emulated else []
    if part == "build":
        return [sys.executable, "-m", "gpu_check.installation", "build", *flags]
    deadline = str(time.monotonic() + seconds)
    return [str(PYTHON), "-m", "gpu_check.parts", part, str(results.folder), deadline, *flags]


def exit_status(command: list[str], log: Path, seconds: float) -> int | None:
    """None if its time ran out. Whatever it started is stopped with it."""
    with log.open("ab") as output:
        process = subprocess.Popen(
            command,
            cwd=ROOT,
            env=environment(),
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=subprocess.STDOUT,
            start_new_session=True,
        )
    try:
        return process.wait(seconds if math.isfinite(seconds) else None)
    except subprocess.TimeoutExpired:
        return None
    finally:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)


def run_part(results: Record, seconds: float) -> None:
    results.start()
    log, started = results.folder / "log.txt", time.monotonic()
    with log.open("a") as output:
        output.write(f"\n===== {results.part} =====\n")
    try:
        status = exit_status(command_for(results.part, results, seconds), log, seconds)
    except FileNotFoundError:
        results.note(status=FAILED, error="seqpost has not been built; run the part `build` first.")
        return
    rows = {row["status"] for row in results.entry()["rows"]}
    if status:
        said = log.read_text(errors="replace").rpartition(f"===== {results.part} =====")[2]
        results.note(error="\n".join(["```", *said.strip().splitlines()[-12:], "```"]))
    has_checked_nothing = status == 0 and not rows and results.part != "build"
    if status or FAILED in rows or has_checked_nothing:
        verdict = FAILED
    else:
        verdict = UNFINISHED if status is None or UNFINISHED in rows else PASSED
    results.note(status=verdict, seconds=time.monotonic() - started)


def main() -> bool:
    parser = argparse.ArgumentParser(prog="gpu_check", description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(SHARES)}; all by default")
    parser.add_argument("--emulated", action="store_true", help="rehearse on the stand-in")
    parser.add_argument("--seconds", type=float, help="470 on a card; a rehearsal has no limit")
    parser.add_argument("--results", type=Path)
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(SHARES):
        parser.error(f"there is no part {min(unknown)}; the parts are {', '.join(SHARES)}")
    parts = [part for part in SHARES if part in (arguments.parts or SHARES)]
    if "build" not in parts and not (ENVIRONMENT / "bin" / "seqpost").exists():
        parts.insert(0, "build")
    emulated = arguments.emulated
    folder = (arguments.results or WORK / ("emulated" if emulated else "results")).resolve()
    folder.mkdir(parents=True, exist_ok=True)
    if not arguments.parts:
        for name in ("results.json", "log.txt"):
            (folder / name).unlink(missing_ok=True)

    end = time.monotonic() + (arguments.seconds or (math.inf if emulated else 470))
    for number, part in enumerate(parts):
        left = max(end - time.monotonic(), 0)
        # Nothing can run without the build, so it alone may take more than its share.
        share = 1 if part == "build" else SHARES[part] / sum(SHARES[p] for p in parts[number:])
        results = Record(folder, part, emulated)
        run_part(results, left * share)
        print(record.as_tables({part: results.entry()}), flush=True)

    entries = record.load(folder)
    print(*(record.heading(part, entries[part]) for part in parts), sep="\n")
    print(f"The results are in {folder}.")
    return all(entries[part]["status"] == PASSED for part in parts)


if __name__ == "__main__":
    sys.exit(not main())
