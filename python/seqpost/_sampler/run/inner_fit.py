"""The record behind a public `Fit`, with the results that it computes only when they are asked for."""

import dataclasses
import functools
import warnings

import pandas as pd

from seqpost._data.calendar import date_text
from seqpost._ground.check import warnings_of
from seqpost._ground.errors import InputError
from seqpost._ground.estimate import Estimate
from seqpost._ground.types import Floats, Functions
from seqpost._model.hindsight import for_scores
from seqpost._model.inner import InnerModel

from ..particles.job import Job
from ..smc.population import Batch, Population
from .memory import device_for, population_for
from .observers import Observers
from .passes import add_predictive_record, rescore_without_hindsight, scoring_pass
from .results import Results
from .workers import LocalWorkers


@dataclasses.dataclass(frozen=True, eq=False)
class InnerFit:
    """The results of a fit's last pass, with the model that they are of."""

    results: Results
    # This is None if the fit was loaded from a file, which could not keep the model's code.
    model: InnerModel | None
    dates: pd.DatetimeIndex | None
    functions: Functions
    first_pass: "InnerFit | None" = None
    # These are the `values` as a file kept them, where they cannot be computed again.
    stored_values: dict[str, Floats] | None = None

    @functools.cached_property
    def values(self) -> dict[str, Floats]:
        """Every reported quantity of the final particles, by name."""
        return self.stored_values or self.population("cpu", "draws").values(self.functions)

    @functools.cached_property
    def without_hindsight(self) -> "InnerFit | None":
        """The fit that gives this one's scores, if this one's prior has seen the whole sample."""
        model = for_scores(self.model)
        if model is None:
            return None
        job = self.job("predictive")
        results = scoring_pass(job, self.results.design, device_for(job, "auto", None), Observers())
        for warning in warnings_of(results.checks):
            warnings.warn(warning, stacklevel=2)
        return InnerFit(results, model, self.dates, {})

    @property
    def unscored(self) -> int:
        """How many first observations the log score leaves out."""
        if self.results.burn_in:
            return self.results.burn_in
        rows = self.model.scaled_rows() if self.model and for_scores(self.model) else 0
        return rows if rows < self.results.size else 0

    @functools.cached_property
    def log_score(self) -> Estimate:
        """The log score. If it takes a second fit that no `burn_in` asked for, that is made now."""
        if self.results.burn_in or not self.unscored:
            return self.results.estimates.log_score
        job = dataclasses.replace(self.job("log_score"), burn_in=self.unscored)
        workers = LocalWorkers([device_for(job, "auto", None)])
        scored = rescore_without_hindsight(job, self.results, workers)
        for warning in scored.warnings[len(self.results.warnings) :]:
            warnings.warn(warning, stacklevel=2)
        return scored.estimates.log_score

    @functools.cached_property
    def in_order(self) -> Results:
        """The results with a predictive record. If the quick route left that out, it is made now."""
        if self.without_hindsight:
            return self.without_hindsight.in_order
        results = self.results
        has_record = len(results.predictive.observations) == results.size
        if has_record or results.design.settings.tempering == "power" or self.model is None:
            return results
        job = dataclasses.replace(self.job("predictive"), functions={})
        return add_predictive_record(job, results, device_for(job, "auto", None))

    @property
    def report_counts(self) -> list[int]:
        """The counts of observations at which the fit has moments."""
        return sorted(self.results.reports)

    def label(self, count: int) -> str:
        """Returns an observation's date, or its number if there are no dates."""
        return f"observation {count:,}" if self.dates is None else date_text(self.dates[count - 1])

    def job(self, purpose: str) -> Job:
        """Returns a job of the fit's size and seed. Without a model, the error names the `purpose`."""
        if self.model is None:
            raise InputError(
                f"{purpose} needs the model, whose code a file does not keep: "
                "use sp.load(path, model=model)"
            )
        results = self.results
        groups, particles = results.log_weights.shape
        return Job(
            self.model,
            results.seed,
            groups,
            particles,
            results.precision,
            results.burn_in,
            self.functions,
        )

    def population(self, device: str, purpose: str, seed: int | None = None) -> Population:
        """Returns the final particles on a device. Another `seed` gives them other random numbers."""
        job, results = self.job(purpose), self.results
        seed = job.seed if seed is None else seed
        batch = Batch(seed, results.pass_number, 0, job.groups, job.particles)
        population = population_for(job, results.design, batch, device_for(job, device, None))
        population.restore(results.cloud, results.log_weights)
        return population
