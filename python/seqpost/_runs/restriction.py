"""Where only some of a prior's draws make a model, log ML is of the prior restricted to those."""

import dataclasses
import math

import numpy as np

from .._algorithm.results import Results
from .._ground.errors import InputError
from .._ground.estimate import Estimate, standard_error
from .._ground.seeds import host_generator
from .._models.definition import Definition

_GROUPS, _PILOT, _DRAWS, _AIM = 32, 2048, (1024, 16_384), 0.001


def log_share(model: Definition, seed: int) -> Estimate:
    """Of the prior that is valid, from independent groups of its draws. A pilot sets their size."""
    rough = model.are_valid(model.prior.draw(_PILOT, host_generator(seed, "valid"))).mean()
    each = int(np.clip((1 - rough) / max(rough, 1e-9) / _AIM**2 / _GROUPS, *_DRAWS))
    draws = model.prior.draw(_GROUPS * each, host_generator(seed, "valid", each))
    if not (shares := model.are_valid(draws).reshape(_GROUPS, each).mean(axis=1)).any():
        raise InputError(f"none of {draws.shape[1]:,} draws from the prior has {model.restriction}")
    return Estimate(math.log(shares.mean()), float(standard_error(shares) / shares.mean()), _GROUPS)


def restricted(results: Results, share: Estimate | None) -> Results:
    """The sampler's prior is whole, and gives the invalid draws no likelihood."""
    return (
        dataclasses.replace(_shifted(results, share, 1), log_share=dataclasses.astuple(share))
        if share
        else results
    )


def unrestricted(results: Results) -> tuple[Results, Estimate | None]:
    if not results.log_share:
        return results, None
    share = Estimate(*results.log_share)
    return dataclasses.replace(_shifted(results, share, -1), log_share=()), share


def _shifted(results: Results, share: Estimate, sign: int) -> Results:
    """Log ML moves at every date, so only the first observation's predictive density does."""

    def moved(value: float, nse: float) -> list[float]:
        return [value - sign * share.value, math.sqrt(max(nse**2 + sign * share.nse**2, 0))]

    estimates = {
        name: [value, nse, groups]
        if name == "log_score" and results.burn_in
        else [*moved(value, nse), groups]
        for name, (value, nse, groups) in results.estimates.items()
    }
    record = results.predictive | {
        name: results.predictive[name].copy() for name in ("log_pl", "nse")
    }
    record["log_pl"][0], record["nse"][0] = moved(record["log_pl"][0], record["nse"][0])
    return dataclasses.replace(results, estimates=estimates, predictive=record)
