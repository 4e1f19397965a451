"""The registration of models/counts.cu."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import gammaln

from .._errors import InputError
from .._priors.prior import Prior
from .._priors.terms import Term, scalar
from .._types import Floats
from .compiled import BuiltIn
from .data import finite_column, row_text
from .regression import Regression, outcome_name
from .regression_priors import Coefficients

_OFFSET = 2


class _CountRegression(Regression):
    _source = BuiltIn("counts")
    _others: tuple[Term, ...] = ()

    def __init__(self, X: Any, y: Any, prior: Any = None, *, offset: Any = None) -> None:
        self._options = {"offset": offset is not None}
        regressors = self._read(X, y)
        if offset is not None:
            self._rows[:, _OFFSET] = _offsets(offset, self.size)
        columns = tuple(self._options["columns"])
        terms = Coefficients(columns, regressors, columns, np.eye(1)).terms(prior, self._others)
        if self._others and terms[-1].is_scalar and terms[-1].support[0] < 0:
            raise InputError("the prior of alpha must be on the positive numbers")
        self._prior = Prior(terms)

    def _outcome_columns(self, y: Any) -> Floats:
        counts = finite_column(y, outcome_name(y))
        if (bad := np.flatnonzero((counts < 0) | (counts != np.round(counts)))).size:
            raise InputError(
                f"{outcome_name(y)} is {counts[bad[0]]:g} at {row_text(y, int(bad[0]))}; "
                "a count is a whole number, 0 or more"
            )
        return np.column_stack([counts, gammaln(counts + 1), np.zeros_like(counts)])

    def _read_new(self, new: Any) -> tuple[Floats, pd.DatetimeIndex | None]:
        data, offset = self._split_offset(new, "new data")
        rows, dates = super()._read_new(data)
        rows[:, _OFFSET] = _offsets(offset, len(rows))
        return rows, dates

    def _future_rows(self, count: int, exog: Any) -> Floats:
        data, offset = self._split_offset(exog, "exog")
        rows = super()._future_rows(count, data)
        rows[:, _OFFSET] = _offsets(offset, count)
        return rows

    def _split_offset(self, given: Any, what: str) -> tuple[Any, Any]:
        if not self._options["offset"]:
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


class PoissonRegression(_CountRegression):
    """Counts with mean exp(offset + X b). `X` and `prior` are as for `Logit`."""

    __module__ = "seqpost"

    _name = _entry = "poisson"


class NegativeBinomialRegression(_CountRegression):
    """Counts with mean exp(offset + X b) and variance mean + alpha mean^2.

    `X` and `prior` are as for `Logit`; a mapping may also hold "alpha" and "coefficients".
    """

    __module__ = "seqpost"

    _name = _entry = "negative_binomial"
    _others = (scalar("alpha", "lognorm", scale=0.5, s=2.0),)
