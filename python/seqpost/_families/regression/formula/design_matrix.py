"""A regression's formula. formulaic parses it and expands its terms; the values are computed here."""

import contextlib
import dataclasses
import functools
import json
import math
import re
from collections.abc import Collection, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from seqpost._data.labels import lacking
from seqpost._data.series import finite_column, row_text
from seqpost._data.timeline import TIME, Timeline, with_index
from seqpost._ground.errors import InputError
from seqpost._ground.types import Tree
from seqpost._native.hardware import require_memory

from ..coefficients import require_few
from .categories import encoded, is_category, label, levels_of, look_alike_warnings
from .expressions import UNREACHED, Absent, Coded, Expressions
from .roles import Role, roles_in
from .syntax import columns_in, explaining, lag_unit, lags_in, split


class Rows(NamedTuple):
    """The rows of a frame that have their lags, in its order, and the order that time gives them.

    `is_new` marks those that follow the history's, where times say so.
    """

    X: pd.DataFrame
    y: pd.Series | None
    offset: pd.Series | None
    order: np.ndarray
    is_new: np.ndarray | None
    # The last rows of each unit, as plain data, for the lags of rows to come.
    history: Tree
    # Which of the frame's rows these are.
    kept: np.ndarray
    # The trials or the events, where cbind() or Surv() gives them.
    extras: dict[str, pd.Series]

    def once_lags_begin(self) -> np.ndarray:
        """A mask that leaves out the first rows in time, if a series starts late and has none to lag."""
        is_known = self.X.filter(like="lag(").notna().all(axis=1).to_numpy()[self.order]
        return np.argsort(self.order) >= is_known.argmax()

    def only(self, chosen: np.ndarray) -> "Rows":
        """Those of the rows that a mask marks."""
        return self._replace(
            X=self.X[chosen],
            y=None if self.y is None else self.y[chosen],
            offset=None if self.offset is None else self.offset[chosen],
            order=(np.cumsum(chosen) - 1)[self.order[chosen[self.order]]],
            is_new=None if self.is_new is None else self.is_new[chosen],
            kept=self.kept[chosen],
            extras={name: values[chosen] for name, values in self.extras.items()},
        )


def _is_number(text: str) -> bool:
    return bool(re.fullmatch(r"[\d.]+(e[+-]?\d+)?", text))


