"""An unfinished run, as a checkpoint holds it."""

from collections.abc import Callable
from typing import Any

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
from .results import pack_results, pack_simulation, unpack_results, unpack_simulation


def _pack_by_date(parts: dict[int, Any]) -> Tree:
    return {str(count): part._asdict() for count, part in parts.items()}


def _unpack_by_date(tree: Tree, kind: Callable[..., Any]) -> dict[int, Any]:
    return {int(count): kind(**part) for count, part in tree.items()}


def _pack_adaptation(adaptation: Adaptation) -> Tree:
    design, moves, endings = adaptation
    fitted = {"fitted": pack_mixtures([moves.fitted])} if moves.fitted else {}
    return {"plan": pack_design(design), "moves": moves._asdict() | fitted, "endings": endings}


def _unpack_adaptation(tree: Tree) -> Adaptation:
    moves = tree["moves"]
    fitted = unpack_mixtures(moves["fitted"])[0] if moves.get("fitted") else None
    endings = [Ending(left, bool(met)) for left, met in tree["endings"]]
    return Adaptation(unpack_design(tree["plan"]), MoveState(**moves | {"fitted": fitted}), endings)


def _pack_run(run: Snapshot) -> Tree:
    tree, record = dict(vars(run)), dict(vars(run.record))
    reports, adaptation = _pack_by_date(record.pop("reports")), tree.pop("adaptation")
    return tree | {
        "record": {name: rows.array() for name, rows in record.items()} | {"reports": reports},
        "policy": _pack_adaptation(adaptation) if adaptation else {},
    }


def _unpack_run(tree: Tree) -> Snapshot:
    fields, record = dict(tree), dict(tree["record"])
    reports, policy = _unpack_by_date(record.pop("reports"), GroupMoments), fields.pop("policy")
    fields["position"] = Position(*tree["position"])
    fields["record"] = Record(
        **{name: Rows(rows) for name, rows in record.items()}, reports=reports
    )
    return Snapshot(**fields, adaptation=_unpack_adaptation(policy) if policy else None)


def _pack_totals(totals: Totals) -> Tree:
    tree = vars(totals) | {"reports": _pack_by_date(totals.reports)}
    tree["device"], tree["note"] = tree.pop("devices"), tree.pop("notes")
    return tree


def _unpack_totals(tree: Tree) -> Totals | None:
    if not tree["added"]:
        return None
    fields: Tree = tree | {"reports": _unpack_by_date(tree["reports"], GroupMoments)}
    fields["devices"], fields["notes"] = tuple(fields.pop("device")), tuple(fields.pop("note"))
    return Totals(**fields)


# For each field of a `State`: its name in a file, and how it gets there and back.
_PARTS: dict[str, tuple[str, Callable[[Any], Any], Callable[[Any], Any]]] = {
    "first_pass": ("first_pass", pack_results, unpack_results),
    "run": ("run", _pack_run, _unpack_run),
    "totals": ("totals", _pack_totals, _unpack_totals),
    "simulated": ("simulated", pack_simulation, unpack_simulation),
    "learnt": ("learnt", pack_proposals, unpack_proposals),
    "frozen": ("frozen", pack_design, unpack_design),
    "drawn": ("by_date", _pack_by_date, lambda tree: _unpack_by_date(tree, Drawn)),
    "cloud": ("cloud", lambda array: array, lambda array: array),
    "record": ("record", lambda array: array, lambda array: array),
}


def pack_state(state: State) -> Tree:
    parts = {field: value for field, value in vars(state).items() if value is not None}
    return {key: pack(parts[field]) for field, (key, pack, _) in _PARTS.items() if field in parts}


def unpack_state(tree: Tree) -> State:
    return State(
        **{field: unpack(tree[key]) for field, (key, _, unpack) in _PARTS.items() if key in tree}
    )
