"""Carries the numerical errors of the models' log scores over to any figure that is made from them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from seqpost._ground.types import Floats
from seqpost._sampler.smc.totals import Predictive


class ScoreErrors(NamedTuple):
    """The errors of a table of log scores, as a sum of independent parts.

    Attributes:
        by_group: each group's part, as (rows, models, groups). The models' groups are paired,
            since their fits may share a seed.
        alone: the SD of a further part that no other score shares, as (rows, models). It is that of
            a log ML at which a record begins or ends.
    """

    by_group: Floats
    alone: Floats

    @classmethod
    def of(cls, records: Sequence[Predictive]) -> "ScoreErrors":
        """Returns the errors of the models' records. Any that a fit withholds is left out."""
        by_group = np.stack([record.errors for record in records], axis=1)
        nse = np.stack([record.nse for record in records], axis=1)
        rest = np.where(np.isfinite(nse), nse, 0) ** 2 - np.square(by_group).sum(axis=2)
        return cls(by_group, np.sqrt(rest.clip(0)))

    def first(self, count: int) -> "ScoreErrors":
        """Returns the errors of so many first rows."""
        return ScoreErrors(self.by_group[:count], self.alone[:count])

    def covariance(self, slopes: Floats) -> Floats:
        """Returns that of figures with these derivatives in the log scores: (figures, rows, models)."""
        flat = slopes.reshape(len(slopes), -1)
        by_group = flat @ self.by_group.reshape(flat.shape[1], -1)
        alone = flat * self.alone.ravel()
        return np.asarray(by_group @ by_group.T + alone @ alone.T)

    def nse(self, slopes: Floats) -> float:
        """Returns the NSE of one figure with these derivatives in the log scores."""
        return float(np.sqrt(self.covariance(slopes[None])[0, 0]))

    def variance_by_row(self, slopes: Floats) -> Floats:
        """Returns the variance of a figure for each row, with these derivatives in that row's scores."""
        by_group = np.einsum("tm,tmg->tg", slopes, self.by_group)
        return np.asarray(np.square(np.hstack([by_group, slopes * self.alone])).sum(axis=1))
