"""The registration of models/logit.cu and models/binomial.cu."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import gammaln

from seqpost._data.series import row_text
from seqpost._ground.errors import InputError
from seqpost._ground.types import Floats
from seqpost._model.abilities import HasResiduals
from seqpost._model.measure import Measure

from ..coefficients import require_few
from ..command_line import RegressionSpec
from ..default_prior import Defaults
from ..formula.categories import look_alike_warnings
from ..inner import InnerRegression
from ..model import RegressionModel
from ..rows import outcome_name, whole_column

_TRIALS = 1
# Numbers with more values than this look like counts, and not like codes.
_MOST_CODES = 3


class Choices(InnerRegression, HasResiduals):
    """Its outcome is one of the labels in `options["outcomes"]`, or else successes in some trials."""

    is_return = False
    needs = ("trials",)

    def measure(self) -> Measure:
        found = dataclasses.replace(super().measure(), is_discrete=True)
        if "outcomes" in self.options:
            return dataclasses.replace(found, categories=tuple(self.options["outcomes"]))
        return dataclasses.replace(found, trials=self.rows[:, _TRIALS])

    def residuals(self, theta: Floats) -> Floats:
        """Pearson's: for the successes, or for an outcome other than the base."""
        rows, is_count = self.rows.copy(), "outcomes" not in self.options
        rows[:, 0], trials = 0, rows[:, [_TRIALS]] if is_count else 1
        mean = self.means(theta, rows).mean(axis=1, keepdims=True)
        errors = self.rows[:, :1] - mean if is_count else mean - (self.rows[:, :1] == 0)
        return np.asarray(errors / np.sqrt(mean * (1 - mean / np.maximum(trials, 1)) + 1e-300))

    def defaults(self) -> Defaults:
        """There is an equation for each outcome but the base."""
        labels, names = self.options.get("outcomes", ["0", "1"]), self.options["columns"]
        if len(labels) > 2:
            names = [f"{column}[{label}]" for label in labels[1:] for column in names]
        return Defaults(self.coefficients(names=tuple(names), between=np.eye(len(labels) - 1) + 1))

    def coefficient_names(self) -> tuple[str, ...]:
        if self.law != "logit_multinomial":
            return super().coefficient_names()
        labels = self.outcome_labels[1:]
        return tuple(f"{column}[{label}]" for label in labels for column in self.columns)

    def with_one_trial(self, rows: Floats) -> Floats:
        if self.outcome_labels:
            return rows
        rows = rows.copy()
        rows[:, _TRIALS] = 1
        return rows

    def effects_in_words(self) -> str:
        if not self.outcome_labels:
            return "the chance of success, averaged over the trials"
        if len(self.outcome_labels) == 2:
            return f"the probability of {self.outcome_labels[1]}, averaged over the rows"
        return "each outcome's probability, averaged over the rows"

    def shows_overdispersion(self) -> bool:
        return "outcomes" not in self.options and bool(self.rows[:, _TRIALS].max() > 1)

    def fill(self, rows: Floats, name: str, given: Any, has_outcomes: bool) -> None:
        rows[:, _TRIALS] = whole_column(given, name)
        k, n = rows[:, :2].T
        if (bad := np.flatnonzero(k > n)).size:
            raise InputError(
                f"there are {k[bad[0]]:g} successes in {n[bad[0]]:g} trials at {row_text(given, int(bad[0]))}"
            )
        rows[:, 2] = gammaln(n + 1) - gammaln(k + 1) - gammaln(n - k + 1)

    def assembled(self, X: Any, extras: Any, offset: Any, what: str) -> Floats:
        """With no trials given there is one, so the mean is a probability."""
        rows = super().assembled(X, extras, offset, what)
        if "outcomes" not in self.options and not rows[:, _TRIALS].any():
            rows[:, _TRIALS] = 1
        return rows

    def outcome_counts(self, rows: Floats) -> Floats:
        weights = super().outcome_counts(rows)
        return weights if "outcomes" in self.options else weights * rows[:, _TRIALS]

    def outcome_columns(self, y: Any) -> Floats:
        if "outcomes" not in self.options:
            return np.pad(whole_column(y, outcome_name(y))[:, None], [(0, 0), (0, 2)])
        labels, values = self.options["outcomes"], outcome_series(y)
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
        trials: makes y a count of successes in so many trials, for each row or for all.
        weights: how many times each row was seen.
        missing: "drop" leaves out rows with a missing value, and the fit says how many.

    With more than two outcomes, the coefficient of column x for outcome c is named "x[c]".
    """

    __module__ = "seqpost"

    _kind = Choices
    command_line = RegressionSpec(
        {"logit": "Logistic regression, with --formula. For counts, logit:trials=COLUMN."},
        ("trials=",),
    )

    def __init__(
        self,
        X: Any,
        y: Any,
        prior: Any = None,
        *,
        outcomes: Sequence[Any] | None = None,
        trials: Any = None,
        weights: Any = None,
        missing: str = "raise",
    ) -> None:
        model = self._inner = Choices()
        X, y, _ = model.prepared(missing, X, y, trials=trials, weights=weights)
        set_up_choices(model, "logit", X, y, prior, outcomes)


def set_up_choices(
    model: Choices, link: str, X: Any, y: Any, prior: Any, outcomes: Sequence[Any] | None
) -> None:
    model.name, model.entry, labels = link, "logit_binary" if link == "logit" else link, ["0", "1"]
    if model.has_extra("trials"):
        if outcomes is not None:
            raise InputError("with trials= the outcome counts successes, so it takes no outcomes=")
        model.name = model.entry = f"binomial_{link}"
        model.options = {}
    else:
        labels = _observed(y) if outcomes is None else [_label(value) for value in outcomes]
        if len(labels) < 2 or len(set(labels)) < len(labels):
            raise InputError(f"a {link} needs two or more distinct outcomes, not {labels}")
        model.options = {"outcomes": labels}
    regressors = model.read(X, y)
    cause = f"{outcome_name(y)} has {len(labels):,} values, which make"
    require_few(regressors.shape[1] * (len(labels) - 1), cause)
    model.warnings += tuple(look_alike_warnings(outcome_name(y), labels))
    if len(labels) > 2:
        model.name, model.entry = "multinomial_logit", "logit_multinomial"
        model.constants = (len(labels),)
    if len(labels) > 2 and outcomes is None and outcome_series(y).dtype.kind in "fiu":
        remark = (
            f"The {len(labels)} values of {outcome_name(y)} are taken as unordered classes, but look like "
            "counts. If they are, give trials=; if they are ranks, use sp.OrderedLogit; or "
            "confirm with outcomes=."
        )
        model.warnings += (remark,) * (len(labels) > _MOST_CODES)
        model.options["notes"] = [remark] * (len(labels) <= _MOST_CODES)
    defaults = model.defaults()
    model.set_prior(prior, defaults.coefficients.terms(prior, []), defaults)


def _label(value: Any) -> str:
    is_number = isinstance(value, bool | int | float | np.number | np.bool_)
    return str(int(value)) if is_number and float(value).is_integer() else str(value)


def outcome_series(y: Any) -> pd.Series:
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
    values = outcome_series(y)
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
                "apart from the other codes; if it is a real outcome, list them all in outcomes=. "
                "If they are counts of successes, give trials="
            )
    return [_label(value) for value in pd.Categorical(values).remove_unused_categories().categories]
