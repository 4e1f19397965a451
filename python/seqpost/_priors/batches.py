"""Splits a distribution that has array arguments into its independent scalar parameters."""

import dataclasses
from typing import Any

import numpy as np

from seqpost._ground.types import Floats


def batch_shape(distribution: Any) -> tuple[int, ...]:
    """Returns the shape of a univariate SciPy distribution's arguments, or () for any other object."""
    if not all(callable(getattr(distribution, name, None)) for name in ("support", "median")):
        return ()
    return np.shape(distribution.median())


@dataclasses.dataclass(frozen=True)
class BatchElement:
    """One element of such a distribution, with the methods of a user's own scalar prior.

    SciPy cannot take one element out, so each method computes them all and keeps this one.
    """

    batch: Any
    shape: tuple[int, ...]
    index: tuple[int, ...]

    def support(self) -> tuple[float, ...]:
        ends = self.batch.support()
        return tuple(float(np.broadcast_to(end, self.shape)[self.index]) for end in ends)

    def rvs(self, size: int, random_state: np.random.Generator) -> Floats:
        if hasattr(self.batch, "rvs"):
            draws = self.batch.rvs(size=(size, *self.shape), random_state=random_state)
        else:
            draws = self.batch.sample(size, rng=random_state)
        return np.asarray(draws[:, *self.index])

    def logpdf(self, x: Floats) -> Floats:
        against_every_element = np.reshape(x, (-1, *[1] * len(self.shape)))
        return np.asarray(self.batch.logpdf(against_every_element)[:, *self.index])
