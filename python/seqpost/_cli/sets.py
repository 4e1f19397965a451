"""Fits, updates and forecasts a set of series. A series that fails is named, and stops no other."""

import contextlib
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd

import seqpost as sp
from seqpost._api.fit import inner_fit
from seqpost._api.fits import cause_of, row_of
from seqpost._api.load import load_entry
from seqpost._api.many import fit_each
from seqpost._ground.errors import InputError
from seqpost._ground.text import counted
from seqpost._readers.command_line import Request, SeriesSpec
from seqpost._readers.each import SeriesReader
from seqpost._readers.returns import ReadingOptions
from seqpost._results.display.progress import Progress
from seqpost._storage import sets

from . import inputs, models, set_tables
from .messages import errors_with_flags, tell, with_flags
from .set_tables import Rows

# This status says that some series failed, and that the others were done.
_STATUS_FOR_SOME_FAILED = 3


def fit(
    request: Request,
    flags: dict[str, Any],
    report_at: list[Any],
    out: Path | None,
    table: Path | None,
    as_json: bool,
) -> int:
    """Fits each series alone, and returns the exit status."""
    if out:
        sets.require_place_for_set(out)
    model_class, spec = models.find_for_one_series(request)
    files, options = request.series_arguments(levels=spec.takes_levels)
    _require_table(table, files, out)
    reader = SeriesReader(files)
    with errors_with_flags():
        sources = reader.find_all(ReadingOptions(**options))

    built, notes = {}, {}
    outcomes: dict[str, sp.Fit | Exception] = {}
    for name, source in sources.items():
        try:
            with errors_with_flags(), _without_warnings():
                series = reader.read(source)
                notes[name] = _notes_of(series)
                built[name] = spec.build(model_class, request, series)
        except Exception as error:
            outcomes[name] = error
    if built:
        with inputs.sampling_arguments(flags) as arguments:
            outcomes |= dict(fit_each(built, report_at=report_at, **arguments))

    rows: Rows = {}
    for name in sources:
        outcome = outcomes[name]
        row = row_of(outcome) if isinstance(outcome, sp.Fit) else {"failure": cause_of(outcome)}
        rows[name] = row | {"notes": notes.get(name, [])}
    status = _exit_status(rows)
    set_tables.tell_notes(reader.notes, rows)
    try:
        if out:
            gone = [name for name in sets.names_in(out) if name not in sources]
            sp.Fits({name: outcomes[name] for name in sources}).save(out)
            replaced = f" It replaces one that had {len(gone):,} other series." if gone else ""
            tell(f"Saved the set to {out}.{replaced}")
    finally:
        set_tables.show_fits(rows, table, as_json)
    return status


def update(
    folder: Path,
    request: Request,
    out: Path,
    table: Path | None,
    as_json: bool,
    **running: Any,
) -> int:
    """Continues each fit over its series' new rows, and returns the exit status."""
    if request.formula or request.flags.keys() & {"column", "columns", "ticker"}:
        raise InputError(
            "a set finds its series by their names, so its update takes no --column, --columns, "
            "--ticker or --formula"
        )
    files, options = request.series_arguments()
    _require_table(table, files, folder, out)
    reader = SeriesReader(files)
    rows: Rows = {}
    with sets.holding(source=folder, target=out):
        index = sets.read_index(folder)
        with sets.replacing_set(out, index) as new:
            # One fit at a time is in memory.
            for name, entry in _with_progress(index, "updating"):
                rows[name], updated = _update_one(name, entry, reader, options, running)
                if updated:
                    updated.save(new.path_for(name))
                else:
                    new.keep(name, entry)
            status = _exit_status(_with_files(rows, index))
    set_tables.tell_notes([], rows)
    changed = sum(bool(row.get("new_observations")) for row in rows.values())
    tell(f"{counted(changed, 'fit')} of {len(rows):,} had new observations. The set is in {out}.")
    set_tables.show_fits(rows, table, as_json)
    return status


