"""The methods of `Fit` for models whose series are driven by structural shocks."""

from typing import Any

import pandas as pd

from seqpost._results.abilities import HasShocks, Identification
from seqpost._results.available import model_with
from seqpost._sampler.run.inner_fit import InnerFit


class ShockMethods:
    """What each shock does to each series. The model's family computes it."""

    _inner: InnerFit

    def impulse_responses(
        self,
        horizon: int = 20,
        *,
        order: Any = None,
        signs: Any = None,
        periods: int = 1,
        level: float = 0.9,
    ) -> pd.DataFrame:
        """Gives a VAR's or a DSGE model's responses to shocks of one standard deviation.

        A DSGE model's shocks are its own. A VAR's are identified by `order` or by `signs`.

        Args:
            horizon: the last step. Step 0 is the impact.
            order: the series, in an order in which no shock moves an earlier series on impact. By
                default it is the order of the data.
            signs: for each named shock, the sign of its effect on some of the series, as in
                `{"monetary": {"rate": 1, "prices": -1}}`.
            periods: how many steps the signs must hold for.
            level: the probability within each band.

        Returns:
            A row for each shock, series and step, with the `median`, `lower` and `upper`.

        Examples:
            >>> import seqpost as sp
            >>> macro = sp.datasets.us_macro()[["growth", "inflation"]]
            >>> fit = sp.sample(sp.VAR(macro, lags=1), seed=1)
            >>> responses = fit.impulse_responses(2)
            >>> responses.loc[("growth", "growth"), "median"].round().tolist()
            [3.0, 1.0, 0.0]
        """
        model = model_with(HasShocks, self._inner, "impulse_responses")
        identification = Identification(order, signs, periods)
        return model.impulse_responses(self._inner, horizon, identification, level)

    def variance_decomposition(
        self,
        horizon: int = 20,
        *,
        order: Any = None,
        signs: Any = None,
        periods: int = 1,
        level: float = 0.9,
    ) -> pd.DataFrame:
        """Gives each shock's share of the variance of each series' forecast error.

        Args:
            horizon: the last step. Step 0 is the impact.
            order: as for `impulse_responses`.
            signs: as for `impulse_responses`.
            periods: as for `impulse_responses`.
            level: the probability within each band.

        Returns:
            A row for each shock, series and step, with the `median`, `lower` and `upper`.

        Examples:
            >>> import seqpost as sp
            >>> macro = sp.datasets.us_macro()[["growth", "inflation"]]
            >>> fit = sp.sample(sp.VAR(macro, lags=1), seed=1)
            >>> shares = fit.variance_decomposition(2)
            >>> round(float(shares.loc[("growth", "growth", 0), "median"]), 2)
            1.0
        """
        model = model_with(HasShocks, self._inner, "variance_decomposition")
        identification = Identification(order, signs, periods)
        return model.variance_decomposition(self._inner, horizon, identification, level)

    def historical_decomposition(
        self, *, order: Any = None, signs: Any = None, periods: int = 1, level: float = 0.9
    ) -> pd.DataFrame:
        """Gives each shock's part in each series at each date of the sample.

        Args:
            order: as for `impulse_responses`.
            signs: as for `impulse_responses`.
            periods: as for `impulse_responses`.
            level: the probability within each band.

        Returns:
            A row for each shock, series and date, with the `median`, `lower`, `upper` and `mean`.
            The last part is the path that no shocks would have given, so the means add up to the
            data.

        Examples:
            >>> import seqpost as sp
            >>> macro = sp.datasets.us_macro()[["growth", "inflation"]]
            >>> fit = sp.sample(sp.VAR(macro, lags=1), seed=1)
            >>> list(fit.historical_decomposition().index.unique("shock"))
            ['growth', 'inflation', 'no shocks']
        """
        model = model_with(HasShocks, self._inner, "historical_decomposition")
        identification = Identification(order, signs, periods)
        return model.historical_decomposition(self._inner, identification, level)
