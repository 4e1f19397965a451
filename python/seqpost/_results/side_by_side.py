"""The table of fits side by side: its numbers, their rounding, and its formats."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from seqpost._ground.check import warnings_of
from seqpost._ground.errors import InputError
from seqpost._ground.files import replacing
from seqpost._ground.spreadsheet import write_csv
from seqpost._ground.text import printable
from seqpost._ground.types import PathLike
from seqpost._model.late_values import edge_after_sample
from seqpost._sampler.run.inner_fit import InnerFit

from . import tables
from .abilities import presentation_of
from .agreement import observed_rows, require_agreement
from .comparison import model_probabilities, why_no_probabilities
from .display.templating import render

# A line of the printed table: its label, and a cell for each model.
Line = tuple[str, list[str]]

# However small a spread is, no more decimals than this are shown for it.
_MOST_DECIMALS = 12


def _decimals_for(spreads: pd.Series) -> int:
    """Returns enough decimals to show two digits of the smallest spread."""
    smallest = spreads[spreads > 0].min()
    if not math.isfinite(smallest):
        return 0
    return min(max(1 - math.floor(math.log10(smallest)), 0), _MOST_DECIMALS)


def _number(value: float, decimals: int) -> str:
    # Adding zero turns a negative zero, which rounding may leave, into a plain one.
    return "" if np.isnan(value) else f"{round(value, decimals) + 0.0:,.{decimals}f}"


def _spread_cell(spread: float, decimals: int) -> str:
    """Returns a spread in brackets. One that would round to zero is rounded up, so as not to flatter."""
    if spread == math.inf:
        return "(withheld)"
    return f"({_number(max(spread, 10.0**-decimals), decimals)})" if spread >= 0 else ""


def _interval_cell(lower: float, upper: float, decimals: int) -> str:
    return "" if np.isnan(lower) else f"[{_number(lower, decimals)}, {_number(upper, decimals)}]"


def _lines(label: str, means: pd.Series, decimals: int, cells_below: list[str]) -> list[Line]:
    """Returns a row's line of means and the line below it, leaving out either if it is empty."""
    lines = [(printable(label), [_number(mean, decimals) for mean in means]), ("", cells_below)]
    return [line for line in lines if any(line[1])]


def _saved(text: str, path: PathLike | None) -> str:
    """Writes the text if there is a path, and returns it."""
    if path is not None:
        with replacing(path) as file:
            file.write(text.encode())
    return text


