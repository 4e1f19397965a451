"""Chooses whether PyTensor or JAX evaluates a PyMC model. A seed must fix a fit, so nothing is timed."""

import contextlib
import importlib.util

from seqpost._ground.errors import InputError

from ..extras import require_extra
from ..jax.program import blaming
from ..jax.sharing import card_of_jax
from .graph import Graph
from .in_jax import JaxGraph

# On a CPU, JAX takes some seconds longer to start, and a first fit wins them back from about this many
# observed values. benchmarks/pymc_backends.py measures that.
_FEWEST_VALUES_ON_CPU = 500
_OLDEST_JAX = (0, 10)


def chosen_jax_graph(graph: Graph, backend: str) -> JaxGraph | None:
    """Returns the model in JAX, or None if PyTensor is to evaluate it."""
    if backend == "jax":
        require_extra("jax", "jax", "backend='jax'")
        try:
            return _tried_in_jax(graph)
        except InputError as error:
            raise InputError(f"backend='jax' cannot take this model: {error}") from error
    if backend == "auto":
        # A JAX that is missing or broken must not stop a model that PyTensor can evaluate.
        with contextlib.suppress(InputError), blaming("JAX"):
            is_large = graph.data is not None and len(graph.data) >= _FEWEST_VALUES_ON_CPU
            if is_large or _is_jax_on_a_card():
                return _tried_in_jax(graph)
    return None


def _is_jax_on_a_card() -> bool:
    # JAX reaches a card only through a plugin. Looking for one first spares most users JAX's start.
    return importlib.util.find_spec("jax_plugins") is not None and card_of_jax() is not None


def _tried_in_jax(graph: Graph) -> JaxGraph:
    import jax

    if jax.__version_info__ < _OLDEST_JAX:
        raise InputError(f"JAX {jax.__version__} is too old. Run pip install 'seqpost[jax]'")
    in_jax = JaxGraph(graph)
    in_jax.require_faithful()
    return in_jax
