"""The public face of a regression, and how one is built from a formula."""

import inspect
from typing import Any, ClassVar, Self, cast

import numpy as np
import pandas as pd

from seqpost._data.date_column import DateColumn, date_column
from seqpost._data.frames import aligned, as_pandas, dropped
from seqpost._data.timeline import TIME, with_index
from seqpost._ground.errors import InputError
from seqpost._model.compiled import CompiledModel

from .coefficients import GPrior, joint_prior
from .fitted_frame import FittedFrame
from .formula.design_matrix import Formula, Rows
from .formula.early_terms import learnt_early
from .formula.roles import BY_ROW
from .formula.syntax import columns_in
from .likelihood import Regression
from .multilevel.grouped import add_groups
from .multilevel.priors import split_prior
from .rows import InPeriods

# By argument, the function of R's that gives it on the left of a formula, and the models that take it.
_ON_THE_LEFT = {"trials": ("cbind", "sp.Logit and sp.Probit"), "event": ("Surv", "sp.Survival")}


class RegressionModel(CompiledModel):
    _inner: Regression
    _takes_offset: ClassVar[bool] = False
    _has_intercept: ClassVar[bool] = True

    @classmethod
    def from_formula(cls, formula: str, data: Any, **options: Any) -> Self:
        """Builds the model from a formula such as "y ~ x + C(region) + (1 | firm)" and a DataFrame.

        There is an intercept unless the formula has "- 1". `lag(y)` and `lag(x, 2)` follow the
        dates and use up the first rows; `lag(y, by="firm")` stays within a panel's unit. A model of
        counts takes `offset(log(n))`. R's `factor(g)`, `cbind(successes, failures)` and
        `Surv(time, event)` are understood. A formula is Python code, so use only one that you trust.

        Group terms are as in lme4, and their prior takes "sd" and "correlation", or "covariance".
        `effects="sampled"` samples effects that could be integrated out. `weights`, `trials` and
        `event` may name a column.
        """
        data = as_pandas(data, dated=False)
        reserved = _columns_given(data, options)
        dates = date_column(data) if isinstance(data, pd.DataFrame) else None
        if dates and dates.is_distinct:
            reserved.append(str(dates.name))
        parsed = Formula.read(formula, data, reserved)
        if not cls._has_intercept:
            parsed.leave_out_intercept()
        effects, notes = options.pop("effects", "auto"), tuple[str, ...]()
        _require_taken(cls, parsed, options)
        _take_offset(cls.__name__, cls._takes_offset, parsed, options)
        by_row = _by_row(data, options)
        dates = dates if dates and _are_times(dates, parsed, data) else None
        if dates:
            data = dates.as_index(data)
            by_row = {name: given.set_axis(data.index) for name, given in by_row.items()}
        whole, complete = data, np.arange(len(data))
        if options.get("missing") == "drop" and not parsed.has_lags:
            parts = [data[parsed.variables(data)], *by_row.values()]
            gaps = np.column_stack([part.isna().to_numpy() for part in parts]).any(axis=1)
            notes, data, complete = dropped(gaps), data[~gaps], complete[~gaps]
            by_row = {name: given[~gaps] for name, given in by_row.items()}
        rows, warnings = parsed.learn(data, _have_weight(by_row, len(data)))
        order = rows.order[rows.once_lags_begin()[rows.order]]
        options |= {name: given.iloc[rows.kept[order]] for name, given in by_row.items()}
        options |= {name: given.iloc[order] for name, given in rows.extras.items()}
        if rows.offset is not None:
            options["offset"] = rows.offset.iloc[order]
        if parsed.groups:
            options["prior"], of_groups = split_prior(options.get("prior"))

        def built(rows: Rows) -> RegressionModel:
            assert rows.y is not None
            X = _in_periods(parsed, rows.X.iloc[order], data, rows.kept[order])
            return cls(X, rows.y.iloc[order], **options)  # type: ignore[call-arg]

        model, learnt = built(rows), parsed.learnt_terms(with_index(data[:1]))
        fitted, count = order[model._inner.kept], model._inner.first_count
        is_in_time = not parsed.groups and (parsed.has_lags or model._inner.dates is not None)
        if learnt and is_in_time and (early := learnt_early(parsed, data, rows, fitted, count)):
            parsed, model = early[0], built(early[1])
            model._inner.note_first_rows(learnt, count)
            learnt = []
        found, places = model._inner, rows.kept[fitted]
        found.formula = parsed
        found.frame = FittedFrame.of(parsed, data, places)
        found.identify_rows(whole, complete[places], columns_in([parsed.outcome], data))
        _note_look_ahead(found, parsed, [*learnt, *parsed.across_rows], data, options.get("prior"))
        if dates:
            found.options["date_column"] = {"known": str(dates.name), "dayfirst": dates.dayfirst}
        if options.get("missing") == "drop":
            found.options["missing"] = "drop"
        found.warnings = (*notes, *warnings, *found.warnings)
        found.options["recipe"] = parsed.to_tree()
        found.options["origin"] |= {k: data.attrs[k] for k in ("file", "notes") if k in data.attrs}
        found.options["reading"] = data.attrs.get("reading", {})
        if rows.history["$depth"]:
            found.options["history"] = rows.history
        if parsed.groups:
            add_groups(found, parsed.groups, data.iloc[places], of_groups, effects)
        return cast(Self, model)


