"""The public class for a run's design."""

from seqpost._ground.settings import Settings
from seqpost._ground.text import counted
from seqpost._ground.types import PathLike
from seqpost._sampler.smc.design import InnerDesign
from seqpost._storage.fits import read_design, write_design


class Design:
    """Everything that a run decided as it went: its proposals, or the simulator's cycles and steps.

    Take one from `fit.design`, or from a file. `sample(model, design=...)` replays it on fresh random
    numbers, without adapting, and may use more groups or other machines to do so.

    Examples:
        >>> import seqpost as sp
        >>> model = sp.GARCH(sp.datasets.sp500()[:100])
        >>> fit = sp.sample(model, groups=4, particles=128, seed=1)
        >>> replayed = sp.sample(model, design=fit.design, groups=8, particles=128, seed=2)
        >>> replayed.log_ml.groups
        8
    """

    __module__ = "seqpost"

    def __init__(self, design: InnerDesign) -> None:
        self._inner = design

    @property
    def settings(self) -> Settings:
        """The settings of the run that made the design, which a replay uses too."""
        return self._inner.settings

    def save(self, path: PathLike) -> None:
        """Writes the design to a netCDF file. A failure leaves any older file whole.

        Args:
            path: the file to write.

        Examples:
            >>> import seqpost as sp
            >>> import tempfile
            >>> fit = sp.sample(sp.GARCH(sp.datasets.sp500()[:100]), groups=4, particles=128)
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     fit.design.save(f"{folder}/design.nc")
            ...     design = sp.load(f"{folder}/design.nc")
            >>> design.settings == fit.settings
            True
        """
        write_design(self._inner, path)

    @classmethod
    def load(cls, path: PathLike) -> "Design":
        """Reads a saved design, or the design of a saved fit.

        Args:
            path: a file that `design.save` or `fit.save` wrote.

        Returns:
            The design.

        Examples:
            >>> import seqpost as sp
            >>> import tempfile
            >>> fit = sp.sample(sp.GARCH(sp.datasets.sp500()[:100]), groups=4, particles=128)
            >>> with tempfile.TemporaryDirectory() as folder:
            ...     fit.save(f"{folder}/fit.nc")
            ...     design = sp.Design.load(f"{folder}/fit.nc")
            >>> design.settings == fit.settings
            True
        """
        return cls(read_design(path))

    def __repr__(self) -> str:
        design = self._inner
        if not design.settings.evidence:
            steps = sum(len(cycle.steps) for cycle in design.cycles)
            effort = f"{len(design.cycles)} cycles, {steps:,} steps"
        else:
            effort = counted(len(design.proposals), "proposal")
        return f"<Design for {design.model.name}: {effort}>"


def inner_design(design: Design) -> InnerDesign:
    """Returns what lies behind a public design."""
    return design._inner
