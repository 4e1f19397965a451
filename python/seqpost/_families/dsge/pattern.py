"""Finds the rows of a model's solution that are nearly empty, whatever its parameters.

An equation with no lead gives its one unknown variable from the past, and from variables that were
found in the same way. That covers exogenous processes and the auxiliary variables of long lags. A
closed block of equations with leads is not used: another block's roots may be what determines it.
"""

from typing import NamedTuple

from .modfile.graph import Variable
from .modfile.system import System

# A row with more than this share of its entries is multiplied as a full one, which is quicker.
_SPARSE_SHARE = 1 / 3


class Pattern(NamedTuple):
    """The shape of the filter's transition, as `PartlySparse` in kalman_system.h takes it."""

    full_rows: int
    table: list[int]


def lags_that_matter(system: System) -> dict[Variable, set[int]]:
    """Returns, for each variable that the past alone gives, the lagged variables that it may need."""
    backward = []
    for equation in system.dynamic:
        dated = [found for found in equation.derivatives if found.variable in system.levels]
        if all(shift != 1 for _, shift in dated):
            present = {variable for variable, shift in dated if shift == 0}
            past = {system.levels[variable].place for variable, shift in dated if shift == -1}
            backward.append((present, past))

    known: dict[Variable, set[int]] = {}
    while True:
        before = len(known)
        for present, past in backward:
            unknown = present - known.keys()
            if len(unknown) == 1:
                known[unknown.pop()] = past.union(*(known.get(other, ()) for other in present))
        if len(known) == before:
            return known


def transition_pattern(system: System, filtered: int, error_states: int) -> Pattern:
    """Describes the transition of the first `filtered` variables, and of any errors after them."""
    known, most = lags_that_matter(system), _SPARSE_SHARE * len(system.lagged)
    sparse = {
        row: sorted(known[variable])
        for row, variable in enumerate(system.variables[:filtered])
        if variable in known and len(known[variable]) <= most
    }
    sparse |= {filtered + error: [] for error in range(error_states)}
    full = [row for row in range(filtered) if row not in sparse]
    if not full:
        # The kernel needs one.
        full = [0]
        del sparse[0]
    entries = [number for columns in sparse.values() for number in (len(columns), *columns)]
    return Pattern(len(full), [*full, *sparse, *entries])
