"""Packs an unfinished run into a checkpoint's tree, and unpacks it."""

from collections.abc import Callable
from typing import Any, NamedTuple

from seqpost._ground.types import Tree
from seqpost._sampler.importance.estimating import Drawn
from seqpost._sampler.run.observers import State
from seqpost._sampler.smc.design import Position
from seqpost._sampler.smc.moves import MoveState
from seqpost._sampler.smc.policies import Adaptation, Ending
from seqpost._sampler.smc.record import GroupMoments, Record, Rows
from seqpost._sampler.smc.simulator import Snapshot
from seqpost._sampler.smc.totals import Totals

from .designs import (
    pack_design,
    pack_mixtures,
    pack_proposals,
    unpack_design,
    unpack_mixtures,
    unpack_proposals,
)
from .results import pack_results, unpack_results


def pack_state(state: State) -> Tree:
    """Packs each part of the state that the run has reached."""
    return {
        part.key: part.pack(getattr(state, part.field))
        for part in _PARTS
        if getattr(state, part.field) is not None
    }


def unpack_state(tree: Tree) -> State:
    """Reverses `pack_state`."""
    fields = {part.field: part.unpack(tree[part.key]) for part in _PARTS if part.key in tree}
    return State(**fields)


def _pack_by_date(records: dict[int, Any]) -> Tree:
    """Packs named tuples that are keyed by a count of observations. JSON needs text for a key."""
    return {str(count): record._asdict() for count, record in records.items()}


def _unpack_by_date(tree: Tree, record_type: Callable[..., Any]) -> dict[int, Any]:
    return {int(count): record_type(**fields) for count, fields in tree.items()}


def _pack_adaptation(adaptation: Adaptation) -> Tree:
    """Packs what the adaptive policy has decided so far."""
    design, move_state, endings = adaptation
    moves = move_state._asdict()
    if move_state.fitted:
        moves["fitted"] = pack_mixtures([move_state.fitted])
    return {"plan": pack_design(design), "moves": moves, "endings": endings}


def _unpack_adaptation(tree: Tree) -> Adaptation:
    moves = dict(tree["moves"])
    if moves.get("fitted"):
        moves["fitted"] = unpack_mixtures(moves["fitted"])[0]
    else:
        moves["fitted"] = None
    endings = [Ending(left, bool(was_met)) for left, was_met in tree["endings"]]
    return Adaptation(unpack_design(tree["plan"]), MoveState(**moves), endings)


def _pack_record(record: Record) -> Tree:
    """Packs what the simulator has recorded: rows of numbers, and the moments at each date."""
    tables = dict(vars(record))
    reports = tables.pop("reports")
    tree = {name: rows.array() for name, rows in tables.items()}
    return tree | {"reports": _pack_by_date(reports)}


def _unpack_record(tree: Tree) -> Record:
    arrays = dict(tree)
    reports = _unpack_by_date(arrays.pop("reports"), GroupMoments)
    return Record(**{name: Rows(array) for name, array in arrays.items()}, reports=reports)


def _pack_snapshot(snapshot: Snapshot) -> Tree:
    """Packs a batch of groups between two cycles. A replay's has an empty policy."""
    tree = dict(vars(snapshot))
    adaptation = tree.pop("adaptation")
    tree["record"] = _pack_record(snapshot.record)
    tree["policy"] = _pack_adaptation(adaptation) if adaptation else {}
    return tree


def _unpack_snapshot(tree: Tree) -> Snapshot:
    fields = dict(tree)
    policy = fields.pop("policy")
    fields["position"] = Position(*tree["position"])
    fields["record"] = _unpack_record(tree["record"])
    fields["adaptation"] = _unpack_adaptation(policy) if policy else None
    return Snapshot(**fields)


def _pack_totals(totals: Totals) -> Tree:
    """Packs the sums over the batches that a replay has finished."""
    tree = dict(vars(totals))
    tree["reports"] = _pack_by_date(totals.reports)
    tree["device"] = tree.pop("devices")
    tree["note"] = tree.pop("notes")
    return tree


def _unpack_totals(tree: Tree) -> Totals | None:
    if not tree["added"]:
        return None
    fields = dict(tree)
    fields["reports"] = _unpack_by_date(tree["reports"], GroupMoments)
    fields["devices"] = tuple(fields.pop("device"))
    fields["notes"] = tuple(fields.pop("note"))
    return Totals(**fields)


def _unchanged(array: Any) -> Any:
    return array


class _Part(NamedTuple):
    """A field of `State`, its key in a file, and the functions that take it there and back."""

    field: str
    key: str
    pack: Callable[[Any], Any]
    unpack: Callable[[Any], Any]


_PARTS = (
    _Part("first_pass", "first_pass", pack_results, unpack_results),
    _Part("run", "run", _pack_snapshot, _unpack_snapshot),
    _Part("totals", "totals", _pack_totals, _unpack_totals),
    _Part("proposals", "proposals", pack_proposals, unpack_proposals),
    _Part("drawn", "by_date", _pack_by_date, lambda tree: _unpack_by_date(tree, Drawn)),
    _Part("cloud", "cloud", _unchanged, _unchanged),
)
