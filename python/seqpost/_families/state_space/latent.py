"""Models with a hidden state of any law, which a user writes with NumPy and SciPy."""

from collections.abc import Callable, Mapping
from typing import Any

from seqpost._ground.errors import InputError
from seqpost._model.measure import Measure
from seqpost._model.model import Model
from seqpost._native.compiler import UserSource
from seqpost._tracing.latent import Laws, write_latent
from seqpost._tracing.source import ENTRY
from seqpost._tracing.user_code import explain_failures

from .particle_filter import ParticleFiltered
from .users_series import UsersSeries


class _Latent(ParticleFiltered, UsersSeries):
    """The inner model of `LatentModel`."""

    entry = ENTRY
    # Whether the observation's law gives probabilities, and not densities.
    is_discrete: bool

    def measure(self) -> Measure:
        return self.plain_measure(is_discrete=self.is_discrete)


class LatentModel(Model):
    """A hidden Markov process of any law. A particle filter estimates its likelihood without bias.

    Each of the three functions returns a SciPy distribution, an `sp.MultivariateNormal` or an
    `sp.MultivariateT`. A state of several parts is a dict or a tuple of those, in which a plain value
    is certain. As in a `StepModel`, the particles are on the first axis.

    Args:
        prior: a distribution for each parameter, by name.
        y: a series or a table, in which NaN or an absent period is a missing value.
        start: a function `f(p)` of the parameters, which returns the law of the first row's state.
        move: a function `f(p, x)`, which returns the law of the next state, given the last.
        observe: a function `f(p, x)`, which returns the law of a row of y, given its state.
        exog: regressors, whose row is the third argument of `move` and `observe`.
        state_particles: the number of particles in each filter. By default a pilot run chooses it.
        exchangeable: sets of blocks of parameters that may trade places in the likelihood.
        name: what fits call the model.

    Examples:
        >>> import seqpost as sp
        >>> from scipy import stats
        >>> model = sp.LatentModel(
        ...     {"step": stats.halfnorm(0, 100), "noise": stats.halfnorm(0, 200)},
        ...     sp.datasets.nile(),
        ...     start=lambda p: stats.norm(1000, 300),
        ...     move=lambda p, level: stats.t(4, level, p["step"]),
        ...     observe=lambda p, level: stats.norm(level, p["noise"]),
        ... )
        >>> model.parameter_names
        ('step', 'noise')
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
        for argument, function in {"start": start, "move": move, "observe": observe}.items():
            if not callable(function):
                raise InputError(
                    f"{argument} must be a function that returns a distribution, not {function!r}"
                )
        model = self._inner = _Latent()
        model.name = str(name)
        model.set_parameters(prior, exchangeable)
        model.fix_particles(state_particles)
        model.read(y, exog)
        series, row_width = len(model.outcomes), model.rows.shape[1]
        laws = Laws(start, move, observe, series, row_width, model.exog_names)
        with explain_failures("the model"):
            traced = write_latent(laws, model.prior.named, model.prior.names)
        model.source = UserSource((f"{model.name}.cu",), (traced.source.text,))
        model.tables = traced.source.tables
        model.state_names = traced.state_names
        model.is_discrete = traced.is_discrete
