"""The record behind a public `Fit`, with the results that it computes only when they are asked for."""

import dataclasses
import functools
import math
import warnings

import numpy as np
import pandas as pd

from seqpost._data.calendar import date_text
from seqpost._ground.check import warnings_of
from seqpost._ground.errors import InputError
from seqpost._ground.estimate import Estimate
from seqpost._ground.types import Floats, Functions
from seqpost._model.hindsight import for_scores
from seqpost._model.inner import InnerModel
from seqpost._native.hardware import Device

from ..particles.job import ADAPTIVE_PASS, USUAL_GROUPS, Job
from ..particles.proposal import Proposal
from ..particles.rules import Rules
from ..smc.population import Batch, Population
from ..smc.totals import Predictive
from . import records
from .edge import apply_edge
from .memory import device_for, groups_that_fit, population_for
from .observers import Observers
from .passes import rescore_without_hindsight, scoring_pass
from .restriction import apply_restriction
from .results import Results, simulator_results
from .simulating import simulate_adaptively
from .workers import LocalWorkers

# From this many parameters on, the simulator and the predictive record cost far more than the fit.
_FEWEST_LARGE_DIMS = 64


@dataclasses.dataclass
class Made:
    """What a fit has made since its run, because somebody asked for it."""

    # The predictive record of the first observations. An update inherits it, and adds the rest.
    record: Predictive | None = None
    # The simulator's own results, without their particles.
    simulator: Results | None = None
    # The record's proposals by span. A file leaves them out, since the seed gives them again.
    proposals: dict[records.Span, tuple[Proposal, ...]] = dataclasses.field(default_factory=dict)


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
    made: Made = dataclasses.field(default_factory=Made)
    rules: Rules = dataclasses.field(default_factory=Rules)

    @property
    def reliable(self) -> bool:
        """Whether log ML has an NSE, which a failed check withholds."""
        return math.isfinite(self.results.estimates.log_ml.nse)

    @property
    def is_large(self) -> bool:
        """Whether the model has too many parameters for the simulator, or for a report's record."""
        return len(self.results.theta_names) >= _FEWEST_LARGE_DIMS

    @functools.cached_property
    def values(self) -> dict[str, Floats]:
        """Every reported quantity of the final particles, by name."""
        if self.stored_values:
            return self.stored_values
        job = self.job("draws")
        device = device_for(job, "cpu", None)
        # A replay may have more groups than one engine holds.
        size = max(groups_that_fit(job, device) // 2, 1)
        parts = [
            self._restore(job, range(job.groups)[first : first + size], device).values(
                self.functions
            )
            for first in range(0, job.groups, size)
        ]
        return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}

    @functools.cached_property
    def without_hindsight(self) -> "InnerFit | None":
        """The fit that gives this one's scores, if this one's prior has seen the whole sample."""
        model = for_scores(self.model)
        if model is None:
            return None
        job = self.job("predictive")
        results = scoring_pass(job, self.results.design, self._device(job), Observers())
        for warning in warnings_of(results.checks):
            warnings.warn(warning, stacklevel=2)
        return InnerFit(results, model, self.dates, {}, rules=self.rules)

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
        workers = LocalWorkers([self._device(job)])
        scored = rescore_without_hindsight(job, self.results, workers)
        for warning in scored.warnings[len(self.results.warnings) :]:
            warnings.warn(warning, stacklevel=2)
        return scored.estimates.log_score

    def record(self) -> Predictive:
        """Returns the predictive record, and first makes whatever part of it is missing.

        It stays in blocks under power tempering, and in a fit that was loaded without its model.
        """
        results, known = self.results, self.made.record
        done = 0 if known is None else len(known.observations)
        if known is not None and done == results.size:
            return known
        if self.model is None or results.design.settings.tempering == "power":
            return results.predictive
        if self.without_hindsight:
            self.made.record = self.without_hindsight.record()
            return self.made.record
        blocks = {last: (first, last) for first, last in records.unresolved_spans(results)}
        if not blocks:
            return results.predictive
        job, parts = self.job("predictive"), [] if known is None else [known]
        for row, last in enumerate(results.predictive.observations.tolist()):
            if last > done and last in blocks:
                proposals, device = self.record_proposals(blocks[last]), self._device(job)
                parts.append(records.estimate_span(job, results, blocks[last], proposals, device))
            elif last > done:
                parts.append(results.predictive.rows(slice(row, row + 1)))
        self.made.record = Predictive.joined(parts)
        return self.made.record

    def record_proposals(self, span: records.Span) -> tuple[Proposal, ...]:
        """Returns the proposals that follow the posterior through one span of observations."""
        if span not in self.made.proposals:
            job = self.job("predictive")
            self.made.proposals[span] = records.learn_span(
                job, self.results, span, self._device(job)
            )
        return self.made.proposals[span]

    @property
    def simulated(self) -> Results | None:
        """The simulator's results, if it has run."""
        return self.results if self.results.design.cycles else self.made.simulator

    def simulate(self) -> Results | None:
        """Returns the simulator's results, and first runs it if need be.

        Returns None for a large model, and for one whose proposal was learnt from the user's draws.
        """
        results, design = self.results, self.results.design
        if self.simulated or self.is_large or design.from_draws:
            return self.simulated
        job = dataclasses.replace(self.job("the simulator"), burn_in=None, functions={})
        # A replay may have more groups than one device holds.
        groups = (
            job.groups if results.pass_number == ADAPTIVE_PASS else min(job.groups, USUAL_GROUPS)
        )
        job = job.resized(*design.guide or (groups, job.particles))
        dates = tuple(sorted({*design.dates, results.size}))
        design = dataclasses.replace(design, dates=dates, stops=dates, proposals=())
        batch = Batch(job.seed, results.pass_number, 0, job.groups, job.particles)
        run = simulate_adaptively(job, design, batch, self._device(job))
        run = dataclasses.replace(run, reports={}, cloud=np.empty(0), log_weights=np.empty(0))
        own_results = simulator_results(job, results.pass_number, run)
        own_results = apply_restriction(own_results, results.log_share)
        self.made.simulator = apply_edge(own_results, results.log_edge)
        return self.made.simulator

    def _device(self, job: Job) -> Device:
        """Returns a device for later work. A fit that was made on the CPU stays there."""
        return device_for(job, "cpu" if self.results.device.startswith("cpu") else "auto", None)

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
            rules=self.rules,
        )

    def population(self, device: str, purpose: str, seed: int | None = None) -> Population:
        """Returns the final particles on a device. Another `seed` gives them other random numbers."""
        job = self.job(purpose)
        job = job if seed is None else dataclasses.replace(job, seed=seed)
        return self._restore(job, range(job.groups), device_for(job, device, None))

    def _restore(self, job: Job, groups: range, device: Device) -> Population:
        """Returns these groups of the final particles in an engine."""
        results, chosen = self.results, slice(groups.start, groups.stop)
        batch = Batch(job.seed, results.pass_number, groups.start, len(groups), job.particles)
        population = population_for(job, results.design, batch, device)
        population.restore(results.cloud[:, chosen], results.log_weights[chosen])
        return population
