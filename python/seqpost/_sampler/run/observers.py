"""What watches a run: its checkpoint, and its progress bar."""

import dataclasses
from collections.abc import Callable

from seqpost._ground.types import Floats

from ..importance.estimating import Drawn
from ..smc.design import InnerDesign, Proposal
from ..smc.simulation import Simulation
from ..smc.simulator import Snapshot
from ..smc.totals import Totals
from .results import Results


@dataclasses.dataclass
class State:
    """What a checkpoint holds: the stages that are done, and the one that is under way."""

    first_pass: Results | None = None
    # The simulator: a batch that was begun, the batches that were replayed, or its whole adaptive run.
    run: Snapshot | None = None
    totals: Totals | None = None
    simulated: Simulation | None = None
    # The proposals so far, and then the design that has them all.
    learnt: tuple[Proposal, ...] = ()
    frozen: InnerDesign | None = None
    # The first groups' draws: by date of interest, their final particles, and along the record.
    drawn: dict[int, Drawn] = dataclasses.field(default_factory=dict)
    cloud: Floats | None = None
    record: Floats | None = None


@dataclasses.dataclass
class Observers:
    """`save` may pass over a state, unless told to save it now. `show` takes a stage, the share of
    it that is done, and a detail.
    """

    state: State = dataclasses.field(default_factory=State)
    save: Callable[[Callable[[], State], bool], None] = lambda state, now: None
    show: Callable[[str, float, str], None] = lambda stage, fraction, detail: None

    def offer(self, run: Callable[[], Snapshot] | None = None, now: bool = False) -> None:
        """A snapshot copies the particles, so it is taken only if it will be saved."""
        self.save(lambda: dataclasses.replace(self.state, run=run() if run else None), now)
