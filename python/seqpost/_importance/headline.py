"""From the weighed draws and the simulator's results to the one set of numbers that a user reads."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from .._algorithm.results import Results, as_estimates, spread_warnings
from .._ground.estimate import Estimate, log_of_mean, standard_error
from .._ground.types import Floats, Tree
from .rounding import UNSTABLE
from .weights import log_mean, pareto_k

# Above this the weights' tail is too heavy for the estimate to settle (Vehtari et al., 2024),
# unless even the largest weight is a trifling share of the sum.
_PARETO_LIMIT, _TRIFLING = 0.7, 0.001
# Before the end, a diffuse posterior often comes near that, and its NSE is then wide enough.
_EARLY_LIMIT, _EARLY_TRIFLING = 0.8, 0.05
# A station between the dates of interest is believed if its log ML is this precise.
_BELIEVED = 0.15
_FALSE_ALARMS = 1e-4


class Anchor(NamedTuple):
    """Log ML at one date, by importance sampling."""

    estimate: Estimate
    pareto_k: float
    is_sound: bool
    largest_share: float


def anchor_of(weighed: Tree, particles: int, is_early: bool = False) -> Anchor:
    totals, draws = weighed["by_group"]["total"], weighed["rounds"] * particles
    if totals.max() == -np.inf:
        return Anchor(Estimate(-math.inf, math.inf, len(totals)), math.inf, False, 0.0)
    estimate, k = log_of_mean(totals - math.log(weighed["rounds"])), pareto_k(weighed["tail"])
    share = math.exp(weighed["tail"][-1] - estimate.value) / (draws * len(totals))
    near = is_early and k <= _EARLY_LIMIT and share < _EARLY_TRIFLING
    return Anchor(estimate, k, k <= _PARETO_LIMIT or share < _TRIFLING or near, share)


def exceeds(one: Estimate, other: Estimate) -> bool:
    """By more than chance explains. The margin is for likelihoods so flat that both NSEs vanish."""
    errors = -stdtrit(min(one.groups, other.groups) - 1, _FALSE_ALARMS)
    return bool(one.value - other.value > max(errors, 4) * math.hypot(one.nse, other.nse) + 1e-6)


def moments_table(weighed: Tree, particles: int) -> Floats:
    """Rows of mean, SD, NSE and RNE. The RNE is against the fit's own number of particles."""
    mass, moments = weighed["by_group"]["mass"], weighed["by_group"]["moments"]
    shares = np.exp(mass - np.logaddexp.reduce(mass, axis=None))[:, None]
    with np.errstate(all="ignore"):
        means, variances = (np.where(shares > 0, moments[:, :, i], 0) for i in (0, 1))
        mean = (shares * means).sum(axis=(0, 2))
        offsets = means - mean[:, None]
        variance = (shares * (variances + offsets**2)).sum(axis=(0, 2))
        groups = mass.shape[1]
        nse = standard_error(groups * (shares * offsets).sum(axis=0))
        rne = np.where(
            variance > (1e-13 * mean) ** 2, variance / (groups * particles * nse**2), np.nan
        )
    return np.column_stack([mean, np.sqrt(variance), nse, rne])


class Path:
    """The predictive record after observation `first`, mended by what importance sampling found.

    Each log predictive likelihood is the difference of two successive estimates of log ML, so they
    sum to the last. `spread` is the variance of each of those estimates.
    """

    def __init__(self, simulated: Tree, first: int, start: Estimate) -> None:
        self.record, self._first, self._start = (
            {k: v.copy() for k, v in simulated.items()},
            first,
            start,
        )
        self.spread = start.nse**2 + np.cumsum(simulated["nse"] ** 2)
        self._simulated = start.value + np.cumsum(simulated["log_pl"])
        self._walked = np.zeros(len(self.spread), bool)
        self._anchors: dict[int, tuple[float, float]] = {}

    def take_walk(self, path: Floats, starts: list[int]) -> None:
        """Each station's draws replace the simulator's, up to the next station."""
        before, after, pit = path
        levels = log_mean(before, 1), log_mean(after, 1)
        with np.errstate(invalid="ignore"):
            b, a = np.exp(before - levels[0][:, None]), np.exp(after - levels[1][:, None])
            errors, shares = standard_error(b), np.where(np.isfinite(pit), b, 0)
            walked = {"log_pl": levels[1] - levels[0], "nse": standard_error(a - b)}
            walked["pit"] = ((shares * np.nan_to_num(pit)).sum(axis=1) / shares.sum(axis=1)).clip(
                0, 1
            )
        rows = [start - self._first for start in starts]
        for begin, end in zip(rows, [*rows[1:], len(before)], strict=True):
            lost = (
                begin
                and levels[0][begin]
                > self._simulated[begin - 1] + 4 * self.spread[begin - 1] ** 0.5 + 1
            )
            if not np.isfinite(levels[0][begin:end]).all() or not (
                errors[begin] < _BELIEVED or lost
            ):
                continue
            # The last observation may be a shock that none of these draws explains.
            usable = end - (not np.isfinite(levels[1][end - 1]))
            for name, values in walked.items():
                self.record[name][begin:usable] = values[begin:usable]
            self._walked[begin:end] = True
            self.record["pit"][end - 1] = walked["pit"][end - 1]
            self.spread[begin:usable] = (
                np.append(errors[begin + 1 : end], standard_error(a[end - 1]))[: usable - begin]
                ** 2
            )
            if begin:
                self._anchors[begin - 1] = (levels[0][begin], errors[begin] ** 2)

    def anchor(self, count: int, log_ml: Estimate) -> None:
        self._anchors[self._row(count)] = (log_ml.value, log_ml.nse**2)

    def mended(self) -> Tree:
        """At each anchor, a gap between the estimates before and after it is left to take up.

        The simulator's error builds up by the observation, and so is shared out by variance. A
        station's draws err only where they end.
        """
        log_pl, nse = self.record["log_pl"], self.record["nse"]
        level, before, done = self._start.value, self._start.nse**2, 0
        for row, (value, variance) in sorted(self._anchors.items()):
            rows = slice(done, row + 1)
            gap, drift = (
                value - level - log_pl[rows].sum(),
                np.where(self._walked[rows], 0, nse[rows] ** 2),
            )
            if drift.sum() > 0 and abs(gap) < 1 + 4 * math.sqrt(drift.sum() + variance):
                shares = drift / drift.sum()
                log_pl[rows] += shares * gap
                nse[rows] = np.sqrt(nse[rows] ** 2 * (1 - shares) + shares**2 * (before + variance))
            else:
                log_pl[row] = value - level - log_pl[done:row].sum()
                nse[row] = math.sqrt(variance + (self.spread[row - 1] if row > done else before))
            level, before, done = value, variance, row + 1
        return self.record

    def simulated_at(self, count: int) -> float:
        return float(self._simulated[self._row(count)])

    def _row(self, count: int) -> int:
        return int(self.record["observations"].searchsorted(count))


