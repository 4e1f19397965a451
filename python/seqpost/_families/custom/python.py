"""Models whose likelihood is a vectorised Python function."""

from collections.abc import Callable, Mapping
from typing import Any

import pandas as pd

from seqpost._data.calendar import dates_of, require_time_order
from seqpost._data.frames import is_pandas
from seqpost._data.given_rows import GivenRows
from seqpost._data.series import finite_table
from seqpost._data.steps import gap_warnings
from seqpost._ground.errors import InputError, whole_number
from seqpost._model.model import Model
from seqpost._model.parameters import checked_blocks
from seqpost._priors.prior import Prior
from seqpost._priors.reading import labelled_names, read_terms

from .host_likelihood import ByObservation, InPython
from .leaving_out import DOUBT_OF_INDEPENDENCE, are_distinct_dates

# The engine counts observations in 32-bit integers.
_MOST_OBSERVATIONS = 2**31 - 1


class PythonModel(Model):
    """A model whose log densities come from a Python function. It needs no compiler.

    Args:
        prior: a distribution for each parameter, by name.
        size: the number of observations. With 1, `log_density` is the whole log likelihood.
        log_density: a function `f(parameters, start, stop)` that returns the log density of each
            observation from `start` to `stop - 1`, given those before it, as an array of shape
            (n, stop - start). `parameters` maps each name to an array with a value for each of n
            particles, on its natural scale and within the prior's support. A vector is (n, k).
        cdf: a function of the same form for the distribution function at each observation. It
            gives the PIT.
        dates: the observations' dates.
        exchangeable: sets of blocks of parameters that may trade places in the likelihood.
        name: what fits call the model.
        simulate: a function `f(parameters, start, stop, rng)` that draws the observations from
            `start` to `stop - 1`, given the data before `start`. It returns (n, stop - start), or
            that with a last axis of outcomes. It gives forecasts, for which `start` is `size`.
        data: the outcomes, so that `compare` can check that its models explain the same ones. It
            has `size` rows, so leave out any that are only conditioned on, such as first lags.
        gradient: a function `g(parameters)` that returns the whole log likelihood's derivatives on
            the natural scale, as a dict like `parameters`. A model with many parameters needs it
            to be quick.

    Examples:
        >>> import seqpost as sp
        >>> from scipy import stats
        >>> flow = sp.datasets.nile().to_numpy()
        >>> def log_density(p, start, stop):
        ...     return stats.norm.logpdf(flow[start:stop], p["mean"][:, None], 170)
        >>> model = sp.PythonModel({"mean": stats.norm(1000, 200)}, len(flow), log_density)
        >>> model.log_likelihood({"mean": [900, 1000]}).round().tolist()
        [-655.0, -666.0]
    """

    __module__ = "seqpost"

    def __init__(
        self,
        prior: Mapping[Any, Any],
        size: int,
        log_density: ByObservation,
        *,
        cdf: ByObservation | None = None,
        dates: Any = None,
        exchangeable: Any = (),
        name: str = "python_model",
        simulate: Callable[..., Any] | None = None,
        data: Any = None,
        gradient: Callable[..., Any] | None = None,
    ) -> None:
        model = self._inner = InPython()
        model.name = str(name)
        model.prior = Prior(read_terms(prior))
        model.renamed = labelled_names(prior)
        model.size = whole_number("size", size, 1, _MOST_OBSERVATIONS)
        if not callable(log_density) or not (cdf is None or callable(cdf)):
            raise InputError("log_density and cdf must be functions of (parameters, start, stop)")
        if not (simulate is None or callable(simulate)):
            raise InputError("simulate must be a function of (parameters, start, stop, rng)")
        if not (gradient is None or callable(gradient)):
            raise InputError("gradient must be a function of (parameters)")
        model.log_density = log_density
        model.cdf = cdf
        model.simulate = simulate
        model.gradient = gradient
        describe_sample(model, "log_density", data, dates, exchangeable)
        if model.data is not None and not model.covers_data:
            model.warnings += (
                f"data has {len(model.data):,} rows, but size is {model.size:,}, so compare cannot "
                "tell which of them the likelihood explains. Leave out of data any rows that are "
                "only conditioned on, such as first lags.",
            )


def describe_sample(
    model: InPython, function: str, data: Any, dates: Any, exchangeable: Any
) -> None:
    """Gives a model what the user declared of it, since its `function` shows none of this."""
    model.data = None if data is None else finite_table(data, "data")
    if model.data is not None:
        # A likelihood may be one sum, or have a density for each row or for each value.
        model.covers_data = model.size in (1, len(model.data), model.data.size)
    model.given_rows = GivenRows.of(data) if is_pandas(data) else None
    model.has_dated_data = is_pandas(data) and are_distinct_dates(data.index)
    model.doubt_of_independence = DOUBT_OF_INDEPENDENCE.format(function)
    model.exchangeable = checked_blocks(exchangeable, model.prior.names)
    if dates is not None:
        model.dates = dates_of(pd.Series(0, index=dates))
        if model.dates is None or len(model.dates) != model.size:
            raise InputError(f"dates must hold {model.size} dates, one for each observation")
        require_time_order(model.dates)
        model.warnings = gap_warnings(model.dates)
