"""What a VAR can do once it is fitted: draw its coefficients, simulate, and be analysed."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from seqpost import _core
from seqpost._ground.seeds import host_generator
from seqpost._ground.types import Floats
from seqpost._model.abilities import HasResiduals
from seqpost._results.abilities import (
    ForecastsConditionally,
    HasCoefficients,
    Identification,
    Section,
)
from seqpost._results.conditioning import LinearSystem
from seqpost._results.evaluation.ability import LimitsEvaluation, LooksAheadOnHost
from seqpost._results.moments import MayLackMoments
from seqpost._sampler.run.inner_fit import InnerFit

from . import analysis, conditional, evaluation
from .draws import Draws, draw_posterior
from .edge import (
    draw_given_edge,
)
from .late_rows import WithLateRows
from .prior import (
    FREE_BURST_PERIODS,
    lacks_variance,
)
from .shocks import DrivenByShocks, Effects

# Standardised residuals are given at this many draws.
_RESIDUAL_DRAWS = 128
# A title counts the series if there are more than this, and otherwise names them.
_MOST_NAMES_IN_A_TITLE = 5


class InnerVAR(
    WithLateRows,
    DrivenByShocks,
    HasResiduals,
    LimitsEvaluation,
    MayLackMoments,
    LooksAheadOnHost,
    HasCoefficients,
    ForecastsConditionally,
):
    """A whole VAR. The sampler sees only its hyperparameters, and the rest is drawn from those."""

    # Each draw of the coefficients takes a factorisation on the host.
    most_paths = 4096

    # Simulation.

    def why_no_moments(self, origin: int) -> str | None:
        if self.burst_row is None or origin <= self.burst_row:
            return None
        # Each of a burst's scales keeps its prior until its own row has been seen.
        unseen = {(f"s{age}",) for age in range(origin - self.burst_row, FREE_BURST_PERIODS)}
        if any(term.names in unseen and lacks_variance(term) for term in self.prior.terms):
            return "Early in a burst, the size of the next errors has only its Pareto prior"
        return None

    def at_usual_volatility(self, draws: Draws) -> Draws:
        """Returns the same draws, with the covariance that gives a shock its usual size."""
        return draws

    def draw_coefficients(
        self,
        natural: Floats,
        rng: np.random.Generator,
        rows_seen: int | None = None,
        groups: int = 1,
        end: int = 0,
    ) -> Draws:
        """Draws as many whole VARs as there are columns of hyperparameters.

        They are given the sample's first `rows_seen` rows, or by default every published value.
        A ragged edge resamples them, within each of the `groups` that the columns come in. To
        simulate beyond those rows, name the row at which that will `end`.
        """
        if rows_seen is None and self.edge_rows:
            end = max(end, self.size + len(self.edge_rows))
            candidates = functools.partial(self.hyperparameters, natural, rng, self.size, end)
            return draw_given_edge(self.system, self.edge.values, candidates, rng, groups)
        rows_seen = self.size if rows_seen is None else rows_seen
        hyperparameters = self.hyperparameters(natural, rng, rows_seen, end)
        return draw_posterior(self.system, hyperparameters, rng, rows_seen)

    def paths(self, engine: _core.Engine, rows: Floats, step: int, done: int, key: int) -> Floats:
        """Simulates on the host, since the kernel never forms the coefficients."""
        natural = engine.read(_core.Array.natural, 0, len(self.prior.names))
        rng = host_generator(key, step)
        columns = natural.reshape(len(natural), -1)
        draws = self.draw_coefficients(columns, rng, done, end=done + len(rows))
        shocks = rng.standard_normal((len(draws), len(rows), len(self.outcomes)))
        paths = np.moveaxis(draws.simulate(rows, shocks), 0, 2)
        return paths.reshape(len(rows), len(self.outcomes), *natural.shape[1:])

    def residuals(self, theta: Floats) -> Floats:
        """Returns each error over its SD: (rows, series, draws)."""
        natural, _ = self.prior.constrain(theta[:, :_RESIDUAL_DRAWS])
        draws = self.draw_coefficients(natural, np.random.default_rng(0))
        calm_sds = np.linalg.norm(draws.roots, axis=2)
        sds = calm_sds[:, None] * draws.volatility(0, self.size)[..., None]
        return np.moveaxis(draws.errors() / sds, 0, 2)

    # Forecasts from past dates.

    # Each draw of the hyperparameters takes a factorisation, which its paths share.
    paths_per_particle = 8

    def require_no_look_ahead(self, start: int, horizon: int) -> None:
        evaluation.require_scales(self, start)

    def look_ahead(
        self, theta: Floats, origin: int, horizons: Sequence[int], rng: np.random.Generator
    ) -> tuple[Floats, Floats]:
        return evaluation.look_ahead(self, theta, origin, horizons, rng)

    # The analysis of a fit.

    def coefficient_table(self, fit: InnerFit, level: float) -> pd.DataFrame:
        return analysis.coefficient_table(self, fit, level)

    def response_draws(self, fit: InnerFit, horizon: int, how: Identification) -> Effects:
        return analysis.response_draws(self, fit, horizon, how)

    def variance_share_draws(
        self, fit: InnerFit, horizon: int, how: Identification, cumulative: Any
    ) -> Effects:
        return analysis.variance_share_draws(self, fit, horizon, how, cumulative)

    def contribution_draws(self, fit: InnerFit, how: Identification) -> Effects:
        return analysis.contribution_draws(self, fit, how)

    def linear_system(
        self,
        theta: Floats,
        first: int,
        rows: Floats,
        names: Sequence[str],
        drivers: Sequence[str],
        rng: np.random.Generator,
    ) -> LinearSystem:
        draws = self.draw_coefficients(self.prior.constrain(theta)[0], rng, end=first + len(rows))
        return conditional.companion_system(draws, first, rows, names)

    def title(self) -> str:
        names = self.series_names
        subject = f"{len(names)} series"
        if len(names) <= _MOST_NAMES_IN_A_TITLE and names[0] != "0":
            subject = f"{', '.join(names[:-1])} and {names[-1]}"
        return f"VAR({len(self.presample_rows)}) of {subject}"

    def report_sections(self, fit: InnerFit) -> list[Section]:
        return self.responses_sections(
            fit,
            "The shocks are identified by the order of the series, and another order gives other "
            "responses.",
        )
