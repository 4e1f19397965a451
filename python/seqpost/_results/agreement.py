"""Whether models are of the same observations under the same measure, as a Bayes factor needs."""

import dataclasses
import itertools
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from seqpost._data.calendar import date_text
from seqpost._ground.errors import InputError
from seqpost._ground.types import Floats
from seqpost._model.inner import InnerModel
from seqpost._model.measure import Measure
from seqpost._sampler.run.inner_fit import InnerFit

from .same_rows import are_paired_alike, evidence_of_other_rows, varying_regressors

# Values that differ by less than this share of their series' SD are the same, as a copy in single
# precision is.
_ROUNDING = 1e-5


class Disagreement(Exception):
    """Its text follows the two models' names."""


class _Sample(NamedTuple):
    """A model's rows, without those in which nothing was observed."""

    name: str
    size: int
    dates: pd.DatetimeIndex | None
    measure: Measure | None


def require_agreement(entries: Mapping[str, InnerFit | InnerModel]) -> list[str]:
    """Raises where two differ. Gives the names of those whose data are hidden, and so unchecked."""
    samples = [_sample(str(name), entry) for name, entry in entries.items()]
    for a, b in itertools.combinations(samples, 2):
        try:
            _compare(a, b)
        except Disagreement as reason:
            raise InputError(f"{a.name} and {b.name} {reason}") from None
    return [one.name for one in samples if one.measure is None and len(samples) > 1]


def observed_rows(measure: Measure) -> np.ndarray:
    """Which rows add to the likelihood. One model may leave out a row that another marks missing."""
    is_seen = ~np.isnan(measure.outcomes).all(axis=1)
    return np.asarray(is_seen if measure.weights is None else is_seen & (measure.weights > 0))


def in_one_order(a: Measure, b: Measure) -> bool:
    """Whether two that agree do so row by row, and not only as sets of rows."""
    a, b = _observed(a), _observed(b)
    x, y = a.identity, b.identity
    # Sorted outcomes are alike in place however the rows that tie are shuffled.
    is_shuffled = x and y and x.has_labels_of(y) and (x.labels != y.labels).any()
    if is_shuffled and _agree_by_label(a, b):
        return False
    return _in_place(*_in_one_coding(a, b)) is None


def _differ(trait: str, remedy: str) -> Disagreement:
    return Disagreement(f"have different {trait}, so they have no Bayes factor. {remedy}")


def _observed(measure: Measure) -> Measure:
    """With only the rows that count, and with censoring and weights spelt out."""
    return _at(measure, np.flatnonzero(observed_rows(measure)))


def _at(measure: Measure, kept: np.ndarray) -> Measure:
    return dataclasses.replace(
        measure,
        identity=measure.identity and measure.identity.only(kept),
        outcomes=measure.outcomes[kept],
        censoring=np.zeros(len(kept)) if measure.censoring is None else measure.censoring[kept],
        weights=np.ones(len(kept)) if measure.weights is None else measure.weights[kept],
        trials=_trials(measure, kept),
        regressors=measure.regressors and {k: v[kept] for k, v in measure.regressors.items()},
    )


def _trials(measure: Measure, kept: np.ndarray) -> Floats | None:
    if measure.trials is not None:
        return np.asarray(measure.trials[kept])
    return np.ones(len(kept)) if len(measure.categories) == 2 else None


def _sample(name: str, entry: InnerFit | InnerModel) -> _Sample:
    model = entry.model if isinstance(entry, InnerFit) else entry
    size = entry.results.size if isinstance(entry, InnerFit) else entry.size
    dates, measure = entry.dates, None if model is None else model.measure()
    if measure is None:
        return _Sample(name, size, dates, None)
    kept = observed_rows(measure)
    dates = dates[kept] if dates is not None and len(dates) == len(kept) else None
    return _Sample(name, size, dates, _observed(measure))


