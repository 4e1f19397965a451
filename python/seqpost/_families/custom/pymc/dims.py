"""Rewrites a model that uses `pymc.dims` as the same model in ordinary tensors."""

from typing import Any

from seqpost._ground.errors import InputError


def with_plain_tensors(model: Any) -> Any:
    """Returns the model in ordinary tensors, with the same names, coordinates and transforms.

    Its data and dims must have been frozen. A model that does not use `pymc.dims` is returned as is.
    """
    import pymc
    from pytensor.graph.rewriting.utils import rewrite_graph
    from pytensor.graph.traversal import ancestors

    variables = [*model.basic_RVs, *model.deterministics, *model.potentials]
    if not any(type(part).__name__.startswith("XTensor") for part in ancestors(variables)):
        return model

    # They are rewritten as one graph, so that each one's parents are the very variables registered.
    tensors = [_as_tensor(variable) for variable in variables]
    lowered = rewrite_graph(tensors, include=("lower_xtensor",), clone=True)
    plain = pymc.Model(model=None)
    for dim, length in model.dim_lengths.items():
        plain.add_coord(dim, model.coords.get(dim), length=int(length.eval()))
    for old, new in zip(variables, lowered, strict=True):
        dims = model.named_vars_to_dims.get(old.name) or getattr(old.type, "dims", None)
        if old in model.deterministics:
            pymc.Deterministic(old.name, new, plain, dims)
        elif old in model.potentials:
            pymc.Potential(old.name, new, plain, dims)
        else:
            rv, axes = _undo_transposes(new)
            if dims:
                dims = [dims[axis] for axis in axes]
            if old in model.observed_RVs:
                data = _as_tensor(model.rvs_to_values[old]).eval().transpose(axes)
                plain.register_rv(rv, old.name, observed=data, dims=dims)
            else:
                plain.register_rv(rv, old.name, dims=dims)
                given, default = model.rvs_to_transforms[old], plain.rvs_to_transforms[rv]
                _require_default_transform(old.name, given, default)
    return plain


def _as_tensor(variable: Any) -> Any:
    from pytensor.tensor import TensorVariable

    return variable if isinstance(variable, TensorVariable) else variable.values


def _undo_transposes(variable: Any) -> tuple[Any, list[int]]:
    """Returns the random variable under any transposes, and where each of its axes has gone."""
    axes = list(range(variable.ndim))
    while getattr(variable.owner.op, "is_transpose", False):
        order = list(variable.owner.op.new_order)
        axes = [axes[order.index(axis)] for axis in range(variable.ndim)]
        variable = variable.owner.inputs[0]
    return variable, axes


def _require_default_transform(name: str, given: Any, default: Any) -> None:
    if given is not None and given.name != getattr(default, "name", None):
        raise InputError(
            f"{name!r} has the transform {given.name!r}, which cuts its prior without "
            "renormalising it. Use a truncated distribution"
        )
