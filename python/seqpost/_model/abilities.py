"""What only some models can do. A model inherits each ability that it has."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from seqpost._ground.check import Check
from seqpost._ground.types import Floats
from seqpost._native.hardware import Device

from .inner import InnerModel


class Bands(NamedTuple):
    """A hidden state at each date, as a mixture over draws of the parameters: (size, draws).

    Each is a point, or a normal with this `sd`. They weigh alike unless there are `weights`.
    """

    values: Floats
    sd: Floats | None = None
    weights: Floats | None = None


class HasStates(abc.ABC):
    # The states to plot, where there are too many for all.
    shown_states: tuple[str, ...] = ()

    @abc.abstractmethod
    def hidden_states(self, theta: Floats) -> dict[str, Bands]: ...


class HasResiduals(abc.ABC):
    @abc.abstractmethod
    def residuals(self, theta: Floats) -> Floats | None:
        """(size, draws) or (size, series, draws), where it has better than its cdf's normal scores."""


class Extendable(abc.ABC):
    @abc.abstractmethod
    def extended(self, new: Any, overlap: int | None = None) -> InnerModel:
        """This model with further observations. `overlap` is as for `Fit.update`."""

    def read_file(self, path: Any) -> Any:
        """New data from a file, where the model has a reader of its own."""
        return None


class Refinable(abc.ABC):
    @abc.abstractmethod
    def refined(self, posterior: Callable[[InnerModel], Floats]) -> InnerModel:
        """With its approximation made as fine as is needed, at draws that it may ask for."""


class Approximate(abc.ABC):
    """Its likelihood may be by quadrature or on a grid."""

    @abc.abstractmethod
    def draws_to_check(self) -> int:
        """At how many draws to measure the error. Zero, if this instance is exact."""

    @abc.abstractmethod
    def exact_log_likelihood(self, theta: Floats, end: int, device: Device) -> Floats:
        """At (dims, groups, draws)."""

    @abc.abstractmethod
    def grid_error(self, theta: Floats) -> Check | None:
        """From many draws: how far the approximation moves log ML."""


class FilterTuning(NamedTuple):
    """A particle filter's size, and the variance of its log likelihood. A design keeps them."""

    state_particles: int
    variance: float


class Noisy(Refinable):
    """Its likelihood is simulated, so nothing may climb it."""

    @abc.abstractmethod
    def tuning(self) -> FilterTuning: ...

    @abc.abstractmethod
    def tuned(self, tuning: FilterTuning) -> InnerModel: ...

    @abc.abstractmethod
    def for_probing(self) -> InnerModel:
        """With a likelihood that is the same on every machine, but for rounding."""


class Restricted(abc.ABC):
    # What a draw must have to be valid. Log ML is of the prior restricted to such draws, if any is named.
    restriction = ""

    @abc.abstractmethod
    def are_valid(self, theta: Floats) -> np.ndarray: ...

    def why_invalid(self, theta: Floats) -> str:
        """A sentence on what this one draw lacks, if the model can tell."""
        return ""


class HasRegimes(abc.ABC):
    @abc.abstractmethod
    def labelled(self, posterior: Callable[[], Floats]) -> InnerModel:
        """With its regimes numbered to suit a rough posterior, which it may ask for."""

    @abc.abstractmethod
    def labelled_as(self, other: InnerModel) -> InnerModel: ...

    @abc.abstractmethod
    def relabelled(self, values: dict[str, Floats]) -> dict[str, Floats]:
        """The parameters and functions of each draw, under those numbers."""

    @abc.abstractmethod
    def is_degenerate(self, theta: Floats) -> np.ndarray:
        """Which points are on their way to where the likelihood is unbounded."""


class Grouped(abc.ABC):
    @abc.abstractmethod
    def units(self) -> pd.Series | None:
        """Where the likelihood is by groups of rows: the row at which each one's is given, by label."""


class HasNarrowPrior(abc.ABC):
    @abc.abstractmethod
    def for_optimizing(self) -> InnerModel:
        """With a prior whose support leaves out no valid likelihood."""


class Reparameterised(abc.ABC):
    """Its prior is on other parameters than those that the user named."""

    @abc.abstractmethod
    def as_drawn(self, natural: dict[str, Floats]) -> dict[str, Floats]:
        """The parameters as the user named them."""

    @abc.abstractmethod
    def theta_of_draws(self, draws: dict[str, Floats]) -> Floats:
        """From draws by those names, each with any leading axes, such as chain and draw."""


def repeatable(model: InnerModel) -> InnerModel:
    return model.for_probing() if isinstance(model, Noisy) else model


def as_before(
    model: InnerModel, earlier: InnerModel | None, tuning: FilterTuning | None
) -> InnerModel:
    """With what an earlier run settled: the numbers of its regimes, or the size of its filter."""
    if earlier and isinstance(model, HasRegimes):
        return model.labelled_as(earlier)
    return model.tuned(tuning) if tuning and isinstance(model, Noisy) else model
