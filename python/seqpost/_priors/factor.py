"""What each kind of term does for the prior as a whole."""

import abc
import dataclasses
from collections.abc import Callable, Mapping

import numpy as np

from seqpost import _core
from seqpost._ground.types import Floats

from .names import Parameters
from .terms import Term

# The natural parameters by name: each (n,).
Known = Mapping[str, Floats]
# While drawing, a name with this before it gives that parameter on the sampler's scale.
AS_DRAWN = "theta of "


@dataclasses.dataclass
class Program:
    """What csrc/core/prior.h runs: terms in order, and the table of numbers that they read."""

    natural_rows: Mapping[str, int]
    theta_rows: Mapping[str, int]
    terms: list[_core.PriorTerm] = dataclasses.field(default_factory=list)
    table: list[float] = dataclasses.field(default_factory=list)

    def add(
        self,
        family: _core.Family,
        name: str,
        *,
        size: int = 0,
        outputs: int = 1,
        transform: _core.Transform = _core.Transform.none,
        table: tuple[float, ...] = (),
        loc: float | str = 0.0,
        scale: float | str = 1.0,
        shapes: tuple[float, float] = (0.0, 0.0),
        log_constant: float = 0.0,
        bounds: tuple[float, float] = (0.0, 0.0),
    ) -> None:
        """A `loc` or `scale` that is text names a parameter."""
        rows = [self.natural_rows[v] if isinstance(v, str) else -1 for v in (loc, scale)]
        fixed = [d if isinstance(v, str) else v for v, d in ((loc, 0.0), (scale, 1.0))]
        places = (self.theta_rows[name] if size else 0, self.natural_rows[name], size, outputs)
        numbers = (*places, len(self.table), *rows, *fixed, *shapes, log_constant, *bounds)
        self.terms.append(_core.PriorTerm(family, transform, *numbers))
        self.table += table


class Factor(abc.ABC):
    """Arrays of `theta` have a row for each of its `theta_names`."""

    # Whether the kernels leave some of its density to `host_log_density`.
    on_host = False
    parents: tuple[str, ...] = ()
    # Whether its draws were held to its density before it came here.
    is_tested = False
    has_own_slopes = False

    def __init__(self, term: Term) -> None:
        self.term, self.theta_names = term, term.names

    @abc.abstractmethod
    def draw(self, size: int, rng: np.random.Generator, known: Callable[[], Known]) -> Floats:
        """On the sampler's scale. `known` gives its parents' draws."""

    @abc.abstractmethod
    def unconstrain(self, known: Known) -> Floats: ...

    @abc.abstractmethod
    def compile(self, program: Program) -> None: ...

    @abc.abstractmethod
    def log_jacobian(self, theta: Floats, known: Known) -> Floats | float:
        """Of the map from theta to the natural parameters."""

    def host_log_density(self, known: Known) -> Floats | float:
        return 0.0

    @property
    def reads(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys((*self.term.names, *self.parents)))

    def host_slopes(self, known: Parameters) -> dict[str, Floats]:
        """Of `host_log_density`, in each parameter that it reads, by central differences."""
        slopes = {}
        for name in self.reads:
            middle = known[name]
            step = 1e-6 * np.where(middle == 0, 1e-3, abs(middle))
            up, down = (
                self.host_log_density(known.having(name, middle + side * step)) for side in (1, -1)
            )
            slopes[name] = (up - down) / (2 * step)
            known.having(name, middle)
        return slopes

    def own_log_density(self, theta: Floats, known: Known) -> Floats:
        """Of its theta given its parents, where the host evaluates it."""
        return np.asarray(self.host_log_density(known) + self.log_jacobian(theta, known))

    @property
    def are_bounded(self) -> np.ndarray:
        """Which rows of theta are logs or logits."""
        return np.zeros(len(self.theta_names), bool)
