"""What is to be simulated."""

import dataclasses

from seqpost._ground.types import Floats, Functions
from seqpost._model.inner import InnerModel

ADAPTIVE_PASS, REPLAY_PASS = 1, 2
USUAL_GROUPS, USUAL_PARTICLES = 32, 1024
USUAL_TOTAL = USUAL_GROUPS * USUAL_PARTICLES


@dataclasses.dataclass(frozen=True)
class Job:
    model: InnerModel
    seed: int
    groups: int
    particles: int
    precision: str
    burn_in: int | None
    functions: Functions
    # Whether the caller chose the size, which the simulator then has too.
    sized: bool = True
    nse: float | None = None
    # Draws from the posterior to learn from, (dims, n).
    start: Floats | None = dataclasses.field(default=None, compare=False)
    # Of the call itself, for the fit to pass on.
    warnings: tuple[str, ...] = ()

    def resized(self, groups: int, particles: int) -> "Job":
        return dataclasses.replace(self, groups=groups, particles=particles)
