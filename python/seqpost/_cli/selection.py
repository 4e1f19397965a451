"""The work of `seqpost select`."""

import inspect
from pathlib import Path
from typing import Any, NamedTuple

import seqpost as sp
from seqpost._api.selection import inner_findings
from seqpost._readers.command_line import Request
from seqpost._selection import display

from . import inputs, models, output
from .messages import telling_notes


class Outputs(NamedTuple):
    """The files to write, and whether to print JSON."""

    out: Path | None
    table: Path | None
    plot: Path | None
    report: Path | None
    as_json: bool


def _find(request: Request, search: dict[str, Any]) -> sp.Selection:
    """Opens a saved selection, or else builds the full model from its file and weighs its subsets."""
    if request.model and request.formula:
        full, was_read = models.build_model(request)
        with telling_notes(was_read):
            return sp.select(full, progress=True, **search)
    is_saved = request.file.suffix == ".nc" and not (request.model or request.formula)
    saved = sp.load(request.file) if is_saved else None
    if not isinstance(saved, sp.Selection):
        raise sp.InputError(
            "select needs a table of data with --model and --formula, or a saved selection"
        )
    usual = inspect.signature(sp.select).parameters
    changed = {name: value for name, value in search.items() if value != usual[name].default}
    inputs.refuse_flags("a saved selection", **changed)
    return saved


def run(
    file: Path,
    flags: dict[str, Any],
    source: dict[str, Any],
    search: dict[str, Any],
    outputs: Outputs,
) -> None:
    """Prints the selection, even if a file cannot be written.

    The `flags` say how to read the file, `source` what model to build, and `search` how to select.
    """
    out, table, plot, report, as_json = outputs
    inputs.require_outputs([file], out, table, plot, report)
    found = _find(inputs.make_request(file, flags, **source), search)
    try:
        if out:
            output.save(found, out, "selection")
        if table:
            output.write_csv(found.inclusion, table)
        if plot:
            output.write_png(found.plot, plot)
        if report:
            output.write_report(found, report)
    finally:
        if as_json:
            output.show_json(display.as_json(inner_findings(found)))
        else:
            print(found)
