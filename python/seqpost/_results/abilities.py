"""The questions that generic code asks a model about what is particular to its family.

An inner model inherits each ability that it has. `Presented` shapes how its fits are shown. Each of
the others gives `Fit` some of its methods. What the sampler asks of a model is in `_model.abilities`.
"""

from __future__ import annotations

import abc
import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from seqpost._ground.errors import InputError, whole_number
from seqpost._ground.estimate import Estimate
from seqpost._ground.types import Floats
from seqpost._model.late_values import TakesLateValues
from seqpost._sampler.run.inner_fit import InnerFit

from .conditioning import LinearSystem

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from .display.style import MakeFigure

# Every rotation is tested in each period, so sign restrictions cannot last for ever.
_MOST_PERIODS = 100


@dataclasses.dataclass(frozen=True)
class Section:
    """One section of the HTML report. All its text is plain, and the report escapes it.

    Attributes:
        heading: the section's heading.
        paragraphs: what the reader needs to know to read the table or the figure.
        table: numbers, which the report rounds and aligns.
        draw: draws the section's figure. If it raises `InputError`, the section is left out.
        figure_description: the figure in a few words, for a reader who cannot see it.
        before_posterior: whether it comes before the table of parameters, and not after.
    """

    heading: str
    paragraphs: Sequence[str] = ()
    table: pd.DataFrame | None = None
    draw: Callable[[MakeFigure], Figure] | None = None
    figure_description: str = ""
    before_posterior: bool = False


class ExtraEstimate(NamedTuple):
    """An estimate that a family adds under log ML in the summary, the report and the JSON."""

    json_key: str
    label: str
    estimate: Estimate
    remark: str


class TableRow(NamedTuple):
    """A parameter's row in `sp.table`.

    Parameters of different fits share a row if their keys are equal, and the row takes the first
    fit's label. Coefficients are listed before the other parameters.
    """

    key: object
    label: str
    is_coefficient: bool = True


class Presented:
    """How a model's fits are shown. Everything has a default, so override only what differs."""

    # Whether the predictive record takes far longer than the fit, so that a report leaves it out.
    has_costly_record = False
    # Whether a report shows the forecast as fan charts, besides its table.
    reports_fan_charts = False
    # Whether that table is among the family's own sections, so that the usual one is left out.
    has_own_forecast_table = False

    def title(self) -> str | None:
        """Returns the model in the user's words, as in "Linear regression: y ~ x".

        With None, the model's `name` is used.
        """
        return None

    def total_weight(self) -> int | None:
        """Returns how many observations the rows stand for, or None if the rows have no weights."""
        return None

    def report_facts(self) -> dict[str, str]:
        """Returns further lines for the report's list of facts, as in {"Formula": "y ~ x"}."""
        return {}

    def report_sections(self, fit: InnerFit) -> list[Section]:
        """Returns the family's own sections of the report."""
        return []

    def priors_of_variables(self) -> Mapping[str, str]:
        """Returns each variable's prior, if those of the sampler's parameters would tell a user nothing."""
        return {}

    def prior_in_words(self) -> dict[str, str]:
        """Returns the prior of each parameter that should not be described in SciPy's terms."""
        return {}

    def extra_estimates(self, fit: InnerFit) -> list[ExtraEstimate]:
        """Returns the estimates to show under log ML."""
        return []

    def table_rows(self, labels: Mapping[str, str]) -> dict[str, TableRow]:
        """Returns the row of each parameter to show in `sp.table`, given each one's usual label."""
        return {name: TableRow(label, label) for name, label in labels.items()}


def presentation_of(model: object) -> Presented:
    """Returns the model if it says how to show its fits, and otherwise the defaults."""
    return model if isinstance(model, Presented) else Presented()


class HasCoefficients(abc.ABC):
    """The model has coefficients on regressors."""

    @abc.abstractmethod
    def coefficient_table(self, fit: InnerFit, level: float) -> pd.DataFrame:
        """Returns what `Fit.coefficients` does: the columns of `quantiles.summarise_draws`."""


class Predicts(abc.ABC):
    """The model explains an outcome by regressors, so it can predict at new ones."""

    @abc.abstractmethod
    def predict(self, fit: InnerFit, data: Any, level: float, groups: str) -> pd.DataFrame:
        """Returns what `Fit.predict` does."""

    @abc.abstractmethod
    def draw_predictive_check(self, fit: InnerFit, make: MakeFigure) -> Figure:
        """Draws the outcomes against samples from the posterior predictive distribution."""


class HasClasses(abc.ABC):
    """The outcome may be one of a few classes. Its forecast is then each class's probability."""

    @abc.abstractmethod
    def class_labels(self) -> list[Any]:
        """Returns the classes, or an empty list if this model's outcome is a quantity."""

    @abc.abstractmethod
    def class_probabilities(self, fit: InnerFit, rows: Floats) -> pd.DataFrame:
        """Returns `probability_<label>` and its `_nse` for each class, with a step for each row."""


class HasGroupEffects(abc.ABC):
    """The model may have effects that vary by group."""

    @abc.abstractmethod
    def group_factors(self) -> list[str]:
        """Returns the names of the factors that group the rows, if this model has any."""

    @abc.abstractmethod
    def group_effects(self, fit: InnerFit, factor: str | None, level: float) -> pd.DataFrame:
        """Returns what `Fit.group_effects` does."""

    @abc.abstractmethod
    def draw_group_effects(self, table: pd.DataFrame, make: MakeFigure) -> Figure:
        """Draws a table that `group_effects` returned."""


