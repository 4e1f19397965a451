"""Makes each group's draws from a frozen design. No group sees another, and nothing is decided."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from seqpost import _core
from seqpost._core import Array, CloudRow
from seqpost._ground.types import Floats
from seqpost._model.abilities import Approximate
from seqpost._native.hardware import Device

from ..particles.companies import bytes_per_particle, companies
from ..particles.job import USUAL_TOTAL, Job
from ..particles.lockstep import Lockstep, Target
from ..particles.proposal import WIDE_ROUNDS, Proposal
from .averaging import (
    GroupMoments,
    join_rounds,
    parameter_moments,
    reported_moments,
    with_life,
    with_parameters,
)
from .weights import largest, log_mean, tail_length

# Resampling leaves copies among the final particles, and this many Metropolis steps part them.
_FINAL_STEPS = 3
# Their step numbers start here, beyond those of any round of draws.
_FIRST_FINAL_STEP = 2**31
# A log likelihood that errs by more than this many nats says nothing of its neighbours.
_LARGEST_ERROR = 1.0
# The rounding of mixed precision is measured at this many particles, over all the groups.
_DRAWS_CHECKED_FOR_ROUNDING = 512
# A GPU draws several rounds at once only if one round takes less memory than this.
_MOST_WIDENED_BYTES = 1 << 27


class Drawn(NamedTuple):
    """What some groups drew at one date. The groups are on the last axis of each array but `tail`."""

    # The logs of each group's mean weight, and of its mean squared weight.
    log_ml: Floats
    log_square: Floats
    # The largest log weights, in increasing order.
    tail: Floats
    # Each reported quantity's name, and its mean and variance, where they were asked for.
    names: list[str]
    moments: Floats
    # Where the likelihood is approximate, this has two rows: the log of the mean ratio of the
    # exact likelihood to it, and the share of particles at which it is far out.
    errors: Floats
    device: str = ""
    note: str = ""
    # How many times a density in Python was NaN.
    nan_count: int = 0

    def corrected_log_ml(self) -> Floats:
        """Returns each group's log ML, corrected for any error in the likelihood."""
        return self.log_ml + self.errors[0] if len(self.errors) else self.log_ml

    def appended_to(self, earlier: "Drawn | None", tail_length: int) -> "Drawn":
        """Returns the earlier groups' draws, followed by these."""
        if earlier is None:
            return self
        other_device = "" if self.device in earlier.device else self.device
        return self._replace(
            log_ml=append_groups(earlier.log_ml, self.log_ml),
            log_square=append_groups(earlier.log_square, self.log_square),
            tail=largest(np.append(earlier.tail, self.tail), tail_length),
            moments=append_groups(earlier.moments, self.moments),
            errors=append_groups(earlier.errors, self.errors),
            device=", ".join(filter(None, [earlier.device, other_device])),
            note=self.note or earlier.note,
            nan_count=earlier.nan_count + self.nan_count,
        )


def append_groups(earlier: Floats | None, later: Floats) -> Floats:
    """Joins two batches along their last axis.

    The result has one memory layout whatever the batches, since NumPy's order of summing depends on it.
    """
    return np.ascontiguousarray(later if earlier is None else np.append(earlier, later, axis=-1))


