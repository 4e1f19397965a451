"""Checks that models are of the same observations under the same measure, as a Bayes factor needs.

Two models agree if their outcomes match row by row, or in the order of their indexes, or as sets of
rows. They must then also have the same dates, and measure the outcomes in the same way.
"""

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
from seqpost._model.late_values import edge_after_sample, published
from seqpost._model.measure import Measure
from seqpost._sampler.run.inner_fit import InnerFit

from .same_rows import are_paired_alike, evidence_of_other_rows, varying_regressors

# Values that differ by less than this share of their series' SD are the same, as a copy in single
# precision is.
_ROUNDING = 1e-5
# Log volumes of diffuse states that differ by less than this do so only by rounding.
_VOLUME_ROUNDING = 1e-6
# What else each row must share, by its field in `Measure`, with what to do where it does not.
_ROW_TRAITS = {
    "weights": "Give them the same weights=",
    "trials": "Give them the same trials=",
    "censoring": "A censored row has a probability and any other a density, so the ratio would "
    "change with the outcome's units. Give them the same event=, or the same limits; a Tobit "
    "compares only with models that censor the same rows",
    "upper": "Give them the same upper=",
    "entry": "A row that entered late is taken as given to have lasted until then, so the models "
    "would explain different things. Give them the same entry=",
}
# These traits are times, which another model may have rounded.
_TIMES = ("upper", "entry")


class _Disagreement(Exception):
    """Two models differ in `trait`. `remedy` says how to make them agree."""

    def __init__(self, trait: str, remedy: str) -> None:
        super().__init__(trait, remedy)
        self.trait, self.remedy = trait, remedy


class _Sample(NamedTuple):
    """A model's data, without the rows in which nothing was observed."""

    name: str
    size: int
    dates: pd.DatetimeIndex | None
    # None where the model does not show its data.
    measure: Measure | None


def require_agreement(
    entries: Mapping[str, InnerFit | InnerModel], for_pool: bool = False
) -> list[str]:
    """Raises where two models differ, and returns the names of any whose data cannot be checked.

    A pool leaves out the rows of a diffuse start, and any edge that follows the sample. So its
    models need not have the same ones.
    """
    consequence = "cannot be pooled" if for_pool else "have no Bayes factor"
    samples = [_sample_of(str(name), entry, for_pool) for name, entry in entries.items()]
    for a, b in itertools.combinations(samples, 2):
        try:
            _compare(a, b)
            if a.measure and b.measure and not for_pool:
                _compare_diffuse_states(a.measure, b.measure)
        except _Disagreement as reason:
            raise InputError(
                f"{a.name} and {b.name} have different {reason.trait}, so they {consequence}. {reason.remedy}"
            ) from None
    if len(samples) == 1:
        return []
    return [one.name for one in samples if not (one.measure and one.measure.is_covered)]


def observed_rows(measure: Measure) -> np.ndarray:
    """Returns which rows add to the likelihood.

    Only those are compared, since one model may leave out a row that another marks as missing.
    """
    is_seen = ~np.isnan(measure.outcomes).all(axis=1)
    return np.asarray(is_seen if measure.weights is None else is_seen & (measure.weights > 0))


def in_one_order(a: Measure, b: Measure) -> bool:
    """Whether two measures that agree do so row by row, and not only as sets of rows."""
    a, b = _observed_part(a), _observed_part(b)
    # Sorted outcomes match row by row however the rows that tie are shuffled, so ask the labels.
    if a.identity and b.identity and a.identity.has_labels_of(b.identity):
        is_shuffled = (a.identity.labels != b.identity.labels).any()
        if is_shuffled and _agree_by_label(a, b):
            return False
    return _difference_by_row(*_in_one_coding(a, b)) is None


def agree_in_pairs(a: Measure, rows: np.ndarray, b: Measure, other_rows: np.ndarray) -> bool:
    """Whether these rows of one measure are, one by one, those of the other."""
    a, b = _select_rows(a, rows), _select_rows(b, other_rows)
    # Outcomes that tie may hide a shuffle, which shows as a regressor with its values in another order.
    for name in varying_regressors(a) & varying_regressors(b):
        values, other_values = (a.regressors or {})[name], (b.regressors or {})[name]
        has_same_values = _are_close(np.sort(values), np.sort(other_values)).all()
        if has_same_values and not _are_close(values, other_values).all():
            return False
    return _difference_by_row(*_in_one_coding(a, b)) is None


