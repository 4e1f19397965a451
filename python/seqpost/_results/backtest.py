"""Value at risk and expected shortfall at every past date, from particles that pause at each."""

import numpy as np
import pandas as pd
from scipy import special

from seqpost._core import Array
from seqpost._ground.errors import InputError, whole_number
from seqpost._ground.seeds import stream_key
from seqpost._ground.types import Floats
from seqpost._native.hardware import require_memory
from seqpost._sampler.importance.annealing import start, stretches
from seqpost._sampler.run.inner_fit import InnerFit
from seqpost._sampler.run.memory import device_for, population_for
from seqpost._sampler.run.observers import Observers
from seqpost._sampler.run.proposals import learnt
from seqpost._sampler.smc.job import REPLAY_PASS
from seqpost._sampler.smc.policies import Replay
from seqpost._sampler.smc.population import Batch
from seqpost._sampler.smc.simulator import Run
from seqpost._sampler.smc.statistics import normalised

from .checks import warm_up
from .forecast import tail_level
from .portfolio import Portfolio
from .quantiles import WeightedDraws
from .tables import observation_index

_MOST_GROUPS, _MOST_DRAWS = 64, 1 << 20


def _past_risk(
    fit: InnerFit,
    level: float,
    horizons: list[int],
    device: str,
    size: tuple[int, int],
    first: int,
    repeats: int = 1,
    portfolio: Portfolio | None = None,
) -> tuple[Floats, Floats]:
    """(horizon, date, 5): the quantile, the shortfall, their NSEs and the PIT. And each horizon's outcomes.

    One step is cheap, so there each particle draws `repeats` times.
    """
    model, level = fit.job("a backtest").model, tail_level(level)
    outcomes, count = model.observed(), len(model.outcome_names())
    if outcomes is None or outcomes.shape != (model.size, count) or (count > 1 and not portfolio):
        raise InputError(
            "a backtest needs one outcome a row, or weights= for several. A PythonModel "
            "declares them in data="
        )
    paths = size[0] * size[1]
    require_memory(
        8 * paths * (6 * count * (max(horizons) + repeats) + 10 * repeats),
        f"a backtest of {paths:,} draws over {max(horizons):,} steps",
    )
    fit = fit.without_hindsight or fit
    design, job = fit.in_order.design, fit.job("a backtest")
    model = job.model

    def value(sums: Floats, row: int | slice) -> Floats:
        return portfolio.gains(sums, row).sum(axis=1) if portfolio else sums[:, 0]

    seen = np.full((len(horizons), model.size), np.nan)
    for row, horizon in zip(seen, horizons, strict=True):
        totals = np.transpose(
            [np.convolve(series, np.ones(horizon), "valid") for series in outcomes.T]
        )
        row[: len(totals)] = value(totals, slice(len(totals)))
    if design.settings.tempering != "data":
        raise InputError("a backtest needs a fit made with tempering='data'")
    batch, key = Batch(job.seed, REPLAY_PASS, 0, *size), stream_key(job.seed, "backtest")
    population = population_for(job.resized(*size), design, batch, device_for(job, device, None))
    figures, longest = np.full((len(horizons), model.size, 5), np.nan), max(horizons)

    def pause(done: int) -> None:
        if done < first:
            return
        population.refresh_natural()
        rows = model.past_rows()[done : done + longest]
        step = done * (longest + repeats - 1)
        sums = model.paths(population.engine, rows, step, done, key)
        more = [
            model.paths(population.engine, rows[:1], step + longest + i, done, key)
            for i in range(repeats - 1 if 1 in horizons else 0)
        ]
        logs = population.engine.read(Array.log_weights, 0, 1)[0]
        alive = logs.max(axis=1) > -np.inf
        with np.errstate(all="ignore"):
            weights, sums = normalised(logs[alive]), value(sums.cumsum(axis=0), done)
            more = [value(one, done)[0] for one in more]
            for row, horizon, outcome in zip(figures, horizons, seen[:, done], strict=True):
                if horizon <= len(sums):
                    parts = [sums[horizon - 1], *more * (horizon == 1)]
                    shares = np.tile(weights / len(parts), len(parts))
                    draws = WeightedDraws(np.hstack(parts)[alive], shares, level)
                    below = (shares * (np.hstack(parts)[alive] < outcome)).sum() / len(shares)
                    # Half a draw is added on each side, so that no PIT is 0 or 1.
                    pit = (below * shares.size + 0.5) / (shares.size + 1)
                    row[done] = *draws.quantile(level), *draws.shortfall(level), pit

    class Pausing(Replay):
        # The run asks this once before each stretch, when the particles have seen `done` observations.
        def limit(self, cycle: int, done: int) -> int:
            pause(done)
            return done + 1

    if design.settings.evidence:
        if (
            not design.proposals or design.proposals[0].count > 1
        ):  # The fit is in an earlier format.
            design = learnt(job, design, population.device, Observers())
        for number, (proposal, begin, end) in enumerate(stretches(design.proposals, 0, model.size)):
            start(population, proposal, number)
            for done in range(begin, end):
                pause(done)
                population.follow(done, done + 1, with_pit=False)
    else:
        Run(population, Pausing(design), {}).go(lambda run: None)
    return figures, seen