def tail_size(job: Job, proposal: Proposal) -> int:
    """Returns how many of the largest weights are kept, for the check of their tail."""
    total = job.groups * job.particles
    # Only each particle's largest weight is known, so the tail must be a small share of those.
    return min(tail_length(proposal.rounds * total), total // 5 + 1)


def draw_groups(
    targets: Sequence[Target],
    proposals: Sequence[Proposal],
    with_moments: Sequence[bool],
    groups: range,
    pass_number: int,
    device: Device,
    ordered: bool,
) -> list[tuple[Drawn, Floats | None]]:
    """Draws all of each proposal's rounds in these groups, and summarises them by group.

    Each particle keeps one of its draws, chosen by weight, with the sum of their weights. For a target
    at the end of its sample, the final cloud is returned too.
    """
    widths = [
        _width(t.job, proposal, device) for t, proposal in zip(targets, proposals, strict=True)
    ]
    plans = [
        (proposal.way(target.job.particles), width)
        for target, proposal, width in zip(targets, proposals, widths, strict=True)
    ]
    sizes = [
        len(groups) * t.job.particles * width for t, width in zip(targets, widths, strict=True)
    ]
    outputs: dict[int, tuple[Drawn, Floats]] = {}
    for numbers in companies(targets, plans, sizes, device, ordered):
        # Those with the most rounds come first, so that the slabs that are done are always the last.
        numbers.sort(key=lambda number: -proposals[number].rounds)
        lockstep = Lockstep([targets[number] for number in numbers], device, ordered, pass_number)
        own = [proposals[number] for number in numbers]
        moments = [with_moments[number] for number in numbers]
        drawn = _draw_company(lockstep, own, moments, groups, widths[numbers[0]])
        outputs.update(zip(numbers, drawn, strict=True))

    errors = _likelihood_errors(targets, [outputs[n][1] for n in range(len(targets))], device)
    results = []
    for number, (job, count, _) in enumerate(targets):
        drawn_here, cloud = outputs[number]
        is_last = count == job.model.size
        results.append((drawn_here._replace(errors=errors[number]), cloud if is_last else None))
    return results


def _width(job: Job, proposal: Proposal, device: Device) -> int:
    """Returns how many rounds are drawn in each launch. A GPU has threads for several."""
    total = job.groups * job.particles
    divides = proposal.rounds % WIDE_ROUNDS == 0 and job.particles % _core.TILE == 0
    is_small = total * bytes_per_particle(job) <= _MOST_WIDENED_BYTES and total <= USUAL_TOTAL
    is_few = job.particles * WIDE_ROUNDS <= 1 << _core.SOBOL_BITS
    return (
        WIDE_ROUNDS
        if device.is_gpu and divides and is_small and is_few and proposal.cycle == 1
        else 1
    )


def _draw_company(
    lockstep: Lockstep,
    proposals: list[Proposal],
    with_moments: list[bool],
    groups: range,
    width: int,
) -> list[tuple[Drawn, Floats]]:
    """Returns each slab's summary, as yet without the likelihood's errors, and its final cloud."""
    engine, targets, first, device = (
        lockstep.engine,
        lockstep.targets,
        proposals[0],
        lockstep.device,
    )
    particles = targets[0].job.particles * width
    lockstep.arrange(range(len(targets)), len(groups), particles, "date", first_group=groups.start)
    type(first).send(lockstep, proposals)
    by_round: dict[int, list[GroupMoments]] = {
        slab: []
        for slab, target in enumerate(targets)
        if with_moments[slab] and target.job.functions
    }
    # Such a proposal has one target. With `functions`, all its moments use every draw already.
    averages_parameters = first.KEEPS_FEW and with_moments[0] and not by_round
    of_parameters = []
    for round_number in range(first.rounds // width):
        slabs = sum(proposal.rounds > round_number * width for proposal in proposals)
        lockstep.retire(slabs)
        first.draw(lockstep, round_number, evenly=True)
        engine.keep(round_number, width)
        # A user's function may be a small probability, which needs every draw and not only those kept.
        for slab, moments in reported_moments(
            lockstep, [slab for slab in by_round if slab < slabs]
        ).items():
            by_round[slab].append(moments)
        if averages_parameters:
            of_parameters.append(parameter_moments(lockstep))
    engine.take_kept(width)
    lockstep.particles //= width

    log_weights = lockstep.log_weights()
    largest_and_squares = lockstep.by_slab(engine.read(Array.log_largest, 0, 2))
    wanted = [slab for slab, is_wanted in enumerate(with_moments) if is_wanted]
    all_moments = reported_moments(lockstep, [slab for slab in wanted if slab not in by_round])
    all_moments |= {slab: join_rounds(rounds) for slab, rounds in by_round.items()}
    if averages_parameters:
        all_moments[0] = with_parameters(all_moments[0], join_rounds(of_parameters), lockstep)

    if (log_weights.max(axis=-1) == -np.inf).any():
        engine.write(Array.log_weights, 0, with_life(engine.read(Array.log_weights, 0, 1)))
    engine.resample(_core.Resampler.systematic, 0)
    first.part_copies(lockstep, range(_FIRST_FINAL_STEP, _FIRST_FINAL_STEP + _FINAL_STEPS))
    rows = lockstep.dims + len(CloudRow) + lockstep.model.states()
    clouds = lockstep.by_slab(engine.read(Array.current, 0, rows))

    outputs, log_labellings = [], lockstep.ordering.log_labellings
    for slab, (target, proposal) in enumerate(zip(targets, proposals, strict=True)):
        log_largest, log_squares = largest_and_squares[slab]
        log_rounds = np.log(proposal.rounds)
        _, names, moments_here = all_moments.get(slab, (None, [], np.empty((0, 2, len(groups)))))
        drawn = Drawn(
            log_ml=log_mean(log_weights[slab], 1) - log_rounds,
            log_square=log_mean(log_squares, 1) - log_rounds + 2 * log_labellings,
            tail=largest(log_largest, tail_size(target.job, proposal)) + log_labellings,
            names=names,
            moments=moments_here,
            errors=np.empty(0),
            device=str(device),
            note=device.note,
            nan_count=lockstep.likelihood.nan_count,
        )
        outputs.append((drawn, clouds[slab].copy()))
    return outputs


def _likelihood_errors(
    targets: Sequence[Target], clouds: list[Floats], device: Device
) -> list[Floats]:
    """Returns each target's `Drawn.errors`, from evenly spaced particles of each group.

    An approximation errs alike in every group, so the NSE would hide it. The posterior mean of the
    ratio of the two likelihoods is the ratio of their marginal likelihoods.
    """
    checked = {}
    for number, (target, cloud) in enumerate(zip(targets, clouds, strict=True)):
        job = target.job
        count = min(math.ceil(_draws_to_check(job) / job.groups), job.particles)
        if count:
            checked[number] = cloud[..., np.arange(count) * job.particles // count]
    chosen = [targets[number] for number in checked]
    exact = exact_log_likelihoods(chosen, list(checked.values()), device)

    errors = [np.empty((0, cloud.shape[1])) for cloud in clouds]
    for (number, cloud), values in zip(checked.items(), exact, strict=True):
        dims = targets[number].job.model.prior.dims
        with np.errstate(invalid="ignore"):
            gaps = np.ascontiguousarray(values - cloud[dims + CloudRow.log_likelihood])
        log_ratio = log_mean(np.nan_to_num(gaps).clip(-_LARGEST_ERROR, _LARGEST_ERROR), 1)
        is_far_out = ~(abs(gaps) < _LARGEST_ERROR)
        errors[number] = np.array([log_ratio, is_far_out.mean(axis=1)])
    return errors


def _draws_to_check(job: Job) -> int:
    """Returns at how many draws to measure the error of the likelihood that the sampler uses."""
    own_count = job.model.draws_to_check() if isinstance(job.model, Approximate) else 0
    if own_count:
        return own_count
    return _DRAWS_CHECKED_FOR_ROUNDING if job.precision == "mixed" else 0


def exact_log_likelihoods(
    targets: list[Target], clouds: list[Floats], device: Device
) -> list[Floats]:
    """Returns the log likelihoods in double precision, and with any approximation at its finest."""
    plans = [None if isinstance(target.job.model, Approximate) else () for target in targets]
    sizes = [_DRAWS_CHECKED_FOR_ROUNDING] * len(targets)
    exact = {}
    for numbers in companies(targets, plans, sizes, device, ordered=False):
        model, count = targets[numbers[0]].job.model, targets[numbers[0]].count
        thetas = [clouds[number][: model.prior.dims] for number in numbers]
        if isinstance(model, Approximate):
            exact[numbers[0]] = model.exact_log_likelihood(thetas[0], count, device)
            continue
        lockstep = Lockstep([targets[n] for n in numbers], device, False, precision="double")
        points = {slab: theta.reshape(len(theta), -1) for slab, theta in enumerate(thetas)}
        for slab, (_, values) in lockstep.log_densities(points).items():
            exact[numbers[slab]] = values.reshape(thetas[slab].shape[1:])
    return [exact[number] for number in range(len(targets))]
