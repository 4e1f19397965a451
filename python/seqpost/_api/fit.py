"""What `sample` returns. Its methods of analysis are in `methods/`, by topic."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from seqpost._ground.estimate import Estimate
from seqpost._ground.files import require_writable
from seqpost._ground.settings import Settings
from seqpost._ground.types import Functions, PathLike
from seqpost._model.model import Model, inner_model, with_inner
from seqpost._results import tables
from seqpost._results.display import summary
from seqpost._results.display.method import method_paragraph
from seqpost._results.display.plots import FitPlots
from seqpost._results.display.report import news_sections, write_report
from seqpost._results.review import with_posterior_checks
from seqpost._sampler.run import update
from seqpost._sampler.run.inner_fit import InnerFit
from seqpost._storage.fits import write_fit

from .cross_validation import CrossValidation
from .curve import Sensitivity, sensitivity_sections
from .design import Design
from .evaluation import Evaluation
from .hypothesis import Hypothesis
from .methods.evaluation import EvaluationMethods, evaluation_sections
from .methods.forecasts import ForecastMethods
from .methods.hypotheses import HypothesisMethods, hypothesis_sections
from .methods.posterior import PosteriorMethods
from .methods.regressions import RegressionMethods
from .methods.shocks import ShockMethods, identified_sections
from .methods.validation import ValidationMethods, loo_sections
from .registry import built_in_name


class Fit(
    PosteriorMethods,
    RegressionMethods,
    ForecastMethods,
    EvaluationMethods,
    ShockMethods,
    ValidationMethods,
    HypothesisMethods,
):
    """A posterior, a marginal likelihood and a predictive record, with their numerical errors.

    `sample` and `load` return one. Printing it gives a summary. A method that does not apply to the
    model raises `InputError`, and its message lists those that do.

    Examples:
        >>> import seqpost as sp
        >>> penguins = sp.datasets.penguins()
        >>> model = sp.LinearRegression.from_formula("body_mass ~ flipper_length", penguins)
        >>> fit = sp.sample(model, seed=1)
        >>> round(fit.log_ml.value)
        -2476
    """

    __module__ = "seqpost"

    def __init__(self, record: InnerFit, model: Model | None) -> None:
        if model and record.model and inner_model(model) is not record.model:
            # The run settled the model's quadrature or its filter, or took more data.
            model = with_inner(copy.copy(model), record.model)
        self._inner = record
        self._results = record.results
        self._model = model
        self._first_pass = Fit(record.first_pass, model) if record.first_pass else None

    @property
    def log_ml(self) -> Estimate:
        """The log marginal likelihood: the log density that the model and its prior gave the data.

        It comes from importance sampling or, under `Settings(evidence=False)`, from the paper's
        estimator.
        """
        return self._results.estimates.log_ml

    @property
    def reliable(self) -> bool:
        """Whether `log_ml` passed its checks. If not, its NSE is infinite, and `warnings` say why."""
        return self._inner.reliable

    @property
    def log_ml_smc(self) -> Estimate:
        """The paper's estimator of log ML, as a cross-check.

        It is the log of the mean of the groups' products of predictive likelihoods. It falls short
        by any mass that the particles lost on the way, which `log_ml` includes.

        By default the simulator runs when this, `cycles`, `steps` or its plots are first asked for.
        With 64 parameters or more, or after `start=`, it does not run, and this is `log_ml`.
        """
        simulated = self._inner.simulate()
        return simulated.estimates.log_ml_smc if simulated else self.log_ml

    @property
    def log_ml_pooled(self) -> Estimate:
        """The sum of `predictive["log_pl"]`. Under the paper's settings it is a second form of log ML."""
        return self._results.log_ml_pooled

    @property
    def log_score(self) -> Estimate:
        """The log predictive likelihood of the observations that follow the burn-in.

        The default burn-in is the first rows that scaled a time series' prior. With no burn-in, the
        log score is `log_ml`.
        """
        return self._inner.log_score

    @property
    def pareto_k(self) -> float | None:
        """The tail index of the importance weights behind `log_ml`, or None if none were drawn."""
        return self._results.pareto_k

    @property
    def diagnostics(self) -> pd.DataFrame:
        """A table of the checks on the simulation.

        Each row has the name of a `check`, the observation that it is `at`, its `value` and `limit`,
        and whether it `passed`. A check that fails adds a warning. It may withhold an NSE, but never
        changes an estimate.
        """
        return tables.diagnostics(self._inner)

    @property
    def warnings(self) -> list[str]:
        """The warnings about the data, the model and the simulation. Read them before the numbers."""
        return list(self._results.warnings)

    @property
    def method(self) -> str:
        """A paragraph for a paper, which says what ran, at what sizes, with which prior and seed."""
        return method_paragraph(self._inner)

    @property
    def predictive(self) -> pd.DataFrame:
        """A table of how well each observation was forecast from those before it.

        `log_pl` is its log predictive likelihood, with the `nse`. `pit` is its probability integral
        transform, `rss` is the particles' relative sample size, and `rough` marks the rows that few
        draws carry. By default the table is made when it is first asked for, and then kept.
        """
        return tables.predictive(self._inner)

    @property
    def cycles(self) -> pd.DataFrame:
        """A table with a row for each of the simulator's cycles of correction, selection and mutation."""
        return tables.cycles(self._inner)

    @property
    def steps(self) -> pd.DataFrame:
        """A table with a row for each of the simulator's Metropolis steps."""
        return tables.steps(self._inner)

    @property
    def design(self) -> Design:
        """The choices that the run made, which `sample(model, design=...)` replays."""
        return Design(self._results.design)

    @property
    def settings(self) -> Settings:
        """The settings that the run used."""
        return self._results.design.settings

    @property
    def first_pass(self) -> "Fit | None":
        """The adaptive pass of a hybrid run, or None for any other run."""
        return self._first_pass

    @property
    def model(self) -> Model | None:
        """The model, or None for a fit of a user's model that was loaded without it."""
        return self._model

    @property
    def seed(self) -> int:
        """The seed that repeats this run."""
        return self._results.seed

    @property
    def device(self) -> str:
        """Where the run took place, such as "cpu (avx512, 2 threads)"."""
        return self._results.device

    @property
    def seconds(self) -> float:
        """How long the run or this update took. A hybrid run counts both its passes."""
        return self._results.seconds

    @property
    def plot(self) -> FitPlots:
        """The fit's figures, as in `fit.plot.marginals()`."""
        return FitPlots(self._inner)

    def update(
        self,
        new: Any,
        *,
        overlap: int | None = None,
        functions: Functions | None = None,
        device: str = "auto",
        threads: int | None = None,
    ) -> "Fit":
        """Continues from this fit's particles over further observations.

        Args:
            new: for a time series, a Series or a file of prices. For a regression, `(X, y)`, a
                DataFrame or a file. For any model, the same model on longer data. The new data may
                overlap the old, and supply values that were late, but not revise any.
            overlap: how many of the first new rows repeat the last old ones. It is needed only
                where there are no dates, and the values cannot show which rows are repeats.
            functions: those that `sample` was given. A loaded fit needs them, since a file keeps
                no code.
            device: where to run, as for `sample`.
            threads: how many CPU threads to use, as for `sample`.

        Returns:
            A fit of all the data. This one is left as it was.

        Examples:
            >>> import seqpost as sp
            >>> model = sp.GARCH(sp.datasets.sp500()[:250])
            >>> fit = sp.sample(model, groups=8, particles=256, seed=1)
            >>> fit.update(sp.datasets.sp500()[:252]).model.size
            252
        """
        model = self._model
        if isinstance(new, Model):
            model, new = new, inner_model(new)
        record = update.update_fit(self._inner, new, overlap, functions, device, threads)
        return self if record is self._inner else Fit(with_posterior_checks(record), model)

    def report(
        self,
        path: PathLike,
        *,
        loo: CrossValidation | bool = False,
        hypotheses: Sequence[str | Hypothesis] | str | Hypothesis = (),
        sensitivity: Sensitivity | None = None,
        identification: Mapping[str, Any] | None = None,
        evaluation: Evaluation | None = None,
        news: pd.DataFrame | None = None,
    ) -> None:
        """Writes one self-contained HTML page, with the verdict, the data, checks and the posterior.

        Args:
            path: the file to write.
            loo: adds a section on cross-validation: True for one by row, or what `loo` returned.
            hypotheses: adds a section on these: their texts, or what `hypothesis` returned.
            sensitivity: adds a section with a curve that `sensitivity` returned for this model.
            identification: for a VAR, how to tell the shocks apart: arguments of
                `impulse_responses`, as in `{"long_run": True}`.
            evaluation: adds a section on the past forecasts that `evaluate` returned.
            news: adds the revisions in a table that `news` returned.

        Examples:
            >>> import seqpost as sp
            >>> penguins = sp.datasets.penguins()
            >>> model = sp.LinearRegression.from_formula("body_mass ~ flipper_length", penguins)
            >>> fit = sp.sample(model, seed=1)
            >>> fit.report("penguins.html")
        """
        require_writable(path)
        sections = [
            *news_sections(self._inner, news),
            *identified_sections(self._inner, identification),
            *hypothesis_sections(self._inner, hypotheses, self.hypothesis),
            *sensitivity_sections(self._inner, sensitivity),
            *loo_sections(self._inner, loo),
            *evaluation_sections(self._inner, evaluation),
        ]
        write_report(self._inner, path, sections)

    def save(self, path: PathLike) -> None:
        """Writes the fit to one netCDF file, which `load` reads.

        Args:
            path: the file to write. If writing fails, an older file there is left whole.

        Examples:
            >>> import seqpost as sp
            >>> penguins = sp.datasets.penguins()
            >>> model = sp.LinearRegression.from_formula("body_mass ~ flipper_length", penguins)
            >>> fit = sp.sample(model, seed=1)
            >>> fit.save("penguins.nc")
            >>> sp.load("penguins.nc").log_ml == fit.log_ml
            True
        """
        write_fit(self._inner, built_in_name(self._model), path)

    def __repr__(self) -> str:
        return summary.as_text(self._inner)

    def _repr_html_(self) -> str:
        return summary.as_html(self._inner)


def inner_fit(fit: Fit) -> InnerFit:
    """Returns the record behind a public fit, which the layers below work on."""
    return fit._inner
