"""Everything that an adaptive run decides. Fixed in advance, it makes Algorithm 1 of the paper."""

import dataclasses
from typing import NamedTuple

import numpy as np

from .._ground.settings import Settings
from .._ground.types import Floats, Tree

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


class Step(NamedTuple):
    move: str
    size: float
    proposal: Mixture


class Cycle(NamedTuple):
    position: Position
    steps: tuple[Step, ...]


@dataclasses.dataclass(frozen=True, eq=False)
class Plan:
    """`stops` are where a block of power tempering ends; `dates` are the dates of interest."""

    model: Tree
    settings: Settings
    dates: tuple[int, ...]
    stops: tuple[int, ...]
    cycles: tuple[Cycle, ...] = ()
    evidence: Mixture | None = None
    evidence_rounds: int = 0
    warnings: tuple[str, ...] = ()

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
            "evidence": pack_mixtures([self.evidence] if self.evidence else []),
            "evidence_rounds": self.evidence_rounds,
            "warnings": list(self.warnings),
        }

    @classmethod
    def from_tree(cls, tree: Tree) -> "Plan":
        mixtures = unpack_mixtures(tree["proposals"])
        columns = zip(tree["moves"], tree["step_sizes"], tree["step_proposals"], strict=True)
        steps = (Step(MOVES[move], float(size), mixtures[number]) for move, size, number in columns)
        cycles = tuple(
            Cycle(
                Position(int(done), int(stop), float(power)), tuple(next(steps) for _ in range(n))
            )
            for (done, stop, power), n in zip(tree["positions"], tree["step_counts"], strict=True)
        )
        return cls(
            tree["model"],
            Settings(**tree["settings"]),
            tuple(tree["dates"]),
            tuple(tree["stops"]),
            cycles,
            next(iter(unpack_mixtures(tree["evidence"])), None),
            tree["evidence_rounds"],
            tuple(tree["warnings"]),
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
