"""The registration of models/counts.cu."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import gammaln

from .._ground.errors import InputError
from .._ground.types import Floats
from .._models.compiled import BuiltIn
from .._priors.prior import Prior
from .._priors.terms import Term, scalar
from .._reading.series import finite_column, row_text
from .coefficients import Coefficients
from .regression import Regression, RegressionModel, outcome_name

_OFFSET = 2


class _Counts(Regression):
    source = BuiltIn("counts")

    def outcome_columns(self, y: Any) -> Floats:
        counts = finite_column(y, outcome_name(y))
        if (bad := np.flatnonzero((counts < 0) | (counts != np.round(counts)))).size:
            raise InputError(
                f"{outcome_name(y)} is {counts[bad[0]]:g} at {row_text(y, int(bad[0]))}; "
                "a count is a whole number, 0 or more"
            )
        return np.column_stack([counts, gammaln(counts + 1), np.zeros_like(counts)])

    def read_new(self, new: Any) -> tuple[Floats, pd.DatetimeIndex | None]:
        data, offset = self._split_offset(new, "new data")
        rows, dates = super().read_new(data)
        rows[:, _OFFSET] = _offsets(offset, len(rows))
        return rows, dates

    def future_rows(self, count: int, exog: Any) -> Floats:
        data, offset = self._split_offset(exog, "exog")
        rows = super().future_rows(count, data)
        rows[:, _OFFSET] = _offsets(offset, count)
        return rows

    def _split_offset(self, given: Any, what: str) -> tuple[Any, Any]:
        if not self.options["offset"]:
            return given, 0.0
        if not isinstance(given, tuple) or len(given) < 2:
            raise InputError(
                f"this model has an offset, so {what} must be a tuple that ends in one"
            )
        return (given[0] if len(given) == 2 else given[:-1]), given[-1]


def _offsets(offset: Any, size: int) -> Floats:
    values = finite_column(offset, "offset")
    if len(values) not in (1, size):
        raise InputError(f"offset has {len(values):,} values, but there are {size:,} rows")
    return values


class _CountRegression(RegressionModel):
    _kind = _Counts
    _entry: str
    _others: tuple[Term, ...] = ()

    def __init__(self, X: Any, y: Any, prior: Any = None, *, offset: Any = None) -> None:
        model = self._definition = _Counts()
        model.name = model.entry = self._entry
        model.options = {"offset": offset is not None}
        regressors = model.read(X, y)
        if offset is not None:
            model.rows[:, _OFFSET] = _offsets(offset, model.size)
        columns = tuple(model.options["columns"])
        terms = Coefficients(columns, regressors, columns, np.eye(1)).terms(prior, self._others)
        if self._others and terms[-1].is_scalar and terms[-1].support[0] < 0:
            raise InputError("the prior of alpha must be on the positive numbers")
        model.prior = Prior(terms)


class PoissonRegression(_CountRegression):
    """Counts with mean exp(offset + X b). `X` and `prior` are as for `Logit`."""

    __module__ = "seqpost"

    _entry = "poisson"


class NegativeBinomialRegression(_CountRegression):
    """Counts with mean exp(offset + X b) and variance mean + alpha mean^2.

    `X` and `prior` are as for `Logit`; a mapping may also hold "alpha" and "coefficients".
    """

    __module__ = "seqpost"

    _entry = "negative_binomial"
    _others = (scalar("alpha", "lognorm", scale=0.5, s=2.0),)
