"""Checks a finished posterior against its own prior and likelihood."""

import dataclasses
import itertools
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
from seqpost._sampler.importance import moments
from seqpost._sampler.run.inner_fit import InnerFit
from seqpost._sampler.run.results import Estimates, Results

from .abilities import FindsPriorConflicts
from .edge_density import with_edge_density
from .tables import as_believed, equally_weighted, flat_theta, with_nse

# With fewer particles the sensitivities are too noisy to show a conflict.
_FEWEST_PARTICLES = 2048
# A model's own checks are given so many draws of the posterior.
_DRAWS_FOR_CHECKS = 512
# The tails of the reported quantities are judged from at most so many particles.
_MOST_TAIL_PARTICLES = 1 << 15
# Where there are many quantities, fewer particles are taken, to hold about so many values in all.
_MOST_TAIL_VALUES = 1 << 21


def _sensitivities(fit: InnerFit, of_natural: bool) -> tuple[Floats, Floats]:
    """Returns how fast each standardised moment moves as a density is raised to a power, and the NSEs.

    That derivative is the moment's covariance with the log density (Kallioinen, Paananen, Buerkner
    and Vehtari, 2024). With `of_natural`, the prior's density is that of the natural parameters.
    Each array is by moment (first, second), by density (prior, likelihood) and by parameter.
    """
    dims, cloud = len(fit.results.theta_names), fit.results.cloud
    log_prior, *likelihood_parts = equally_weighted(fit, cloud[dims : dims + len(CloudRow)])
    if of_natural and fit.model:
        theta = equally_weighted(fit, cloud[:dims]).reshape(dims, -1)
        log_prior = fit.model.prior.log_density(theta, True).reshape(log_prior.shape)
    log_densities = np.array([log_prior, likelihood_parts[0] + likelihood_parts[1]])

    by_group = np.empty((2, 2, dims, len(log_prior)))
    with np.errstate(all="ignore"):
        log_densities -= log_densities.mean(axis=(1, 2), keepdims=True)
        # The cloud may be too large for memory, so it is read a parameter at a time.
        for row, particles in enumerate(cloud[:dims]):
            draws = equally_weighted(fit, particles)
            scores = (draws - draws.mean()) / draws.std()
            products = np.einsum("mgp,dgp->mdg", [scores, scores**2], log_densities)
            by_group[:, :, row] = products / draws.shape[1]
        return by_group.mean(axis=-1), standard_error(by_group)


def prior_sensitivity(fit: InnerFit) -> pd.DataFrame:
    """Returns the sensitivity of each parameter's mean to the prior and to the likelihood."""
    values, nses = _sensitivities(fit, of_natural=False)
    figures = {"prior": (values[0, 0], nses[0, 0]), "likelihood": (values[0, 1], nses[0, 1])}
    return as_believed(fit, pd.DataFrame(with_nse(figures), list(fit.results.theta_names)))


def _pulled_both_ways(fit: InnerFit, values: Floats, nses: Floats, limit: Floats) -> set[str]:
    """Returns the parameters that the prior and likelihood pull apart, each by more than `limit`."""
    is_strong = (abs(values[0]) - 2 * nses[0]).min(axis=0) > limit
    is_opposed = values[0].prod(axis=0) < 0
    return set(itertools.compress(fit.results.theta_names, is_strong & is_opposed))


def _parameters_in_conflict(fit: InnerFit, model: InnerModel) -> set[str]:
    """Returns the parameters whose sensitivities are larger than a sound prior would give.

    If the truth is a draw from the prior, a sensitivity has variance w (1 - w), where w is the
    data's share of the posterior precision. The share is capped at a half, since beyond that the
    prior overrides the data only if it is far from them.
    """
    values, nses = _sensitivities(fit, of_natural=False)
    # The data's share is how fast the variance falls as the likelihood's power rises.
    share = (-values[1, 1]).clip(0.07, 0.5)
    limit = -np.sqrt(share * (1 - share)) * ndtri(0.025 / len(share))
    suspects = _pulled_both_ways(fit, values, nses, limit)
    # Group effects are meant to be shrunk. A conflict shows in the parameters of their prior.
    suspects -= model.prior.effects | {*np.array(fit.results.theta_names)[model.local_rows()]}
    if not suspects:
        return suspects
    # A bound also pushes back on the sampler's scale, and a funnel does on the natural one. So a
    # conflict must show on both.
    return suspects & _pulled_both_ways(fit, *_sensitivities(fit, of_natural=True), limit)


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


def _some_values(fit: InnerFit) -> dict[str, Floats]:
    """Returns every reported quantity, at an even share of the equally weighted particles."""
    results = fit.results
    groups, particles = results.log_weights.shape
    affordable = _MOST_TAIL_VALUES // len(results.reports[results.size].names)
    wanted = min(max(affordable, 2 * moments.FEWEST_PARTICLES), _MOST_TAIL_PARTICLES)
    stride = max(groups * particles // wanted, 1)
    cloud = np.ascontiguousarray(equally_weighted(fit, results.cloud)[..., ::stride])
    thinned = dataclasses.replace(results, cloud=cloud, log_weights=np.zeros(cloud.shape[1:]))
    values = dataclasses.replace(fit, results=thinned).values
    return {name: draws.ravel() for name, draws in values.items()}


def with_checked_moments(fit: InnerFit) -> InnerFit:
    """Returns the fit with no NSE for a mean that may not exist, or that rests on too few draws."""
    model, results, values = fit.job("the review").model, fit.results, _some_values(fit)
    reports, checks = results.reports, []
    users = {
        name: draws
        for name, draws in values.items()
        if name in fit.functions or name.rpartition("[")[0] in fit.functions
    }
    if results.log_weights.size >= moments.FEWEST_PARTICLES:
        parameters = values.keys() - users.keys() - set(model.functions)
        reports, check = moments.withhold_missing_means(reports, values, parameters)
        checks.append(check)
    if users:
        nse = results.estimates.log_ml.nse if results.design.settings.evidence else 0
        reports, check = moments.withhold_rare_events(reports, users, nse)
        checks.append(check)
    results = dataclasses.replace(results, reports=reports).checked(checks)
    return dataclasses.replace(fit, results=results)


def with_posterior_checks(fit: InnerFit) -> InnerFit:
    """Returns the fit with the diagnostics that need the finished posterior, and any edge's density."""
    fit = with_edge_density(fit)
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
    return with_checked_moments(dataclasses.replace(fit, results=results.checked(checks)))
