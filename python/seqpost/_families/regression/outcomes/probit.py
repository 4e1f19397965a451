"""Probit regression, whose kernels are in models/probit.cu and models/binomial.cu."""

from collections.abc import Sequence
from typing import Any

from seqpost._ground.errors import InputError

from ..command_line import RegressionSpec
from ..model import RegressionModel
from ..sample import prepare_sample
from .choices import Choices, build_choices


class Probit(RegressionModel):
    """Probit regression for two outcomes, or for successes in some trials.

    The second outcome has the probability F(X b), where F is the standard normal distribution
    function. `from_formula` builds it from a frame.

    Args:
        X: The regressors, with a row for each observation. No intercept is added.
        y: The outcomes: 0 and 1, or any two whole numbers, strings or categories.
        prior: Any prior that `Logit` takes. The default is scaled to the columns of X.
        outcomes: The two outcomes, with the base first. By default they are those in y, sorted.
        trials: Makes y a count of successes in so many trials, given for each row or for all.
        weights: How many times each row was seen.
        missing: "drop" leaves out rows with a missing value, and the fit says how many. With
            "raise" they are an error.

    Examples:
        >>> import seqpost as sp
        >>> sp.Probit.from_formula("vote ~ conservatism + age", sp.datasets.election()).parameter_names
        ('Intercept', 'conservatism', 'age')
    """

    __module__ = "seqpost"

    _kind = Choices
    command_line = RegressionSpec(
        {"probit": "Probit regression, with --formula. For counts, probit:trials=COLUMN."},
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
        model = self._inner = build_choices("probit", sample, prior, outcomes)
        if len(model.outcome_labels) > 2:
            raise InputError(
                f"a probit has two outcomes, not {len(model.outcome_labels)}. For counts give "
                "trials=, and for ordered outcomes use sp.OrderedProbit"
            )