class Table:
    """What `table` returns. It prints as text, and shows as HTML in a notebook.

    Examples:
        >>> import seqpost as sp
        >>> penguins = sp.datasets.penguins()
        >>> model = sp.LinearRegression.from_formula("body_mass ~ flipper_length", penguins)
        >>> table = sp.table({"(1)": sp.sample(model, seed=1)})
        >>> str(table).splitlines()[-1][:48]
        'Posterior means, with standard deviations below.'
    """

    __module__ = "seqpost"

    def __init__(
        self,
        body: pd.DataFrame,
        foot: pd.DataFrame,
        notes: list[str],
        level: float | None,
        digits: int,
    ) -> None:
        self._body = body
        self._foot = foot
        self._notes = notes
        # The probability within each interval, or None to show standard deviations.
        self._level = level
        self._digits = digits

    def to_frame(self) -> pd.DataFrame:
        """Gives the table's numbers, unrounded.

        Returns:
            A column for each model and figure: `mean`, `sd`, `nse` and, with intervals, `lower` and
            `upper`. Log ML, the probability and the counts are under `mean`.

        Examples:
            >>> import seqpost as sp
            >>> penguins = sp.datasets.penguins()
            >>> model = sp.LinearRegression.from_formula("body_mass ~ flipper_length", penguins)
            >>> table = sp.table({"(1)": sp.sample(model, seed=1)})
            >>> round(float(table.to_frame().loc["flipper_length", ("(1)", "mean")]))
            50
        """
        return pd.concat([self._body, self._foot])

    def to_latex(self, path: PathLike | None = None) -> str:
        r"""Gives the table as a LaTeX `tabular`, which needs no package.

        Args:
            path: a file to write it to as well.

        Returns:
            The text.

        Examples:
            >>> import seqpost as sp
            >>> penguins = sp.datasets.penguins()
            >>> model = sp.LinearRegression.from_formula("body_mass ~ flipper_length", penguins)
            >>> table = sp.table({"(1)": sp.sample(model, seed=1)})
            >>> print(table.to_latex().splitlines()[0])
            \begin{tabular}{lc}
        """
        return _saved(render("table.tex.jinja", **self._content()), path)

    def to_markdown(self, path: PathLike | None = None) -> str:
        """Gives the table in Markdown.

        Args:
            path: a file to write it to as well.

        Returns:
            The text.

        Examples:
            >>> import seqpost as sp
            >>> penguins = sp.datasets.penguins()
            >>> model = sp.LinearRegression.from_formula("body_mass ~ flipper_length", penguins)
            >>> table = sp.table({"(1)": sp.sample(model, seed=1)})
            >>> table.to_markdown().splitlines()[0]
            '|  | (1) |'
        """
        return _saved(render("table.md.jinja", **self._content()), path)

    def to_html(self, path: PathLike | None = None) -> str:
        """Gives the table as an HTML `table`, which a word processor can also open.

        Args:
            path: a file to write it to as well.

        Returns:
            The text.

        Examples:
            >>> import seqpost as sp
            >>> penguins = sp.datasets.penguins()
            >>> model = sp.LinearRegression.from_formula("body_mass ~ flipper_length", penguins)
            >>> table = sp.table({"(1)": sp.sample(model, seed=1)})
            >>> table.to_html("table.html").startswith("<table")
            True
        """
        # A fragment cannot declare its encoding, so it keeps to ASCII.
        text = render("table.html", **self._content())
        return _saved(text.encode("ascii", "xmlcharrefreplace").decode(), path)

    def to_csv(self, path: PathLike | None = None) -> str:
        """Gives the numbers as CSV.

        Each figure has a column of its own, since a spreadsheet reads (0.12) as negative.

        Args:
            path: a file to write it to as well.

        Returns:
            The text.

        Examples:
            >>> import seqpost as sp
            >>> penguins = sp.datasets.penguins()
            >>> model = sp.LinearRegression.from_formula("body_mass ~ flipper_length", penguins)
            >>> table = sp.table({"(1)": sp.sample(model, seed=1)})
            >>> table.to_csv().splitlines()[1].split(",")[0]
            'Intercept'
        """
        numbers = self.to_frame()
        headings = [" ".join(model_and_figure) for model_and_figure in numbers.columns]
        return write_csv(numbers.set_axis(headings, axis=1), path)

    def _repr_html_(self) -> str:
        return self.to_html()

    def __repr__(self) -> str:
        content = self._content()
        lines = [("", content["models"]), *content["body"], *content["foot"]]
        labels, rows = zip(*lines, strict=True)
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        label_width = max(map(len, labels))
        return render("table.txt.jinja", **content, label_width=label_width, widths=widths)

    def _parameter_lines(self, label: str, figures: pd.Series) -> list[Line]:
        means, sds = figures.xs("mean", level=1), figures.xs("sd", level=1)
        decimals = max(_decimals_for(sds), self._digits)
        if self._level is None:
            below = [_spread_cell(sd, decimals) for sd in sds]
        else:
            ends = zip(figures.xs("lower", level=1), figures.xs("upper", level=1), strict=True)
            below = [_interval_cell(lower, upper, decimals) for lower, upper in ends]
        return _lines(label, means, decimals, below)

    def _foot_lines(self, label: str, figures: pd.Series) -> list[Line]:
        means, errors = figures.xs("mean", level=1), figures.xs("nse", level=1)
        if label == "log ML":
            # One digit of the NSE is enough, within two to four decimals.
            decimals = min(max(_decimals_for(errors) - 1, 2), 4)
        else:
            decimals = 3 if label == "probability" else 0
        return _lines(label, means, decimals, [_spread_cell(nse, decimals) for nse in errors])

    def _content(self) -> dict[str, Any]:
        """Returns what every format shows, as plain text that each template escapes in its own way."""
        body, foot = [], []
        for label, figures in self._body.iterrows():
            body += self._parameter_lines(label, figures)
        for label, figures in self._foot.iterrows():
            foot += self._foot_lines(label, figures)
        below = (
            "standard deviations" if self._level is None else f"{100 * self._level:g}% intervals"
        )
        return {
            "models": [printable(heading) for heading in self._body.columns.unique(0)],
            "body": body,
            "foot": foot,
            "note": printable(" ".join([f"Posterior means, with {below} below.", *self._notes])),
        }


