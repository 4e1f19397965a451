"""Models with a hidden state of any law, written with NumPy and SciPy."""

from collections.abc import Callable, Mapping
from typing import Any

from seqpost._data.frames import as_pandas, column_names
from seqpost._ground.errors import InputError
from seqpost._model.incomplete import OfUsersSeries
from seqpost._model.measure import Measure
from seqpost._model.model import Model
from seqpost._model.parameters import checked_blocks
from seqpost._native.compiler import UserSource
from seqpost._priors.prior import Prior
from seqpost._priors.reading import labelled_names, read_terms
from seqpost._tracing.latent import Laws, written
from seqpost._tracing.source import ENTRY
from seqpost._tracing.stepper import explaining

from .particle_filter import Filtered


class _Latent(Filtered, OfUsersSeries):
    entry = ENTRY
    is_discrete: bool

    def measure(self) -> Measure:
        return self.plain_measure(is_discrete=self.is_discrete)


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
        model.state_names, model.is_discrete = found.state_names, found.is_discrete