def _update_one(
    name: sets.Name,
    entry: Path | str,
    reader: SeriesReader,
    options: dict[str, Any],
    running: dict[str, Any],
) -> tuple[dict[str, Any], sp.Fit | None]:
    """Returns a series' row in the table, and its new fit if it has one."""
    try:
        old = load_entry(entry)
    except Exception as error:
        return {"failure": f"it has no fit: {cause_of(error)}"}, None
    try:
        with errors_with_flags(), _without_warnings():
            own_options = ReadingOptions(**_remembered_options(old) | options)
            series = reader.read(reader.find_again(str(name), own_options))
        new = old.update(series, **running)
    except Exception as error:
        return row_of(old) | {"new_observations": 0, "failure": cause_of(error)}, None
    count = inner_fit(new).results.size - inner_fit(old).results.size
    row = row_of(new) | {"new_observations": count, "notes": _notes_of(series)}
    return row, None if new is old else new


def _remembered_options(fit: sp.Fit) -> dict[str, Any]:
    """Returns how the fit's own file was read, or would have been if its data came from a frame."""
    spec = getattr(fit.model, "command_line", None)
    if not isinstance(spec, SeriesSpec) or spec.takes_several:
        raise InputError("it is not a fit of a built-in model of one series; update it alone")
    model: Any = inner_fit(fit).model
    if "file" not in model.data_origin and spec.takes_levels:
        return {"kind": "level"}
    return dict(model.reading_options)


def forecast(folder: Path, table: Path | None, as_json: bool, **asked: Any) -> int:
    """Forecasts each series from its own last date, and returns the exit status."""
    _require_table(table, [], folder)
    rows: Rows = {}
    with sets.holding(source=folder):
        index = sets.read_index(folder)
        for name, entry in _with_progress(index, "forecasting"):
            try:
                fitted = load_entry(entry)
                rows[name] = set_tables.forecast_row(fitted, fitted.forecast(**asked))
            except Exception as error:
                rows[name] = {"failure": cause_of(error)}
    status = _exit_status(_with_files(rows, index))
    set_tables.show_forecasts(rows, asked["level"], table, as_json)
    return status


def _require_table(table: Path | None, files: list[Path], *folders: Path | None) -> None:
    """Checks before any work that the table can be written, and would replace no data and no fit."""
    if table is None:
        return
    target = table.expanduser().resolve()
    places = [folder.expanduser().resolve() for folder in folders if folder]
    is_like_a_part = target.suffix.lower() == ".nc" or target.name.lower() == sets.INDEX
    if target in places or (target.parent in places and is_like_a_part):
        raise InputError(f"{table} would overwrite a part of the set; choose another path")
    # The table may go in a set's folder that this command is about to make.
    if target.parent.exists() or target.parent not in places:
        inputs.require_outputs(files, table)


def _with_progress(index: sets.Index, stage: str) -> Iterator[tuple[sets.Name, Path | str]]:
    with Progress(True, f"{len(index):,} series") as display:
        for done, item in enumerate(index.items(), 1):
            yield item
            display.show(stage, done / len(index), "")


def _with_files(rows: Rows, index: sets.Index) -> Rows:
    """Leaves out the series that never had a fit, whose failure is no fault of a later command."""
    return {name: row for name, row in rows.items() if isinstance(index[name], Path)}


def _exit_status(rows: Rows) -> int:
    """Returns the status if any series was done. If none was, it raises with their causes."""
    failures = {name: row["failure"] for name, row in rows.items() if "failure" in row}
    if len(failures) < len(rows):
        return _STATUS_FOR_SOME_FAILED if failures else 0
    causes = set_tables.grouped({name: [cause] for name, cause in failures.items()})
    if len(causes) == 1 and len(failures) > 1:
        # The fault is then in the command or the file, and the names would only distract.
        raise InputError(f"every series failed: {next(iter(failures.values()))}")
    raise InputError(f"every series failed. {'; '.join(causes) or 'The set holds no fit'}")


def _notes_of(series: pd.Series) -> list[str]:
    """Returns how a series was read, in words that other series may share."""
    own = f"column {series.attrs['column']!r}"
    notes = series.attrs["notes"]
    if series.attrs["reading"].get("column") == series.attrs["column"]:
        notes = [note.replace(own, "the column") for note in notes]
    return [with_flags(note) for note in notes]


@contextlib.contextmanager
def _without_warnings() -> Iterator[None]:
    """Silences warnings about the data, which would name no series. Each fit keeps its own."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        yield
