"""A portfolio of a model's series: its weights, and the returns of its holdings."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from seqpost._data.calendar import date_text, dates_of
from seqpost._data.frames import as_pandas
from seqpost._data.series import finite_table
from seqpost._ground.errors import InputError
from seqpost._ground.types import Floats
from seqpost._model.inner import InnerModel

# Log returns whose typical size is above this are taken to be in percent.
_PERCENT = 0.15


@dataclasses.dataclass(frozen=True)
class Portfolio:
    """`weights` has a row for each observation, NaN before the first that was given, and one more for
    the future. `unit` is 100 for data in percent.
    """

    weights: Floats
    unit: float

    @classmethod
    def of(cls, model: InnerModel, given: Any, percent: bool | None) -> "Portfolio":
        names, observed = list(model.outcome_names()), model.observed()
        given = as_pandas(given, dated=isinstance(given, pd.DataFrame))
        if isinstance(given, Mapping | pd.Series):
            table = pd.Series(given).to_frame().T.reset_index(drop=True)
        elif isinstance(given, pd.DataFrame):
            table = given
        elif np.shape(given) == (len(names),):
            table = pd.DataFrame([list(given)], columns=names)
        else:
            raise InputError(f"weights must give each of {', '.join(names)} a share, by name")
        table = table.rename(columns=str)
        if unknown := [name for name in table if name not in names]:
            raise InputError(
                f"weights names {', '.join(unknown)}, but the series are {', '.join(names)}"
            )
        if table.columns.has_duplicates:
            twice = table.columns[table.columns.duplicated()][0]
            raise InputError(f"weights names {twice} twice; add up its lots, and give it once")
        values = finite_table(table.reindex(columns=names, fill_value=0), "weights")
        if not values.any():
            raise InputError("every weight is zero")
        if (dates := dates_of(table)) is not None:
            if dates.hasnans:
                raise InputError(
                    f"the date of weights at position {dates.isna().argmax()} is missing"
                )
            values, dates = values[np.argsort(dates, kind="stable")], dates.sort_values()
        if dates is not None and model.dates is not None:
            if dates.has_duplicates:
                raise InputError(
                    f"weights has two rows for {date_text(dates[dates.duplicated()][0])}"
                )
            # The future takes the first row after the sample, or else the last.
            rows = dates.searchsorted(model.dates, side="right") - 1
            rows = np.append(rows, min(rows[-1] + 1, len(dates) - 1))
        elif len(table) in (1, model.size, model.size + 1):
            rows = np.minimum(np.arange(model.size + 1), len(table) - 1)
        else:
            raise InputError(
                "weights that change need dates, as the data do, or a row for each observation"
            )
        if percent is None:
            percent = observed is not None and bool(np.nanmedian(abs(observed)) > _PERCENT)
        return cls(np.where(rows[:, None] >= 0, values[rows], np.nan), 100.0 if percent else 1.0)

    def gains(self, log_returns: Floats, row: int | slice) -> Floats:
        """What each holding adds to the portfolio's simple return. The series are on the second axis."""
        weights = np.atleast_2d(self.weights[row])
        weights = weights.reshape(*weights.shape, *[1] * (log_returns.ndim - 2))
        with np.errstate(over="ignore", invalid="ignore"):
            return np.where(
                weights == 0, 0, self.unit * weights * np.expm1(log_returns / self.unit)
            )
