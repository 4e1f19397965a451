"""Fits a flow to draws from the posterior, and to the gradients of the log posterior there.

A flow maps standard normals u to theta, as csrc/core/flow.h does:

    theta_k = exp(a'h) (b0 + b'h + q'f^2) + exp(c0 + c'f + d'f^2) v_k

The "hubs" are up to 24 global parameters, and h holds their standardised values. The "scales" are
those hubs that most change the others' widths, and f is a bounded function of them. The "locals"
are all the other parameters. This module calls the first exponential the "growth", the sum that it
multiplies the "line", and the second exponential the SD. A hub's v is a sinh-arcsinh function of
its u, and the locals' v are their u, stretched along a few directions.

The hubs are fitted by maximum likelihood. The locals are fitted by Fisher's divergence: a draw's u
should be minus the gradient in u. For a normal posterior that holds at each draw, so the fit has no
sampling noise, however many the parameters.
"""

import itertools
from typing import NamedTuple

import numpy as np

from seqpost._ground.types import Floats

from ..smc.flows import Flow

# These three limits keep the cost of a draw linear in the number of parameters.
_MOST_HUBS = 24
_MOST_SCALES = 6
_MOST_DIRECTIONS = 128
# f = h / sqrt(1 + _SQUASH h^2). This must equal kSquash in csrc/core/flow.h.
_SQUASH = 1 / 16
# The iterations of each nonlinear fit.
_ITERATIONS = 5
# A direction is kept if its stretch s has (s - 1 / s)^2 above this.
_LEAST_STRETCH = 0.2
# The tail weights that a hub may have. Its tails are at least a little heavier than normal.
_TAIL_WEIGHTS = np.linspace(1.1, 2.2, 12)
_SKEWS = np.linspace(-1, 1, 21)
# A hub is a little wider than its draws, since too narrow a proposal costs more than too wide a one.
_HUB_WIDENING = 1.03
# A scale is wider still, since few draws show the ends of a funnel.
_SCALE_WIDENING = 1.2


class _Features(NamedTuple):
    """The functions of the hubs that each part of the formula is linear in, as (features, draws)."""

    line: Floats  # 1, h and f^2
    log_growth: Floats  # the scales' h
    log_sd: Floats  # 1, f and f^2

    def select(self, draws: np.ndarray) -> "_Features":
        return _Features(*(part[:, draws] for part in self))


class _Coefficients(NamedTuple):
    """Each coordinate's coefficients on those features, as (coordinates, features)."""

    line: Floats
    log_growth: Floats
    log_sd: Floats

    def evaluate(self, features: _Features) -> tuple[Floats, Floats, Floats]:
        """Returns the growth, the mean and the SD of each coordinate at each draw."""
        growth = np.exp(self.log_growth @ features.log_growth)
        sd = np.exp(self.log_sd @ features.log_sd)
        return growth, growth * (self.line @ features.line), sd

    def as_table(self) -> Floats:
        """Returns the rows that the kernel reads: b0, c0, b, and then q, a, c and d by scale."""
        scales = self.log_growth.shape[1]
        linear, q = np.split(self.line, [self.line.shape[1] - scales], 1)
        c0, c, d = np.split(self.log_sd, [1, 1 + scales], 1)
        by_scale = np.stack([q, self.log_growth, c, d], -1).reshape(len(linear), -1)
        return np.hstack([linear[:, :1], c0, linear[:, 1:], by_scale])


class _Draws(NamedTuple):
    """The locals' values and gradients, as (locals, draws), with the hubs' features."""

    values: Floats
    gradients: Floats
    features: _Features

    def whiten(self, coefficients: _Coefficients) -> tuple[Floats, Floats]:
        """Returns each draw's v under these coefficients, and the gradient in v."""
        _, mean, sd = coefficients.evaluate(self.features)
        return (self.values - mean) / sd, sd * self.gradients


class _Locals(NamedTuple):
    """The locals' part of a flow."""

    coefficients: _Coefficients
    stretches: Floats
    directions: Floats

    def stretch(self, x: Floats, power: int) -> Floats:
        """Multiplies each column by this power of the matrix that takes u to v."""
        along = (self.stretches**power - 1)[:, None] * (self.directions.T @ x)
        return x + self.directions @ along

    def fisher_divergence(self, draws: _Draws) -> float:
        v, gradient = draws.whiten(self.coefficients)
        gaps = self.stretch(v, -1) + self.stretch(gradient, 1)
        return float(np.nan_to_num(np.square(gaps).sum(axis=0).mean(), nan=np.inf))


