"""NumPy's and SciPy's ufuncs, written in terms of the kernel's own operations.

The kernel's functions are fast because they leave out the edges of their domains: its `pow` needs
a positive base, its `lgamma` a positive argument, and its `max` may do anything with NaN. The
functions here add the cases that make a traced step agree with NumPy at those edges too.
"""

import math
from collections.abc import Callable
from typing import Any

from .nodes import (
    Node,
    Untraceable,
    apply,
    as_mask,
    as_number,
    is_expanded_power,
    is_truth,
    operation,
    select,
)

_NAN = math.nan
_INF = math.inf
# Multiplying by this splits a double into two halves of 26 bits (Veltkamp's method).
_SPLITTER = 2**27 + 1
# Beyond this size, arcsinh(x) is log(2x) to the last digit.
_LARGE_FOR_ARCSINH = 1e9
# Below this size, erf is found from its series, since 1 - 2 Phi(-x sqrt 2) would cancel.
_SMALL_FOR_ERF = 1e-2
# From this many degrees of freedom on, Student's distribution function comes from the normal's.
_NEARLY_NORMAL_DOF = 1e6

_abs = operation("abs")
_floor = operation("floor")
_exp = operation("exp")
_log = operation("log")
_log1p = operation("log1p")
_sqrt = operation("sqrt")
_less = operation("<")
_equal = operation("==")
_both = operation("&")
_either = operation("|")


def _divide_exactly(a: Any, b: Any) -> Any:
    """Returns the correctly rounded quotient, where `apply` might multiply by the reciprocal."""
    if isinstance(a, Node) or isinstance(b, Node):
        return Node("/", (as_number(a), as_number(b)))
    return apply("/", a, b)


def _is_nan(x: Any) -> Any:
    return apply("!=", x, x)


def _is_whole(x: Any) -> Any:
    return _equal(_floor(x), x)


def _is_odd(x: Any) -> Any:
    return _equal(x - 2 * _floor(0.5 * x), 1)


def _sign(x: Any) -> Any:
    return select(_less(0, x), 1.0, select(_less(x, 0), -1.0, x))


def _add(a: Any, b: Any) -> Any:
    """Adds as NumPy does, for which the sum of two truth values is their "or"."""
    return _either(a, b) if is_truth(a) and is_truth(b) else apply("+", a, b)


def _multiply(a: Any, b: Any) -> Any:
    """Multiplies as NumPy does, for which the product of two truth values is their "and"."""
    if is_truth(a) and is_truth(b):
        return _both(a, b)
    # `apply` would fold a product with zero to zero, but zero times NaN or infinity is NaN.
    for constant, other in ((a, b), (b, a)):
        if isinstance(other, Node) and not isinstance(constant, Node) and constant == 0:
            return Node("*", (as_number(other), 0.0))
    return apply("*", a, b)


def _make_extreme(comparison: str, keeps_nan: bool) -> Callable[[Any, Any], Any]:
    """Returns `np.maximum` or `np.minimum`, or without `keeps_nan`, `np.fmax` or `np.fmin`."""

    def extreme(a: Any, b: Any) -> Any:
        if is_truth(a) and is_truth(b):
            return _either(a, b) if comparison == ">" else _both(a, b)
        # A comparison with NaN is false, so only one argument needs a test for NaN. If the other
        # is a constant, swapping them lets that test be folded away.
        if isinstance(a if keeps_nan else b, Node):
            a, b = b, a
        takes_a = _either(apply(comparison, a, b), _is_nan(a if keeps_nan else b))
        return select(takes_a, a, b)

    return extreme


maximum = _make_extreme(">", keeps_nan=True)
minimum = _make_extreme("<", keeps_nan=True)


def _make_bitwise(op: str) -> Callable[[Any, Any], Any]:
    """Returns `&` or `|` on truth values. `&` also takes one number, and reads its lowest bit."""

    def bitwise(a: Any, b: Any) -> Any:
        if is_truth(a) and is_truth(b):
            return apply(op, a, b)
        if op == "&" and (is_truth(a) or is_truth(b)):
            lowest_bits = [x if is_truth(x) else _is_odd(x) for x in (a, b)]
            return as_number(_both(*lowest_bits))
        raise Untraceable(f"it applies {op} to numbers, and not to true or false")

    return bitwise


