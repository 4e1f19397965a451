"""Shows results on standard output, and writes the files that were asked for."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd

import seqpost as sp
from seqpost._api.fit import inner_fit
from seqpost._data.calendar import date_text
from seqpost._ground.files import replacing
from seqpost._ground.spreadsheet import write_csv as write_csv
from seqpost._ground.text import printable
from seqpost._readers.choice import VALUE_KINDS
from seqpost._results.display import summary

from .messages import tell, with_flags


def sample_size(fit: sp.Fit) -> int:
    """Returns the number of observations, which even a fit that was loaded without its model has."""
    return inner_fit(fit).results.size


def show_json(value: Any) -> None:
    """Prints JSON. It cannot hold NaN or the infinities, so an NSE that is withheld becomes null."""
    print(json.dumps(json.loads(json.dumps(value), parse_constant=lambda name: None), indent=2))


def show_with_errors(table: pd.DataFrame, index_heading: str) -> None:
    """Prints a table with each figure's NSE beside it."""
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    cells = summary.with_errors(table)
    if "elpd_difference_se" in table:  # This is an error itself, but over the data.
        cells["elpd_difference_se"] = [f"{se:,.3g}" for se in table["elpd_difference_se"]]
    if "failed_checks" in table:  # A count has no error to be shown with.
        cells["failed_checks"] = table["failed_checks"].astype(str).to_numpy()
    shown = Table(index_heading, box=box.SIMPLE_HEAD, show_edge=False)
    for name in cells:
        shown.add_column(name, justify="right")
    for label, row in cells.iterrows():
        shown.add_row(*map(Text, [label, *row]))  # As Text, so that brackets are not markup.
    Console(width=1000).print(shown)  # A narrow console would cut figures short.


def show_plain(table: pd.DataFrame, as_json: bool) -> None:
    """Prints a table with the columns that it has."""
    if as_json:
        show_json(summary.records(table))
    else:
        print(summary.formatted(table).to_string())


def show_optimum(optimum: sp.Optimum, as_json: bool) -> None:
    """Prints the maximum, with the parameters there and their standard errors."""
    if not as_json:
        print("\n".join(map(printable, repr(optimum).splitlines())))
        return
    table = pd.DataFrame(
        {"estimate": optimum.parameters, "standard_error": optimum.standard_errors}
    )
    show_json(
        {"value": optimum.value, "parameters": summary.records(table), "warnings": optimum.warnings}
    )


def save(result: Any, path: Path, noun: str) -> None:
    """Saves a result, and says where. The `noun` is what to call it, such as "fit"."""
    result.save(path)
    tell(f"Saved the {noun} to {path}.")


def write_report(result: Any, path: Path, **sections: Any) -> None:
    """Writes a result's report with any further sections, and says where."""
    result.report(path, **sections)
    tell(f"Wrote the report to {path}.")


def save_and_show(fit: sp.Fit, as_json: bool, out: Path | None, report: Path | None) -> None:
    """Writes the fit and its report where asked, and prints it even if a file cannot be written."""
    try:
        if out:
            save(fit, out, "fit")
        if report:
            write_report(fit, report)
    finally:
        if as_json:
            show_json(summary.as_json(inner_fit(fit)))
        else:
            print(fit)


def show_returns(returns: pd.Series | pd.DataFrame, as_json: bool) -> None:
    """Prints a few figures about what `read_returns` gave, and its notes."""
    if isinstance(returns, pd.DataFrame):
        _show_several_series(returns, as_json)
    else:
        _show_one_series(returns, as_json)
    if not as_json:
        for note in returns.attrs["notes"]:
            print(printable(with_flags(note)))


def _show_several_series(returns: pd.DataFrame, as_json: bool) -> None:
    table = returns.describe().T[["count", "mean", "std", "min", "max"]]
    if as_json:
        show_json({"series": summary.records(table), "notes": returns.attrs["notes"]})
    else:
        print(summary.formatted(table).to_string())


def _show_one_series(returns: pd.Series, as_json: bool) -> None:
    first_date = last_date = None
    if isinstance(returns.index, pd.DatetimeIndex):
        first_date, last_date = date_text(returns.index[0]), date_text(returns.index[-1])
    figures = {
        "first_return": returns.iloc[0],
        "last_return": returns.iloc[-1],
        "mean": returns.mean(),
        "sd": returns.std() if len(returns) > 1 else 0.0,
        "least": returns.min(),
        "greatest": returns.max(),
    }
    if as_json:
        facts = {name: returns.attrs[name] for name in ("column", "kind", "notes")}
        extent = {"count": len(returns), "first_date": first_date, "last_date": last_date}
        show_json(facts | extent | figures)
        return
    noun = "values" if returns.attrs["kind"] in VALUE_KINDS else "log returns"
    span = f", {first_date} to {last_date}" if first_date else ""
    print(f"{len(returns):,} {noun}{span}")
    print(", ".join(f"{name.replace('_', ' ')} {value:.6g}" for name, value in figures.items()))


def show_comparison(comparison: sp.Comparison, as_json: bool, plot: Path | None) -> None:
    """Prints the comparison with each fit's warnings, and draws its plot if asked to."""
    warnings = comparison.attrs["warnings"]
    notes = list(comparison.attrs["notes"])
    if as_json:
        show_json({"models": summary.records(comparison), "warnings": warnings, "notes": notes})
    else:
        has_burn_in = any(inner_fit(fit).results.burn_in for fit in comparison.fits.values())
        table = comparison if has_burn_in else comparison.drop(columns="log_score")
        show_with_errors(table, "model")
        for name, sentences in warnings.items():
            for sentence in sentences:
                print(printable(f"Warning for {name}: {sentence}"))
        for note in notes:
            print(printable(note))
    if plot:
        write_png(comparison.plot_bayes_factors, plot)


def write_png(draw: Callable[[], Any], path: Path) -> None:
    """Draws a figure, with no window, and writes it to a file."""
    import matplotlib

    matplotlib.use("agg")
    with replacing(path) as file:
        draw().savefig(file, format="png", dpi=160)


def write_returns(returns: pd.Series | pd.DataFrame, path: Path) -> None:
    """Writes what `read_returns` gave as CSV."""
    if isinstance(returns, pd.Series):
        # Under the heading "log_return_fraction", the file is read back without any options.
        are_values = returns.attrs["kind"] in VALUE_KINDS
        returns = returns.to_frame("value" if are_values else "log_return_fraction")
    write_csv(returns, path)