def headline(
    simulated: Results, weighed: Tree, walked: Tree | None, start: Estimate, first: int
) -> Results:
    """`simulated` covers the observations after `first`, where log ML was `start`."""
    size, burn_in, smc = simulated.size, simulated.burn_in, simulated.estimate("log_ml_smc")
    smc = Estimate(start.value + smc.value, math.hypot(start.nse, smc.nse), smc.groups)
    cloud = weighed[str(size)]["cloud"]
    path, reports = Path(simulated.predictive, first, start), dict(simulated.reports)
    if walked:
        path.take_walk(walked["by_group"]["path"], walked["starts"])
    found: dict[int, Estimate] = {}
    known = tuple(dict.fromkeys(simulated.warnings + simulated.plan.warnings))
    warnings = list(known)
    for key, draws in weighed.items():
        anchor, count = anchor_of(draws, cloud.shape[2], int(key) < size), int(key)
        own = smc if count == size else dataclasses.replace(smc, value=path.simulated_at(count))
        found[count], warning = _choose(
            anchor, own, "" if count == size else f" at observation {count:,}"
        )
        warnings += warning
        if found[count] is not anchor.estimate:
            warnings += spread_warnings(simulated.group_log_ml) * (count == size)
        else:
            found[count] = anchor.estimate if anchor.is_sound else _doubted(anchor.estimate, own)
            if key in reports:
                table = moments_table(draws, cloud.shape[2])
                reports[key] = {"names": draws["names"], "table": table}
        path.anchor(count, found[count])
    log_ml = score = found[size]
    if burn_in and burn_in > first:
        early = found[burn_in]
        score = Estimate(
            log_ml.value - early.value, math.hypot(log_ml.nse, early.nse), log_ml.groups
        )
    if exceeds(log_ml, smc):  # Then its error is known, and its groups' spread is beside the point.
        smc = dataclasses.replace(smc, nse=log_ml.value - smc.value)
    kept = simulated.cloud if log_ml is smc and simulated.cloud.shape == cloud.shape else cloud
    return dataclasses.replace(
        simulated,
        estimates=as_estimates(log_ml, score, smc),
        pareto_k=anchor_of(weighed[str(size)], cloud.shape[2]).pareto_k,
        predictive=path.mended(),
        reports=reports,
        cloud=kept,
        log_weights=simulated.log_weights if kept is simulated.cloud else np.zeros(cloud.shape[1:]),
        warnings=tuple(warnings),
        # No number of particles resolves a chaotic likelihood.
        doubtful=len(warnings) > len(known) and UNSTABLE not in known,
    )


def _choose(anchor: Anchor, smc: Estimate, where: str) -> tuple[Estimate, list[str]]:
    """Either estimate falls short by the mass that it missed, so the clearly higher one is right."""
    sampled, advice = anchor.estimate, "Confirm with more particles, or a higher min_steps."
    if exceeds(smc, sampled):
        gap = smc.value - sampled.value
        chosen = dataclasses.replace(sampled, nse=gap) if anchor.is_sound else smc
        return chosen, [
            f"The particles' own log ML{where} ({smc}) is above that of importance sampling "
            f"({sampled}) by more than their errors explain, so one of them is off. {advice}"
        ]
    if anchor.is_sound:
        return sampled, []
    chosen = smc if smc.nse < 2 * sampled.nse and not exceeds(sampled, smc) else sampled
    return chosen, [
        f"Importance sampling{where} failed its tail check (Pareto k = {anchor.pareto_k:.2f}, above "
        f"{_PARETO_LIMIT}), so a tail of the posterior may be missing and the NSEs too small. {advice}"
    ]


def _doubted(sampled: Estimate, smc: Estimate) -> Estimate:
    """Heavy-tailed weights understate their own error, so only the simulator can bound it."""
    bound = math.hypot(smc.nse, max(smc.value - sampled.value, 0))
    return dataclasses.replace(sampled, nse=max(sampled.nse, bound))
