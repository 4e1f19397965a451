"""The entry point: checks the request, and then runs one pass or both."""

import dataclasses
import math
import numbers
from collections.abc import Iterable, Sequence
from typing import Any

from seqpost._ground.errors import InputError, number_between, whole_number
from seqpost._ground.seeds import digest, resolve_seed
from seqpost._ground.settings import Settings
from seqpost._ground.types import Functions, PathLike, Tree, When
from seqpost._model.abilities import HasRegimes, with_earlier_choices
from seqpost._model.inner import InnerModel
from seqpost._model.model import Model, inner_model
from seqpost._results.display.progress import Progress
from seqpost._results.review import with_posterior_checks
from seqpost._sampler.particles.job import USUAL_GROUPS, USUAL_PARTICLES, Job
from seqpost._sampler.run import request
from seqpost._sampler.run.cluster import ClusterWorkers
from seqpost._sampler.run.inner_fit import InnerFit
from seqpost._sampler.run.memory import device_for, require_room_for_results
from seqpost._sampler.run.observers import Observers
from seqpost._sampler.run.passes import both_passes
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
    """Fits a model: simulates its posterior, and estimates its marginal likelihood.

    Only the model is needed. Give a `seed` to make the result repeatable.

    Args:
        model: The prior, the data and the likelihood, such as `sp.GARCH(returns)`.
        settings: The algorithm's choices. The default is `Settings()`.
        groups: The number of independent groups of particles, J, which is 32 by default. Numerical
            standard errors come from comparing the groups.
        particles: The particles in each group, N. The default is 1,024, or fewer where each is dear.
        nse: The numerical standard error that log ML should have. A pilot fixes the number of
            draws for it, and a run that falls short says so.
        seed: The same seed gives the same bits on the same kind of device. If there is none, one
            is drawn, and `fit.seed` keeps it.
        device: "auto", "cpu", "cuda" or a numbered card such as "cuda:1". A list of devices
            shares a replay.
        threads: The CPU threads. By default there is one for each core that this process may use.
        precision: "mixed" or "double". The default is the model's own choice.
        hybrid: Whether to run adaptively, and then to replay that design with fresh particles. The
            fit is the replay's.
        design: An earlier fit's design, to replay with any number of groups and particles.
        burn_in: The first observations, which the log score leaves out: their count, or their last
            date. By default they are any first rows that scaled the prior.
        report_at: Further counts or dates at which to compute the posterior's moments.
        functions: Further functions of interest, by name. Each takes a mapping from the
            parameters' names to arrays of particles, and returns an array with the particles first.
        checkpoint: A file from which the same call resumes after an interruption.
        client: A `dask.distributed.Client`, whose workers share the replay.
        progress: Whether to show progress on standard error. By default it shows on a terminal.
        design_groups: The groups in a hybrid run's first pass. By default they are all of them, or
            at most 32 if the replay is shared.
        batch_groups: How many groups a device replays at once. It never changes the result.
        start: Posterior draws from elsewhere, by name, as a DataFrame, a dict or ArviZ's tree. The
            proposal is learnt from them, and no other mode is searched for.

    Returns:
        The `Fit`. Print it for a summary, and read its `warnings`.

    Examples:
        >>> import seqpost as sp
        >>> model = sp.LinearRegression.from_formula("body_mass ~ flipper_length", sp.datasets.penguins())
        >>> fit = sp.sample(model, seed=1)
        >>> print(f"{fit.moments().loc['flipper_length', 'mean']:.0f} grams for each millimetre")
        50 grams for each millimetre
        >>> fit.log_ml.nse < 0.01
        True
    """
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
    )
    dates = request.report_counts(inner, report_at)
    if start is not None:
        if replayed or not in_force.evidence:
            raise InputError(
                "start= is for learning a proposal, so it goes with neither design= nor evidence=False"
            )
        job = dataclasses.replace(job, start=read_start_draws(inner, start))
    by_flow = replayed.by_flow if replayed else request.suits_a_flow(job, in_force, dates)
    job = dataclasses.replace(job, model=_settle_model(job, replayed))
    if particles is None:
        job = job.resized(job.groups, saved.particles or request.default_particles(job, by_flow))
    log_share = estimate_log_share(job.model, job.seed)

    # The design says by which route.
    if replayed:
        request.require_matching_design(job, replayed, settings, dates)
        planned = replayed
    else:
        first_job = dataclasses.replace(job, sized=job.sized or design_groups is not None)
        planned = request.new_design(first_job, in_force, dates, by_flow)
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
    if hybrid or replayed:
        require_room_for_results(job)
    workers = _choose_workers(job, devices, threads, client)

    checksum = design_checksum(replayed) if replayed and checkpoint else None
    call = _describe_call(job, planned, checksum, hybrid, design_groups)
    saved.claim(job.model, planned.model, call)
    with Progress(progress, model.name) as display:
        observers = Observers(saved.state, saved.offer, display.show)
        first_groups = None if replayed else design_groups
        first_pass, last_pass = both_passes(
            job, planned, first_groups, hybrid, workers, observers, batch_groups
        )

    def as_fit(results: Results, earlier: InnerFit | None = None) -> InnerFit:
        results = apply_restriction(results, log_share)
        return InnerFit(results, job.model, job.model.dates, job.functions, earlier)

    return Fit(
        with_posterior_checks(as_fit(last_pass, as_fit(first_pass) if first_pass else None)), model
    )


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


def _choose_workers(job: Job, devices: list[Any], threads: int | None, client: Any) -> Workers:
    if not devices or (client is not None and len(devices) > 1):
        raise InputError("device must name one device, or without client= a list of them")
    if client is None:
        return LocalWorkers([device_for(job, name, threads) for name in devices])
    return ClusterWorkers(client, devices[0], threads)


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
