"""Checks a call to `sample`, and runs any number of checked calls together."""

import collections
import dataclasses
import math
import numbers
from collections.abc import Iterable, Sequence
from typing import Any

from seqpost._ground.errors import InputError, number_between, whole_number
from seqpost._ground.estimate import Estimate
from seqpost._ground.seeds import digest, resolve_seed
from seqpost._ground.settings import Settings
from seqpost._ground.types import Functions, PathLike, Tree, When
from seqpost._model.abilities import HasRegimes, with_earlier_choices
from seqpost._model.inner import InnerModel
from seqpost._model.model import Model, inner_model
from seqpost._native.hardware import Device
from seqpost._results.review import with_posterior_checks
from seqpost._sampler.importance.effort import default_particles
from seqpost._sampler.particles.job import USUAL_GROUPS, USUAL_PARTICLES, Job
from seqpost._sampler.particles.rules import Rules
from seqpost._sampler.run import request
from seqpost._sampler.run.cluster import ClusterWorkers
from seqpost._sampler.run.estimation import Fitting
from seqpost._sampler.run.inner_fit import InnerFit
from seqpost._sampler.run.memory import device_for, require_room, require_room_for_results
from seqpost._sampler.run.observers import Observers, Show, show_nothing
from seqpost._sampler.run.passes import (
    adaptive_pass,
    first_of_two_passes,
    importance_passes,
    replay_pass,
)
from seqpost._sampler.run.restriction import apply_restriction, estimate_log_share
from seqpost._sampler.run.results import Results
from seqpost._sampler.run.rough import refine_approximation, rough_posterior
from seqpost._sampler.run.start import read_start_draws
from seqpost._sampler.run.workers import LocalWorkers, Workers
from seqpost._sampler.smc.design import InnerDesign
from seqpost._storage.checkpoint import Checkpoint, design_checksum

from .design import Design, inner_design
from .fit import Fit

# Only one worker can make a design, and more groups than this make it no better.
_SHARED_DESIGN_GROUPS = 32
_USUAL_RULES = Rules()


@dataclasses.dataclass(frozen=True)
class Prepared:
    """A call to `sample` that has passed its checks, and is ready to run."""

    model: Model
    job: Job
    # This is the design to replay, or else the outline of one.
    design: InnerDesign
    # The device of a run that has only an adaptive pass. It is None if there is a replay.
    device: Device | None
    # The groups in a hybrid run's first pass. It is None for any other run.
    first_groups: int | None
    workers: Workers
    batch_groups: int | None
    checkpoint: Checkpoint
    log_share: Estimate | None


def prepare(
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
    design_groups: int | None = None,
    batch_groups: int | None = None,
    start: Any = None,
    rules: Rules = _USUAL_RULES,
) -> Prepared:
    """Checks the arguments of `sample`, and raises at any fault of this model or this call."""
    _check_arguments(model, settings, groups, design, hybrid)
    inner, replayed = inner_model(model), inner_design(design) if design else None
    in_force = replayed.settings if replayed else settings or Settings()
    saved = Checkpoint(checkpoint)

    # The job says what is to be simulated.
    if burn_in is None:
        burn_in_count = saved.burn_in(request.usual_burn_in(inner, in_force))
    else:
        burn_in_count = request.burn_in_count(inner, burn_in)
    job = Job(
        model=inner,
        seed=resolve_seed(saved.seed if seed is None else seed),
        groups=whole_number("groups", USUAL_GROUPS if groups is None else groups, 2),
        particles=request.checked_particles(USUAL_PARTICLES if particles is None else particles),
        precision=inner.resolve_precision(precision),
        burn_in=burn_in_count,
        functions=request.checked_functions(functions),
        sized=groups is not None or particles is not None,
        nse=None if nse is None else number_between("nse", nse, 0, math.inf),
        warnings=inner.require_sound(),
        rules=rules,
    )
    dates = request.report_counts(inner, report_at)
    if start is not None:
        if replayed or not in_force.evidence:
            raise InputError(
                "start= is for learning a proposal, so it goes with neither design= nor evidence=False"
            )
        job = dataclasses.replace(job, start=read_start_draws(inner, start))
    job = dataclasses.replace(job, model=_settle_model(job, replayed))
    if particles is None:
        job = job.resized(job.groups, saved.particles or default_particles(job))
    request.try_functions(job)
    log_share = estimate_log_share(job.model, job.seed)

    # The design says how.
    if replayed:
        request.require_matching_design(job, replayed, settings, dates)
        planned = replayed
    else:
        first_job = dataclasses.replace(job, sized=job.sized or design_groups is not None)
        planned = request.new_design(first_job, in_force, dates)
    if nse is not None and not in_force.evidence:
        raise InputError(
            "nse= needs importance sampling, which these settings leave out; use more groups, or "
            "set evidence=True"
        )

    # The workers say where.
    devices: list[Any] = list(device) if isinstance(device, list | tuple) else [device]
    is_shared = client is not None or len(devices) > 1
    if is_shared and not (hybrid or replayed):
        hybrid = True
        note = "Only a replay can be shared between workers, so this was run with hybrid=True."
        job = dataclasses.replace(job, warnings=(*job.warnings, note))
    design_groups = _checked_design_groups(job, design_groups, hybrid, is_shared)
    if batch_groups is not None:
        batch_groups = whole_number("batch_groups", batch_groups, 1)
    if not devices or (client is not None and len(devices) > 1):
        raise InputError("device must name one device, or without client= a list of them")
    if hybrid or replayed:
        require_room_for_results(job)
    local = [device_for(job, name, threads) for name in devices] if client is None else []
    if local and not replayed:
        require_room(job, design_groups, local[0])
    workers = LocalWorkers(local) if local else ClusterWorkers(client, devices[0], threads)

    checksum = design_checksum(replayed) if replayed and checkpoint else None
    call = _describe_call(job, planned, checksum, hybrid, design_groups)
    saved.claim(job.model, planned.model, call)
    return Prepared(
        model=model,
        job=job,
        design=planned,
        device=None if hybrid or replayed else local[0],
        first_groups=design_groups if hybrid else None,
        workers=workers,
        batch_groups=batch_groups,
        checkpoint=saved,
        log_share=log_share,
    )


