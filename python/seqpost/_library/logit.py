"""The registration of models/logit.cu."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import softmax

from .._ground.errors import InputError
from .._ground.types import Floats
from .._models.compiled import BuiltIn
from .._reading.series import row_text
from .categories import look_alike_warnings
from .coefficients import Coefficients, require_few
from .regression import Regression, RegressionModel, outcome_name


class _Logit(Regression):
    source = BuiltIn("logit")
    is_return = False

    def expected(self, p: Mapping[str, Floats], rows: Floats) -> Floats:
        return np.asarray(softmax(np.pad(self.indices(p, rows), ((1, 0), (0, 0), (0, 0))), axis=0))

    def residuals(self, theta: Floats) -> Floats:
        """Pearson's, for an outcome other than the base."""
        base = self.expected(self.natural(theta), self.rows)[0].mean(axis=1, keepdims=True)
        return np.asarray((base - (self.rows[:, :1] == 0)) / np.sqrt(base * (1 - base) + 1e-300))

    def outcome_columns(self, y: Any) -> Floats:
        labels, values = self.options["outcomes"], _series(y)
        places = {text: place for place, text in enumerate(labels)}
        codes = values.map({v: places.get(_label(v), -1) for v in values.unique()})
        if (unknown := np.flatnonzero(codes.to_numpy(float) < 0)).size:
            row = int(unknown[0])
            raise InputError(
                f"{outcome_name(y)} is {values.iloc[row]} at {row_text(y, row)}, "
                f"but the outcomes are {', '.join(labels)}"
            )
        return codes.to_numpy(float)


class Logit(RegressionModel):
    """Binary or multinomial logit.

    Args:
        X: the regressors. No intercept is added.
        y: 0 and 1, or any whole numbers, strings or categories.
        prior: a `GPrior`, a distribution for every coefficient, a list with one each, a
            `multivariate_normal`, or a mapping by name. The default is scaled to the columns.
        outcomes: the possible outcomes, with the base first. By default, those in y, sorted.
        missing: "drop" leaves out rows with a missing value, and the fit says how many.

    With more than two outcomes, the coefficient of column x for outcome c is named "x[c]".
    """

    __module__ = "seqpost"

    _kind = _Logit

    def __init__(
        self,
        X: Any,
        y: Any,
        prior: Any = None,
        *,
        outcomes: Sequence[Any] | None = None,
        missing: str = "raise",
    ) -> None:
        model = self._definition = _Logit()
        X, y, _ = model.prepared(missing, X, y)
        labels = _observed(y) if outcomes is None else [_label(value) for value in outcomes]
        if len(labels) < 2 or len(set(labels)) < len(labels):
            raise InputError(f"a logit needs two or more distinct outcomes, not {labels}")
        model.options = {"outcomes": labels}
        regressors = model.read(X, y)
        cause = f"{outcome_name(y)} has {len(labels):,} values, which make"
        require_few(regressors.shape[1] * (len(labels) - 1), cause)
        model.warnings += tuple(look_alike_warnings(outcome_name(y), labels))
        columns = names = tuple(model.options["columns"])
        model.name, model.entry = "logit", "logit_binary"
        if len(labels) > 2:
            names = tuple(f"{column}[{label}]" for label in labels[1:] for column in columns)
            model.name, model.entry = "multinomial_logit", "logit_multinomial"
            model.constants = (len(labels),)
        between = np.eye(len(labels) - 1) + 1
        coefficients = Coefficients(names, regressors, columns, between)
        model.set_prior(coefficients.terms(prior, []), coefficients)


def _label(value: Any) -> str:
    is_number = isinstance(value, bool | int | float | np.number | np.bool_)
    return str(int(value)) if is_number and float(value).is_integer() else str(value)


def _series(y: Any) -> pd.Series:
    if not isinstance(y, pd.Series) and np.ndim(y) == 2 and np.shape(y)[1] == 1:
        y = y.iloc[:, 0] if isinstance(y, pd.DataFrame) else np.ravel(y)
    if np.ndim(y) != 1 or not len(y):
        raise InputError(f"y must be one column of outcomes, not of shape {np.shape(y)}")
    values = pd.Series(y)
    if (missing := np.flatnonzero(values.isna())).size:
        where = row_text(y, int(missing[0]))
        raise InputError(f"{outcome_name(y)} has a missing value (NaN) at {where}")
    return values


def _observed(y: Any) -> list[str]:
    values = _series(y)
    if values.dtype.kind in "fiub":
        numbers = values.to_numpy(float)
        if (odd := np.flatnonzero(~np.isfinite(numbers) | (numbers != np.round(numbers)))).size:
            raise InputError(
                f"{outcome_name(y)} is {numbers[odd[0]]} at {row_text(y, int(odd[0]))}; "
                "a logit's outcomes are whole numbers or labels"
            )
        distinct = np.unique(numbers)
        if set(distinct) <= {0, 1}:
            return ["0", "1"]
        # A stray code, such as 99 for "unknown", should not quietly become an outcome.
        if len(distinct) > 2 and (jumps := np.flatnonzero(np.diff(distinct) > 1)).size:
            below = numbers <= distinct[jumps[0]]
            stray = distinct[jumps[0] + (below.mean() >= 0.5)]
            raise InputError(
                f"{outcome_name(y)} is {stray:g} at {row_text(y, int(np.argmax(numbers == stray)))}, "
                "apart from the other codes; if it is a real outcome, list them all in outcomes="
            )
    return [_label(value) for value in pd.Categorical(values).remove_unused_categories().categories]
