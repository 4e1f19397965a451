"""Everything that an adaptive run decides. Fixed in advance, it makes Algorithm 1 of the paper."""

import dataclasses
import math
from collections.abc import Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np

from .. import _core
from .._ground.settings import Settings
from .._ground.types import Floats, Tree
from .flows import Transport

MOVES = ("random_walk", "independent", "crank_nicolson")


class Position(NamedTuple):
    """A target: `done` observations in full, and those from there to `stop` raised to `power`."""

    done: int
    stop: int
    power: float

    @classmethod
    def whole(cls, count: int) -> "Position":
        return cls(count, count, 0.0)

    @property
    def is_whole(self) -> bool:
        return self.done == self.stop


@dataclasses.dataclass(frozen=True, eq=False)
class Mixture:
    """Student-t components, or normal ones where `dof` is 0. Group j uses fold j mod folds."""

    weights: Floats  # (folds, components)
    means: Floats  # (folds, components, dims)
    factors: Floats  # lower Cholesky factors, (folds, components, dims, dims)
    dof: int

    @property
    def scales(self) -> Floats:
        return self.factors @ self.factors.swapaxes(-1, -2)

    def native(self) -> _core.Mixture:
        return _core.Mixture(self.weights, self.means, self.factors, self.dof)


class Step(NamedTuple):
    move: str
    size: float
    proposal: Mixture


class Cycle(NamedTuple):
    position: Position
    steps: tuple[Step, ...]


class Proposal(NamedTuple):
    """How to draw from the posterior after `count` observations.

    Draws from `mixture` are annealed by `steps` Metropolis steps. `variance` is that of a pilot's
    weights over their mean. At a date of interest, each particle is drawn `rounds` times.
    """

    count: int  # type: ignore[assignment]
    mixture: Mixture
    steps: int = 0
    step_size: float = 0.5
    variance: float = math.inf
    rounds: int = 0


Frozen = Proposal | Transport


@dataclasses.dataclass(frozen=True, eq=False)
class Plan:
    """`stops` are where a block of power tempering ends; `dates` are the dates of interest.

    `tempering` is the route taken, which for a regression may be quicker than that of `settings`.
    `guide` is the simulator's size, where that was not the caller's choice. With `shortcut`
    it starts from its first step's mixture, and not from the prior. `origin` is the checksum by
    which checkpoints in an earlier format know this design. With `by_flow` there are `transports` in place
    of `proposals`, and with `from_draws` they were learnt from the user's. Neither runs the simulator.
    """

    model: Tree
    settings: Settings
    tempering: str
    dates: tuple[int, ...]
    stops: tuple[int, ...]
    guide: tuple[int, ...] = ()
    cycles: tuple[Cycle, ...] = ()
    proposals: tuple[Proposal, ...] = ()
    shortcut: bool = False
    warnings: tuple[str, ...] = ()
    origin: str = ""
    by_flow: bool = False
    transports: tuple[Transport, ...] = ()
    from_draws: bool = False

    @property
    def has_simulator(self) -> bool:
        return not (self.by_flow or self.from_draws)

    @property
    def frozen(self) -> tuple[Frozen, ...]:
        return self.transports if self.by_flow else self.proposals

    def to_tree(self) -> Tree:
        steps = [step for cycle in self.cycles for step in cycle.steps]
        mixtures = list(dict.fromkeys(step.proposal for step in steps))
        numbers = {mixture: number for number, mixture in enumerate(mixtures)}
        return {
            "model": self.model,
            "settings": dataclasses.asdict(self.settings),
            "dates": list(self.dates),
            "stops": list(self.stops),
            "positions": np.array([cycle.position for cycle in self.cycles], dtype=float),
            "step_counts": np.array([len(cycle.steps) for cycle in self.cycles], dtype=int),
            "moves": np.array([MOVES.index(step.move) for step in steps], dtype=int),
            "step_sizes": np.array([step.size for step in steps], dtype=float),
            "step_proposals": np.array([numbers[step.proposal] for step in steps], dtype=int),
            "proposals": pack_mixtures(mixtures),
            "importance": pack_proposals(self.proposals),
            "shortcut": self.shortcut,
            "by_flow": self.by_flow,
            "transports": {str(i): one.to_tree() for i, one in enumerate(self.transports)},
            "from_draws": self.from_draws,
            "tempering": self.tempering,
            "guide": list(self.guide),
            "origin": self.origin,
            "warnings": list(self.warnings),
        }

    @classmethod
    def from_tree(cls, tree: Tree) -> "Plan":
        mixtures = unpack_mixtures(tree["proposals"])
        columns = zip(tree["moves"], tree["step_sizes"], tree["step_proposals"], strict=True)
        steps = (Step(MOVES[move], float(size), mixtures[number]) for move, size, number in columns)
        rows = zip(tree["positions"], tree["step_counts"], strict=True)
        cycles = tuple(
            Cycle(Position(int(done), int(stop), float(power)), tuple(islice(steps, n)))
            for (done, stop, power), n in rows
        )
        return cls(
            model=tree["model"],
            settings=Settings(**tree["settings"]),
            cycles=cycles,
            proposals=unpack_proposals(tree["importance"]),
            shortcut=tree["shortcut"],
            by_flow=tree.get("by_flow", False),
            transports=tuple(map(Transport.from_tree, tree.get("transports", {}).values())),
            from_draws=tree.get("from_draws", False),
            tempering=tree["tempering"],
            origin=tree["origin"],
            **{name: tuple(tree[name]) for name in ("dates", "stops", "guide", "warnings")},
        )


def pack_proposals(proposals: Sequence[Proposal]) -> Tree:
    numbers = np.array([[p.count, *p[2:]] for p in proposals], dtype=float)
    return {"numbers": numbers, "mixtures": pack_mixtures([p.mixture for p in proposals])}


def unpack_proposals(tree: Tree) -> tuple[Proposal, ...]:
    rows = zip(tree["numbers"].tolist(), unpack_mixtures(tree["mixtures"]), strict=True)
    return tuple(
        Proposal(int(count), mixture, int(steps), step_size, variance, int(rounds))
        for (count, steps, step_size, variance, rounds), mixture in rows
    )


def pack_mixtures(mixtures: list[Mixture]) -> Tree:
    """A few long arrays, because a design may hold thousands of small mixtures."""
    parts = [part.ravel() for m in mixtures for part in (m.weights, m.means, m.factors)]
    return {
        "shapes": np.array([[*m.means.shape, m.dof] for m in mixtures], dtype=int),
        "numbers": np.concatenate([np.empty(0), *parts]),
    }


def unpack_mixtures(tree: Tree) -> list[Mixture]:
    mixtures, at = [], 0
    for folds, components, dims, dof in tree["shapes"].tolist():
        parts = []
        for extra in range(3):
            size = folds * components * dims**extra
            parts.append(
                tree["numbers"][at : at + size].reshape(folds, components, *[dims] * extra)
            )
            at += size
        mixtures.append(Mixture(parts[0], parts[1], parts[2], dof))
    return mixtures
