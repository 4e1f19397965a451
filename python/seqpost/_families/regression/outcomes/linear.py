"""Linear regression, whose kernels are in models/linear.cu."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from seqpost._data.series import finite_column
from seqpost._ground.errors import InputError, one_of
from seqpost._ground.types import Floats
from seqpost._model.abilities import HasResiduals
from seqpost._priors.terms import Term, scalar

from ..coefficients import GPrior, joint_prior
from ..command_line import RegressionSpec
from ..default_prior import Defaults
from ..inner import InnerRegression
from ..model import RegressionModel
from ..sample import outcome_name, prepare_sample
from ..standardising import constant_coefficients

# Under a g-prior, sigma's half-normal prior has this scale, in SDs of the outcome.
_FLAT_SIGMA_SCALE = 100
# The Student-t distribution function is slow, so the PIT uses only this many particles of each group.
_T_CDF_PARTICLES = 128


class MeasuredOutcome(InnerRegression):
    """A regression whose outcome has units of its own, to which the default prior is scaled."""

    is_scaled_by_outcome = True

    def outcome_scales(self) -> tuple[float, float]:
        """Returns the outcome's root mean square and its SD, in the rows that scale the prior."""
        outcomes = self.scaling_rows(self.rows[:, :1])
        size = float(np.sqrt(np.mean(outcomes**2))) or 1.0
        return size, float(outcomes.std()) or size

    def effect_unit(self) -> float:
        return float(self.as_if_repeated(self.rows[:, :1]).std())


class _Linear(MeasuredOutcome, HasResiduals):
    """A linear regression. It has a constant only if its parameter is sigma, and not sigma2."""

    def outcome_columns(self, y: Any) -> Floats:
        return finite_column(y, outcome_name(y))

    def residuals(self, theta: Floats) -> Floats:
        draws = self.natural(theta)
        sigma = draws["sigma"] if self.constants else np.sqrt(draws["sigma2"])
        return np.asarray((self.rows[:, :1] - self.means(theta, self.rows)) / sigma)

    def defaults(self) -> Defaults:
        """Returns three others: for sigma2 as usual, for sigma2 under a g-prior, and for sigma."""
        size, sd = self.outcome_scales()
        has_intercept = (np.ptp(self.scaling_regressors(), axis=0) == 0).any()
        coefficients = self.coefficients(
            slope_sd=2.5 * (sd if has_intercept else size),
            intercept_sd=2.5 * size,
            outcome_mean=float(self.scaling_rows(self.rows[:, :1]).mean()),
        )
        usual = scalar("sigma2", "lognorm", scale=sd**2 / 4, s=3.0)
        # This is flat in sigma. The intercept's g-prior has a density proportional to 1 / sigma, so
        # the two together make Zellner's 1 / sigma2, and Bayes factors are his.
        flat = scalar("sigma2", "gamma", scale=2 * (_FLAT_SIGMA_SCALE * sd) ** 2, a=0.5)
        of_sigma = scalar("sigma", "lognorm", scale=sd / 2, s=1.5)
        return Defaults(coefficients, [usual, flat, of_sigma])


class LinearRegression(RegressionModel):
    """Linear regression: y = X b + sigma e, with normal or Student-t errors e.

    With lags of y among the columns it is an autoregression. `from_formula` builds it from a frame.

    Args:
        X: The regressors, with a row for each observation. No intercept is added.
        y: The outcomes.
        prior: A `NormalGamma` or a `GPrior`; one distribution for every coefficient, a list with
            one for each, or a `multivariate_normal`; or a mapping by name, which may also hold
            "coefficients", "nu", and "sigma2" or "sigma". The default is scaled to X and y.
        errors: "normal", or "t" for Student-t with `nu` degrees of freedom.
        weights: How many times each row was seen.
        missing: "drop" leaves out rows with a missing value, and the fit says how many. With
            "raise" they are an error.

    Examples:
        >>> import seqpost as sp
        >>> penguins = sp.datasets.penguins()
        >>> model = sp.LinearRegression.from_formula("body_mass ~ flipper_length", penguins)
        >>> fit = sp.sample(model, nse=0.05, seed=1)
        >>> round(fit.coefficients().loc["flipper_length", "mean"])  # grams per millimetre
        50
    """

    __module__ = "seqpost"

    _kind = _Linear
    command_line = RegressionSpec(
        {"linear": "Linear regression, with --formula. Student-t errors are linear:t."},
        takes=("normal", "t"),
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
        sample = prepare_sample(X, y, missing, weights=weights)
        model.read(sample)
        outcomes = model.scaling_rows(model.rows[:, :1])
        if len(outcomes) > 1 and np.ptp(outcomes) == 0:
            raise InputError(
                f"{outcome_name(sample.y)} is constant, so there is nothing to explain"
            )

        coefficients, (usual, flat, of_sigma) = model.defaults()
        has_g_prior = isinstance(joint_prior(prior), GPrior)
        if isinstance(prior, Mapping) and "sigma" in prior and "sigma" not in model.columns:
            noise = of_sigma
            model.constants = (1.0,)
        elif has_g_prior and constant_coefficients(model.scaling_regressors()) is not None:
            noise = flat
        else:
            noise = usual
        others = [noise]
        if errors == "t":
            others.append(scalar("nu", "gamma", scale=10.0, a=2.0))
            model.cdf_particles = _T_CDF_PARTICLES
        terms = coefficients.whole_prior(prior, others)
        _require_positive(terms, (noise.names[0], "nu"))
        model.set_prior(prior, terms, Defaults(coefficients, [noise]))


def _require_positive(terms: list[Term], names: tuple[str, ...]) -> None:
    """Refuses a prior that lets any of these parameters be negative."""
    for term in terms:
        name = term.names[0]
        if name not in names or not term.is_scalar:
            continue
        # Coefficients whose prior is scaled by sigma2 read it as the exponential of its theta, which
        # holds only if its support is all the positive numbers.
        scales_coefficients = name == terms[0].variance
        if term.support[0] < 0 or (scales_coefficients and term.support != (0, np.inf)):
            raise InputError(f"the prior of {name} must be on the positive numbers")
