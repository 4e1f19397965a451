"""A user's step function, run on NumPy arrays. This is what a traced model must agree with."""

import contextlib
import copy
import dataclasses
import itertools
import traceback
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from seqpost._ground.errors import InputError
from seqpost._ground.types import Floats

from .laws import Law, MultivariateNormal
from .nodes import BranchOnParticle, Untraceable


class NamedRow(np.ndarray):
    """A row of a DataFrame: an array that its columns' names index too."""

    columns: tuple[str, ...] = ()

    def __getitem__(self, key: Any) -> Any:
        return np.asarray(self)[self.columns.index(key) if isinstance(key, str) else key]


def leaves_of(state: Any) -> list[Any]:
    if isinstance(state, dict):
        return leaves_of([state[key] for key in sorted(state)])
    if isinstance(state, tuple | list):
        return [leaf for part in state for leaf in leaves_of(part)]
    return [] if state is None else [state]


def like(state: Any, leaves: Any) -> Any:
    """The same nesting, with other leaves."""
    leaves = iter(leaves)
    if isinstance(state, dict):
        return {key: like(state[key], leaves) for key in sorted(state)}
    if isinstance(state, tuple | list):
        parts = [like(part, leaves) for part in state]
        return type(state)(*parts) if hasattr(state, "_fields") else type(state)(parts)
    return None if state is None else next(leaves)


def sized(shape: tuple[int, ...], count: int) -> tuple[int, ...]:
    """In a leaf's shape, -1 stands for the particles."""
    return tuple(count if size < 0 else size for size in shape)


def fitted_to(leaf: Any, shape: tuple[int, ...], count: int) -> Any:
    """A state's leaf in the shape that it has from the second observation on."""
    if -1 in shape and 0 < np.ndim(leaf) < len(shape):
        axis = shape.index(-1)
        if np.shape(leaf) == shape[:axis] + shape[axis + 1 :]:
            leaf = np.expand_dims(leaf, axis)
    return np.broadcast_to(leaf, sized(shape, count)).copy()


def is_law(value: Any) -> bool:
    return isinstance(value, Law | MultivariateNormal) or hasattr(value, "dist")


def law_shape(law: Any) -> tuple[int, ...]:
    if hasattr(law, "dist"):
        return np.broadcast_shapes(*map(np.shape, (*law.args, *law.kwds.values())))
    return tuple(law.shape)


def users_line(error: BaseException) -> str:
    frames = traceback.extract_tb(error.__traceback__)
    own = [
        f for f in frames if not any(n in f.filename for n in ("/seqpost/_", "/numpy/", "/scipy/"))
    ]
    frame = (own or frames)[-1]
    return f"{frame.filename}, line {frame.lineno}" + (f": {frame.line}" if frame.line else "")


def complaint(error: Exception) -> InputError:
    if isinstance(error, BranchOnParticle) or "truth value of an array" in str(error):
        return InputError(
            f"{users_line(error)}\nA parameter, and all that comes from it, differs between particles, "
            "so it cannot steer if, while, and, or, min or max. Use np.where(condition, a, b), "
            "np.minimum or np.maximum"
        )
    return InputError(f"{users_line(error)}\nraised {type(error).__name__}: {error}")


@contextlib.contextmanager
def explaining(what: str) -> Iterator[None]:
    """For a user's function that has to be compiled. Any failure names its line."""
    try:
        yield
    except InputError:
        raise
    except Untraceable as error:
        raise InputError(
            f"{what} cannot be compiled, because {error} ({users_line(error)})"
        ) from None
    except Exception as error:
        raise complaint(error) from error


