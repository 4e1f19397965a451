"""Linear Gaussian state spaces, whose matrices a user writes in NumPy."""

import copy
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from seqpost._data.frames import as_pandas, column_names
from seqpost._ground.check import TOO_LOW, Check
from seqpost._ground.errors import InputError, one_of
from seqpost._ground.types import Floats
from seqpost._model.abilities import Bands, Restricted
from seqpost._model.incomplete import OfUsersSeries
from seqpost._model.measure import Measure
from seqpost._model.model import Model
from seqpost._model.parameters import checked_blocks
from seqpost._native.compiler import UserSource
from seqpost._native.hardware import cpu
from seqpost._priors.prior import Prior
from seqpost._priors.reading import labelled_names, read_terms
from seqpost._tracing.stepper import explaining, named_row
from seqpost._tracing.system import Form, Matrices, System, written

from . import diffuse, smoother

MOST_STATES = 80
_TRIAL_DRAWS, _TRIAL_ROWS, _MOST_TAPED = 509, 12, 40
# The diffuse states' volume is unknown if they outlast so many rows.
_MOST_DIFFUSE_ROWS = 1000
_ROUNDING = (
    "a forecast's variance is lost in the rounding of far larger ones. Give a start that is unknown "
    "an infinite variance rather than a huge one, and centre any regressor that is far from zero."
)


