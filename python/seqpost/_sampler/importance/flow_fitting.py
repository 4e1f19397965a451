"""Fits a flow to draws from the posterior, and to the gradients of the log posterior there.

A flow maps standard normals u to theta, as csrc/core/flow.h does:

    theta_k = (1 - w) (m0 + m'h) + w exp(a'x) (b0 + b'h + q'f^2) + sqrt(w) exp(c0 + c'f + d'f^2) v_k

The "hubs" are up to 24 global parameters, and h holds their standardised values. The "scales" are
those hubs that most change the others' widths, and f is a bounded function of them. A "local scale"
sets the width of one other parameter, as in a horseshoe. The "locals" are all the rest, and x holds
the scales and a local's own scale. The three sums are the "anchor", the "line" and the log SD, and
exp(a'x) is the "growth". A local's pooling "weight" is w = logistic(t0 + t'x), which makes the
formula exact for a normal hierarchy, whether or not that is centred.

A local may have a few other locals as "parents", as `flow_parents` explains. Each adds
l exp(e'x) theta_parent to its line, where l is the "link" and x has only the scales.

The hubs and the local scales have no pooling or growth. Their v is a sinh-arcsinh function of their
u, and they are fitted here, by maximum likelihood. The locals' v are their u, stretched along a few
directions, and `flow_locals` fits them.
"""

import functools
from typing import NamedTuple

import numpy as np

from seqpost._ground.threads import by_blocks
from seqpost._ground.types import Floats

from .flow_formula import Coefficients, Draws, Features
from .flow_locals import fit_best, fit_plain, log_squares
from .flow_parents import NO_PARENT, find_descent
from .flow_proposal import Flow
from .flow_regression import regress

# These two limits keep the cost of a draw linear in the number of parameters.
_MOST_HUBS = 24
_MOST_SCALES = 6
# f = h / sqrt(1 + _SQUASH h^2). This must equal kSquash in csrc/core/flow.h.
_SQUASH = 1 / 16
# The steps of Fisher scoring for a hub's log SD.
_SCORING_STEPS = 5
# The tail weights and skews that a hub may have.
_TAIL_WEIGHTS = np.linspace(1.1, 2.2, 12)
_SKEWS = np.linspace(-1, 1, 21)
# To choose among those, its standardised draws are counted in bins with these centres.
_BINS = np.linspace(-12, 12, 385)
# A scale with a larger SD than this may have a funnel's neck, far out and too rare for the draws
# to show.
_FUNNEL_SD = 0.2
# An array holds local scales if its correlation with the next one's log precisions is this many
# standard errors from zero.
_PAIRING_EVIDENCE = 10


class _Caution(NamedTuple):
    """Too narrow a proposal costs more than too wide a one, so a fit errs on the wide side."""

    least_tail_weight: float
    widening: float


_FUNNEL = _Caution(1.8, 1.5)
_HUB = _Caution(1.1, 1.07)
# Local scales are many, so any widening would compound. The log of a scale has an exponential tail,
# which a few hundred draws understate. This tail weight has about the kurtosis of a half-Cauchy's log.
_LOCAL_SCALE = _Caution(1.4, 1)


