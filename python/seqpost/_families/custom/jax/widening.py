"""Redoes in double precision whatever a recorded function computes in single.

Enabling float64 does not reach arrays that already have 32 bits, as `jnp.array(data)` has by default.
JAX works on those in float32 until they meet a parameter, and turns 32-bit integers into float32 too.
For counts near a million, `gammaln(y + 1)` is then out by about one in each row, and log ML with it.
"""

import contextlib
import functools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from seqpost._ground.types import Floats

from .program import Program
from .rewriting import equations_of

_WIDER = {"float16": "float64", "float32": "float64", "complex64": "complex128"}
# These turn on a number's last bit, so they keep the types that they were recorded with.
_STEPPED = ("bitcast_convert_type", "reduce_precision", "floor", "ceil", "round", "rem")
# These hold a rule for their derivatives, which expects the recorded types.
_WITH_RULES = ("custom_jvp", "custom_vjp")


def widened(program: Program) -> Program:
    """Returns a program of one draw with all its floating-point arithmetic in 64 bits."""
    import jax

    if not any(map(_is_narrow_anywhere, program.jaxpr.eqns)):
        return program

    def of_draw(draw: Any) -> Any:
        results = _evaluate(program.jaxpr, program.constants, draw)
        return jax.tree.unflatten(jax.tree.structure(program.shapes), results)

    return Program(of_draw, np.zeros(program.jaxpr.invars[0].aval.shape), culprit=program.culprit)


@contextlib.contextmanager
def explaining_mixed_types() -> Iterator[None]:
    """Adds the cause to JAX's error for a loop or a branch in which float32 has met float64."""
    try:
        yield
    except TypeError as error:
        if "float32" not in str(error) or "float64" not in str(error):
            raise
        raise TypeError(
            f"{error}\n\nseqpost's parameters are float64, while an array that was made outside the "
            "function with jax.numpy is float32. Make that array with NumPy, or inside the function, "
            "or begin your program with jax.config.update('jax_enable_x64', True)"
        ) from error


def as_written(array: Any) -> Any:
    """Returns an array with any narrow floats in 64 bits, as the decimals that they were rounded from.

    In float32, 2.3 is 2.29999995. Kept so, data that were censored at 2.3 would fail `y >= 2.3`.
    """
    import jax

    wider = _wider_type(array)
    if wider is None:
        return array
    if isinstance(array, jax.core.Tracer) or array.dtype != np.float32:
        return array.astype(wider)
    narrow = np.asarray(array)
    wide = narrow.astype(wider)
    with np.errstate(all="ignore"):
        # Every decimal of six digits survives float32, so that length has the last word.
        for digits in (7, 6):
            decimal = _rounded(wide, digits)
            wide = np.where(decimal.astype(np.float32) == narrow, decimal, wide)
    return jax.numpy.asarray(wide) if isinstance(array, jax.Array) else wide


def _rounded(values: Floats, digits: int) -> Floats:
    """Rounds to so many significant digits. Zero and infinity give NaN."""
    places = digits - 1 - np.floor(np.log10(np.abs(values)))
    # Only whole powers of ten are exact, so large numbers are divided where small ones are multiplied.
    up, down = 10 ** np.maximum(places, 0), 10 ** np.maximum(-places, 0)
    return np.asarray(np.round(values * up / down) / up * down)


def _wider_type(typed: Any) -> np.dtype | None:
    """Returns the 64-bit type for an array or an abstract value, or None if it needs none."""
    name = _WIDER.get(str(getattr(typed, "dtype", "")))
    return np.dtype(name) if name else None


def _is_narrow_anywhere(equation: Any) -> bool:
    from jax.extend.core import jaxprs_in_params

    inner = [one for jaxpr in jaxprs_in_params(equation.params) for one in equations_of(jaxpr)]
    variables = [variable for one in [equation, *inner] for variable in [*one.invars, *one.outvars]]
    return any(_wider_type(variable.aval) is not None for variable in variables)


