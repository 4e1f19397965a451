"""A model that is written with `pymc.dims`, as the same model in ordinary tensors."""

from typing import Any

from seqpost._ground.errors import InputError


def with_plain_tensors(model: Any) -> Any:
    """The names, coordinates and transforms stay. The data and dims must have been frozen."""
    import pymc
    from pytensor.graph.rewriting.utils import rewrite_graph
    from pytensor.graph.traversal import ancestors
    from pytensor.tensor import TensorVariable

    named = [*model.basic_RVs, *model.deterministics, *model.potentials]
    if not any(type(v).__name__.startswith("XTensor") for v in ancestors(named)):
        return model

    def tensor(variable: Any) -> Any:
        return variable if isinstance(variable, TensorVariable) else variable.values

    # In one graph, so that each variable's parents are the very variables that are registered.
    lowered = rewrite_graph(list(map(tensor, named)), include=("lower_xtensor",), clone=True)
    plain = pymc.Model(model=None)
    for dim, length in model.dim_lengths.items():
        plain.add_coord(dim, model.coords.get(dim), length=int(length.eval()))
    for old, new in zip(named, lowered, strict=True):
        dims = model.named_vars_to_dims.get(old.name) or getattr(old.type, "dims", None)
        if old in model.deterministics:
            pymc.Deterministic(old.name, new, plain, dims)
        elif old in model.potentials:
            pymc.Potential(old.name, new, plain, dims)
        else:
            rv, axes = _untransposed(new)
            dims = dims and [dims[axis] for axis in axes]
            if old in model.observed_RVs:
                data = tensor(model.rvs_to_values[old]).eval().transpose(axes)
                plain.register_rv(rv, old.name, observed=data, dims=dims)
            else:
                plain.register_rv(rv, old.name, dims=dims)
                _require_same_transform(old.name, model.rvs_to_transforms[old], plain, rv)
    return plain


def _untransposed(variable: Any) -> tuple[Any, list[int]]:
    """The random variable itself, and which of the given one's axes each of its own is."""
    axes = list(range(variable.ndim))
    while getattr(op := variable.owner.op, "is_transpose", False):
        axes = [axes[list(op.new_order).index(axis)] for axis in range(variable.ndim)]
        variable = variable.owner.inputs[0]
    return variable, axes


def _require_same_transform(name: str, given: Any, plain: Any, rv: Any) -> None:
    usual = plain.rvs_to_transforms[rv]
    if given is not None and given.name != getattr(usual, "name", None):
        raise InputError(
            f"{name!r} has the transform {given.name!r}, which cuts its prior without "
            "renormalising it. Use a truncated distribution"
        )
