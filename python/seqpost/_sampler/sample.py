"""The entry point: checks the request, then runs one pass or both."""

import dataclasses
import numbers
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from .._errors import InputError, whole_number
from .._models.data import count_through
from .._models.model import Model
from .._results.fit import Fit
from .._seeds import resolve_seed
from .._settings import Settings
from .._storage import netcdf
from .._types import Functions, PathLike, When
from .checkpoint import Checkpoint
from .design import Design
from .job import Job
from .passes import LocalWorkers, Passes, Workers
from .plan import Plan
from .progress import Progress

# A design is as good from this many groups, and only one worker can make it.
_SHARED_DESIGN_GROUPS = 32


def sample(
    model: Model,
    settings: Settings | None = None,
    *,
    groups: int = 32,
    particles: int = 1024,
    seed: int | None = None,
    device: str | Sequence[str] = "auto",
    threads: int | None = None,
    precision: str | None = None,
    hybrid: bool = False,
    design: Design | None = None,
    burn_in: When | None = None,
    report_at: When | Iterable[When] = (),
    functions: Functions | None = None,
    checkpoint: PathLike | None = None,
    client: Any = None,
    progress: bool | None = None,
    design_groups: int | None = None,
    batch_groups: int | None = None,
) -> Fit:
    """Simulates the posterior, the marginal likelihood and the predictive record.

    Args:
        model: the prior, data and likelihood.
        settings: the algorithm's choices; `Settings()` by default.
        groups, particles: J groups of N particles. Numerical errors come from comparing groups.
        seed: the same seed gives the same bits on the same kind of device. `fit.seed` keeps it.
        device: "auto", "cpu", "cuda" or "cuda:1"; or a list of them, to share a replay.
        threads: CPU threads; by default, one for each core that this process may use.
        precision: "mixed" or "double"; by default, the model's own choice.
        hybrid: run adaptively, then replay that design with fresh particles and return the replay.
        design: replay this design, with any number of groups and particles.
        burn_in: the observations to leave out of the log score: a count, or the last date.
        report_at: further counts or dates at which to compute moments.
        functions: further functions of interest, each from a mapping of parameters to an array.
        checkpoint: a file from which the same call resumes after an interruption.
        client: a `dask.distributed.Client` whose workers share the replay.
        progress: show progress on standard error; by default, only on a terminal.
        design_groups: the groups in a hybrid run's first pass. By default all of them, or at most
            32 where the replay is shared.
        batch_groups: how many groups a device replays at once. It never changes the result.
    """
    if not isinstance(model, Model):
        raise InputError(f"model must be a seqpost model, such as sp.EGARCH(y), not {model!r}")
    if not isinstance(settings, Settings | None):
        raise InputError(f"settings must be sp.Settings() or the like, not {settings!r}")
    if isinstance(groups, numbers.Integral) and int(groups) == 1:
        raise InputError("groups must be at least 2: one group gives no numerical standard error")
    saved = Checkpoint(checkpoint)
    job = Job(
        model,
        resolve_seed(saved.seed if seed is None else seed),
        whole_number("groups", groups, 2),
        _particle_count(particles),
        model._resolve_precision(precision),
        _burn_in(model, burn_in),
        checked_functions(functions),
    )
    dates = _dates_of_interest(model, report_at)
    if design is None:
        plan = _new_plan(job, settings or Settings(), dates)
    else:
        plan = _checked_plan(job, design, settings, dates, hybrid)

    names = list(device) if isinstance(device, list | tuple) else [device]
    shared = client is not None or len(names) > 1
    implied = shared and not hybrid and design is None
    hybrid = bool(hybrid or implied)
    if design_groups is not None and not hybrid:
        raise InputError("design_groups is for a hybrid run's first pass; add hybrid=True")
    if design_groups is None:
        design_groups = min(job.groups, _SHARED_DESIGN_GROUPS) if shared else job.groups
    design_groups = whole_number("design_groups", design_groups, 2)
    if batch_groups is not None:
        batch_groups = whole_number("batch_groups", batch_groups, 1)
    if hybrid or design:
        job.require_room_for_results()
    workers = _workers(job, names, threads, client)

    call = {
        "settings": dataclasses.asdict(plan.settings),
        "design": design and checkpoint and netcdf.checksum(plan.to_tree()),
        "hybrid": hybrid,
        "design_groups": design_groups,
        "report_at": list(plan.dates),
        "functions": list(job.functions),
    } | {
        name: getattr(job, name) for name in ("seed", "groups", "particles", "precision", "burn_in")
    }
    saved.claim(model, plan.model, call)

    with Progress(progress, model.name) as shown:
        passes = Passes(job, workers, saved, shown)
        first = None if design else passes.adapt(plan, design_groups)
        first_fit = Fit(first, model, job.functions) if first else None
        if first_fit and not hybrid:
            return first_fit
        results = passes.replay(first.plan if first else plan, first, batch_groups)
    if implied:
        note = "Only a replay can be shared between workers, so this was run with hybrid=True."
        results = dataclasses.replace(results, warnings=(*results.warnings, note))
    return Fit(results, model, job.functions, first_fit)


