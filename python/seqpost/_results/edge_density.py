"""Estimates the density of a ragged edge that follows the sample, which completes a fit's log ML.

It is the mean, over the posterior given the sample, of the edge's density at each draw.
"""

import dataclasses
import math

from seqpost._ground.check import Check
from seqpost._ground.estimate import log_of_mean
from seqpost._ground.seeds import host_generator
from seqpost._model.late_values import EdgeFollowsSample, edge_after_sample
from seqpost._sampler.importance.checks import check_requested_nse
from seqpost._sampler.importance.weights import log_mean
from seqpost._sampler.run.edge import apply_edge
from seqpost._sampler.run.inner_fit import InnerFit
from seqpost._sampler.run.results import Results

from .tables import some_theta


def with_edge_density(fit: InnerFit) -> InnerFit:
    """Returns the fit with any such edge in its log ML, and in that of its first pass."""
    model, results = fit.model, fit.results
    if not isinstance(model, EdgeFollowsSample) or edge_after_sample(model) is None:
        return fit
    theta = some_theta(fit, model.most_edge_draws())
    rng = host_generator(results.seed, "edge", results.pass_number)
    log_densities = model.edge_log_densities(theta.reshape(len(theta), -1), rng)
    by_group = log_mean(log_densities.reshape(theta.shape[1:]), 1)
    results = apply_edge(results, log_of_mean(by_group))
    results = results.checked([model.edge_check(log_densities), *_unmet_requests(results)])
    first_pass = with_edge_density(fit.first_pass) if fit.first_pass else None
    return dataclasses.replace(fit, results=results, first_pass=first_pass)


def _unmet_requests(results: Results) -> list[Check]:
    """Returns a failed check if it is the edge that takes log ML past the NSE that was asked for."""
    log_ml = results.estimates.log_ml
    return [
        check_requested_nse(log_ml, check.limit, results.size, results.draws)
        for check in results.checks
        if check.name == "requested_nse" and check.value <= check.limit < log_ml.nse < math.inf
    ]