# Putting two models' data in one form.


def _sample_of(name: str, entry: InnerFit | InnerModel, for_pool: bool) -> _Sample:
    if isinstance(entry, InnerFit):
        model, size = entry.model, entry.results.size
    else:
        model, size = entry, entry.size
    dates, measure = entry.dates, None if model is None else model.measure()
    if measure is None:
        return _Sample(name, size, dates, None)
    if model and not for_pool and edge_after_sample(model) is not None:
        # Log ML is the density of every published value.
        known = published(model)
        assert known is not None
        size, dates = len(known.values), known.dates
        measure = dataclasses.replace(measure, outcomes=known.values)
    is_observed = observed_rows(measure)
    dates = dates[is_observed] if dates is not None and len(dates) == len(is_observed) else None
    return _Sample(name, size, dates, _observed_part(measure))


def _observed_part(measure: Measure) -> Measure:
    return _select_rows(measure, np.flatnonzero(observed_rows(measure)))


def _select_rows(measure: Measure, rows: np.ndarray) -> Measure:
    """Returns the measure of these rows, with the default censoring, weights and trials spelt out."""
    trials = None
    if measure.trials is not None:
        trials = measure.trials[rows]
    elif len(measure.categories) == 2:
        trials = np.ones(len(rows))
    regressors = measure.regressors
    if regressors:
        regressors = {name: values[rows] for name, values in regressors.items()}
    return dataclasses.replace(
        measure,
        identity=measure.identity.only(rows) if measure.identity else None,
        outcomes=measure.outcomes[rows],
        censoring=np.zeros(len(rows)) if measure.censoring is None else measure.censoring[rows],
        upper=np.zeros(len(rows)) if measure.upper is None else measure.upper[rows],
        entry=np.zeros(len(rows)) if measure.entry is None else measure.entry[rows],
        weights=np.ones(len(rows)) if measure.weights is None else measure.weights[rows],
        trials=trials,
        regressors=regressors,
    )


def _in_one_coding(a: Measure, b: Measure) -> tuple[Measure, Measure]:
    """Returns both measures with their series in one order, and their categories numbered alike."""
    widths = (a.outcomes.shape[1], b.outcomes.shape[1])
    has_one_shape = a.outcomes.shape == b.outcomes.shape
    if not has_one_shape and a.outcomes.size == b.outcomes.size and 1 in widths:
        # A table's values may be one long column to another model.
        return _as_one_column(a), _as_one_column(b)
    if widths == (1, 1) and (a.categories or b.categories):
        return _in_one_numbering(a, b)
    if not has_one_shape:
        return a, b
    unmatched, order = list(range(widths[1])), []
    for series in a.outcomes.T:
        matches = [_are_close(series, b.outcomes[:, column]).sum() for column in unmatched]
        order.append(unmatched.pop(int(np.argmax(matches))))
    return a, dataclasses.replace(b, outcomes=b.outcomes[:, order])


def _as_one_column(measure: Measure) -> Measure:
    if measure.outcomes.shape[1] == 1:
        return measure
    column = measure.outcomes.reshape(-1, 1)
    stacked = dataclasses.replace(
        measure, outcomes=column, censoring=None, upper=None, entry=None, weights=None
    )
    return _observed_part(stacked)


def _outcomes_as_text(measure: Measure) -> np.ndarray:
    """Returns each row's category, or else its number written out."""
    codes, values = pd.factorize(measure.outcomes[:, 0])
    if measure.categories:
        texts = [measure.categories[int(value)] for value in values]
    else:
        texts = [f"{value:.17g}" for value in values]
    return np.asarray(np.array(texts)[codes])


