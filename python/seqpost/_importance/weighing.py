"""Fresh draws from the stations. Given the design, the groups are independent of each other."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from .. import _core
from .._algorithm.plan import Position, Station, Step
from .._algorithm.population import Population
from .._algorithm.statistics import group_moments, normalised
from .._ground.types import Floats, Functions, Tree
from .weights import largest, log_mean

# Moments take half the rounds, up to this many, so that no one large weight can sway them.
_MOMENT_ROUNDS = 32
# Along the way: the error to aim for at each station, and the most rounds to spend on it.
_WALK_ERROR, _WALK_ROUNDS = 0.01, 4


def weigh(
    population: Population, station: Station, rounds: range, tail: int, functions: Functions | None
) -> Tree:
    """Each group's log total weight over these rounds, and the `tail` largest log weights.

    With `functions`, the first rounds also give moments. The last of those are resampled, and each
    later round is a Metropolis step for them too, which leaves particles of equal weight.
    """
    at, proposal = Position.whole(station.count), station.proposal
    adopted = 0 if functions is None else min(_MOMENT_ROUNDS, max(len(rounds) // 2, 1))
    is_end = functions is not None and station.count == population.model.size
    totals, top, moments, names = [], np.empty(0), [], []
    for number in rounds:
        if is_end and number >= adopted:
            population.metropolis(Step("independent", 1.0, proposal), at, number)
            logs = population.proposed_log_weights()
        else:
            logs = population.importance_draw(proposal, at, number)
        totals.append(log_mean(logs, 1))
        top = largest(np.append(top, logs), tail)
        if functions is not None and number < adopted:
            # A group with no weight has no say in the moments, but it needs particles.
            population.adopt(logs := np.where(totals[-1][:, None] > -np.inf, logs, 0))
            values = population.values(functions, weights := normalised(logs))
            moments.append([group_moments(value, weights) for value in values.values()])
            names = list(values)
            if is_end and number == adopted - 1:
                population.resample("systematic", 0)
    found: Tree = {
        "by_group": {"total": np.logaddexp.reduce(totals) + station.rounding},
        "tail": top + station.rounding,
    }
    if functions is not None:
        found["by_group"] |= {"mass": np.array(totals[:adopted]), "moments": np.array(moments)}
        found["names"] = names
    if is_end:
        _spread_out(population, station, rounds)
        found["cloud"] = population.dump()[0]
    return found


def _spread_out(population: Population, station: Station, rounds: range) -> None:
    """Where few independent proposals are accepted, local steps part the resampled copies."""
    accepted = len(rounds) / 2 / math.sqrt(1 + station.variance)
    step, at = Step("crank_nicolson", 0.5, station.proposal), Position.whole(station.count)
    count = math.ceil(min(max(2 * (2 - accepted), 0), 4))
    population.mutate([step] * count, at, range(2**31, 2**31 + count))


def stretches(
    stations: Sequence[Station], first: int, size: int
) -> Iterator[tuple[Station | None, int, int]]:
    """Each station from `first` on, with the observations that it predicts. None is the prior."""
    used = [station for station in stations if first <= station.count < size]
    starts: list[Station | None] = [None, *used] if first == 0 else [*used]
    for station, end in zip(starts, [*(s.count for s in starts[1:] if s), size], strict=True):
        yield station, station.count if station else 0, end


def start_from(population: Population, station: Station | None, number: int) -> None:
    """Weighted particles for the posterior at this station."""
    if station is None:
        population.draw_prior(number)
    else:
        at = Position.whole(station.count)
        population.adopt(population.importance_draw(station.proposal, at, number))


def walk(population: Population, stations: Sequence[Station], first: int, draws: int) -> Tree:
    """By observation after `first`, and by group: log ML before it and after it, and its PIT."""
    parts: list[Floats] = []
    for station, begin, end in stretches(stations, first, population.model.size):
        if station and station.is_rough and not station.mended:  # The simulator does better here.
            parts.append(np.full((3, end - begin, population.batch.groups), -np.inf))
            continue
        wanted = (station.variance if station else math.inf) / _WALK_ERROR**2 / draws
        rounds = []
        for number in range(math.ceil(min(max(wanted, 1), _WALK_ROUNDS))):
            start_from(population, station, _WALK_ROUNDS * begin + number)
            rounds.append(_follow(population, begin, end))
        before, after, pit = np.stack(rounds, axis=1)
        level = log_mean(before, 0)
        with np.errstate(invalid="ignore"):
            shares = np.exp(before - level)
            known = np.isfinite(pit) & (shares > 0)
            pit = np.where(known, shares * pit, 0).sum(axis=0) / np.where(known, shares, 0).sum(
                axis=0
            )
        parts.append(np.array([level, log_mean(after, 0), pit]))
    return {"by_group": {"path": np.concatenate(parts, axis=1)}}


def _follow(population: Population, begin: int, end: int) -> Floats:
    blocks = []
    for first in range(begin, end, _core.MAX_ROWS):
        last = min(first + _core.MAX_ROWS, end)
        weights = population.preview(first, last)
        blocks.append([weights.log_mean[:-1], weights.log_mean[1:], weights.pit[:-1]])
        if last < end:
            population.absorb(first, last)
    return np.concatenate(blocks, axis=1)
