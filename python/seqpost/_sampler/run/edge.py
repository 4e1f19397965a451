"""Adds to log ML the density of a ragged edge that the sampler did not see, and takes it out again."""

import dataclasses

from seqpost._ground.estimate import Estimate, with_term

from .results import Estimates, Results


def apply_edge(results: Results, log_edge: Estimate | None) -> Results:
    """Returns the results with log ML of every published value, given that of the sample alone."""
    if log_edge is None:
        return results
    return dataclasses.replace(_shift(results, log_edge, 1), log_edge=log_edge)


def undo_edge(results: Results) -> Results:
    """Undoes `apply_edge`, which leaves the log ML that normalises the particles' posterior."""
    if results.log_edge is None:
        return results
    return dataclasses.replace(_shift(results, results.log_edge, -1), log_edge=None)


def _shift(results: Results, log_edge: Estimate, sign: int) -> Results:
    """Adds the edge and its error to both estimates of log ML, or with a `sign` of -1 the reverse."""
    log_ml, log_score, log_ml_smc = results.estimates
    estimates = Estimates(
        with_term(log_ml, log_edge, sign), log_score, with_term(log_ml_smc, log_edge, sign)
    )
    return dataclasses.replace(results, estimates=estimates)
