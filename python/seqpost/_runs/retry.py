"""When an adaptive run starts again, and with how much more effort.

The stopping rule cannot see a region that the particles never entered. Importance sampling sees
it at the end, and only more steps can cure it.
"""

import dataclasses
import enum
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from .._algorithm.evidence import PARETO_LIMIT, disagree, pareto_k
from .._algorithm.plan import Plan
from .._algorithm.totals import Totals
from .._ground.errors import InputError
from .._ground.estimate import log_of_mean
from .._ground.settings import MOST_COMPONENTS, Settings, least_steps

_THOROUGH_STEPS = 100
# The share of sound runs to retry. More than are warned about, as a false alarm costs only time.
_FALSE_ALARMS = 0.025
_LOST_NATS = 1


class Effort(enum.IntEnum):
    FIRST = 0
    # For a minor mode that later data favour. It takes about three times the steps.
    CAREFUL = 1
    # For a narrow tail, such as a funnel's neck.
    THOROUGH = 2


class Attempt(NamedTuple):
    plan: Plan
    totals: Totals
    endings: list[list[float]]


def settings_for(effort: Effort, settings: Settings) -> Settings:
    if effort == Effort.CAREFUL:
        return dataclasses.replace(
            settings,
            min_steps=3 * least_steps(settings),
            correlation_target=settings.correlation_target**2,
        )
    if effort == Effort.THOROUGH:
        return dataclasses.replace(
            settings,
            rss_threshold=math.sqrt(settings.rss_threshold),
            min_steps=max(least_steps(settings), _THOROUGH_STEPS),
            components=min(2 * settings.components, MOST_COMPONENTS),
        )
    return settings


def with_retries(attempt: Callable[[Effort], Attempt]) -> Attempt:
    effort = Effort.FIRST
    kept = attempt(effort)
    while (wanted := _effort_wanted(kept)) > effort:
        effort = wanted
        try:
            latest = attempt(effort)
        except InputError:  # A group died, on input that the last attempt got through.
            return _with_warning(kept)
        # Importance sampling falls short of the truth by the mass that the particles missed.
        before, after = (np.median(one.totals.sums["evidence"]) for one in (kept, latest))
        if after < before - _LOST_NATS:
            return _with_warning(kept)
        kept = latest
    return kept


def _effort_wanted(last: Attempt) -> Effort:
    settings, sums = last.plan.settings, last.totals.sums
    steps = np.mean([len(cycle.steps) for cycle in last.plan.cycles])
    could_do_more = settings.stopping != "fixed" and 2 * steps < min(
        _THOROUGH_STEPS, settings.max_steps
    )
    if not (settings.retry and settings.evidence and could_do_more):
        return Effort.FIRST
    if pareto_k(sums["tail"]) > PARETO_LIMIT:
        return Effort.THOROUGH
    errors = stdtrit(len(sums["log_ml"]) - 1, 1 - _FALSE_ALARMS / 2)
    if disagree(log_of_mean(sums["log_ml"]), log_of_mean(sums["evidence"]), errors):
        return Effort.CAREFUL
    return Effort.FIRST


def _with_warning(kept: Attempt) -> Attempt:
    warning = (
        "A retry with more steps lost the main mode, and was discarded. Part of the data may favour "
        "a narrow mode that the rest rules out, which puts log_ml and the predictive record in "
        "doubt. Confirm with tempering='power', or exclude that mode by the prior."
    )
    plan = dataclasses.replace(kept.plan, warnings=(*kept.plan.warnings, warning))
    return kept._replace(plan=plan)
