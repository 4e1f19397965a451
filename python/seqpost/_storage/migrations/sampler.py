"""Takes the default sampler's designs, results and checkpoints from format 3 to format 4.

In format 3 the simulator always ran first, and a design had proposals all along the predictive
record. It kept flows apart from mixtures, as "transports".
"""

import math

import numpy as np

from seqpost._ground.types import Tree
from seqpost._sampler.smc import row_errors

from ..designs import pack_mixtures, unpack_mixtures

# These were the columns of a design's table of mixture proposals.
_COLUMNS = {
    "count": int,
    "steps": int,
    "step_size": float,
    "variance": float,
    "rounds": int,
    "unreached": float,
}


def upgrade_design(design: Tree) -> None:
    """Puts a design's mixtures or flows in one list."""
    transports, by_flow = design.pop("transports"), design.pop("by_flow")
    del design["shortcut"]
    design["importance"] = _flows(transports) if by_flow else _mixtures(design["importance"])


def _mixtures(packed: Tree) -> Tree:
    """Returns the frozen proposals, which leaves out the record's. If none is frozen, all are kept."""
    rows = [
        {name: kind(number) for (name, kind), number in zip(_COLUMNS.items(), row, strict=True)}
        for row in packed["numbers"].tolist()
    ]
    mixtures = unpack_mixtures(packed["mixtures"])
    kept = [place for place, row in enumerate(rows) if row["rounds"]] or range(len(rows))
    kept = sorted(kept, key=lambda place: rows[place]["count"])
    return {
        "fields": [rows[place] for place in kept],
        "mixtures": pack_mixtures([mixtures[place] for place in kept]),
        "flows": {},
    }


def _flows(transports: Tree) -> Tree:
    """Returns each transport as a proposal of one flow, which now holds its own trajectory's sizes."""
    fields, flows = [], {}
    for transport in transports.values():
        sizes = {"step_size": transport.pop("step_size"), "leapfrog_steps": transport.pop("leaps")}
        flows[str(transport["count"])] = {"0": transport.pop("flow") | sizes}
        fields.append(transport)
    return {"fields": fields, "mixtures": pack_mixtures([]), "flows": flows}


def upgrade_state(state: Tree, is_importance_sampled: bool) -> None:
    """Keeps a checkpoint's proposals and draws. Its designs must have been upgraded already."""
    simulated, frozen = state.pop("simulated", None), state.pop("frozen", None)
    learnt = state.pop("learnt", None)
    state.pop("record", None)
    if not is_importance_sampled:
        if totals := state.get("totals"):
            # The groups that are still to run will show how the rows' errors go together.
            shape = row_errors.COLUMNS, 2, np.size(totals.get("firsts"))
            totals["by_column"] = np.full(shape, -np.inf)
        return
    state.pop("run", None)
    state.pop("totals", None)
    if frozen:
        state["proposals"] = frozen["importance"]
    elif learnt and len(learnt["numbers"]):
        state["proposals"] = _mixtures(learnt)
    elif simulated:
        state["proposals"] = simulated["plan"]["importance"]


def upgrade_results(results: Tree, design: Tree) -> None:
    """Marks no row as rough, gives none errors by group, and notes where log ML is known."""
    record = results["predictive"]
    record["rough"] = np.zeros(len(record["observations"]), int)
    record["errors"] = row_errors.no_errors(len(record["observations"]))
    results["log_mls"], results["log_edge"] = {}, []
    if not design["settings"]["evidence"]:
        return
    is_in_blocks = len(record["observations"]) < design["model"]["size"]
    if is_in_blocks:
        # That is how a block is now told from an observation that has been predicted.
        record["rss"] = np.full(len(record["observations"]), np.nan)
    results["log_mls"] = _known_log_mls(results, is_in_blocks)


def _known_log_mls(results: Tree, is_in_blocks: bool) -> Tree:
    """Returns log ML under the whole prior: at the start, the burn-in, each block's end and the end."""
    record, (value, nse, groups) = results["predictive"], results["estimates"]["log_ml"]
    log_share = results["log_share"][0] if results["log_share"] else 0.0
    ends, totals = record["observations"].tolist(), (record["log_pl"].cumsum() + log_share).tolist()
    known = {0: [0.0, 0.0, groups]}
    if is_in_blocks:
        # A block's NSE includes that of log ML at its end, and so bounds it.
        blocks = zip(ends, totals, record["nse"].tolist(), strict=True)
        known |= {end: [total, bound, groups] for end, total, bound in blocks}
    known[ends[-1]] = [totals[-1], nse, groups]
    if results["burn_in"]:
        # The log score was the difference from log ML at the burn-in.
        score, score_nse, _ = results["estimates"]["log_score"]
        own_nse = math.sqrt(max(score_nse**2 - nse**2, 0))
        known.setdefault(results["burn_in"], [value - score + log_share, own_nse, groups])
    return {str(count): estimate for count, estimate in known.items()}