class _StateSpace(OfUsersSeries, Restricted):
    form: Form
    state_names: tuple[str, ...]
    diffuse_states: int
    diffuse_log_volume: float | None = None
    diffuse_units: Floats = np.empty(0)

    def set_data(self, rows: Floats, dates: Any) -> None:
        super().set_data(rows, dates)
        is_whole = not np.isnan(self.observed()).any()
        self.entry = (
            "changes"
            if hasattr(self, "form") and self.form.follows_changes and is_whole
            else "traced"
        )

    def resolve_precision(self, precision: str | None) -> str:
        super().resolve_precision(precision)
        return "double"

    def are_valid(self, theta: Floats) -> np.ndarray:
        first = int(np.isfinite(self.observed()).any(axis=1).argmax())
        return np.isfinite(self.log_likelihood(theta, first + 1, cpu(), "double"))

    def measure(self) -> Measure:
        return self.plain_measure(
            is_discrete=False,
            diffuse_states=self.diffuse_states,
            diffuse_log_volume=self.diffuse_log_volume,
        )

    def _are_lost(self, theta: Floats) -> np.ndarray:
        """For each draw whose filter starts, whether it then fails."""
        found = self.log_likelihood(theta, self.size, cpu(), "double")
        return ~np.isfinite(found[self.are_valid(theta)])

    def require_sound(self) -> tuple[str, ...]:
        are_lost = self._are_lost(self.prior.draw(256, np.random.default_rng(0)))
        if are_lost.size and are_lost.all():
            raise InputError(f"the Kalman filter fails at every draw from the prior: {_ROUNDING}")
        return super().require_sound()

    def checks(self, theta: Floats) -> list[Check]:
        """No draw lies where the filter fails, so this looks half as far out again."""
        theta = theta[:, :: max(theta.shape[1] // 128, 1)]
        are_lost = self._are_lost(1.5 * theta - 0.5 * theta.mean(axis=1, keepdims=True))
        share = float(are_lost.sum() / theta.shape[1])
        warning = f"The Kalman filter fails beside the posterior, {TOO_LOW} There {_ROUNDING}"
        return [Check("filter_rounding", self.size, share, 0.01, warning)]

    def why_no_gradient(self, with_prior: bool) -> str:
        if self.form.states > _MOST_TAPED:
            return f"it has over {_MOST_TAPED} states"
        return super().why_no_gradient(with_prior)

    def notes(self) -> list[str]:
        note = (
            "The start is diffuse, so log ML is Durbin and Koopman's diffuse one. It compares only "
            "with models that have the same diffuse states."
        )
        return [note] if self.diffuse_states else []

    def hidden_states(self, theta: Floats) -> dict[str, Bands]:
        recorded = smoother.Recorded("recorded", self.form.states, self.diffuse_states > 0, 0.0)
        # The states do not depend on the diffuse variances, but their rounding does. It is least
        # where each diffuse state moves the data alike.
        balanced, others = copy.copy(self), len(self.tables) - self.diffuse_states
        balanced.tables = np.append(self.tables[:others], self.diffuse_units**-2)
        found = smoother.moments(balanced, recorded, theta)
        return found.bands({name: i for i, name in enumerate(self.state_names)})


class StateSpace(Model):
    """A linear Gaussian state space, by the Kalman filter.

    state = state_intercept + transition @ (the last state) + noise of covariance state_cov, and
    y = obs_intercept + design @ state + noise of covariance obs_cov.

    Args:
        prior: a distribution for each parameter, by name.
        Y: a series or a table, in which NaN or an absent period is a missing value.
        system: `f(p)`, or `f(p, x)` with `exog`, gives a dict of `transition`, `design`, `state_cov`
            and any of `obs_cov`, `state_intercept` and `obs_intercept`. Whatever depends on `p` has the
            particles on its first axis, and nested lists may mix numbers with parameters.
        start: the law of the first row's state: "stationary", "diffuse", or `f(p)` that gives its mean
            and covariance. An infinite variance there makes that state alone diffuse.
        exog: regressors. A row's matrices lead into that row's state, and explain its Y.
        states: their names.
        exchangeable: sets of blocks of parameters that may trade places in the likelihood.
        name: what fits call the model.
    """

    __module__ = "seqpost"

    def __init__(
        self,
        prior: Mapping[Any, Any],
        Y: Any,
        system: Callable[..., Any],
        start: str | Callable[..., Any] = "stationary",
        *,
        exog: Any = None,
        states: Sequence[str] | None = None,
        exchangeable: Any = (),
        name: str = "state_space",
    ) -> None:
        if not callable(system):
            raise InputError(f"system must be a function of p, not {system!r}")
        model = self._inner = _StateSpace()
        model.name, model.prior, model.renamed = (
            str(name),
            Prior(read_terms(prior)),
            labelled_names(prior),
        )
        model.exchangeable = checked_blocks(exchangeable, model.prior.names)
        model.read(Y, exog)
        start = start if callable(start) else one_of("start", start, ("stationary", "diffuse"))
        given = System(
            system,
            start,
            len(model.outcomes),
            None if exog is None else column_names(as_pandas(exog)),
        )
        with explaining("system"), np.errstate(all="ignore"):
            is_diffuse = _tried_out(model, given)
            if is_diffuse.any():
                _find_diffuse_units(model, given, is_diffuse)
            (text, model.tables), model.form = written(
                given, model.prior.named, model.prior.names, model.rows[0], is_diffuse
            )
        if model.form.states > MOST_STATES:
            raise InputError(
                f"the limit is {MOST_STATES} states, and this has {model.form.states}, counting "
                "any correlated errors in obs_cov"
            )
        names = (
            [f"state_{i}" for i in range(given.states)]
            if states is None
            else [states]
            if isinstance(states, str)
            else list(map(str, states))
        )
        if len(set(names)) != given.states or len(names) != given.states:
            raise InputError(f"states must give {given.states} different names, not {states!r}")
        model.source, model.state_names = UserSource((f"{model.name}.cu",), (text,)), tuple(names)
        model.diffuse_states = int(is_diffuse.sum())
        model.restriction = "a stationary transition" * (start == "stationary")
        model.set_data(model.rows, model.dates)


def _tried_out(model: _StateSpace, system: System) -> np.ndarray:
    """Checks the matrices at draws from the prior and a few rows, and says which states are diffuse."""
    natural = model.prior.constrain(model.prior.draw(_TRIAL_DRAWS, np.random.default_rng(0)))[0]

    def at(row: int, count: int = _TRIAL_DRAWS) -> Matrices:
        x = named_row(model.rows[row, 2 * system.series :].copy(), system.exog or ())
        return system.matrices(
            system.function, model.prior.named(natural[:, :count].copy()), x, count
        )

    def where(draw: int) -> str:
        pairs = list(zip(model.prior.names, natural[:, draw], strict=True))[:8]
        return ", ".join(f"{name}={value:.4g}" for name, value in pairs)

    first, fewer = at(0), at(0, 251)
    if system.states > MOST_STATES:
        raise InputError(f"the limit is {MOST_STATES} states, and transition has {system.states}")
    for name in (
        name for name in first if not np.allclose(first[name][:251], fewer[name], equal_nan=True)
    ):
        raise InputError(
            f"{name} mixes the particles, or is random. Give each sum, mean or max an axis"
        )
    rows = np.unique(
        np.linspace(0, model.size - 1, 1 if system.exog is None else _TRIAL_ROWS).astype(int)
    )
    is_diffuse, trials = (
        np.full(system.states, system.start == "diffuse"),
        [first, *map(at, rows[1:])],
    )
    if callable(system.start):
        law = system.first_state(system.start, model.prior.named(natural.copy()), _TRIAL_DRAWS)
        covariance = law["the start's covariance"]
        is_diffuse = (np.diagonal(covariance, 0, 1, 2) == np.inf).all(axis=0)
        trials.append(
            law
            | {"the start's covariance": np.where(is_diffuse | is_diffuse[:, None], 0, covariance)}
        )
    ranks = dict[str, int]()
    for name, matrix in (pair for trial in trials for pair in trial.items()):
        is_finite = np.isfinite(matrix).reshape(len(matrix), -1).all(axis=1)
        if (
            is_finite.mean() < 0.5
            or np.isnan(matrix).reshape(len(matrix), -1).any(axis=1).mean() > 0.02
        ):
            raise InputError(f"{name} is NaN or infinite at {where(int(is_finite.argmin()))}")
        if "cov" in name:
            ranks[name] = max(
                _rank(name, np.where(is_finite[:, None, None], matrix, 0), where),
                ranks.get(name, 0),
            )
    if (shocks := ranks["state_cov"] + ranks["obs_cov"]) < (
        seen := np.isfinite(model.observed()).sum(axis=1).max()
    ):
        raise InputError(
            f"state_cov and obs_cov have {shocks} independent shocks between them, for {seen} "
            "series, so the data have no density"
        )
    if system.start == "stationary":
        radii = abs(np.linalg.eigvals(np.nan_to_num(first["transition"]).clip(-1e100, 1e100))).max(
            axis=1
        )
        if (is_explosive := radii > 1 - 1e-11).mean() > 0.98:
            raise InputError(
                f"transition has a root of size {radii[is_explosive.argmax()]:.4g} at "
                f"{where(int(is_explosive.argmax()))}, so there is no stationary "
                'start. Use start="diffuse" or a function, or a prior that keeps its roots below one'
            )
        model.warnings += (
            f"transition is explosive at {is_explosive.mean():.0%} of the prior's draws, which "
            "have no stationary "
            "start. The prior is restricted to the others.",
        ) * bool(is_explosive.any())
    return is_diffuse


def _find_diffuse_units(model: _StateSpace, system: System, is_diffuse: np.ndarray) -> None:
    """Their volume stays unknown if it differs between two draws from the prior."""
    natural = model.prior.constrain(model.prior.draw(_TRIAL_DRAWS, np.random.default_rng(0)))[0]

    def systems(draw: int) -> Iterator[tuple[Floats, Floats]]:
        for t, row in enumerate(model.rows[:_MOST_DIFFUSE_ROWS]):
            if not t or system.exog is not None:
                x = named_row(row[2 * system.series :].copy(), system.exog or ())
                p = model.prior.named(natural.copy())
                found = system.matrices(system.function, p, x, _TRIAL_DRAWS)
            is_seen = row[system.series : 2 * system.series] > 0
            yield found["transition"][draw], found["design"][draw][is_seen]

    first, last = (diffuse.first_loadings(systems(draw), is_diffuse) for draw in (0, -1))
    model.diffuse_units = diffuse.units(first)
    if abs(diffuse.log_volume(first) - diffuse.log_volume(last)) < 1e-7:
        model.diffuse_log_volume = diffuse.log_volume(first)


def _rank(name: str, covariance: Floats, where: Callable[[int], str]) -> int:
    """The largest at any draw. It raises where the matrix is no covariance."""
    scale = np.sqrt(abs(np.diagonal(covariance, 0, 1, 2)))
    scale = np.where(scale > 0, scale, 1e-9 * scale.max(axis=1, keepdims=True) + 1e-100)
    scaled = covariance / scale[:, None] / scale[..., None]
    sizes = np.linalg.eigvalsh(scaled)
    faults = {
        "is not symmetric": abs(scaled - scaled.swapaxes(1, 2)).max(axis=(1, 2)) > 1e-8,
        "has a negative variance or eigenvalue": sizes[:, 0] < -1e-8,
    }
    for fault, is_bad in faults.items():
        if is_bad.any():
            raise InputError(
                f"{name} is not a covariance: it {fault}"
                + f" at {where(int(is_bad.argmax()))}" * (len(is_bad) > 1)
            )
    return int((sizes > 1e-10).sum(axis=1).max())
