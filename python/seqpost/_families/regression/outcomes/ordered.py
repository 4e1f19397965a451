"""Regressions for ordered outcomes, whose kernels are in models/ordered.cu."""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from seqpost._ground.errors import InputError
from seqpost._priors.linked import sloped_term
from seqpost._priors.reading import ordered_term, read_term
from seqpost._priors.terms import Term, scalar

from ..coefficients import prior_by_name
from ..command_line import RegressionSpec
from ..default_prior import Defaults
from ..model import RegressionModel
from ..sample import outcome_name, prepare_sample
from ..standardising import constant_coefficients
from .choices import Choices, class_label, outcome_series

# Each outcome adds a cutpoint. With more than this, the outcome is probably a measurement.
_MOST_OUTCOMES = 100
# A cutpoint's default prior has this SD, about the linear predictor at the columns' means.
_CUTPOINT_SD = 5
# An error lists the outcome's values in at most this many characters.
_LONGEST_LIST = 300


class _Ranks(Choices):
    """A regression whose classes are in order, with a cutpoint between each and the next."""

    def cutpoint_names(self) -> list[str]:
        return [f"cutpoint({low}|{high})" for low, high in itertools.pairwise(self.outcome_labels)]

    def favoured(self) -> str:
        return f"higher outcomes, up to {self.outcome_labels[-1]!r},"

    def defaults(self) -> Defaults:
        uncentred = self.coefficients()
        x, whole = uncentred.scaling_regressors, uncentred.all_regressors
        # The cutpoints move with the linear predictor at the columns' means, as an intercept's prior
        # does. So a column's origin changes no outcome's prior probability, and no Bayes factor.
        means = dict(zip(uncentred.names, x.mean(axis=0).tolist(), strict=True))
        cutpoints = [scalar(name, "norm", scale=_CUTPOINT_SD) for name in self.cutpoint_names()]
        if means:
            cutpoints = [sloped_term(cutpoint, means) for cutpoint in cutpoints]
        centred = dataclasses.replace(
            uncentred,
            scaling_regressors=x - x.mean(axis=0),
            all_regressors=whole - whole.mean(axis=0),
        )
        return Defaults(centred, [_sorted(cutpoints)])

    def require_no_intercept(self) -> None:
        """Refuses regressors that can make a constant, since the cutpoints stand for it."""
        x = self.scaling_regressors()
        is_constant = np.ptp(x, axis=0) == 0
        if is_constant.any():
            raise InputError(
                f"column {self.columns[is_constant.argmax()]!r} is constant, and the cutpoints stand "
                "for the intercept; drop it"
            )
        constant = constant_coefficients(x)
        if constant is not None:
            involved = np.flatnonzero(np.abs(constant) * x.std(axis=0) > 1e-8)
            raise InputError(
                f"the columns {', '.join(repr(self.columns[j]) for j in involved)} add up to a "
                "constant, and the cutpoints stand for the intercept; drop one of them"
            )


class _OrderedRegression(RegressionModel):
    """The constructor that the ordered logit and the ordered probit share."""

    _kind = _Ranks
    _law: ClassVar[str]
    _has_intercept = False

    def __init__(
        self,
        X: Any,
        y: Any,
        prior: Any = None,
        *,
        outcomes: Sequence[Any] | None = None,
        weights: Any = None,
        missing: str = "raise",
    ) -> None:
        model = self._inner = _Ranks()
        model.name = model.entry = self._law
        sample = prepare_sample(X, y, missing, weights=weights)
        if outcomes is None:
            outcomes = _outcomes_in_order(sample.y)
        labels = [class_label(outcome) for outcome in outcomes]
        if len(set(labels)) < len(labels) or not 2 <= len(labels) <= _MOST_OUTCOMES:
            raise InputError(
                f"an ordered model needs 2 to {_MOST_OUTCOMES} distinct outcomes, and "
                f"{outcome_name(sample.y)} has {len(set(labels)):,}"
            )
        model.outcome_labels = labels
        model.constants = (len(labels) - 1,)
        model.read(sample)
        model.require_no_intercept()

        defaults = model.defaults()
        changes = prior_by_name(prior)
        law = changes.pop("cutpoints", None)
        cutpoints = defaults.others
        if law is not None:
            cutpoints = [_sorted([read_term(name, law) for name in model.cutpoint_names()])]
        model.set_prior(prior, defaults.coefficients.whole_prior(changes, cutpoints), defaults)


