"""Tells whether two regressions used the same rows, from their frames' indexes and columns.

Discrete outcomes can match by chance or by design, as when two models each dropped five different
rows of a treated group. So matching outcomes alone do not show that the rows are the same.
"""

import numpy as np
import pandas as pd

from seqpost._model.measure import Measure

# Outcomes that change from one row to the next less often than this could match by being sorted.
_FEW_CHANGES = 0.1
# A message names at most so many columns.
_MOST_NAMED = 4


def varying_regressors(measure: Measure) -> set[str]:
    """Returns the names of the regressors that are not constant."""
    return {name for name, values in (measure.regressors or {}).items() if np.ptp(values)}


def are_paired_alike(a: Measure, b: Measure) -> bool:
    """Whether the frames share columns, and each column goes with the outcomes alike in both."""
    if not (a.identity and b.identity):
        return False
    agreement = a.identity.agreement(b.identity, paired=True)
    return bool(agreement) and all(agreement.values())


def evidence_of_other_rows(a: Measure, b: Measure) -> str:
    """Returns what shows that two models with matching outcomes used different rows, or else "".

    Neither the index nor the columns can show it alone. An index may have been reset, and a column
    may have been given other units.
    """
    rows, other_rows, size = a.identity, b.identity, len(a.outcomes)
    if not (rows and other_rows):
        return ""
    # A table of counts has rows of another kind, and outcomes with no ties identify their own rows.
    if size != len(b.outcomes) or len(np.unique(a.outcomes)) == size:
        return ""

    agreement = rows.agreement(other_rows)
    changed = [name for name, agrees in agreement.items() if not agrees]
    has_same_labels = rows.has_labels_of(other_rows)
    # A label that repeats, as a panel's year does, can match though the row is another.
    labels_repeat = has_same_labels and len(np.unique(rows.labels)) < size
    if rows.is_renumbered or other_rows.is_renumbered or labels_repeat:
        if _columns_show_other_rows(a, b, changed, len(agreement), has_same_labels):
            return f"they have other values of {', '.join(changed[:_MOST_NAMED])}"
        return ""

    if has_same_labels or (agreement and not changed):
        return ""
    counts = pd.Series(rows.labels).value_counts()
    surplus = counts.sub(pd.Series(other_rows.labels).value_counts(), fill_value=0)
    unmatched = surplus.clip(lower=0).sum()
    return f"by the index, {unmatched:,.0f} of {size:,} in each are not in the other"


def _columns_show_other_rows(
    a: Measure, b: Measure, changed: list[str], shared_count: int, has_same_labels: bool
) -> bool:
    """Whether the columns show that the rows differ, where the labels cannot tell.

    The frames have `shared_count` columns in common, and those in `changed` have other values.
    """
    regressors, other_regressors = a.regressors or {}, b.regressors or {}
    # New units leave a regressor's ranks as they were, and other rows do not.
    is_ranked_alike = {
        name: pd.Series(regressors[name]).rank().equals(pd.Series(other_regressors[name]).rank())
        for name in varying_regressors(a) & varying_regressors(b)
    }
    ranks_changed = not all(is_ranked_alike.get(name, True) for name in changed)
    rows_moved = len(changed) > 1 and ranks_changed
    most_differ = 2 * len(changed) >= max(shared_count, 1) and not any(is_ranked_alike.values())
    is_sorted = np.count_nonzero(np.diff(a.outcomes[:, 0])) < _FEW_CHANGES * len(a.outcomes)
    if has_same_labels:
        return bool(is_sorted and most_differ and rows_moved)
    # A designed experiment repeats its pattern of discrete outcomes without being sorted.
    return bool((is_sorted and most_differ) or (a.is_discrete and rows_moved))