@dataclasses.dataclass
class Formula:
    """Plain data, once `learn` has seen the sample. Only a `trusted` one may run unlisted code."""

    text: str
    outcome: str
    offset: str | None
    terms: list[list[str]]
    levels: dict[str, list[str]] = dataclasses.field(default_factory=dict)
    shown: dict[str, list[str]] = dataclasses.field(default_factory=dict)
    state: Tree = dataclasses.field(default_factory=dict)
    timeline: Timeline = dataclasses.field(default_factory=Timeline)
    trusted: bool = False
    # By factor, the sample's values of one that depends on other rows than its own.
    across_rows: dict[str, Any] = dataclasses.field(default_factory=dict)
    groups: list[str] = dataclasses.field(default_factory=list)
    # Categories are still coded as beside an intercept, whose column is then left out.
    drops_intercept: bool = False
    # The expression of the "trials" or the "event", from cbind() or Surv().
    extras: dict[str, str] = dataclasses.field(default_factory=dict)

    @classmethod
    def read(cls, text: str, data: Any, reserved: Collection[str] = ()) -> "Formula":
        """A dot leaves out the `reserved` columns, which have another job."""
        if not isinstance(data, pd.DataFrame):
            raise InputError(f"data must be a DataFrame, not {type(data).__name__}")
        parts = split(text, data.columns, reserved)
        found = cls(text, parts.outcome, parts.offset, parts.terms, trusted=True)
        found.groups, found.extras = parts.groups, parts.extras
        # A misspelt name that is subtracted from a dot would leave its column in the model.
        subtracted = set(parts.names) - set(found.factors)
        if absent := sorted(subtracted - {*map(str, with_index(data[:1]))}):
            raise found._lacking(absent[0], data)
        return found

    @classmethod
    def from_tree(cls, tree: Tree, columns: list[str]) -> "Formula":
        terms = tree.get("terms")
        if terms is None:  # The second release kept the text alone, where a dot is every column.
            plain = (re.sub(r"\[.*", "", name) for name in columns if name != "Intercept")
            available = [name for name in dict.fromkeys(plain) if not re.search("[(:]", name)]
            terms = split(tree["text"], available).terms
        known = (tree[name] for name in ("text", "outcome", "offset"))
        shown, timeline = tree.get("shown", tree["levels"]), Timeline(**tree.get("timeline", {}))
        found = cls(*known, terms, tree["levels"], shown, tree["state"], timeline)  # type: ignore[call-arg]
        found.groups, found.extras = tree.get("groups", []), tree.get("extras", {})
        found.drops_intercept = tree.get("drops_intercept", False)
        return found

    def to_tree(self) -> Tree:
        kept = {k: v for k, v in vars(self).items() if k not in ("trusted", "across_rows")}
        return dict(json.loads(json.dumps(kept | {"timeline": vars(self.timeline)})))

    @property
    def factors(self) -> list[str]:
        return [f for f in dict.fromkeys(f for t in self.terms for f in t) if not _is_number(f)]

    @property
    def _expressions(self) -> list[str]:
        return [self.outcome, *self.extras.values(), *self.factors, self.offset or ""]

    @property
    def has_lags(self) -> bool:
        return bool(lags_in(self._expressions))

    def roles(self, names: Any) -> dict[str, Role]:
        return roles_in(self.text, self._expressions, self.groups, list(names))

    def variables(self, names: Any) -> list[str]:
        """Those of the columns that it names."""
        roles = self.roles(names)
        return [name for name in names if roles.get(name) in ("value", "label")]

    def learnt_terms(self, names: Any) -> list[str]:
        """The parts that took something from these columns as a whole, such as a mean or knots."""
        return [text for text in self.state if columns_in([text], names)]

    def state_from(self, frame: pd.DataFrame) -> Tree:
        """What those parts would take from a marked frame."""
        state: Tree = {}
        values = self.values(frame.reset_index(drop=True), state, True)
        with explaining(self.text):
            for text in filter(None, self._expressions):
                values(text)
        return state

    def values(self, frame: pd.DataFrame, state: Tree, learning: bool = False) -> Expressions:
        earlier = functools.partial(self.timeline.earlier, frame)
        return Expressions(frame, state, self.trusted, learning, earlier)

    def of_regressors(self) -> "Formula":
        """Without the offset and the trials, whose columns a frame then need not have."""
        return dataclasses.replace(self, offset=None, extras={})

    def leave_out_intercept(self) -> None:
        """For a law whose own parameters hold the constant, whether or not the formula asks for one."""
        self.terms = [["1"], *(term for term in self.terms if term != ["1"])]
        self.drops_intercept = True

    def _lacking(self, name: str, data: pd.DataFrame) -> InputError:
        return InputError(
            f"the formula {self.text!r} cannot be used: there is no {name!r}. The columns are "
            f"{', '.join(map(str, data.columns))}"
        )

    @contextlib.contextmanager
    def _explaining(self, data: pd.DataFrame, learning: bool = True) -> Iterator[None]:
        with explaining(self.text):
            try:
                yield
            except Absent as name:
                if learning:
                    raise self._lacking(str(name), data) from None
                raise lacking("the data", [str(name)], data.columns, self.variables(data)) from None

    def learn(self, data: pd.DataFrame, wanted: np.ndarray | None = None) -> tuple[Rows, list[str]]:
        """Takes the sample's levels, means and order of time. Also gives warnings.

        Levels come from the `wanted` rows that have all their values, since only those are fitted.
        """
        warnings: list[str] = []
        if self.has_lags:
            with self._explaining(data):
                unit = lag_unit(self._expressions)
                self.timeline, warnings = Timeline.of(data, unit, self.variables(data))
        rows = self.rows(data, {}, True, learning=True, wanted=wanted)
        # R's Surv() also takes 1 for a censored time and 2 for an event.
        if "event" in rows.extras and {2} <= set(rows.extras["event"].dropna()) <= {1, 2}:
            self.extras["event"] = f"({self.extras['event']}) - 1"
            rows.extras["event"] = rows.extras["event"] - 1
        for name, labels in self.levels.items():
            warnings += look_alike_warnings(name, labels)
        for name in split(self.text, ()).powers:
            warnings.append(f"In a formula a power of {name} is {name} itself; write I({name}**2).")
        first_rows = rows.history["$depth"] * (1 + self.timeline.units(with_index(data)).max())
        if self.has_lags and (lost := len(data) - len(rows.X) - first_rows) > 0:
            warnings.append(
                f"Left out {lost:,} of {len(data):,} rows, whose lags fall on periods that are absent."
            )
        return rows, warnings

    def marked(self, data: pd.DataFrame) -> pd.DataFrame:
        """With its index as columns, and its times. A frame that has its times keeps them."""
        return data.reset_index(drop=True) if TIME in data else self.timeline.marked(data)

    def rows(
        self,
        data: pd.DataFrame,
        history: Tree,
        outcome: bool,
        learning: bool = False,
        wanted: np.ndarray | None = None,
    ) -> Rows:
        """`history` is what went before. If the frame has times, they say whether it applies.

        A row that is not `wanted` serves only for the lags of others, so it may have any label.
        """
        if data.empty and not len(data.index):
            raise InputError("the data have no rows")
        frame, is_new = self._after(history, self.marked(data))
        first = len(frame) - len(data)
        values = self.values(frame, self.state, learning)
        with self._explaining(data, learning):
            factors = {text: self._factor(text, values, frame, learning) for text in self.factors}
            if (name := self.outcome.strip("`")) in values.current:
                raise InputError(f"{name} is on both sides of {self.text!r}")
            # A missing value could pass as false, or as the base category.
            has_gap = values.gaps > 0
            for value in factors.values():
                has_gap |= isinstance(value, Coded) and pd.isna(np.asarray(value.data))
            y, offset = (text and values(text) for text in (outcome and self.outcome, self.offset))
            extras = self._extras(values, frame, outcome)
            if missing := sorted(values.current - {*with_index(data[:1])}):
                raise Absent(missing[0])
            is_used = values.gaps == 0
            is_used[:first] = False
            is_used[first:] &= True if wanted is None else wanted
            if learning:
                is_used &= _are_known([*factors.values(), y, offset, *extras.values()], len(frame))
                self._learn_levels(factors, is_used if is_used.any() else ~is_used)
            X = self._expanded(factors, is_used, learning)
        X.loc[has_gap & X.notna().all(axis=1)] = np.nan
        kept = np.flatnonzero(values.gaps[first:] < UNREACHED)
        if not kept.size:
            raise InputError("no row has the earlier rows that its lags need")
        for name in [] if self.has_lags else sorted(values.current & {*self.variables(data)}):
            if (gaps := data[name].isna().to_numpy() & (values.gaps > 0)).any():
                where = row_text(data, int(gaps.argmax()))
                raise InputError(f"column {name!r} has a missing value (NaN) at {where}")

        def part(value: Any, name: str | None) -> Any:
            if not name:
                return None
            value = pd.Series(value.data) if isinstance(value, Coded) else value
            if np.ndim(value) > 1 or isinstance(value, dict):
                raise InputError(f"{name!r}, in {self.text!r}, must be one column")
            value = value if isinstance(value, pd.Series) else pd.Series(value, frame.index)
            return value.iloc[first + kept].set_axis(data.index[kept]).rename(name.strip("`"))

        times = frame[TIME].to_numpy()[first + kept] if TIME in frame else kept
        return Rows(
            X.iloc[first + kept].set_axis(data.index[kept]),
            part(y, self.outcome if outcome else None),
            part(offset, self.offset),
            np.argsort(times, kind="stable"),
            None if is_new is None else is_new[kept],
            self._history(frame, history, values.depth),
            kept,
            {name: part(value, name).rename(None) for name, value in extras.items()},
        )

    def _extras(self, values: Expressions, frame: pd.DataFrame, outcome: bool) -> dict[str, Any]:
        """Rows with no outcome need none, but have their trials if the frame gives them all."""
        if outcome:
            return {name: values(text) for name, text in self.extras.items()}
        with contextlib.suppress(Absent):
            apart = Expressions(frame, self.state, self.trusted)
            if "trials" in self.extras and np.all(pd.notna(trials := apart(self.extras["trials"]))):
                return {"trials": trials}
        return {}

    def _factor(self, text: str, values: Expressions, frame: pd.DataFrame, learning: bool) -> Any:
        values.ran_code = False
        value = values(text)
        if learning and values.ran_code and "lag(" not in text and len(frame) > 3:
            # Half of the rows, shuffled: a rank, a sum or a difference would change.
            some = np.random.default_rng(0).permutation(len(frame))[: len(frame) // 2]
            again = None
            with contextlib.suppress(Exception):
                again = Expressions(frame.iloc[some].reset_index(drop=True), self.state, True)(text)
            if again is None or not _table(again).equals(_table(value, some)):
                self.across_rows[text] = _table(value)
        elif text in self.across_rows and not learning:
            sample = self.across_rows[text]
            if len(frame) < len(sample) or not _table(value, np.arange(len(sample))).equals(sample):
                raise InputError(
                    f"{text} depends on other rows than its own, so new rows would not be on the "
                    "sample's scale. Use center(), scale() or lag(), or make it a column of the data"
                )
        is_coded = is_category(value) if learning else text in self.levels
        return Coded(value) if is_coded and not isinstance(value, Coded) else value

    def _learn_levels(self, factors: dict[str, Any], is_fitted: np.ndarray) -> None:
        for text, value in factors.items():
            if isinstance(value, Coded):
                levels = levels_of(text, value, is_fitted)
                self.levels[text], self.shown[text] = [*map(label, levels)], [*map(str, levels)]

    def _expanded(
        self, factors: dict[str, Any], is_used: np.ndarray, learning: bool
    ) -> pd.DataFrame:
        import formulaic
        from formulaic.parser.types import Factor, Term

        size = len(is_used)
        widths = {text: len(levels) for text, levels in self.levels.items()}
        count = sum(math.prod(widths.get(text, 1) for text in term) for term in self.terms)
        if learning and widths:
            widest = max(widths, key=widths.__getitem__)
            require_few(
                count - len(widths), f"{widest} has {widths[widest]:,} categories, which make"
            )
        require_memory(32 * size * count, f"a design of {size:,} rows and {count:,} columns")
        context = {}
        for text, value in factors.items():
            if isinstance(value, Coded):
                value = encoded(text, value, self.levels[text], self.shown[text], is_used)
            elif is_category(value):
                value = finite_column(value, f"column {text!r}")
            elif isinstance(value, pd.Series) and value.dtype.kind in "mM":
                raise InputError(f"{text} holds dates or times, not numbers")
            elif isinstance(value, pd.Series) or not (np.ndim(value) or isinstance(value, dict)):
                value = np.broadcast_to(np.asarray(value, float), size)
            context[text] = value
        terms = [
            Term([Factor(f, eval_method="literal" if _is_number(f) else "lookup") for f in term])
            for term in self.terms
        ]
        matrix = formulaic.Formula(terms, _ordering="none").get_model_matrix(
            pd.DataFrame(index=range(size)), context=context, na_action="ignore"
        )
        design = pd.DataFrame(matrix.to_numpy(float), columns=list(matrix.columns))
        return design.drop(columns="Intercept", errors="ignore") if self.drops_intercept else design

    def _after(self, history: Tree, frame: pd.DataFrame) -> tuple[pd.DataFrame, np.ndarray | None]:
        """The frame under those rows of the history that precede it, and which of its own are new."""
        past = pd.DataFrame({name: v for name, v in history.items() if name != "$depth"})
        if past.empty:
            return frame, None
        both = pd.concat([past, frame], ignore_index=True)
        if TIME not in past or TIME not in frame:
            return both.drop(columns=TIME, errors="ignore"), None
        units, times = self.timeline.units(both), both[TIME]
        is_past = np.arange(len(both)) < len(past)
        first = times.mask(is_past).groupby(units).transform("min")
        last = times.where(is_past).groupby(units).transform("max")
        kept = both[~is_past | ~(times >= first)].reset_index(drop=True)
        return kept, ~(times <= last).to_numpy()[~is_past]

    def _history(self, frame: pd.DataFrame, old: Tree, depth: int) -> Tree:
        depth = max(depth, old.get("$depth", 0))
        if not depth:
            return {"$depth": 0}
        frame = frame.sort_values(TIME, kind="stable") if TIME in frame else frame
        names = dict.fromkeys(
            [*self.variables(frame), *self.timeline.unit, *[TIME] * (TIME in frame)]
        )
        last = frame.groupby(self.timeline.units(frame)).tail(depth)[list(names)].to_dict("list")
        return dict(json.loads(json.dumps(last, default=str))) | {"$depth": depth}


def _are_known(values: list[Any], size: int) -> np.ndarray:
    """Which rows have all of these. Arithmetic can make a gap, as the log of a negative does."""
    is_known = np.ones(size, bool)
    for value in values:
        value = value.data if isinstance(value, Coded) else value
        for part in value.values() if isinstance(value, dict) else [value]:
            if np.shape(part)[:1] == (size,):
                is_known &= pd.notna(np.asarray(part)).reshape(size, -1).all(axis=1)
    return is_known


def _table(value: Any, rows: Any = slice(None)) -> pd.DataFrame:
    """Any factor's values, in a form that can be compared."""
    value = value.data if isinstance(value, Coded) else value
    table = pd.DataFrame(dict(value) if isinstance(value, dict) else np.asarray(value))
    table = table.iloc[rows].reset_index(drop=True)
    return (
        table.astype(np.float32)
        if all(t.kind in "biuf" for t in table.dtypes)
        else table.astype(str)
    )
