"""The registration of models/counts.cu."""

import dataclasses
from typing import Any

import numpy as np
from scipy.special import gammaln

from seqpost._data.frames import as_pandas, column_names
from seqpost._data.series import finite_column, finite_table, row_text
from seqpost._ground.errors import InputError
from seqpost._ground.types import Floats
from seqpost._model.abilities import HasResiduals
from seqpost._model.measure import Measure
from seqpost._priors.terms import Term, scalar

from ..command_line import RegressionSpec
from ..default_prior import Defaults
from ..inner import InnerRegression
from ..model import RegressionModel
from ..rows import outcome_name

_OFFSET = 2


class _Counts(InnerRegression, HasResiduals):
    is_return = False

    def measure(self) -> Measure:
        return dataclasses.replace(super().measure(), is_discrete=True)

    def outcome_columns(self, y: Any) -> Floats:
        counts = finite_column(y, outcome_name(y))
        if (bad := np.flatnonzero((counts < 0) | (counts != np.round(counts)))).size:
            raise InputError(
                f"{outcome_name(y)} is {counts[bad[0]]:g} at {row_text(y, int(bad[0]))}; "
                "a count is a whole number, 0 or more"
            )
        return np.column_stack([counts, gammaln(counts + 1), np.zeros_like(counts)])

    def split_offset(self, given: Any, what: str) -> tuple[Any, Any]:
        if not self.options["offset"]:
            return given, None
        X = given[0] if isinstance(given, tuple) else given
        if (column := self.options.get("offset_column")) in column_names(X):
            offset = X[column]
        elif isinstance(given, tuple) and len(given) >= 2:
            given, offset = (given[0] if len(given) == 2 else given[:-1]), given[-1]
        else:
            raise InputError(
                f"this model has an offset, so {what} must be a tuple that ends in one"
            )
        return given, _log_of(offset) if self.options.get("exposure") else offset

    def with_offset(self, rows: Floats, offset: Any) -> Floats:
        values = finite_column(0.0 if offset is None else offset, "offset")
        if len(values) not in (1, len(rows)):
            raise InputError(f"offset has {len(values):,} values, but there are {len(rows):,} rows")
        rows[:, _OFFSET] = values
        return rows

    def defaults(self) -> Defaults:
        """A change of the exposure's units shifts the offset, so the prior is centred against it."""
        centre = -float(self.first_rows(self.rows[:, [_OFFSET]]).mean())
        return Defaults(self.coefficients(centre=centre))

    def shows_overdispersion(self) -> bool:
        return self.law == "poisson"

    def residuals(self, theta: Floats) -> Floats:
        mean = self.means(theta, self.rows)
        alpha = self.natural(theta)["alpha"] if self.law == "negative_binomial" else 0
        return np.asarray((self.rows[:, :1] - mean) / np.sqrt(mean + alpha * mean**2))


def _log_of(exposure: Any) -> Any:
    values = finite_table(exposure := as_pandas(exposure), "exposure", allow_missing=True)
    if (bad := np.argwhere(values <= 0)).size:
        raise InputError(f"exposure is not positive at {row_text(exposure, int(bad[0, 0]))}")
    return np.log(exposure)


class _CountRegression(RegressionModel):
    _kind = _Counts
    _entry: str
    _others: tuple[Term, ...] = ()

    _takes_offset = True

    def __init__(
        self,
        X: Any,
        y: Any,
        prior: Any = None,
        *,
        offset: Any = None,
        exposure: Any = None,
        weights: Any = None,
        missing: str = "raise",
    ) -> None:
        model = self._inner = _Counts()
        model.name = model.entry = self._entry
        if offset is not None and exposure is not None:
            raise InputError("give offset or exposure, whose log is an offset, but not both")
        given = exposure if offset is None else offset
        model.options = {"offset": given is not None, "exposure": exposure is not None}
        if isinstance(given, str):
            if given not in column_names(X := as_pandas(X)):
                raise InputError(f"the offset or exposure is {given!r}, but X has no such column")
            model.options["offset_column"], given, X = given, X[given], X.drop(columns=given)
        X, y, offset = model.prepared(
            missing, X, y, given if exposure is None else _log_of(given), weights=weights
        )
        model.read(X, y)
        model.with_offset(model.rows, offset)
        defaults = model.defaults()
        terms = defaults.coefficients.terms(prior, self._others)
        if self._others and terms[-1].is_scalar and terms[-1].support[0] < 0:
            raise InputError("the prior of alpha must be on the positive numbers")
        model.set_prior(prior, terms, defaults)


class PoissonRegression(_CountRegression):
    """Counts with mean exp(offset + X b). `X`, `prior`, `weights` and `missing` are as for `Logit`.

    `offset` is an array, a Series that is aligned by its index, or the name of a column of X.
    `exposure` is the same, but its log is the offset.
    """

    __module__ = "seqpost"

    _entry = "poisson"
    command_line = RegressionSpec(
        {"poisson": "Poisson regression, with --formula, as in poisson:exposure=COLUMN."},
        ("exposure=",),
    )


class NegativeBinomialRegression(_CountRegression):
    """Counts with mean exp(offset + X b) and variance mean + alpha mean^2.

    The arguments are as for `PoissonRegression`; a prior may also hold "alpha" and "coefficients".
    """

    __module__ = "seqpost"

    _entry = "negative_binomial"
    command_line = RegressionSpec(
        {"negbin": "Negative binomial regression, with --formula, as in negbin:exposure=COLUMN."},
        ("exposure=",),
    )
    _others = (scalar("alpha", "lognorm", scale=0.5, s=2.0),)
