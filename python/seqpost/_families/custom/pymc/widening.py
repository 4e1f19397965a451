"""Redoes in 64 bits whatever a PyTensor graph computes in fewer.

PyTensor stores a plain number in the smallest type that holds it, and stays in that type until the
number meets a parameter. So for `Gamma(alpha=3000)` it takes `gammaln` in float32, which is out by 0.001
in every row, and for `Beta(100, 100)` it adds the two in int8, which overflows. MCMC never notices a
wrong constant, but log ML is made of them.
"""

from typing import Any

from seqpost._ground.errors import InputError

_NARROW_FLOATS = ("float16", "float32")
_NARROW_INTEGERS = ("int8", "int16", "int32", "uint8", "uint16", "uint32")
# The scalar operations whose result may not fit the integer type of their operands.
_OVERFLOWING = ("Add", "Sub", "Neg", "Mul", "Sqr", "Pow")
_ROUNDINGS = ("Floor", "Ceil", "Trunc", "RoundHalfToEven", "RoundHalfAwayFromZero", "IntDiv", "Mod")


def require_double_precision(model: Any) -> None:
    """Raises if PyMC has rounded the model's data and parameters to float32, or is set to."""
    import pytensor

    types = [pytensor.config.floatX, *(rv.dtype for rv in model.free_RVs)]
    if any(dtype in _NARROW_FLOATS for dtype in types):
        raise InputError(
            "log ML needs double precision, but this model or PyTensor's floatX is float32. Set "
            "pytensor.config.floatX = 'float64' before you build the model; float32 data may stay"
        )


def scalar_operation(variable: Any) -> str:
    """Returns the name of the elementwise operation that made a variable, such as "Log", or else ""."""
    if variable.owner is None or type(variable.owner.op).__name__ != "Elemwise":
        return ""
    return type(variable.owner.op.scalar_op).__name__


def widened(outputs: list[Any]) -> list[Any]:
    """Returns a graph's outputs with their arithmetic in 64 bits. The graph itself is not changed."""
    from pytensor.graph.traversal import toposort

    wide: dict[Any, Any] = {}
    for node in toposort(outputs):
        op, operands = node.op, [wide.get(variable, variable) for variable in node.inputs]
        pairs = list(zip(node.inputs, operands, strict=True))
        if _has_fixed_types(op):
            operands = [new if _dtype(new) == _dtype(old) else old for old, new in pairs]
        elif _is_decision(node.outputs[0]):
            operands = [old if _dtype(old) in _NARROW_FLOATS else new for old, new in pairs]
        else:
            op, operands = _in_64_bits(node, operands)
        if operands == node.inputs:
            continue
        if list(map(_dtype, operands)) == list(map(_dtype, node.inputs)):
            remade = node.clone_with_new_inputs(operands)
        else:
            remade = op.make_node(*operands)
        wide.update(zip(node.outputs, remade.outputs, strict=True))
    return [wide.get(output, output) for output in outputs]


def _dtype(variable: Any) -> str:
    """Returns a variable's type of number, or "" for something like a slice."""
    return getattr(variable.type, "dtype", "")


def _has_fixed_types(op: Any) -> bool:
    """Returns whether an operation may hold code for certain types, as a loop or a user's own does."""
    from pytensor.raise_op import CheckAndRaise

    op = getattr(op, "core_op", op)
    is_generic = type(op).__module__.startswith("pytensor.tensor") or isinstance(op, CheckAndRaise)
    return not is_generic or hasattr(op, "inner_outputs")


def _is_decision(result: Any) -> bool:
    """Returns whether this is a comparison or a rounding, which must come out as it does in PyMC."""
    operation = scalar_operation(result)
    if not operation or operation in _OVERFLOWING:
        return False
    return operation in _ROUNDINGS or "float" not in result.dtype


def _in_64_bits(node: Any, operands: list[Any]) -> tuple[Any, list[Any]]:
    """Returns the operation and the operands with which a step has a wide result."""
    import pytensor.tensor as pt
    from pytensor.scalar import upcast
    from pytensor.tensor.basic import MakeVector
    from pytensor.tensor.elemwise import CAReduce

    op, result = node.op, node.outputs[0]
    operation = scalar_operation(result)
    if operation in _OVERFLOWING and result.dtype in _NARROW_INTEGERS:
        operands = [one.astype("int64") for one in operands]
    elif _dtype(result) in _NARROW_FLOATS:
        if operation == "Switch":
            operands = [operands[0], *(one.astype("float64") for one in operands[1:])]
        elif operation:
            operands = [one.astype("float64") for one in operands]
        else:  # Its integers may be indices or sizes.
            operands = [
                one.astype("float64") if _dtype(one) in _NARROW_FLOATS else one for one in operands
            ]
        if operation == "Cast":
            op = pt.identity
        elif isinstance(op, CAReduce):
            op = op.clone(dtype="float64", acc_dtype="float64")
    if isinstance(op, MakeVector):
        op = MakeVector(upcast(op.dtype, *map(_dtype, operands)))
    return op, operands
