"""Converts a PyTensor graph to a JAX function with PyTensor's own bridge, and leaves no trace of that."""

import contextlib
import sys
import threading
from collections.abc import Iterator
from typing import Any

import numpy as np

from seqpost._ground.errors import InputError

from ..jax.program import Program, blaming, double_precision

_CULPRIT = "PyTensor's bridge to JAX"
_BRIDGE = "pytensor.link.jax.dispatch"
# A cluster's worker may convert in two threads, and neither may unload the bridge under the other.
_LOCK = threading.RLock()


@contextlib.contextmanager
def _borrowing_the_bridge() -> Iterator[None]:
    """Undoes the import of the bridge afterwards, unless the user had already imported it.

    That import sets JAX's global precision to PyTensor's. It is not enough to put the setting back: the
    user's own later use of the bridge would find it imported, and so compute in single precision.
    """
    import jax
    import pytensor.link.jax

    with _LOCK:
        was_imported, was_double = _BRIDGE in sys.modules, jax.enable_x64.get_global()
        try:
            yield
        finally:
            if not was_imported:
                for name in [name for name in list(sys.modules) if name.startswith(_BRIDGE)]:
                    del sys.modules[name]
                vars(pytensor.link.jax).pop("dispatch", None)
                jax.config.update("jax_enable_x64", was_double)


@contextlib.contextmanager
def _with_softplus_of_jax(jax_funcify: Any) -> Iterator[None]:
    """Has the bridge use JAX's own softplus for the time being.

    The gradient of the bridge's is NaN beyond 709, which a logit's index often is under a vague prior.
    """
    import jax
    from pytensor.scalar import Softplus

    usual = jax_funcify.dispatch(Softplus)
    jax_funcify.register(Softplus, lambda *_, **__: jax.nn.softplus)
    try:
        yield
    finally:
        jax_funcify.register(Softplus, usual)


def program_of(theta: Any, output: Any) -> Program:
    """Returns the program of a graph of one particle's theta. Raises if JAX cannot record it."""
    import pytensor

    # Rewriting evaluates the graph's constant parts, each just once, so C would not repay its compiling.
    without_c = pytensor.config.change_flags(cxx="")
    with double_precision(), _borrowing_the_bridge(), without_c, blaming(_CULPRIT):
        from pytensor.link.jax.dispatch import jax_funcify

        graph = _rewritten_for_jax(theta, output)
        _refuse_what_jax_would_hide(graph)
        with _with_softplus_of_jax(jax_funcify):
            function = jax_funcify(graph)
        return Program(lambda one: function(one)[0], np.zeros(theta.type.shape), culprit=_CULPRIT)


def _rewritten_for_jax(theta: Any, output: Any) -> Any:
    """Returns a `FunctionGraph` after the rewrites that PyTensor makes for JAX, and for stability."""
    import pytensor.tensor as pt
    from pytensor.compile import SharedVariable, get_mode
    from pytensor.graph import FunctionGraph
    from pytensor.graph.replace import clone_replace
    from pytensor.graph.traversal import graph_inputs

    shared = [one for one in graph_inputs([output]) if isinstance(one, SharedVariable)]
    output = clone_replace(output, {one: pt.constant(one.get_value()) for one in shared})
    # The bridge rewrites the inside of a scan in place, so that is copied too.
    graph = FunctionGraph([theta], [output], clone=True, clone_inner_graphs=True)
    # As in `pymc.compile`, an invalid argument gives minus infinity.
    get_mode("JAX").including("local_check_parameter_to_ninf_switch").optimizer.rewrite(graph)
    return graph


def _refuse_what_jax_would_hide(graph: Any) -> None:
    """Raises at a step where PyTensor could stop with an error for some theta, while JAX would go on.

    No trial at a few draws could rule that out. What rests on the data alone is by now a constant.
    """
    from pytensor.graph.basic import Constant
    from pytensor.raise_op import CheckAndRaise

    for node in graph.apply_nodes:
        kind = type(node.op).__name__
        if isinstance(node.op, CheckAndRaise):
            raise InputError(f"JAX would skip its check {node.op.msg!r}")
        if "Subtensor" in kind:
            indices = node.inputs[2 if "Inc" in kind else 1 :]
            if not all(isinstance(index, Constant) for index in indices):
                raise InputError(
                    "it computes an index, and JAX would not see if that is out of range"
                )
        if hasattr(node.op, "inner_outputs"):
            _refuse_what_jax_would_hide(node.op.fgraph)