@np.errstate(all="ignore")
def fit_flow(
    theta: Floats, gradients: Floats, is_local: np.ndarray, is_held_out: np.ndarray | None
) -> Flow:
    """Fits a flow to (dims, draws) values and gradients.

    Several forms are fitted, and the best on the held-out draws is kept. With `is_held_out` None,
    the flow has the plainest form and no hubs.
    """
    if is_held_out is None:
        hubs, scales = np.empty(0, int), 0
    else:
        hubs, scales = _choose_hubs(theta, gradients, is_local)
    others = np.setdiff1d(np.arange(len(theta)), hubs)
    h, centres, sds = _standardise(theta[hubs])
    f = h[:scales] / np.sqrt(1 + _SQUASH * h[:scales] ** 2)
    ones = np.ones((1, theta.shape[1]))
    features = _Features(np.vstack([ones, h, f**2]), h[:scales], np.vstack([ones, f, f**2]))

    def select(chosen: np.ndarray) -> _Draws:
        cells = np.ix_(others, chosen)
        return _Draws(theta[cells], gradients[cells], features.select(chosen))

    if is_held_out is None:
        draws = _Draws(theta, gradients, features)
        best = _add_stretches(_fit_linear(draws, 0.5), draws)
    else:
        draws, held_out = select(~is_held_out), select(is_held_out)
        forms = [_fit_linear(draws, power) for power in (0.5, 1, 0)]
        if scales:
            forms.append(_fit_dependence_on_scales(forms[0], draws, sds[:scales].clip(max=0.7)))
        finite_forms = (form for form in forms if np.isfinite(form.evaluate(features)).all())
        best = min(
            (_add_stretches(form, draws) for form in finite_forms),
            key=lambda candidate: candidate.fisher_divergence(held_out),
        )

    hub_fits = [_fit_hub(k, theta[row], features, len(hubs)) for k, row in enumerate(hubs)]
    tails_and_skews = np.reshape([(tail, skew) for _, tail, skew in hub_fits], (-1, 2))
    shapes = np.column_stack([centres, 1 / sds, tails_and_skews])
    table = np.vstack([*(row for row, _, _ in hub_fits), best.coefficients.as_table()])
    return Flow(np.append(hubs, others), shapes, table, best.stretches, best.directions)


def _choose_hubs(theta: Floats, gradients: Floats, is_local: np.ndarray) -> tuple[np.ndarray, int]:
    """Returns the hubs' rows of theta, with the scales first, and the number of scales."""
    # A parameter's SD times its gradient's is 1 if it is independent of the rest, and else more.
    candidates = np.flatnonzero(~is_local)
    dependence = theta[candidates].std(axis=1) * gradients[candidates].std(axis=1)
    hubs = candidates[np.argsort(-dependence, kind="stable")[:_MOST_HUBS]]
    h, _, _ = _standardise(theta[hubs])
    line = np.vstack([np.ones(h.shape[1]), h])
    residuals, _, _ = _standardise(_regress(theta[is_local], line)[1])
    gradient_residuals, _, _ = _standardise(_regress(gradients[is_local], line)[1])
    # Where a local is wider than usual, its residual is large and its gradient small.
    widths = residuals**2 - gradient_residuals**2
    signal, noise = np.square(widths @ h.T).sum(axis=0), np.square(widths).sum()
    scales = np.clip((signal > 2 * noise).sum(), min(len(hubs), 2), _MOST_SCALES)
    return hubs[np.argsort(-signal, kind="stable")], int(scales)


def _fit_hub(k: int, x: Floats, features: _Features, hubs: int) -> tuple[Floats, float, float]:
    """Fits hub `k` by maximum likelihood, given the hubs before it.

    Returns its row of the kernel's table, its tail weight and its skew.
    """
    scales = len(features.log_growth)
    is_earlier_scale = np.arange(scales) < k
    in_line = np.r_[True, np.arange(hubs) < k, is_earlier_scale]
    in_log_sd = np.r_[True, is_earlier_scale, np.zeros(scales, bool)]
    own = _Coefficients(*(np.zeros((1, len(part))) for part in features))
    own.line[:, in_line], residuals = _regress(x[None], features.line[in_line])
    own.log_sd[:, 0] = np.log(residuals.std() + 1e-12 * abs(x.mean()) + 1e-150)
    # This is Fisher scoring for the log SD.
    for _ in range(_ITERATIONS):
        whitened = residuals / np.exp(own.log_sd @ features.log_sd)
        step, _ = _regress((whitened**2 - 1) / 2, features.log_sd[in_log_sd])
        own.log_sd[:, in_log_sd] += step.clip(-1, 1)
    tail, skew, centre, width = _likeliest_shape(whitened)
    widening = _SCALE_WIDENING if k < scales else _HUB_WIDENING
    own.log_sd[0, 0] += np.log(widening / width)
    own.line[0, 0] -= centre * np.exp(own.log_sd[0, 0])
    return own.as_table()[0], tail, skew


