"""The public handle on a plan."""

from .._algorithm.plan import Plan
from .._ground.settings import Settings
from .._ground.types import PathLike
from .._storage import netcdf
from .._storage.fits import load_plan


class Design:
    """The cycles and proposals of a run. Pass it to `sample(model, design=...)` to replay it."""

    __module__ = "seqpost"

    def __init__(self, plan: Plan) -> None:
        self._plan = plan

    @property
    def settings(self) -> Settings:
        return self._plan.settings

    def save(self, path: PathLike) -> None:
        netcdf.write(path, "design", self._plan.to_tree())

    @classmethod
    def load(cls, path: PathLike) -> "Design":
        """Reads a saved design, or the design of a saved fit."""
        return cls(load_plan(path))

    def __repr__(self) -> str:
        if not self._plan.has_simulator:
            return f"<Design for {self._plan.model['name']}: {self._plan.frozen[-1].steps:,} annealing steps>"
        cycles = self._plan.cycles
        steps = sum(len(cycle.steps) for cycle in cycles)
        return f"<Design for {self._plan.model['name']}: {len(cycles)} cycles, {steps:,} steps>"


def plan_of(design: Design) -> Plan:
    return design._plan
