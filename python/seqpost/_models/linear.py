"""The registration of models/linear.cu."""

from typing import Any

import numpy as np

from .._errors import InputError, one_of
from .._priors.prior import Prior
from .._priors.terms import scalar
from .._types import Floats
from .compiled import BuiltIn
from .data import finite_column
from .regression import Regression, outcome_name
from .regression_priors import Coefficients


class LinearRegression(Regression):
    """y = X b + sqrt(sigma2) e. With lags of y among the columns it is an autoregression.

    Args:
        X: the regressors. No intercept is added.
        y: the outcomes.
        prior: `NormalGamma` or `GPrior`; a distribution for every coefficient, a list with one
            each or a `multivariate_normal`; or a mapping by name, which may also hold "sigma2",
            "nu" and "coefficients". The default is scaled to the columns and to y.
        errors: "normal", or "t" for Student-t with nu degrees of freedom.
    """

    __module__ = "seqpost"

    _source = BuiltIn("linear")

    def __init__(self, X: Any, y: Any, prior: Any = None, *, errors: str = "normal") -> None:
        self._name = self._entry = f"linear_{one_of('errors', errors, ('normal', 't'))}"
        self._options = {}
        regressors = self._read(X, y)
        outcomes, columns = self._rows[:, 0], tuple(self._options["columns"])
        if len(outcomes) > 1 and np.ptp(outcomes) == 0:
            raise InputError(f"{outcome_name(y)} is constant, so there is nothing to explain")
        size = float(np.sqrt(np.mean(outcomes**2))) or 1.0
        spread = float(outcomes.std()) or size
        others = [scalar("sigma2", "lognorm", scale=spread**2 / 4, s=3.0)]
        if errors == "t":
            others.append(scalar("nu", "gamma", scale=10.0, a=2.0))
            self._cdf_particles = 128
        has_intercept = (np.ptp(regressors, axis=0) == 0).any()
        slope_sd = 2.5 * (spread if has_intercept else size)
        coefficients = Coefficients(columns, regressors, columns, np.eye(1), slope_sd, 2.5 * size)
        terms = coefficients.terms(prior, others)
        for term in terms:
            if term.names[0] in ("sigma2", "nu") and term.is_scalar:
                conditional = term.names[0] == terms[0].variance
                # Draws of the coefficients read sigma2 as the exponential of its theta.
                if term.support[0] < 0 or (conditional and term.support != (0, np.inf)):
                    raise InputError(
                        f"the prior of {term.names[0]} must be on the positive numbers"
                    )
        self._prior = Prior(terms)

    def _outcome_columns(self, y: Any) -> Floats:
        return finite_column(y, outcome_name(y))
