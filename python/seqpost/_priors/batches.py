"""A SciPy distribution with array arguments stands for an array of independent parameters."""

import dataclasses
from typing import Any

import numpy as np

from seqpost._ground.types import Floats


def batch_shape(distribution: Any) -> tuple[int, ...]:
    """The shape of a univariate distribution's arguments, or () for any other object."""
    if not all(callable(getattr(distribution, name, None)) for name in ("support", "median")):
        return ()
    return np.shape(distribution.median())


@dataclasses.dataclass(frozen=True)
class BatchElement:
    """One of those parameters, as a scalar prior. SciPy cannot slice a batch, so it computes all."""

    batch: Any
    shape: tuple[int, ...]
    place: tuple[int, ...]

    def support(self) -> tuple[float, ...]:
        ends = self.batch.support()
        return tuple(float(np.broadcast_to(end, self.shape)[self.place]) for end in ends)

    def rvs(self, size: int, random_state: np.random.Generator) -> Floats:
        if hasattr(self.batch, "rvs"):
            draws = self.batch.rvs(size=(size, *self.shape), random_state=random_state)
        else:
            draws = self.batch.sample(size, rng=random_state)
        return np.asarray(draws[:, *self.place])

    def logpdf(self, x: Floats) -> Floats:
        against_all = np.reshape(x, (-1, *[1] * len(self.shape)))
        return np.asarray(self.batch.logpdf(against_all)[:, *self.place])
