"""Tests a model by its probability integral transform (PIT).

An observation's PIT is the probability that the forecast just before it gave to a lower value. If
the model is right, the PITs are independent and uniform.
"""

import numpy as np
import pandas as pd
from scipy import special

from seqpost._ground.errors import InputError
from seqpost._ground.types import Floats
from seqpost._model.compiled import Compiled, default_burn_in, scaled_rows
from seqpost._sampler.run.inner_fit import InnerFit

from .available import missing_method_error
from .tables import predictive

_LJUNG_BOX_LAGS = 10
# The tests need a few observations for each lag.
_FEWEST_OBSERVATIONS = 3 * _LJUNG_BOX_LAGS
# The levels of value at risk whose exceedances are counted.
_TAIL_LEVELS = (0.01, 0.05)
# With no burn-in, a fifth of the sample is left out, but no more than a year of trading days.
_LONGEST_WARM_UP = 250


def normal_scores(pit: Floats) -> Floats:
    """Returns the standard normal quantile of each PIT."""
    # Near 1 a PIT has only the absolute precision of the sums behind it.
    return np.asarray(special.ndtri(np.clip(pit, 1e-12, 1 - 1e-12)))


def autocorrelations(series: Floats, lags: int) -> Floats:
    """Returns the sample autocorrelations at lags 1 to `lags`."""
    centred = series - series.mean()
    products = np.array([centred[lag:] @ centred[:-lag] for lag in range(1, lags + 1)])
    return products / (centred @ centred)


def _ljung_box(series: Floats) -> tuple[float, float]:
    """Returns the statistic and p-value of Ljung and Box's test of no autocorrelation."""
    size, lags = len(series), _LJUNG_BOX_LAGS
    terms = autocorrelations(series, lags) ** 2 / (size - np.arange(1, lags + 1))
    statistic = size * (size + 2) * float(terms.sum())
    return statistic, special.chdtrc(lags, statistic)


def _berkowitz(scores: Floats) -> tuple[float, float]:
    """Returns the likelihood ratio of a Gaussian AR(1) against N(0, 1), and its p-value.

    Both likelihoods are conditional on the first score.
    """
    later = scores[1:]
    regressors = np.column_stack([np.ones(len(later)), scores[:-1]])
    residuals = later - regressors @ np.linalg.lstsq(regressors, later, rcond=None)[0]
    statistic = float(later @ later - len(residuals) * (1 + np.log(np.mean(residuals**2))))
    return statistic, special.chdtrc(3, statistic)


def has_chosen_burn_in(fit: InnerFit) -> bool:
    """Whether the fit has a burn-in other than the default, which is the rows that scaled the prior."""
    default = default_burn_in(fit.model) if fit.model else 0
    return fit.results.burn_in not in (None, 0, default)


def warm_up(fit: InnerFit) -> int:
    """Returns how many first forecasts to leave out, since they come from little but the prior.

    That includes those whose outcomes scaled the default prior, unless too few would be left.
    """
    size, burn_in = fit.results.size, fit.results.burn_in
    if burn_in and has_chosen_burn_in(fit):
        return burn_in
    usual, seen_by_prior = min(_LONGEST_WARM_UP, size // 5), scaled_rows(fit.model)
    if seen_by_prior > size - _FEWEST_OBSERVATIONS:
        return usual
    return max(usual, seen_by_prior)


def lacks_cdf(fit: InnerFit) -> bool:
    """Whether the model is known to have no distribution function, and so no PIT."""
    return isinstance(fit.model, Compiled) and not fit.model.description().has_cdf


def scored_pit(fit: InnerFit, skip: int | None = None) -> Floats:
    """Returns the PITs after the burn-in, or after `skip` observations."""
    # The record is computed on demand, which would be wasted without a cdf.
    if not lacks_cdf(fit):
        pit = predictive(fit)["pit"].to_numpy()[skip or fit.unscored :]
        if not np.isnan(pit).all():
            return np.asarray(pit[~np.isnan(pit)])
    raise InputError("this fit has no PIT: that needs data tempering and a model with a cdf")


def model_checks(fit: InnerFit, skip: int | None = None) -> pd.DataFrame:
    """Returns the tests of a fit's own PITs."""
    if lacks_cdf(fit):
        raise missing_method_error(fit, "checks, which needs a PIT from a cdf,")
    table = pit_checks(scored_pit(fit, skip))
    observed = fit.model.observed() if fit.model else None
    if observed is None or observed.shape[1] == 1:
        return table
    # A vector's PIT is small where it lies far out in any direction, which need not be a loss.
    return table.rename(index=lambda name: name.replace("VaR exceedances", "outlying vectors"))


def pit_checks(pit: Floats) -> pd.DataFrame:
    """Returns a row for each test that these PITs are independent and uniform."""
    from scipy import stats

    if len(pit) < _FEWEST_OBSERVATIONS:
        raise InputError(
            f"the checks need {_FEWEST_OBSERVATIONS} observations after the burn-in, not {len(pit)}"
        )
    scores, uniformity = normal_scores(pit), stats.kstest(pit, "uniform")
    ljung_box = f"Ljung-Box, {_LJUNG_BOX_LAGS} lags"
    rows = {
        "uniformity": (uniformity.statistic, uniformity.pvalue, "Kolmogorov-Smirnov"),
        "autocorrelation": (*_ljung_box(scores), ljung_box),
        "autocorrelation of squares": (*_ljung_box(scores**2), ljung_box),
        "Berkowitz": (*_berkowitz(scores), "mean, variance and lag 1"),
    }
    for level in _TAIL_LEVELS:
        count = int((pit < level).sum())
        p_value = stats.binomtest(count, len(pit), level).pvalue
        rows[f"{level:.0%} VaR exceedances"] = (count, p_value, f"{level * len(pit):.1f} expected")
    return pd.DataFrame.from_dict(rows, orient="index", columns=["statistic", "p_value", "detail"])
