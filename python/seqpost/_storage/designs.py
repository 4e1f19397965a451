"""Designs, and the identities of their models, as a file holds them."""

import dataclasses
from collections.abc import Sequence
from itertools import islice

import numpy as np

from seqpost._ground.settings import Settings
from seqpost._ground.types import Tree
from seqpost._model.abilities import FilterTuning
from seqpost._model.identity import Identity, Probe, Sketch
from seqpost._sampler.smc.design import MOVES, Cycle, InnerDesign, Mixture, Position, Proposal, Step
from seqpost._sampler.smc.flows import Flow, Transport


def pack_identity(known: Identity) -> Tree:
    parts = {"tuning": known.tuning, "probe": known.probe, "sketch": known.sketch}
    tree = {"name": known.name, "size": known.size, "prior": known.prior, "data": known.data}
    return tree | {"probe": None} | {name: part._asdict() for name, part in parts.items() if part}


def unpack_identity(tree: Tree) -> Identity:
    kinds = {"tuning": FilterTuning, "probe": Probe, "sketch": Sketch}
    parts: Tree = {
        name: kind(**tree[name]) if tree.get(name) else None for name, kind in kinds.items()
    }
    return Identity(**tree | parts)


def _pack_transport(one: Transport) -> Tree:
    return one._asdict() | {"flow": vars(one.flow)}


def _unpack_transport(tree: Tree) -> Transport:
    return Transport(**tree)._replace(flow=Flow(**tree["flow"]))


def pack_design(design: InnerDesign) -> Tree:
    steps = [step for cycle in design.cycles for step in cycle.steps]
    mixtures = list(dict.fromkeys(step.proposal for step in steps))
    numbers = {mixture: number for number, mixture in enumerate(mixtures)}
    return {
        "model": pack_identity(design.model),
        "settings": dataclasses.asdict(design.settings),
        "dates": list(design.dates),
        "stops": list(design.stops),
        "positions": np.array([cycle.position for cycle in design.cycles], dtype=float),
        "step_counts": np.array([len(cycle.steps) for cycle in design.cycles], dtype=int),
        "moves": np.array([MOVES.index(step.move) for step in steps], dtype=int),
        "step_sizes": np.array([step.size for step in steps], dtype=float),
        "step_proposals": np.array([numbers[step.proposal] for step in steps], dtype=int),
        "proposals": pack_mixtures(mixtures),
        "importance": pack_proposals(design.proposals),
        "shortcut": design.shortcut,
        "by_flow": design.by_flow,
        "transports": {str(i): _pack_transport(one) for i, one in enumerate(design.transports)},
        "from_draws": design.from_draws,
        "tempering": design.tempering,
        "guide": list(design.guide),
        "origin": design.origin,
        "warnings": list(design.warnings),
    }


def unpack_design(tree: Tree) -> InnerDesign:
    mixtures = unpack_mixtures(tree["proposals"])
    columns = zip(tree["moves"], tree["step_sizes"], tree["step_proposals"], strict=True)
    steps = (Step(MOVES[move], float(size), mixtures[number]) for move, size, number in columns)
    rows = zip(tree["positions"], tree["step_counts"], strict=True)
    cycles = tuple(
        Cycle(Position(int(done), int(stop), float(power)), tuple(islice(steps, n)))
        for (done, stop, power), n in rows
    )
    return InnerDesign(
        model=unpack_identity(tree["model"]),
        settings=Settings(**tree["settings"]),
        cycles=cycles,
        proposals=unpack_proposals(tree["importance"]),
        shortcut=tree["shortcut"],
        by_flow=tree.get("by_flow", False),
        transports=tuple(map(_unpack_transport, tree.get("transports", {}).values())),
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
        Proposal(int(count), mixture, int(steps), step_size, variance, int(rounds), *rest)
        for (count, steps, step_size, variance, rounds, *rest), mixture in rows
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