def _power(x: Any, y: Any) -> Any:
    """Returns x ** y, which for a negative x is real only if y is a whole number."""
    if not isinstance(y, Node) and is_expanded_power(float(y)):
        return apply("pow", x, y)
    is_one = _either(_equal(y, 0), _equal(_abs(x), 1))
    size = select(is_one, 1.0, apply("pow", _abs(x), y))
    if isinstance(x, Node) and x.op in ("abs", "exp"):  # It cannot be negative.
        return size
    is_real = _either(_is_whole(y), _equal(x, -_INF))
    of_negative = select(is_real, select(_is_odd(y), -size, size), _NAN)
    return select(_less(x, 0), of_negative, size)


def _remainder(a: Any, b: Any) -> Any:
    """Returns a % b, which has the sign of b."""
    count = _floor(_divide_exactly(a, b))
    # `high` holds half of b's bits, so that the products below are exact.
    scaled = b * _SPLITTER
    high = scaled - (scaled - b)
    rest = (a - count * high) - count * (b - high)
    rest = select(_both(_equal(count, 0), _less(_abs(a), _INF)), a, rest)
    return select(_less(_sign(rest) * _sign(b), 0), rest + b, rest)


def _abs_sin_pi(x: Any) -> Any:
    """Returns |sin(pi x)|, without the loss of digits that this has near a whole number."""
    return apply("sin", math.pi * _abs(x - _floor(x + 0.5)))


def _gammaln(x: Any) -> Any:
    """Returns log |Gamma(x)|, by the reflection formula where x is negative."""
    is_negative = _less(x, 0)
    direct = apply("lgamma", select(is_negative, 1 - x, x))
    reflected = math.log(math.pi) - _log(_abs_sin_pi(x)) - direct
    return select(_equal(_abs(x), _INF), x, select(is_negative, reflected, direct))


def _gamma(x: Any) -> Any:
    sign = select(_both(_less(x, 0), _is_odd(_floor(x))), -1.0, 1.0)
    is_pole = _both(_less(x, 0), _is_whole(x))
    return select(is_pole, _NAN, sign * _exp(_gammaln(x)))


def _betaln(a: Any, b: Any) -> Any:
    """Returns log |B(a, b)|. For positive arguments, `lgamma_ratio` avoids a cancellation."""
    small, large = minimum(a, b), maximum(a, b)
    of_positive = _gammaln(small) - apply("lgamma_ratio", large, small)
    return select(_less(0, small), of_positive, _gammaln(a) + _gammaln(b) - _gammaln(a + b))


def _times_log(x: Any, y: Any, logarithm: Any) -> Any:
    """Returns x times a logarithm of y. As in SciPy, that is zero if x is, unless y is NaN."""
    return select(_both(_equal(x, 0), _equal(y, y)), 0.0, _multiply(x, logarithm))


def _hypot(a: Any, b: Any) -> Any:
    """Returns sqrt(a^2 + b^2), scaled so that the squares cannot overflow."""
    large, small = maximum(_abs(a), _abs(b)), minimum(_abs(a), _abs(b))
    ratio = select(_equal(large, 0), 0.0, _divide_exactly(small, large))
    is_infinite = _either(_equal(_abs(a), _INF), _equal(_abs(b), _INF))
    return select(is_infinite, _INF, large * _sqrt(1 + ratio * ratio))


def _arcsinh(x: Any) -> Any:
    size = _abs(x)
    usual = _log1p(size + x * x / (1 + _sqrt(1 + x * x)))
    return _sign(x) * select(_less(size, _LARGE_FOR_ARCSINH), usual, _log(size) + math.log(2))


def _erf(x: Any) -> Any:
    series = x * (2 / math.sqrt(math.pi)) * (1 - x * x * (1 / 3 - x * x / 10))
    usual = 1 - 2 * apply("normal_cdf", -math.sqrt(2) * x)
    return select(_less(_abs(x), _SMALL_FOR_ERF), series, usual)


def _stdtr(dof: Any, x: Any) -> Any:
    """Returns Student's distribution function.

    With each further digit in `dof`, the kernel's continued fraction loses a digit of accuracy and
    Wallace's normal approximation gains two. So the second takes over where `dof` is large.
    """
    finite_dof = minimum(dof, 1e100)
    normal_score = _sign(x) * _sqrt((finite_dof - 0.5) * _log1p(x * x / finite_dof))
    chance = select(
        _less(dof, _NEARLY_NORMAL_DOF),
        apply("student_t_cdf", x, dof),
        apply("normal_cdf", normal_score),
    )
    chance = select(_equal(_abs(x), _INF), _less(0, x), chance)
    return select(_less(0, dof), chance, _NAN)


