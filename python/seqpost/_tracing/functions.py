"""NumPy's and SciPy's ufuncs on expressions, with their values at the edges of their domains too.

The kernel's own functions are quicker for leaving those out: its pow needs a positive base, its
lgamma a positive argument, and its max may do anything with NaN.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

from .nodes import Node, Untraceable, apply, as_mask, as_number, is_truth, select

_NAN, _INF = math.nan, math.inf


def _of(op: str) -> Callable[..., Any]:
    return functools.partial(apply, op)


_abs, _floor, _exp, _log, _log1p = map(_of, ("abs", "floor", "exp", "log", "log1p"))
_less, _equal, _both, _either = map(_of, ("<", "==", "&", "|"))


def _divided(a: Any, b: Any) -> Any:
    """Correctly rounded: `apply` may multiply by the reciprocal."""
    is_plain = not (isinstance(a, Node) or isinstance(b, Node))
    return apply("/", a, b) if is_plain else Node("/", (as_number(a), as_number(b)))


def is_nan(x: Any) -> Any:
    return apply("!=", x, x)


def is_whole(x: Any) -> Any:
    return _equal(_floor(x), x)


def _is_odd(x: Any) -> Any:
    return _equal(x - 2 * _floor(0.5 * x), 1)


def sign(x: Any) -> Any:
    return select(_less(0, x), 1.0, select(_less(x, 0), -1.0, x))


def add(a: Any, b: Any) -> Any:
    return _either(a, b) if is_truth(a) and is_truth(b) else apply("+", a, b)


def multiply(a: Any, b: Any) -> Any:
    if is_truth(a) and is_truth(b):
        return _both(a, b)
    for zero, other in ((a, b), (b, a)):  # Zero times NaN or infinity is NaN.
        if isinstance(other, Node) and not isinstance(zero, Node) and zero == 0:
            return Node("*", (as_number(other), 0.0))
    return apply("*", a, b)


def _extreme(op: str, keeps_nan: bool) -> Callable[[Any, Any], Any]:
    def extreme(a: Any, b: Any) -> Any:
        if is_truth(a) and is_truth(b):
            return (_either if op == ">" else _both)(a, b)
        # A comparison with NaN is false, so one test for it settles both arguments.
        a, b = (b, a) if isinstance(a if keeps_nan else b, Node) else (a, b)
        return select(_either(apply(op, a, b), is_nan(a if keeps_nan else b)), a, b)

    return extreme


maximum, minimum = _extreme(">", True), _extreme("<", True)


def _bitwise(op: str) -> Callable[[Any, Any], Any]:
    def bitwise(a: Any, b: Any) -> Any:
        if is_truth(a) and is_truth(b):
            return apply(op, a, b)
        if op == "&" and (is_truth(a) or is_truth(b)):
            return as_number(_both(*(x if is_truth(x) else _is_odd(x) for x in (a, b))))
        raise Untraceable(f"it applies {op} to numbers, and not to true or false")

    return bitwise


def _power(x: Any, y: Any) -> Any:
    if not isinstance(y, Node) and (2 * float(y)).is_integer() and abs(y) <= 64:
        return apply("pow", x, y)  # By multiplication.
    size = select(_either(_equal(y, 0), _equal(_abs(x), 1)), 1.0, apply("pow", _abs(x), y))
    if isinstance(x, Node) and x.op in ("abs", "exp"):
        return size
    is_real = _either(is_whole(y), _equal(x, -_INF))
    return select(_less(x, 0), select(is_real, select(_is_odd(y), -size, size), _NAN), size)


def _remainder(a: Any, b: Any) -> Any:
    count, high = _floor(_divided(a, b)), b * (2**27 + 1)
    high = high - (high - b)  # Half of b's bits, so that the products below are exact.
    rest = (a - count * high) - count * (b - high)
    rest = select(_both(_equal(count, 0), _less(_abs(a), _INF)), a, rest)
    return select(_less(sign(rest) * sign(b), 0), rest + b, rest)


def _sin_pi(x: Any) -> Any:
    """Its size, with the digits that sin(pi x) would lose beside a whole number."""
    return apply("sin", math.pi * _abs(x - _floor(x + 0.5)))


def _gammaln(x: Any) -> Any:
    is_low = _less(x, 0)
    direct = apply("lgamma", select(is_low, 1 - x, x))
    found = select(is_low, math.log(math.pi) - _log(_sin_pi(x)) - direct, direct)
    return select(_equal(_abs(x), _INF), x, found)


def _gamma_sign(x: Any) -> Any:
    return select(_both(_less(x, 0), _is_odd(_floor(x))), -1.0, 1.0)


def _gamma(x: Any) -> Any:
    return select(_both(_less(x, 0), is_whole(x)), _NAN, _gamma_sign(x) * _exp(_gammaln(x)))


def _betaln(a: Any, b: Any) -> Any:
    small, large = minimum(a, b), maximum(a, b)
    usual = _gammaln(small) - apply("lgamma_ratio", large, small)
    return select(_less(0, small), usual, _gammaln(a) + _gammaln(b) - _gammaln(a + b))


def _times_log(x: Any, y: Any, logarithm: Any) -> Any:
    return select(_both(_equal(x, 0), _equal(y, y)), 0.0, multiply(x, logarithm))


def _hypot(a: Any, b: Any) -> Any:
    large, small = maximum(_abs(a), _abs(b)), minimum(_abs(a), _abs(b))
    ratio = select(_equal(large, 0), 0.0, _divided(small, large))
    is_infinite = _either(_equal(_abs(a), _INF), _equal(_abs(b), _INF))
    return select(is_infinite, _INF, large * apply("sqrt", 1 + ratio * ratio))


def _arcsinh(x: Any) -> Any:
    size = _abs(x)
    near = _log1p(size + x * x / (1 + apply("sqrt", 1 + x * x)))
    return sign(x) * select(_less(size, 1e9), near, _log(size) + math.log(2))


def _erf(x: Any) -> Any:
    near = x * (2 / math.sqrt(math.pi)) * (1 - x * x * (1 / 3 - x * x / 10))
    return select(_less(_abs(x), 1e-2), near, 1 - 2 * apply("normal_cdf", -math.sqrt(2) * x))


def _stdtr(dof: Any, x: Any) -> Any:
    # The continued fraction loses a digit for each of the dof's, and Wallace's normal score gains two.
    large = minimum(dof, 1e100)
    score = sign(x) * apply("sqrt", (large - 0.5) * _log1p(x * x / large))
    found = select(_less(dof, 1e6), apply("student_t_cdf", x, dof), apply("normal_cdf", score))
    return select(_less(0, dof), select(_equal(_abs(x), _INF), _less(0, x), found), _NAN)


def _incomplete_gamma(op: str) -> Callable[[Any, Any], Any]:
    def tail(shape: Any, x: Any) -> Any:
        whole = float(op == "gamma_cdf")
        found = select(_equal(shape, 0), select(_less(0, x), whole, _NAN), apply(op, x, shape))
        found = select(_equal(shape, _INF), select(_less(x, _INF), 1 - whole, _NAN), found)
        return select(_both(apply(">=", shape, 0), apply(">=", x, 0)), found, _NAN)

    return tail


_SAME = "exp exp2 expm1 log log1p sqrt tanh floor sin cos arctan"
_RENAMED = (
    "subtract:- divide:/ less:< less_equal:<= greater:> greater_equal:>= equal:== not_equal:!= "
    "logical_and:& logical_or:| logical_not:! negative:negative fabs:abs logaddexp:log_sum_exp "
    "expit:logistic ndtr:normal_cdf log_ndtr:log_normal_cdf"
)
UFUNCS: dict[str, Callable[..., Any]] = {
    **{name: _of(name) for name in _SAME.split()},
    **{pair.split(":")[0]: _of(pair.split(":")[1]) for pair in _RENAMED.split()},
    "add": add,
    "multiply": multiply,
    "maximum": maximum,
    "minimum": minimum,
    "fmax": _extreme(">", False),
    "fmin": _extreme("<", False),
    "bitwise_and": _bitwise("&"),
    "bitwise_or": _bitwise("|"),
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
    "sign": sign,
    "hypot": _hypot,
    "tan": lambda x: apply("sin", x) / apply("cos", x),
    "sinh": lambda x: 0.5 * (apply("expm1", x) - apply("expm1", -x)),
    "cosh": lambda x: 0.5 * (_exp(x) + _exp(-x)),
    "arctanh": lambda x: 0.5 * (_log1p(x) - _log1p(-x)),
    "arcsinh": _arcsinh,
    "isnan": is_nan,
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
    "gammainc": _incomplete_gamma("gamma_cdf"),
    "gammaincc": _incomplete_gamma("gamma_sf"),
}
