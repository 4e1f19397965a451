"""The default priors of the GARCH family, and the check of a user's own. docs/models.md lists them."""

import math

from seqpost._ground.errors import InputError
from seqpost._ground.types import Floats
from seqpost._model.scaling import (
    coefficient_terms,
    mean_scale,
    regressor_size,
    regressor_spread,
    typical_size,
)
from seqpost._model.series import indexed_names
from seqpost._priors.linked import sloped_term
from seqpost._priors.prior import Prior
from seqpost._priors.terms import Term, scalar

from .garch_form import Form

# The default for GJR's gamma.
POSITIVE_GAMMA = scalar("gamma", "beta", a=1.0, b=6.0)
# The default for a t's degrees of freedom. They exceed two, so that the errors have a variance.
STUDENT_NU = scalar("nu", "gamma", loc=2.0, scale=5.0, a=2.0)


def default_terms(form: Form, rows: Floats) -> list[Term]:
    """Returns the default prior of each parameter, in the order in which the kernel reads them."""
    y = rows[:, 0]
    mean_regressors = rows[:, 1 : 1 + len(form.exog)]
    variance_regressors = rows[:, 1 + len(form.exog) :]
    size = typical_size(y)
    recursion_terms = _egarch_terms if form.variance == "egarch" else _garch_or_aparch_terms
    return [
        *_mean_terms(form, y, mean_regressors),
        *recursion_terms(form, size),
        *_variance_regressor_terms(form, size, variance_regressors),
        *_error_terms(form.errors),
    ]


def _mean_terms(form: Form, y: Floats, regressors: Floats) -> list[Term]:
    """Returns the priors of mu, the ARMA coefficients, the regressors' coefficients and lambda."""
    size = typical_size(y)
    coefficients, regressor_shift = coefficient_terms(list(form.exog), regressors, size)
    # The regressors, and lambda times the volatility, both move the intercept.
    volatility_shift = size / 4 if form.in_mean else 0
    arma_names = indexed_names("ar", form.ar) + indexed_names("ma", form.ma)
    terms = [
        scalar("mu", "norm", scale=math.hypot(mean_scale(y), regressor_shift, volatility_shift)),
        *(scalar(name, "norm", scale=0.5) for name in arma_names),
        *coefficients,
    ]
    if form.in_mean:
        terms.append(scalar("lambda", "norm", scale=0.25))
    return terms


def _positive_beta_terms(form: Form) -> list[Term]:
    """Returns priors on (0, 1) for the betas. A lone beta is expected to be near one."""
    if form.q == 0:
        return []
    if form.q == 1:
        return [scalar("beta", "beta", a=3.0, b=1.2)]
    later_lags = [scalar(name, "beta", a=1.0, b=2.0) for name in form.beta_names[1:]]
    return [scalar("beta", "beta", a=1.5, b=1.5), *later_lags]


def _garch_or_aparch_terms(form: Form, size: float) -> list[Term]:
    """Returns the priors of omega, the alphas, gamma, the betas and delta."""
    # With no lagged variance, omega and the alphas must carry the whole level.
    omega = _lognormal_share_of_level("omega", form, size, 0.05 if form.q else 0.5, 2.0)
    alphas = [scalar(name, "beta", a=1.0, b=6.0 if form.q else 2.0) for name in form.alpha_names]
    betas = _positive_beta_terms(form)
    if form.variance == "aparch":
        gamma = scalar("gamma", "beta", -1.0, 2.0, a=1.5, b=1.5)
        delta = scalar("delta", "lognorm", scale=1.5, s=0.4)
        return [omega, *alphas, gamma, *betas, delta]
    if form.asymmetric:
        return [omega, *alphas, POSITIVE_GAMMA, *betas]
    return [omega, *alphas, *betas]


def _egarch_terms(form: Form, size: float) -> list[Term]:
    """Returns the priors of omega, the alphas, gamma and the betas in Nelson's recursion."""
    log_variance = 2 * math.log(size)
    if form.q:
        # The long-run log variance is omega / (1 - the sum of the betas), so omega's mean moves
        # with the betas.
        omega = scalar("omega", "norm", log_variance, 0.3)
        omega = sloped_term(omega, dict.fromkeys(form.beta_names, -log_variance))
    else:
        omega = scalar("omega", "norm", log_variance, 2.0)
    shocks = [scalar("alpha", "norm", 0.1, 0.25)]
    shocks += [scalar(name, "norm", 0.0, 0.25) for name in [*form.alpha_names[1:], "gamma"]]
    if form.q > 1:
        betas = [scalar("beta", "norm", 0.9, 0.5)]
        betas += [scalar(name, "norm", 0.0, 0.5) for name in form.beta_names[1:]]
    else:
        betas = _positive_beta_terms(form)
    return [omega, *shocks, *betas]


def _variance_regressor_terms(form: Form, size: float, regressors: Floats) -> list[Term]:
    """Returns the priors of the coefficients in the variance, which only EGARCH lets be negative."""
    terms = []
    for name, column in zip(form.variance_coefficient_names, regressors.T, strict=True):
        if form.variance == "egarch":
            spread = regressor_spread(column) or regressor_size(column) or 1.0
            terms.append(scalar(name, "norm", scale=0.5 / spread))
        else:
            share = 0.05 / (regressor_size(column) or 1.0)
            terms.append(_lognormal_share_of_level(name, form, size, share, 3.0))
    return terms


def _error_terms(errors: str) -> list[Term]:
    """Returns the priors of the parameters that shape the errors' law."""
    if errors == "normal":
        return []
    if errors == "ged":
        return [scalar("nu", "gamma", loc=0.5, scale=0.3, a=4.0)]
    if errors == "t":
        return [STUDENT_NU]
    return [STUDENT_NU, scalar("skew", "beta", -1.0, 2.0, a=4.0, b=4.0)]


def _lognormal_share_of_level(
    name: str, form: Form, size: float, share: float, log_sd: float
) -> Term:
    """Returns a log-normal whose median is this share of size^2 or, for APARCH, of size^delta."""
    if form.variance == "garch":
        return scalar(name, "lognorm", scale=share * size**2, s=log_sd)
    return sloped_term(scalar(name, "lognorm", scale=share, s=log_sd), {"delta": math.log(size)})


def require_valid(form: Form, prior: Prior, rows: Floats) -> None:
    """Refuses a prior or regressors under which the variance or the errors' law is undefined."""
    lower_bounds = {"nu": 0 if form.errors == "ged" else 2, "delta": 0, "skew": -1}
    if form.variance != "egarch":
        lower_bounds |= {"omega": 0, "alpha": 0, "beta": 0}
        if (rows[:, 1 + len(form.exog) :] < 0).any():
            raise InputError(
                "variance_exog has negative values, which only variance='egarch' allows"
            )
    for term in prior.terms:
        name = term.names[0]
        if term.is_scalar and term.support[0] < lower_bounds.get(name, -math.inf):
            raise InputError(f"the prior of {name} must keep it above {lower_bounds[name]}")
