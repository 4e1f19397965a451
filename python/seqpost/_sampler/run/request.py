"""Checks what a call to `sample` asks for, and begins its design."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from seqpost._data.calendar import count_through
from seqpost._ground.errors import InputError, whole_number
from seqpost._ground.settings import Settings
from seqpost._ground.types import Functions, When
from seqpost._model.abilities import Noisy
from seqpost._model.compiled import default_burn_in
from seqpost._model.identity import difference, identity
from seqpost._model.inner import InnerModel
from seqpost._native.hardware import cpu

from ..particles.job import ADAPTIVE_PASS, Job
from ..smc.design import InnerDesign
from ..smc.population import Batch, Population

# The engine holds no more particles than this in one group.
_MOST_PARTICLES = 1 << 24
# Functions of interest are tried on this many draws.
_TRIAL_DRAWS = 256


def checked_functions(functions: Any) -> Functions:
    """Returns a copy of the user's functions of interest, by name."""
    if functions is None:
        return {}
    is_valid = isinstance(functions, Mapping) and all(
        isinstance(name, str) and callable(function) for name, function in functions.items()
    )
    if not is_valid:
        raise InputError(f"functions must map names to functions, not {functions!r}")
    return dict(functions)


def try_functions(job: Job) -> None:
    """Evaluates any functions of interest at draws from the prior, so that a faulty one fails early."""
    if not job.functions:
        return
    batch = Batch(job.seed, ADAPTIVE_PASS, 0, 1, _TRIAL_DRAWS, ("trial",))
    population = Population(job.model, batch, cpu(1), job.precision, ordered=False)
    population.draw_prior()
    with np.errstate(all="ignore"):
        population.values(job.functions)


def checked_particles(particles: int) -> int:
    if whole_number("particles", particles, 2) > _MOST_PARTICLES:
        raise InputError(
            f"{particles:,} particles do not fit in a group's memory, which holds "
            f"{_MOST_PARTICLES:,}; use more groups instead"
        )
    return int(particles)


def usual_burn_in(model: InnerModel, settings: Settings) -> int | None:
    """Returns the number of first rows that scaled the prior, if the run takes the rows in order."""
    if settings.tempering != "data":
        return None
    return default_burn_in(model) or None


def burn_in_count(model: InnerModel, burn_in: When) -> int:
    """Returns the user's `burn_in` as a count of observations."""
    count = count_through(burn_in, model.dates, model.size, "burn_in")
    if count == model.size:
        raise InputError("burn_in covers the whole sample, which leaves nothing for the log score")
    return count


def report_counts(model: InnerModel, report_at: Any) -> set[int]:
    """Returns the user's `report_at`, which may be one date or several, as counts of observations."""
    if report_at is None:
        return set()
    if isinstance(report_at, str) or not isinstance(report_at, Iterable):
        report_at = [report_at]
    counts = {count_through(when, model.dates, model.size, "report_at") for when in report_at}
    if 0 in counts:
        raise InputError("report_at counts observations, so it starts at 1, not 0")
    return counts


def new_design(job: Job, settings: Settings, dates: set[int]) -> InnerDesign:
    """Returns a design that has its dates, but as yet no cycles or proposals."""
    report_dates = tuple(sorted(dates | {job.model.size}))
    needs_order = job.model.is_ordered() or job.burn_in or dates or not settings.evidence
    tempering = settings.tempering if needs_order else "power"
    stops = report_dates
    if job.burn_in and tempering == "power":
        stops = tuple(sorted({*report_dates, job.burn_in}))
    return InnerDesign(
        identity(job.model),
        settings,
        tempering,
        report_dates,
        stops,
        _guide_size(job, settings),
        from_draws=job.start is not None,
    )


def _guide_size(job: Job, settings: Settings) -> tuple[int, ...]:
    """Returns the simulator's groups and particles where they are ours to choose, and else ()."""
    if job.sized or not settings.evidence:
        return ()
    if isinstance(job.model, Noisy):
        return 4, 128
    return (8, 256) if job.model.prior.dims <= 16 else (8, 512)


def require_matching_design(
    job: Job, design: InnerDesign, settings: Settings | None, dates: set[int]
) -> None:
    """Raises unless this call can replay the design."""
    if reason := difference(job.model, design.model):
        raise InputError(f"the design was made for {reason}")
    if settings is not None and settings != design.settings:
        raise InputError("the design was made with other settings; leave settings out of a replay")
    if missing := dates - {*design.dates, job.model.size}:
        raise InputError(
            f"the design has no report_at date at observation {min(missing):,}; "
            "make the design with the same report_at"
        )
    # Importance sampling can learn a proposal for a new date, but the simulator cannot add a cycle.
    has_fixed_stops = design.settings.tempering == "power" and not design.settings.evidence
    if job.burn_in and has_fixed_stops and job.burn_in not in design.stops:
        raise InputError("under power tempering, the design must be made with the same burn_in")
