"""A prior whose whole density is a JAX function, which reads the engine's particles where they are."""

import functools
from typing import Any

from seqpost._core import Array, CloudRow, Engine, RowRange
from seqpost._priors.prior import Prior

from .program import Program
from .sharing import SharedProgram


class JaxPrior(Prior):
    """A prior of one joint term, whose distribution's `logpdf` is a `Program`."""

    @property
    def program(self) -> Program:
        """The log density."""
        (term,) = self.terms
        program: Program = term.custom.logpdf
        return program

    def __getstate__(self) -> dict[str, Any]:
        """Leaves out the programs, which another process records again for itself."""
        state = super().__getstate__()
        assert isinstance(state, dict)
        return {name: part for name, part in state.items() if not isinstance(part, SharedProgram)}

    @functools.cached_property
    def _adds_density(self) -> SharedProgram:
        import jax.numpy as jnp

        program = self.program

        def of_tile(tile: Any, _: Any) -> tuple[Any, None]:
            log_density = program.of_columns(tile[:-1])
            return tile[-1:] + jnp.where(log_density < jnp.inf, log_density, -jnp.inf), None

        return SharedProgram(program, of_tile, more_rows=1)

    def add_host_density(self, engine: Engine, cloud: Array) -> None:
        natural = RowRange(Array.natural, 0, len(self.names))
        log_prior = RowRange(cloud, self.dims + CloudRow.log_prior, 1)
        self._adds_density.run(engine, [natural, log_prior], log_prior)
