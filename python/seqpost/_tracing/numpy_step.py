"""Runs a user's step function on NumPy arrays. A traced kernel must agree with these results.

Throughout, `p` maps the parameters' names to arrays whose first axis has `count` particles. The
first thing that a step returns is called its prediction: a distribution, or a log density.
"""

import copy
import dataclasses
import itertools
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from seqpost._ground.errors import InputError
from seqpost._ground.types import Floats

from .laws import Law
from .multivariate import MultivariateNormal
from .state import PARTICLE_AXIS, broadcast_leaf, leaves_of, with_leaves
from .user_code import named_row

# Beyond one for each leaf, the state's shapes are given this many steps to settle.
_SETTLING_STEPS = 16


class StepResult(NamedTuple):
    """What a step returns for one row."""

    prediction: Any
    state: Any
    outputs: Mapping[str, Any]


def is_law(prediction: Any) -> bool:
    """Says whether a prediction is a distribution, as opposed to a log density."""
    return isinstance(prediction, Law | MultivariateNormal) or hasattr(prediction, "dist")


def _law_shape(law: Any) -> tuple[int, ...]:
    if hasattr(law, "dist"):
        return np.broadcast_shapes(*map(np.shape, (*law.args, *law.kwds.values())))
    return tuple(law.shape)


def _is_discrete(law: Any) -> bool:
    return hasattr(getattr(law, "dist", None), "pmf")


def _one_particle(leaf: Any, particle: int, count: int) -> Any:
    """Returns one particle's part of a leaf, which is all of it if the particles share it."""
    if count not in np.shape(leaf):
        return leaf
    return np.take(leaf, particle, np.shape(leaf).index(count))


