"""The entry point: checks the request, then runs one pass or both."""

import dataclasses
import math
import numbers
from collections.abc import Iterable, Sequence
from typing import Any

from seqpost._ground.errors import InputError, number_between, whole_number
from seqpost._ground.seeds import digest, resolve_seed
from seqpost._ground.settings import Settings
from seqpost._ground.types import Functions, PathLike, When
from seqpost._model.abilities import HasRegimes, as_before
from seqpost._model.model import Model, inner_model
from seqpost._results.display.progress import Progress
from seqpost._results.review import reviewed
from seqpost._sampler.run import request
from seqpost._sampler.run.cluster import ClusterWorkers
from seqpost._sampler.run.inner_fit import InnerFit
from seqpost._sampler.run.memory import device_for, require_room_for_results
from seqpost._sampler.run.observers import Observers
from seqpost._sampler.run.passes import both_passes
from seqpost._sampler.run.restriction import log_share, restricted
from seqpost._sampler.run.rough import refined, rough_posterior
from seqpost._sampler.run.start import start_of
from seqpost._sampler.run.workers import LocalWorkers, Workers
from seqpost._sampler.smc.job import USUAL_GROUPS, USUAL_PARTICLES, Job
from seqpost._storage.checkpoint import Checkpoint, design_checksum

from .design import Design, inner_design
from .fit import Fit

# A design is as good from this many groups, and only one worker can make it.
_SHARED_DESIGN_GROUPS = 32
_OF_THE_JOB = ("seed", "groups", "particles", "precision", "burn_in", "nse")