def _compare(a: _Sample, b: _Sample) -> None:
    if a.measure is None or b.measure is None:
        # A black-box likelihood has size 1, whatever its data.
        if a.size != b.size and min(a.size, b.size) > 1:
            raise _other_rows(a.size, b.size)
        if a.dates is not None and b.dates is not None and len(a.dates) == len(b.dates):
            _compare_dates(a.dates, b.dates)
        return
    x, y = _in_one_coding(a.measure, b.measure)
    if (reason := _in_place(x, y)) and not (
        _agree_by_label(a.measure, b.measure) or _agree_as_sets(x, y)
    ):
        raise reason
    if a.dates is not None and b.dates is not None:
        _compare_dates(a.dates, b.dates)
    if evidence := evidence_of_other_rows(x, y):
        raise _differ(
            f"rows ({evidence}), though their outcomes match",
            "Fit both to one frame, with one index. If missing='drop' took other rows from each, "
            "first drop those that either lacks, as in data.dropna(subset=[...])",
        )
    _compare_kinds(a.name, x, b.name, y)


def _other_rows(one: int, other: int) -> Disagreement:
    return _differ(
        f"numbers of observations ({one:,} and {other:,})",
        "Give them the same rows. Lags, a presample or a diffuse start use up the first ones, and "
        "missing='drop' drops those that lack a regressor, so trim the other model's data to match",
    )


def _compare_dates(a: pd.DatetimeIndex, b: pd.DatetimeIndex) -> None:
    if len(a) == len(b) and (is_other := np.asarray(a != b)).any():
        row = int(is_other.argmax())
        raise _differ(
            f"dates ({date_text(a[row])} and {date_text(b[row])} at observation {row + 1:,})",
            "Give them the same index",
        )


def _same(a: Floats, b: Floats) -> np.ndarray:
    tolerance = _ROUNDING * np.nanstd(a) if np.isfinite(a).any() else 0
    return np.asarray(np.isclose(a, b, 1e-12, tolerance, equal_nan=True))


def _in_one_coding(a: Measure, b: Measure) -> tuple[Measure, Measure]:
    """With b's series in a's order, and with categories numbered alike."""
    x, y = a.outcomes, b.outcomes
    if x.shape != y.shape and x.size == y.size and 1 in (x.shape[1], y.shape[1]):
        # A table's values may be one long column to another model.
        return _as_one_column(a), _as_one_column(b)
    if x.shape[1] == y.shape[1] == 1 and (a.categories or b.categories):
        return _in_one_numbering(a, b)
    if x.shape != y.shape:
        return a, b
    unused, order = list(range(y.shape[1])), []
    for column in x.T:
        order.append(max(unused, key=lambda j: _same(column, y[:, j]).sum()))
        unused.remove(order[-1])
    return a, dataclasses.replace(b, outcomes=y[:, order])


def _as_one_column(measure: Measure) -> Measure:
    if measure.outcomes.shape[1] == 1:
        return measure
    column = measure.outcomes.reshape(-1, 1)
    return _observed(dataclasses.replace(measure, outcomes=column, censoring=None, weights=None))


def _labels(measure: Measure) -> np.ndarray:
    codes, values = pd.factorize(measure.outcomes[:, 0])
    names = [measure.categories[int(v)] if measure.categories else f"{v:.17g}" for v in values]
    return np.asarray(np.array(names)[codes])


def _in_one_numbering(a: Measure, b: Measure) -> tuple[Measure, Measure]:
    """A probability is the same whichever category is the base, and whatever each is called."""
    x, y = _labels(a), _labels(b)
    codes = pd.factorize(x)[0], pd.factorize(y)[0]
    if not np.array_equal(*codes):
        joint = pd.factorize(np.concatenate([x, y]))[0]
        codes = joint[: len(x)], joint[len(x) :]
    return (
        dataclasses.replace(a, outcomes=codes[0][:, None].astype(float)),
        dataclasses.replace(b, outcomes=codes[1][:, None].astype(float)),
    )


