"""Carries the numerical errors of the models' log scores over to any figure that is made from them."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from seqpost._ground.types import Floats
from seqpost._model.hindsight import for_scores
from seqpost._sampler.run.inner_fit import InnerFit
from seqpost._sampler.run.records import unresolved_spans


class ScoreErrors(NamedTuple):
    """The errors of a table of log scores, as a sum of independent parts.

    Attributes:
        shared: the parts that several scores have, as (rows, models, parts). There is one for each
            group, and the models' groups are paired, since their fits may share a seed. There is
            also one for each log ML at which two spans of a record meet.
        alone: the SD of what is left, as (rows, models), such as the error of the last log ML.
    """

    shared: Floats
    alone: Floats

    @classmethod
    def of(cls, fits: Sequence[InnerFit]) -> "ScoreErrors":
        """Returns the errors of the fits' whole records. Any that a fit withholds is left out."""
        records = [fit.record() for fit in fits]
        nse = np.stack([record.nse for record in records], axis=1)
        by_group = np.stack([record.errors for record in records], axis=1)
        rest = np.where(np.isfinite(nse), nse, 0) ** 2 - np.square(by_group).sum(axis=2)

        joins = [(place, join) for place, fit in enumerate(fits) for join in _joins(fit)]
        at_joins = np.zeros((*nse.shape, len(joins)))
        for part, (place, (end, start)) in enumerate(joins):
            # One span's last score adds log ML at its end. The next span's first score subtracts that
            # again, with the scores of any calm updates in between, and so with all their errors.
            at_end, at_start = (fits[place].results.log_mls[date].nse for date in (end, start))
            at_joins[[end - 1, start], place, part] = at_end, -at_end
            by_group[start, place] -= by_group[end:start, place].sum(axis=0)
            rest[[end - 1, start], place] -= at_end**2, at_start**2
        return cls(np.concatenate([by_group, at_joins], axis=2), np.sqrt(rest.clip(0)))

    def rows(self, chosen: slice) -> "ScoreErrors":
        """Returns the errors of the chosen rows alone."""
        return ScoreErrors(self.shared[chosen], self.alone[chosen])

    def covariance(self, slopes: Floats) -> Floats:
        """Returns that of figures with these derivatives in the log scores: (figures, rows, models)."""
        flat = slopes.reshape(len(slopes), -1)
        shared = flat @ self.shared.reshape(flat.shape[1], -1)
        alone = flat * self.alone.ravel()
        return np.asarray(shared @ shared.T + alone @ alone.T)

    def nse(self, slopes: Floats) -> float:
        """Returns the NSE of one figure with these derivatives in the log scores."""
        return float(np.sqrt(self.covariance(slopes[None])[0, 0]))

    def variance_by_row(self, slopes: Floats) -> Floats:
        """Returns the variance of a figure for each row, with these derivatives in that row's scores."""
        shared = np.einsum("tm,tmp->tp", slopes, self.shared)
        return np.asarray(np.square(np.hstack([shared, slopes * self.alone])).sum(axis=1))


def _joins(fit: InnerFit) -> list[tuple[int, int]]:
    """Returns the dates at which each span of the record ends and the next starts, if they have NSEs."""
    if for_scores(fit.model):  # Its record is that of another fit, which is never updated.
        return []
    spans, log_mls = unresolved_spans(fit.results), fit.results.log_mls
    joins = [(end, start) for (_, end), (start, _) in itertools.pairwise(spans)]
    return [join for join in joins if all(np.isfinite(log_mls[date].nse) for date in join)]