def _likeliest_shape(whitened: Floats) -> tuple[float, float, float, float]:
    """Returns the tail weight, skew, mean and SD of the likeliest sinh-arcsinh law on a grid.

    Each law is first matched to the draws' mean and SD, which are 0 and 1.
    """
    nodes, weights = np.polynomial.hermite_e.hermegauss(24)
    weights = weights[:, None] / weights.sum()
    tail, skew = (grid.reshape(-1, 1) for grid in np.meshgrid(_TAIL_WEIGHTS, _SKEWS))
    at_nodes = np.sinh(tail * np.arcsinh(nodes) + skew)
    mean = at_nodes @ weights
    sd = np.sqrt(np.square(at_nodes - mean) @ weights)
    v = mean + sd * whitened
    arcsinh_u = (np.arcsinh(v) - skew) / tail
    log_densities = np.log(sd * np.cosh(arcsinh_u) / tail) - 0.5 * (
        np.log1p(v * v) + np.sinh(arcsinh_u) ** 2
    )
    best = int(log_densities.sum(axis=1).argmax())
    return float(tail[best, 0]), float(skew[best, 0]), mean[best, 0], sd[best, 0]


def _fit_linear(draws: _Draws, power: float) -> _Coefficients:
    """Fits each local's line by least squares, with no growth and a constant SD.

    The SD lies between that of the draws, at a `power` of 1, and the one that the gradients
    suggest, at 0.
    """
    features, count = draws.features, len(draws.values)
    line, residuals = _regress(draws.values, features.line)
    _, gradient_residuals = _regress(draws.gradients, features.line)
    sd = residuals.std(axis=1) + 1e-12 * abs(line[:, 0]) + 1e-150
    sd_ratio = (sd * gradient_residuals.std(axis=1)).clip(1, 1e100)
    log_sd = np.zeros((count, len(features.log_sd)))
    log_sd[:, 0] = np.log(sd) - (1 - power) * np.log(sd_ratio)
    return _Coefficients(line, np.zeros((count, len(features.log_growth))), log_sd)


def _fit_dependence_on_scales(start: _Coefficients, draws: _Draws, reach: Floats) -> _Coefficients:
    """Lets each local's mean and SD follow the scales, by penalised Gauss-Newton steps.

    `reach` is a plausible size for the coefficients on each scale. A growth coefficient of
    -`reach` turns a non-centred group effect into a centred one.
    """
    coefficients, features = start, draws.features
    lines, scales = len(features.line), len(features.log_growth)
    prior_precisions = np.concatenate([np.zeros(lines), reach**-2, [0], reach**-2, 4 * reach**-2])
    for _ in range(_ITERATIONS):
        growth, mean, sd = coefficients.evaluate(features)
        v, gradient = (draws.values - mean) / sd, sd * draws.gradients
        gaps = v + gradient
        # A gap falls at these rates with the line, the log growth and the log SD.
        rates = (growth / sd, mean / sd, v - gradient)
        ridge = np.square(gaps).mean(axis=1, keepdims=True) * prior_precisions
        blocks = list(zip(rates, features, strict=True))
        step = _gauss_newton_step(blocks, gaps, ridge, np.hstack(coefficients))
        _, growth_step, sd_step = np.split(step, [lines, lines + scales], 1)
        coefficients = _Coefficients(
            coefficients.line,
            (coefficients.log_growth + growth_step).clip(-2 * reach, 2 * reach),
            coefficients.log_sd + sd_step.clip(-1, 1),
        )
        # The line is fitted afresh, since its step holds only for a small change in the growth.
        v, gradient = draws.whiten(coefficients)
        coefficients = _refit_line(coefficients, features, v + gradient)
    return coefficients


