"""What `sample` returns."""

import dataclasses
import functools
import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._errors import InputError
from .._estimate import Estimate
from .._models.data import count_through, date_text
from .._models.model import Model
from .._sampler.design import Design
from .._sampler.job import Job
from .._sampler.population import Population
from .._sampler.statistics import normalised
from .._settings import Settings
from .._types import Floats, Functions, PathLike, When
from . import tables
from .results import Results

if TYPE_CHECKING:
    import xarray

    from .plots import FitPlots


@dataclasses.dataclass(frozen=True)
class Detached:
    """What a loaded fit knows of a model whose code was not stored."""

    dates: pd.DatetimeIndex | None


class Fit:
    """A posterior, a marginal likelihood and a predictive record, with their numerical errors."""

    __module__ = "seqpost"

    def __init__(
        self,
        results: Results,
        model: Model | Detached,
        functions: Functions,
        first_pass: "Fit | None" = None,
        stored_values: dict[str, Floats] | None = None,
    ) -> None:
        self._results, self._model = results, model
        self._functions, self._first_pass = functions, first_pass
        if stored_values is not None:
            self._values = stored_values

    @property
    def log_ml(self) -> Estimate:
        """The log of the mean of the groups' marginal likelihoods."""
        return self._results.estimate(self._results.group_log_ml)

    @property
    def log_ml_pooled(self) -> Estimate:
        """The paper's other form: the sum over cycles of the log mean weight of all particles."""
        value = float(self._results.predictive["log_pl"].sum())
        return dataclasses.replace(self.log_ml, value=value)

    @property
    def log_score(self) -> Estimate:
        """The log predictive likelihood of what follows the burn-in; with none, `log_ml`."""
        return self._results.estimate(self._results.group_log_score)

    @property
    def evidence(self) -> Estimate:
        """The most precise trustworthy estimate of log ML."""
        return self._results.evidence

    @property
    def pareto_k(self) -> float | None:
        """The tail index of the importance weights behind `evidence`, if they were drawn."""
        return self._results.pareto_k

    def moments(self, at: When | None = None) -> pd.DataFrame:
        """The mean, sd, nse and rne of each parameter and function, at the end or a `report_at`."""
        size, reports = self._results.size, self._results.reports
        count = size if at is None else count_through(at, self._dates, size, "at")
        if str(count) not in reports:
            known = ", ".join(map(self._label, self._report_counts))
            raise InputError(f"there are moments only at {known}; add {at!r} to report_at")
        report = reports[str(count)]
        columns = ["mean", "sd", "nse", "rne"]
        return pd.DataFrame(report["table"], index=report["names"], columns=columns, copy=True)

    @property
    def theta(self) -> Floats:
        """The final particles on the sampler's scale, equally weighted: (groups, particles, k)."""
        theta = self._equally_weighted(self._results.cloud[: len(self._results.theta_names)])
        view = np.moveaxis(theta, 0, -1)
        view.flags.writeable = False
        return view

    def draws(self) -> pd.DataFrame:
        """The same particles on their natural scale, with the functions: a row for each."""
        shape = self._results.log_weights.shape
        index = pd.MultiIndex.from_product(map(range, shape), names=["group", "particle"])
        columns = {name: self._equally_weighted(v).ravel() for name, v in self._values.items()}
        return pd.DataFrame(columns, index=index)

    @property
    def predictive(self) -> pd.DataFrame:
        """By observation: the log predictive likelihood, its NSE, the PIT and the RSS."""
        return tables.predictive(self._results, self._dates)

    @property
    def cycles(self) -> pd.DataFrame:
        return tables.cycles(self._results, self._dates)

    @property
    def steps(self) -> pd.DataFrame:
        return tables.steps(self._results)

    @property
    def design(self) -> Design:
        return Design(self._results.plan)

    @property
    def settings(self) -> Settings:
        return self._results.plan.settings

    @property
    def first_pass(self) -> "Fit | None":
        """The adaptive pass of a hybrid run."""
        return self._first_pass

    @property
    def model(self) -> Model | None:
        """None for a fit of a user's model that was loaded without it."""
        return self._model if isinstance(self._model, Model) else None

    @property
    def seed(self) -> int:
        return self._results.seed

    @property
    def device(self) -> str:
        """Where it ran, such as "cpu (avx512, 2 threads)"."""
        return self._results.device

    @property
    def seconds(self) -> float:
        """How long this pass, or this update, took."""
        return self._results.seconds

    @property
    def warnings(self) -> list[str]:
        return list(self._results.warnings)

    def update(
        self,
        new: Any,
        *,
        functions: Functions | None = None,
        device: str = "auto",
        threads: int | None = None,
    ) -> "Fit":
        """A new fit that continues from these particles over further observations.

        `new` is a series or a file of prices, (X, y) or a DataFrame for a regression, or the same
        model on longer data. It may overlap the old data, but not revise them. `functions` is for
        a loaded fit, since a file keeps no code.
        """
        from .._reading.returns import read_returns
        from .._sampler.sample import checked_functions
        from .._sampler.update import continued

        if isinstance(new, Model):
            if reason := new._difference(self._results.plan.model, as_start=True):
                raise InputError(f"the new model does not continue this fit, which is of {reason}")
            model = new
        else:
            model = self._require_model("update")
            if isinstance(new, str | os.PathLike):
                new = read_returns(new, **self._reading_options())
            model = model._extended(new)
        if model.size == self._results.size:
            return self
        functions = self._functions if functions is None else checked_functions(functions)
        job = self._job(model, functions)
        return Fit(continued(job, self._results, job.device(device, threads)), model, functions)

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
    ) -> pd.DataFrame:
        """The predictive distribution at each step ahead, with parameter uncertainty.

        Columns are `mean`, `volatility`, the quantiles (such as `q0.05`), `value_at_risk` and
        `expected_shortfall`, each followed by its `_nse`. The last two are losses, so positive,
        at tail probability `level`. With `cumulative` they describe the sum up to each step. Each
        particle simulates `paths` paths. A regression needs `exog`, a row for each step.
        """
        from .forecast import forecast

        return forecast(self, horizon, level, quantiles, cumulative, paths, exog, seed, device)

    def past_value_at_risk(self, level: float = 0.01, *, device: str = "auto") -> pd.DataFrame:
        """The one-step value at risk at every past date, from the data before it alone.

        It replays the design, so it costs about as much as the fit did.
        """
        from .backtest import past_value_at_risk

        return past_value_at_risk(self, level, device)

    def checks(self) -> pd.DataFrame:
        """Tests of the model from its PIT after the burn-in, with their p-values."""
        from .checks import pit_checks

        return pit_checks(self._scored_pit())

    def to_datatree(self) -> "xarray.DataTree":
        """The draws in ArviZ's layout, with the groups as chains."""
        from .datatree import to_datatree

        return to_datatree(self)

    @property
    def plot(self) -> "FitPlots":
        from .plots import FitPlots

        return FitPlots(self)

    def report(self, path: PathLike) -> None:
        """Writes one self-contained HTML page."""
        from .report import write_report

        write_report(self, path)

    def save(self, path: PathLike) -> None:
        """Writes one netCDF file, which `sp.load` reads. A failure leaves an older file whole."""
        from .._storage.load import save_fit

        save_fit(self, path)

    def __repr__(self) -> str:
        from .summary import as_text

        return as_text(self)

    def _repr_html_(self) -> str:
        from .report import summary_html

        return summary_html(self)

    @property
    def _dates(self) -> pd.DatetimeIndex | None:
        return self._model._dates if isinstance(self._model, Model) else self._model.dates

    @property
    def _report_counts(self) -> list[int]:
        return sorted(map(int, self._results.reports))

    def _label(self, count: int) -> str:
        return (
            f"observation {count:,}" if self._dates is None else date_text(self._dates[count - 1])
        )

    def _reading_options(self) -> dict[str, Any]:
        return dict(getattr(self._model, "_options", {}).get("reading", {}))

    def _scored_pit(self) -> Floats:
        pit = self.predictive["pit"].to_numpy()[self._results.burn_in :]
        if np.isnan(pit).all():
            raise InputError(
                "this fit has no PIT: that needs data tempering and a model with a cdf"
            )
        return pit[~np.isnan(pit)]

    @functools.cached_property
    def _values(self) -> dict[str, Floats]:
        return self._population("cpu", "draws").values(self._functions)

    def _equally_weighted(self, values: Floats) -> Floats:
        """After an update the particles carry weights, so they are resampled systematically."""
        if not self._results.log_weights.any():
            return values
        cumulative = normalised(self._results.log_weights).cumsum(axis=1)
        points = (np.arange(cumulative.shape[1]) + 0.5) / cumulative.shape[1]
        chosen = np.array([row.searchsorted(points) for row in cumulative])
        return values[..., np.arange(len(chosen))[:, None], chosen]

    def _require_model(self, purpose: str) -> Model:
        if self.model is None:
            raise InputError(
                f"{purpose} needs the model, whose code a file does not keep: "
                "use sp.load(path, model=model)"
            )
        return self.model

    def _job(self, model: Model, functions: Functions) -> Job:
        results = self._results
        groups, particles = results.log_weights.shape
        return Job(
            model, self.seed, groups, particles, results.precision, results.burn_in, functions
        )

    def _population(self, device: str, purpose: str, seed: int | None = None) -> Population:
        from .._sampler.update import restored

        job = self._job(self._require_model(purpose), self._functions)
        job = job if seed is None else dataclasses.replace(job, seed=seed)
        return restored(job, self._results, job.device(device, None))