def _in_periods(parsed: Formula, X: pd.DataFrame, data: pd.DataFrame, places: np.ndarray) -> Any:
    """Lags put the rows in time order, dated or not. With groups they have none."""
    if parsed.groups:
        return InPeriods(X, np.zeros(len(X)))
    if not parsed.has_lags:
        return X
    frame = parsed.marked(data)
    return InPeriods(X, frame[TIME].to_numpy()[places] if TIME in frame else places)


def _are_times(dates: DateColumn, parsed: Formula, data: pd.DataFrame) -> bool:
    """Dates that the formula uses may be a trait of each row, as a birthday is."""
    return dates.is_distinct and (dates.name not in parsed.variables(data) or dates.is_regular)


def _note_look_ahead(
    model: Regression, parsed: Formula, terms: list[str], data: pd.DataFrame, prior: Any
) -> None:
    """The `terms` have seen every row. That includes the outcomes, if they read or lag those."""
    if terms:
        model.note_whole_sample("A transform in the formula")
    sees_regressors = terms or isinstance(joint_prior(prior), GPrior)
    seen = columns_in([*terms, *parsed.factors] if sees_regressors else [], data)
    if set(columns_in([parsed.outcome], data)) & set(seen):
        model.options["scaling"]["sees_outcomes"] = True


def _columns_given(data: Any, options: dict[str, Any]) -> list[str]:
    """Those that are the weights, events and so on, whether they were given by name or by value."""
    found = []
    for given in (options[name] for name in BY_ROW if name in options):
        if isinstance(given, str):
            found.append(given)
        elif isinstance(data, pd.DataFrame) and np.ndim(given) == 1:
            is_named = isinstance(given, pd.Series) and given.name in data
            same = (name for name, column in data.items() if np.array_equal(column, given))
            found += [given.name] if is_named else same
    return found


def _require_taken(model: type, parsed: Formula, options: dict[str, Any]) -> None:
    taken = inspect.signature(model).parameters
    if unknown := options.keys() - taken.keys():
        raise InputError(f"{model.__name__} takes no {' or '.join(sorted(unknown))}")
    for name in parsed.extras:
        function, takers = _ON_THE_LEFT[name]
        if name not in taken:
            raise InputError(f"{function}() is an outcome for {takers}, not for {model.__name__}")
        if options.get(name) is not None:
            raise InputError(f"{function}() gives the {name}, so leave out {name}=")


def _by_row(data: pd.DataFrame, options: dict[str, Any]) -> dict[str, pd.Series]:
    """The arguments that have a value for each row, as Series that follow the frame's rows."""
    found = {}
    for name in BY_ROW:
        if isinstance(given := as_pandas(options.get(name)), str):
            if given not in data:
                raise InputError(
                    f"{name} is {given!r}, but the columns are {', '.join(map(str, data.columns))}"
                )
            found[name] = data[given]
        elif isinstance(given, pd.Series):
            found[name] = aligned(given, data, name)
        elif np.shape(given) == (len(data),):
            found[name] = pd.Series(np.asarray(given), data.index)
    return found


def _have_weight(by_row: dict[str, pd.Series], size: int) -> np.ndarray:
    """A row with no weight or no trials says nothing, so its labels make no levels."""
    found = np.ones(size, bool)
    for name, given in by_row.items():
        found &= given.notna().to_numpy()
        if name in ("weights", "trials"):
            found &= (given != 0).to_numpy()
    return found


def _take_offset(model: str, is_taken: bool, parsed: Formula, options: dict[str, Any]) -> None:
    """One that names a column joins the formula."""
    for name, form in {"offset": "{}", "exposure": "np.log({})"}.items():
        if isinstance(options.get(name), str) and is_taken:
            column = options.pop(name)
            term = form.format(column if column.isidentifier() else f"`{column}`")
            parsed.offset = " + ".join(filter(None, [parsed.offset, term]))
    if parsed.offset and not is_taken:
        raise InputError(f"{model} takes no offset; only the models of counts do")
    if parsed.offset and any(options.get(name) is not None for name in ("offset", "exposure")):
        raise InputError("give the offset either in the formula or as an argument")
