"""Models side by side, as a journal prints them."""

import html
import math
import re
from collections.abc import Mapping

import numpy as np
import pandas as pd

from seqpost._families.regression.likelihood import Regression
from seqpost._ground.check import warnings_of
from seqpost._ground.errors import InputError, number_between, one_of, whole_number
from seqpost._ground.files import replacing
from seqpost._ground.spreadsheet import write_csv
from seqpost._ground.text import printable
from seqpost._ground.types import PathLike
from seqpost._results import agreement, tables
from seqpost._sampler.run.inner_fit import InnerFit

from .fit import Fit, inner_fit

_IN_LATEX = {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "|": r"\textbar{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
}
_FOOT = ("log ML", "probability", "observations")
# A last row of the foot, where any fit has failed a check.
_FAILED = "failed checks"


def _latex(text: str) -> str:
    return "".join(_IN_LATEX.get(c, "\\" * (c in "&%$#_{}") + c) for c in text)


def _markdown(text: str) -> str:
    return re.sub(r"([\\`*_\[\]<>|&$~#!])", r"\\\1", text)


def _written(text: str, path: PathLike | None) -> str:
    if path is not None:
        with replacing(path) as file:
            file.write(text.encode())
    return text


class Table:
    """What `table` returns. Each `to_` method gives the text, and with a path also writes it."""

    __module__ = "seqpost"

    def __init__(
        self,
        body: pd.DataFrame,
        foot: pd.DataFrame,
        notes: list[str],
        level: float | None,
        digits: int,
    ) -> None:
        self._body, self._foot, self._numbers = body, foot, pd.concat([body, foot])
        self._notes, self._level, self._digits = notes, level, digits

    def to_frame(self) -> pd.DataFrame:
        """The numbers, with a column for each model and figure. The `mean` of log ML has its `nse`."""
        return self._numbers.copy()

    @property
    def _models(self) -> list[str]:
        return list(self._numbers.columns.unique(0))

    @property
    def _note(self) -> str:
        spread = (
            "standard deviations" if self._level is None else f"{100 * self._level:g}% intervals"
        )
        return printable(" ".join([f"Posterior means, with {spread} below.", *self._notes]))

    def _rows(self, label: str, is_foot: bool) -> list[list[str]]:
        cells = self._foot if is_foot else self._body
        figures = [cells.loc[label, model] for model in self._models]
        spread = "nse" if is_foot else "sd"
        least = np.nanmin([np.inf, *(row[spread] for row in figures if row[spread] > 0)])
        # Each row has enough decimals to show two digits of its smallest spread.
        places = min(max(1 - math.floor(math.log10(least)), 0), 12) if least < np.inf else 0
        places = (
            {"probability": 3, "log ML": min(max(places - 1, 2), 4)}.get(label, 0)
            if is_foot
            else max(places, self._digits)
        )

        def text(value: float) -> str:
            return "" if np.isnan(value) else f"{round(value, places) + 0.0:,.{places}f}"

        def below(row: pd.Series) -> str:
            if self._level is None or is_foot:
                return f"({text(max(row[spread], 10.0**-places))})" if row[spread] >= 0 else ""
            return f"[{text(row['lower'])}, {text(row['upper'])}]" if text(row["lower"]) else ""

        lines = [[label, *(text(row["mean"]) for row in figures)], ["", *map(below, figures)]]
        return [line for line in lines if any(line[1:])]

    def _parts(self) -> list[list[list[str]]]:
        """The head, the body and the foot, as rows of plain text."""
        body = [line for name in self._body.index for line in self._rows(name, False)]
        parts = [
            [["", *self._models]],
            body,
            [line for name in self._foot.index for line in self._rows(name, True)],
        ]
        return [
            [[printable(line[0]), *map(printable, line[1:])] for line in part] for part in parts
        ]

    def to_latex(self, path: PathLike | None = None) -> str:
        """A tabular that needs no package."""
        count, lines = len(self._models), []
        for number, part in enumerate(self._parts()):
            for name, *cells in part:
                cells = (
                    [
                        f"${cell.replace(', ', ';').replace(',', '{,}').replace(';', ', ')}$"
                        if cell
                        else ""
                        for cell in cells
                    ]
                    if number
                    else list(map(_latex, cells))
                )
                lines.append(" & ".join([_latex(name), *cells]) + r" \\")
            lines.append(r"\hline")
        width = min(5 + 2 * count, 14)
        note = (
            rf"\multicolumn{{{count + 1}}}{{p{{{width}cm}}}}{{\footnotesize {_latex(self._note)}}}"
        )
        whole = [
            rf"\begin{{tabular}}{{l{'c' * count}}}",
            r"\hline",
            *lines,
            note,
            r"\end{tabular}",
            "",
        ]
        return _written("\n".join(whole), path)

    def to_markdown(self, path: PathLike | None = None) -> str:
        (head,), body, foot = self._parts()
        rows = [list(map(_markdown, head)), ["---", *["---:"] * len(self._models)]]
        rows += [[_markdown(name), *cells] for name, *cells in body + foot]
        return _written(
            "".join(f"| {' | '.join(row)} |\n" for row in rows) + f"\n{_markdown(self._note)}\n",
            path,
        )

    def to_html(self, path: PathLike | None = None) -> str:
        lines = ['<table style="border-collapse: collapse; font-variant-numeric: tabular-nums">']
        lines.append(
            f'<caption style="caption-side: bottom; text-align: left">'
            f"{html.escape(self._note)}</caption>"
        )
        for tag, part in zip(("thead", "tbody", "tfoot"), self._parts(), strict=True):
            lines.append(f'<{tag} style="border-top: 1px solid">')
            for name, *cells in ([html.escape(cell) for cell in row] for row in part):
                own = "".join(
                    f'<td style="text-align: right; padding: 0 0.8em">{cell}</td>' for cell in cells
                )
                lines.append(
                    f'<tr><th style="text-align: left; font-weight: normal">{name}</th>{own}</tr>'
                )
            lines.append(f"</{tag}>")
        return _written(
            "\n".join([*lines, "</table>", ""]).encode("ascii", "xmlcharrefreplace").decode(), path
        )

    def to_csv(self, path: PathLike | None = None) -> str:
        """Plain numbers, with a column for each figure, since a spreadsheet reads (0.12) as negative."""
        table = self._numbers.set_axis([" ".join(pair) for pair in self._numbers.columns], axis=1)
        return write_csv(table, path)

    def _repr_html_(self) -> str:
        return self.to_html()

    def __repr__(self) -> str:
        parts = self._parts()
        first, *widths = (
            max(map(len, column)) for column in zip(*parts[0], *parts[1], *parts[2], strict=True)
        )
        rule = "-" * (first + sum(widths) + 2 * len(widths))
        lines = [rule]
        for part in parts:
            for name, *cells in part:
                lines.append(
                    "  ".join([name.ljust(first), *map(str.rjust, cells, widths)]).rstrip()
                )
            lines.append(rule)
        return "\n".join([*lines, self._note])


