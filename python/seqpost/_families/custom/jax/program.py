"""Records a JAX function of one draw, and runs it for many draws in double precision."""

import contextlib
import functools
import os
import traceback
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from seqpost._ground.errors import InputError
from seqpost._ground.types import Floats

from .failures import with_errors_as_nan
from .tiles import Tiled


@contextlib.contextmanager
def double_precision() -> Iterator[None]:
    """Has JAX compute in float64, in this thread alone and only for the time being."""
    # When JAX first uses a GPU it takes three quarters of its memory, unless it is told not to.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    import jax

    with jax.enable_x64(True):
        yield


@contextlib.contextmanager
def blaming(culprit: str) -> Iterator[None]:
    """Reports an error in the user's code, or in JAX's handling of it, as one of their input."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        # NumPyro raises some errors with no message, and then only their place shows the cause.
        frame, _ = list(traceback.walk_tb(error.__traceback__))[-1]
        cause = str(error) or f"it came from {frame.f_code.co_qualname}, with no message"
        raise InputError(f"{culprit} raised {type(error).__name__}: {cause}") from error


class Program:
    """A function of one draw, which is a vector, and of any arrays that all the draws share.

    The function runs once, to be recorded. So a later change to the data that it reads cannot change
    the model under its fit.

    Args:
        function: takes the draw and the shared arrays, and returns arrays in any containers.
        examples: arrays with the shapes and types of those arguments.
        culprit: what an error is blamed on.
    """

    def __init__(self, function: Callable[..., Any], *examples: Any, culprit: str) -> None:
        import jax
        from jax.interpreters.partial_eval import dce_jaxpr

        self._examples, self.culprit = examples, culprit
        with double_precision(), blaming(culprit):
            # JAX remembers a function's record, so a new function makes it read the data afresh.
            record = jax.make_jaxpr(functools.partial(function), return_shape=True)
            closed, self.shapes = record(*examples)
            jaxpr = with_errors_as_nan(closed.jaxpr)
            # What no result needs is dropped, as a model's ODE is from its prior.
            self.jaxpr, _ = dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars), instantiate=True)
            # The copies are JAX's own arrays, which nobody can change.
            self.constants = [jax.numpy.array(constant) for constant in closed.consts]
        shared_axes = [None] * (len(examples) - 1)
        # With the draws last, indexing a parameter moves whole rows, which halves a gradient's time.
        self.of_columns = jax.vmap(self.of_one, [1, *shared_axes], out_axes=-1)

    def of_one(self, *arguments: Any) -> Any:
        """The recorded function, for use inside another JAX function."""
        import jax
        from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

        results = jaxpr_as_fun(ClosedJaxpr(self.jaxpr, self.constants))(*arguments)
        return jax.tree.unflatten(jax.tree.structure(self.shapes), results)

    def with_jaxpr(self, jaxpr: Any) -> "Program":
        """Returns the program of a changed record, which has the same constants and arguments."""
        from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

        function = jaxpr_as_fun(ClosedJaxpr(jaxpr, self.constants))
        return Program(function, *self._examples, culprit=self.culprit)

    def reads_its_draw(self) -> bool:
        """Returns whether any step on the way to the results takes the draw."""
        draw = self.jaxpr.invars[0]
        inputs = [variable for equation in self.jaxpr.eqns for variable in equation.invars]
        return any(variable is draw for variable in [*inputs, *self.jaxpr.outvars])

    def then(self, finish: Callable[..., Any], *more_examples: Any) -> "Program":
        """Returns the program that passes this one's results, and further shared arrays, to `finish`."""
        count = len(self._examples)

        def composed(*arguments: Any) -> Any:
            return finish(self.of_one(*arguments[:count]), *arguments[count:])

        return Program(composed, *self._examples, *more_examples, culprit=self.culprit)

    def plus(self, other: "Program") -> "Program":
        """Returns the program that adds to this one's number that of another, which takes only the draw."""

        def total(draw: Any, *shared: Any) -> Any:
            return self.of_one(draw, *shared) + other.of_one(draw)

        return Program(total, *self._examples, culprit=self.culprit)

    def gradient(self) -> "Program":
        """Returns the program of the derivatives of this one's single number, by the draw."""
        import jax

        try:
            return Program(jax.grad(self.of_one), *self._examples, culprit=self.culprit)
        except InputError:
            # A `while_loop`, and so many a solver, can only be differentiated forwards.
            return Program(jax.jacfwd(self.of_one), *self._examples, culprit=self.culprit)

    def tiled(self, of_tile: Callable[..., tuple[Any, Any]], more_rows: int = 0) -> Tiled:
        """Returns a function of blocks, whose work is this program's and whose rows begin with its draw."""
        draw, *shared = self._examples
        with double_precision(), blaming(self.culprit):
            return Tiled(of_tile, self.jaxpr, len(draw) + more_rows, *shared)

    @functools.cached_property
    def _as_it_is(self) -> Tiled:
        return self.tiled(lambda tile, _, *shared: (self.of_columns(tile, *shared), None))

    def __call__(self, draws: Floats, *shared: Any) -> Any:
        """Returns the results at (n, k) draws as NumPy arrays, each with a first axis of n."""
        import jax

        tiled = self._as_it_is
        results = jax.tree.map(
            lambda one: np.empty((*one.shape, len(draws)), one.dtype), self.shapes
        )
        block = np.empty((draws.shape[1], tiled.width))
        with double_precision(), blaming(self.culprit):
            for first, count in tiled.spans(len(draws)):
                block[:, :count] = draws[first : first + count].T
                # A copy of a real draw cannot keep a solver at work for longer than the others do.
                block[:, count : count + tiled.tile] = block[:, count - 1, None]
                parts, _ = tiled.compiled(block, count, *shared)
                for whole, part in zip(*map(jax.tree.leaves, (results, parts)), strict=True):
                    whole[..., first : first + count] = np.asarray(part)[..., :count]
        return jax.tree.map(lambda whole: np.moveaxis(whole, -1, 0), results)
