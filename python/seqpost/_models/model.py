"""What every model offers to users."""

import abc
from typing import Any, TypeVar

from .._ground.types import Floats
from .._native.devices import choose_device
from .definition import Definition


class Model(abc.ABC):
    """A prior, data and a likelihood. Build one with a model class or `register_model`."""

    __module__ = "seqpost"

    _definition: Definition

    @abc.abstractmethod
    def __init__(self) -> None: ...

    @property
    def name(self) -> str:
        return self._definition.name

    @property
    def size(self) -> int:
        """The number of observations."""
        return self._definition.size

    @property
    def parameter_names(self) -> tuple[str, ...]:
        """The parameters that the prior is on."""
        return self._definition.prior.names

    def __repr__(self) -> str:
        return (
            f"<{self.name}: {self._definition.prior.dims} parameters, {self.size:,} observations>"
        )

    def log_likelihood(
        self,
        theta: Any,
        *,
        device: str = "auto",
        threads: int | None = None,
        precision: str | None = None,
    ) -> Floats:
        """The log likelihood of the whole sample at each of n parameter vectors.

        `theta` is an (n, k) array on the sampler's scale, like `fit.theta`, or a mapping or
        DataFrame of `parameter_names` on their natural scale. Overflow gives minus infinity.
        """
        model = self._definition
        rows, where = model.theta_rows(theta), choose_device(device, threads, model.suits_gpu())
        return model.log_likelihood(rows, self.size, where, model.resolve_precision(precision))


Face = TypeVar("Face", bound=Model)


def definition_of(model: Model) -> Definition:
    return model._definition


def with_definition(model: Face, definition: Definition) -> Face:
    model._definition = definition
    return model