def _add_stretches(coefficients: _Coefficients, draws: _Draws) -> _Locals:
    """Finds the directions in which v is not minus its gradient, and stretches them.

    The variance there is the geometric mean of the draws' and the one that the gradients suggest.
    """
    features, (dims, count) = draws.features, draws.values.shape
    v, gradient = draws.whiten(coefficients)
    residuals = np.nan_to_num(_regress(v, features.line)[1])
    gradient_residuals = np.nan_to_num(_regress(gradient, features.line)[1])

    # One step of subspace iteration, from evenly spaced draws, finds where the gaps are largest.
    gaps = residuals + gradient_residuals
    rank = min(_MOST_DIRECTIONS, count // 6, dims)
    basis = np.linalg.qr(gaps @ (gaps.T @ gaps[:, :: count // rank][:, :rank])).Q

    def covariance_in_basis(rows: Floats) -> Floats:
        projected = basis.T @ rows
        return np.asarray(projected @ projected.T / count + 1e-10 * np.eye(rank))

    axes, variances, _ = np.linalg.svd(covariance_in_basis(residuals), hermitian=True)
    root = axes * np.sqrt(variances)
    product = root.T @ covariance_in_basis(gradient_residuals) @ root
    axes, eigenvalues, _ = np.linalg.svd(product, hermitian=True)
    axes, stretches, _ = np.linalg.svd(root @ axes * (eigenvalues + 1e-12) ** -0.25)

    is_kept = np.square(stretches - 1 / stretches) > _LEAST_STRETCH
    stretched = _Locals(coefficients, stretches[is_kept], basis @ axes[:, is_kept])
    recentred = _refit_line(coefficients, features, v + stretched.stretch(gradient, 2))
    return stretched._replace(coefficients=recentred)


def _refit_line(coefficients: _Coefficients, features: _Features, gaps: Floats) -> _Coefficients:
    """Moves each local's line to close these gaps between v and minus its gradient."""
    growth, _, sd = coefficients.evaluate(features)
    zeros = np.zeros_like(coefficients.line)
    step = _gauss_newton_step([(growth / sd, features.line)], gaps, zeros, zeros)
    return coefficients._replace(line=coefficients.line + step)


def _gauss_newton_step(
    blocks: list[tuple[Floats, Floats]], gaps: Floats, ridge: Floats, current: Floats
) -> Floats:
    """Returns each coordinate's step for its squared gaps, with a ridge on its `current` values.

    A block of the Jacobian is a (coordinates, draws) rate times some (features, draws).
    """
    ends = np.cumsum([0, *(len(features) for _, features in blocks)])
    spans = [slice(*pair) for pair in itertools.pairwise(ends)]
    hessian = np.empty((len(gaps), ends[-1], ends[-1]))
    for i, j in itertools.combinations_with_replacement(range(len(blocks)), 2):
        (rate_i, features_i), (rate_j, features_j) = blocks[i], blocks[j]
        products = (features_i[:, None] * features_j).reshape(-1, gaps.shape[1])
        block = (rate_i * rate_j) @ products.T
        block = block.reshape(len(gaps), len(features_i), len(features_j))
        hessian[:, spans[i], spans[j]] = block
        hessian[:, spans[j], spans[i]] = block.swapaxes(1, 2)
    descent = np.hstack([(rate * gaps) @ features.T for rate, features in blocks]) - ridge * current
    diagonal = np.einsum("nii->ni", hessian)  # This is a view, so the next line changes `hessian`.
    diagonal += 1e-9 * diagonal + ridge + 1e-300
    step = np.linalg.solve(hessian, descent[..., None])[..., 0]
    return np.asarray(np.nan_to_num(step, posinf=0, neginf=0))


def _regress(y: Floats, features: Floats) -> tuple[Floats, Floats]:
    """Returns each row's least-squares coefficients and residuals. The first feature is a constant.

    A slight ridge allows for features that repeat.
    """
    ridge = 1e-7 * features.shape[1] * np.eye(len(features))
    ridge[0, 0] = 0
    coefficients = np.linalg.solve(features @ features.T + ridge, features @ y.T).T
    return coefficients, y - coefficients @ features


def _standardise(rows: Floats) -> tuple[Floats, Floats, Floats]:
    """Returns the standardised rows, and each one's mean and SD."""
    mean = rows.mean(axis=1, keepdims=True)
    sd = rows.std(axis=1, keepdims=True) + 1e-12 * abs(mean) + 1e-150
    return (rows - mean) / sd, mean[:, 0], sd[:, 0]