def _factors(column: str) -> tuple[str, ...]:
    """Those of an interaction, in one order. A colon within brackets belongs to a level or a call."""
    parts, depth = [""], 0
    for letter in column:
        depth += (letter in "([{") - (letter in ")]}")
        if letter == ":" and not depth:
            parts.append("")
        else:
            parts[-1] += letter
    return tuple(sorted(parts))


def _row_labels(fit: InnerFit, spellings: dict[tuple[str, ...], str]) -> dict[str, str]:
    """By parameter. An interaction is spelt as the first model to have it does, in `spellings`."""
    model, labels = fit.model, tables.shown_names(fit)
    if not isinstance(model, Regression):
        return labels
    if model.has_groups:
        labels = {k: v for k, v in labels.items() if not re.match(r"\(.*\|.*\)\[", k)}
    if "recipe" in model.options:
        for column in model.options["columns"]:
            spelt = spellings.setdefault(_factors(column), column)
            # A multinomial logit has a coefficient for each outcome.
            for ending in ("", *(f"[{label}]" for label in model.options.get("outcomes", ()))):
                if column + ending in labels:
                    labels[column + ending] = spelt + ending
    return labels


def _observations(fit: InnerFit) -> float:
    measure = None if fit.model is None else fit.model.measure()
    if measure is None:
        return fit.results.size
    is_counted = agreement.observed_rows(measure)
    return float(np.sum(is_counted if measure.weights is None else measure.weights))