def _make_incomplete_gamma(op: str) -> Callable[[Any, Any], Any]:
    """Returns `gammainc` or `gammaincc`, with SciPy's limits at a shape of zero or infinity."""
    at_zero_shape = 1.0 if op == "gamma_cdf" else 0.0

    def tail(shape: Any, x: Any) -> Any:
        at_zero = select(_less(0, x), at_zero_shape, _NAN)
        at_infinity = select(_less(x, _INF), 1 - at_zero_shape, _NAN)
        chance = select(_equal(shape, 0), at_zero, apply(op, x, shape))
        chance = select(_equal(shape, _INF), at_infinity, chance)
        return select(_both(apply(">=", shape, 0), apply(">=", x, 0)), chance, _NAN)

    return tail


# The kernel's operation for each ufunc that needs no further cases.
_OPERATIONS = {
    "subtract": "-",
    "divide": "/",
    "negative": "negative",
    "less": "<",
    "less_equal": "<=",
    "greater": ">",
    "greater_equal": ">=",
    "equal": "==",
    "not_equal": "!=",
    "logical_and": "&",
    "logical_or": "|",
    "logical_not": "!",
    "fabs": "abs",
    "floor": "floor",
    "sqrt": "sqrt",
    "exp": "exp",
    "exp2": "exp2",
    "expm1": "expm1",
    "log": "log",
    "log1p": "log1p",
    "logaddexp": "log_sum_exp",
    "sin": "sin",
    "cos": "cos",
    "arctan": "arctan",
    "tanh": "tanh",
    "expit": "logistic",
    "ndtr": "normal_cdf",
    "log_ndtr": "log_normal_cdf",
}
# Every ufunc that can be traced, by its name in NumPy or scipy.special.
UFUNCS: dict[str, Callable[..., Any]] = {
    **{name: operation(op) for name, op in _OPERATIONS.items()},
    "add": _add,
    "multiply": _multiply,
    "maximum": maximum,
    "minimum": minimum,
    "fmax": _make_extreme(">", keeps_nan=False),
    "fmin": _make_extreme("<", keeps_nan=False),
    "bitwise_and": _make_bitwise("&"),
    "bitwise_or": _make_bitwise("|"),
    "invert": lambda x: apply("!", as_mask(x)) if is_truth(x) else -x - 1,
    "absolute": lambda x: x if is_truth(x) else _abs(x),
    "power": _power,
    "float_power": _power,
    "positive": lambda x: x,
    "square": lambda x: apply("*", x, x),
    "reciprocal": lambda x: apply("/", 1, x),
    "log2": lambda x: _log(x) * (1 / math.log(2)),
    "log10": lambda x: _log(x) * (1 / math.log(10)),
    "ceil": lambda x: -_floor(-x),
    "remainder": _remainder,
    "sign": _sign,
    "hypot": _hypot,
    "tan": lambda x: apply("sin", x) / apply("cos", x),
    "sinh": lambda x: 0.5 * (apply("expm1", x) - apply("expm1", -x)),
    "cosh": lambda x: 0.5 * (_exp(x) + _exp(-x)),
    "arctanh": lambda x: 0.5 * (_log1p(x) - _log1p(-x)),
    "arcsinh": _arcsinh,
    "isnan": _is_nan,
    "isfinite": lambda x: _less(_abs(x), _INF),
    "logit": lambda x: _log(x) - _log1p(-x),
    "log_expit": lambda x: -apply("log_sum_exp", -x, 0),
    "gammaln": _gammaln,
    "loggamma": lambda x: select(_less(x, 0), _NAN, _gammaln(x)),
    "gamma": _gamma,
    "betaln": _betaln,
    "xlogy": lambda x, y: _times_log(x, y, _log(y)),
    "xlog1py": lambda x, y: _times_log(x, y, _log1p(y)),
    "erf": _erf,
    "erfc": lambda x: 2 * apply("normal_cdf", -math.sqrt(2) * x),
    "stdtr": _stdtr,
    "gammainc": _make_incomplete_gamma("gamma_cdf"),
    "gammaincc": _make_incomplete_gamma("gamma_sf"),
}
