"""What watches a run: its checkpoint, and its progress bar."""

import dataclasses
from collections.abc import Callable

from seqpost._ground.types import Floats

from ..importance.estimating import Drawn
from ..particles.proposal import Proposal
from ..smc.simulator import Snapshot
from ..smc.totals import Totals
from .results import Results

# This takes a stage's name, the share of it that is done, and a detail.
Show = Callable[[str, float, str], None]


def show_nothing(stage: str, fraction: float, detail: str) -> None:
    """Does nothing, for a run that has no progress bar."""


@dataclasses.dataclass
class State:
    """What a checkpoint holds: the stages that are done, and the one that is under way."""

    # A hybrid run's finished first pass.
    first_pass: Results | None = None
    # The simulator: a batch that was begun, and the batches that were replayed.
    run: Snapshot | None = None
    totals: Totals | None = None
    # Importance sampling: the proposals, the first groups' draws by date, and their final particles.
    proposals: tuple[Proposal, ...] = ()
    drawn: dict[int, Drawn] = dataclasses.field(default_factory=dict)
    cloud: Floats | None = None


@dataclasses.dataclass
class Observers:
    """A run's state, with the callbacks that save it and show it. By default they do nothing."""

    state: State = dataclasses.field(default_factory=State)
    # This takes a function that gives the state, and whether it must be saved now.
    save: Callable[[Callable[[], State], bool], None] = lambda state, now: None
    show: Show = show_nothing

    def offer(self, snapshot: Callable[[], Snapshot] | None = None, now: bool = False) -> None:
        """Offers the state to the checkpoint, which saves it if that is due, or if told to `now`.

        A `snapshot` copies the particles, so it is taken only if it will be saved.
        """

        def current_state() -> State:
            return dataclasses.replace(self.state, run=snapshot() if snapshot else None)

        self.save(current_state, now)
