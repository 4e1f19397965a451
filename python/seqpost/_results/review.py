"""Checks a finished posterior against its own prior and likelihood."""

import dataclasses
import math

import numpy as np
import pandas as pd
from scipy.special import ndtri

from seqpost._core import CloudRow
from seqpost._ground.check import Check
from seqpost._ground.estimate import standard_error
from seqpost._ground.types import Floats
from seqpost._model.abilities import Approximate
from seqpost._model.inner import InnerModel
from seqpost._sampler.run.inner_fit import InnerFit
from seqpost._sampler.run.results import Estimates, Results

from .abilities import FindsPriorConflicts
from .tables import equally_weighted, flat_theta, with_nse

# With fewer particles the sensitivities are too noisy to show a conflict.
_FEWEST_PARTICLES = 2048
# A model's own checks are given so many draws of the posterior.
_DRAWS_FOR_CHECKS = 512


def prior_sensitivity(fit: InnerFit, moment: int = 1, of_natural: bool = False) -> pd.DataFrame:
    """Returns how fast a standardised moment moves as the prior or likelihood is raised to a power.

    That derivative is the moment's covariance with the log density (Kallioinen, Paananen, Buerkner
    and Vehtari, 2024). With `of_natural`, the prior's density is that of the natural parameters.
    """
    names, cloud = fit.results.theta_names, fit.results.cloud
    dims = len(names)
    log_prior, *likelihood_parts = equally_weighted(fit, cloud[dims : dims + len(CloudRow)])
    if of_natural and fit.model:
        theta = equally_weighted(fit, cloud[:dims]).reshape(dims, -1)
        log_prior = fit.model.prior.log_density(theta, True).reshape(log_prior.shape)
    log_densities = {"prior": log_prior, "likelihood": likelihood_parts[0] + likelihood_parts[1]}

    rows = {}
    for name, particles in zip(names, cloud[:dims], strict=True):
        draws, figures = equally_weighted(fit, particles), {}
        with np.errstate(all="ignore"):
            powers = ((draws - draws.mean()) / draws.std()) ** moment
            for kind, log_density in log_densities.items():
                by_group = (powers * (log_density - log_density.mean())).mean(axis=1)
                figures[kind] = (by_group.mean(), standard_error(by_group))
        rows[name] = with_nse(figures)
    return pd.DataFrame.from_dict(rows, orient="index")


def _pulled_both_ways(sensitivity: pd.DataFrame, limit: pd.Series) -> set[str]:
    """Returns the parameters that the prior and likelihood pull apart, each by more than `limit`."""
    prior_pull = sensitivity["prior"].abs() - 2 * sensitivity["prior_nse"]
    likelihood_pull = sensitivity["likelihood"].abs() - 2 * sensitivity["likelihood_nse"]
    is_strong = np.minimum(prior_pull, likelihood_pull) > limit
    is_opposed = sensitivity["prior"] * sensitivity["likelihood"] < 0
    return set(sensitivity.index[is_strong & is_opposed])


def _parameters_in_conflict(fit: InnerFit, model: InnerModel) -> set[str]:
    """Returns the parameters whose sensitivities are larger than a sound prior would give.

    If the truth is a draw from the prior, a sensitivity has variance w (1 - w), where w is the
    data's share of the posterior precision. The share is capped at a half, since beyond that the
    prior overrides the data only if it is far from them.
    """
    share = (-prior_sensitivity(fit, moment=2)["likelihood"]).clip(0.07, 0.5)
    limit = -np.sqrt(share * (1 - share)) * ndtri(0.025 / len(share))
    suspects = _pulled_both_ways(prior_sensitivity(fit), limit)
    # Group effects are meant to be shrunk. A conflict shows in the parameters of their prior.
    suspects -= model.prior.effects | {*np.array(fit.results.theta_names)[model.local_rows()]}
    if not suspects:
        return suspects
    # A bound also pushes back on the sampler's scale, and a funnel does on the natural one. So a
    # conflict must show on both.
    return suspects & _pulled_both_ways(prior_sensitivity(fit, of_natural=True), limit)


def _prior_conflict_check(fit: InnerFit, model: InnerModel, theta: Floats) -> Check:
    """Returns the check that counts the parameters on which the prior overrides the data."""
    names = _parameters_in_conflict(fit, model)
    if isinstance(model, FindsPriorConflicts):
        names |= set(model.overridden_parameters(theta))
    listed = ", ".join(name for name in fit.results.theta_names if name in names)
    warning = (
        f"The prior overrides the data on {listed}: the likelihood alone favours values well "
        "away from the posterior. Check that the prior suits the data's scale."
    )
    return Check("prior_conflicts", fit.results.size, len(names), 0, warning)


def _with_wider_errors(results: Results, error: float) -> Results:
    """Returns the results with a further, independent error in the NSE of each estimate."""
    wider = [
        dataclasses.replace(estimate, nse=math.hypot(estimate.nse, error))
        for estimate in results.estimates
    ]
    return dataclasses.replace(results, estimates=Estimates(*wider))


def with_posterior_checks(fit: InnerFit) -> InnerFit:
    """Returns the fit with the diagnostics that need the finished posterior."""
    model, results = fit.job("the review").model, fit.results
    theta = flat_theta(fit, _DRAWS_FOR_CHECKS)
    is_importance_sampled = results.design.settings.evidence
    checks = model.checks(theta)
    grid_check = model.grid_error(theta) if isinstance(model, Approximate) else None
    if is_importance_sampled and results.log_weights.size >= _FEWEST_PARTICLES:
        checks.append(_prior_conflict_check(fit, model, theta))
    if grid_check:
        checks.append(grid_check)
        if not is_importance_sampled:
            # The default sampler corrects each group for the grid. The simulator alone cannot, so
            # its NSE allows for the error instead.
            results = _with_wider_errors(results, grid_check.value)
    return dataclasses.replace(fit, results=results.checked(checks))
