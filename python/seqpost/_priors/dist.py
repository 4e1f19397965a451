"""`Dist` and `LKJ`, with which a user writes the priors that SciPy alone cannot express."""

import dataclasses
import math
from collections.abc import Iterable
from typing import Any

from seqpost._ground.errors import InputError, number_between, whole_number

# The arguments of the two multivariate families that a `Dist` may have.
NORMAL_ARRAYS = {
    "multivariate_normal": ("mean", "cov"),
    "matrix_normal": ("mean", "rowcov", "colcov"),
}


def is_scipy_family(family: Any) -> bool:
    """Says whether this is a continuous scalar family that its name in scipy.stats brings back.

    A user's own subclass of `rv_continuous` is not, whatever it calls itself.
    """
    import scipy.stats

    of_that_name = getattr(scipy.stats, str(getattr(family, "name", "")), None)
    is_continuous = isinstance(of_that_name, scipy.stats.rv_continuous)
    return is_continuous and type(family) is type(of_that_name)


def _describe_family(family: Any) -> tuple[str, list[str], dict[str, Any]]:
    """Returns a family's name, its arguments in order, and their defaults."""
    import scipy.stats

    for name, keys in NORMAL_ARRAYS.items():
        if family is getattr(scipy.stats, name):
            return name, [*keys, "scale"], {**dict.fromkeys(keys), "scale": 1.0}
    if not is_scipy_family(family):
        raise InputError(
            f"Dist takes a continuous family from scipy.stats, such as stats.norm, not {family!r}"
        )
    shapes = (family.shapes or "").replace(",", " ").split()
    return family.name, [*shapes, "loc", "scale"], {"loc": 0.0, "scale": 1.0}


class Dist:
    """A SciPy family as the prior of an array, or of a parameter that depends on others.

    The density is normalised after any truncation and ordering, since log ML depends on that.

    Args:
        family: a continuous family such as `stats.norm`, or a frozen one. It may also be
            `stats.multivariate_normal` or `stats.matrix_normal`, which here take a `scale` too.
        *shapes: the family's own arguments, in SciPy's order. Each is a number, an array, the name
            of another parameter, or a function of the mapping of those that come earlier in the prior.
        shape: the parameter's shape. By default it is that of the arguments.
        ordered: whether to restrict a vector to increasing values.
        lower: a bound at which to truncate it from below.
        upper: a bound at which to truncate it from above.
        bounds: both of those, as a pair `(lower, upper)`.
        labels: a label for each element of a vector, such as a DataFrame's columns. They set its
            shape, and fits then report `b[label]`.
        **arguments: the family's own arguments, by name.

    Examples:
        Three effects that share an unknown SD:

        >>> import seqpost as sp
        >>> from scipy import stats
        >>> prior = {"sd": stats.halfnorm(), "effect": sp.Dist(stats.norm, 0, "sd", shape=3)}
        >>> model = sp.PythonModel(prior, 1, lambda p, start, stop: -p["effect"].var(axis=1))
        >>> model.parameter_names
        ('sd', 'effect[0]', 'effect[1]', 'effect[2]')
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
        is_frozen = hasattr(family, "dist") and hasattr(family, "kwds")
        if is_frozen:
            shapes = (*family.args, *shapes)
            arguments = family.kwds | arguments
            family = family.dist
        name, keys, defaults = _describe_family(family)
        given = defaults | dict(zip(keys, shapes, strict=False)) | arguments
        if given.keys() != set(keys) or len(shapes) > len(keys):
            raise InputError(f"the arguments of stats.{name} are {', '.join(keys)}")
        self.family = name
        self.arguments = {key: given[key] for key in keys}

        if bounds is not None:
            if not isinstance(bounds, tuple | list) or len(bounds) != 2:
                raise InputError(f"bounds must be a pair (lower, upper), not {bounds!r}")
            lower, upper = bounds
        self.lower = -math.inf if lower is None else lower
        self.upper = math.inf if upper is None else upper
        self.ordered = bool(ordered)

        self.labels = None if labels is None else [str(label) for label in labels]
        if self.labels is not None:
            count = len(self.labels)
            if len(set(self.labels)) < count or shape not in (None, count, (count,)):
                raise InputError("labels must be distinct, with one for each element of a vector")
            shape = count
        self.shape: tuple[int, ...] | None = None
        if shape is not None:
            sizes = shape if isinstance(shape, tuple | list) else (shape,)
            self.shape = tuple(whole_number("shape", size, 1) for size in sizes)

    def __repr__(self) -> str:
        arguments = ", ".join(f"{name}={value!r}" for name, value in self.arguments.items())
        return f"Dist({self.family}, {arguments})"


@dataclasses.dataclass(frozen=True)
class LKJ:
    """Lewandowski, Kurowicka and Joe's prior of a correlation matrix R.

    Its density is proportional to det(R)^(eta - 1).

    Args:
        size: the number of rows and of columns, which is at least 2.
        eta: how strongly it favours weak correlations. With 1, all matrices are equally likely.

    Examples:
        >>> import seqpost as sp
        >>> model = sp.PythonModel({"R": sp.LKJ(2, eta=2)}, 1, lambda p, start, stop: p["R"][:, 0, 1])
        >>> model.parameter_names
        ('R[0,0]', 'R[0,1]', 'R[1,0]', 'R[1,1]')
    """

    __module__ = "seqpost"

    size: int
    eta: float = 1.0

    def __post_init__(self) -> None:
        whole_number("size", self.size, 2)
        number_between("eta", self.eta, 0, math.inf)