@np.errstate(all="ignore")
def fit_flow(
    theta: Floats,
    gradients: Floats,
    is_local: np.ndarray,
    arrays: np.ndarray,
    coupled: np.ndarray | None,
    is_held_out: np.ndarray | None,
    threads: int,
) -> Flow:
    """Fits a flow to (dims, draws) values and gradients.

    `arrays` numbers the array that each row is in. `coupled` says which rows' gradients depend
    on which, if that is known.

    Several forms are fitted, and the best on the held-out draws is kept. With `is_held_out` None,
    the flow has the plainest form and no hubs.
    """
    hubs = local_scales = scaled = np.empty(0, int)
    scales = 0
    if is_held_out is not None:
        hubs, scales = _choose_hubs(theta, gradients, is_local)
        local_scales, scaled = _pair_locals(
            theta, gradients, np.flatnonzero(is_local), hubs, threads
        )
    shaped = np.append(hubs, local_scales)
    others = np.append(scaled, np.setdiff1d(np.arange(len(theta)), np.append(shaped, scaled)))
    standard, centres, sds = _standardise(theta[shaped])
    features = _features(standard[: len(hubs)], scales)
    own_scales = np.zeros((len(others), theta.shape[1]))
    own_scales[: len(scaled)] = standard[len(hubs) :]
    among_others = None if coupled is None else coupled[np.ix_(others, others)]
    descent = find_descent(among_others, arrays[others], len(scaled))
    values = theta[others]
    draws = Draws(
        values, gradients[others], own_scales, descent.of_parents(values), features, threads
    )
    if is_held_out is None:
        best = fit_plain(draws, descent)
    else:
        scales_sds = np.tile(np.append(sds[:scales], 0), (len(others), 1))
        scales_sds[: len(scaled), -1] = sds[len(hubs) :]
        best = fit_best(draws, descent, is_held_out, scales_sds)

    fits = [
        _fit_shaped(
            theta[[row]], features, k, _FUNNEL if k < scales and sds[k] > _FUNNEL_SD else _HUB
        )
        for k, row in enumerate(hubs)
    ]
    fits.append(_fit_shaped(theta[local_scales], features, len(hubs), _LOCAL_SCALE))
    tables, tails_and_skews = zip(*fits, strict=True)
    shapes = np.column_stack([centres, 1 / sds, np.vstack(tails_and_skews)])
    turns = descent.eldest_first()
    coefficients, parents = best.coefficients.of_locals(turns), descent.parents[turns]
    return Flow(
        order=np.append(shaped, others[turns]),
        hubs=shapes[: len(hubs)],
        local_scales=shapes[len(hubs) :],
        coefficients=np.vstack([*tables, coefficients.as_table()]),
        pooling=coefficients.pooling_table(),
        parents=np.where(parents == NO_PARENT, NO_PARENT, others[parents]),
        links=coefficients.link_table(),
        stretches=best.stretches,
        directions=best.directions[turns],
    )


def independent_normals(means: Floats, sds: Floats) -> Flow:
    """Returns the flow whose parameters are independent normals."""
    dims, coefficients = len(means), np.column_stack([means, np.log(sds)])
    return Flow(np.arange(dims), np.empty((0, 4)), coefficients, np.empty(0), np.empty((dims, 0)))


def _features(h: Floats, scales: int) -> Features:
    ones, x = np.ones((1, h.shape[1])), h[:scales]
    f = x / np.sqrt(1 + _SQUASH * x**2)
    return Features(*map(np.vstack, ([ones, h, f**2], [ones, h], [ones, f, f**2], [x], [ones, x])))


def _choose_hubs(theta: Floats, gradients: Floats, is_local: np.ndarray) -> tuple[np.ndarray, int]:
    """Returns the hubs' rows of theta, with the scales first, and the number of scales."""
    # A parameter's SD times its gradient's is 1 if it is independent of the rest, and else more.
    candidates = np.flatnonzero(~is_local)
    dependence = theta[candidates].std(axis=1) * gradients[candidates].std(axis=1)
    hubs = candidates[np.argsort(-dependence, kind="stable")[:_MOST_HUBS]]
    h, _, _ = _standardise(theta[hubs])
    line = np.vstack([np.ones(h.shape[1]), h])
    residuals, _, _ = _standardise(regress(theta[is_local], line)[1])
    gradient_residuals, _, _ = _standardise(regress(gradients[is_local], line)[1])
    # Where a local is wider than usual, its residual is large and its gradient small.
    widths = residuals**2 - gradient_residuals**2
    signal, noise = np.square(widths @ h.T).sum(axis=0), np.square(widths).sum()
    scales = np.clip((signal > 2 * noise).sum(), min(len(hubs), 2), _MOST_SCALES)
    return hubs[np.argsort(-signal, kind="stable")], int(scales)


