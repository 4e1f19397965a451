"""A checked request to sample, and the running of one batch of its groups."""

import dataclasses
import shutil
import tempfile
from collections.abc import Callable

from .._devices import Device, choose_device, free_host_bytes
from .._errors import DeviceError, InputError
from .._models.model import Model
from .._types import Functions, Tree
from .plan import Plan
from .policies import Adaptive, Replay
from .population import Batch, Population
from .run import Run

ADAPTIVE_PASS, REPLAY_PASS = 1, 2

Watcher = Callable[[Run], None]


@dataclasses.dataclass(frozen=True)
class Job:
    model: Model
    seed: int
    groups: int
    particles: int
    precision: str
    burn_in: int | None
    functions: Functions

    def device(self, name: str, threads: int | None) -> Device:
        return choose_device(name, threads, self.model._suits_gpu())

    def groups_that_fit(self, device: Device) -> int:
        engine, host = self._bytes_per_group()
        if device.is_gpu:
            return int(min(0.9 * device.free_bytes() / engine, 0.9 * free_host_bytes() / host))
        return int(0.9 * free_host_bytes() / (engine + host))

    def require_room(self, groups: int, device: Device) -> None:
        too_many = groups * (self.particles + 64) >= 1 << 31
        if not too_many and groups <= self.groups_that_fit(device):
            return
        engine, host = self._bytes_per_group()
        needed = groups * (engine if device.is_gpu else engine + host)
        size = f"{groups:,} groups of {self.particles:,} particles need {_bytes_text(needed)}"
        advice = "Use fewer, or hybrid=True with design_groups, which replays in batches"
        if device.is_gpu and needed > 0.9 * device.free_bytes():
            free = _bytes_text(device.free_bytes())
            raise DeviceError(f"out of memory on {device}: {size}, and {free} is free. {advice}")
        raise InputError(
            f"{size} of memory, and {_bytes_text(free_host_bytes())} is free. {advice}"
        )

    def require_room_for_results(self) -> None:
        """A replay runs in batches, but its final particles are all kept: in memory, or on disk."""
        rows = self.model._prior.dims + self.model._states() + 4
        needed = 8 * rows * self.groups * self.particles
        room = max(free_host_bytes() / 4, shutil.disk_usage(tempfile.gettempdir()).free)
        if needed > room:
            raise InputError(
                f"the final particles of {self.groups:,} groups need {_bytes_text(needed)} of memory "
                f"or temporary disk, and there is {_bytes_text(room)}; use fewer"
            )

    def _bytes_per_group(self) -> tuple[int, int]:
        model = self.model
        engine = model._shape(1, 0, self.particles, self.precision).bytes_needed()
        copies = 4 * (len(model.parameter_names) + len(self.functions) + 4) * self.particles
        return engine, 8 * (copies + 8 * model.size)

    def population(self, plan: Plan, batch: Batch, device: Device) -> Population:
        self.require_room(batch.groups, device)
        return Population(self.model, batch, device, self.precision, plan.settings.exchangeable)

    def run(
        self,
        plan: Plan,
        batch: Batch,
        device: Device,
        saved: Tree | None = None,
        watcher: Watcher = lambda run: None,
    ) -> Run:
        """Takes one batch through the sample: adaptively in pass 1, and by the plan in pass 2."""
        population, saved = self.population(plan, batch, device), saved or {}
        if batch.pass_number == ADAPTIVE_PASS:
            run = Run(
                population, Adaptive(plan, population, saved.get("policy", {})), self.functions
            )
        else:
            run = Run(population, Replay(plan), self.functions)
        if "cloud" in saved:
            run.resume(saved)
        else:
            run.start()
        run.go(watcher)
        return run


def _bytes_text(count: float) -> str:
    return f"{count / 1e9:,.1f} GB" if count >= 1e9 else f"{count / 1e6:,.1f} MB"
