"""The plain record behind a `Fit`."""

import dataclasses
import functools
import warnings

import pandas as pd

from seqpost._data.calendar import date_text
from seqpost._ground.check import warnings_of
from seqpost._ground.errors import InputError
from seqpost._ground.estimate import Estimate
from seqpost._ground.types import Floats, Functions
from seqpost._model.compiled import scaled_rows
from seqpost._model.hindsight import for_scores
from seqpost._model.inner import InnerModel

from ..smc.job import Job
from ..smc.population import Batch, Population
from .memory import device_for, population_for
from .observers import Observers
from .passes import scoring_pass, with_honest_score, with_record
from .results import Results
from .workers import LocalWorkers


@dataclasses.dataclass(frozen=True, eq=False)
class InnerFit:
    """`model` is None where a file could not keep its code, and then `stored_values` stand in."""

    results: Results
    model: InnerModel | None
    dates: pd.DatetimeIndex | None
    functions: Functions
    first_pass: "InnerFit | None" = None
    stored_values: dict[str, Floats] | None = None

    @functools.cached_property
    def values(self) -> dict[str, Floats]:
        """Every reported quantity of the final particles."""
        return self.stored_values or self.population("cpu", "draws").values(self.functions)

    @functools.cached_property
    def without_hindsight(self) -> "InnerFit | None":
        """Where the prior has seen the whole sample: the fit under one that has not, for scores."""
        if (model := for_scores(self.model)) is None:
            return None
        job = self.job("predictive")
        results = scoring_pass(job, self.results.design, device_for(job, "auto", None), Observers())
        for warning in warnings_of(results.checks):
            warnings.warn(warning, stacklevel=2)
        return InnerFit(results, model, self.dates, {})

    @property
    def unscored(self) -> int:
        """How many first observations the log score leaves out."""
        if self.results.burn_in or not for_scores(self.model):
            return self.results.burn_in or 0
        rows = scaled_rows(self.model)
        return rows if rows < self.results.size else 0

    @functools.cached_property
    def log_score(self) -> Estimate:
        """Where it takes a second fit that no `burn_in` asked for, that is left until now."""
        if self.results.burn_in or not self.unscored:
            return self.results.estimates.log_score
        job = dataclasses.replace(self.job("log_score"), burn_in=self.unscored)
        workers = LocalWorkers([device_for(job, "auto", None)])
        scored = with_honest_score(job, self.results, workers)
        for warning in scored.warnings[len(self.results.warnings) :]:
            warnings.warn(warning, stacklevel=2)
        return scored.estimates.log_score

    @functools.cached_property
    def in_order(self) -> Results:
        """Results with a predictive record, which a regression's quick route leaves until now."""
        if self.without_hindsight:
            return self.without_hindsight.in_order
        results, design = self.results, self.results.design
        is_whole = len(results.predictive.observations) == results.size
        if is_whole or design.settings.tempering == "power" or self.model is None:
            return results
        job = dataclasses.replace(self.job("predictive"), functions={})
        return with_record(job, results, device_for(job, "auto", None))

    @property
    def report_counts(self) -> list[int]:
        return sorted(self.results.reports)

    def label(self, count: int) -> str:
        return f"observation {count:,}" if self.dates is None else date_text(self.dates[count - 1])

    def job(self, purpose: str) -> Job:
        if self.model is None:
            raise InputError(
                f"{purpose} needs the model, whose code a file does not keep: "
                "use sp.load(path, model=model)"
            )
        r, (groups, particles) = self.results, self.results.log_weights.shape
        return Job(self.model, r.seed, groups, particles, r.precision, r.burn_in, self.functions)

    def population(self, device: str, purpose: str, seed: int | None = None) -> Population:
        job, results = self.job(purpose), self.results
        seed = job.seed if seed is None else seed
        batch = Batch(seed, results.pass_number, 0, job.groups, job.particles)
        population = population_for(job, results.design, batch, device_for(job, device, None))
        population.restore(results.cloud, results.log_weights)
        return population
