"""Sorts targets into companies, each of which one engine can take in lockstep."""

from collections.abc import Hashable, Iterator, Sequence

from seqpost._model.abilities import Noisy
from seqpost._model.compiled import Compiled
from seqpost._native.hardware import Device

from .job import Job
from .lockstep import Target
from .ordering import Ordering

# A CPU gains nothing from more particles than this at once.
_MOST_CPU_PARTICLES = 1 << 19
# A company takes at most this share of the device's free memory.
_MEMORY_SHARE = 0.4


def shared_kernel(job: Job, ordered: bool) -> Hashable | None:
    """Returns a key that is equal for jobs whose targets can share an engine, or None if none can.

    Python computes a density for one target at a time, and a particle filter fills a device alone.
    """
    model, prior = job.model, job.model.prior
    if not isinstance(model, Compiled) or isinstance(model, Noisy) or prior.on_host:
        return None
    sizes = prior.dims, len(prior.names), model.kernel_data()[0].shape[1]
    order = tuple(Ordering.of(model, ordered).ordered_pairs())
    return model.source, model.entry, job.precision, job.rules, sizes, order


def bytes_per_particle(job: Job) -> float:
    """Returns about how much memory each of a job's particles takes in an engine."""
    many = 1024
    return job.model.shape(1, 0, many, job.precision).bytes_needed() / many


def companies(
    targets: Sequence[Target],
    plans: Sequence[Hashable | None],
    sizes: Sequence[int],
    device: Device,
    ordered: bool,
) -> Iterator[list[int]]:
    """Yields the numbers of the targets in each company.

    Those share a kernel and one of the `plans`, of which None means to go alone. `sizes` has the
    particles that each target is likely to need, which set how many of them there is room for.
    """
    alike: dict[Hashable, list[int]] = {}
    for number, (target, plan, size) in enumerate(zip(targets, plans, sizes, strict=True)):
        kernel = None if plan is None else shared_kernel(target.job, ordered)
        alike.setdefault(number if kernel is None else (kernel, plan, size), []).append(number)
    for numbers in alike.values():
        most = 1
        if len(numbers) > 1:
            room = _MEMORY_SHARE * device.free_bytes() / bytes_per_particle(targets[numbers[0]].job)
            if not device.is_gpu:
                room = min(room, _MOST_CPU_PARTICLES)
            most = max(int(room // sizes[numbers[0]]), 1)
        for first in range(0, len(numbers), most):
            yield numbers[first : first + most]
