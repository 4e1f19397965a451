"""Corrects log ML where only some of a prior's draws make a valid model, as in a DSGE model.

The sampler uses the whole prior, and gives an invalid draw a likelihood of zero. Log ML under the
prior restricted to valid draws is then the sampler's, less the log of the prior's valid share.
"""

import dataclasses
import math

import numpy as np

from seqpost._ground.errors import InputError
from seqpost._ground.estimate import Estimate, standard_error, with_term
from seqpost._ground.seeds import host_generator
from seqpost._model.abilities import Restricted
from seqpost._model.inner import InnerModel

from .results import Estimates, Results

# The valid share is estimated from this many independent groups of draws, which give its NSE.
_GROUPS = 32
# A pilot of this many draws fixes their size beforehand.
_PILOT_DRAWS = 2048
# The size aims for this NSE of the log share, which is small beside that of log ML.
_TARGET_NSE = 0.001
# The pilot may miss rare invalid draws, so each group has at least this many.
_FEWEST_DRAWS = 1024
# Each draw solves the model, so no group has more than this many.
_MOST_DRAWS = 16_384


def estimate_log_share(model: InnerModel, seed: int) -> Estimate | None:
    """Estimates the log of the prior's valid share. Returns None if the model has no restriction."""
    if not (isinstance(model, Restricted) and model.restriction):
        return None
    pilot = model.are_valid(model.prior.draw(_PILOT_DRAWS, host_generator(seed, "valid"))).mean()
    wanted = (1 - pilot) / max(pilot, 1e-9) / _TARGET_NSE**2 / _GROUPS
    per_group = int(np.clip(wanted, _FEWEST_DRAWS, _MOST_DRAWS))
    draws = model.prior.draw(_GROUPS * per_group, host_generator(seed, "valid", per_group))
    shares = model.are_valid(draws).reshape(_GROUPS, per_group).mean(axis=1)
    if not shares.any():
        problem = f"none of {draws.shape[1]:,} draws from the prior has {model.restriction}"
        reason = model.why_invalid(draws[:, 0])
        raise InputError(f"{problem}. At the first, {reason}" if reason else problem)
    return Estimate(math.log(shares.mean()), float(standard_error(shares) / shares.mean()), _GROUPS)


def apply_restriction(results: Results, log_share: Estimate | None) -> Results:
    """Returns the results under the restricted prior, given those under the whole one."""
    if log_share is None:
        return results
    return dataclasses.replace(_shift(results, log_share, 1), log_share=log_share)


def undo_restriction(results: Results) -> tuple[Results, Estimate | None]:
    """Undoes `apply_restriction`, and returns the results with the log share that was taken out."""
    log_share = results.log_share
    if log_share is None:
        return results, None
    return dataclasses.replace(_shift(results, log_share, -1), log_share=None), log_share


def _shift(results: Results, log_share: Estimate, sign: int) -> Results:
    """Subtracts the log share from log ML and adds its error, or with a `sign` of -1 the reverse.

    Log ML moves alike at every date. So of the predictive likelihoods only the first one changes,
    and a log score after a burn-in stays as it is.
    """

    def shift(estimate: Estimate) -> Estimate:
        return with_term(estimate, dataclasses.replace(log_share, value=-log_share.value), sign)

    estimates = Estimates(*map(shift, results.estimates))
    if results.burn_in:
        estimates = estimates._replace(log_score=results.estimates.log_score)
    log_pl, nse = results.predictive.log_pl.copy(), results.predictive.nse.copy()
    first = shift(Estimate(log_pl[0], nse[0], 0))
    log_pl[0], nse[0] = first.value, first.nse
    predictive = results.predictive._replace(log_pl=log_pl, nse=nse)
    return dataclasses.replace(results, estimates=estimates, predictive=predictive)
