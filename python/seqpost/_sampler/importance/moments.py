"""Finds the posterior means whose NSE is not to be believed, though log ML is sound.

The groups' spread says nothing of a mean that does not exist, and little of one that rests on a
few draws. Both show in the final particles, which must be equally weighted.
"""

import math
from collections.abc import Collection, Mapping

import numpy as np

from seqpost._ground.check import Check
from seqpost._ground.types import Floats
from seqpost._priors.names import join_names

from ..smc.simulation import Report

# Fewer particles than this do not show the shape of a tail.
FEWEST_PARTICLES = 1024
# A tail that falls as x^(-1/k) has no mean if its index k is 1 or more, as a Cauchy's is. An
# estimate of k may fall short of 1 by this much, or by two standard errors if that is more.
_INDEX_MARGIN = 0.2
# The tail is this many particles, for each in the square root of their number.
_TAIL_LENGTH = 1.5
# Its outer third must have at least this index, since a spike beside a slab is heavy only further in.
_OUTER_INDEX = 0.45
# No one gap between particles counts for more than this, since a distant mode makes one wide gap.
_WIDEST_GAP = 4
# Where there is no mean, some particle is further out than this many SDs. That is quick to rule out.
_FURTHEST = 6
# A mean of values of one sign rests on about (mean / NSE)^2 draws, and fewer than this are too few.
_FEWEST_DRAWS = 4
# Learning stops once log ML will reach its NSE, so the proposal may be far too thin over a part of the
# posterior whose mass is this many times that NSE squared. A smaller probability is then mostly too low.
_UNLEARNT_PER_SQUARED_NSE = 100
# That part is taken to have at most this mass.
_MOST_UNLEARNT = 0.02
# An event that n draws all miss has a probability below this many in n, with 95% confidence.
_UNSEEN_EVENTS = 3
# A sum of weights may differ from one by this much.
_ROUNDING = 1e-13
# A warning names at most this many quantities.
_MOST_NAMED = 8


@np.errstate(all="ignore")
def lacks_a_mean(values: Floats) -> bool:
    """Returns whether these draws have a tail as heavy as a Cauchy distribution's.

    The tail index is Hill's (1975), of the distances from the median. That is the mean of the gaps
    between the largest log distances, each multiplied by its rank.
    """
    centred = values - values.mean()
    if not max(centred.max(), -centred.min()) > _FURTHEST * math.sqrt(np.square(centred).mean()):
        return False
    length = int(_TAIL_LENGTH * math.sqrt(len(values)))
    # Resampling leaves many copies of a far draw, which would look like the end of the tail.
    distances = np.unique(abs(values - np.median(values)))[::-1][: length + 1]
    if len(distances) <= length or distances[-1] == 0:
        # Nearly all the draws are alike, as for a rare event, so there is no tail to measure.
        return False
    gaps = np.minimum(-np.diff(np.log(distances)) * np.arange(1, length + 1), _WIDEST_GAP)
    limit = 1 - max(_INDEX_MARGIN, 2 / math.sqrt(length))
    return bool(gaps.mean() > limit and gaps[: length // 3].mean() > _OUTER_INDEX)


def _is_probability(values: Floats) -> bool:
    return bool(values.min() >= 0 and values.max() <= 1)


def _withheld(report: Report, names: Collection[str]) -> Report:
    return report.withheld([row for row, name in enumerate(report.names) if name in names])


def withhold_missing_means(
    reports: Mapping[int, Report], values: Mapping[str, Floats], parameters: Collection[str]
) -> tuple[dict[int, Report], Check]:
    """Withholds the NSE of each quantity that seems to have no mean, and returns the check of that.

    It does so at the earlier dates too, since fewer data do not make a tail lighter. A function of
    the `parameters` that stays between 0 and 1 is taken for a probability, whose mean exists.
    """
    names = [
        name
        for name, draws in values.items()
        if lacks_a_mean(draws) and (name in parameters or not _is_probability(draws))
    ]
    warning = (
        f"The posterior of {join_names(names, _MOST_NAMED)} has so heavy a tail that its mean may "
        "not exist, so the NSE of that mean is withheld. Use quantiles, or a prior with lighter "
        "tails. Log ML is not affected."
    )
    withheld = {date: _withheld(report, names) for date, report in reports.items()}
    return withheld, Check("missing_means", max(reports), len(names), 0, warning)


def withhold_rare_events(
    reports: Mapping[int, Report], functions: Mapping[str, Floats], log_ml_nse: float
) -> tuple[dict[int, Report], Check]:
    """Withholds the NSE of each of the user's functions whose mean rests on too few draws.

    `log_ml_nse` is that of importance sampling, or 0 if the draws are the simulator's.

    An indicator is judged at every date. Any other function is judged only at the last, since only
    there do the particles show that it keeps to one sign.
    """
    last, withheld = max(reports), {}
    indicators = {name: one for name, one in functions.items() if ((one == 0) | (one == 1)).all()}
    unlearnt = min(_UNLEARNT_PER_SQUARED_NSE * log_ml_nse**2, _MOST_UNLEARNT)
    bounds = []
    for date, report in sorted(reports.items(), reverse=True):
        found = _bounds_on_rare_events(report, functions if date == last else indicators, unlearnt)
        withheld[date] = _withheld(report, found)
        where = "" if date == last else f" at observation {date:,}"
        bounds += [f"{name}{where} {bound}" for name, bound in found.items()]
    warning = (
        "Too few draws fell where these functions differ from their usual value, so the NSEs of "
        f"their means are withheld: {join_names(bounds, _MOST_NAMED)}. A smaller nse=, or more "
        "particles, would narrow that. Log ML is not affected."
    )
    return dict(reversed(withheld.items())), Check("rare_events", last, len(bounds), 0, warning)


def _bounds_on_rare_events(
    report: Report, functions: Mapping[str, Floats], unlearnt: float
) -> dict[str, str]:
    """Returns, in words, what can be said of each mean that is within a few draws of 0 or of 1.

    So it does for a probability that is within the `unlearnt` mass of either.
    """
    rnes = report.table[:, 3]
    efficiency = min(float(np.median(rnes[rnes > 0])), 1) if (rnes > 0).any() else 1
    bounds = {}
    for name, (mean, _, nse, _) in zip(report.names, report.table, strict=True):
        if name not in functions or not math.isfinite(nse):
            continue
        draws, reach = functions[name], math.sqrt(_FEWEST_DRAWS) * nse
        if _is_probability(draws):
            reach = max(reach, unlearnt)
        is_near_one = _is_probability(draws) and 1 - mean <= reach + _ROUNDING
        is_near_zero = (draws.min() >= 0 or draws.max() <= 0) and abs(mean) <= reach
        if is_near_one or is_near_zero:
            end = int(is_near_one)
            # An event that no draw met is taken to be as large as an indicator's, or any seen.
            unseen = _UNSEEN_EVENTS / (efficiency * len(draws)) * max(abs(draws).max(), 1)
            bounds[name] = f"is probably within {abs(mean - end) + 2 * reach + unseen:.2g} of {end}"
    return bounds
