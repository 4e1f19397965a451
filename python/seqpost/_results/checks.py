"""Tests of a model from its PIT, which is independent and uniform if the model is right."""

import numpy as np
import pandas as pd
from scipy import special

from seqpost._ground.errors import InputError
from seqpost._ground.types import Floats
from seqpost._model.compiled import Compiled, default_burn_in, scaled_rows
from seqpost._sampler.run.inner_fit import InnerFit

from .tables import predictive

LAGS = 10
_LEAST = 3 * LAGS
_LEVELS = (0.01, 0.05)


def normal_scores(pit: Floats) -> Floats:
    # Near 1 a PIT has only the absolute precision of the sums behind it.
    return np.asarray(special.ndtri(np.clip(pit, 1e-12, 1 - 1e-12)))


def autocorrelations(x: Floats, lags: int) -> Floats:
    x = x - x.mean()
    return np.array([x[lag:] @ x[:-lag] for lag in range(1, lags + 1)]) / (x @ x)


def _ljung_box(x: Floats) -> tuple[float, float]:
    size = len(x)
    terms = autocorrelations(x, LAGS) ** 2 / (size - np.arange(1, LAGS + 1))
    statistic = size * (size + 2) * float(terms.sum())
    return statistic, special.chdtrc(LAGS, statistic)


def _berkowitz(z: Floats) -> tuple[float, float]:
    """The likelihood ratio of a Gaussian AR(1) against N(0, 1), given the first score."""
    lagged = np.column_stack([np.ones(len(z) - 1), z[:-1]])
    residuals = z[1:] - lagged @ np.linalg.lstsq(lagged, z[1:], rcond=None)[0]
    statistic = float(z[1:] @ z[1:] - len(residuals) * (1 + np.log(np.mean(residuals**2))))
    return statistic, special.chdtrc(3, statistic)


def has_chosen_burn_in(fit: InnerFit) -> bool:
    """Whether it has one other than the default, which is the rows that scaled the prior."""
    return (fit.results.burn_in or 0) not in (0, default_burn_in(fit.model) if fit.model else 0)


def warm_up(fit: InnerFit) -> int:
    """How many first forecasts to leave out, since they come from little but the prior.

    That includes those whose outcomes scaled the default prior, unless too few would be left.
    """
    size, seen = fit.results.size, scaled_rows(fit.model)
    if fit.results.burn_in and has_chosen_burn_in(fit):
        return fit.results.burn_in
    return max(min(250, size // 5), seen if seen <= size - _LEAST else 0)


def scored_pit(fit: InnerFit, first: int | None = None) -> Floats:
    # A regression's record is computed on demand, which is no use without a cdf.
    lacks_cdf = isinstance(fit.model, Compiled) and not fit.model.description().has_cdf
    pit = np.empty(0) if lacks_cdf else predictive(fit)["pit"].to_numpy()[first or fit.unscored :]
    if np.isnan(pit).all():
        raise InputError("this fit has no PIT: that needs data tempering and a model with a cdf")
    return pit[~np.isnan(pit)]


def checks_of(fit: InnerFit, first: int | None = None) -> pd.DataFrame:
    """A vector's PIT is small where it lies far out in any direction."""
    table, observed = (
        pit_checks(scored_pit(fit, first)),
        fit.model.observed() if fit.model else None,
    )
    if observed is None or observed.shape[1] == 1:
        return table
    return table.rename(index=lambda name: name.replace("VaR exceedances", "outlying vectors"))


def pit_checks(pit: Floats) -> pd.DataFrame:
    from scipy import stats

    if len(pit) < _LEAST:
        raise InputError(f"the checks need {_LEAST} observations after the burn-in, not {len(pit)}")
    z, uniformity = normal_scores(pit), stats.kstest(pit, "uniform")
    rows = {
        "uniformity": (uniformity.statistic, uniformity.pvalue, "Kolmogorov-Smirnov"),
        "autocorrelation": (*_ljung_box(z), f"Ljung-Box, {LAGS} lags"),
        "autocorrelation of squares": (*_ljung_box(z**2), f"Ljung-Box, {LAGS} lags"),
        "Berkowitz": (*_berkowitz(z), "mean, variance and lag 1"),
    }
    for level in _LEVELS:
        count = int((pit < level).sum())
        p_value = stats.binomtest(count, len(pit), level).pvalue
        rows[f"{level:.0%} VaR exceedances"] = (count, p_value, f"{level * len(pit):.1f} expected")
    return pd.DataFrame.from_dict(rows, orient="index", columns=["statistic", "p_value", "detail"])
