"""The table of derivatives, read on the tracer's nodes, against central differences of NumPy."""

import numpy as np
import pytest
from scipy import special
from seqpost._tracing.derivatives import symbolic_gradient
from seqpost._tracing.nodes import STATE, Node, Untraceable, apply

OF_TWO = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "pow": np.power,
    "log_sum_exp": np.logaddexp,
}
IN_NUMPY = ("negative", "abs", "sqrt", "exp", "exp2", "expm1", "log", "log1p")
OF_ONE = {name: getattr(np, name) for name in (*IN_NUMPY, "tanh", "sin", "cos", "arctan")}
OF_ONE |= {"logistic": special.expit, "normal_cdf": special.ndtr}
POINT = {"a": 0.7, "b": 1.9}


def value_at_the_point(node):
    if not isinstance(node, Node):
        return node
    if node.op in POINT:
        return POINT[node.op]
    args = [value_at_the_point(arg) for arg in node.args]
    return np.where(*args) if node.op == "select" else apply(node.op, *args)


@pytest.mark.parametrize("op", OF_ONE | OF_TWO)
def test_a_symbolic_derivative_is_the_finite_difference(op):
    names = "ab" if op in OF_TWO else "a"
    leaves = [Node(name, needs=STATE) for name in names]
    gradient = symbolic_gradient(apply(op, *leaves), {id(leaf): leaf.op for leaf in leaves})
    function, point = (OF_ONE | OF_TWO)[op], np.array([POINT[name] for name in names])
    for name, step in zip(names, 1e-6 * np.eye(len(names)), strict=True):
        difference = (function(*(point + step)) - function(*(point - step))) / 2e-6
        assert value_at_the_point(gradient[name]) == pytest.approx(difference, rel=1e-7)


def test_a_derivative_that_the_graph_cannot_hold_is_refused():
    leaf = Node("a", needs=STATE)
    with pytest.raises(Untraceable, match="needs digamma"):
        symbolic_gradient(apply("lgamma", leaf), {id(leaf): "a"})
