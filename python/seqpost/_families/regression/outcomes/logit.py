"""Logistic regression, whose kernels are in models/logit.cu and models/binomial.cu."""

from collections.abc import Sequence
from typing import Any

from ..command_line import RegressionSpec
from ..model import RegressionModel
from ..sample import prepare_sample
from .choices import Choices, build_choices


class Logit(RegressionModel):
    """Logistic regression for two outcomes, for several, or for successes in some trials.

    The coefficients are log odds against the base outcome. With more than two outcomes, the
    coefficient of column x for outcome c is named "x[c]". `from_formula` builds it from a frame.

    Args:
        X: The regressors, with a row for each observation. No intercept is added.
        y: The outcomes: 0 and 1, or any whole numbers, strings or categories.
        prior: A `GPrior`; one distribution for every coefficient, a list with one for each, or a
            `multivariate_normal`; or a mapping by name. The default is scaled to the columns of X.
        outcomes: The possible outcomes, with the base first. By default they are those in y, sorted.
        trials: Makes y a count of successes in so many trials, given for each row or for all.
        weights: How many times each row was seen.
        missing: "drop" leaves out rows with a missing value, and the fit says how many. With
            "raise" they are an error.

    Examples:
        >>> import seqpost as sp
        >>> model = sp.Logit.from_formula("vote ~ conservatism", sp.datasets.election())
        >>> fit = sp.sample(model, nse=0.05, seed=1)
        >>> fit.predict({"conservatism": [2, 6]})["Dole"].round(1).tolist()
        [0.0, 0.8]
    """

    __module__ = "seqpost"

    _kind = Choices
    command_line = RegressionSpec(
        {"logit": "Logistic regression, with --formula. For counts, logit:trials=COLUMN."},
        takes=("trials=",),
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
        sample = prepare_sample(X, y, missing, trials=trials, weights=weights)
        self._inner = build_choices("logit", sample, prior, outcomes)
