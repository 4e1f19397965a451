"""Evaluates the tracer's expressions on plain numbers, with no compiler."""

import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from seqpost._ground.types import Floats
from seqpost._tracing.blocks import Element
from seqpost._tracing.nodes import Node, apply

from .expressions import Expression

# An element of the kernel's inputs goes by its array and its index, such as ("y", 3). Any other
# node whose value will be given goes by a name.
Inputs = Mapping[tuple[str, int] | str, float]

# `apply` could do the arithmetic too, but these are far quicker and make up most of a model.
_OPERATORS: dict[str, Callable[..., Any]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "select": lambda condition, yes, no: yes if condition else no,
}


class Program:
    """Some expressions as a flat list of steps, which is quick to run and can be pickled.

    A step is ("number", value), ("input", key) or (operation, indices of earlier steps).
    """

    def __init__(self, outputs: Sequence[Expression], named_inputs: Mapping[int, str]) -> None:
        """`named_inputs` names, by their ids, the nodes whose values will be given."""
        self.steps: list[tuple[str, Any]] = []
        step_of_node: dict[int, int] = {}

        def step_of(value: Expression) -> int:
            if isinstance(value, Node):
                return step_of_node[id(value)]
            self.steps.append(("number", np.float64(value)))
            return len(self.steps) - 1

        # A long sum is a deep graph, so we keep a stack and do not recurse.
        stack = [value for value in outputs if isinstance(value, Node)]
        while stack:
            node = stack.pop()
            if id(node) in step_of_node:
                continue
            step: tuple[str, Any]
            if id(node) in named_inputs:
                step = "input", named_inputs[id(node)]
            elif isinstance(node, Element):
                step = "input", (node.block.name, node.place)
            else:
                nodes = [argument for argument in node.args if isinstance(argument, Node)]
                pending = [argument for argument in nodes if id(argument) not in step_of_node]
                if pending:
                    stack += [node, *pending]
                    continue
                step = node.op, [step_of(argument) for argument in node.args]
            step_of_node[id(node)] = len(self.steps)
            self.steps.append(step)
        self._output_steps = [step_of(value) for value in outputs]

    def run(self, inputs: Inputs) -> Floats:
        """Returns the value of each output. An invalid operation gives NaN, as in a kernel."""
        values: list[Any] = []
        with np.errstate(all="ignore"):
            for operation, detail in self.steps:
                if operation == "number":
                    values.append(detail)
                elif operation == "input":
                    values.append(np.float64(inputs[detail]))
                elif operation in _OPERATORS:
                    values.append(_OPERATORS[operation](*[values[step] for step in detail]))
                else:
                    values.append(np.float64(apply(operation, *[values[step] for step in detail])))
        return np.array([values[step] for step in self._output_steps], float)