class OrderedLogit(_OrderedRegression):
    """Logistic regression for an ordered outcome, such as a rating: P(y <= k) = F(c_k - X b).

    F is the logistic distribution function, so a positive coefficient makes higher outcomes likelier.
    The cutpoints c_k stand for the intercept. `from_formula` builds it from a frame.

    Args:
        X: The regressors, with a row for each observation and no constant column.
        y: The outcomes: numbers, an ordered categorical, or any labels with `outcomes`.
        prior: Any prior that `Logit` takes. In a mapping, "cutpoints" is the distribution of each
            cutpoint before they are sorted.
        outcomes: The possible outcomes, from lowest to highest.
        weights: How many times each row was seen.
        missing: "drop" leaves out rows with a missing value, and the fit says how many. With
            "raise" they are an error.

    Examples:
        >>> import seqpost as sp
        >>> model = sp.OrderedLogit.from_formula("party ~ age", sp.datasets.election())
        >>> model.parameter_names[:2]
        ('age', 'cutpoint(strong Democrat|weak Democrat)')
    """

    __module__ = "seqpost"

    _law = "ordered_logit"
    command_line = RegressionSpec(
        {"ologit": "Ordered logit, with --formula. For text, ologit:order=low<mid<high."},
        takes=("order=",),
    )


class OrderedProbit(_OrderedRegression):
    """Probit regression for an ordered outcome, such as a rating: P(y <= k) = F(c_k - X b).

    It is `OrderedLogit` with the standard normal distribution function for F.

    Args:
        X: The regressors, with a row for each observation and no constant column.
        y: The outcomes: numbers, an ordered categorical, or any labels with `outcomes`.
        prior: Any prior that `OrderedLogit` takes.
        outcomes: The possible outcomes, from lowest to highest.
        weights: How many times each row was seen.
        missing: "drop" leaves out rows with a missing value, and the fit says how many. With
            "raise" they are an error.

    Examples:
        >>> import seqpost as sp
        >>> model = sp.OrderedProbit.from_formula("conservatism ~ age", sp.datasets.election())
        >>> model.parameter_names[:3]
        ('age', 'cutpoint(1|2)', 'cutpoint(2|3)')
    """

    __module__ = "seqpost"

    _law = "ordered_probit"
    command_line = RegressionSpec(
        {"oprobit": "Ordered probit, with --formula. For text, oprobit:order=low<mid<high."},
        takes=("order=",),
    )


def _sorted(cutpoints: list[Term]) -> Term:
    """Returns the prior of these cutpoints once they are sorted."""
    return ordered_term(cutpoints) if len(cutpoints) > 1 else cutpoints[0]


def _outcomes_in_order(y: Any) -> list[Any]:
    """Returns the outcomes that occur, from lowest to highest. Plain text has no such order."""
    values = outcome_series(y)
    if isinstance(values.dtype, pd.CategoricalDtype) and values.cat.ordered:
        return list(values.cat.remove_unused_categories().cat.categories)
    distinct = np.asarray(values.unique())
    if distinct.dtype.kind not in "fiub":
        listed = ", ".join(sorted(map(str, distinct)))[:_LONGEST_LIST]
        raise InputError(
            f"{outcome_name(y)} is text, which has no order. Give outcomes= from lowest to highest, "
            f"or an ordered categorical. Its values are {listed}"
        )
    return sorted(distinct)
