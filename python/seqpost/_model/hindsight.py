"""Models whose published prior is scaled by the whole sample."""

import abc

from .inner import InnerModel


class HasHindsight(abc.ABC):
    """Log ML may rest on such a prior, but a predictive score may not."""

    @abc.abstractmethod
    def for_scores(self) -> InnerModel | None:
        """The same model with a prior from the first rows alone, or None if this one is that."""

    @abc.abstractmethod
    def through(self, size: int) -> InnerModel:
        """As it would have been built from so many first observations."""


def for_scores(model: InnerModel | None) -> InnerModel | None:
    return model.for_scores() if isinstance(model, HasHindsight) else None
