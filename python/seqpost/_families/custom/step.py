"""Models written as one observation's update in NumPy, and compiled where that can be traced."""

import contextlib
import copy
import dataclasses
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from seqpost._data.calendar import require_time_order
from seqpost._data.frames import as_pandas, column_names
from seqpost._data.series import reading_options, side_by_side
from seqpost._data.steps import gap_warnings
from seqpost._ground.errors import DeviceError, InputError, one_of
from seqpost._ground.seeds import digest
from seqpost._ground.types import Floats
from seqpost._model.abilities import Bands, Extendable, HasStates
from seqpost._model.compiled import OfUsersData, labels_of
from seqpost._model.inner import InnerModel
from seqpost._model.measure import Measure
from seqpost._model.model import Model
from seqpost._model.parameters import checked_blocks
from seqpost._model.rows import by_observation, rows_to_come
from seqpost._native.compiler import UserSource
from seqpost._priors.prior import Prior
from seqpost._priors.reading import labelled_names, read_terms
from seqpost._tracing.agreement import NUDGE, first_disagreement
from seqpost._tracing.nodes import BranchOnParticle, TooLong, Untraceable
from seqpost._tracing.source import ENTRY, Written, source_of
from seqpost._tracing.standins import Swapper
from seqpost._tracing.stepper import Stepper, complaint, users_line
from seqpost._tracing.trace import trace

from .python import InPython

_HOW_TO_SIMULATE = (
    "its step must return a distribution, such as stats.norm(mean, sd), for every row"
)
_MOST_CARRIED, _FEW_ROWS, _MOST_CAPTIONS = 64, 200, 60
# Of a method, unrolled and with loops. Compiling takes about a second for each 300.
_MOST_LINES = {False: 1000, True: 12_000}


class StepModel(Model):
    """A model from one observation's update, written with NumPy and SciPy.

    The function is traced and compiled for the CPU and CUDA, and the result is checked against
    NumPy's. Where that cannot be done, it runs on NumPy and a warning says why.

    Args:
        prior: a distribution for each parameter, by name.
        y: a series, or a table with a row for each observation.
        step: `f(p, state, y)` returns `(log density, state)`. `p` maps names to (n,) arrays, with
            vectors as (n, k). In place of the log density it may return a frozen SciPy distribution
            or an `sp.MultivariateNormal` of the row's first values, which gives the PIT and forecasts.
            A dict of named outputs may follow the state, for `fit.states()`.
        start: `f(p)` gives the first state: a number, an array, or a tuple of them.
        exog: a table of regressors, whose row is `step`'s fourth argument.
        exchangeable: sets of blocks of parameters that may trade places in the likelihood.
        precision: "double", or "mixed" once `check_model` shows that it is accurate.
        name: what fits call the model.
    """

    __module__ = "seqpost"

    def __init__(
        self,
        prior: Mapping[Any, Any],
        y: Any,
        step: Callable[..., Any],
        start: Any = None,
        *,
        exog: Any = None,
        exchangeable: Any = (),
        precision: str = "double",
        name: str = "step_model",
    ) -> None:
        if not callable(step):
            raise InputError(f"step must be a function of (p, state, y), not {step!r}")
        y, exog = as_pandas(y), as_pandas(exog)
        data = {"y": y} if exog is None else {"y": y, "exog": exog}
        tables, dates = side_by_side(data)
        require_time_order(dates)
        columns = tuple(map(column_names, data.values()))
        begin = start if callable(start) else lambda p: start
        stepper = Stepper(step, begin, tables[0].shape[1], np.ndim(y) == 2, columns)

        plain = _OnNumPy(stepper, np.hstack(tables), tuple(data))
        plain.name, plain.dates, plain.prior = str(name), dates, Prior(read_terms(prior))
        plain.labels = labels_of(list(data.values()), tables)
        plain.exchangeable = checked_blocks(exchangeable, plain.prior.names)
        one_of("precision", precision, ("mixed", "double"))
        theta, expected = plain.try_out()
        plain.renamed, plain.captions = labelled_names(prior), _captions(plain, theta)
        plain.warnings = gap_warnings(dates) * bool(stepper.shapes)
        try:
            traced = _compiled(plain, theta, expected)
            traced.precision, traced.options = precision, reading_options(y)
            self._inner: InnerModel = traced
        except (Untraceable, DeviceError) as reason:
            line = f"{name} runs on NumPy, which is slower, because {str(reason).splitlines()[0]}."
            warnings.warn(line, stacklevel=2)
            plain.warnings, self._inner = (*plain.warnings, line), plain

    @property
    def compiled(self) -> bool:
        """False where it runs on NumPy."""
        return isinstance(self._inner, _Traced)

    @property
    def source(self) -> str | None:
        """The generated .cu file, or None where it runs on NumPy."""
        model = self._inner
        return model.source.texts[0] if isinstance(model, _Traced) else None


