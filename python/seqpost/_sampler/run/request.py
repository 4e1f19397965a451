"""Checks what a call to sample asks for."""

from collections.abc import Iterable, Mapping
from typing import Any

from seqpost._data.calendar import count_through
from seqpost._ground.errors import InputError, whole_number
from seqpost._ground.settings import Settings
from seqpost._ground.types import Functions, When
from seqpost._model.abilities import Noisy
from seqpost._model.compiled import default_burn_in
from seqpost._model.identity import difference, identity
from seqpost._model.inner import InnerModel

from ..smc.design import InnerDesign
from ..smc.job import Job

# From so many parameters on, a dense mixture fits badly and slowly.
_LARGE = 64


def checked_functions(functions: Any) -> Functions:
    functions = {} if functions is None else functions
    is_mapping = isinstance(functions, Mapping)
    if not is_mapping or not all(isinstance(k, str) and callable(f) for k, f in functions.items()):
        raise InputError(f"functions must map names to functions, not {functions!r}")
    return dict(functions)


def particle_count(particles: int) -> int:
    if whole_number("particles", particles, 2) > 1 << 24:
        raise InputError(
            f"{particles:,} particles do not fit in a group's memory, which holds {1 << 24:,}; "
            "use more groups instead"
        )
    return int(particles)


def usual_burn_in(model: InnerModel, settings: Settings) -> int | None:
    """The first rows that scaled the prior, where the run takes the rows in order and can score them."""
    if settings.tempering != "data":
        return None
    return default_burn_in(model) or None


def burn_in_count(model: InnerModel, burn_in: When) -> int:
    count = count_through(burn_in, model.dates, model.size, "burn_in")
    if count == model.size:
        raise InputError("burn_in covers the whole sample, which leaves nothing for the log score")
    return count


def dates_of_interest(model: InnerModel, report_at: Any) -> set[int]:
    many = isinstance(report_at, Iterable) and not isinstance(report_at, str)
    whens = report_at if many else [] if report_at is None else [report_at]
    counts = {count_through(when, model.dates, model.size, "report_at") for when in whens}
    if 0 in counts:
        raise InputError("report_at counts observations, so it starts at 1, not 0")
    return counts


def guide_for(job: Job, settings: Settings) -> tuple[int, ...]:
    """The simulator's size, where that is ours to choose."""
    if job.sized or not settings.evidence:
        return ()
    if isinstance(job.model, Noisy):
        return 4, 128
    return 8, 256 if job.model.prior.dims <= 16 else 512


def suits_a_flow(job: Job, settings: Settings, dates: set[int]) -> bool:
    """Whether it has many parameters, most of them in long arrays, and a gradient to follow."""
    model, prior = job.model, job.model.prior
    if not settings.evidence or prior.dims < _LARGE or model.local_rows().mean() < 0.5:
        return False
    # Hamiltonian moves cannot follow a wall, and a Python gradient is of the whole sample.
    has_walls = not prior.transformed or prior.symmetries(model.exchangeable)
    is_partial = (job.burn_in or dates - {model.size}) and not model.suits_gpu()
    return not (has_walls or is_partial or model.has_one_peak() or model.why_no_gradient(True))


def sized_for_a_flow(job: Job) -> Job:
    """Each draw is dear and large, so there are fewer."""
    dims = job.model.prior.dims
    return job.resized(job.groups, 256 if dims <= 128 else 128 if dims <= 512 else 64)


def sized_for_its_model(job: Job) -> Job:
    """A fit has the same size on every device. The error that is wanted sets its rounds of draws."""
    return job.resized(job.groups, job.model.usual_particles() or job.particles)


def new_design(job: Job, settings: Settings, dates: set[int], by_flow: bool = False) -> InnerDesign:
    if by_flow or job.start is not None:
        ends = tuple(sorted(dates | {job.model.size}))
        known, is_given = identity(job.model), job.start is not None
        return InnerDesign(
            known, settings, "power", ends, ends, by_flow=by_flow, from_draws=is_given
        )
    wants_record = job.model.is_ordered() or job.burn_in or dates
    tempering = settings.tempering if wants_record or not settings.evidence else "power"
    dates = dates | {job.model.size}
    stops = dates | ({job.burn_in} if job.burn_in and tempering == "power" else set())
    counts = tuple(sorted(dates)), tuple(sorted(stops))
    return InnerDesign(identity(job.model), settings, tempering, *counts, guide_for(job, settings))


def checked_design(
    job: Job, design: InnerDesign, settings: Settings | None, dates: set[int]
) -> InnerDesign:
    if reason := difference(job.model, design.model):
        raise InputError(f"the design was made for {reason}")
    if settings is not None and settings != design.settings:
        raise InputError("the design was made with other settings; leave settings out of a replay")
    if missing := dates - {*design.dates, job.model.size}:
        raise InputError(
            f"the design has no cycle for report_at at observation {min(missing):,}; "
            "make the design with the same report_at"
        )
    if job.burn_in and design.settings.tempering == "power" and job.burn_in not in design.stops:
        raise InputError("under power tempering, the design must be made with the same burn_in")
    return design