def sample(
    model: Model,
    settings: Settings | None = None,
    *,
    groups: int | None = None,
    particles: int | None = None,
    nse: float | None = None,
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
    start: Any = None,
) -> Fit:
    """Simulates the posterior, the marginal likelihood and the predictive record.

    Args:
        model: the prior, data and likelihood.
        settings: the algorithm's choices; `Settings()` by default.
        groups, particles: J groups of N particles. Numerical errors come from comparing groups.
            A fit has 32 of 1,024 by default, and fewer particles where each is dear.
        nse: make enough draws, by a pilot's reckoning, for log ML to have this numerical standard
            error. A run that falls short says so.
        seed: the same seed gives the same bits on the same kind of device. `fit.seed` keeps it.
        device: "auto", "cpu", "cuda" or "cuda:1"; or a list of them, to share a replay.
        threads: CPU threads; by default, one for each core that this process may use.
        precision: "mixed" or "double"; by default, the model's own choice.
        hybrid: run adaptively, then replay that design with fresh particles and return the replay.
        design: replay this design, with any number of groups and particles.
        burn_in: the observations to leave out of the log score: a count, or the last date. By
            default, any first rows that scaled the prior.
        report_at: further counts or dates at which to compute moments.
        functions: further functions of interest, each from a mapping of parameters to an array.
        checkpoint: a file from which the same call resumes after an interruption.
        client: a `dask.distributed.Client` whose workers share the replay.
        progress: show progress on standard error; by default, only on a terminal.
        design_groups: the groups in a hybrid run's first pass. By default all of them, or at most
            32 where the replay is shared.
        batch_groups: how many groups a device replays at once. It never changes the result.
        start: posterior draws from elsewhere, by name, as a DataFrame, a dict or ArviZ's tree. The
            proposal is learnt from them, and no other mode is searched for.
    """
    if not isinstance(model, Model):
        raise InputError(f"model must be a seqpost model, such as sp.EGARCH(y), not {model!r}")
    if not isinstance(settings, Settings | None):
        raise InputError(f"settings must be sp.Settings() or the like, not {settings!r}")
    if isinstance(groups, numbers.Integral) and int(groups) == 1:
        raise InputError("groups must be at least 2: one group gives no numerical standard error")
    saved, inner = Checkpoint(checkpoint), inner_model(model)
    if burn_in is None:
        in_force = inner_design(design).settings if isinstance(design, Design) else settings
        unscored = saved.burn_in(request.usual_burn_in(inner, in_force or Settings()))
    else:
        unscored = request.burn_in_count(inner, burn_in)
    job = Job(
        inner,
        resolve_seed(saved.seed if seed is None else seed),
        whole_number("groups", USUAL_GROUPS if groups is None else groups, 2),
        request.particle_count(USUAL_PARTICLES if particles is None else particles),
        inner.resolve_precision(precision),
        unscored,
        request.checked_functions(functions),
        sized=groups is not None or particles is not None,
        nse=None if nse is None else number_between("nse", nse, 0, math.inf),
    )
    names: list[Any] = list(device) if isinstance(device, list | tuple) else [device]
    job = dataclasses.replace(job, warnings=inner.require_sound())
    dates = request.dates_of_interest(inner, report_at)
    if start is not None:
        if design is not None or not (settings or Settings()).evidence:
            raise InputError(
                "start= is for learning a proposal, so it goes with neither design= nor evidence=False"
            )
        job = dataclasses.replace(job, start=start_of(inner, start))
    by_flow = (
        inner_design(design).by_flow
        if isinstance(design, Design)
        else request.suits_a_flow(job, settings or Settings(), dates)
    )
    if by_flow and particles is None:
        job = request.sized_for_a_flow(job)
    if isinstance(design, Design):
        inner = as_before(inner, None, inner_design(design).model.tuning)
    if isinstance(inner, HasRegimes):
        inner = inner.labelled(lambda: rough_posterior(job))
    job = dataclasses.replace(job, model=(inner := refined(inner)))
    if particles is None and not by_flow:
        job = request.sized_for_its_model(job)
    if particles is None and saved.particles:
        job = job.resized(job.groups, saved.particles)
    share = log_share(inner, job.seed)
    if design is None:
        first_job = dataclasses.replace(job, sized=job.sized or design_groups is not None)
        planned = request.new_design(first_job, settings or Settings(), dates, by_flow)
    elif not isinstance(design, Design):
        raise InputError(f"design must be a fit's design or one from sp.load, not {design!r}")
    elif hybrid:
        raise InputError(
            "design= is the second pass of a hybrid run already; leave out hybrid=True"
        )
    else:
        planned = request.checked_design(job, inner_design(design), settings, dates)
    if nse is not None and not planned.settings.evidence:
        raise InputError(
            "nse= needs importance sampling, which these settings leave out; use more groups, or "
            "set evidence=True"
        )

    shared = client is not None or len(names) > 1
    if shared and not hybrid and design is None:
        note = "Only a replay can be shared between workers, so this was run with hybrid=True."
        hybrid, job = True, dataclasses.replace(job, warnings=(*job.warnings, note))
    if design_groups is not None and not hybrid:
        raise InputError("design_groups is for a hybrid run's first pass; add hybrid=True")
    if design_groups is None:
        design_groups = min(job.groups, _SHARED_DESIGN_GROUPS) if shared else job.groups
    design_groups = whole_number("design_groups", design_groups, 2)
    if batch_groups is not None:
        batch_groups = whole_number("batch_groups", batch_groups, 1)
    if hybrid or design:
        require_room_for_results(job)
    workers = _workers(job, names, threads, client)

    call = {
        "settings": dataclasses.asdict(planned.settings),
        "design": design and checkpoint and design_checksum(planned),
        "hybrid": bool(hybrid),
        "design_groups": design_groups,
        "size": job.sized,
        "report_at": list(planned.dates),
        "functions": list(job.functions),
    } | {name: getattr(job, name) for name in _OF_THE_JOB}
    call |= {} if job.start is None else {"start": digest(job.start)}
    saved.claim(inner, planned.model, call)

    with Progress(progress, model.name) as shown:
        first_groups = None if design else design_groups
        observers = Observers(saved.state, saved.offer, shown.show)
        first, results = both_passes(
            job, planned, first_groups, hybrid, workers, observers, batch_groups
        )
    first, results = first and restricted(first, share), restricted(results, share)
    record = InnerFit(first, inner, inner.dates, job.functions) if first else None
    return Fit(reviewed(InnerFit(results, inner, inner.dates, job.functions, record)), model)


def _workers(job: Job, names: list[Any], threads: int | None, client: Any) -> Workers:
    if not names or (client is not None and len(names) > 1):
        raise InputError("device must name one device, or without client= a list of them")
    if client is None:
        return LocalWorkers([device_for(job, name, threads) for name in names])
    return ClusterWorkers(client, names[0], threads)