def _in_place(a: Measure, b: Measure) -> Disagreement | None:
    """How they differ, row by row."""
    (rows, series), (other_rows, other_series) = a.outcomes.shape, b.outcomes.shape
    if series != other_series:
        return _differ(
            f"outcomes ({series} series and {other_series})", "Each must explain all the series"
        )
    if rows != other_rows:
        return _other_rows(rows, other_rows)

    def where(is_same: np.ndarray) -> str:
        return f"in {np.sum(~is_same):,} of {rows:,} rows, first at observation {is_same.argmin() + 1:,}"

    is_same = np.all([_same(x, y) for x, y in zip(a.outcomes.T, b.outcomes.T, strict=True)], axis=0)
    if not is_same.all():
        return _differ(
            f"outcomes ({where(is_same)})",
            "Give them the same values, in the same units, and with the same ones missing",
        )
    traits = {
        "weights": "Give them the same weights=",
        "trials": "Give them the same trials=",
        "censoring": "A censored row has a probability and any other a density, so the ratio would "
        "change with the outcome's units. Give them the same event=, or the same limits; a Tobit "
        "compares only with models that censor the same rows",
    }
    for trait, remedy in traits.items():
        x, y = getattr(a, trait), getattr(b, trait)
        # A model of counts with no trials gives a probability to the same outcomes as a binomial.
        if x is not None and y is not None and (x != y).any():
            return _differ(f"{trait} ({where(x == y)})", remedy)
    return None


def _agree_by_label(a: Measure, b: Measure) -> bool:
    """Whether they agree in the order of their indexes, which a shuffle or a panel's lags hide."""
    if not (a.identity and b.identity):
        return False
    x, y = (
        np.argsort(a.identity.labels, kind="stable"),
        np.argsort(b.identity.labels, kind="stable"),
    )
    return _in_place(*_in_one_coding(_at(a, x), _at(b, y))) is None


def _agree_as_sets(a: Measure, b: Measure) -> bool:
    """Rows with no order may be shuffled, or collapsed into a table of counts."""
    varying = [varying_regressors(a), varying_regressors(b)]
    shared = sorted(varying[0] & varying[1])
    if not are_paired_alike(a, b):
        if a.regressors is None or b.regressors is None:
            return False
        # Two discrete outcomes can have the same counts, so a regressor must tie the rows together.
        if a.is_discrete and all(varying) and not shared:
            return False
    has_trials = a.trials is not None and b.trials is not None

    def tally(measure: Measure) -> Floats:
        assert measure.censoring is not None
        regressors = measure.regressors or {}
        columns = [measure.outcomes, measure.censoring, *(regressors[k] for k in shared)]
        if has_trials:
            columns.append(np.asarray(measure.trials))
        # Single precision, since a standardised regressor's last bits depend on the rows' order.
        rows = np.column_stack(columns).astype(np.float32)
        distinct, codes = np.unique(rows, axis=0, return_inverse=True)
        return np.column_stack([distinct, np.bincount(codes.ravel(), measure.weights)])

    x, y = tally(a), tally(b)
    return x.shape == y.shape and all(_same(*pair).all() for pair in zip(x.T, y.T, strict=True))


def _compare_kinds(name: str, a: Measure, other_name: str, b: Measure) -> None:
    """How the same outcomes are measured."""
    if {a.is_discrete, b.is_discrete} == {True, False}:
        discrete, continuous = (name, other_name) if a.is_discrete else (other_name, name)
        raise _differ(
            f"measures ({discrete} gives each outcome a probability, and {continuous} a density)",
            "Compare models of counts or categories only with others of that kind",
        )
    if a.is_prefiltered != b.is_prefiltered:
        raise _differ(
            f"data ({name if a.is_prefiltered else other_name} has prefilter, so it is given the "
            "sample's means, which the other must find)",
            "Turn prefilter off, and give the observed variables constants to estimate",
        )
    volumes = a.diffuse_log_volume, b.diffuse_log_volume
    remedy = (
        "A flat prior's height is arbitrary, and cancels only if both have it. Give each a proper "
        "start, or the same diffuse states in the same units"
    )
    if a.diffuse_states != b.diffuse_states:
        raise _differ(
            f"numbers of diffuse states ({a.diffuse_states} and {b.diffuse_states})", remedy
        )
    if volumes[0] is not None and volumes[1] is not None and abs(volumes[0] - volumes[1]) > 1e-6:
        raise _differ("diffuse states", remedy)
