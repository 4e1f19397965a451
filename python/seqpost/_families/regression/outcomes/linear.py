"""The registration of models/linear.cu."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from seqpost._data.series import finite_column
from seqpost._ground.errors import InputError, one_of
from seqpost._ground.types import Floats
from seqpost._model.abilities import HasResiduals
from seqpost._priors.terms import scalar

from ..coefficients import GPrior, constant_in, joint_prior
from ..command_line import RegressionSpec
from ..default_prior import Defaults
from ..inner import InnerRegression
from ..model import RegressionModel
from ..rows import outcome_name

# Under a g-prior, the scale of sigma's half-normal prior, in SDs of the outcome.
_SIGMA_REACH = 100


class _Linear(InnerRegression, HasResiduals):
    is_scaled_by_outcome = True

    def residuals(self, theta: Floats) -> Floats:
        p, errors = self.natural(theta), self.rows[:, :1] - self.means(theta, self.rows)
        return np.asarray(errors / (p["sigma"] if self.constants else np.sqrt(p["sigma2"])))

    def defaults(self) -> Defaults:
        """The others are for sigma2 as usual, for sigma2 under a g-prior, and for sigma."""
        outcomes = self.first_rows(self.rows[:, :1])
        size = float(np.sqrt(np.mean(outcomes**2))) or 1.0
        spread = float(outcomes.std()) or size
        has_intercept = (np.ptp(self.first_rows(self.regressors(self.rows)), axis=0) == 0).any()
        coefficients = self.coefficients(
            slope_sd=2.5 * (spread if has_intercept else size),
            intercept_sd=2.5 * size,
            outcome_mean=float(outcomes.mean()),
        )
        usual = scalar("sigma2", "lognorm", scale=spread**2 / 4, s=3.0)
        # This is flat in sigma. The intercept's g-prior has a height of 1 / sigma, so the two
        # together make Zellner's 1 / sigma2, and Bayes factors are his.
        flat = scalar("sigma2", "gamma", scale=2 * (_SIGMA_REACH * spread) ** 2, a=0.5)
        of_sigma = scalar("sigma", "lognorm", scale=spread / 2, s=1.5)
        return Defaults(coefficients, [usual, flat, of_sigma])

    def effect_unit(self) -> float:
        return float(self.as_repeated(self.rows[:, :1]).std())

    def outcome_columns(self, y: Any) -> Floats:
        return finite_column(y, outcome_name(y))


class LinearRegression(RegressionModel):
    """y = X b + sqrt(sigma2) e. With lags of y among the columns it is an autoregression.

    Args:
        X: the regressors. No intercept is added.
        y: the outcomes.
        prior: `NormalGamma` or `GPrior`; a distribution for every coefficient, a list with one
            each or a `multivariate_normal`; or a mapping by name, which may also hold "sigma2" or
            "sigma", "nu" and "coefficients". The default is scaled to the columns and to y.
        errors: "normal", or "t" for Student-t with nu degrees of freedom.
        weights: how many times each row was seen.
        missing: "drop" leaves out rows with a missing value, and the fit says how many.
    """

    __module__ = "seqpost"

    _kind = _Linear
    command_line = RegressionSpec(
        {"linear": "Linear regression, with --formula. Student-t errors are linear:t."},
        ("normal", "t"),
    )

    def __init__(
        self,
        X: Any,
        y: Any,
        prior: Any = None,
        *,
        errors: str = "normal",
        weights: Any = None,
        missing: str = "raise",
    ) -> None:
        model = self._inner = _Linear()
        model.name = model.entry = f"linear_{one_of('errors', errors, ('normal', 't'))}"
        model.options = {}
        X, y, _ = model.prepared(missing, X, y, weights=weights)
        regressors = model.read(X, y)
        outcomes, columns = model.first_rows(model.rows[:, :1]), tuple(model.options["columns"])
        if len(outcomes) > 1 and np.ptp(outcomes) == 0:
            raise InputError(f"{outcome_name(y)} is constant, so there is nothing to explain")
        defaults = model.defaults()
        usual, flat, of_sigma = defaults.others
        is_zellners = isinstance(joint_prior(prior), GPrior) and constant_in(regressors) is not None
        others = [flat if is_zellners else usual]
        if isinstance(prior, Mapping) and "sigma" in prior and "sigma" not in columns:
            others, model.constants = [of_sigma], (1.0,)
        if errors == "t":
            others.append(scalar("nu", "gamma", scale=10.0, a=2.0))
            model.cdf_particles = 128
        terms = defaults.coefficients.terms(prior, others)
        for term in terms:
            if term.names[0] in (others[0].names[0], "nu") and term.is_scalar:
                conditional = term.names[0] == terms[0].variance
                # Draws of the coefficients read sigma2 as the exponential of its theta.
                if term.support[0] < 0 or (conditional and term.support != (0, np.inf)):
                    raise InputError(
                        f"the prior of {term.names[0]} must be on the positive numbers"
                    )
        model.set_prior(prior, terms, defaults._replace(others=others[:1]))