def run_together(prepared: list[Prepared], show: Show = show_nothing) -> list[Fit]:
    """Returns the fit of each call, with the same bits as it would have alone.

    Calls of the default sampler that have one size and one device are learnt and estimated in
    lockstep. The others run one after another.
    """
    fits: dict[int, Fit] = {}
    companies = collections.defaultdict(list)
    for place, call in enumerate(prepared):
        job, settings = call.job, call.design.settings
        if call.device and settings.evidence:
            companies[call.device, settings, job.groups, job.particles].append(place)
        else:
            fits[place] = _run_alone(call, show)
    for (device, *_), places in companies.items():
        calls = [prepared[place] for place in places]
        fittings = [Fitting(call.job, call.design, _observers(call, show)) for call in calls]
        for place, results in zip(places, importance_passes(fittings, device, show), strict=True):
            fits[place] = _finish(prepared[place], results)
    return [fits[place] for place in range(len(prepared))]


def _run_alone(call: Prepared, show: Show) -> Fit:
    """Runs the paper's adaptive simulator, a replay, or both passes of a hybrid run."""
    job, design, observers = call.job, call.design, _observers(call, show)
    if call.device:
        return _finish(call, adaptive_pass(job, design, call.device, observers))
    first_pass = None
    if call.first_groups:
        first_pass = first_of_two_passes(job, design, call.first_groups, call.workers, observers)
        design = first_pass.design
    replay = replay_pass(job, design, call.workers, observers, call.batch_groups)
    return _finish(call, replay, first_pass)


def _observers(call: Prepared, show: Show) -> Observers:
    return Observers(call.checkpoint.state, call.checkpoint.offer, show)


def _finish(call: Prepared, last_pass: Results, first_pass: Results | None = None) -> Fit:
    """Returns the public fit, under any restriction of its prior, and with its posterior checked."""
    job = call.job

    def as_fit(results: Results, earlier: InnerFit | None = None) -> InnerFit:
        results = apply_restriction(results, call.log_share)
        return InnerFit(
            results, job.model, job.model.dates, job.functions, earlier, rules=job.rules
        )

    inner = as_fit(last_pass, as_fit(first_pass) if first_pass else None)
    return Fit(with_posterior_checks(inner), call.model)


def _check_arguments(model: Any, settings: Any, groups: Any, design: Any, hybrid: bool) -> None:
    """Raises at the mistakes in a call that need no model to be seen."""
    if not isinstance(model, Model):
        raise InputError(f"model must be a seqpost model, such as sp.EGARCH(y), not {model!r}")
    if not isinstance(settings, Settings | None):
        raise InputError(f"settings must be sp.Settings() or the like, not {settings!r}")
    if isinstance(groups, numbers.Integral) and int(groups) == 1:
        raise InputError("groups must be at least 2: one group gives no numerical standard error")
    if not isinstance(design, Design | None):
        raise InputError(f"design must be a fit's design or one from sp.load, not {design!r}")
    if design and hybrid:
        raise InputError(
            "design= is the second pass of a hybrid run already; leave out hybrid=True"
        )


def _settle_model(job: Job, replayed: InnerDesign | None) -> InnerModel:
    """Returns the model with its regimes numbered, and any approximation as fine as it needs."""
    model = job.model
    if replayed:
        model = with_earlier_choices(model, None, replayed.model.tuning)
    if isinstance(model, HasRegimes):
        model = model.labelled(lambda: rough_posterior(job))
    return refine_approximation(model)


def _checked_design_groups(job: Job, asked: int | None, hybrid: bool, is_shared: bool) -> int:
    """Returns the number of groups in the adaptive pass."""
    if asked is None:
        return min(job.groups, _SHARED_DESIGN_GROUPS) if is_shared else job.groups
    if not hybrid:
        raise InputError("design_groups is for a hybrid run's first pass; add hybrid=True")
    return whole_number("design_groups", asked, 2)


def _describe_call(
    job: Job, design: InnerDesign, checksum: str | None, hybrid: bool, design_groups: int
) -> Tree:
    """Returns all that fixes the result, apart from the model. A checkpoint must agree with it."""
    return {
        "settings": dataclasses.asdict(design.settings),
        "design": checksum,
        "hybrid": bool(hybrid),
        "design_groups": design_groups,
        "size": job.sized,
        "report_at": list(design.dates),
        "functions": list(job.functions),
        "seed": job.seed,
        "groups": job.groups,
        "particles": job.particles,
        "precision": job.precision,
        "burn_in": job.burn_in,
        "nse": job.nse,
        "start": None if job.start is None else digest(job.start),
    }