def _parameters(fit: InnerFit, names: list[str], level: float | None) -> pd.DataFrame:
    """Returns the named parameters' moments and, with a level, their central intervals."""
    figures = tables.moments(fit, None).loc[names, ["mean", "sd", "nse"]]
    if level is not None:
        draws = tables.draws(fit)[names]
        figures["lower"] = draws.quantile((1 - level) / 2)
        figures["upper"] = draws.quantile((1 + level) / 2)
    return figures


def _body(fits: Mapping[str, InnerFit], level: float | None) -> pd.DataFrame:
    """Returns a row for each parameter of any of the fits, with the coefficients first."""
    columns = {}
    label_by_key: dict[object, str] = {}
    is_coefficient: dict[str, bool] = {}
    for heading, fit in fits.items():
        labels = {}
        for name, row in presentation_of(fit.model).table_rows(tables.shown_names(fit)).items():
            labels[name] = label_by_key.setdefault(row.key, row.label)
            is_coefficient[labels[name]] = row.is_coefficient
        columns[heading] = _parameters(fit, list(labels), level).rename(index=labels)
    order = sorted(is_coefficient, key=lambda label: not is_coefficient[label])
    return pd.concat(columns, axis=1).loc[order]


def _observation_count(fit: InnerFit) -> float:
    """Returns how many observations the likelihood has, counting a weighted row as that many."""
    measure = None if fit.model is None else fit.model.measure()
    if measure is None:
        return fit.results.size
    if (edge := edge_after_sample(fit.model)) is not None:
        measure = dataclasses.replace(measure, outcomes=np.vstack([measure.outcomes, edge]))
    return float(np.sum(observed_rows(measure) if measure.weights is None else measure.weights))


def _foot(fits: Mapping[str, InnerFit], with_evidence: bool) -> pd.DataFrame:
    """Returns the rows about each fit as a whole. Failed checks get one only if there are any."""
    log_ml = np.array([fit.results.estimates.log_ml.value for fit in fits.values()])
    probabilities = model_probabilities(fits)[0] if len(fits) > 1 else [np.nan]
    failures = [len(warnings_of(fit.results.checks)) for fit in fits.values()]
    columns = {}
    for number, (heading, fit) in enumerate(fits.items()):
        rows = {}
        if with_evidence:
            rows["log ML"] = (log_ml[number], fit.results.estimates.log_ml.nse)
            rows["probability"] = (probabilities[number], np.nan)
        rows["observations"] = (_observation_count(fit), np.nan)
        if any(failures):
            rows["failed checks"] = (failures[number], np.nan)
        columns[heading] = pd.DataFrame(rows, ["mean", "nse"], dtype=float).T
    return pd.concat(columns, axis=1)


def _evidence_notes(fits: Mapping[str, InnerFit]) -> list[str]:
    """Raises where the fits have no Bayes factor, and otherwise returns the notes on log ML."""
    try:
        unchecked = require_agreement(fits)
    except InputError as error:
        raise InputError(
            f"{error}. For a table of the parameters alone, pass evidence=False"
        ) from None
    reason = why_no_probabilities(fits) if len(fits) > 1 else ""
    return [
        "Log ML has its numerical standard error below.",
        *(f"The data of {name} could not be checked against the others'." for name in unchecked),
        *([reason] if reason else []),
    ]


def tabulate(
    fits: Mapping[str, InnerFit], level: float | None, digits: int, with_evidence: bool
) -> Table:
    """Returns the table of these fits, with intervals of this `level` or else standard deviations."""
    notes = _evidence_notes(fits) if with_evidence else []
    for heading, fit in fits.items():
        sentences = dict.fromkeys(warnings_of(fit.results.checks))
        notes += [f"Warning for {heading}: {sentence}" for sentence in sentences]
    body = _body(fits, level)
    foot = _foot(fits, with_evidence).reindex(columns=body.columns)
    return Table(body, foot, notes, level, digits)
