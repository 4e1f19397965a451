"""Weighs fits of the same data by their log ML, and tests the differences of their scores."""

import itertools
import math
from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy.special import softmax, stdtr

from seqpost._ground.errors import InputError
from seqpost._ground.types import Floats
from seqpost._model.measure import Measure
from seqpost._sampler.run.inner_fit import InnerFit

from .agreement import in_one_order, observed_rows
from .checks import has_chosen_burn_in, warm_up
from .tables import predictive

# The long-run variance of fewer scores than this would mean nothing.
_FEWEST_SCORES = 10


def why_no_probabilities(fits: Mapping[str, InnerFit]) -> str:
    """Returns a sentence on why these models have no probabilities, or nothing if they have.

    One log ML that may be too low by any amount leaves every model's probability in doubt.
    """
    unreliable = [
        str(name)
        for name, fit in fits.items()
        if not math.isfinite(fit.results.estimates.log_ml.nse)
    ]
    if not unreliable:
        return ""
    return (
        f"No model has a probability, since the log ML of {', '.join(unreliable)} failed a check "
        "and may be wrong by any amount. Follow the advice in its warning, or leave it out."
    )


def model_probabilities(fits: Mapping[str, InnerFit]) -> tuple[Floats, Floats]:
    """Returns each model's posterior probability and its NSE, or NaN if any fit is unreliable."""
    if why_no_probabilities(fits):
        return np.full(len(fits), np.nan), np.full(len(fits), np.nan)
    probabilities, shifts = probabilities_and_shifts(fits)
    return probabilities, np.linalg.norm(shifts, axis=1)


def probabilities_and_shifts(fits: Mapping[str, InnerFit]) -> tuple[Floats, Floats]:
    """Returns the probabilities, and how far an error of one NSE in each log ML moves each of them."""
    estimates = [fit.results.estimates.log_ml for fit in fits.values()]
    log_ml, nse = np.array([(estimate.value, estimate.nse) for estimate in estimates]).T
    probabilities = softmax(log_ml)
    # The probabilities' errors come from those of log ML by the delta method.
    jacobian = np.diag(probabilities) - np.outer(probabilities, probabilities)
    return probabilities, jacobian * nse


def _measure(fit: InnerFit) -> Measure | None:
    return None if fit.model is None else fit.model.measure()


def _scored_rows(fit: InnerFit) -> np.ndarray:
    """Returns the rows that have a score: those observed, or else the last row of each group."""
    measure = _measure(fit)
    if measure is not None and measure.groups is not None:
        return measure.groups.to_numpy()
    if measure is None or len(measure.outcomes) != fit.results.size:
        return np.arange(fit.results.size)
    return np.flatnonzero(observed_rows(measure))


def _scored_unit(measure: Measure | None) -> str:
    """Returns, in words, what each score of the predictive record belongs to."""
    if measure is None or measure.groups is None:
        return "row"
    return f"group of {measure.groups.index.name}"


def why_scores_differ(fits: Mapping[str, InnerFit]) -> str:
    """Returns a clause on the fits that leave out of their scores an edge that others score, if any do."""
    short = [str(name) for name, fit in fits.items() if fit.results.log_edge]
    if len(short) in (0, len(fits)):
        return ""
    return f"the scores of {', '.join(short)} end before the incomplete last rows"


def require_pairing(fits: Mapping[str, InnerFit]) -> None:
    """Raises unless all the records are by the same unit, and in the same order."""
    measures = {name: _measure(fit) for name, fit in fits.items()}
    for (name, a), (other_name, b) in itertools.combinations(measures.items(), 2):
        if _scored_unit(a) != _scored_unit(b):
            raise InputError(
                f"the predictive record of {name} is by {_scored_unit(a)}, and that of {other_name} "
                f"by {_scored_unit(b)}, so they cannot be paired. Their Bayes factor stands. For a "
                'record by row, build a model that has group terms with effects="sampled"'
            )
        if a and b and not in_one_order(a, b):
            if reason := why_scores_differ({one: fits[one] for one in (name, other_name)}):
                raise InputError(
                    f"{reason}, so the records cannot be paired. Their Bayes factor stands"
                )
            raise InputError(
                f"{name} and {other_name} have their rows in different orders, so their predictive "
                "records cannot be paired. Their Bayes factor stands"
            )


def paired_scores(fits: Mapping[str, InnerFit]) -> dict[str, pd.Series]:
    """Returns each fit's log predictive likelihoods, of the same observations in the same order."""
    require_pairing(fits)
    scores = {}
    for name, fit in fits.items():
        record = predictive(fit)["log_pl"]
        is_by_row = _scored_unit(_measure(fit)) == "row"
        scores[name] = record.iloc[_scored_rows(fit)] if is_by_row else record
    lengths = {len(record) for record in scores.values()}
    if len(lengths) > 1 or any(record.isna().any() for record in scores.values()):
        raise InputError("each fit needs a score for each observation, from tempering='data'")
    return scores


def scores_left_out(fit: InnerFit, rows: int) -> int:
    """Returns how many of a fit's paired scores lie within its first `rows` rows."""
    return int(np.searchsorted(_scored_rows(fit), rows))


def _shared_burn_in(fits: list[InnerFit]) -> int:
    """Returns how many first scores to leave out of every fit.

    A burn-in that the user chose replaces the usual warm-up. No score whose outcome a prior has
    seen is ever kept.
    """
    deciding = [fit for fit in fits if has_chosen_burn_in(fit)] or fits
    warm_ups = [scores_left_out(fit, warm_up(fit)) for fit in deciding]
    unscored = [scores_left_out(fit, fit.unscored) for fit in fits]
    return max(warm_ups + unscored)


def _newey_west_error(series: Floats) -> float:
    """Returns the standard error of a mean, allowing for autocorrelation with Bartlett's weights."""
    size, centred = len(series), series - series.mean()
    lags = int(4 * (size / 100) ** (2 / 9))
    terms = [
        (1 - lag / (lags + 1)) * (centred[lag:] @ centred[:-lag]) for lag in range(1, lags + 1)
    ]
    return math.sqrt((centred @ centred + 2 * sum(terms)) / (size * (size - 1)))


def diebold_mariano(fits: Mapping[str, InnerFit], against: str) -> pd.DataFrame:
    """Tests whether each fit's mean log score differs from that of `against`.

    It uses Newey and West's variance, and the small-sample form of Harvey, Leybourne and Newbold.
    """
    if against not in fits:
        raise InputError(f"against must be one of {', '.join(map(str, fits))}, not {against!r}")
    first = _shared_burn_in(list(fits.values()))
    scores = {name: record.to_numpy()[first:] for name, record in paired_scores(fits).items()}
    reference = scores.pop(against)
    size = len(reference)
    if size < _FEWEST_SCORES:
        raise InputError(
            f"the test needs {_FEWEST_SCORES} or more log predictive likelihoods after the "
            f"burn-in, not {size}"
        )
    rows = {}
    for name, own_scores in scores.items():
        differences = own_scores - reference
        error = _newey_west_error(differences)
        statistic = differences.mean() / error if error else math.nan
        rows[name] = [differences.mean(), statistic, 2 * stdtr(size - 1, -abs(statistic))]
    columns = ["difference", "statistic", "p_value"]
    return pd.DataFrame.from_dict(rows, orient="index", columns=columns).rename_axis("model")