@dataclasses.dataclass
class Stepper:
    """A row holds `width` values of y and then any of exog. `columns` are the names of each."""

    step: Callable[..., Any]
    start: Callable[..., Any]
    width: int
    is_table: bool
    columns: tuple[tuple[str, ...], ...]
    # The rest is found by `learn`. With no distribution returned, there are no `outcomes`.
    nesting: Any = None
    shapes: tuple[tuple[int, ...], ...] = ()
    outcomes: int = 0
    is_vector: bool = False
    has_cdf: bool = False
    has_plain_rows: bool = False
    has_outputs: bool = False

    def arguments(self, row: Any, named: Callable[[Any, tuple[str, ...]], Any]) -> list[Any]:
        y = named(row[: self.width], self.columns[0]) if self.is_table else row[0]
        return [y, *(named(row[self.width :], names) for names in self.columns[1:])]

    def _call(self, p: Mapping[str, Any], state: Any, row: Floats) -> tuple[Any, Any]:
        return self._with_outputs(p, state, row)[:2]

    def _with_outputs(
        self, p: Mapping[str, Any], state: Any, row: Floats
    ) -> tuple[Any, Any, Mapping[str, Any]]:
        found = self.step(p, state, *self.arguments(row.copy(), named_row))
        is_whole = isinstance(found, tuple) and len(found) in (2, 3)
        if not (is_whole and all(isinstance(outputs, Mapping) for outputs in found[2:])):
            raise InputError(
                "step must return a pair: (log density or distribution, state), "
                "and may add a dict of named outputs"
            )
        self.has_outputs |= len(found) == 3
        return found[0], found[1], found[2] if found[2:] else {}

    def outputs(self, p: Mapping[str, Any], count: int, rows: Floats) -> dict[str, Floats]:
        """Each named output's elements, (rows, count). They are NaN at a row that gives none."""
        state, found = self.first_state(p, count), dict[str, Floats]()
        for t, row in enumerate(rows):
            _, state, named = self._with_outputs(p, state, row)
            for name, given in named.items():
                values = np.asarray(given, float)
                values = (
                    np.moveaxis(values, values.shape.index(count), -1)
                    if count in values.shape
                    else values[..., None]
                )
                for at in np.ndindex(values.shape[:-1]):
                    label = f"{name}[{','.join(map(str, at))}]" if at else str(name)
                    if label not in found:
                        found[label] = np.full((len(rows), count), np.nan)
                    found[label][t] = values[at]
        return found

    def outcome(self, row: Any) -> Any:
        return row[: self.outcomes] if self.is_vector else row[0]

    def log_density(self, result: Any, row: Any) -> Any:
        if not is_law(result):
            return result
        density = getattr(result, "logpmf" if _is_discrete(result) else "logpdf")(self.outcome(row))
        by_outcome = self.is_vector and not isinstance(result, MultivariateNormal)
        return density.sum(axis=-1) if by_outcome else density

    def learn(self, p: Mapping[str, Any], count: int, rows: Floats) -> None:
        """Finds the state's shapes, from `count` particles: a number that no other axis has.

        A start without an axis of particles is tried as it is, and then with one.
        """
        first = self.start(p)
        leaves = [np.asarray(leaf, dtype=float) for leaf in leaves_of(first)]
        lacking = [i for i, leaf in enumerate(leaves) if count not in leaf.shape]
        subsets = itertools.chain(
            *(itertools.combinations(lacking, n) for n in (0, 1, 2)), [lacking]
        )
        errors = []
        for widened in subsets:
            trial = [
                np.stack([v] * count) if i in widened else v.copy() for i, v in enumerate(leaves)
            ]
            try:
                self._settle(p, like(first, trial), count, rows)
                self.run(p, count, rows[:3], None, noting=True)
                return
            except Exception as error:
                errors.append(error)
        raise next((e for e in errors if "truth value" in str(e)), errors[-1])

    def _settle(self, p: Mapping[str, Any], state: Any, count: int, rows: Floats) -> None:
        """A value may take some steps to pass the axis of particles down a chain of lags."""
        shapes = [np.shape(leaf) for leaf in leaves_of(state)]
        for row in itertools.islice(itertools.cycle(rows), len(shapes) + 16):
            result, state = self._call(p, state, row)
            if len(found := leaves_of(state)) != len(shapes):
                raise InputError(
                    f"start gives a state of {len(shapes)} parts, and step one of {len(found)}"
                )
            shapes = [
                max(was, np.shape(now), key=np.prod) for was, now in zip(shapes, found, strict=True)
            ]
        if any(shape.count(count) > 1 for shape in shapes):
            raise InputError("the state has two axes of particles; index a vector as p['b'][:, 0]")
        self.shapes = tuple(tuple(-1 if n == count else n for n in shape) for shape in shapes)
        self.nesting = like(state, itertools.repeat(0))
        self.note(result, count)

    def note(self, result: Any, count: int) -> None:
        """Learns from what the step returned for one row."""
        if not is_law(result):
            self.has_plain_rows = True
            return
        sizes = [n for n in law_shape(result) if n != count]
        outcomes, is_first = int(np.prod(sizes)), not self.outcomes
        if len(sizes) > 1 or outcomes > self.width:
            raise InputError(
                f"step returns a distribution of shape {tuple(sizes)} for each particle, but a "
                f"row of y has {self.width} values"
            )
        if not is_first and outcomes != self.outcomes:
            raise InputError("step returns distributions of different sizes for different rows")
        self.outcomes, self.is_vector = outcomes, bool(sizes)
        self.has_cdf = (is_first or self.has_cdf) and (
            isinstance(result, MultivariateNormal) or not (sizes or _is_discrete(result))
        )

    @property
    def has_law(self) -> bool:
        """At every row, as the PIT and forecasts need. Under censoring, some give a log density."""
        return bool(self.outcomes) and not self.has_plain_rows

    def peeks(self, p: Mapping[str, Any], count: int, row: Floats) -> bool:
        """Whether the distribution of an outcome depends on that outcome."""
        other = row + (np.arange(len(row)) < self.outcomes)
        results = (self._call(p, self.first_state(p, count), given)[0] for given in (row, other))
        laws = [result for result in results if is_law(result)]
        if len(laws) < 2 or not self.has_law:
            return False
        first, second = (self.log_density(law, row) for law in laws)
        return not np.allclose(first, second, equal_nan=True)

    def outcome_names(self) -> tuple[str, ...]:
        names = self.columns[0] or tuple(map(str, range(self.width)))
        return names[: self.outcomes or 1] if self.is_table else ("y",)

    def first_state(self, p: Mapping[str, Any], count: int) -> Any:
        pairs = zip(leaves_of(self.start(p)), self.shapes, strict=True)
        return like(self.nesting, [fitted_to(np.asarray(v, float), s, count)[()] for v, s in pairs])

    def run(
        self,
        p: Mapping[str, Any],
        count: int,
        rows: Floats,
        state: Any,
        cdf: bool = False,
        noting: bool = False,
    ) -> tuple[Floats, Any]:
        """The log densities or the distribution functions, (count, rows), and the state after."""
        state = self.first_state(p, count) if state is None else state
        values = np.empty((len(rows), count))
        for t, row in enumerate(rows):
            result, state = self._call(p, state, row)
            if noting:
                self.note(result, count)
            if cdf and isinstance(result, MultivariateNormal):
                found = result.pit(self.outcome(row))
            elif cdf:
                found = result.cdf(row[0]) if hasattr(result, "cdf") else np.nan
            else:
                found = self.log_density(result, row)
            if np.shape(found) not in ((), (count,), (count, 1)):
                raise InputError(
                    f"step gave log densities of shape {np.shape(found)} for {count} particles. A "
                    "parameter is (n,) and a vector (n, k); sum over the last axis"
                )
            values[t] = np.ravel(found)
        return values.T, state

    def draw(self, p: Mapping[str, Any], count: int, rows: Floats, state: Any, rng: Any) -> Floats:
        """A path for each particle: (count, rows, outcomes)."""
        state = self.first_state(p, count) if state is None else state
        draws, shape = np.empty((count, len(rows), self.outcomes)), (count, self.outcomes)
        for t, row in enumerate(np.nan_to_num(rows)):
            law = self._call(p, copy.deepcopy(state), row)[0]
            if not is_law(law):
                raise InputError(
                    "step returns a log density for a row to come, so it cannot be drawn"
                )
            if isinstance(law, MultivariateNormal):
                draws[:, t] = law.from_noise(
                    rng.standard_normal(shape), lambda a: rng.standard_gamma(a, count)
                )
            else:
                size = shape if self.is_vector else count
                draws[:, t] = law.rvs(size=size, random_state=rng).reshape(shape)
            if self.shapes and t + 1 < len(rows):
                state = self._moved(p, state, row, draws[:, t])
        return draws

    def _moved(self, p: Mapping[str, Any], state: Any, row: Floats, drawn: Floats) -> Any:
        """Each particle has its own outcome now, which the step takes as an array of them."""
        given = self.arguments(row, named_row)
        if self.is_table:
            own = np.tile(row[: self.width, None], len(drawn))
            own[: self.outcomes] = drawn.T
            given[0] = named_row(own, self.columns[0])
        else:
            given[0] = drawn[:, 0]
        try:
            moved = self.step(p, copy.deepcopy(state), *given)[1]
            for i in (0, len(drawn) - 1):
                alone = self._call(
                    p, copy.deepcopy(state), np.append(drawn[i], row[self.outcomes :])
                )[1]
                for a, b in zip(leaves_of(moved), leaves_of(alone), strict=True):
                    a, b = (
                        np.take(v, i, np.shape(v).index(len(drawn)))
                        if len(drawn) in np.shape(v)
                        else v
                        for v in (a, b)
                    )
                    np.testing.assert_allclose(a, b, 1e-9)
        except Exception as error:
            raise InputError(
                "on NumPy, a path of several steps needs a step that also takes y with a last axis of "
                "particles, and this one does not"
            ) from error
        return moved


def _is_discrete(law: Any) -> bool:
    return hasattr(getattr(law, "dist", None), "pmf")


def named_row(values: Floats, columns: tuple[str, ...]) -> Floats:
    if not columns:
        return values
    row = values.view(NamedRow)
    row.columns = columns
    return row