def _evaluate(jaxpr: Any, constants: Sequence[Any], *arguments: Any) -> list[Any]:
    """Runs a jaxpr, and gives each value that was recorded as narrow its wide type."""
    from jax.extend.core import Literal

    known = dict(zip(jaxpr.constvars, map(as_written, constants), strict=True))
    known.update(zip(jaxpr.invars, arguments, strict=True))

    def read(variable: Any) -> Any:
        if not isinstance(variable, Literal):
            return known[variable]
        if _wider_type(variable.aval) is None:
            return variable.val
        return as_written(np.asarray(variable.val, variable.aval.dtype))

    for equation in jaxpr.eqns:
        results = _apply(equation, list(map(read, equation.invars)))
        known.update(zip(equation.outvars, map(as_written, results), strict=True))
    return list(map(read, jaxpr.outvars))


def _apply(equation: Any, operands: list[Any]) -> list[Any]:
    """Returns the results of one equation, from operands that are all wide."""
    import jax.numpy as jnp

    primitive, params = equation.primitive, equation.params
    has_narrow_result = any(_wider_type(one.aval) is not None for one in equation.outvars)
    if primitive.name == "custom_jvp_call" and has_narrow_result:
        # Its rule for derivatives expects the recorded types, so the function goes without that.
        return _evaluate(params["call_jaxpr"].jaxpr, params["call_jaxpr"].consts, *operands)
    if _is_narrow_anywhere(equation) and not _must_stay_narrow(equation):
        params = {key: _wide_parameter(value) for key, value in params.items()}
    else:
        operands = [
            operand if _wider_type(one.aval) is None else jnp.asarray(operand, one.aval.dtype)
            for operand, one in zip(operands, equation.invars, strict=True)
        ]
    results = primitive.bind(*operands, **primitive.get_bind_params(params))
    return list(results) if primitive.multiple_results else [results]


def _must_stay_narrow(equation: Any) -> bool:
    """Returns whether wide operands could break an equation, or change a decision that it makes."""
    import jax.numpy as jnp
    from jax.extend.core import jaxprs_in_params

    name = equation.primitive.name
    if equation.primitive not in _own_primitives() or name in _STEPPED:
        return True
    if list(jaxprs_in_params(equation.params)):
        return name.startswith(_WITH_RULES)
    # A comparison or a cast to integers must come out as the user has seen it.
    return not any(jnp.issubdtype(one.aval.dtype, jnp.inexact) for one in equation.outvars)


@functools.cache
def _own_primitives() -> set[Any]:
    """Returns JAX's own operations. Another package's may hold code that was made for certain types."""
    import jax
    from jax.extend.core import Primitive, primitives

    members = [*vars(jax.lax).values(), *vars(jax.lax.linalg).values(), *vars(primitives).values()]
    return {one for one in members if isinstance(one, Primitive)}


def _wide_parameter(value: Any) -> Any:
    """Widens a parameter of an equation if it is a type, or a record such as the body of a loop."""
    import jax
    from jax.extend.core import ClosedJaxpr, Jaxpr

    if isinstance(value, np.dtype):
        return np.dtype(_WIDER.get(value.name, value))
    if isinstance(value, tuple) and any(isinstance(part, ClosedJaxpr) for part in value):
        parts = list(map(_wide_parameter, value))
        return tuple(parts) if type(value) is tuple else type(value)(*parts)
    if isinstance(value, Jaxpr):
        return _wide_parameter(ClosedJaxpr(value, ())).jaxpr
    if not isinstance(value, ClosedJaxpr):
        return value
    arguments = [
        one if _wider_type(one) is None else one.update(dtype=_wider_type(one))
        for one in value.in_avals
    ]
    return jax.make_jaxpr(functools.partial(_evaluate, value.jaxpr, value.consts))(*arguments)
