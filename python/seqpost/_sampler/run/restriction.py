"""Where only some of a prior's draws make a model, log ML is of the prior restricted to those."""

import dataclasses
import math

import numpy as np

from seqpost._ground.errors import InputError
from seqpost._ground.estimate import Estimate, standard_error
from seqpost._ground.seeds import host_generator
from seqpost._model.abilities import Restricted
from seqpost._model.inner import InnerModel

from .results import Estimates, Results

_GROUPS, _PILOT, _DRAWS, _AIM = 32, 2048, (1024, 16_384), 0.001


def log_share(model: InnerModel, seed: int) -> Estimate | None:
    """Of the prior that is valid, from independent groups of its draws. A pilot sets their size."""
    if not (isinstance(model, Restricted) and model.restriction):
        return None
    rough = model.are_valid(model.prior.draw(_PILOT, host_generator(seed, "valid"))).mean()
    each = int(np.clip((1 - rough) / max(rough, 1e-9) / _AIM**2 / _GROUPS, *_DRAWS))
    draws = model.prior.draw(_GROUPS * each, host_generator(seed, "valid", each))
    if not (shares := model.are_valid(draws).reshape(_GROUPS, each).mean(axis=1)).any():
        what = f"none of {draws.shape[1]:,} draws from the prior has {model.restriction}"
        why = model.why_invalid(draws[:, 0])
        raise InputError(f"{what}. At the first, {why}" if why else what)
    return Estimate(math.log(shares.mean()), float(standard_error(shares) / shares.mean()), _GROUPS)


def restricted(results: Results, share: Estimate | None) -> Results:
    """The sampler's prior is whole, and gives the invalid draws no likelihood."""
    return _shifted(results, share, 1) if share else results


def unrestricted(results: Results) -> tuple[Results, Estimate | None]:
    share = results.log_share
    return _shifted(results, share, -1) if share else results, share


def _shifted(results: Results, share: Estimate, sign: int) -> Results:
    """Log ML moves at every date, so only the first observation's predictive density does."""

    def moved(one: Estimate) -> Estimate:
        nse = math.sqrt(max(one.nse**2 + sign * share.nse**2, 0))
        return Estimate(one.value - sign * share.value, nse, one.groups)

    estimates = Estimates(*map(moved, results.estimates))
    if results.burn_in:
        estimates = estimates._replace(log_score=results.estimates.log_score)
    log_pl, nse = results.predictive.log_pl.copy(), results.predictive.nse.copy()
    log_pl[0], nse[0], _ = dataclasses.astuple(moved(Estimate(log_pl[0], nse[0], 0)))
    record, kept = results.predictive._replace(log_pl=log_pl, nse=nse), share if sign > 0 else None
    return dataclasses.replace(results, estimates=estimates, predictive=record, log_share=kept)
