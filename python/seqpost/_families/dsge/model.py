"""Defines the DSGE model that users build from a Dynare file."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from seqpost._families.var.model import VAR
from seqpost._families.var.shocks import LONGEST_HORIZON
from seqpost._ground.errors import InputError, whole_number
from seqpost._ground.files import checked_path
from seqpost._ground.labels import grid_index
from seqpost._ground.types import PathLike
from seqpost._model.compiled import CompiledModel

from .building import build_likelihood
from .command_line import DSGESpec
from .likelihood import DSGELikelihood
from .modfile.graph import SteadyStateFunction
from .prior import values_in_file
from .solution import Solutions


class DSGE(CompiledModel):
    """A DSGE model from its Dynare file, solved to first order at each draw. No MATLAB is run.

    Args:
        path: the .mod file.
        data: a frame or a file, with a column for each variable in `varobs`. By default it is the
            file's `datafile`.
        prior: distributions to use in place of those in `estimated_params`, by names such as "tau"
            or "stderr e_R".
        steady_state: a function that stands in for a steady state written in MATLAB. It takes a
            dict of the parameters, and returns a dict of the variables' steady values and of any
            parameters that it sets. It must use NumPy's arithmetic, since it is compiled.
        defines: variables for the macro processor, as `@#define` would set them.
        encoding: the encoding of the .mod file and of its includes and data, such as "cp1251", if
            the detected one is wrong.
        **options: options of `estimation` to use in place of the file's, such as `presample=4` or
            `first_obs="1966Q1"`.

    Examples:
        >>> import seqpost as sp
        >>> from pathlib import Path
        >>> _ = Path("ar.mod").write_text('''
        ...     var inflation; varexo e; parameters rho;
        ...     model(linear); inflation - 4 = rho*(inflation(-1) - 4) + e; end;
        ...     estimated_params; rho, beta_pdf, 0.5, 0.2; stderr e, gamma_pdf, 2, 1; end;
        ...     varobs inflation;''')
        >>> model = sp.DSGE("ar.mod", sp.datasets.us_macro(), first_obs="1984Q1")
        >>> model.size, model.parameter_names
        (103, ('rho', 'stderr e'))
    """

    __module__ = "seqpost"
    _kind = DSGELikelihood
    _inner: DSGELikelihood
    command_line = DSGESpec()
    # All the rows of the data, from which `var` takes its lags. A loaded model does not have them.
    _table: pd.DataFrame | None = None

    def __init__(
        self,
        path: PathLike,
        data: Any = None,
        *,
        prior: Mapping[Any, Any] | None = None,
        steady_state: SteadyStateFunction | None = None,
        defines: Mapping[str, Any] | None = None,
        encoding: str | None = None,
        **options: Any,
    ) -> None:
        self._inner, self._table = build_likelihood(
            checked_path(path), data, prior, steady_state, defines or {}, encoding, options
        )

    @property
    def parameter_names(self) -> tuple[str, ...]:
        """The estimated parameters, as the file names them."""
        return self._inner.prior.names if self._inner.file.estimated else ()

    def steady_state(self, parameters: Mapping[str, float] | None = None) -> pd.Series:
        """Solves for the steady state at the file's values. It needs neither data nor a fit.

        Args:
            parameters: values to use for some of the estimated parameters, by name.

        Returns:
            Each variable's steady state, by name.

        Examples:
            >>> import seqpost as sp
            >>> from pathlib import Path
            >>> _ = Path("ar.mod").write_text('''
            ...     var y; varexo e;
            ...     model; y = 1 + 0.5*y(-1) + e; end;
            ...     shocks; var e; stderr 2; end;''')
            >>> sp.DSGE("ar.mod").steady_state().round(6).to_dict()
            {'y': 2.0}
        """
        names = self._inner.file.variables
        steady = self._solve(parameters).steady[0, self._inner.kernel.indices(names)]
        return pd.Series(steady, names, name="steady state")

    def impulse_responses(
        self, horizon: int = 20, parameters: Mapping[str, float] | None = None
    ) -> pd.DataFrame:
        """Computes the responses to shocks of one SD, at the file's values and with no fit.

        Args:
            horizon: the last step, where step 0 is the impact.
            parameters: values to use for some of the estimated parameters, by name.

        Returns:
            A table by shock, series and step, laid out as a fit's is. The parameters are known
            here, so `median`, `lower` and `upper` are the same.

        Examples:
            >>> import seqpost as sp
            >>> from pathlib import Path
            >>> _ = Path("ar.mod").write_text('''
            ...     var y; varexo e;
            ...     model; y = 1 + 0.5*y(-1) + e; end;
            ...     shocks; var e; stderr 2; end;''')
            >>> sp.DSGE("ar.mod").impulse_responses(2)["median"].round(6).tolist()
            [2.0, 1.0, 0.5]
        """
        horizon = whole_number("horizon", horizon, 0, LONGEST_HORIZON)
        names = self._inner.file.variables
        responses, shocks = self._solve(parameters).responses(horizon, names)
        values = np.moveaxis(responses[0], 0, 2).ravel()
        index = grid_index(shock=shocks, series=names, step=range(horizon + 1))
        return pd.DataFrame({"median": values, "lower": values, "upper": values}, index)

    def var(self, lags: int = 4, **options: Any) -> VAR:
        """Builds a `VAR` that explains the same rows, so that `sp.compare` can weigh the two.

        Its first lags are the rows before the sample, so leave some with `presample` or `first_obs`.

        Args:
            lags: the VAR's number of lags.
            **options: the other arguments of `VAR`.

        Returns:
            The VAR, of the observed series.

        Examples:
            >>> import seqpost as sp
            >>> from pathlib import Path
            >>> _ = Path("fisher.mod").write_text('''
            ...     var inflation interest_rate; varexo e u;
            ...     model(linear);
            ...     inflation = 1 + 0.7*inflation(-1) + e; interest_rate = 2 + inflation(+1) + u;
            ...     end;
            ...     estimated_params; stderr e, gamma_pdf, 2, 1; stderr u, gamma_pdf, 2, 1; end;
            ...     varobs inflation interest_rate;''')
            >>> model = sp.DSGE("fisher.mod", sp.datasets.us_macro(), presample=2)
            >>> model.size, model.var(lags=2).size
            (200, 200)
        """
        model = self._inner
        if self._table is None:
            raise InputError(
                model.obstacle
                or "a loaded model has only its own rows; build it again from its file"
            )
        lags = whole_number("lags", lags, 1)
        rows_before = int(model.rows[0, -1]) - 1  # A row ends with its number, counting from 1.
        if rows_before < lags:
            raise InputError(
                f"the VAR needs {lags} rows before the sample; build the DSGE model with "
                f"presample={model.estimation.presample + lags - rows_before}"
            )
        table = self._table.iloc[rows_before - lags : rows_before + model.size]
        if model.dates is not None and not table.index[lags:].equals(model.dates):
            raise InputError("the data lack some periods, and a VAR takes no missing values")
        return VAR(np.log(table) if model.estimation.takes_logs_of_data else table, lags, **options)

    def _solve(self, parameters: Mapping[str, float] | None) -> Solutions:
        """Solves the model at the file's values, changed by `parameters`, and shows its warnings."""
        model = self._inner
        values = values_in_file(model.file, model.prior)
        for name, value in ({} if parameters is None else dict(parameters)).items():
            if name not in self.parameter_names:
                raise InputError(f"{name} is not estimated, so its value is the file's own")
            values[self.parameter_names.index(name)] = value
        for warning in model.warnings:
            warnings.warn(warning, stacklevel=3)
        return model.solve_or_explain(values)
