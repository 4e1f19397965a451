"""The public handle on a design."""

from seqpost._ground.settings import Settings
from seqpost._ground.types import PathLike
from seqpost._sampler.smc.design import InnerDesign
from seqpost._storage import netcdf
from seqpost._storage.designs import pack_design
from seqpost._storage.fits import load_design


class Design:
    """The cycles and proposals of a run. Pass it to `sample(model, design=...)` to replay it."""

    __module__ = "seqpost"

    def __init__(self, design: InnerDesign) -> None:
        self._inner = design

    @property
    def settings(self) -> Settings:
        return self._inner.settings

    def save(self, path: PathLike) -> None:
        netcdf.write(path, "design", pack_design(self._inner))

    @classmethod
    def load(cls, path: PathLike) -> "Design":
        """Reads a saved design, or the design of a saved fit."""
        return cls(load_design(path))

    def __repr__(self) -> str:
        if not self._inner.has_simulator:
            return f"<Design for {self._inner.model.name}: {self._inner.frozen[-1].steps:,} annealing steps>"
        cycles = self._inner.cycles
        steps = sum(len(cycle.steps) for cycle in cycles)
        return f"<Design for {self._inner.model.name}: {len(cycles)} cycles, {steps:,} steps>"


def inner_design(design: Design) -> InnerDesign:
    return design._inner
