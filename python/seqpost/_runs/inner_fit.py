"""The plain record behind a `Fit`."""

import dataclasses
import functools

import pandas as pd

from .._algorithm.job import Job
from .._algorithm.population import Batch, Population
from .._ground.errors import InputError
from .._ground.types import Floats, Functions
from .._models.inner import InnerModel
from .._reading.calendar import date_text
from .memory import device_for, population_for
from .passes import with_record
from .results import Results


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
    def in_order(self) -> Results:
        """Results with a predictive record, which a regression's quick route leaves until now."""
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
