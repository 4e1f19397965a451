"""The distributions that SciPy cannot spell."""

import dataclasses
import math
from collections.abc import Iterable
from typing import Any

from seqpost._ground.errors import InputError, number_between, whole_number

NORMAL_ARRAYS = {
    "multivariate_normal": ("mean", "cov"),
    "matrix_normal": ("mean", "rowcov", "colcov"),
}


class Dist:
    """A SciPy family as the prior of a vector, or of a parameter that depends on others.

    Args:
        family: a continuous family such as `stats.norm`, or a frozen one. It may also be
            `stats.multivariate_normal` or `stats.matrix_normal`, which here take a `scale` too.
        *shapes, **arguments: the family's own. Each is a number, an array, the name of another
            parameter, or a function of the mapping of those that come earlier in the prior.
        shape: of the parameter. By default, that of the arguments.
        ordered: restrict a vector to increasing values.
        lower, upper: truncate it. `bounds=(lower, upper)` does the same.
        labels: a vector's, such as a DataFrame's columns. They set its shape, and fits report `b[label]`.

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
        labels: Iterable[Any] | None = None,
        **arguments: Any,
    ) -> None:
        import scipy.stats

        if hasattr(family, "dist") and hasattr(family, "kwds"):
            family, shapes, arguments = (
                family.dist,
                (*family.args, *shapes),
                family.kwds | arguments,
            )
        name = next((n for n in NORMAL_ARRAYS if family is getattr(scipy.stats, n)), None)
        known = getattr(scipy.stats, str(getattr(family, "name", "")), None)
        if name:
            keys, defaults = (
                [*NORMAL_ARRAYS[name], "scale"],
                dict.fromkeys(NORMAL_ARRAYS[name]) | {"scale": 1.0},
            )
        elif isinstance(known, scipy.stats.rv_continuous) and type(family) is type(known):
            name, defaults = family.name, {"loc": 0.0, "scale": 1.0}
            keys = [*(family.shapes or "").replace(",", " ").split(), "loc", "scale"]
        else:
            raise InputError(
                f"Dist takes a continuous family from scipy.stats, such as stats.norm, not {family!r}"
            )
        given = defaults | dict(zip(keys, shapes, strict=False)) | arguments
        if given.keys() != set(keys) or len(shapes) > len(keys):
            raise InputError(f"the arguments of stats.{name} are {', '.join(keys)}")
        if bounds is not None:
            if not isinstance(bounds, tuple | list) or len(bounds) != 2:
                raise InputError(f"bounds must be a pair (lower, upper), not {bounds!r}")
            lower, upper = bounds
        self.labels = None if labels is None else [str(label) for label in labels]
        if self.labels is not None:
            if len(set(self.labels)) < len(self.labels) or shape not in (
                None,
                len(self.labels),
                (len(self.labels),),
            ):
                raise InputError("labels must be distinct, with one for each element of a vector")
            shape = len(self.labels)
        sizes = shape if isinstance(shape, tuple | list) else (shape,)
        self.family: str = name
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
