"""The work of `seqpost pool`, and what the commands for a fit do differently for a pool."""

from pathlib import Path
from typing import Any

import seqpost as sp
from seqpost._api.pool import inner_pool
from seqpost._ground.errors import one_of
from seqpost._readers.command_line import Request
from seqpost._results.pool import display
from seqpost._results.pool.past import naming
from seqpost._results.pool.pooled import RULES

from . import inputs, models, output
from .messages import telling_notes


def make(
    files: list[Path],
    names: list[str],
    formulas: list[str],
    weights: str,
    drop_missing: bool,
    flags: dict[str, Any],
) -> sp.Pool:
    """Pools several saved fits, or else fits the named models to one data file and pools those."""
    one_of("--weights", weights, RULES)
    if len(files) > 1:
        unused = flags | {"drop_missing": drop_missing}
        del unused["burn_in"]
        burn_in = inputs.parse_when(flags["burn_in"])
        return sp.pool(inputs.load_rivals(files, names, formulas, unused), weights, burn_in=burn_in)
    if max(len(names), len(formulas)) < 2:
        raise sp.InputError("a pool needs several saved fits, or a data file and several --model")
    request = inputs.make_request(files[0], flags, drop_missing=drop_missing)
    rivals, table = models.build_rivals(request, names, formulas)
    with inputs.sampling_arguments(flags) as arguments, telling_notes(table):
        return sp.pool(rivals, weights, **arguments)


def update(old: sp.Pool, request: Request, **where: Any) -> sp.Pool:
    """Continues each of the pool's fits over the file, which each reads as it read its own."""
    rows = {}
    for name, fit in old.fits.items():
        with naming(name):
            rows[name], was_read = models.read_update(fit, request)
    with telling_notes(was_read):
        return old.update(rows, **where)


def save_and_show(
    pool: sp.Pool,
    as_json: bool,
    out: Path | None,
    report: Path | None,
    table: Path | None = None,
    plot: Path | None = None,
) -> None:
    """Writes the files that were asked for, and prints the pool even if one cannot be written."""
    try:
        if out:
            output.save(pool, out, "pool")
        if report:
            output.write_report(pool, report)
        if table:
            output.write_csv(pool.predictive, table)
        if plot:
            output.write_png(pool.plot, plot)
    finally:
        if as_json:
            output.show_json(display.as_json(inner_pool(pool)))
        else:
            print(pool)
