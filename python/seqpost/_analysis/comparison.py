"""Whether fits are of the same data, and tests between their forecasts."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtr

from .._ground.errors import InputError
from .._models.inner import InnerModel
from .._runs.inner_fit import InnerFit
from .checks import warm_up
from .tables import predictive


def _in_one_order(model: Any, outcomes: np.ndarray) -> np.ndarray:
    """Two models may take the same series in different orders."""
    names = getattr(model, "outcomes", ())
    return (
        outcomes[:, np.argsort(outcomes[np.isfinite(outcomes).all(axis=1)].sum(axis=0))]
        if len(names) == outcomes.shape[1] > 1
        else outcomes
    )


def unchecked_data(entries: Mapping[str, InnerFit | InnerModel]) -> list[str]:
    """Raises where the data differ, and names those whose data are hidden."""
    seen: dict[str, tuple[str, Any]] = {}
    hidden = []
    for name, entry in entries.items():
        model = entry.model if isinstance(entry, InnerFit) else entry
        size, outcomes = (
            entry.results.size if isinstance(entry, InnerFit) else entry.size,
            None if model is None else model.observed(),
        )
        hidden += [name] * (outcomes is None)
        traits = {
            # A black-box likelihood has size 1, whatever its data.
            "numbers of observations": size if size > 1 else None,
            "dates": entry.dates,
            "outcomes": None if outcomes is None else np.ravel(_in_one_order(model, outcomes)),
        }
        for trait, value in traits.items():
            if value is not None:
                other, expected = seen.setdefault(trait, (name, value))
                same = np.shape(value) == np.shape(expected) and (
                    np.allclose(value, expected, 1e-9, 1e-12, equal_nan=True)
                    if trait == "outcomes"
                    else np.all(value == expected)
                )
                if not same:
                    hint = (
                        ". Lags or a diffuse start use up the first rows; trim the others to match"
                    )
                    raise InputError(
                        f"{other} and {name} have different {trait}, so no Bayes factor"
                        + hint * (trait[0] == "n" and abs(value - expected) <= 25)
                    )
    return hidden if len(entries) > 1 else []


def diebold_mariano(fits: Mapping[str, InnerFit], against: str) -> pd.DataFrame:
    """With Newey and West's variance, and the small-sample form of Harvey, Leybourne and Newbold."""
    if against not in fits:
        raise InputError(f"against must be one of {', '.join(map(str, fits))}, not {against!r}")
    first = max(fit.results.burn_in or 0 for fit in fits.values()) or max(
        map(warm_up, fits.values())
    )
    scores = {name: predictive(fit)["log_pl"].to_numpy()[first:] for name, fit in fits.items()}
    size, rows = len(scores[against]), {}
    if any(len(score) != size or np.isnan(score).any() for score in scores.values()) or size < 10:
        raise InputError(
            "the test needs 10 or more log predictive likelihoods, from tempering='data'"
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
