"""What a model file says, as it stands at its first `estimation`, or else its first `stoch_simul`."""

import contextlib
import dataclasses
from collections.abc import Iterator

from .expressions import Unusable
from .priors import Estimated
from .statements import Piece, Statement

# A parameter's name alone, or ("stderr", a), ("corr", a, b) or ("covariance", a, b).
Key = tuple[str, ...]


@dataclasses.dataclass
class ModFile:
    name: str
    kinds: dict[str, str] = dataclasses.field(default_factory=dict)
    # Each parameter's value, or else the reason why it has none.
    values: dict[str, float | str] = dataclasses.field(default_factory=dict)
    predetermined: set[str] = dataclasses.field(default_factory=set)
    equations: list[Piece] = dataclasses.field(default_factory=list)
    is_linear: bool = False
    steady_state_model: list[Piece] | None = None
    # The shocks' steady values, and the variables' as last given or found. Any other is zero.
    initial: dict[str, float] = dataclasses.field(default_factory=dict)
    # A "corr" follows the estimated standard deviations, and a "covariance" is fixed.
    moments: dict[Key, float] = dataclasses.field(default_factory=dict)
    estimated: dict[Key, Estimated] = dataclasses.field(default_factory=dict)
    observed: list[str] = dataclasses.field(default_factory=list)
    trends: dict[str, Piece] = dataclasses.field(default_factory=dict)
    # The options in force, and the command that set each.
    options: dict[str, str] = dataclasses.field(default_factory=dict)
    set_by: dict[str, Piece] = dataclasses.field(default_factory=dict)
    command: Statement | None = None
    # For each parameter, the names from whose values it was worked out.
    derived: dict[str, frozenset[str]] = dataclasses.field(default_factory=dict)
    # Why its data can have no likelihood.
    fault: str = ""
    # It comes from a fit stored in format 3, and keeps the meaning that it had. See format3.py.
    is_format_3: bool = False
    notes: list[str] = dataclasses.field(default_factory=list)
    warnings: list[str] = dataclasses.field(default_factory=list)

    def named(self, kind: str) -> list[str]:
        return [name for name, own in self.kinds.items() if own == kind]

    def known(self, name: str) -> float:
        return usable(self.values[name])

    def require(self, piece: Piece, name: str, *kinds: str) -> str:
        if self.kinds.get(name) not in kinds:
            raise piece.error(f"{name or 'this'} is not declared by {' or '.join(kinds)}")
        return name


def usable(value: float | str) -> float:
    """Text in place of a value says why there is none."""
    if isinstance(value, str):
        raise Unusable(value)
    return value


@contextlib.contextmanager
def located(piece: Piece) -> Iterator[None]:
    try:
        yield
    except Unusable as error:
        raise piece.error(str(error)) from None
    except RecursionError:
        raise piece.error("this expression nests too deeply") from None