class _Traced(OfUsersData):
    source: UserSource
    entry = ENTRY
    how_to_simulate = _HOW_TO_SIMULATE
    # Without a distribution, nothing says which of a table's columns are the outcomes.
    is_declared: bool
    is_discrete: bool | None
    # Kept only for its named outputs, since a user's function may not survive pickling.
    stepper: Stepper | None = None

    def hidden_states(self, theta: Floats) -> dict[str, Bands]:
        return _outputs(self, theta)

    def observed(self) -> Floats | None:
        return super().observed() if self.is_declared else None

    def measure(self) -> Measure | None:
        return self.plain_measure(is_discrete=self.is_discrete) if self.is_declared else None


class _OnNumPy(InPython, HasStates, Extendable):
    labels: list[list[str]]

    def __init__(self, stepper: Stepper, rows: Floats, data_names: tuple[str, ...]) -> None:
        self.stepper, self.rows, self.size, self.data_names = stepper, rows, len(rows), data_names
        # By a digest of the particles: how far they have come, and their state there.
        self._carried: dict[str, tuple[int, Any]] = {}

    def try_out(self) -> tuple[Floats, Floats]:
        """Learns the step's form at draws from the prior, and gives them and their log densities.

        The second half of the densities are at the same draws, nudged.
        """
        stepper, rows, prior = self.stepper, self.rows, self.prior
        taken = {n for shape in prior.shapes.values() for n in shape} | {self.size, rows.shape[1]}
        count = next(n for n in (118, 134, 142, 146, 158, 166, 178, 194, 202) if n not in taken)
        theta = prior.draw(count // 2, rng := np.random.default_rng(0))
        natural = prior.constrain(theta)[0]
        natural = np.hstack([natural, natural * (1 + NUDGE * rng.uniform(-1, 1, natural.shape))])
        step = stepper.step
        try:
            with np.errstate(all="ignore"):
                stepper.learn(prior.named(natural.copy()), count, rows)
                few = stepper.run(prior.named(natural[:, :5].copy()), 5, rows[:20], None)[0]
                stepper.step = Swapper(traced=False)(step) if len(rows) > _FEW_ROWS else step
                found = stepper.run(prior.named(natural.copy()), count, rows, None, noting=True)[0]
                stepper.step = step
                peeks = stepper.peeks(prior.named(natural.copy()), count, rows[0])
        except InputError:
            raise
        except Exception as error:
            raise complaint(error) from error
        if np.isclose(few, found[:5, :20], 1e-6, 1e-9, equal_nan=True).mean() < 0.7:
            raise InputError(
                "step mixes the particles: each one's density changes with the others. Give each sum, "
                "mean or max an axis; the first axis of a parameter is the particles"
            )
        if peeks:
            raise InputError(
                "the distribution that step returns may not depend on the outcome itself"
            )
        self.cdf = self._cdf if stepper.has_cdf and stepper.has_law else None
        self.data = _as_traced(self).observed()
        return theta, found

    def _state_at(self, p: Mapping[str, Floats], start: int) -> Any:
        if not start or not self.stepper.shapes:
            return None
        key, count = digest(*p.values()), len(next(iter(p.values())))
        done, state = self._carried.pop(key, (0, None))
        done, state = (done, state) if done <= start else (0, None)
        state = self.stepper.run(p, count, self.rows[done:start], state)[1]
        self._carried = dict([*self._carried.items()][-_MOST_CARRIED:]) | {key: (start, state)}
        return copy.deepcopy(state)

    def _run(self, p: Mapping[str, Floats], start: int, stop: int, cdf: bool) -> Floats:
        count = len(next(iter(p.values())))
        return self.stepper.run(p, count, self.rows[start:stop], self._state_at(p, start), cdf)[0]

    def log_density(self, p: Mapping[str, Floats], start: int, stop: int) -> Floats:
        return self._run(p, start, stop, False)

    def _cdf(self, p: Mapping[str, Floats], start: int, stop: int) -> Floats:
        return self._run(p, start, stop, True)

    def hidden_states(self, theta: Floats) -> dict[str, Bands]:
        return _outputs(self, theta)

    def measure(self) -> Measure | None:
        return _as_traced(self).measure()

    def why_no_gradient(self, with_prior: bool) -> str:
        return "its step runs on NumPy"

    def outcome_names(self) -> tuple[str, ...]:
        if not self.stepper.has_law:
            raise InputError(f"{self.name} cannot simulate: {_HOW_TO_SIMULATE}")
        return self.stepper.outcome_names()

    def past_rows(self) -> Floats:
        return self.rows

    def future_rows(self, count: int, exog: Any) -> Floats:
        return rows_to_come(self, self.labels, count, exog)

    def draw(self, natural: Floats, rows: Floats, done: int, rng: np.random.Generator) -> Floats:
        p = self.prior.named(natural)
        with np.errstate(all="ignore"):
            return self.stepper.draw(p, natural.shape[1], rows, self._state_at(p, done), rng)

    def extended(self, new: Any, overlap: int | None = None) -> InnerModel:
        reader = _as_traced(self).extended(new, overlap)
        longer = copy.copy(self)
        longer.rows, longer.size, longer.dates = reader.rows, reader.size, reader.dates
        longer.data, longer.warnings = reader.observed(), reader.warnings
        longer.cdf = longer._cdf if self.cdf else None
        return longer


@np.errstate(all="ignore")
def _captions(plain: _OnNumPy, theta: Floats) -> dict[str, str]:
    """Names a vector's elements after the regressors, if each has no effect where its own is zero."""
    prior, stepper, names = plain.prior, plain.stepper, plain.stepper.columns[-1]
    if len(stepper.columns) < 2 or not 0 < len(names) <= _MOST_CAPTIONS:
        return {}
    natural = np.repeat(prior.constrain(theta[:, :1])[0], 2, axis=1)

    def matters(element: str, column: int, value: float) -> bool:
        rows, values = plain.rows[:2].copy(), natural.copy()
        rows[:, stepper.width + column], values[prior.names.index(element), 1] = value, 0.123
        try:
            one, other = stepper.run(prior.named(values), 2, rows, None)[0]
        except Exception:  # The step need not accept made-up rows.
            return value == 0
        return not np.array_equal(one, other)

    found: dict[str, str] = {}
    for array in (array for array, shape in prior.shapes.items() if shape == (len(names),)):
        elements = {f"{array}[{i}]": f"{array}[{name}]" for i, name in enumerate(names)}
        if all(matters(e, i, 1) and not matters(e, i, 0) for i, e in enumerate(elements)):
            found |= elements
    return found


def _outputs(model: _Traced | _OnNumPy, theta: Floats) -> dict[str, Bands]:
    """On NumPy, for a number of draws that no other axis has."""
    if not (model.stepper and model.stepper.has_outputs):
        return {}
    taken = {n for shape in (*model.prior.shapes.values(), *model.stepper.shapes) for n in shape}
    count = next(n for n in range(theta.shape[1], 0, -1) if n not in taken | {model.rows.shape[1]})
    stepper = dataclasses.replace(model.stepper, step=Swapper(traced=False)(model.stepper.step))
    found = stepper.outputs(model.natural(theta[:, :count]), count, model.rows)
    return {name: Bands(values) for name, values in found.items()}


def _as_traced(plain: _OnNumPy) -> _Traced:
    model = _Traced()
    model.name, model.prior, model.exchangeable = plain.name, plain.prior, plain.exchangeable
    model.outcomes, model.data_names = plain.stepper.outcome_names(), plain.data_names
    model.warnings, model.labels = plain.warnings, plain.labels
    model.renamed, model.captions = plain.renamed, plain.captions
    model.stepper = plain.stepper if plain.stepper.has_outputs else None
    model.is_declared = bool(plain.stepper.outcomes) or plain.stepper.width == 1
    model.is_discrete, model.options = _is_discrete(plain.stepper), {}
    model.set_data(plain.rows, plain.dates)
    return model


def _is_discrete(stepper: Stepper) -> bool | None:
    """Among the laws of one value, only the discrete ones are given no distribution function."""
    if not stepper.has_law or (stepper.is_vector and not stepper.has_cdf):
        return None
    return not stepper.has_cdf


def _written(plain: _OnNumPy) -> Written:
    """Unrolled, which runs quickest, unless that would be slow to compile."""
    prior = plain.prior

    def attempt(loops: bool) -> Written:
        found = trace(plain.stepper, len(prior.names), plain.rows.shape[1], prior.named, loops)
        return source_of(found, prior.names, _MOST_LINES[loops])

    try:
        with contextlib.suppress(TooLong):
            return attempt(False)
        return attempt(True)
    except BranchOnParticle as error:
        raise complaint(error) from None
    except Exception as error:
        what = str(error) if isinstance(error, Untraceable) else f"tracing it raised {error!r}"
        raise Untraceable(f"{what} ({users_line(error)})") from None


def _compiled(plain: _OnNumPy, theta: Floats, expected: Floats) -> _Traced:
    model, (text, tables) = _as_traced(plain), _written(plain)
    model.source, model.tables = UserSource((f"{plain.name}.cu",), (text,)), tables
    try:
        model.description()
    except InputError as error:
        raise Untraceable(
            f"its source did not compile ({' '.join(str(error).splitlines()[1:2])})"
        ) from None
    if place := first_disagreement(by_observation(model, theta).T, *np.split(expected, 2)):
        raise Untraceable(
            f"the traced code does not give NumPy's value at observation {place[1] + 1:,}"
        )
    return model
