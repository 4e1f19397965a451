"""What a finished posterior says about its own prior and likelihood."""

import dataclasses
import math

import numpy as np
import pandas as pd
from scipy.special import chdtri, ndtri

from seqpost._core import CloudRow
from seqpost._families.regression.likelihood import Regression
from seqpost._ground.check import Check
from seqpost._ground.estimate import standard_error
from seqpost._ground.types import Floats
from seqpost._model.abilities import Approximate
from seqpost._sampler.importance.climber import Peak, polished
from seqpost._sampler.run.inner_fit import InnerFit
from seqpost._sampler.run.optimum import height_of
from seqpost._sampler.run.results import Estimates
from seqpost._sampler.smc.mixtures import cholesky

from .tables import equally_weighted, flat_theta, with_nse

_FEWEST_PARTICLES, _MOST_DIMS = 2048, 24


def prior_sensitivity(fit: InnerFit, moment: int = 1, of_natural: bool = False) -> pd.DataFrame:
    """How fast a standardised moment moves as the prior or the likelihood is raised to a power.

    That derivative is a covariance (Kallioinen, Paananen, Buerkner and Vehtari, 2024).
    """
    names = fit.results.theta_names
    prior, *parts = equally_weighted(
        fit, fit.results.cloud[len(names) : len(names) + len(CloudRow)]
    )
    if of_natural and fit.model:
        theta = equally_weighted(fit, fit.results.cloud[: len(names)]).reshape(len(names), -1)
        prior = fit.model.prior.log_density(theta, True).reshape(prior.shape)
    logs = {"prior": prior, "likelihood": parts[0] + parts[1]}
    rows = {}
    for name, row in zip(names, fit.results.cloud, strict=False):
        z = equally_weighted(fit, row)
        with np.errstate(all="ignore"):
            z = ((z - z.mean()) / z.std()) ** moment
            moves = {kind: (z * (log - log.mean())).mean(axis=1) for kind, log in logs.items()}
            rows[name] = with_nse(
                {k: (move.mean(), standard_error(move)) for k, move in moves.items()}
            )
    return pd.DataFrame.from_dict(rows, orient="index")


def _pulled_apart(fit: InnerFit) -> set[str]:
    """If the truth is a draw from the prior, a sensitivity's variance is w (1 - w).

    w is the data's share of the precision. Past a half, the prior overrides nothing that is not far off.
    """
    share = (-prior_sensitivity(fit, 2)["likelihood"]).clip(0.07, 0.5)
    limit = -np.sqrt(share * (1 - share)) * ndtri(0.025 / len(share))

    def strained(table: pd.DataFrame) -> set[str]:
        pulls = (table[kind].abs() - 2 * table[f"{kind}_nse"] for kind in ("prior", "likelihood"))
        is_opposed = table["prior"] * table["likelihood"] < 0
        return set(table.index[(np.minimum(*pulls) > limit) & is_opposed])

    # On the sampler's scale a bound pushes back too, and on the natural one a funnel does.
    found = strained(prior_sensitivity(fit))
    assert fit.model
    # Group effects are meant to be shrunk. A conflict shows in the parameters of their prior.
    found -= fit.model.prior.effects | {*np.array(fit.results.theta_names)[fit.model.local_rows()]}
    return found and found & strained(prior_sensitivity(fit, 1, True))


def _shaped_by_the_data(model: Regression, theta: Floats) -> Floats:
    """Draws whose coefficients spread as least squares' do, however narrow the prior makes them."""
    x, spread = model.rows[:, -len(model.options["columns"]) :], theta.copy()
    width, norms = x.shape[1], np.linalg.norm(x, axis=0) + 1e-300
    inverse, rng = np.linalg.pinv(x / norms, 1e-10) / norms[:, None], np.random.default_rng(0)
    root = np.linalg.qr(inverse.T).R.T
    equations = len(model.options["outcomes"]) - 1 if model.law == "logit_multinomial" else 1
    for first in range(0, width * equations, width):
        block = spread[first : first + width]
        size = math.sqrt(np.trace(x.T @ x @ np.atleast_2d(np.cov(block))).clip(0) / width)
        block += size * root @ rng.normal(size=block.shape)
    return spread


def _far_from_the_likelihood(fit: InnerFit, theta: Floats) -> list[str]:
    """A prior can erase a coefficient so wholly that the error variance hides the strain."""
    model = fit.model
    is_plain = isinstance(model, Regression) and not model.layout and model.options["columns"]
    if not (
        isinstance(model, Regression) and is_plain and len(theta) <= min(_MOST_DIMS, model.size / 4)
    ):
        return []
    height = height_of(model, "likelihood")
    mean, spread = theta.mean(axis=1), _shaped_by_the_data(model, theta)
    root = 0.3 * cholesky(np.atleast_2d(np.cov(spread)), mean)
    peak = polished(height, Peak(float(height(mean[:, None])[0]), mean, root, 0.0), 20)
    if not peak.value - height(theta).mean() > chdtri(len(theta), 1e-5) / 2 + len(theta):
        return []
    gaps = np.abs(peak.theta - theta.mean(axis=1)) / theta.std(axis=1)
    return [name for name, gap in zip(model.prior.theta_names, gaps, strict=True) if gap > 4]


def reviewed(fit: InnerFit) -> InnerFit:
    """With the diagnostics that need the finished posterior."""
    assert fit.model
    results, theta = fit.results, flat_theta(fit, 512)
    checks = fit.model.checks(theta)
    grid = fit.model.grid_error(theta) if isinstance(fit.model, Approximate) else None
    if results.design.settings.evidence and results.log_weights.size >= _FEWEST_PARTICLES:
        names = {*_pulled_apart(fit), *_far_from_the_likelihood(fit, theta)}
        listed = ", ".join(name for name in results.theta_names if name in names)
        warning = (
            f"The prior overrides the data on {listed}: the likelihood alone favours values well "
            "away from the posterior. Check that the prior suits the data's scale."
        )
        checks.append(Check("prior_conflicts", results.size, len(names), 0, warning))
    if grid and not results.design.settings.evidence:
        # The default corrects each group for the grid. The simulator alone can only allow for it.
        wider = (
            dataclasses.replace(e, nse=math.hypot(e.nse, grid.value)) for e in results.estimates
        )
        results = dataclasses.replace(results, estimates=Estimates(*wider))
    return dataclasses.replace(fit, results=results.checked([*checks, *filter(None, [grid])]))
