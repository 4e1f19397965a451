"""The work of `seqpost evaluate`."""

import re
from pathlib import Path
from typing import Any, NamedTuple

import seqpost as sp
from seqpost._api.evaluation import inner_record
from seqpost._ground.text import printable
from seqpost._results.evaluation import benchmarks, display

from . import inputs, output


class Files(NamedTuple):
    """Where to write the evaluation, its forecasts, its figure and the fit's report."""

    out: Path | None
    table: Path | None
    plot: Path | None
    report: Path | None


def evaluate(
    fit: Path,
    start: str,
    horizons: str,
    against: str | None,
    asked: dict[str, Any],
    files: Files,
    as_json: bool,
) -> None:
    """Evaluates a saved fit or pool, and prints the result even if a file cannot be written."""
    rival_file = None if against is None or against in benchmarks.TITLES else Path(against)
    inputs.require_outputs([fit, rival_file], *files)
    rival = _load_rival(rival_file) if rival_file else against
    steps, fitted = _parse_horizons(horizons), inputs.load_fit_or_pool(fit)
    past = fitted.evaluate(inputs.parse_when(start) or 0, steps, progress=True, **asked)
    comparison = None
    try:
        if files.out:
            output.save(past, files.out, "evaluation")
        if files.table:
            output.write_csv(past.forecasts, files.table)
        if files.report:
            output.write_report(fitted, files.report, evaluation=past)
        if rival:
            comparison = past.compare(rival)
        if files.plot:
            output.write_png(lambda: past.plot(rival or "random walk"), files.plot)
    finally:
        if as_json:
            rows = None if comparison is None else display.as_rows(comparison)
            output.show_json(display.as_json(inner_record(past)) | {"comparison": rows})
        else:
            print(past)
            if comparison is not None:
                lines = ["", f"Against {against}:", *display.table_lines(comparison)]
                print("\n".join(map(printable, lines)))


def _parse_horizons(text: str) -> list[int]:
    """Returns the steps that a list such as 1,4 or 1-8,12 names."""
    steps: list[int] = []
    for part in text.split(","):
        match = re.fullmatch(r"([0-9]{1,6})(?:-([0-9]{1,6}))?", part.strip())
        if not match or int(match[2] or match[1]) < int(match[1]):
            raise sp.InputError(f"--horizons looks like 1,4 or 1-8, not {text!r}")
        steps += range(int(match[1]), int(match[2] or match[1]) + 1)
    return steps


def _load_rival(path: Path) -> sp.Evaluation:
    saved = sp.load(path) if path.is_file() else None
    if not isinstance(saved, sp.Evaluation):
        names = ", ".join(map(repr, benchmarks.TITLES))
        raise sp.InputError(
            f"--against takes {names} or a file from evaluate --out, and {path} is none of those"
        )
    return saved
