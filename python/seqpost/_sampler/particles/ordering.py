"""Keeps a model's exchangeable blocks of parameters in order, so that labels cannot switch."""

import itertools
import math

import numpy as np

from seqpost._ground.types import Floats
from seqpost._model.inner import InnerModel


class Ordering:
    """Orders each set of exchangeable blocks by the first parameter of each block.

    A set is a (blocks, parameters) array of rows of theta. With no sets, nothing is reordered.
    """

    def __init__(self, sets: list[np.ndarray]) -> None:
        self._sets = sets

    @classmethod
    def of(cls, model: InnerModel, ordered: bool) -> "Ordering":
        """Returns the ordering of the blocks that the model and its prior allow, if `ordered`."""
        return cls(model.prior.symmetries(model.exchangeable) if ordered else [])

    @property
    def log_labellings(self) -> float:
        """The log of how many copies of the ordered region make up the whole space."""
        return sum(math.lgamma(len(blocks) + 1) for blocks in self._sets)

    def ordered_pairs(self) -> list[int]:
        """Returns the pairs of rows that the engine keeps in increasing order, one after another."""
        rows: list[int] = []
        for blocks in self._sets:
            for pair in itertools.pairwise(blocks[:, 0].tolist()):
                rows += pair
        return rows

    def permutation(self, point: Floats) -> np.ndarray:
        """Returns the order of its rows that puts one point in the ordered region."""
        order = np.arange(len(point))
        for blocks in self._sets:
            order[blocks] = blocks[np.argsort(point[blocks[:, 0]])]
        return order

    def sort(self, theta: Floats) -> Floats:
        """Puts the blocks of (dims, groups, particles) points in order, in place, and returns them."""
        for blocks in self._sets:
            ranks = np.argsort(theta[blocks[:, 0]], axis=0)
            theta[blocks] = np.take_along_axis(theta[blocks], ranks[:, None], axis=0)
        return theta
