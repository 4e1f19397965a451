"""What `sample_many` returns: fits by name, with the errors of the models that have none."""

import numbers
import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd

from seqpost._ground.errors import InputError, SeqpostError
from seqpost._ground.text import counted, printable
from seqpost._ground.types import PathLike
from seqpost._results import tables
from seqpost._storage import sets

from .fit import Fit, inner_fit

# A set's repr has at most this many rows, and names at most this many failures.
_MOST_ROWS = 10
# Its warning gives the causes of this many.
_MOST_CAUSES = 3


class Fits(dict[Any, Fit]):
    """A dict of fits by name, as `sample_many` returns it and as `load` reads it from a folder.

    Attributes:
        failed: For each model that has no fit, its name and the error that stopped it.

    Examples:
        >>> import seqpost as sp
        >>> returns = sp.datasets.sp500()
        >>> models = {year: sp.GARCH(returns[year]) for year in ("2007", "2008")}
        >>> fits = sp.sample_many(models, seed=1, nse=0.05)
        >>> list(fits), fits.failed
        (['2007', '2008'], {})
    """

    __module__ = "seqpost"

    def __init__(self, outcomes: Mapping[Any, Fit | Exception] | Iterable[Any] = ()) -> None:
        by_name = dict(outcomes)
        super().__init__({name: fit for name, fit in by_name.items() if isinstance(fit, Fit)})
        self.failed: dict[Any, Exception] = {
            name: error for name, error in by_name.items() if isinstance(error, Exception)
        }

    def __missing__(self, name: Any) -> Fit:
        if name in self.failed:
            raise KeyError(f"{name} has no fit: {cause_of(self.failed[name])}")
        raise KeyError(name)

    def table(self) -> pd.DataFrame:
        """Gives the fits side by side.

        Returns:
            A row for each fit, and then one for each failure. The columns are `observations`,
            `last_date`, `log_ml`, `log_ml_nse` and `reliable`; each parameter's posterior mean, with
            its `_sd` and its `_nse`; the text of the `warnings`; and the cause of any `failure`.

        Examples:
            >>> import seqpost as sp
            >>> returns = sp.datasets.sp500()
            >>> models = {year: sp.GARCH(returns[year]) for year in ("2007", "2008")}
            >>> sp.sample_many(models, seed=1, nse=0.05).table()["observations"].to_dict()
            {'2007': 251, '2008': 253}
        """
        rows = {name: row_of(fit) for name, fit in self.items()}
        rows |= {name: {"failure": cause_of(error)} for name, error in self._failures().items()}
        return table_of(rows)

    def save(self, path: PathLike) -> None:
        """Writes the set to a folder, which `load` reads. It has a file for each fit, and an index.

        Args:
            path: the folder. A set that is there is replaced, and is left whole if writing fails.

        Examples:
            >>> import seqpost as sp
            >>> returns = sp.datasets.sp500()
            >>> models = {year: sp.GARCH(returns[year]) for year in ("2007", "2008")}
            >>> sp.sample_many(models, seed=1, nse=0.05).save("years")
            >>> list(sp.load("years"))
            ['2007', '2008']
        """
        fits = {_storable(name): fit for name, fit in self.items()}
        failures = {_storable(name): error for name, error in self._failures().items()}
        with sets.holding(target=path), sets.replacing_set(path, [*fits, *failures]) as new:
            for name, fit in fits.items():
                fit.save(new.path_for(name))
            for name, error in failures.items():
                new.keep(name, cause_of(error))

    def _failures(self) -> dict[Any, Exception]:
        """Returns the failures, but for any name that the user has since given a fit."""
        return {name: error for name, error in self.failed.items() if name not in self}

    def __repr__(self) -> str:
        failures = self._failures()
        lines = [
            counted(len(self), "fit") + (f", and {len(failures):,} failed" if failures else "")
        ]
        shown = list(self.items())[:_MOST_ROWS]
        if shown:
            cells = [
                (
                    inner_fit(fit).results.size,
                    str(fit.log_ml),
                    fit.reliable,
                    len(fit.warnings),
                )
                for _, fit in shown
            ]
            labels = [printable(str(name)) for name, _ in shown]
            table = pd.DataFrame(cells, labels, ["observations", "log ML", "reliable", "warnings"])
            lines += table.to_string().splitlines()
        for name, error in list(failures.items())[:_MOST_ROWS]:
            lines.append(printable(f"{name} failed: {cause_of(error)}"))
        if max(len(self), len(failures)) > _MOST_ROWS:
            lines.append("These are the first; .table() has them all.")
        return "\n".join(lines)


def _storable(name: Any) -> sets.Name:
    if isinstance(name, str):
        return str(name)
    if isinstance(name, numbers.Integral):
        return int(name)
    raise InputError(f"a saved set's names must be strings or whole numbers, not {name!r}")


def cause_of(error: Exception) -> str:
    """Returns an error as one line. One that seqpost did not raise on purpose is given its type."""
    message = " ".join(str(error).splitlines())
    return message if isinstance(error, SeqpostError) else f"{type(error).__name__}: {message}"


def warn_of_failures(fits: Fits) -> None:
    """Gives one warning for all of a set's failures, at the line that called our caller."""
    if not fits.failed:
        return
    first = list(fits.failed.items())[:_MOST_CAUSES]
    causes = "; ".join(f"{name} ({cause_of(error)})" for name, error in first)
    more = f"; and {len(fits.failed) - len(first):,} more" if len(fits.failed) > len(first) else ""
    total = counted(len(fits) + len(fits.failed), "model")
    warnings.warn(
        f"There is no fit for {len(fits.failed):,} of {total}: {causes}{more}. The errors are in "
        ".failed.",
        stacklevel=3,
    )


def row_of(fit: Fit) -> dict[str, Any]:
    """Returns a fit's row in the table of a set."""
    inner = inner_fit(fit)
    row = {
        "observations": inner.results.size,
        "last_date": None if inner.dates is None else inner.label(inner.results.size),
        "log_ml": fit.log_ml.value,
        "log_ml_nse": fit.log_ml.nse,
        "reliable": fit.reliable,
        "warnings": fit.warnings,
    }
    moments, shown = tables.moments(inner, None), tables.shown_names(inner)
    for name, (mean, sd, nse, _) in zip(moments.index, moments.to_numpy(), strict=True):
        if name in shown and name not in row:
            row |= {name: mean, f"{name}_sd": sd, f"{name}_nse": nse}
    return row


def table_of(rows: Mapping[Any, Mapping[str, Any]]) -> pd.DataFrame:
    """Returns rows by name as one table, with their warnings and failures as its last columns."""
    index = pd.Index(list(rows), name="name", tupleize_cols=False)
    table = pd.DataFrame(list(rows.values()), index)
    table = table.drop(columns=["warnings", "failure"], errors="ignore")
    # These types hold a gap for a failure, and do not turn the other rows into floats.
    for column, dtype in (("observations", "Int64"), ("reliable", "boolean")):
        if column in table:
            table[column] = table[column].astype(dtype)
    return table.assign(
        warnings=[" ".join(row.get("warnings", ())) for row in rows.values()],
        failure=[row.get("failure") or "" for row in rows.values()],
    )
