"""Evaluates one site's density, so that it is either right or NaN.

While JAX records a model, NumPyro cannot check a distribution's arguments. It then gives a finite
density to a negative Poisson rate, or to probabilities that sum to more than one.
"""

import contextlib
import copy
from collections.abc import Iterator
from typing import Any

# An argument may pass its bound by this much, which allows for data that were once in float32.
_ROUNDING = 1e-6
# NumPyro subtracts terms that grow with these arguments. Beyond this size too few digits are left,
# and a density that rounding has raised would be taken for a mode.
_SHAPE_ARGUMENTS = ("concentration", "concentration0", "concentration1", "df")
_LARGEST_SHAPE = 1e11


def unwrapped(distribution: Any) -> tuple[Any, Any]:
    """Returns the law under any `expand`, `to_event` and `mask`, and the mask along its batch or None."""
    import jax.numpy as jnp
    from numpyro import distributions as dist

    law, mask = distribution, None
    while isinstance(law, dist.ExpandedDistribution | dist.Independent | dist.MaskedDistribution):
        if isinstance(law, dist.MaskedDistribution) and law._mask is not True:
            mask = law._mask if mask is None else mask & law._mask
        if isinstance(law, dist.Independent) and mask is not None:
            mask = jnp.reshape(mask, jnp.shape(mask) + (1,) * law.reinterpreted_batch_ndims)
        law = law.base_dist
    return law, mask


def parts_of(law: Any) -> Iterator[Any]:
    """Yields a distribution and all that it is built from, such as a mixture's components."""
    from numpyro.distributions import Distribution

    yield law
    for member in vars(law).values():
        for part in member if isinstance(member, list | tuple) else [member]:
            if isinstance(part, Distribution):
                yield from parts_of(part)


def _validating(law: Any) -> Any:
    """Returns a copy of a law in which every part gives no density outside its support.

    With `validate_args=False`, NumPyro's `Uniform(0, top)` has the density 1 / top everywhere.
    """
    from numpyro.distributions import Distribution

    if isinstance(law, list | tuple) and any(isinstance(one, Distribution) for one in law):
        return list(map(_validating, law))
    if not isinstance(law, Distribution):
        return law
    checked = copy.copy(law)
    vars(checked).update({name: _validating(member) for name, member in vars(law).items()})
    vars(checked)["_validate_args"] = True
    return checked


def _invalid_arguments(law: Any) -> Iterator[Any]:
    """Yields masks, along its batch, of where one of a law's own arguments cannot be used."""
    import jax.numpy as jnp
    from numpyro.distributions import constraints

    for name, constraint in law.arg_constraints.items():
        value = vars(law).get(name)
        if constraints.is_dependent(constraint) or not (
            isinstance(value, int | float) or hasattr(value, "dtype")
        ):
            continue
        if constraint is constraints.simplex:
            yield (abs(jnp.sum(value, -1) - 1) > 10 * _ROUNDING) | (jnp.min(value, -1) < -_ROUNDING)
            continue
        of_each = getattr(constraint, "base_constraint", constraint)
        limits = getattr(of_each, "lower_bound", None), getattr(of_each, "upper_bound", None)
        if limits[0] is not None:
            yield jnp.any(value < limits[0] - _ROUNDING, tuple(range(-constraint.event_dim, 0)))
        if limits[1] is not None:
            yield jnp.any(value > limits[1] + _ROUNDING, tuple(range(-constraint.event_dim, 0)))
        if name in _SHAPE_ARGUMENTS:
            yield jnp.any(value > _LARGEST_SHAPE, tuple(range(-constraint.event_dim, 0)))


def is_invalid(law: Any) -> Any:
    """Returns a mask, which broadcasts along a law's batch, of where it cannot be evaluated."""
    import jax.numpy as jnp

    _, *others = parts_of(law)
    mask: Any = False
    for one in _invalid_arguments(law):
        mask = mask | one
    # A part's batch need not line up with the whole's, so a fault anywhere in it counts everywhere.
    for one in (one for part in others for one in _invalid_arguments(part)):
        mask = mask | jnp.any(one)
    return mask


def log_densities(distribution: Any, value: Any, where_masked: float = 0.0) -> Any:
    """Returns a site's log densities, along its batch. Outside the support they are minus infinity."""
    import jax.numpy as jnp
    import numpyro

    law, mask = unwrapped(distribution)
    value = jnp.asarray(value)
    # In its own type a count may overflow, as 127 + 1 does in the int8 of a pandas category's codes.
    value = value.astype({"f": float, "i": int, "u": int}.get(value.dtype.kind, value.dtype))
    shape = jnp.broadcast_shapes(distribution.shape(), jnp.shape(value))
    if mask is not None:
        # A masked value is often NaN, which would spoil the gradient even though it is not counted.
        with contextlib.suppress(NotImplementedError):
            is_seen = jnp.reshape(mask, jnp.shape(mask) + (1,) * law.event_dim)
            value = jnp.where(is_seen, value, law.support.feasible_like(value))
    with numpyro.validation_enabled(True):
        logs = jnp.where(is_invalid(law), jnp.nan, _validating(law).log_prob(value))
    if any("Truncated" in type(part).__name__ for part in parts_of(law)):
        # Far in a tail the mass within the bounds underflows, and NumPyro divides by zero.
        logs = jnp.where(logs == jnp.inf, jnp.nan, logs)
    if mask is not None:
        logs = jnp.where(mask, logs, where_masked)
    logs = jnp.broadcast_to(logs, shape[: len(shape) - law.event_dim])
    return logs.sum(tuple(range(law.event_dim - distribution.event_dim, 0)))