def past_value_at_risk(fit: InnerFit, level: float, device: str) -> pd.DataFrame:
    groups, particles = fit.results.log_weights.shape
    (figures,), (outcomes,) = _past_risk(
        fit, level, [1], device, (min(groups, _MOST_GROUPS), particles), 0
    )
    columns = {"value_at_risk": -figures[:, 0], "nse": figures[:, 1], "outcome": outcomes}
    table = pd.DataFrame(columns, index=observation_index(len(outcomes), fit.dates))
    return table.assign(exceeded=outcomes < figures[:, 0])


def backtests(
    fit: InnerFit,
    level: float,
    horizons: list[int],
    draws: int,
    device: str,
    portfolio: Portfolio | None = None,
) -> list[pd.DataFrame]:
    """For each horizon, a row for each date at which such a stretch begins."""
    first, size = warm_up(fit), fit.results.size
    if portfolio:
        first = max(first, int(np.isnan(portfolio.weights[:, 0]).sum()))
    if first >= size:
        raise InputError("the weights begin after the sample ends, so there is nothing to test")
    horizons = [whole_number("horizon", horizon, 1, size - first) for horizon in horizons]
    shape = 8, whole_number("draws", draws, 512, _MOST_DRAWS) // 8
    found, outcomes = _past_risk(fit, level, horizons, device, shape, first, 8, portfolio)
    tables = []
    for figures, horizon, totals in zip(found, horizons, outcomes, strict=True):
        kept = slice(first, size - horizon + 1)
        names = [
            "value_at_risk",
            "value_at_risk_nse",
            "expected_shortfall",
            "expected_shortfall_nse",
        ]
        table = pd.DataFrame(
            figures[kept, :4] * [-1, 1, 1, 1], observation_index(size, fit.dates)[kept], names
        )
        table = table.assign(outcome=totals[kept], exceeded=totals[kept] < figures[kept, 0])
        tables.append(table.assign(pit=figures[kept, 4]) if portfolio else table)
    return tables


def _log_likelihood(counts: np.ndarray) -> float:
    return float(
        special.xlogy(counts, counts / np.maximum(counts.sum(axis=-1, keepdims=True), 1)).sum()
    )


def _mcneil_frey(residuals: Floats) -> tuple[float, float]:
    """The t statistic of a mean of zero, and its one-sided p-value by the bootstrap.

    Losses beyond the value at risk are so skewed that the t distribution would seldom reject.
    """
    if (count := len(residuals)) < 3:
        return np.nan, np.nan

    def statistic(x: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return np.asarray(x.mean(axis=-1) / x.std(axis=-1, ddof=1) * np.sqrt(count))

    rng, centred = np.random.default_rng(0), residuals - residuals.mean()
    resampled = np.ravel([statistic(rng.choice(centred, (500, count))) for _ in range(20)])
    found = float(statistic(residuals))
    return found, float((np.sum(resampled >= found) + 1) / (len(resampled) + 1))


def risk_tests(table: pd.DataFrame, level: float, horizon: int) -> pd.DataFrame:
    """Stretches that overlap share their losses, so only every `horizon`th is tested."""
    table = table.iloc[::horizon].dropna(subset=["outcome"])
    hits = table["exceeded"].to_numpy(int)
    counts, pairs = (
        np.bincount(hits, minlength=2),
        np.bincount(2 * hits[:-1] + hits[1:], minlength=4).reshape(2, 2),
    )
    coverage = 2 * (_log_likelihood(counts) - counts @ np.log([1 - level, level]))
    clustering = 2 * (_log_likelihood(pairs) - _log_likelihood(pairs.sum(axis=0)))
    ratios = (-table["outcome"] / table["expected_shortfall"])[hits > 0]
    excess, excess_p = _mcneil_frey(ratios.to_numpy() - 1)
    rows = {
        "Kupiec": (
            coverage,
            special.chdtrc(1, coverage),
            f"{counts[1]} exceedances, {level * len(hits):.1f} expected",
        ),
        "Christoffersen independence": (
            clustering,
            special.chdtrc(1, max(clustering, 0)),
            f"{pairs[1, 1]} in succession",
        ),
        "Christoffersen": (
            coverage + clustering,
            special.chdtrc(2, coverage + clustering),
            "coverage and independence",
        ),
        "expected shortfall": (
            excess,
            excess_p,
            f"losses were {ratios.mean():.2f} times it" if len(ratios) else "no exceedances",
        ),
    }
    return pd.DataFrame.from_dict(rows, orient="index", columns=["statistic", "p_value", "detail"])
