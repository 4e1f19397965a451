"""Where a job's particles go, and whether there is room for them."""

import shutil
import tempfile

import numpy as np

from .._algorithm.design import InnerDesign
from .._algorithm.job import Job
from .._algorithm.population import Batch, Population
from .._ground.errors import DeviceError, InputError
from .._ground.types import Floats
from .._models.compiled import Compiled
from .._native.devices import choose_device
from .._native.hardware import Device, bytes_text, free_host_bytes

_RESIDENT_THREADS = 1536


def device_for(job: Job, name: str, threads: int | None) -> Device:
    return choose_device(name, threads, job.model.suits_gpu())


def filling(job: Job, device: Device) -> Job:
    """A GPU gets a particle for each thread that it can hold, within a quarter of its memory."""
    if job.sized or not device.is_gpu:
        return job
    card = device.card
    while job.groups * job.particles < _RESIDENT_THREADS * card.multiprocessors:
        larger = job.resized(job.groups, job.particles + 512)
        # All its memory and not the free part, so that a seed gives the same bits each time.
        if job.groups * _bytes_per_group(larger)[0] > card.total_bytes / 4:
            break
        job = larger
    return job


def groups_that_fit(job: Job, device: Device) -> int:
    engine, host = _bytes_per_group(job)
    if device.is_gpu:
        free = max(0.9 * device.free_bytes() - _reserved(job, device), 0)
        return int(min(free / engine, 0.9 * free_host_bytes() / host))
    return int(0.9 * free_host_bytes() / (engine + host))


def require_room(job: Job, groups: int, device: Device) -> None:
    too_many = groups * (job.particles + 64) >= 1 << 31
    if not too_many and groups <= groups_that_fit(job, device):
        return
    engine, host = _bytes_per_group(job)
    needed = groups * (engine if device.is_gpu else engine + host) + _reserved(job, device)
    size = f"{groups:,} groups of {job.particles:,} particles need {bytes_text(needed)}"
    advice = "Use fewer, or hybrid=True with design_groups, which replays in batches"
    if device.is_gpu and needed > 0.9 * device.free_bytes():
        free = bytes_text(device.free_bytes())
        raise DeviceError(f"out of memory on {device}: {size}, and {free} is free. {advice}")
    raise InputError(f"{size} of memory, and {bytes_text(free_host_bytes())} is free. {advice}")


def require_room_for_results(job: Job) -> None:
    """A replay runs in batches, but its final particles are all kept: in memory, or on disk."""
    rows = job.model.prior.dims + job.model.states() + 4
    needed = 8 * rows * job.groups * job.particles
    room = max(free_host_bytes() / 4, shutil.disk_usage(tempfile.gettempdir()).free)
    if needed > room:
        raise InputError(
            f"the final particles of {job.groups:,} groups need {bytes_text(needed)} of memory "
            f"or temporary disk, and there is {bytes_text(room)}; use fewer"
        )


def _reserved(job: Job, device: Device) -> int:
    if device.is_gpu and isinstance(job.model, Compiled):
        return job.model.local_bytes(device, job.precision)
    return 0


def _bytes_per_group(job: Job) -> tuple[int, int]:
    model = job.model
    engine = model.shape(1, 0, job.particles, job.precision).bytes_needed()
    copies = 4 * (len(model.prior.names) + len(job.functions) + 4) * job.particles
    return engine, 8 * (copies + 8 * model.size)


def population_for(job: Job, design: InnerDesign, batch: Batch, device: Device) -> Population:
    require_room(job, batch.groups, device)
    return Population(job.model, batch, device, job.precision, design.settings.exchangeable)


def room_for(shape: tuple[int, ...]) -> Floats:
    """Memory or, for final particles too many for that, a temporary file."""
    if 8 * np.prod(shape, dtype=float) < free_host_bytes() / 4:
        return np.zeros(shape)
    with tempfile.TemporaryFile() as file:
        return np.memmap(file, dtype=float, mode="w+", shape=shape)
