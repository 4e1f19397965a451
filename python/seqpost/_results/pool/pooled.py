"""Keeps a pool's fits, and gives its weights and its record."""

import dataclasses
import functools
import math
from collections.abc import Mapping

import numpy as np
import pandas as pd

from seqpost._data.calendar import count_through
from seqpost._ground.errors import InputError
from seqpost._ground.estimate import Estimate
from seqpost._ground.types import Floats, When
from seqpost._model.compiled import scaled_rows
from seqpost._model.hindsight import for_scores
from seqpost._sampler.run.inner_fit import InnerFit
from seqpost._sampler.smc.row_errors import COLUMNS
from seqpost._sampler.smc.totals import Predictive

from ..averaging import mixed_forecast, mixed_nowcast
from ..comparison import require_pairing
from ..evaluation.request import diffuse_rows
from ..forecast import Request
from ..tables import observation_index, with_nse, withholding_errors
from . import weights as weighing
from .errors import ScoreErrors

RULES = ("optimal", "equal")


@dataclasses.dataclass(frozen=True, eq=False)
class Pooled:
    """Fits of the same rows, and the rule that weighs them.

    Attributes:
        rule: one of `RULES`.
        burn_in: how many first rows neither count towards the weights nor are scored.
    """

    fits: Mapping[str, InnerFit]
    rule: str
    burn_in: int

    @property
    def first(self) -> InnerFit:
        """The fit whose names of series and whose seed the pool takes."""
        return next(iter(self.fits.values()))

    @property
    def title(self) -> str:
        *names, last = self.fits
        kind = "Optimal pool" if self.rule == "optimal" else "Pool with equal weights"
        return f"{kind} of {', '.join(names)} and {last}"

    @property
    def reliable(self) -> bool:
        """Whether every fit has an NSE for its log ML, and for each log score that is used."""
        has_errors = all(np.isfinite(record.nse).all() for record in self._records)
        return has_errors and all(fit.reliable for fit in self.fits.values())

    @property
    def dates(self) -> pd.DatetimeIndex | None:
        return next((fit.dates for fit in self.fits.values() if fit.dates is not None), None)

    @property
    def labels(self) -> pd.Index:
        """The date or the number of each row after the burn-in."""
        return observation_index(self.first.results.size, self.dates)[self.burn_in :]

    @functools.cached_property
    def _records(self) -> list[Predictive]:
        """Each model's predictive record of the rows after the burn-in."""
        records = []
        for name, fit in self.fits.items():
            whole = fit.record()
            records.append(whole.rows(slice(self.burn_in, None)))
            if len(whole.log_pl) < fit.results.size or not np.isfinite(records[-1].log_pl).all():
                raise InputError(
                    f"{name} has no log score for some rows, and a pool needs one for each. Fit it "
                    "with tempering='data'"
                )
        return records

    @functools.cached_property
    def scores(self) -> tuple[Floats, ScoreErrors]:
        """Each model's log score of each of those rows, as (rows, models), and their errors."""
        log_scores = np.column_stack([record.log_pl for record in self._records])
        return log_scores, ScoreErrors.of(list(self.fits.values())).rows(slice(self.burn_in, None))

    @functools.cached_property
    def weights(self) -> weighing.Weights:
        """The weights for the next forecast."""
        if self.rule == "equal":
            return weighing.equal_weights(len(self.fits))
        return weighing.optimal_weights(*self.scores)

    @functools.cached_property
    def history(self) -> weighing.History:
        return weighing.history(*self.scores, self.rule == "optimal")

    def weights_after(self, count: int) -> weighing.Weights:
        """Returns the weights that were known after so many observations."""
        values, covariance = self.history.weights
        seen = max(count - self.burn_in, 0)
        return weighing.Weights(values[seen], covariance[seen])

    def _own_log_scores(self) -> Floats:
        """Returns each model's log score after the burn-in, and its NSE, as (models, 2)."""
        (log_scores, errors), figures = self.scores, []
        for place, (fit, record) in enumerate(zip(self.fits.values(), self._records, strict=True)):
            if self.burn_in == (fit.results.burn_in or 0) and not for_scores(fit.model):
                figures.append((fit.log_score.value, fit.log_score.nse))
            else:
                slopes = np.zeros(log_scores.shape)
                slopes[:, place] = 1
                has_errors = fit.reliable and np.isfinite(record.nse).all()
                figures.append((record.log_pl.sum(), errors.nse(slopes) if has_errors else np.inf))
        return np.array(figures)

    @property
    def log_score(self) -> Estimate:
        """The pool's log score, whose error includes what the models' errors do to the weights."""
        nse = self.scores[1].nse(self.history.sensitivities) if self.reliable else math.inf
        groups = min(COLUMNS, *(fit.results.estimates.log_ml.groups for fit in self.fits.values()))
        return Estimate(float(self.history.log_scores.sum()), nse, groups)

    def table(self) -> pd.DataFrame:
        """Returns the table of `Pool.table`."""
        nse = self.weights.nse if self.reliable or self.rule == "equal" else np.inf
        totals, totals_nse = self._own_log_scores().T
        columns = with_nse(
            {"weight": (self.weights.values, nse), "log_score": (totals, totals_nse)}
        )
        return pd.DataFrame(columns, pd.Index(list(self.fits), name="model"))

    def forecast(self, request: Request) -> pd.DataFrame:
        """Returns the table of `Pool.forecast`."""
        weights = self.weights
        table = mixed_forecast(list(self.fits.values()), request, weights.values, weights.shifts)
        return table if self.reliable else withholding_errors(table)

    def nowcast(self, request: Request) -> pd.DataFrame:
        """Returns the table of `Pool.nowcast`."""
        weights = self.weights
        table = mixed_nowcast(list(self.fits.values()), request, weights.values, weights.shifts)
        return table if self.reliable else withholding_errors(table)

    def predictive(self) -> pd.DataFrame:
        """Returns the table of `Pool.predictive`."""
        (log_scores, errors), (weights, pooled, _) = self.scores, self.history
        values, covariance = weights.values[:-1], weights.covariance[:-1]
        slopes = np.exp(np.where(values > 0, log_scores, -np.inf) - pooled[:, None])
        from_weights = np.einsum("ti,tij,tj->t", slopes, covariance, slopes).clip(0)
        nse = np.sqrt(errors.variance_by_row(values * slopes) + from_weights)
        columns = {"log_pl": pooled, "nse": nse if self.reliable else np.inf}
        columns |= {f"weight[{name}]": own for name, own in zip(self.fits, values.T, strict=True)}
        return pd.DataFrame(columns, self.labels)

    def warnings(self) -> list[str]:
        """Returns each fit's warnings under its name, and the pool's own."""
        sentences = []
        for (name, fit), record in zip(self.fits.items(), self._records, strict=True):
            sentences += [f"{name}: {sentence}" for sentence in fit.results.warnings]
            if np.count_nonzero(record.nse[~record.errors.any(axis=1)]) > len(record.nse) / 2 > 1:
                sentences.append(
                    f"{name}: Its record does not keep each group's errors, as those of earlier "
                    "releases do not, so the pool's NSEs may be off several times. Fit it again."
                )
            if scaled_rows(fit.model) >= fit.results.size:
                sentences.append(
                    f"{name}: Its default prior was scaled to the whole sample, so its log scores "
                    "look ahead."
                )
        if not self.reliable:
            sentences.append("A fit failed a check, so the pool's NSEs are withheld.")
        return sentences


