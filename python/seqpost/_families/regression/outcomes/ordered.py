"""The registration of models/ordered.cu."""

import dataclasses
import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from seqpost._ground.errors import InputError
from seqpost._priors.reading import in_order, read_term
from seqpost._priors.terms import Term, scalar

from ..coefficients import constant_in
from ..command_line import RegressionSpec
from ..default_prior import Defaults
from ..formula.categories import label
from ..model import RegressionModel
from ..rows import outcome_name
from .logit import Choices, outcome_series

_MOST_OUTCOMES = 100


def _in_their_order(y: Any) -> list[Any]:
    values = outcome_series(y)
    if isinstance(values.dtype, pd.CategoricalDtype) and values.cat.ordered:
        return list(values.cat.remove_unused_categories().cat.categories)
    distinct = np.asarray(values.unique())
    if distinct.dtype.kind not in "fiub":
        raise InputError(
            f"{outcome_name(y)} is text, which has no order. Give outcomes= from lowest to highest, or an "
            f"ordered categorical. Its values are {', '.join(sorted(map(str, distinct)))[:300]}"
        )
    return sorted(distinct)


class _Ranks(Choices):
    def cutpoint_names(self) -> list[str]:
        pairs = itertools.pairwise(self.options["outcomes"])
        return [f"cutpoint({low}|{high})" for low, high in pairs]

    def defaults(self) -> Defaults:
        plain = self.coefficients()
        x, whole = plain.regressors, plain.all_regressors
        # The cutpoints allow for an index that is far from zero at the columns' means.
        reach = float(np.hypot(5, 2.5 * np.linalg.norm(x.mean(axis=0) / x.std(axis=0))))
        cutpoints = _sorted([scalar(name, "norm", scale=reach) for name in self.cutpoint_names()])
        centred = dataclasses.replace(
            plain, regressors=x - x.mean(axis=0), all_regressors=whole - whole.mean(axis=0)
        )
        return Defaults(centred, [cutpoints])


def _sorted(cutpoints: list[Term]) -> Term:
    return in_order(cutpoints) if len(cutpoints) > 1 else cutpoints[0]


class _OrderedRegression(RegressionModel):
    _kind = _Ranks
    _law: str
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
        X, y, _ = model.prepared(missing, X, y, weights=weights)
        labels = [
            label(int(v) if isinstance(v, bool | np.bool_) else v)
            for v in (_in_their_order(y) if outcomes is None else outcomes)
        ]
        if not 2 <= len(set(labels)) == len(labels) <= _MOST_OUTCOMES:
            raise InputError(
                f"an ordered model needs 2 to {_MOST_OUTCOMES} distinct outcomes, and "
                f"{outcome_name(y)} has {len(set(labels)):,}"
            )
        model.options, model.constants = {"outcomes": labels}, (len(labels) - 1,)
        x, columns = model.read(X, y), tuple(model.options["columns"])
        if (is_constant := np.ptp(x, axis=0) == 0).any():
            raise InputError(
                f"column {columns[is_constant.argmax()]!r} is constant, and the cutpoints stand "
                "for the intercept; drop it"
            )
        if (constant := constant_in(x)) is not None:
            used = np.flatnonzero(np.abs(constant) * x.std(axis=0) > 1e-8)
            raise InputError(
                f"the columns {', '.join(repr(columns[j]) for j in used)} add up to a constant, "
                "and the cutpoints stand for the intercept; drop one of them"
            )
        changes = dict(prior) if isinstance(prior, Mapping) else {"coefficients": prior}
        defaults = model.defaults()
        cutpoints = defaults.others
        if (law := changes.pop("cutpoints", None)) is not None:
            cutpoints = [_sorted([read_term(name, law) for name in model.cutpoint_names()])]
        model.set_prior(prior, defaults.coefficients.terms(changes, cutpoints), defaults)


class OrderedLogit(_OrderedRegression):
    """P(y <= k) = F(c_k - X b), for the logistic F. There is no intercept.

    Args:
        y: numbers, an ordered categorical, or any labels with `outcomes`.
        prior: as for `Logit`. In a mapping, "cutpoints" is the law of each before they are sorted.
        outcomes: the possible outcomes, from lowest to highest.
    """

    __module__ = "seqpost"
    _law = "ordered_logit"
    command_line = RegressionSpec(
        {"ologit": "Ordered logit, with --formula. For text, ologit:order=low<mid<high."},
        ("order=",),
    )


class OrderedProbit(_OrderedRegression):
    """As `OrderedLogit`, for the normal F."""

    __module__ = "seqpost"
    _law = "ordered_probit"
    command_line = RegressionSpec(
        {"oprobit": "Ordered probit, with --formula. For text, oprobit:order=low<mid<high."},
        ("order=",),
    )
