"""Results on standard output, and in the files that were asked for."""

import json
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

from .inputs import size_of, tell, with_flags


def show_json(value: Any) -> None:
    print(json.dumps(value, indent=2, allow_nan=False))


def show_table(table: pd.DataFrame, corner: str) -> None:
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    shown = Table(corner, box=box.SIMPLE_HEAD, show_edge=False)
    cells = summary.with_errors(table)
    if "failed_checks" in table:  # A count has no error to be shown with.
        cells["failed_checks"] = table["failed_checks"].astype(str).to_numpy()
    for name in cells:
        shown.add_column(name, justify="right")
    for label, row in cells.iterrows():
        shown.add_row(*map(Text, [label, *row]))  # As Text, so that brackets are not markup.
    Console(width=1000).print(shown)  # A narrow console would cut figures short.


def show_plain(table: pd.DataFrame, as_json: bool) -> None:
    if as_json:
        show_json(summary.records(table))
    else:
        print(summary.formatted(table).to_string())


def show_optimum(found: sp.Optimum, as_json: bool) -> None:
    if not as_json:
        print("\n".join(map(printable, repr(found).splitlines())))
        return
    table = pd.DataFrame({"estimate": found.parameters, "standard_error": found.standard_errors})
    show_json(
        {"value": found.value, "parameters": summary.records(table), "warnings": found.warnings}
    )


def deliver(fit: sp.Fit, as_json: bool, out: Path | None, report: Path | None) -> None:
    try:
        if out:
            fit.save(out)
            tell(f"Saved the fit to {out}.")
        if report:
            fit.report(report)
            tell(f"Wrote the report to {report}.")
    finally:  # The results are shown even if a file could not be written.
        if as_json:
            show_json(summary.as_json(inner_fit(fit)))
        else:
            print(fit)


def _note_lines(data: pd.Series | pd.DataFrame) -> list[str]:
    return [printable(with_flags(note)) for note in data.attrs["notes"]]


def show_returns(returns: pd.Series | pd.DataFrame, as_json: bool) -> None:
    if isinstance(returns, pd.DataFrame):
        table, notes = (
            returns.describe().T[["count", "mean", "std", "min", "max"]],
            returns.attrs["notes"],
        )
        if as_json:
            show_json({"series": summary.records(table), "notes": notes})
        else:
            print("\n".join([summary.formatted(table).to_string(), *_note_lines(returns)]))
        return
    dated = isinstance(returns.index, pd.DatetimeIndex)
    first, last = (date_text(returns.index[i]) if dated else None for i in (0, -1))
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
        show_json(facts | {"count": len(returns), "first_date": first, "last_date": last} | figures)
        return
    print(
        f"{len(returns):,} {'values' if returns.attrs['kind'] in VALUE_KINDS else 'log returns'}"
        + f", {first} to {last}" * dated
    )
    print(", ".join(f"{name.replace('_', ' ')} {value:.6g}" for name, value in figures.items()))
    print("\n".join(_note_lines(returns)))


def show_comparison(table: sp.Comparison, as_json: bool, plot: Path | None) -> None:
    warnings = {name: fit.warnings for name, fit in table.fits.items() if fit.warnings}
    notes = list(table.attrs["notes"])
    if as_json:
        show_json({"models": summary.records(table), "warnings": warnings, "notes": notes})
    else:
        scored = any(inner_fit(fit).results.burn_in for fit in table.fits.values())
        show_table(table if scored else table.drop(columns="log_score"), "model")
        for name, sentences in warnings.items():
            print("\n".join(printable(f"Warning for {name}: {sentence}") for sentence in sentences))
        for note in notes:
            print(printable(note))
    if plot:
        import matplotlib

        matplotlib.use("agg")
        with replacing(plot) as file:
            table.plot_bayes_factors().savefig(file, format="png", dpi=160)


def show_forecast(fit: sp.Fit, table: pd.DataFrame, level: float, as_json: bool) -> None:
    after = inner_fit(fit).label(size_of(fit))
    if as_json:
        show_json(
            {
                "after": after,
                "level": level,
                "steps": summary.records(table),
                "warnings": fit.warnings,
            }
        )
        return
    if "value_at_risk" in table:
        print(
            f"{'Simple' if 'contribution' in str(list(table)) else 'Log'} returns after {after}. "
            f"Value at risk and shortfall are losses, at {100 * level:g}%."
        )
    else:
        print(f"Outcomes after {after}.")
    quantiles = table.filter(regex="^q")
    show_table(table.drop(columns=quantiles.columns), "step")
    if not quantiles.empty:
        print("\nQuantiles")
        show_table(quantiles, "step")
    for warning in fit.warnings:
        print(printable(f"Warning: {warning}"))


def write_returns(returns: pd.Series | pd.DataFrame, path: Path) -> None:
    if isinstance(returns, pd.Series):
        # Under the second heading `read_returns` reads the file back with no options.
        are_values = returns.attrs["kind"] in VALUE_KINDS
        returns = returns.to_frame("value" if are_values else "log_return_fraction")
    write_csv(returns, path)