def checked_functions(functions: Any) -> Functions:
    functions = {} if functions is None else functions
    is_mapping = isinstance(functions, Mapping)
    if not is_mapping or not all(isinstance(k, str) and callable(f) for k, f in functions.items()):
        raise InputError(f"functions must map names to functions, not {functions!r}")
    return dict(functions)


def _particle_count(particles: int) -> int:
    if whole_number("particles", particles, 2) > 1 << 24:
        raise InputError(
            f"{particles:,} particles do not fit in a group's memory, which holds {1 << 24:,}; "
            "use more groups instead"
        )
    return int(particles)


def _burn_in(model: Model, burn_in: When | None) -> int | None:
    if burn_in is None:
        return None
    count = count_through(burn_in, model._dates, model.size, "burn_in")
    if count == model.size:
        raise InputError("burn_in covers the whole sample, which leaves nothing for the log score")
    return count


def _dates_of_interest(model: Model, report_at: Any) -> set[int]:
    many = isinstance(report_at, Iterable) and not isinstance(report_at, str)
    whens = report_at if many else [] if report_at is None else [report_at]
    counts = {count_through(when, model._dates, model.size, "report_at") for when in whens}
    if 0 in counts:
        raise InputError("report_at counts observations, so it starts at 1, not 0")
    return counts


def _new_plan(job: Job, settings: Settings, dates: set[int]) -> Plan:
    dates = dates | {job.model.size}
    stops = dates | ({job.burn_in} if job.burn_in and settings.tempering == "power" else set())
    return Plan(job.model._identity(), settings, tuple(sorted(dates)), tuple(sorted(stops)))


def _checked_plan(
    job: Job, design: Design, settings: Settings | None, dates: set[int], hybrid: bool
) -> Plan:
    if not isinstance(design, Design):
        raise InputError(f"design must be a fit's design or one from sp.load, not {design!r}")
    plan = design._plan
    if hybrid:
        raise InputError(
            "design= is the second pass of a hybrid run already; leave out hybrid=True"
        )
    if reason := job.model._difference(plan.model):
        raise InputError(f"the design was made for {reason}")
    if settings is not None and settings != plan.settings:
        raise InputError("the design was made with other settings; leave settings out of a replay")
    if missing := dates - {*plan.dates, job.model.size}:
        raise InputError(
            f"the design has no cycle for report_at at observation {min(missing):,}; "
            "make the design with the same report_at"
        )
    if job.burn_in and plan.settings.tempering == "power" and job.burn_in not in plan.stops:
        raise InputError("under power tempering, the design must be made with the same burn_in")
    return plan


def _workers(job: Job, names: list[Any], threads: int | None, client: Any) -> Workers:
    if not names or (client is not None and len(names) > 1):
        raise InputError("device must name one device, or without client= a list of them")
    if client is None:
        return LocalWorkers([job.device(name, threads) for name in names])
    from .cluster import ClusterWorkers

    return ClusterWorkers(client, names[0], threads)
