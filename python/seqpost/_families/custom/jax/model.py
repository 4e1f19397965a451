"""Models whose likelihood is a JAX function of one draw."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from seqpost._ground.errors import InputError
from seqpost._model.model import Model
from seqpost._priors.names import element_names
from seqpost._priors.prior import Prior
from seqpost._priors.reading import labelled_names, read_terms

from ..extras import require_extra
from ..python import describe_sample
from .audit import TRIALS, require_indices_in_range, require_no_random_numbers, require_repeatable
from .likelihood import InJax, RowPrograms
from .program import Program
from .widening import explaining_mixed_types, widened


class _FromFunction(InJax):
    """The model behind `JaxModel`."""

    def __init__(self, prior: Prior, function: Callable[..., Any]) -> None:
        self.prior, self._function = prior, function
        # Only the first record knows the user's lines, which the audit names.
        recorded = self._record()
        require_no_random_numbers(recorded)
        require_repeatable(recorded, self._record())
        natural, _ = prior.constrain(prior.draw(TRIALS, np.random.default_rng(0)))
        require_indices_in_range(recorded, natural.T)
        self.programs = RowPrograms(widened(recorded))
        self.size = self.programs.size

    def record_rows(self) -> Program:
        return widened(self._record())

    def _record(self) -> Program:
        return Program(self._rows, np.zeros(len(self.prior.names)), culprit="log_likelihood(p)")

    def _by_name(self, natural: Any) -> dict[str, Any]:
        """Returns one draw as the user's function takes it, with each array whole."""
        places = {name: place for place, name in enumerate(self.prior.names)}
        arrays = {}
        for name, shape in self.prior.shapes.items():
            its_places = np.array([places.pop(one) for one in element_names(name, shape)])
            is_in_one_piece = (np.diff(its_places) == 1).all()
            chosen = slice(its_places[0], its_places[-1] + 1) if is_in_one_piece else its_places
            arrays[name] = natural[chosen].reshape(shape)
        return {name: natural[place] for name, place in places.items()} | arrays

    def _rows(self, natural: Any) -> Any:
        import jax.numpy as jnp

        with explaining_mixed_types():
            result = self._function(self._by_name(natural))
        wanted = "log_likelihood(p) must return a number, or a vector with one for each row"
        if not isinstance(result, int | float) and not hasattr(result, "shape"):
            raise InputError(f"{wanted}, not a {type(result).__name__}")
        rows = jnp.atleast_1d(result)
        if rows.ndim > 1 or not rows.size:
            raise InputError(f"{wanted}, not shape {rows.shape}. Add up the terms of each row")
        if rows.dtype != np.float64:
            raise InputError(f"{wanted}, in float64, but it returned {rows.dtype}")
        return rows

    def outcome_names(self) -> tuple[str, ...]:
        raise InputError(f"{self.name} cannot simulate, since a JaxModel has only a likelihood")


class JaxModel(Model):
    """A model whose likelihood is a JAX function of one draw. It needs the extra `[jax]`.

    seqpost vectorises, compiles and differentiates the function, in double precision whatever JAX's
    own settings are. A draw at which it is NaN, or at which a Diffrax solve fails, has no weight, and
    the fit warns of it.

    Args:
        prior: a distribution for each parameter, by name.
        log_likelihood: a function `f(p)` of a dict with each parameter's value, on its natural scale.
            It returns the whole log likelihood, with all its constants. Or it returns a vector with
            each row's log density given those before it, which gives the predictive record and `loo`.
        data: the outcomes, so that `compare` can check that its models explain the same ones. A
            vector of log densities must have one for each of its rows, or for each of its values.
        dates: the rows' dates.
        exchangeable: sets of blocks of parameters that may trade places in the likelihood.
        name: what fits call the model.

    Examples:
        >>> import seqpost as sp
        >>> from jax.scipy.stats import norm
        >>> from scipy import stats
        >>> flow = sp.datasets.nile().to_numpy()
        >>> prior = {"mean": stats.norm(1000, 200)}
        >>> model = sp.JaxModel(prior, lambda p: norm.logpdf(flow, p["mean"], 170))
        >>> model.log_likelihood({"mean": [900, 1000]}).round().tolist()
        [-655.0, -666.0]
    """

    __module__ = "seqpost"

    def __init__(
        self,
        prior: Mapping[Any, Any],
        log_likelihood: Callable[[dict[str, Any]], Any],
        *,
        data: Any = None,
        dates: Any = None,
        exchangeable: Any = (),
        name: str = "jax_model",
    ) -> None:
        require_extra("jax", "jax", "JaxModel")
        if not callable(log_likelihood):
            raise InputError("log_likelihood must be a function of a dict of the parameters")
        model = self._inner = _FromFunction(Prior(read_terms(prior)), log_likelihood)
        model.name = str(name)
        model.renamed = labelled_names(prior)
        describe_sample(model, "log_likelihood", data, dates, exchangeable)
        if model.data is not None and not model.covers_data:
            raise InputError(
                f"log_likelihood(p) returns {model.size:,} log densities, but data has "
                f"{len(model.data):,} rows. Return one for each row, or else their sum. Leave out of "
                "data any rows that are only conditioned on, such as first lags"
            )
