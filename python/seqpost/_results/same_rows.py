"""Whether two regressions used the same rows, by their frames' indexes and columns."""

import numpy as np
import pandas as pd

from seqpost._model.measure import Measure

# Outcomes that change from one row to the next less often than this could match by being sorted.
_FEW_CHANGES = 0.1


def varying_regressors(measure: Measure) -> set[str]:
    return {name for name, values in (measure.regressors or {}).items() if np.ptp(values)}


def are_paired_alike(a: Measure, b: Measure) -> bool:
    """Whether their frames share columns, and each goes with the outcomes alike in both."""
    agreement = a.identity.agreement(b.identity, paired=True) if a.identity and b.identity else {}
    return bool(agreement) and all(agreement.values())


def evidence_of_other_rows(a: Measure, b: Measure) -> str:
    """For two whose outcomes match: what shows that their rows differ, or "" if nothing does.

    Neither witness is enough alone. An index may have been reset, and a column may have been
    given other units.
    """
    x, y, size = a.identity, b.identity, len(a.outcomes)
    # A table of counts has rows of another kind, and outcomes with no ties identify their own.
    if not (x and y) or size != len(b.outcomes) or len(np.unique(a.outcomes)) == size:
        return ""
    agreement = x.agreement(y)
    changed = [name for name, agrees in agreement.items() if not agrees]
    # A label that repeats, as a panel's year does, can match though the row is another.
    is_ambiguous = x.has_labels_of(y) and len(np.unique(x.labels)) < size
    if not (x.is_renumbered or y.is_renumbered or is_ambiguous):
        if x.has_labels_of(y) or (agreement and not changed):
            return ""
        others = (
            pd.Series(x.labels).value_counts().sub(pd.Series(y.labels).value_counts(), fill_value=0)
        )
        return f"by the index, {others.clip(lower=0).sum():,.0f} of {size:,} in each are not in the other"
    if _columns_show_other_rows(a, b, changed, len(agreement), x.has_labels_of(y)):
        return f"they have other values of {', '.join(changed[:4])}"
    return ""


def _columns_show_other_rows(
    a: Measure, b: Measure, changed: list[str], shared: int, has_same_labels: bool
) -> bool:
    """Where the labels cannot tell. Of so many `shared` columns, those `changed` have other values."""
    one, other = a.regressors or {}, b.regressors or {}
    # New units leave a regressor's ranks as they were, and other rows do not.
    ranked_alike = {
        name: pd.Series(one[name]).rank().equals(pd.Series(other[name]).rank())
        for name in varying_regressors(a) & varying_regressors(b)
    }
    has_moved = len(changed) > 1 and not all(ranked_alike.get(name, True) for name in changed)
    is_sorted = np.count_nonzero(np.diff(a.outcomes[:, 0])) < _FEW_CHANGES * len(a.outcomes)
    most_differ = 2 * len(changed) >= max(shared, 1) and not any(ranked_alike.values())
    if has_same_labels:
        return bool(is_sorted and most_differ and has_moved)
    # A designed experiment repeats its pattern of discrete outcomes without being sorted.
    return bool((is_sorted and most_differ) or (a.is_discrete and has_moved))
