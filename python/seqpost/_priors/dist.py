"""The distributions that SciPy cannot spell."""

import dataclasses
import math
from typing import Any

from .._ground.errors import InputError, number_between, whole_number


class Dist:
    """A SciPy family as the prior of a vector, or of a parameter that depends on others.

    Args:
        family: a continuous family such as `stats.norm`, or a frozen one.
        *shapes, **arguments: the family's own. Each is a number, an array, the name of another
            parameter, or a function of the mapping of those that come earlier in the prior.
        shape: of the parameter. By default, that of the arguments.
        ordered: restrict a vector to increasing values.
        lower, upper: truncate it. `bounds=(lower, upper)` does the same.

    The density is normalised after truncation and ordering, since log ML depends on that.
    """

    __module__ = "seqpost"

    def __init__(
        self,
        family: Any,
        *shapes: Any,
        shape: int | tuple[int, ...] | None = None,
        ordered: bool = False,
        lower: Any = None,
        upper: Any = None,
        bounds: tuple[Any, Any] | None = None,
        **arguments: Any,
    ) -> None:
        import scipy.stats

        if hasattr(family, "dist") and hasattr(family, "kwds"):
            family, shapes, arguments = (
                family.dist,
                (*family.args, *shapes),
                family.kwds | arguments,
            )
        known = getattr(scipy.stats, str(getattr(family, "name", "")), None)
        if not (isinstance(known, scipy.stats.rv_continuous) and type(family) is type(known)):
            raise InputError(
                f"Dist takes a continuous family from scipy.stats, such as stats.norm, not {family!r}"
            )
        keys = [*(family.shapes or "").replace(",", " ").split(), "loc", "scale"]
        given = {"loc": 0.0, "scale": 1.0} | dict(zip(keys, shapes, strict=False)) | arguments
        if given.keys() != set(keys) or len(shapes) > len(keys):
            raise InputError(f"the arguments of stats.{family.name} are {', '.join(keys)}")
        if bounds is not None:
            if not isinstance(bounds, tuple | list) or len(bounds) != 2:
                raise InputError(f"bounds must be a pair (lower, upper), not {bounds!r}")
            lower, upper = bounds
        sizes = shape if isinstance(shape, tuple | list) else (shape,)
        self.family: str = family.name
        self.arguments = {key: given[key] for key in keys}
        self.shape = None if shape is None else tuple(whole_number("shape", n, 1) for n in sizes)
        self.ordered = bool(ordered)
        self.lower = -math.inf if lower is None else lower
        self.upper = math.inf if upper is None else upper

    def __repr__(self) -> str:
        given = ", ".join(f"{name}={value!r}" for name, value in self.arguments.items())
        return f"Dist({self.family}, {given})"


@dataclasses.dataclass(frozen=True)
class LKJ:
    """The prior of a `size` x `size` correlation matrix R, with density proportional to det(R)^(eta - 1)."""

    __module__ = "seqpost"

    size: int
    eta: float = 1.0

    def __post_init__(self) -> None:
        whole_number("size", self.size, 2)
        number_between("eta", self.eta, 0, math.inf)
