"""Models with a hidden state of any law, written with NumPy and SciPy."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from .._ground.errors import InputError
from .._ground.types import Floats
from .._native.compiler import UserSource
from .._priors.prior import Prior
from .._priors.reading import labelled_names, read_terms
from .._reading.frames import as_pandas, column_names
from .._tracing.latent import Laws, written
from .._tracing.source import ENTRY
from .._tracing.stepper import explaining
from .filtered import Filtered
from .incomplete import OfUsersSeries
from .model import Model
from .parameters import checked_blocks


class _Latent(Filtered, OfUsersSeries):
    entry = ENTRY
    takes_gaps = True

    def set_data(self, rows: Floats, dates: Any) -> None:
        super().set_data(rows, dates)
        is_missing = np.isnan(self.observed())
        if (
            not self.takes_gaps
            and (is_partial := is_missing.any(axis=1) & ~is_missing.all(axis=1)).any()
        ):
            raise InputError(
                f"{self._when(int(is_partial.argmax()))} lacks only some series, and a joint law "
                "needs all or none"
            )


class LatentModel(Model):
    """A hidden Markov process of any law. A particle filter estimates the likelihood without bias.

    Each function returns a SciPy distribution, an `sp.MultivariateNormal` or an `sp.MultivariateT`. A
    state of several parts is a dict or a tuple of them, in which a plain value is certain. As in a
    `StepModel`, the particles are on the first axis.

    Args:
        prior: a distribution for each parameter, by name.
        y: a series or a table, in which NaN or an absent period is a missing value.
        start: `f(p)` gives the law of the first row's state.
        move: `f(p, x)` gives that of the next state, given the last.
        observe: `f(p, x)` gives that of a row of y, given its state.
        exog: regressors, whose row is the third argument of `move` and `observe`.
        state_particles: in each filter. By default a pilot chooses.
        exchangeable: sets of blocks of parameters that may trade places in the likelihood.
        name: what fits call the model.
    """

    __module__ = "seqpost"

    def __init__(
        self,
        prior: Mapping[Any, Any],
        y: Any,
        start: Callable[..., Any],
        move: Callable[..., Any],
        observe: Callable[..., Any],
        *,
        exog: Any = None,
        state_particles: int | None = None,
        exchangeable: Any = (),
        name: str = "latent_model",
    ) -> None:
        for what, function in {"start": start, "move": move, "observe": observe}.items():
            if not callable(function):
                raise InputError(
                    f"{what} must be a function that returns a distribution, not {function!r}"
                )
        model = self._inner = _Latent()
        model.name, model.prior, model.renamed = (
            str(name),
            Prior(read_terms(prior)),
            labelled_names(prior),
        )
        model.exchangeable = checked_blocks(exchangeable, model.prior.names)
        model.fix_particles(state_particles)
        model.read(y, exog)
        regressors = None if exog is None else column_names(as_pandas(exog))
        with explaining("the model"):
            found = written(
                Laws(start, move, observe, len(model.outcomes), model.rows.shape[1], regressors),
                model.prior.named,
                model.prior.names,
            )
        model.source, model.tables = (
            UserSource((f"{model.name}.cu",), (found.source.text,)),
            found.source.tables,
        )
        model.state_names, model.takes_gaps = found.state_names, found.takes_gaps
        model.set_data(model.rows, model.dates)