class HasSurvival(abc.ABC):
    """The outcome is the time until an event."""

    @abc.abstractmethod
    def survival(
        self, fit: InnerFit, data: Any, times: Any, level: float, groups: str
    ) -> pd.DataFrame:
        """Returns what `Fit.survival` does."""

    @abc.abstractmethod
    def draw_survival(self, table: pd.DataFrame, make: MakeFigure) -> Figure:
        """Draws a table that `survival` returned."""


@dataclasses.dataclass(frozen=True)
class Identification:
    """How the user asks for shocks to be told apart. `Fit.impulse_responses` describes each field."""

    order: Sequence[str] | None = None
    signs: Mapping[str, Mapping[str, int]] | None = None
    periods: int = 1
    long_run: bool = False
    instrument: Any = None

    def __post_init__(self) -> None:
        whole_number("periods", self.periods, 1, _MOST_PERIODS)
        if not isinstance(self.long_run, bool | np.bool_):
            raise InputError("long_run must be True or False; give the series' order in order=")
        if self.periods != 1 and self.signs is None:
            raise InputError("periods says how long the signs hold, so it goes with signs")
        given = self.given()
        if len(given) > 1 and given != ["order", "long_run"]:
            raise InputError(f"{given[-1]} goes without {given[0]}; identify the shocks in one way")

    def given(self) -> list[str]:
        """Returns the names of the arguments that choose a way."""
        ways = {
            "order": self.order is not None,
            "long_run": self.long_run,
            "signs": self.signs is not None,
            "instrument": self.instrument is not None,
        }
        return [name for name, is_given in ways.items() if is_given]


class HasShocks(abc.ABC):
    """The series are driven by structural shocks."""

    @abc.abstractmethod
    def impulse_responses(
        self,
        fit: InnerFit,
        horizon: int,
        identification: Identification,
        level: float,
        cumulative: Any = False,
    ) -> pd.DataFrame:
        """Returns what `Fit.impulse_responses` does."""

    @abc.abstractmethod
    def variance_decomposition(
        self,
        fit: InnerFit,
        horizon: float,
        identification: Identification,
        level: float,
        shock_groups: Any = None,
        cumulative: Any = False,
    ) -> pd.DataFrame:
        """Returns what `Fit.variance_decomposition` does."""

    @abc.abstractmethod
    def historical_decomposition(
        self, fit: InnerFit, identification: Identification, level: float, shock_groups: Any = None
    ) -> pd.DataFrame:
        """Returns what `Fit.historical_decomposition` does."""

    @abc.abstractmethod
    def identified_sections(self, fit: InnerFit, identification: Identification) -> list[Section]:
        """Returns the report's sections on the shocks, under the user's own identification."""

    @abc.abstractmethod
    def draw_responses(self, table: pd.DataFrame, make: MakeFigure, are_shares: bool) -> Figure:
        """Draws a table of impulse responses or, with `are_shares`, a variance decomposition."""

    @abc.abstractmethod
    def draw_history(self, table: pd.DataFrame, make: MakeFigure) -> Figure:
        """Draws a table that `historical_decomposition` returned."""


class HasTheoreticalMoments(abc.ABC):
    """The model implies a mean, a variance and correlations for its variables."""

    @abc.abstractmethod
    def theoretical_moments(
        self, fit: InnerFit, lags: int, series: Any, level: float
    ) -> pd.DataFrame:
        """Returns what `Fit.theoretical_moments` does."""


class ForecastsConditionally(TakesLateValues):
    """The model is linear and Gaussian given its parameters, so its paths can meet conditions."""

    @abc.abstractmethod
    def outcome_names(self) -> tuple[str, ...]:
        """Returns the names of the series, as every inner model does."""

    def unobserved_variables(self) -> Sequence[str]:
        """Returns the names of whatever else it can forecast, besides its series."""
        return ()

    def forecasts_logs(self) -> bool:
        """Whether it forecasts the log of each variable, under that variable's own name."""
        return False

    def named_shocks(self) -> Sequence[str]:
        """Returns the shocks among which a user may choose those that deliver a scenario."""
        return ()

    @abc.abstractmethod
    def rows_from(self, first: int) -> Floats:
        """Returns the model's rows, from this one to the newest that has a published value."""

    @abc.abstractmethod
    def linear_system(
        self,
        theta: Floats,
        first: int,
        rows: Floats,
        names: Sequence[str],
        drivers: Sequence[str],
        rng: np.random.Generator,
    ) -> LinearSystem:
        """Returns the model over some rows, at equally likely draws from the posterior.

        Args:
            theta: one group's draws.
            first: the number of the sample's rows that the system's first state is given.
            rows: those that follow, of which only the regressors are read.
            names: the system's variables.
            drivers: the named shocks that are to come last among the system's.
            rng: for drawing any parameters that theta does not hold.
        """


class FindsPriorConflicts(abc.ABC):
    """The model has a test of its own for a prior that overrides the data."""

    @abc.abstractmethod
    def overridden_parameters(self, theta: Floats) -> list[str]:
        """Returns the parameters that the prior overrides, from (dims, draws) of the posterior."""
