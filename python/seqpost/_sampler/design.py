"""The public handle on a plan."""

from .._settings import Settings
from .._storage import netcdf
from .._types import PathLike
from .plan import Plan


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
        kind, tree = netcdf.read(path, ("design", "fit"))
        with netcdf.parsing(path):
            return cls(Plan.from_tree(tree if kind == "design" else tree["results"]["plan"]))

    def __repr__(self) -> str:
        cycles = self._plan.cycles
        steps = sum(len(cycle.steps) for cycle in cycles)
        return f"<Design for {self._plan.model['name']}: {len(cycles)} cycles, {steps:,} steps>"
