"""Packs a design into a tree, with its proposals and its model's identity, and unpacks it."""

import dataclasses
import math
from collections.abc import Sequence
from itertools import islice
from typing import Any

import numpy as np

from seqpost._ground.estimate import Estimate
from seqpost._ground.settings import Settings
from seqpost._ground.types import Tree
from seqpost._model.abilities import FilterTuning
from seqpost._model.identity import Identity, Probe, Sketch
from seqpost._sampler.importance.flow_proposal import Flow, FlowProposal
from seqpost._sampler.importance.mixture_proposal import MixtureProposal
from seqpost._sampler.particles.proposal import Proposal
from seqpost._sampler.smc.design import MOVES, Cycle, InnerDesign, Mixture, Position, Step


def pack_design(design: InnerDesign) -> Tree:
    """Packs a design. Its steps become columns, and a mixture that many of them use is kept once."""
    steps = [step for cycle in design.cycles for step in cycle.steps]
    mixtures = list(dict.fromkeys(step.proposal for step in steps))
    mixture_numbers = {mixture: number for number, mixture in enumerate(mixtures)}
    return {
        "model": pack_identity(design.model),
        "settings": dataclasses.asdict(design.settings),
        "dates": list(design.dates),
        "stops": list(design.stops),
        "positions": np.array([cycle.position for cycle in design.cycles], dtype=float),
        "step_counts": np.array([len(cycle.steps) for cycle in design.cycles], dtype=int),
        "moves": np.array([MOVES.index(step.move) for step in steps], dtype=int),
        "step_sizes": np.array([step.size for step in steps], dtype=float),
        "step_proposals": np.array([mixture_numbers[step.proposal] for step in steps], dtype=int),
        "proposals": pack_mixtures(mixtures),
        "importance": pack_proposals(design.proposals),
        "from_draws": design.from_draws,
        "tempering": design.tempering,
        "guide": list(design.guide),
        "origin": design.origin,
        "warnings": list(design.warnings),
    }


def unpack_design(tree: Tree) -> InnerDesign:
    """Reverses `pack_design`."""
    return InnerDesign(
        model=unpack_identity(tree["model"]),
        settings=Settings(**tree["settings"]),
        dates=tuple(tree["dates"]),
        stops=tuple(tree["stops"]),
        cycles=_unpack_cycles(tree),
        proposals=unpack_proposals(tree["importance"]),
        from_draws=tree["from_draws"],
        tempering=tree["tempering"],
        guide=tuple(tree["guide"]),
        origin=tree["origin"],
        warnings=tuple(tree["warnings"]),
    )


def _unpack_cycles(design: Tree) -> tuple[Cycle, ...]:
    """Deals the columns of steps out to the cycles, in order."""
    mixtures = unpack_mixtures(design["proposals"])
    columns = zip(design["moves"], design["step_sizes"], design["step_proposals"], strict=True)
    steps = (Step(MOVES[move], float(size), mixtures[number]) for move, size, number in columns)
    cycles = []
    for (done, stop, power), count in zip(design["positions"], design["step_counts"], strict=True):
        position = Position(int(done), int(stop), float(power))
        cycles.append(Cycle(position, tuple(islice(steps, count))))
    return tuple(cycles)


def pack_identity(identity: Identity) -> Tree:
    """Packs a model's identity. It has a key for a tuning or a sketch only if the model has one."""
    tree: Tree = {
        "name": identity.name,
        "size": identity.size,
        "prior": identity.prior,
        "data": identity.data,
        "probe": identity.probe._asdict() if identity.probe else None,
    }
    if identity.tuning:
        tree["tuning"] = identity.tuning._asdict()
    if identity.sketch:
        tree["sketch"] = identity.sketch._asdict()
    return tree


def unpack_identity(tree: Tree) -> Identity:
    """Reverses `pack_identity`."""
    return Identity(
        name=tree["name"],
        size=tree["size"],
        prior=tree["prior"],
        data=tree["data"],
        probe=Probe(**tree["probe"]) if tree["probe"] else None,
        tuning=FilterTuning(**tree["tuning"]) if "tuning" in tree else None,
        sketch=Sketch(**tree["sketch"]) if "sketch" in tree else None,
    )


def pack_proposals(proposals: Sequence[Proposal]) -> Tree:
    """Packs importance sampling's proposals: the plain fields of each, and then their arrays."""
    plain, mixtures, flows = [], [], {}
    for proposal in proposals:
        fields = _fields_of(proposal)
        if proposal.simulated:
            fields["simulated"] = dataclasses.astuple(proposal.simulated)
        if isinstance(proposal, FlowProposal):
            own_flows = enumerate(fields.pop("flows"))
            flows[str(proposal.count)] = {str(place): _fields_of(flow) for place, flow in own_flows}
        else:
            mixtures.append(fields.pop("mixture"))
        plain.append(fields)
    return {"fields": plain, "mixtures": pack_mixtures(mixtures), "flows": flows}


def unpack_proposals(tree: Tree) -> tuple[Proposal, ...]:
    """Reverses `pack_proposals`."""
    mixtures = iter(unpack_mixtures(tree["mixtures"]))
    proposals: list[Proposal] = []
    for fields in map(dict, tree["fields"]):
        if fields.get("simulated"):
            fields["simulated"] = Estimate(*fields["simulated"])
        if flows := tree["flows"].get(str(fields["count"])):
            proposals.append(FlowProposal(flows=tuple(Flow(**f) for f in flows.values()), **fields))
        else:
            proposals.append(MixtureProposal(mixture=next(mixtures), **fields))
    return tuple(proposals)


def _fields_of(record: Any) -> Tree:
    """Returns a dataclass's fields by name, with NumPy's scalars as Python's, which JSON can hold."""
    fields = {field.name: getattr(record, field.name) for field in dataclasses.fields(record)}
    return {
        name: one.item() if isinstance(one, np.generic) else one for name, one in fields.items()
    }


def pack_mixtures(mixtures: list[Mixture]) -> Tree:
    """Packs mixtures into two long arrays, because a design may hold thousands of small ones."""
    shapes = [[*mixture.means.shape, mixture.dof] for mixture in mixtures]
    numbers = [np.empty(0)]
    for mixture in mixtures:
        numbers += [mixture.weights.ravel(), mixture.means.ravel(), mixture.factors.ravel()]
    return {"shapes": np.array(shapes, dtype=int), "numbers": np.concatenate(numbers)}


def unpack_mixtures(tree: Tree) -> list[Mixture]:
    """Reverses `pack_mixtures`."""
    start = 0

    def next_array(*shape: int) -> np.ndarray:
        nonlocal start
        numbers: np.ndarray = tree["numbers"][start : start + math.prod(shape)]
        start += math.prod(shape)
        return numbers.reshape(shape)

    mixtures = []
    for folds, components, dims, dof in tree["shapes"].tolist():
        weights = next_array(folds, components)
        means = next_array(folds, components, dims)
        factors = next_array(folds, components, dims, dims)
        mixtures.append(Mixture(weights, means, factors, dof))
    return mixtures
