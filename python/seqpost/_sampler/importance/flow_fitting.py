"""Fits a flow to draws from the posterior and the gradients there.

The locals are fitted by Fisher's divergence: a draw's normal u should be minus its gradient. For a
normal posterior that holds at each draw, so the fit has no sampling noise, however many the parameters.
"""

import itertools
from typing import NamedTuple

import numpy as np

from seqpost._ground.types import Floats

from ..smc.flows import Flow

_MOST_HUBS, _MOST_SCALES, _MOST_RANK = 24, 6, 128
# As in csrc/core/flow.h.
_SQUASH = 1 / 16
_ITERATIONS = 5
# A direction is kept if its stretch s has (s - 1 / s)^2 above this.
_WORTH_STRETCHING = 0.2
# A hub's tails are at least a little heavier than normal, and it is a little wider than its draws.
_TAILS, _SKEWS, _WIDENING = np.linspace(1.1, 2.2, 12), np.linspace(-1, 1, 21), 1.03
# A scale is wider still, since few draws show the ends of a funnel.
_SCALE_WIDENING = 1.2


class _Features(NamedTuple):
    """Functions of the hubs, (features, draws), for a coordinate's line, growth and log SD."""

    line: Floats
    growth: Floats
    spread: Floats

    def of(self, draws: np.ndarray) -> "_Features":
        return _Features(*(part[:, draws] for part in self))


class _Terms(NamedTuple):
    """Their coefficients, (coordinates, features)."""

    line: Floats
    growth: Floats
    spread: Floats

    def at(self, features: _Features) -> tuple[Floats, Floats, Floats]:
        """The growth, the mean and the SD at each draw."""
        growth, sd = np.exp(self.growth @ features.growth), np.exp(self.spread @ features.spread)
        return growth, growth * (self.line @ features.line), sd

    def table(self) -> Floats:
        count = self.growth.shape[1]
        (linear, squares), spread = (
            np.split(self.line, [self.line.shape[1] - count], 1),
            self.spread,
        )
        by_scale = np.stack(
            [squares, self.growth, spread[:, 1 : 1 + count], spread[:, 1 + count :]], -1
        )
        return np.hstack(
            [linear[:, :1], spread[:, :1], linear[:, 1:], by_scale.reshape(len(linear), -1)]
        )


class _Locals(NamedTuple):
    terms: _Terms
    stretches: Floats
    directions: Floats

    def stretched(self, x: Floats, power: int) -> Floats:
        return x + self.directions @ (
            (self.stretches**power - 1)[:, None] * (self.directions.T @ x)
        )

    def divergence(self, x: Floats, slopes: Floats, features: _Features) -> float:
        _, mean, sd = self.terms.at(features)
        gaps = self.stretched((x - mean) / sd, -1) + self.stretched(sd * slopes, 1)
        return float(np.nan_to_num(np.square(gaps).sum(axis=0).mean(), nan=np.inf))


def _regressed(y: Floats, features: Floats) -> tuple[Floats, Floats]:
    """The coefficients, and what they leave. A slight ridge allows for features that repeat."""
    ridge = 1e-7 * features.shape[1] * np.eye(len(features))
    ridge[0, 0] = 0
    found = np.linalg.solve(features @ features.T + ridge, features @ y.T).T
    return found, y - found @ features


def _newton(parts: list[tuple[Floats, Floats]], gaps: Floats, ridge: Floats, now: Floats) -> Floats:
    """Gauss and Newton's step for each coordinate. A part is a weight times some features."""
    ends = np.cumsum([0, *(len(features) for _, features in parts)])
    spans = [slice(*pair) for pair in itertools.pairwise(ends)]
    normal = np.empty((len(gaps), ends[-1], ends[-1]))
    for i, j in itertools.combinations_with_replacement(range(len(parts)), 2):
        (one, left), (other, right) = parts[i], parts[j]
        products = (left[:, None] * right).reshape(-1, gaps.shape[1])
        block = ((one * other) @ products.T).reshape(len(gaps), len(left), len(right))
        normal[:, spans[i], spans[j]], normal[:, spans[j], spans[i]] = block, block.swapaxes(1, 2)
    pull = np.hstack([(weight * gaps) @ features.T for weight, features in parts]) - ridge * now
    diagonal = np.einsum("nii->ni", normal)
    diagonal += 1e-9 * diagonal + ridge + 1e-300
    return np.asarray(
        np.nan_to_num(np.linalg.solve(normal, pull[..., None])[..., 0], posinf=0, neginf=0)
    )