def _unchecked(fits: Mapping[str, InnerFit]) -> list[str]:
    """Raises where the fits have no Bayes factor, and gives a note if that cannot be checked."""
    try:
        hidden = agreement.require_agreement(fits)
    except InputError as error:
        raise InputError(
            f"{error}. For a table of the parameters alone, pass evidence=False"
        ) from None
    return [f"The data of {name} could not be checked against the others'." for name in hidden]


def table(
    fits: Mapping[str, Fit],
    *,
    spread: str = "sd",
    level: float = 0.95,
    digits: int = 2,
    evidence: bool = True,
) -> Table:
    """Puts fits side by side: their parameters, log ML, probability, count of rows and failed checks.

    Args:
        fits: by the heading of each one's column. As for `compare`, they must be of the same data,
            and are taken as equally probable beforehand.
        spread: what stands under each mean: "sd", or "interval" for a central one of mass `level`.
        digits: the fewest decimals. A row has more where its spread needs them.
        evidence: False leaves out log ML and the probabilities, so that the data may differ.
    """
    if not (
        isinstance(fits, Mapping) and fits and all(isinstance(fit, Fit) for fit in fits.values())
    ):
        raise InputError("table takes a mapping of headings to fits, with at least one")
    one_of("spread", spread, ("sd", "interval"))
    level, digits = number_between("level", level, 0, 1), whole_number("digits", digits, 0, 12)
    records, notes = {str(heading): inner_fit(fit) for heading, fit in fits.items()}, []
    if evidence:
        notes = ["Log ML has its numerical standard error below.", *_unchecked(records)]
    logs = np.array([fit.log_ml.value for fit in fits.values()])
    chances = np.exp(logs - np.logaddexp.reduce(logs)) if len(fits) > 1 else [np.nan]
    bodies, feet, is_coefficient, spellings = (
        {},
        {},
        dict[str, bool](),
        dict[tuple[str, ...], str](),
    )
    for (heading, record), fit, chance in zip(records.items(), fits.values(), chances, strict=True):
        model, shown = record.model, _row_labels(record, spellings)
        body = fit.moments().loc[list(shown), ["mean", "sd", "nse"]]
        if spread == "interval":
            draws = fit.draws()[list(shown)]
            body["lower"], body["upper"] = (
                draws.quantile((1 + side * level) / 2) for side in (-1, 1)
            )
        bodies[heading] = body.rename(index=shown)
        is_coefficient |= {
            label: not isinstance(model, Regression) or name in model.options["columns"]
            for name, label in shown.items()
        }
        failures = warnings_of(record.results.checks)
        notes += [f"Warning for {heading}: {sentence}" for sentence in dict.fromkeys(failures)]
        figures = {
            "mean": [fit.log_ml.value, chance, _observations(record), len(failures)],
            "nse": [fit.log_ml.nse, np.nan, np.nan, np.nan],
        }
        feet[heading] = pd.DataFrame(figures, [*_FOOT, _FAILED]).reindex(columns=body.columns)
    foot = pd.concat(feet, axis=1)
    if not evidence:
        foot = foot.drop(["log ML", "probability"])
    if not foot.loc[_FAILED].any():
        foot = foot.drop(_FAILED)
    order = sorted(is_coefficient, key=lambda name: not is_coefficient[name])
    body = pd.concat(bodies, axis=1).loc[order]
    return Table(body, foot, notes, level if spread == "interval" else None, digits)
