"""Tests between the forecasts of fits of the same data."""

import itertools
import math
from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy.special import stdtr

from seqpost._ground.errors import InputError
from seqpost._model.measure import Measure
from seqpost._sampler.run.inner_fit import InnerFit

from .agreement import in_one_order, observed_rows
from .checks import has_chosen_burn_in, warm_up
from .tables import predictive

_FEWEST_SCORES = 10


def _measure(fit: InnerFit) -> Measure | None:
    return None if fit.model is None else fit.model.measure()


def _scored_rows(fit: InnerFit) -> np.ndarray:
    """The row of each predictive score that is of an observation, or of a group of them."""
    measure = _measure(fit)
    if measure is not None and measure.groups is not None:
        return measure.groups.to_numpy()
    if measure is None or len(measure.outcomes) != fit.results.size:
        return np.arange(fit.results.size)
    return np.flatnonzero(observed_rows(measure))


def _unit(measure: Measure | None) -> str:
    if measure is None or measure.groups is None:
        return "row"
    return f"group of {measure.groups.index.name}"


def paired_scores(fits: Mapping[str, InnerFit]) -> dict[str, pd.Series]:
    """Each fit's log predictive likelihoods, of the same observations in the same order."""
    measures = {name: _measure(fit) for name, fit in fits.items()}
    for (name, a), (other, b) in itertools.combinations(measures.items(), 2):
        if _unit(a) != _unit(b):
            raise InputError(
                f"the predictive record of {name} is by {_unit(a)}, and that of {other} by "
                f"{_unit(b)}, so they cannot be paired. Their Bayes factor stands. For a record by "
                'row, build a model that has group terms with effects="sampled"'
            )
        if a and b and not in_one_order(a, b):
            raise InputError(
                f"{name} and {other} have their rows in different orders, so their predictive "
                "records cannot be paired. Their Bayes factor stands"
            )
    scores = {}
    for name, fit in fits.items():
        record = predictive(fit)["log_pl"]
        scores[name] = record.iloc[_scored_rows(fit)] if _unit(measures[name]) == "row" else record
    if len(set(map(len, scores.values()))) > 1 or any(one.isna().any() for one in scores.values()):
        raise InputError("each fit needs a score for each observation, from tempering='data'")
    return scores


def scores_left_out(fit: InnerFit, rows: int) -> int:
    """How many of a fit's paired scores lie within its first rows."""
    return int(np.searchsorted(_scored_rows(fit), rows))


def diebold_mariano(fits: Mapping[str, InnerFit], against: str) -> pd.DataFrame:
    """With Newey and West's variance, and the small-sample form of Harvey, Leybourne and Newbold."""
    if against not in fits:
        raise InputError(f"against must be one of {', '.join(map(str, fits))}, not {against!r}")
    chosen = [fit for fit in fits.values() if has_chosen_burn_in(fit)] or fits.values()
    first = max(
        *(scores_left_out(fit, warm_up(fit)) for fit in chosen),
        *(scores_left_out(fit, fit.unscored) for fit in fits.values()),
    )
    scores = {name: record.to_numpy()[first:] for name, record in paired_scores(fits).items()}
    size, rows = len(scores[against]), {}
    if size < _FEWEST_SCORES:
        raise InputError(
            f"the test needs {_FEWEST_SCORES} or more log predictive likelihoods after the "
            f"burn-in, not {size}"
        )
    lags = int(4 * (size / 100) ** (2 / 9))
    for name in (name for name in fits if name != against):
        gaps = scores[name] - scores[against]
        centred = gaps - gaps.mean()
        terms = [(1 - k / (lags + 1)) * (centred[k:] @ centred[:-k]) for k in range(1, lags + 1)]
        error = math.sqrt((centred @ centred + 2 * sum(terms)) / (size * (size - 1)))
        statistic = gaps.mean() / error if error else math.nan
        rows[name] = [gaps.mean(), statistic, 2 * stdtr(size - 1, -abs(statistic))]
    return pd.DataFrame.from_dict(
        rows, orient="index", columns=["difference", "statistic", "p_value"]
    ).rename_axis("model")
