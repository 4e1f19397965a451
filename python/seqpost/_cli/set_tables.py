"""Shows the one table of a command on a set: as text, as JSON and as CSV."""

import collections
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

import seqpost as sp
from seqpost._api.fit import inner_fit
from seqpost._api.fits import table_of
from seqpost._ground.text import printable
from seqpost._results.display import summary

from .messages import tell
from .output import sample_size, show_json, write_csv

# By name, what a command found for each series. Only a row that failed has the key "failure".
Rows = dict[Any, dict[str, Any]]

# The printed table has at most this many parameters, so that it fits a wide terminal.
_MOST_PARAMETERS = 8
# A sentence that many series share names this many of them.
_MOST_NAMED = 8
_COUNTS = ("observations", "new_observations")


def grouped(sentences_by_name: Mapping[Any, list[str]]) -> list[str]:
    """Returns each sentence once, after the names of the series of which it is true."""
    names_by_sentence = collections.defaultdict(list)
    for name, sentences in sentences_by_name.items():
        for sentence in sentences:
            names_by_sentence[sentence].append(str(name))
    lines = []
    for sentence, names in names_by_sentence.items():
        more = f" and {len(names) - _MOST_NAMED:,} more" if len(names) > _MOST_NAMED else ""
        lines.append(f"{', '.join(names[:_MOST_NAMED])}{more}: {sentence}")
    return lines


def tell_notes(of_files: list[str], rows: Rows) -> None:
    """Says how the files and their series were read, but for what a fit's warnings will say."""
    notes = {
        name: [note for note in row.get("notes", []) if note not in row.get("warnings", [])]
        for name, row in rows.items()
    }
    for line in [*of_files, *grouped(notes)]:
        tell(line)


def _with_defaults(row: dict[str, Any]) -> dict[str, Any]:
    """Returns a row with the keys that a script may rely on."""
    return row | {"warnings": row.get("warnings", []), "failure": row.get("failure")}


def _print_table(cells: pd.DataFrame, rows: Rows) -> None:
    """Prints a table of text, with the warnings and the failures of its series beneath."""
    cells = cells.fillna("-").map(printable)
    print(cells.rename(columns=printable).to_string(index=False))
    for name, row in rows.items():
        for sentence in row.get("warnings", []):
            print(printable(f"Warning for {name}: {sentence}"))
    for name, row in rows.items():
        if "failure" in row:
            print(printable(f"Failure of {name}: {row['failure']}"))


def _remarks(row: dict[str, Any]) -> str:
    """Points to what is said of this row under the table."""
    count = len(row.get("warnings", []))
    remarks = ["failed"] if "failure" in row else []
    if count:
        remarks.append("1 warning" if count == 1 else f"{count} warnings")
    return ", ".join(remarks)


def show_fits(rows: Rows, csv: Path | None, as_json: bool) -> None:
    """Prints a row for each series' fit, even if the file that was asked for cannot be written."""
    try:
        if csv:
            _write_fits(rows, csv)
    finally:
        if as_json:
            show_json({"series": {str(name): _with_defaults(row) for name, row in rows.items()}})
        else:
            print("The parameters are posterior means. --table and --json add their SDs and NSEs.")
            cells = pd.DataFrame([_fit_cells(name, row) for name, row in rows.items()])
            _print_table(cells.assign(remarks=list(map(_remarks, rows.values()))), rows)


def _write_fits(rows: Rows, csv: Path) -> None:
    table = table_of(rows).drop(columns="notes", errors="ignore")
    if "new_observations" in table:
        counts = table.pop("new_observations").astype("Int64")
        table.insert(1, "new_observations", counts)
    write_csv(_with_true_dates(table, "last_date").rename_axis("series"), csv)


def _with_true_dates(table: pd.DataFrame, column: str) -> pd.DataFrame:
    """Returns the table with a column of dates as dates, since as text they would be guarded."""
    return table.assign(**{column: pd.to_datetime(table[column], format="ISO8601")})


def _fit_cells(name: Any, row: dict[str, Any]) -> dict[str, str]:
    cells = {"series": str(name)}
    if "log_ml" not in row:
        return cells
    cells |= {key.replace("_observations", ""): f"{row[key]:,}" for key in _COUNTS if key in row}
    if row["last_date"]:
        cells["last_date"] = row["last_date"]
    cells |= {
        "log_ml": f"{row['log_ml']:,.3f}",
        "nse": f"{row['log_ml_nse']:.2g}",
        "reliable": "yes" if row["reliable"] else "NO",
    }
    parameters = [key for key in row if f"{key}_sd" in row][:_MOST_PARAMETERS]
    return cells | {key: f"{row[key]:.3g}" for key in parameters if key not in cells}


def forecast_row(fit: sp.Fit, steps: pd.DataFrame) -> dict[str, Any]:
    """Returns what the table of forecasts needs of one series, so that its fit can be let go."""
    inner = inner_fit(fit)
    return {
        "after": None if inner.dates is None else inner.label(sample_size(fit)),
        "reliable": fit.reliable,
        "steps": steps,
        "warnings": fit.warnings,
    }


def show_forecasts(rows: Rows, level: float, csv: Path | None, as_json: bool) -> None:
    """Prints a row for each series and step, and writes the same as CSV if asked to."""
    if csv:
        _write_forecasts(rows, csv)
    if as_json:
        series = {str(name): _with_defaults(row) for name, row in rows.items()}
        for row in series.values():
            if "steps" in row:
                row["steps"] = summary.records(row["steps"])
        show_json({"level": level, "series": series})
        return
    cells = [cells for name, row in rows.items() for cells in _forecast_cells(name, row)]
    table = pd.DataFrame(cells)
    if "value_at_risk" in table:
        print(f"Log returns. Value at risk and shortfall are losses, at {100 * level:g}%.")
    _print_table(table.assign(remarks=table.pop("remarks")), rows)


def _forecast_cells(name: Any, row: dict[str, Any]) -> list[dict[str, str]]:
    first = {"series": str(name), "remarks": _remarks(row)}
    if "steps" not in row:
        return [first]
    steps = row["steps"]
    if "value_at_risk" in steps:  # With the quantiles too, the table would be too wide to read.
        steps = steps.drop(columns=steps.filter(regex="^q").columns)
    return [
        first | {"after": row["after"] or "-", "step": str(step), **figures}
        for step, figures in summary.with_errors(steps).iterrows()
    ]


def _write_forecasts(rows: Rows, csv: Path) -> None:
    lines = []
    for name, row in rows.items():
        shared = {key: value for key, value in row.items() if key != "steps"}
        steps = row["steps"].reset_index().to_dict("records") if "steps" in row else [{}]
        lines += [{"series": name, **shared, **step} for step in steps]
    table = table_of(dict(enumerate(lines))).set_index("series")
    table["step"] = table["step"].astype("Int64")
    write_csv(_with_true_dates(table, "after"), csv)
