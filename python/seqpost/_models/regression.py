"""What the regression models share: reading regressors from arrays, DataFrames and formulas."""

import abc
from typing import Any, Self

import numpy as np
import pandas as pd

from .._errors import InputError
from .._types import Floats
from .compiled import CompiledModel
from .data import dates_of, finite_table, row_text


class Regression(CompiledModel):
    # Formulas are code, so this is never stored in a file.
    _formula: Any = None

    @classmethod
    def from_formula(cls, formula: str, data: Any, **options: Any) -> Self:
        """Builds the model from a formula such as "y ~ x + C(region)" and a DataFrame.

        There is an intercept unless the formula has "- 1". A formula is Python code, so use only
        one that you trust.
        """
        parsed = Formula(formula, data)
        model = cls(*parsed.apply(data), **options)  # type: ignore[call-arg]
        model._formula = parsed
        return model

    def _read(self, X: Any, y: Any) -> Floats:
        """Checks and keeps the data, and returns the regressors."""
        regressors = finite_table(X, "X")
        if isinstance(X, pd.DataFrame):
            columns = [c if isinstance(c, str) else f"x{c}" for c in X.columns]
        else:
            columns = [f"x{j}" for j in range(regressors.shape[1])]
        self._options["columns"] = columns
        dates = dates_of(y) if dates_of(X) is None else dates_of(X)
        ordered = dates is not None and dates.is_unique and dates.is_monotonic_increasing
        self._set_data(self._joined(X, regressors, y), dates if ordered else None)
        return regressors

    def _joined(self, X: Any, regressors: Floats, y: Any) -> Floats:
        outcomes = self._outcome_columns(y)
        if len(outcomes) != len(regressors):
            raise InputError(f"X has {len(regressors):,} rows, but y has {len(outcomes):,}")
        labelled = all(isinstance(part, pd.Series | pd.DataFrame) for part in (X, y))
        if labelled and not X.index.equals(y.index):
            raise InputError("X and y have different indexes; align them, or pass plain arrays")
        return np.column_stack([outcomes, regressors])

    def _same_columns(self, X: Any, what: str) -> Floats:
        columns = self._options["columns"]
        if isinstance(X, pd.DataFrame) and all(isinstance(c, str) for c in X.columns):
            if set(columns) <= set(X.columns):
                X = X[columns]
            elif columns != [f"x{j}" for j in range(len(columns))]:
                raise InputError(f"{what} needs the columns {', '.join(columns)}")
        values = finite_table(X, what)
        if values.shape[1] != len(columns):
            raise InputError(f"{what} has {values.shape[1]} columns, not {len(columns)}")
        return values

    def _read_new(self, new: Any) -> tuple[Floats, pd.DatetimeIndex | None]:
        if self._formula and isinstance(new, pd.DataFrame):
            new = self._formula.apply(new)
        if not (isinstance(new, tuple) and len(new) == 2):
            raise InputError(f"new data for {self.name} must be a pair (X, y)")
        X, y = new
        dates = dates_of(y) if dates_of(X) is None else dates_of(X)
        return self._joined(X, self._same_columns(X, "X"), y), dates

    def _future_rows(self, count: int, exog: Any) -> Floats:
        if exog is None:
            raise InputError(f"{self.name} needs exog: a row of regressors for each step ahead")
        if self._formula and isinstance(exog, pd.DataFrame):
            exog = self._formula.regressors(exog)
        regressors = self._same_columns(exog, "exog")
        if len(regressors) != count:
            raise InputError(f"exog has {len(regressors)} rows, but the horizon is {count}")
        lead = self._rows.shape[1] - regressors.shape[1]
        return np.column_stack([np.zeros((count, lead)), regressors])

    @abc.abstractmethod
    def _outcome_columns(self, y: Any) -> Floats:
        """What comes before the regressors in each row."""


def outcome_name(y: Any) -> str:
    return f"the outcome {y.name!r}" if getattr(y, "name", None) is not None else "y"


class Formula:
    """A formula, with the categories and transforms that it learned from the first data."""

    def __init__(self, text: str, data: Any) -> None:
        if not isinstance(data, pd.DataFrame):
            raise InputError(f"data must be a DataFrame, not {type(data).__name__}")
        if not isinstance(text, str) or text.count("~") != 1 or not text.split("~")[0].strip():
            raise InputError(f"the formula must look like 'y ~ x1 + x2', not {text!r}")
        self._text = text
        self._left, self._right = (side.strip() for side in text.split("~"))
        self._spec: Any = None

    def apply(self, data: pd.DataFrame) -> tuple[pd.DataFrame, pd.Series]:
        if (name := self._left.strip("`")) in data:
            outcome = data[name]  # As it is, so that a logit sees its categories.
        else:
            matrix = self._matrix(f"0 + {self._left}", data)
            if matrix.shape[1] != 1:
                raise InputError(f"the left side of {self._text!r} must be one column")
            outcome = matrix.iloc[:, 0]
        return self.regressors(data), outcome

    def regressors(self, data: pd.DataFrame) -> pd.DataFrame:
        others = data.drop(columns=self._left.strip("`"), errors="ignore")
        matrix = self._matrix(self._spec or self._right, others)
        self._spec = matrix.model_spec
        return pd.DataFrame(matrix.to_numpy(), index=data.index, columns=list(matrix.columns))

    def _matrix(self, spec: Any, data: pd.DataFrame) -> Any:
        import warnings

        import formulaic
        from formulaic.errors import DataMismatchWarning

        try:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("error", DataMismatchWarning)  # An unseen category.
                matrix = formulaic.model_matrix(spec, data, context={}, na_action="ignore")
        except Exception as error:
            reason = str(error).splitlines()[0]
            raise InputError(
                f"the formula {self._text!r} cannot be used: {reason} "
                f"The columns are {', '.join(map(str, data.columns))}"
            ) from error
        # A missing category would otherwise pass as the base category.
        for column in data.columns.intersection(list(matrix.model_spec.required_variables)):
            if (missing := np.flatnonzero(data[column].isna())).size:
                where = row_text(data, int(missing[0]))
                raise InputError(f"column {column!r} has a missing value (NaN) at {where}")
        return matrix