def _recentred(terms: _Terms, features: _Features, gaps: Floats) -> _Terms:
    growth, _, sd = terms.at(features)
    nothing = np.zeros_like(terms.line)
    return terms._replace(
        line=terms.line + _newton([(growth / sd, features.line)], gaps, nothing, nothing)
    )


def _curved(terms: _Terms, x: Floats, slopes: Floats, features: _Features, reach: Floats) -> _Terms:
    """Lets each local's mean and SD follow the scales. A growth of -`reach` centres a group effect."""
    lines, scales = len(features.line), len(features.growth)
    precisions = np.concatenate([np.zeros(lines), reach**-2, [0], reach**-2, 4 * reach**-2])
    for _ in range(_ITERATIONS):
        growth, mean, sd = terms.at(features)
        white, pushed = (x - mean) / sd, sd * slopes
        gaps, weights = white + pushed, (growth / sd, mean / sd, white - pushed)
        ridge = np.square(gaps).mean(axis=1, keepdims=True) * precisions
        step = _newton(list(zip(weights, features, strict=True)), gaps, ridge, np.hstack(terms))
        terms = _Terms(
            terms.line,
            (terms.growth + step[:, lines : lines + scales]).clip(-2 * reach, 2 * reach),
            terms.spread + step[:, lines + scales :].clip(-1, 1),
        )
        # The line is fitted afresh, since its step holds only for a small change in the growth.
        _, mean, sd = terms.at(features)
        terms = _recentred(terms, features, (x - mean) / sd + sd * slopes)
    return terms


