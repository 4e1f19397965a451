"""The methods of `Fit` that summarise the posterior and check the model."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

from seqpost._ground.types import Floats, When
from seqpost._results import review, states, tables
from seqpost._results.display import datatree
from seqpost._sampler.run.inner_fit import InnerFit

if TYPE_CHECKING:
    import xarray


class PosteriorMethods:
    """Summaries of the posterior, of the parameters and of any hidden states."""

    _inner: InnerFit

    def moments(self, at: When | None = None) -> pd.DataFrame:
        """Gives the posterior mean and standard deviation of each parameter and function.

        Args:
            at: a date or a count of observations that was named in `sample`'s `report_at`. By
                default the posterior is that of the whole sample.

        Returns:
            A row for each quantity, with its `mean` and `sd`. `nse` is the numerical standard error
            of the mean. `rne` is the relative numerical efficiency, which is 1 where the draws are
            as informative as independent ones.

        Examples:
            >>> import seqpost as sp
            >>> penguins = sp.datasets.penguins()
            >>> model = sp.LinearRegression.from_formula("body_mass ~ flipper_length", penguins)
            >>> fit = sp.sample(model, seed=1)
            >>> round(float(fit.moments().loc["flipper_length", "mean"]))
            50
        """
        return tables.moments(self._inner, at)

    def quantiles(self, probabilities: Sequence[float] = (0.025, 0.5, 0.975)) -> pd.DataFrame:
        """Gives posterior quantiles of each parameter and function.

        Args:
            probabilities: the default gives the median and a central 95% interval.

        Returns:
            A row for each quantity, with columns such as `q0.025`, each followed by its `_nse`.

        Examples:
            >>> import seqpost as sp
            >>> penguins = sp.datasets.penguins()
            >>> model = sp.LinearRegression.from_formula("body_mass ~ flipper_length", penguins)
            >>> fit = sp.sample(model, seed=1)
            >>> fit.quantiles().loc["flipper_length", ["q0.025", "q0.975"]].round().tolist()
            [47.0, 53.0]
        """
        return tables.quantiles(self._inner, probabilities)

    def hdi(self, level: float = 0.95) -> pd.DataFrame:
        """Gives the shortest posterior interval of each parameter and function.

        Args:
            level: the probability within each interval.

        Returns:
            A row for each quantity, with `lower` and `upper`, each followed by its `_nse`.

        Examples:
            >>> import seqpost as sp
            >>> penguins = sp.datasets.penguins()
            >>> model = sp.LinearRegression.from_formula("body_mass ~ flipper_length", penguins)
            >>> fit = sp.sample(model, seed=1)
            >>> interval = fit.hdi().loc["flipper_length"]
            >>> bool(46 < interval["lower"] < interval["upper"] < 54)
            True
        """
        return tables.hdi(self._inner, level)

    def draws(self) -> pd.DataFrame:
        """Gives equally weighted draws from the posterior, on the parameters' natural scale.

        Returns:
            A row for each group and particle, and a column for each parameter and function.

        Examples:
            >>> import seqpost as sp
            >>> penguins = sp.datasets.penguins()
            >>> model = sp.LinearRegression.from_formula("body_mass ~ flipper_length", penguins)
            >>> fit = sp.sample(model, seed=1)
            >>> float((fit.draws()["flipper_length"] > 40).mean())
            1.0
        """
        return tables.draws(self._inner)

    @property
    def theta(self) -> Floats:
        """The same draws on the sampler's unconstrained scale, as (groups, particles, parameters)."""
        return tables.theta(self._inner)

    def prior_sensitivity(self) -> pd.DataFrame:
        """Shows how each posterior mean moves as the prior or the likelihood gains weight.

        Large figures of opposite sign show a prior that is at odds with the data.

        Returns:
            A row for each parameter on the sampler's scale. `prior` and `likelihood` are the
            derivatives of its mean, in posterior standard deviations, with respect to a power on
            that density. Each is followed by its `_nse`.

        Examples:
            >>> import seqpost as sp
            >>> penguins = sp.datasets.penguins()
            >>> model = sp.LinearRegression.from_formula("body_mass ~ flipper_length", penguins)
            >>> fit = sp.sample(model, seed=1)
            >>> bool(fit.prior_sensitivity()["prior"].abs().max() < 0.05)
            True
        """
        return review.prior_sensitivity(self._inner)

    def states(self, level: float = 0.95) -> pd.DataFrame:
        """Gives the hidden states at each date, such as volatility, regimes or a trend.

        A state is filtered, which is to say estimated from the data up to its date. A `_smoothed`
        column uses the whole sample, where that differs. Either way the parameters are drawn from
        the final posterior.

        Args:
            level: the probability within each band.

        Returns:
            A row for each date. Each state has its mean, and its band in `_lower` and `_upper`.

        Examples:
            >>> import seqpost as sp
            >>> model = sp.GARCH(sp.datasets.sp500()[:250])
            >>> fit = sp.sample(model, groups=8, particles=256, seed=1)
            >>> list(fit.states())
            ['volatility', 'volatility_lower', 'volatility_upper']
        """
        return states.states(self._inner, level)

    def residuals(self) -> Any:
        """Gives each observation's error over its standard deviation, or else its normal score.

        Returns:
            A Series. A model of several series, such as a DCC or a VAR, gives a DataFrame.

        Examples:
            >>> import seqpost as sp
            >>> penguins = sp.datasets.penguins()
            >>> model = sp.LinearRegression.from_formula("body_mass ~ flipper_length", penguins)
            >>> fit = sp.sample(model, seed=1)
            >>> round(float(fit.residuals().std()), 1)
            1.0
        """
        return states.residuals(self._inner)

    def to_datatree(self, draws: int | None = None) -> "xarray.DataTree":
        """Gives the fit in ArviZ's layout, with each group of particles as a chain.

        Args:
            draws: how many to keep in each chain. By default the posterior has all the particles,
                and the nodes with a value for each observation have as many as fit in 130 MB.

        Returns:
            A tree with the `posterior` and `sample_stats` and, where the model has them, the
            `prior`, `observed_data`, `log_likelihood` and `posterior_predictive`.

        Examples:
            >>> import seqpost as sp
            >>> penguins = sp.datasets.penguins()
            >>> model = sp.LinearRegression.from_formula("body_mass ~ flipper_length", penguins)
            >>> fit = sp.sample(model, seed=1)
            >>> fit.to_datatree(draws=10)["posterior"].sizes["draw"]
            10
        """
        return datatree.to_datatree(self._inner, draws)