def make_pool(fits: Mapping[str, InnerFit], rule: str, burn_in: When | None) -> Pooled:
    """Returns the pool of fits whose data agree, after checking that their records can be paired."""
    (name, first), *others = fits.items()
    size = first.results.size
    for other_name, other in others:
        if other.results.size != size:
            raise InputError(
                f"{name} and {other_name} have different numbers of rows ({size:,} and "
                f"{other.results.size:,}), so they cannot be pooled. Give them the same rows"
            )
    unscorable = {name: _unscorable_rows(name, fit) for name, fit in fits.items()}
    require_pairing(fits)
    pool = Pooled(fits, rule, 0)
    least = max(unscorable.values())
    if burn_in is None:
        count = max(least, *(fit.unscored for fit in fits.values()))
    else:
        count = count_through(burn_in, pool.dates, size, "burn_in")
    if count < least:
        raise InputError(
            f"burn_in has too few rows: it is {count:,}, and the prior or the diffuse start of "
            f"{max(unscorable, key=unscorable.__getitem__)} takes the first {least:,}"
        )
    if count >= size:
        raise InputError("burn_in covers the whole sample, which leaves nothing for the weights")
    pool = dataclasses.replace(pool, burn_in=count)
    pool.scores  # noqa: B018  A record that cannot be made should fail now, and not at first use.
    return pool


def _unscorable_rows(name: str, fit: InnerFit) -> int:
    """Returns how many first rows have a log score that is no forecast's."""
    measure = None if fit.model is None else fit.model.measure()
    if measure is not None and measure.groups is not None:
        raise InputError(
            f"{name} gives a density to each group of {measure.groups.index.name}, and a pool "
            'needs one for each row. Build it with effects="sampled"'
        )
    scaled = scaled_rows(fit.model)
    diffuse = diffuse_rows(fit, measure) if measure else 0
    return max(scaled if scaled < fit.results.size else 0, diffuse)