def _pair_locals(
    theta: Floats, gradients: Floats, rows: np.ndarray, hubs: np.ndarray, threads: int
) -> tuple[np.ndarray, np.ndarray]:
    """Returns the local scales among these rows, and the rows that they scale. There may be none.

    They are looked for as two neighbouring arrays of one length. Names would not show every model's
    arrays, so that length is the lag at which values and log precisions are most correlated.
    """
    count, draws = len(rows), theta.shape[1]
    # What the hubs explain is taken out, since it would correlate every pair.
    line = np.vstack([np.ones(draws), _standardise(theta[hubs])[0]])

    def unexplained(block: slice) -> tuple[Floats, ...]:
        both = theta[rows[block]], log_squares(gradients[rows[block]])
        return tuple(_standardise(regress(part, line)[1])[0] for part in both)

    def cross_spectra(of_draws: slice) -> tuple[np.ndarray]:
        first, second = (np.fft.rfft(one.T[of_draws], 2 * count) for one in (values, precisions))
        return (first * second.conj(),)

    values, precisions = by_blocks(unexplained, count, threads)
    by_lag = np.fft.irfft(by_blocks(cross_spectra, draws, threads)[0].sum(axis=0))
    lags = np.r_[-(count // 2) : 0, 1 : count // 2 + 1]
    lag = int(lags[abs(by_lag[lags]).argmax()])
    length, candidates = abs(lag), np.arange(max(-lag, 0), count - max(lag, 0))
    correlations = (precisions[candidates] * values[candidates + lag]).mean(axis=1)
    sums = abs(np.convolve(correlations, np.ones(length), "valid"))
    scaled = candidates[sums.argmax() :][:length]
    if not sums.max() > _PAIRING_EVIDENCE * np.sqrt(length / draws):
        return rows[:0], rows[:0]
    return rows[scaled + lag], rows[scaled]


def _fit_shaped(
    x: Floats, features: Features, hubs: int, caution: _Caution
) -> tuple[Floats, Floats]:
    """Fits each row of x by maximum likelihood, given the first so many hubs.

    Returns their rows of the kernel's table, and their tail weights and skews.
    """
    scales = len(features.log_growth)
    is_given = np.arange(len(features.anchor) - 1) < hubs
    in_line = np.r_[True, is_given, is_given[:scales]]
    in_log_sd = np.r_[True, is_given[:scales], np.zeros(scales, bool)]
    own = Coefficients.zeros(len(x), features)
    own.line[:, in_line], residuals = regress(x, features.line[in_line])
    own.log_sd[:, 0] = np.log(residuals.std(axis=1) + 1e-12 * abs(x.mean(axis=1)) + 1e-150)
    for _ in range(_SCORING_STEPS):
        whitened = residuals / np.exp(own.log_sd @ features.log_sd)
        step, _ = regress((whitened**2 - 1) / 2, features.log_sd[in_log_sd])
        own.log_sd[:, in_log_sd] += step.clip(-1, 1)
    laws, log_densities = _sinh_arcsinh_laws(caution.least_tail_weight)
    edges = (_BINS[1:] + _BINS[:-1]) / 2
    counts = [np.bincount(edges.searchsorted(row), minlength=len(_BINS)) for row in whitened]
    likeliest = (np.reshape(counts, (-1, len(_BINS))) @ log_densities.T).argmax(axis=1)
    tail, skew, centre, width = laws[likeliest].T
    own.log_sd[:, 0] += np.log(caution.widening / width)
    own.line[:, 0] -= centre * np.exp(own.log_sd[:, 0])
    return own.as_table(), np.column_stack([tail, skew])


@functools.cache
def _sinh_arcsinh_laws(least_tail_weight: float) -> tuple[Floats, Floats]:
    """Returns a grid of laws, each as its tail weight, skew, mean and SD.

    Returns too the log density of each at the bins, once it is standardised.
    """
    nodes, weights = np.polynomial.hermite_e.hermegauss(24)
    weights = weights[:, None] / weights.sum()
    tail_weights = np.unique(_TAIL_WEIGHTS.clip(min=least_tail_weight))
    tail, skew = (grid.reshape(-1, 1) for grid in np.meshgrid(tail_weights, _SKEWS))
    at_nodes = np.sinh(tail * np.arcsinh(nodes) + skew)
    mean = at_nodes @ weights
    sd = np.sqrt(np.square(at_nodes - mean) @ weights)
    v = mean + sd * _BINS
    arcsinh_u = (np.arcsinh(v) - skew) / tail
    log_densities = np.log(sd * np.cosh(arcsinh_u) / tail) - 0.5 * (
        np.log1p(v * v) + np.sinh(arcsinh_u) ** 2
    )
    return np.hstack([tail, skew, mean, sd]), log_densities


def _standardise(rows: Floats) -> tuple[Floats, Floats, Floats]:
    """Returns the standardised rows, and each one's mean and SD."""
    mean = rows.mean(axis=1, keepdims=True)
    sd = rows.std(axis=1, keepdims=True) + 1e-12 * abs(mean) + 1e-150
    return (rows - mean) / sd, mean[:, 0], sd[:, 0]
