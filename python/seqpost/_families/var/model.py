"""Builds a vector autoregression from the user's series."""

from collections.abc import Iterable
from types import MappingProxyType
from typing import Any

import numpy as np
import pandas as pd

from seqpost._data.calendar import count_before, in_time_order
from seqpost._data.frames import as_pandas, column_names, rows_of
from seqpost._data.ragged_edge import Rows
from seqpost._data.several_series import check_several_series
from seqpost._ground.errors import InputError, one_of, whole_number
from seqpost._ground.text import counted
from seqpost._ground.types import Floats, When
from seqpost._model.compiled import CompiledModel
from seqpost._priors.prior import Prior

from .command_line import DEFAULT_LAGS, VARSpec
from .common_volatility import CommonVolatility
from .edge import split_off_edge
from .inner import InnerVAR
from .prior import NEGLIGIBLE_VARIANCE, Minnesota, ar1_variances, hyperprior_terms, own_lag_means

# Each particle factorises a square matrix with a side of this many regressors and outcomes.
_MOST_COLUMNS = 250
# The prior's scales come from an AR(1) of each series, which needs some rows after the first lags.
_FEWEST_ROWS = 8


class VAR(CompiledModel):
    """A vector autoregression, in which each series depends on the recent past of them all.

    The coefficients are integrated out exactly, so a fit's parameters are only the few
    hyperparameters that say how tight the prior is. `Fit.coefficients` gives the coefficients.

    Args:
        Y: a table with a column for each series. Its first `lags` rows are taken as given. Up to
            12 last rows may have NaN for the values that are not yet published.
        lags: how many past periods each series depends on.
        prior: a `Minnesota`. The default shrinks each series towards a random walk.
        burst: the start of a burst of volatility: a date such as "2020-03", or a row from 0.
        exog: a table of regressors that enter at the same date. There is always a constant.
        volatility: "constant", or "common" for one stochastic volatility that scales all the errors.
            The parameters then include "phi", "s" and an innovation for each row, and `Fit.states`
            gives the path.

    Examples:
        >>> import seqpost as sp
        >>> data = sp.datasets.us_macro()[["growth", "inflation", "interest_rate"]]
        >>> model = sp.VAR(data, lags=4)
        >>> model.size, model.parameter_names
        (198, ('lambda', 'mu', 'delta'))
    """

    __module__ = "seqpost"
    _kind = InnerVAR
    _other_kinds = MappingProxyType({CommonVolatility.source.stem: CommonVolatility})
    command_line = VARSpec()

    def __init__(
        self,
        Y: Any,
        lags: int = DEFAULT_LAGS,
        prior: Minnesota | None = None,
        burst: When | None = None,
        *,
        exog: Any = None,
        volatility: str = "constant",
    ) -> None:
        lags = whole_number("lags", lags, 1)
        is_common = one_of("volatility", volatility, ("constant", "common")) == "common"
        if prior is None:
            prior = Minnesota()
        if not isinstance(prior, Minnesota):
            raise InputError(f"prior must be an sp.Minnesota, not {prior!r}")
        tables, dates, names = check_several_series(
            Y, f"a VAR of {lags} lags", lags + _FEWEST_ROWS, exog, ragged=True
        )
        (rows, dates), edge = split_off_edge(Rows(np.hstack(tables), dates), names)
        series, exog_values = np.split(rows, [len(names)], axis=1)
        width = len(names) * lags + 1 + rows.shape[1]
        if width > _MOST_COLUMNS:
            raise InputError(
                f"{len(names)} series and {lags} lags make {width} columns of regressors and "
                f"outcomes, and the limit is {_MOST_COLUMNS}"
            )

        model = self._inner = CommonVolatility() if is_common else InnerVAR()
        model.name = f"var_{lags}_common" if is_common else f"var_{lags}"
        model.note_origin(Y)
        model.series_names = names
        model.own_lag_means = own_lag_means(prior, names)
        model.burst_row = None if burst is None else _burst_row(burst, dates, len(rows), lags)
        model.exog_names = _exog_names(exog, exog_values)
        model.presample_rows = rows[:lags].tolist()
        model.set_data(rows[lags:], None if dates is None else dates[lags:])
        model.set_edge(edge)

        psi = ar1_variances(model.calm_series)
        has_no_error = psi < NEGLIGIBLE_VARIANCE * series.var(axis=0)
        if has_no_error.any():
            raise InputError(
                f"{names[has_no_error.argmax()]} follows its own last value exactly, as a trend "
                "does; give it as exog"
            )
        model.psi = psi.tolist()
        psi_by_name = dict(zip(names, model.psi, strict=True))
        model.prior = Prior(hyperprior_terms(prior, psi_by_name, burst is not None, is_common))
        model.has_hindsight = True
        model.adapt_to_sample()
        model.warnings = model.gap_warnings(0) + model.burst_warnings()

    @classmethod
    def by_lags(cls, Y: Any, lags: Iterable[int], **options: Any) -> dict[str, "VAR"]:
        """Builds a model for each number of lags, ready for `sp.compare`.

        Marginal likelihoods compare only on the same data, so the shorter models leave out the
        first rows, and all of them explain the same ones.

        Args:
            Y: a table with a column for each series.
            lags: the numbers of lags to try.
            **options: the other arguments of `VAR`.

        Returns:
            The models, by names such as "2 lags".

        Examples:
            >>> import seqpost as sp
            >>> data = sp.datasets.us_macro()[["inflation", "interest_rate"]]
            >>> models = sp.VAR.by_lags(data, [1, 4])
            >>> {name: model.size for name, model in models.items()}
            {'1 lag': 198, '4 lags': 198}
        """
        lag_counts = [whole_number("lags", count, 1) for count in lags]
        series = in_time_order(as_pandas(Y))[0]
        exog = as_pandas(options.pop("exog", None))
        models = {}
        for count in lag_counts:
            skipped = max(lag_counts) - count
            kept = slice(skipped, None)
            arguments = dict(options)
            if isinstance(arguments.get("burst"), int):
                arguments["burst"] -= skipped
            if exog is not None:
                arguments["exog"] = rows_of(in_time_order(exog)[0], kept)
            models[counted(count, "lag")] = cls(rows_of(series, kept), count, **arguments)
        return models


def _burst_row(burst: When, dates: pd.DatetimeIndex | None, row_count: int, lags: int) -> int:
    """Returns the burst's first row, counting from the first row after the lags."""
    row = count_before(burst, dates, row_count, "burst") - lags
    if not _FEWEST_ROWS <= row < row_count - lags:
        raise InputError(
            f"burst must fall within the sample, with {_FEWEST_ROWS} rows before it beyond the "
            "first lags"
        )
    return row


def _exog_names(exog: Any, values: Floats) -> list[str]:
    """Returns the regressors' names, or "" for each if they have none, and refuses a constant one."""
    names = list(column_names(as_pandas(exog))) or [""] * values.shape[1]
    for column, name in enumerate(names):
        if np.ptp(values[:, column]) == 0:
            raise InputError(
                f"column {name or column} of exog is constant, and a VAR has a constant already"
            )
    return names
