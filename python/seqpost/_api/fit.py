"""What `sample` returns."""

import copy
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

from seqpost._families.regression import predictions as regressions
from seqpost._families.regression.multilevel import effects as multilevel
from seqpost._families.var import structural
from seqpost._ground.estimate import Estimate
from seqpost._ground.settings import Settings
from seqpost._ground.types import Floats, Functions, PathLike, When
from seqpost._model.model import Model, inner_model, with_inner
from seqpost._results import backtest, checks, forecast, review, states, tables
from seqpost._results.display import datatree, method, report, summary
from seqpost._results.display.plots import FitPlots
from seqpost._results.portfolio import Portfolio
from seqpost._sampler.run import update
from seqpost._sampler.run.inner_fit import InnerFit
from seqpost._storage.fits import save_fit

from .backtest import Backtest
from .design import Design

if TYPE_CHECKING:
    import xarray


class Fit:
    """A posterior, a marginal likelihood and a predictive record, with their numerical errors."""

    __module__ = "seqpost"

    def __init__(self, record: InnerFit, model: Model | None) -> None:
        if model and record.model and inner_model(model) is not record.model:
            # The run settled its quadrature or its filter, or took more data.
            model = with_inner(copy.copy(model), record.model)
        self._inner, self._results, self._model = record, record.results, model
        self._first_pass = Fit(record.first_pass, model) if record.first_pass else None

    @property
    def log_ml(self) -> Estimate:
        """The log marginal likelihood: by importance sampling or, without `evidence`, the paper's."""
        return self._results.estimates.log_ml

    @property
    def log_ml_smc(self) -> Estimate:
        """The paper's estimator, as a cross-check: the log of the mean of the groups' products.

        It falls short by any mass that the particles lost on the way, which `log_ml` includes.
        """
        return self._results.estimates.log_ml_smc

    @property
    def log_ml_pooled(self) -> Estimate:
        """The sum of `log_pl`. Under the paper's settings, that is its other form of log ML."""
        return self._results.log_ml_pooled

    @property
    def log_score(self) -> Estimate:
        """The log predictive likelihood of what follows the burn-in.

        By default that is the first rows that scaled a time series' prior. With none it is `log_ml`.
        """
        return self._inner.log_score

    @property
    def evidence(self) -> Estimate:
        """Another name for `log_ml`."""
        return self._results.estimates.evidence

    @property
    def pareto_k(self) -> float | None:
        """The tail index of the importance weights behind `log_ml`, if they were drawn."""
        return self._results.pareto_k

    @property
    def diagnostics(self) -> pd.DataFrame:
        """A row for each check: its name, the observation it is `at`, its `value` and `limit`, and
        whether it `passed`. One that fails adds a warning, and never changes a number.
        """
        return tables.diagnostics(self._inner)

    @property
    def method(self) -> str:
        """A paragraph for a paper: what ran, at what sizes, with which prior and seed."""
        return method.paragraph(self._inner)

    def moments(self, at: When | None = None) -> pd.DataFrame:
        """The mean, sd, nse and rne of each parameter and function, at the end or a `report_at`."""
        return tables.moments(self._inner, at)

    def quantiles(self, probabilities: Sequence[float] = (0.025, 0.5, 0.975)) -> pd.DataFrame:
        """Posterior quantiles, in columns such as `q0.025`, each followed by its `_nse`."""
        return tables.quantiles(self._inner, probabilities)

    def hdi(self, level: float = 0.95) -> pd.DataFrame:
        """The shortest intervals of this mass: `lower` and `upper`, each followed by its `_nse`."""
        return tables.hdi(self._inner, level)

    def prior_sensitivity(self) -> pd.DataFrame:
        """How each mean moves, in posterior SDs, as the prior or the likelihood gains weight.

        Both are on the sampler's scale. Large figures of opposite sign show a prior at odds with
        the data.
        """
        return review.prior_sensitivity(self._inner)

    def states(self, level: float = 0.95) -> pd.DataFrame:
        """Each date's volatility, regime probabilities or components, with `_lower` and `_upper` bands.

        They are filtered, and a `_smoothed` column uses the whole sample where that differs. The
        parameters are drawn from the final posterior.
        """
        return states.states(self._inner, level)

    def residuals(self) -> Any:
        """Each observation's error over its standard deviation, or else its normal score.

        A DCC or a VAR gives a DataFrame, with a column for each series.
        """
        return states.residuals(self._inner)

    def predict(self, data: Any, level: float = 0.95, *, groups: str = "known") -> pd.DataFrame:
        """A regression's predictions at new regressors.

        `lower` and `upper` bound the outcome, and `mean_lower` and `mean_upper` its `mean`. A logit
        has a column of probabilities under each label, with such bounds.

        A row whose group was in the sample has that group's effects, one with another label has a new
        group's, and with no such column there are none. `groups="new"` or `"population"` makes all rows
        so. A last column says which each row has.
        """
        return regressions.predict(self._inner, data, level, groups)

    def marginal_effects(
        self, data: Any = None, level: float = 0.95, *, groups: str = "known"
    ) -> pd.DataFrame:
        """A regression's average marginal effects; for a category or a dummy, the change from its base.

        They are averages over `data`, or over the sample. A formula's are by variable, and each lag
        is one. A variable that has none gets NaN and a `note`. `groups` is as for `predict`.
        """
        return regressions.marginal_effects(self._inner, data, level, groups)

    def group_effects(self, factor: str | None = None, level: float = 0.95) -> pd.DataFrame:
        """Each group's deviations from the coefficients, by effect and level, with intervals."""
        return multilevel.group_effects(self._inner, factor, level)

    def survival(
        self, data: Any, times: Any = None, level: float = 0.95, *, groups: str = "known"
    ) -> pd.DataFrame:
        """For each row of regressors, the chance of outliving each of `times`, with a band."""
        return multilevel.survival(self._inner, data, times, level, groups)

    @property
    def theta(self) -> Floats:
        """The final particles on the sampler's scale, equally weighted: (groups, particles, k)."""
        return tables.theta(self._inner)

    def draws(self) -> pd.DataFrame:
        """The same particles on their natural scale, with the functions: a row for each."""
        return tables.draws(self._inner)

    @property
    def predictive(self) -> pd.DataFrame:
        """By observation: the log predictive likelihood, its NSE, the PIT and the RSS."""
        return tables.predictive(self._inner)

    @property
    def cycles(self) -> pd.DataFrame:
        return tables.cycles(self._inner)

    @property
    def steps(self) -> pd.DataFrame:
        return tables.steps(self._inner)

    @property
    def design(self) -> Design:
        return Design(self._results.design)

    @property
    def settings(self) -> Settings:
        return self._results.design.settings

    @property
    def first_pass(self) -> "Fit | None":
        """The adaptive pass of a hybrid run."""
        return self._first_pass

    @property
    def model(self) -> Model | None:
        """None for a fit of a user's model that was loaded without it."""
        return self._model

    @property
    def seed(self) -> int:
        return self._results.seed

    @property
    def device(self) -> str:
        """Where it ran, such as "cpu (avx512, 2 threads)"."""
        return self._results.device

    @property
    def seconds(self) -> float:
        """How long the run, with both passes of a hybrid one, or this update took."""
        return self._results.seconds

    @property
    def warnings(self) -> list[str]:
        return list(self._results.warnings)

    def update(
        self,
        new: Any,
        *,
        overlap: int | None = None,
        functions: Functions | None = None,
        device: str = "auto",
        threads: int | None = None,
    ) -> "Fit":
        """A new fit that continues from these particles over further observations.

        `new` is a series or a file of prices, (X, y), a DataFrame or a file for a regression, or the same
        model on longer data. It may overlap the old data, but not revise them. With no dates the
        values show which rows are repeats; where they cannot, `overlap` says how many of the first
        rows repeat the last old ones. `functions` is for a loaded fit, since a file keeps no code.
        """
        given = new if isinstance(new, Model) else None
        record = update.updated(
            self._inner, inner_model(given) if given else new, overlap, functions, device, threads
        )
        return self if record is self._inner else Fit(record, given or self._model)

    def forecast(
        self,
        horizon: int = 1,
        *,
        level: float = 0.01,
        quantiles: Sequence[float] = (0.05, 0.5, 0.95),
        cumulative: bool = False,
        paths: int = 8,
        exog: Any = None,
        seed: int | None = None,
        device: str = "auto",
        weights: Any = None,
        percent: bool | None = None,
        given: Any = None,
    ) -> pd.DataFrame:
        """The predictive distribution at each step ahead, with parameter uncertainty.

        Columns are `mean`, `volatility`, the quantiles (such as `q0.05`), `value_at_risk` and
        `expected_shortfall`, each followed by its `_nse`. The last two are losses, so positive,
        at tail probability `level`. With `cumulative` they describe the sum up to each step. Each
        particle simulates `paths` paths. A model with regressors needs `exog`, a row for each step.
        A logit gives each class's probability, and several outcomes give a row for each.

        `weights`, by name, makes it the simple return of a portfolio of series that are log returns,
        with each one's `contribution` to the shortfall. `percent` says whether those are in percent; by
        default their size does. For a VAR, `given` fixes the first steps of some series, by name.
        """
        asked = forecast.Request(
            horizon,
            level,
            quantiles,
            cumulative,
            paths,
            exog,
            seed,
            device,
            weights,
            percent,
            given,
        )
        return summary.shown_forecast(forecast.forecast(self._inner, asked), self._inner)

    def paths(
        self,
        horizon: int = 1,
        *,
        draws: int = 4096,
        exog: Any = None,
        given: Any = None,
        seed: int | None = None,
        device: str = "auto",
    ) -> "xarray.DataArray":
        """Joint draws of the future, by draw, step and series. The other arguments are as for `forecast`."""
        asked = forecast.Request(horizon, exog=exog, seed=seed, device=device, given=given)
        return forecast.joint_paths(self._inner, asked, draws)

    def impulse_responses(
        self,
        horizon: int = 20,
        *,
        order: Any = None,
        signs: Any = None,
        periods: int = 1,
        level: float = 0.9,
    ) -> pd.DataFrame:
        """A VAR's or a DSGE model's responses to shocks of one SD, by shock, series and step from 0.

        A VAR's shocks are identified by the series' `order`, by default their own; or by `signs` that
        hold for so many `periods`, as in {"monetary": {"rate": 1, "prices": -1}}.
        """
        how = structural.Identification(order, signs, periods)
        return structural.responses(self._inner, horizon, how, level, False)

    def variance_decomposition(
        self,
        horizon: int = 20,
        *,
        order: Any = None,
        signs: Any = None,
        periods: int = 1,
        level: float = 0.9,
    ) -> pd.DataFrame:
        """Each shock's share of the variance of each series' forecast error, laid out in the same way."""
        how = structural.Identification(order, signs, periods)
        return structural.responses(self._inner, horizon, how, level, True)

    def historical_decomposition(
        self, *, order: Any = None, signs: Any = None, periods: int = 1, level: float = 0.9
    ) -> pd.DataFrame:
        """Each shock's part in each series at each date. The `mean`s add up to the data."""
        return structural.history(
            self._inner, structural.Identification(order, signs, periods), level
        )

    def coefficients(self, level: float = 0.95) -> pd.DataFrame:
        """A VAR's coefficients, drawn exactly given the hyperparameters."""
        return structural.coefficients(self._inner, level)

    def backtest(
        self,
        level: float = 0.01,
        horizon: int = 1,
        *,
        draws: int = 8192,
        device: str = "auto",
        weights: Any = None,
        percent: bool | None = None,
    ) -> Backtest:
        """Past value at risk and expected shortfall, each from the posterior just before its date.

        It starts after the burn-in or, with none, after a fifth of the sample or 250 observations.
        Each date has `draws` paths, or eight times that at one step. The result has `tests` and `plot()`.
        `weights` and `percent` are as for `forecast`. A DataFrame of weights by date gives those that
        are held over that date's return, and until the next row.
        """
        held = (
            None
            if weights is None
            else Portfolio.of(self._inner.job("a backtest").model, weights, percent)
        )
        found = Backtest(backtest.backtests(self._inner, level, [horizon], draws, device, held)[0])
        found.level, found.horizon = level, horizon
        return found

    def past_value_at_risk(self, level: float = 0.01, *, device: str = "auto") -> pd.DataFrame:
        """The one-step value at risk at every past date, from the data before it alone.

        It follows the design through the sample again.
        """
        return backtest.past_value_at_risk(self._inner, level, device)

    def checks(self, *, weights: Any = None, percent: bool | None = None) -> pd.DataFrame:
        """Tests of the model from its PIT after the burn-in, with their p-values.

        With `weights` it is a portfolio's PIT, from a `backtest`.
        """
        if weights is None:
            return checks.checks_of(self._inner)
        return checks.pit_checks(
            self.backtest(draws=2048, weights=weights, percent=percent)["pit"].to_numpy()
        )

    def to_datatree(self, draws: int | None = None) -> "xarray.DataTree":
        """ArviZ's layout, with the groups as chains, each of `draws`.

        By default the posterior has all the particles, and the groups that have a value for each
        observation have as many as fit in 130 MB.
        """
        return datatree.to_datatree(self._inner, draws)

    @property
    def plot(self) -> FitPlots:
        return FitPlots(self._inner)

    def report(self, path: PathLike) -> None:
        """Writes one self-contained HTML page."""
        report.write_report(self._inner, path)

    def save(self, path: PathLike) -> None:
        """Writes one netCDF file, which `sp.load` reads. A failure leaves an older file whole."""
        save_fit(self._inner, self._model, path)

    def __repr__(self) -> str:
        return summary.as_text(self._inner)

    def _repr_html_(self) -> str:
        return report.summary_html(self._inner)


def inner_fit(fit: Fit) -> InnerFit:
    return fit._inner
