"""The work of `seqpost loo`."""

from pathlib import Path

import seqpost as sp
from seqpost._api.cross_validation import inner_scores
from seqpost._api.fit import inner_fit
from seqpost._api.methods.validation import validate
from seqpost._model.compiled import Compiled
from seqpost._model.inner import InnerModel
from seqpost._readers.regression_table import Wanted, read_table
from seqpost._results.loo import display
from seqpost._results.loo.ability import Units
from seqpost._results.loo.units import NoSuchColumn, as_leaving_out, units_of

from . import inputs, output
from .messages import errors_with_flags


def run(
    fit: Path,
    by: str | None,
    data: Path | None,
    refit: bool,
    out: Path | None,
    table: Path | None,
    report: Path | None,
    as_json: bool,
    device: str,
    threads: int | None,
) -> None:
    """Cross-validates a saved fit, and prints the result even if a file cannot be written."""
    inputs.require_outputs([fit, data], out, table, report)
    if data and by is None:
        raise sp.InputError("--data holds the column that --by names, so give --by too")
    fitted = inputs.load_fit(fit)
    inner = inner_fit(fitted)
    units = _read_units(inner.job("loo").model, data, by)
    result = validate(inner, units, refit, device, threads, progress=True)
    try:
        if out:
            output.save(result, out, "cross-validation")
        if table:
            output.write_csv(result.table, table)
        if report:
            output.write_report(fitted, report, loo=result)
    finally:
        if as_json:
            output.show_json(display.as_json(inner_scores(result)))
        else:
            print(result)


def _read_units(model: InnerModel, path: Path | None, by: str | None) -> Units:
    """Reads any file as the fit's own was read. Its rows are then matched to the fit's by position."""
    given = as_leaving_out(model).rows_as_given()
    if path is None or by is None:
        try:
            return units_of(model, by)
        except NoSuchColumn:
            raise sp.InputError(
                f"the saved fit has no column {by!r}, since it keeps only those that its model "
                "uses. Give the file that it was fitted to in --data"
            ) from None
    if not given.is_order_certain:
        raise sp.InputError(
            "--data is matched to the rows by position, but this fit was updated, and may hold them "
            f"in another order than {path}. Fit the model to that file afresh"
        )
    reading = model.reading_options if isinstance(model, Compiled) else {}
    # The columns are read as a group term's are, so that "1.1" and "1.10" stay apart.
    names = {by, *by.split(":")}
    wanted = Wanted(names, lambda columns: {name: "label" for name in columns if name in names})
    with errors_with_flags():
        frame = read_table(path, wanted, **reading)
    if len(frame) != given.size:
        raise sp.InputError(f"{path} has {len(frame):,} rows, but the fit was given {given.size:,}")
    return units_of(model, by, frame, by_position=True)