@dataclasses.dataclass
class Stepper:
    """A user's step and start functions, and what a trial of them has shown."""

    step: Callable[..., Any]
    start: Callable[..., Any]
    # A row holds this many values of y, and then any of exog.
    width: int
    # Whether the step takes y as an array, and not as one number.
    is_table: bool
    # The names of y's columns, and then of exog's if it was given.
    columns: tuple[tuple[str, ...], ...]

    # `discover_form` sets the remaining fields.
    # A state whose leaves mean nothing, which shows how they are nested.
    nesting: Any = None
    # The shape of each leaf.
    shapes: tuple[tuple[int, ...], ...] = ()
    # How many of a row's first values the step gives a distribution of. Zero, if it gives none.
    outcomes: int = 0
    # Whether that distribution has an axis for those values.
    is_vector: bool = False
    has_cdf: bool = False
    # Whether the step returns a log density for any row, as it may for a censored one.
    has_plain_rows: bool = False
    has_outputs: bool = False

    @property
    def has_law(self) -> bool:
        """Whether the step returns a distribution for every row, as the PIT and forecasts need."""
        return bool(self.outcomes) and not self.has_plain_rows

    def outcome_names(self) -> tuple[str, ...]:
        """Returns the names of the values that the model explains."""
        if not self.is_table:
            return ("y",)
        names = self.columns[0] or tuple(map(str, range(self.width)))
        return names[: self.outcomes or 1]

    # One row.

    def arguments(self, row: Any, with_names: Callable[[Any, tuple[str, ...]], Any]) -> list[Any]:
        """Splits a row into the step's last arguments: y, and exog if there is any."""
        y = with_names(row[: self.width], self.columns[0]) if self.is_table else row[0]
        return [y, *(with_names(row[self.width :], names) for names in self.columns[1:])]

    def outcome(self, row: Any) -> Any:
        """Returns the part of a row that the step's distribution is of."""
        return row[: self.outcomes] if self.is_vector else row[0]

    def log_density(self, prediction: Any, row: Any) -> Any:
        """Returns the row's log density under a prediction, whether that is traced or not."""
        if not is_law(prediction):
            return prediction
        evaluate = prediction.logpmf if _is_discrete(prediction) else prediction.logpdf
        log_density = evaluate(self.outcome(row))
        is_by_outcome = self.is_vector and not isinstance(prediction, MultivariateNormal)
        return log_density.sum(axis=-1) if is_by_outcome else log_density

    def _pit(self, prediction: Any, row: Floats) -> Any:
        if isinstance(prediction, MultivariateNormal):
            return prediction.pit(self.outcome(row))
        return prediction.cdf(row[0]) if hasattr(prediction, "cdf") else np.nan

    def _call(self, p: Mapping[str, Any], state: Any, row: Floats) -> StepResult:
        """Calls the step on a copy of the row, and checks the form of what it returns."""
        returned = self.step(p, state, *self.arguments(row.copy(), named_row))
        if isinstance(returned, tuple) and len(returned) == 2:
            return StepResult(returned[0], returned[1], {})
        if isinstance(returned, tuple) and len(returned) == 3 and isinstance(returned[2], Mapping):
            self.has_outputs = True
            return StepResult(*returned)
        raise InputError(
            "step must return a pair: (log density or distribution, state), "
            "and may add a dict of named outputs"
        )

    # Finding the step's form.

    def discover_form(self, p: Mapping[str, Any], count: int, rows: Floats) -> None:
        """Finds the state's shapes, and what the step returns, by running it.

        The axis of particles is recognised by its length, so no other axis may be `count` long. A
        leaf of the first state may lack that axis. The step is first tried with all such leaves as
        they are, and then with the axis added to one of them, to two, and to all.
        """
        first_state = self.start(p)
        leaves = [np.asarray(leaf, dtype=float) for leaf in leaves_of(first_state)]
        lacking = [i for i, leaf in enumerate(leaves) if count not in leaf.shape]
        small_subsets = (itertools.combinations(lacking, size) for size in (0, 1, 2))
        errors = []
        for widened in itertools.chain(*small_subsets, [lacking]):
            trial = [
                np.stack([leaf] * count) if i in widened else leaf.copy()
                for i, leaf in enumerate(leaves)
            ]
            try:
                self._settle_shapes(p, with_leaves(first_state, trial), count, rows)
                self.run(p, count, rows[:3], None, notes_form=True)
                return
            except Exception as error:
                errors.append(error)
        # An `if` on a parameter is the likeliest mistake, and has the most helpful message.
        raise next((error for error in errors if "truth value" in str(error)), errors[-1])

    def _settle_shapes(self, p: Mapping[str, Any], state: Any, count: int, rows: Floats) -> None:
        """Steps until each leaf has its largest shape. In a chain of lags, that takes a step each."""
        shapes = [np.shape(leaf) for leaf in leaves_of(state)]
        for row in itertools.islice(itertools.cycle(rows), len(shapes) + _SETTLING_STEPS):
            prediction, state, _ = self._call(p, state, row)
            leaves = leaves_of(state)
            if len(leaves) != len(shapes):
                raise InputError(
                    f"start gives a state of {len(shapes)} parts, and step one of {len(leaves)}"
                )
            shapes = [
                max(shape, np.shape(leaf), key=math.prod)
                for shape, leaf in zip(shapes, leaves, strict=True)
            ]
        if any(shape.count(count) > 1 for shape in shapes):
            raise InputError("the state has two axes of particles; index a vector as p['b'][:, 0]")
        self.shapes = tuple(
            tuple(PARTICLE_AXIS if size == count else size for size in shape) for shape in shapes
        )
        self.nesting = with_leaves(state, itertools.repeat(0))
        self._note_form(prediction, count)

    def _note_form(self, prediction: Any, count: int) -> None:
        """Records what kind of prediction the step made for one row."""
        if not is_law(prediction):
            self.has_plain_rows = True
            return
        shape = tuple(size for size in _law_shape(prediction) if size != count)
        outcomes = math.prod(shape)
        is_first_law = not self.outcomes
        if len(shape) > 1 or outcomes > self.width:
            raise InputError(
                f"step returns a distribution of shape {shape} for each particle, but a "
                f"row of y has {self.width} values"
            )
        if not is_first_law and outcomes != self.outcomes:
            raise InputError("step returns distributions of different sizes for different rows")
        self.outcomes = outcomes
        self.is_vector = bool(shape)
        is_continuous_scalar = not shape and not _is_discrete(prediction)
        has_cdf = is_continuous_scalar or isinstance(prediction, MultivariateNormal)
        self.has_cdf = has_cdf and (is_first_law or self.has_cdf)

    def peeks_at_outcome(self, p: Mapping[str, Any], count: int, row: Floats) -> bool:
        """Says whether the distribution of an outcome changes with that outcome, as it must not."""
        shifted_row = row + (np.arange(len(row)) < self.outcomes)
        predictions = [
            self._call(p, self._first_state(p, count), given).prediction
            for given in (row, shifted_row)
        ]
        if not (self.has_law and all(map(is_law, predictions))):
            return False
        usual, shifted = (self.log_density(prediction, row) for prediction in predictions)
        return not np.allclose(usual, shifted, equal_nan=True)

    # Many rows. A state of None means that they begin with the first observation.

    def _first_state(self, p: Mapping[str, Any], count: int) -> Any:
        leaves = [
            broadcast_leaf(np.asarray(leaf, float), shape, count)[()]
            for leaf, shape in zip(leaves_of(self.start(p)), self.shapes, strict=True)
        ]
        return with_leaves(self.nesting, leaves)

    def run(
        self,
        p: Mapping[str, Any],
        count: int,
        rows: Floats,
        state: Any,
        cdf: bool = False,
        notes_form: bool = False,
    ) -> tuple[Floats, Any]:
        """Returns the log densities, or with `cdf` the PITs, as (count, rows), and the last state."""
        if state is None:
            state = self._first_state(p, count)
        values = np.empty((len(rows), count))
        for t, row in enumerate(rows):
            prediction, state, _ = self._call(p, state, row)
            if notes_form:
                self._note_form(prediction, count)
            value = self._pit(prediction, row) if cdf else self.log_density(prediction, row)
            if np.shape(value) not in ((), (count,), (count, 1)):
                raise InputError(
                    f"step gave log densities of shape {np.shape(value)} for {count} particles. A "
                    "parameter is (n,) and a vector (n, k); sum over the last axis"
                )
            values[t] = np.ravel(value)
        return values.T, state

    def outputs(self, p: Mapping[str, Any], count: int, rows: Floats) -> dict[str, Floats]:
        """Returns each element of each named output as (rows, count), with NaN where a row has none."""
        state = self._first_state(p, count)
        paths: dict[str, Floats] = {}
        for t, row in enumerate(rows):
            _, state, outputs = self._call(p, state, row)
            for name, output in outputs.items():
                values = np.asarray(output, float)
                if count in values.shape:
                    values = np.moveaxis(values, values.shape.index(count), -1)
                else:
                    values = values[..., None]
                for index in np.ndindex(values.shape[:-1]):
                    label = f"{name}[{','.join(map(str, index))}]" if index else str(name)
                    if label not in paths:
                        paths[label] = np.full((len(rows), count), np.nan)
                    paths[label][t] = values[index]
        return paths

    def draw(self, p: Mapping[str, Any], count: int, rows: Floats, state: Any, rng: Any) -> Floats:
        """Simulates a path through these rows for each particle, as (count, rows, outcomes)."""
        if state is None:
            state = self._first_state(p, count)
        draws = np.empty((count, len(rows), self.outcomes))
        for t, row in enumerate(np.nan_to_num(rows)):
            # The step may change its state in place, and the outcome in this row is not yet drawn.
            prediction = self._call(p, copy.deepcopy(state), row).prediction
            draws[:, t] = self._draw_outcomes(prediction, count, rng)
            if self.shapes and t + 1 < len(rows):
                state = self._state_after_draws(p, state, row, draws[:, t])
        return draws

    def _draw_outcomes(self, law: Any, count: int, rng: Any) -> Floats:
        shape = (count, self.outcomes)
        if not is_law(law):
            raise InputError("step returns a log density for a row to come, so it cannot be drawn")
        if isinstance(law, MultivariateNormal):
            return law.from_noise(
                rng.standard_normal(shape), lambda a: rng.standard_gamma(a, count)
            )
        return law.rvs(size=shape if self.is_vector else count, random_state=rng).reshape(shape)

    def _state_after_draws(
        self, p: Mapping[str, Any], state: Any, row: Floats, draws: Floats
    ) -> Any:
        """Moves the state on, where each particle has drawn its own outcome.

        The step is given a y with a last axis of particles. It was not written for that, so the
        first and last particles are checked against ordinary calls.
        """
        count = len(draws)
        arguments = self.arguments(row, named_row)
        if self.is_table:
            y = np.tile(row[: self.width, None], count)
            y[: self.outcomes] = draws.T
            arguments[0] = named_row(y, self.columns[0])
        else:
            arguments[0] = draws[:, 0]
        try:
            next_state = self.step(p, copy.deepcopy(state), *arguments)[1]
            for particle in (0, count - 1):
                its_row = np.append(draws[particle], row[self.outcomes :])
                its_state = self._call(p, copy.deepcopy(state), its_row).state
                for leaves in zip(leaves_of(next_state), leaves_of(its_state), strict=True):
                    actual, expected = (_one_particle(leaf, particle, count) for leaf in leaves)
                    np.testing.assert_allclose(actual, expected, 1e-9)
        except Exception as error:
            raise InputError(
                "on NumPy, a path of several steps needs a step that also takes y with a last axis of "
                "particles, and this one does not"
            ) from error
        return next_state