def _with_stretches(terms: _Terms, x: Floats, slopes: Floats, features: _Features) -> _Locals:
    """Where u is not minus the gradient, the variance is the geometric mean of what each suggests."""
    _, mean, sd = terms.at(features)
    white, pushed = (x - mean) / sd, sd * slopes
    own, pulls = (np.nan_to_num(_regressed(part, features.line)[1]) for part in (white, pushed))
    gaps, rank = own + pulls, min(_MOST_RANK, x.shape[1] // 6, len(x))
    basis = np.linalg.qr(gaps @ (gaps.T @ gaps[:, :: x.shape[1] // rank][:, :rank])).Q
    first, second = (
        part @ part.T / x.shape[1] + 1e-10 * np.eye(rank)
        for part in (basis.T @ own, basis.T @ pulls)
    )
    left, sizes, _ = np.linalg.svd(first, hermitian=True)
    root = left * np.sqrt(sizes)
    axes, sizes, _ = np.linalg.svd(root.T @ second @ root, hermitian=True)
    axes, stretches, _ = np.linalg.svd(root @ axes * (sizes + 1e-12) ** -0.25)
    kept = np.square(stretches - 1 / stretches) > _WORTH_STRETCHING
    found = _Locals(terms, stretches[kept], basis @ axes[:, kept])
    return found._replace(terms=_recentred(terms, features, white + found.stretched(pushed, 2)))


def _plain(x: Floats, slopes: Floats, features: _Features, power: float) -> _Terms:
    """With an SD between the draws' (a power of 1) and that which the gradients suggest (0)."""
    (line, own), pulls = _regressed(x, features.line), _regressed(slopes, features.line)[1]
    spread = np.zeros((len(x), len(features.spread)))
    wide = own.std(axis=1) + 1e-12 * abs(line[:, 0]) + 1e-150
    spread[:, 0] = np.log(wide) - (1 - power) * np.log((wide * pulls.std(axis=1)).clip(1, 1e100))
    return _Terms(line, np.zeros((len(x), len(features.growth))), spread)


def _hub(k: int, x: Floats, features: _Features, hubs: int) -> tuple[Floats, float, float]:
    """By maximum likelihood given the hubs before it: its row of the table, tail weight and skew."""
    scales = len(features.growth)
    earlier = np.arange(scales) < k
    lines, spreads = (
        np.r_[True, np.arange(hubs) < k, earlier],
        np.r_[True, earlier, earlier & False],
    )
    terms = _Terms(*(np.zeros((1, len(part))) for part in features))
    coefficients, left = _regressed(x[None], features.line[lines])
    sd = left.std() + 1e-12 * abs(x.mean()) + 1e-150
    terms.line[:, lines], terms.spread[:, 0] = coefficients, np.log(sd)
    for _ in range(_ITERATIONS):
        white = left / np.exp(terms.spread @ features.spread)
        terms.spread[:, spreads] += _regressed((white**2 - 1) / 2, features.spread[spreads])[
            0
        ].clip(-1, 1)
    # Each shape is matched to the draws' mean and SD, and the likeliest is taken.
    nodes, weights = np.polynomial.hermite_e.hermegauss(24)
    tail, skew = (grid.reshape(-1, 1) for grid in np.meshgrid(_TAILS, _SKEWS))
    values, weights = np.sinh(tail * np.arcsinh(nodes) + skew), weights[:, None] / weights.sum()
    centre = values @ weights
    width = np.sqrt(np.square(values - centre) @ weights)
    inner = (np.arcsinh(v := centre + width * white) - skew) / tail
    logs = np.log(width * np.cosh(inner) / tail) - 0.5 * (np.log1p(v * v) + np.sinh(inner) ** 2)
    best, widening = int(logs.sum(axis=1).argmax()), _SCALE_WIDENING if k < scales else _WIDENING
    terms.spread[0, 0] += np.log(widening / width[best, 0])
    terms.line[0, 0] -= centre[best, 0] * np.exp(terms.spread[0, 0])
    return terms.table()[0], float(tail[best, 0]), float(skew[best, 0])


def _standardised(theta: Floats) -> tuple[Floats, Floats, Floats]:
    centre = theta.mean(axis=1, keepdims=True)
    sd = theta.std(axis=1, keepdims=True) + 1e-12 * abs(centre) + 1e-150
    return (theta - centre) / sd, centre[:, 0], sd[:, 0]


def _hubs_and_scales(theta: Floats, slopes: Floats, is_local: np.ndarray) -> tuple[np.ndarray, int]:
    """The most entangled of the lone parameters, led by those that most change the locals' widths."""
    hubs = np.flatnonzero(~is_local)
    entangled = theta[hubs].std(axis=1) * slopes[hubs].std(axis=1)
    hubs = hubs[np.argsort(-entangled, kind="stable")[:_MOST_HUBS]]
    h = _standardised(theta[hubs])[0]
    line = np.vstack([np.ones(h.shape[1]), h])
    own, pulls = (_standardised(_regressed(part[is_local], line)[1])[0] for part in (theta, slopes))
    widths = own**2 - pulls**2
    signal, noise = np.square(widths @ h.T).sum(axis=0), np.square(widths).sum()
    count = np.clip((signal > 2 * noise).sum(), min(len(hubs), 2), _MOST_SCALES)
    return hubs[np.argsort(-signal, kind="stable")], int(count)


@np.errstate(all="ignore")
def fitted(
    theta: Floats, slopes: Floats, is_local: np.ndarray, held_out: np.ndarray | None
) -> Flow:
    """Of several forms, the best on the draws that are `held_out`. Without any, it is the plainest."""
    hubs, scales = (
        (np.empty(0, int), 0) if held_out is None else _hubs_and_scales(theta, slopes, is_local)
    )
    others = np.setdiff1d(np.arange(len(theta)), hubs)
    (h, centres, sds), ones = _standardised(theta[hubs]), np.ones((1, theta.shape[1]))
    bounded = h[:scales] / np.sqrt(1 + _SQUASH * h[:scales] ** 2)
    features = _Features(
        np.vstack([ones, h, bounded**2]), h[:scales], np.vstack([ones, bounded, bounded**2])
    )

    def sample(draws: np.ndarray) -> tuple[Floats, Floats, _Features]:
        return theta[np.ix_(others, draws)], slopes[np.ix_(others, draws)], features.of(draws)

    if held_out is None:
        given = theta, slopes, features
        best = _with_stretches(_plain(*given, 0.5), *given)
    else:
        given, trial = sample(~held_out), sample(held_out)
        forms = [_plain(*given, power) for power in (0.5, 1, 0)]
        forms += [_curved(forms[0], *given, sds[:scales].clip(max=0.7))] if scales else []
        sound = (terms for terms in forms if np.isfinite(terms.at(features)).all())
        best = min(
            (_with_stretches(terms, *given) for terms in sound),
            key=lambda found: found.divergence(*trial),
        )
    found = [_hub(k, theta[row], features, len(hubs)) for k, row in enumerate(hubs)]
    shapes = np.column_stack([centres, 1 / sds, np.reshape([one[1:] for one in found], (-1, 2))])
    table = np.vstack([*(one[0] for one in found), best.terms.table()])
    return Flow(np.append(hubs, others), shapes, table, best.stretches, best.directions)
