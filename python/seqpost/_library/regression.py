"""What the regression models share: reading regressors from arrays, DataFrames and formulas."""

import abc
from typing import Any, Self

import numpy as np
import pandas as pd

from .._ground.errors import InputError
from .._ground.types import Floats
from .._models.compiled import Compiled, CompiledModel
from .._priors.terms import NORMAL
from .._reading.series import dates_of, finite_table
from .formula import Formula


class Regression(Compiled):
    # Formulas are code, so this is never stored in a file.
    formula: Formula | None = None

    def is_ordered(self) -> bool:
        return self.dates is not None

    def has_one_peak(self) -> bool:
        """A log-concave likelihood under a normal prior has, and so has the conjugate model."""
        terms = self.prior.terms
        if self.entry == "linear_normal":
            return terms[0].variance is not None and terms[-1].family == "invgamma"
        concave = self.entry.startswith(("logit", "poisson"))
        return concave and all(term.family in ("norm", NORMAL) for term in terms)

    def read(self, X: Any, y: Any) -> Floats:
        """Checks and keeps the data, and returns the regressors."""
        regressors = finite_table(X, "X")
        if isinstance(X, pd.DataFrame):
            columns = [c if isinstance(c, str) else f"x{c}" for c in X.columns]
        else:
            columns = [f"x{j}" for j in range(regressors.shape[1])]
        self.options["columns"] = columns
        dates = dates_of(y) if dates_of(X) is None else dates_of(X)
        ordered = dates is not None and dates.is_unique and dates.is_monotonic_increasing
        self.set_data(self._joined(X, regressors, y), dates if ordered else None)
        return regressors

    def _joined(self, X: Any, regressors: Floats, y: Any) -> Floats:
        outcomes = self.outcome_columns(y)
        if len(outcomes) != len(regressors):
            raise InputError(f"X has {len(regressors):,} rows, but y has {len(outcomes):,}")
        labelled = all(isinstance(part, pd.Series | pd.DataFrame) for part in (X, y))
        if labelled and not X.index.equals(y.index):
            raise InputError("X and y have different indexes; align them, or pass plain arrays")
        return np.column_stack([outcomes, regressors])

    def _same_columns(self, X: Any, what: str) -> Floats:
        columns = self.options["columns"]
        if isinstance(X, pd.DataFrame) and all(isinstance(c, str) for c in X.columns):
            if set(columns) <= set(X.columns):
                X = X[columns]
            elif columns != [f"x{j}" for j in range(len(columns))]:
                raise InputError(f"{what} needs the columns {', '.join(columns)}")
        values = finite_table(X, what)
        if values.shape[1] != len(columns):
            raise InputError(f"{what} has {values.shape[1]} columns, not {len(columns)}")
        return values

    def read_new(self, new: Any) -> tuple[Floats, pd.DatetimeIndex | None]:
        if self.formula and isinstance(new, pd.DataFrame):
            new = self.formula.apply(new)
        if not (isinstance(new, tuple) and len(new) == 2):
            raise InputError(f"new data for {self.name} must be a pair (X, y)")
        X, y = new
        dates = dates_of(y) if dates_of(X) is None else dates_of(X)
        return self._joined(X, self._same_columns(X, "X"), y), dates

    def future_rows(self, count: int, exog: Any) -> Floats:
        if exog is None:
            raise InputError(f"{self.name} needs exog: a row of regressors for each step ahead")
        if self.formula and isinstance(exog, pd.DataFrame):
            exog = self.formula.regressors(exog)
        regressors = self._same_columns(exog, "exog")
        if len(regressors) != count:
            raise InputError(f"exog has {len(regressors)} rows, but the horizon is {count}")
        lead = self.rows.shape[1] - regressors.shape[1]
        return np.column_stack([np.zeros((count, lead)), regressors])

    @abc.abstractmethod
    def outcome_columns(self, y: Any) -> Floats:
        """What comes before the regressors in each row."""


class RegressionModel(CompiledModel):
    _definition: Regression

    @classmethod
    def from_formula(cls, formula: str, data: Any, **options: Any) -> Self:
        """Builds the model from a formula such as "y ~ x + C(region)" and a DataFrame.

        There is an intercept unless the formula has "- 1". A formula is Python code, so use only
        one that you trust.
        """
        parsed = Formula(formula, data)
        model = cls(*parsed.apply(data), **options)  # type: ignore[call-arg]
        model._definition.formula = parsed
        return model


def outcome_name(y: Any) -> str:
    return f"the outcome {y.name!r}" if getattr(y, "name", None) is not None else "y"