def _in_one_numbering(a: Measure, b: Measure) -> tuple[Measure, Measure]:
    """Returns both measures with the same codes for their categories.

    A probability is the same whichever category is the base, and whatever each is called. So the
    categories are numbered in order of first appearance or, if that does not match, by their names.
    """
    texts_a, texts_b = _outcomes_as_text(a), _outcomes_as_text(b)
    codes_a, codes_b = pd.factorize(texts_a)[0], pd.factorize(texts_b)[0]
    if not np.array_equal(codes_a, codes_b):
        codes = pd.factorize(np.concatenate([texts_a, texts_b]))[0]
        codes_a, codes_b = codes[: len(texts_a)], codes[len(texts_a) :]
    return (
        dataclasses.replace(a, outcomes=codes_a[:, None].astype(float)),
        dataclasses.replace(b, outcomes=codes_b[:, None].astype(float)),
    )


# Comparing them.


def _compare(a: _Sample, b: _Sample) -> None:
    """Raises `_Disagreement` at the first thing in which two models' data differ."""
    # A black-box likelihood has size 1, whatever its data.
    sizes_differ = a.size != b.size and min(a.size, b.size) > 1
    for one, other in ((a, b), (b, a)):
        if sizes_differ and one.measure and not one.measure.is_covered:
            raise _Disagreement(
                f"numbers of observations ({one.name} gives {one.size:,} densities for "
                f"{len(one.measure.outcomes):,} rows of data, and {other.name} has {other.size:,})",
                "Leave out of data= any rows that are only conditioned on, such as first lags, and "
                "trim the other model's data to match",
            )
    if a.measure is None or b.measure is None:
        if sizes_differ:
            raise _different_sizes(a.size, b.size)
        _compare_dates(a.dates, b.dates)
        return
    coded_a, coded_b = _in_one_coding(a.measure, b.measure)
    difference = _difference_by_row(coded_a, coded_b)
    if difference and not (
        _agree_by_label(a.measure, b.measure) or _agree_as_sets(coded_a, coded_b)
    ):
        raise difference
    _compare_dates(a.dates, b.dates)
    evidence = evidence_of_other_rows(coded_a, coded_b)
    if evidence:
        raise _Disagreement(
            f"rows ({evidence}), though their outcomes match",
            "Fit both to one frame, with one index. If missing='drop' took other rows from each, "
            "first drop those that either lacks, as in data.dropna(subset=[...])",
        )
    _compare_kinds(a.name, coded_a, b.name, coded_b)


def _different_sizes(size: int, other_size: int) -> _Disagreement:
    return _Disagreement(
        f"numbers of observations ({size:,} and {other_size:,})",
        "Give them the same rows. Lags, a presample or a diffuse start use up the first ones, and "
        "missing='drop' drops those that lack a regressor, so trim the other model's data to match. "
        "Incomplete last rows count too",
    )


def _compare_dates(a: pd.DatetimeIndex | None, b: pd.DatetimeIndex | None) -> None:
    if a is None or b is None or len(a) != len(b):
        return
    differs = np.asarray(a != b)
    if differs.any():
        row = int(differs.argmax())
        raise _Disagreement(
            f"dates ({date_text(a[row])} and {date_text(b[row])} at observation {row + 1:,})",
            "Give them the same index",
        )


def _are_close(a: Floats, b: Floats) -> np.ndarray:
    """Returns which values of two series are the same but for rounding, or are both missing."""
    tolerance = _ROUNDING * np.nanstd(a) if np.isfinite(a).any() else 0
    return np.asarray(np.isclose(a, b, rtol=1e-12, atol=tolerance, equal_nan=True))


def _rows_are_close(a: Floats, b: Floats) -> np.ndarray:
    """Returns which rows of two tables are close in every column."""
    by_column = [_are_close(*columns) for columns in zip(a.T, b.T, strict=True)]
    return np.asarray(np.all(by_column, axis=0))


def _where_different(is_same: np.ndarray) -> str:
    count, first = np.sum(~is_same), is_same.argmin() + 1
    return f"in {count:,} of {len(is_same):,} rows, first at observation {first:,}"


