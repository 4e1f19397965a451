"""Tries a user's state-space matrices at draws from the prior, before they are compiled.

A mistake can then be reported by the matrix's name and the draw, and not as a failed likelihood.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from seqpost._ground.errors import InputError
from seqpost._ground.types import Floats
from seqpost._tracing.system import Matrices, System
from seqpost._tracing.user_code import named_row

from . import diffuse
from .kalman import MOST_STATES
from .users_series import UsersSeries

# The particles' axis is told from a matrix's own by its length, so this is an unlikely length.
_DRAWS = 509
# A second call with so many of the same draws shows whether the function mixes them.
_FEWER_DRAWS = 251
# With regressors, the matrices are tried at so many rows, evenly spread.
_ROWS = 12
# The diffuse states' units are unknown if the states stay diffuse for longer than this.
_MOST_DIFFUSE_ROWS = 1000
# A matrix is a mistake if it is finite at under this share of the draws,
_LEAST_FINITE_SHARE = 0.5
# or NaN at over this share. A vague prior may make it overflow at some.
_MOST_NAN_SHARE = 0.02
# A transition is a mistake if it is explosive at over this share of the draws.
_MOST_EXPLOSIVE_SHARE = 0.98
# An error message shows so many parameters of a draw.
_SHOWN_PARAMETERS = 8

_START_COVARIANCE = "the start's covariance"


class SystemTrial:
    """A user's system, evaluated at a fixed set of draws from the model's prior."""

    def __init__(self, model: UsersSeries, system: System) -> None:
        self._model, self._system = model, system
        theta = model.prior.draw(_DRAWS, np.random.default_rng(0))
        self._natural = model.prior.constrain(theta)[0]

    def _parameters(self, draws: int = _DRAWS) -> Any:
        """Returns the first draws by name. They are copied, since the user's code may change them."""
        return self._model.prior.named(self._natural[:, :draws].copy())

    def _matrices(self, row: int, draws: int = _DRAWS) -> Matrices:
        system = self._system
        x = named_row(self._model.rows[row, 2 * system.series :].copy(), system.exog or ())
        return system.matrices(system.function, self._parameters(draws), x, draws)

    def _describe_draw(self, draw: Any) -> str:
        pairs = list(zip(self._model.prior.names, self._natural[:, draw], strict=True))
        return ", ".join(f"{name}={value:.4g}" for name, value in pairs[:_SHOWN_PARAMETERS])

    def check(self) -> tuple[np.ndarray, tuple[str, ...]]:
        """Raises at a mistake in the matrices. Returns which states are diffuse, and any warnings."""
        system = self._system
        first, of_fewer = self._matrices(0), self._matrices(0, _FEWER_DRAWS)
        if system.states > MOST_STATES:
            raise InputError(
                f"the limit is {MOST_STATES} states, and transition has {system.states}"
            )
        for name, matrix in first.items():
            if not np.allclose(matrix[:_FEWER_DRAWS], of_fewer[name], equal_nan=True):
                raise InputError(
                    f"{name} mixes the particles, or is random. Give each sum, mean or max an axis"
                )

        trials = [first]
        if system.exog is not None:
            rows = np.unique(np.linspace(0, self._model.size - 1, _ROWS).astype(int))
            trials += [self._matrices(row) for row in rows[1:]]
        is_diffuse = np.full(system.states, system.start == "diffuse")
        if callable(system.start):
            start, is_diffuse = self._start_without_infinities(system.start)
            trials.append(start)

        ranks: dict[str, int] = {}
        for matrices in trials:
            for name, matrix in matrices.items():
                finite = self._finite_draws(name, matrix)
                if "cov" in name:
                    ranks[name] = max(self._covariance_rank(name, finite), ranks.get(name, 0))
        self._require_enough_shocks(ranks["state_cov"] + ranks["obs_cov"])
        if system.start == "stationary":
            return is_diffuse, self._stationarity_warnings(first["transition"])
        return is_diffuse, ()

    def _start_without_infinities(self, start: Callable[..., Any]) -> tuple[Matrices, np.ndarray]:
        """Returns the first state's law with zeros for its diffuse states, and which those are."""
        law = self._system.first_state(start, self._parameters(), _DRAWS)
        covariance = law[_START_COVARIANCE]
        is_diffuse = (np.diagonal(covariance, 0, 1, 2) == np.inf).all(axis=0)
        finite_part = np.where(is_diffuse | is_diffuse[:, None], 0, covariance)
        return law | {_START_COVARIANCE: finite_part}, is_diffuse

    def _finite_draws(self, name: str, matrix: Floats) -> Floats:
        """Returns the matrix with zeros at the draws where it is not finite, which must be few."""
        by_draw = matrix.reshape(len(matrix), -1)
        is_finite = np.isfinite(by_draw).all(axis=1)
        nan_share = np.isnan(by_draw).any(axis=1).mean()
        if is_finite.mean() < _LEAST_FINITE_SHARE or nan_share > _MOST_NAN_SHARE:
            raise InputError(
                f"{name} is NaN or infinite at {self._describe_draw(is_finite.argmin())}"
            )
        return np.where(is_finite.reshape(-1, 1), by_draw, 0).reshape(matrix.shape)

    def _covariance_rank(self, name: str, covariance: Floats) -> int:
        """Returns the matrix's largest rank at any draw. It raises if the matrix is no covariance."""
        # The tolerances are for correlations, so that the series' units do not matter.
        sds = np.sqrt(abs(np.diagonal(covariance, 0, 1, 2)))
        sds = np.where(sds > 0, sds, 1e-9 * sds.max(axis=1, keepdims=True) + 1e-100)
        correlation = covariance / sds[:, None] / sds[..., None]
        eigenvalues = np.linalg.eigvalsh(correlation)
        asymmetry = abs(correlation - correlation.swapaxes(1, 2)).max(axis=(1, 2))
        faults = {
            "is not symmetric": asymmetry > 1e-8,
            "has a negative variance or eigenvalue": eigenvalues[:, 0] < -1e-8,
        }
        for fault, is_faulty in faults.items():
            if is_faulty.any():
                message = f"{name} is not a covariance: it {fault}"
                # A matrix that depends on no parameter has a single draw.
                if len(covariance) > 1:
                    message += f" at {self._describe_draw(is_faulty.argmax())}"
                raise InputError(message)
        return int((eigenvalues > 1e-10).sum(axis=1).max())

    def _require_enough_shocks(self, shocks: int) -> None:
        series = np.isfinite(self._model.observed()).sum(axis=1).max()
        if shocks < series:
            raise InputError(
                f"state_cov and obs_cov have {shocks} independent shocks between them, for {series} "
                "series, so the data have no density"
            )

    def _stationarity_warnings(self, transition: Floats) -> tuple[str, ...]:
        """Returns a warning if the transition is explosive at some draws. At nearly all, it raises."""
        eigenvalues = np.linalg.eigvals(np.nan_to_num(transition).clip(-1e100, 1e100))
        largest_roots = abs(eigenvalues).max(axis=1)
        is_explosive = largest_roots > 1 - 1e-11
        if is_explosive.mean() > _MOST_EXPLOSIVE_SHARE:
            draw = is_explosive.argmax()
            raise InputError(
                f"transition has a root of size {largest_roots[draw]:.4g} at "
                f"{self._describe_draw(draw)}, so there is no stationary start. Use "
                'start="diffuse" or a function, or a prior that keeps its roots below one'
            )
        if not is_explosive.any():
            return ()
        return (
            f"transition is explosive at {is_explosive.mean():.0%} of the prior's draws, which "
            "have no stationary start. The prior is restricted to the others.",
        )

    def _observed_systems(self, draw: int) -> Iterator[tuple[Floats, Floats]]:
        """Yields each row's transition at one draw, and the design of the series that it observes."""
        series = self._system.series
        for t, row in enumerate(self._model.rows[:_MOST_DIFFUSE_ROWS]):
            if t == 0 or self._system.exog is not None:
                matrices = self._matrices(t)
            is_observed = row[series : 2 * series] > 0
            yield matrices["transition"][draw], matrices["design"][draw][is_observed]

    def diffuse_units(self, is_diffuse: np.ndarray) -> tuple[Floats, float | None]:
        """Returns each diffuse state's unit, and their log volume.

        The volume is None, for unknown, if it differs between two draws from the prior.
        """
        at_first_draw = diffuse.first_loadings(self._observed_systems(0), is_diffuse)
        at_last_draw = diffuse.first_loadings(self._observed_systems(-1), is_diffuse)
        volume = diffuse.log_volume(at_first_draw)
        is_known = abs(volume - diffuse.log_volume(at_last_draw)) < 1e-7
        return diffuse.state_units(at_first_draw), volume if is_known else None