def _difference_by_row(a: Measure, b: Measure) -> _Disagreement | None:
    """Returns how two measures differ when their rows are paired in order, or None if they do not."""
    (size, series), (other_size, other_series) = a.outcomes.shape, b.outcomes.shape
    if series != other_series:
        return _Disagreement(
            f"outcomes ({series} series and {other_series})", "Each must explain all the series"
        )
    if size != other_size:
        return _different_sizes(size, other_size)
    is_same = _rows_are_close(a.outcomes, b.outcomes)
    if not is_same.all():
        return _Disagreement(
            f"outcomes ({_where_different(is_same)})",
            "Give them the same values, in the same units, and with the same ones missing",
        )
    for trait, remedy in _ROW_TRAITS.items():
        values, other_values = getattr(a, trait), getattr(b, trait)
        # A model of counts with no trials gives a probability to the same outcomes as a binomial.
        if values is None or other_values is None:
            continue
        is_same = _are_close(values, other_values) if trait in _TIMES else values == other_values
        if not is_same.all():
            return _Disagreement(f"{trait} ({_where_different(is_same)})", remedy)
    return None


def _agree_by_label(a: Measure, b: Measure) -> bool:
    """Whether they agree in the order of their indexes, which a shuffle or a panel's lags hide."""
    if not (a.identity and b.identity):
        return False
    sorted_a = _select_rows(a, np.argsort(a.identity.labels, kind="stable"))
    sorted_b = _select_rows(b, np.argsort(b.identity.labels, kind="stable"))
    return _difference_by_row(*_in_one_coding(sorted_a, sorted_b)) is None


def _tally(measure: Measure, regressor_names: list[str], with_trials: bool) -> Floats:
    """Returns the distinct rows in sorted order, each followed by its total weight."""
    assert measure.censoring is not None
    regressors = measure.regressors or {}
    columns = [measure.outcomes, measure.censoring, *(regressors[name] for name in regressor_names)]
    columns += [getattr(measure, trait) for trait in _TIMES]
    if with_trials:
        columns.append(np.asarray(measure.trials))
    # Use single precision, since a standardised regressor's last bits depend on the rows' order.
    rows = np.column_stack(columns).astype(np.float32)
    distinct, codes = np.unique(rows, axis=0, return_inverse=True)
    return np.column_stack([distinct, np.bincount(codes.ravel(), measure.weights)])


def _agree_as_sets(a: Measure, b: Measure) -> bool:
    """Whether they agree but for a shuffle, or for being collapsed into a table of counts."""
    varying_a, varying_b = varying_regressors(a), varying_regressors(b)
    shared = sorted(varying_a & varying_b)
    if not are_paired_alike(a, b):
        # Only a model whose rows have no order gives its regressors.
        if a.regressors is None or b.regressors is None:
            return False
        # Two discrete outcomes can have the same counts, so a regressor must tie the rows together.
        if a.is_discrete and varying_a and varying_b and not shared:
            return False
    with_trials = a.trials is not None and b.trials is not None
    tally_a, tally_b = _tally(a, shared, with_trials), _tally(b, shared, with_trials)
    return tally_a.shape == tally_b.shape and bool(_rows_are_close(tally_a, tally_b).all())


def _compare_kinds(name: str, a: Measure, other_name: str, b: Measure) -> None:
    """Raises if the same outcomes are measured in different ways."""
    if {a.is_discrete, b.is_discrete} == {True, False}:
        discrete, continuous = (name, other_name) if a.is_discrete else (other_name, name)
        raise _Disagreement(
            f"measures ({discrete} gives each outcome a probability, and {continuous} a density)",
            "Compare models of counts or categories only with others of that kind",
        )
    if a.is_prefiltered != b.is_prefiltered:
        prefiltered = name if a.is_prefiltered else other_name
        raise _Disagreement(
            f"data ({prefiltered} has prefilter, so it is given the sample's means, which the "
            "other must find)",
            "Turn prefilter off, and give the observed variables constants to estimate",
        )


def _compare_diffuse_states(a: Measure, b: Measure) -> None:
    """Raises unless the arbitrary constant of a flat prior is the same in both."""
    remedy = (
        "A flat prior's density is arbitrary, and cancels only if both have it. Give each a proper "
        "start, or the same diffuse states in the same units"
    )
    if a.diffuse_states != b.diffuse_states:
        counts = f"{a.diffuse_states} and {b.diffuse_states}"
        raise _Disagreement(f"numbers of diffuse states ({counts})", remedy)
    if a.diffuse_log_volume is None or b.diffuse_log_volume is None:
        return
    if abs(a.diffuse_log_volume - b.diffuse_log_volume) > _VOLUME_ROUNDING:
        raise _Disagreement("diffuse states", remedy)
