"""Fits a flow's locals, given its hubs. `flow_fitting` has the formula and its terms.

They are fitted by Fisher's divergence: a draw's u should be minus the gradient in u, and the "gap"
is their sum. For a normal posterior the gap vanishes at each draw, so the fit has no sampling noise,
however many the parameters.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from seqpost._ground.types import Floats

# This limit keeps the cost of a draw linear in the number of parameters.
_MOST_DIRECTIONS = 128
# A direction is kept if its stretch s has (s - 1 / s)^2 above this.
_LEAST_STRETCH = 0.2
# A local takes at most this many Gauss-Newton steps.
_MOST_STEPS = 20
# It stops sooner if a step leaves more than this share of its mean squared gap.
_LEAST_GAIN = 0.9
# It also stops if that mean is below this.
_EXACT = 1e-12
# A local has this many neighbours on each side.
_NEIGHBOURS = 8
# It fits much worse than one of them if its mean squared gap is this many times as large.
_MUCH_WORSE = 100
# They are the dearest part of a fit, so they use at most this many draws.
_MOST_DRAWS = 512


class Features(NamedTuple):
    """The functions of the hubs that each part of the formula is linear in, as (features, draws)."""

    line: Floats  # 1, h and f^2
    anchor: Floats  # 1 and h
    log_sd: Floats  # 1, f and f^2
    log_growth: Floats  # the scales' h
    logit: Floats  # 1 and the scales' h


class Draws(NamedTuple):
    """The locals' values, gradients and own standardised scales, each as (locals, draws)."""

    values: Floats
    gradients: Floats
    own_scales: Floats
    features: Features

    def select(self, chosen: np.ndarray) -> "Draws":
        features = Features(*(part[:, chosen] for part in self.features))
        values, gradients, own_scales = (part[:, chosen] for part in self[:3])
        return Draws(values, gradients, own_scales, features)

    def of_locals(self, rows: np.ndarray) -> "Draws":
        return Draws(self.values[rows], self.gradients[rows], self.own_scales[rows], self.features)


class _Terms(NamedTuple):
    """The formula's terms at each draw, with its v and the gradient in v."""

    weight: Floats
    growth: Floats  # the weight times the growth
    grown: Floats  # that times the line
    anchored: Floats
    sd: Floats
    v: Floats
    gradient: Floats

    def losses(self) -> Floats:
        """Returns each coordinate's mean squared gap."""
        return np.asarray(np.nan_to_num(np.square(self.v + self.gradient).mean(axis=1), nan=np.inf))


class Coefficients(NamedTuple):
    """Each coordinate's coefficients on the `Features`, and on its own scale, with a row for each."""

    line: Floats
    anchor: Floats
    log_sd: Floats
    log_growth: Floats
    logit: Floats
    own_scale: Floats  # in the logit, and in the log growth

    @classmethod
    def zeros(cls, count: int, features: Features) -> "Coefficients":
        return cls(*(np.zeros((count, width)) for width in [*map(len, features), 2]))

    @property
    def is_pooled(self) -> bool:
        """Whether it has a pooling weight. Without one, it has no growth and a constant SD."""
        return bool(self.logit.any())

    def evaluate(self, draws: Draws) -> _Terms:
        features = draws.features
        grown = self.line @ features.line
        if self.is_pooled:
            odds = np.exp(-(self.logit @ features.logit + self.own_scale[:, :1] * draws.own_scales))
            weight = 1 / (1 + odds)
            log_growth = self.log_growth @ features.log_growth
            growth = weight * np.exp(log_growth + self.own_scale[:, 1:] * draws.own_scales)
            grown *= growth
            anchored = odds * weight * (self.anchor @ features.anchor)
            sd = np.sqrt(weight) * np.exp(self.log_sd @ features.log_sd)
        else:
            weight = growth = np.ones(grown.shape)
            anchored, sd = np.zeros(1), np.exp(self.log_sd[:, :1])
        v = (draws.values - anchored - grown) / sd
        return _Terms(weight, growth, grown, anchored, sd, v, sd * draws.gradients)

    def plus(self, step: Floats) -> "Coefficients":
        """Adds a step, whose columns are those of the first few parts."""
        flat = np.hstack(self)
        flat[:, : step.shape[1]] += step
        return Coefficients(*np.split(flat, np.cumsum([part.shape[1] for part in self[:-1]]), 1))

    def of_locals(self, rows: np.ndarray) -> "Coefficients":
        return Coefficients(*(part[rows] for part in self))

    def put(self, rows: np.ndarray, others: "Coefficients") -> None:
        for part, other in zip(self, others, strict=True):
            part[rows] = other

    def as_table(self) -> Floats:
        """Returns the rows that the kernel reads: b0, c0, b, and then q, a, c and d by scale."""
        scales = self.log_growth.shape[1]
        linear, q = np.split(self.line, [self.line.shape[1] - scales], 1)
        c0, c, d = np.split(self.log_sd, [1, 1 + scales], 1)
        by_scale = np.stack([q, self.log_growth, c, d], -1).reshape(len(linear), 4 * scales)
        return np.hstack([linear[:, :1], c0, linear[:, 1:], by_scale])

    def pooling_table(self) -> Floats:
        """Returns the kernel's rows of pooling, in the order of csrc/core/flow_args.h, or none."""
        logit, anchor = self.logit, self.anchor
        table = np.hstack(
            [logit[:, :1], self.own_scale, anchor[:, :1], logit[:, 1:], anchor[:, 1:]]
        )
        return table if self.is_pooled else table[:0]


class Locals(NamedTuple):
    """The locals' part of a flow."""

    coefficients: Coefficients
    stretches: Floats
    directions: Floats

    def stretch(self, x: Floats, power: int) -> Floats:
        """Multiplies each column by this power of the matrix that takes u to v."""
        along = (self.stretches**power - 1)[:, None] * (self.directions.T @ x)
        return x + self.directions @ along

    def fisher_divergence(self, draws: Draws) -> float:
        terms = self.coefficients.evaluate(draws)
        gaps = self.stretch(terms.v, -1) + self.stretch(terms.gradient, 1)
        return float(np.nan_to_num(np.square(gaps).sum(axis=0).mean(), nan=np.inf))


def fit_plain(draws: Draws) -> Locals:
    """Fits the plainest form, in which the locals are jointly normal given the hubs."""
    return _add_stretches(_fit_linear(draws, 0.5), draws)


def fit_best(draws: Draws, is_held_out: np.ndarray, scales_sds: Floats) -> Locals:
    """Fits several forms, and keeps the best on the held-out draws.

    `scales_sds` has the SDs of the scales, and last of its own scale, in a row for each local.
    """
    used, held_out = draws.select(~is_held_out), draws.select(is_held_out)
    forms = [_fit_linear(used, power) for power in (0.5, 1, 0)]
    if scales_sds.any():
        count = used.values.shape[1]
        few = used.select(np.arange(0, count, math.ceil(count / _MOST_DRAWS)))
        forms.append(_fit_pooled(forms[0], few, scales_sds))
    return min(
        (_add_stretches(form, used) for form in forms),
        key=lambda candidate: candidate.fisher_divergence(held_out),
    )


def _fit_linear(draws: Draws, power: float) -> Coefficients:
    """Fits each local's line by least squares, with no pooling or growth and a constant SD.

    The SD lies between that of the draws, at a `power` of 1, and the one that the gradients
    suggest, at 0.
    """
    line, residuals = regress(draws.values, draws.features.line)
    _, gradient_residuals = regress(draws.gradients, draws.features.line)
    sd = residuals.std(axis=1) + 1e-12 * abs(line[:, 0]) + 1e-150
    sd_ratio = (sd * gradient_residuals.std(axis=1)).clip(1, 1e100)
    coefficients = Coefficients.zeros(len(line), draws.features)._replace(line=line)
    coefficients.log_sd[:, 0] = np.log(sd) - (1 - power) * np.log(sd_ratio)
    return coefficients


def _fit_pooled(linear: Coefficients, draws: Draws, scales_sds: Floats) -> Coefficients:
    """Fits the whole formula. Only a fit that is exact holds far down a funnel's neck.

    A local that fits much worse than a neighbour in its array starts again from that one's form.
    """
    fitted = _descend(_guess_pooling(linear, draws, scales_sds), draws, scales_sds)
    losses, count = fitted.evaluate(draws).losses(), len(scales_sds)
    near = (np.arange(count)[:, None] + np.arange(-_NEIGHBOURS, _NEIGHBOURS + 1)).clip(0, count - 1)
    best = near[np.arange(count), losses[near].argmin(axis=1)]
    rows = np.flatnonzero(losses > _MUCH_WORSE * np.maximum(losses[best], _EXACT))
    if len(rows):
        own = draws.of_locals(rows)
        again = _descend(_fit_mean_and_sd(fitted.of_locals(best[rows]), own), own, scales_sds[rows])
        is_better = again.evaluate(own).losses() < losses[rows]
        fitted.put(rows[is_better], again.of_locals(is_better))
    return fitted


def _descend(guess: Coefficients, draws: Draws, scales_sds: Floats) -> Coefficients:
    """Takes penalised Gauss-Newton steps for each local, as long as they gain."""
    coefficients = Coefficients(*(part.copy() for part in guess))
    # These are the coefficients' prior SDs, about the guess.
    reach, ones = scales_sds[:, :-1], np.ones((len(scales_sds), 1))
    prior_sds = Coefficients(
        line=np.full(guess.line.shape, np.inf),
        anchor=np.full(guess.anchor.shape, np.inf),
        log_sd=np.hstack([np.inf * ones, reach.clip(max=0.7), reach.clip(max=0.7) / 2]),
        log_growth=reach,
        logit=np.hstack([3 * ones, reach]),
        own_scale=scales_sds[:, [-1, -1]] + 1e-9,
    )
    precisions, lengths, rows = np.hstack(prior_sds) ** -2, ones, np.arange(len(ones))
    for _ in range(_MOST_STEPS):
        own, now = draws.of_locals(rows), coefficients.of_locals(rows)
        terms = now.evaluate(own)
        losses, offsets = terms.losses(), np.hstack(now) - np.hstack(guess)[rows]
        step = _step_of_shape(terms, own, losses[:, None] * precisions[rows], offsets)
        tried = _refit_mean(now.plus(lengths[rows] * step), own)
        new_losses = tried.evaluate(own).losses()
        is_better = new_losses < losses
        coefficients.put(rows[is_better], tried.of_locals(is_better))
        # A step that failed is tried once more, at a quarter of its length.
        is_retried = ~is_better & (lengths[rows, 0] == 1)
        lengths[rows, 0] = np.where(is_retried, 0.25, 1)
        rows = rows[(is_retried | (new_losses < _LEAST_GAIN * losses)) & (new_losses > _EXACT)]
        if not len(rows):
            break
    return coefficients


def _step_of_shape(terms: _Terms, draws: Draws, ridge: Floats, offsets: Floats) -> Floats:
    """Returns a Gauss-Newton step of at most one in each coefficient, with none in the mean's.

    The line and the anchor are better fitted afresh, since their step holds only for a small one.
    """
    features, pooled = draws.features, 1 - terms.weight
    # A gap falls at these rates with each part of the formula.
    by_log_growth, by_log_sd = terms.grown / terms.sd, terms.v - terms.gradient
    by_logit = pooled * (by_log_growth + by_log_sd / 2) - terms.weight * terms.anchored / terms.sd
    rates = terms.growth / terms.sd, pooled / terms.sd, by_log_sd, by_log_growth, by_logit
    blocks = list(zip(rates, features, strict=True))
    if draws.own_scales.any():
        blocks += [
            (rate * draws.own_scales, features.line[:1]) for rate in (by_logit, by_log_growth)
        ]
    step = _gauss_newton_step(blocks, terms.v + terms.gradient, ridge, offsets)
    step[:, : len(features.line) + len(features.anchor)] = 0
    return np.asarray(step / abs(step).max(axis=1, keepdims=True).clip(min=1))


def _guess_pooling(linear: Coefficients, draws: Draws, scales_sds: Floats) -> Coefficients:
    """Starts from a normal hierarchy whose scales are log SDs, centred or not as fits each best.

    There the logit changes by two with a log SD, and the log precision by 1 - w times as much.
    """
    features, own = draws.features, draws.own_scales
    log_precisions = log_squares(draws.gradients)
    log_precisions -= log_precisions.mean(axis=1, keepdims=True)
    slopes = regress(log_precisions, features.logit)[0][:, 1:]
    slopes = np.column_stack([slopes, (log_precisions * own).mean(axis=1)])
    steepest = np.arange(len(slopes)), abs(slopes).argmax(axis=1)
    pooled = (abs(slopes[steepest]) / (2 * scales_sds[steepest])).clip(0.05, 0.95)[:, None]
    slopes = (-slopes / pooled).clip(-2 * scales_sds, 2 * scales_sds)
    centred = linear._replace(
        logit=np.hstack([np.log((1 - pooled) / pooled), slopes[:, :-1]]),
        own_scale=slopes[:, -1:] * [1, 0],
    )
    non_centred = centred._replace(
        log_growth=-slopes[:, :-1] / 2, own_scale=slopes[:, -1:] * [1, -0.5]
    )
    guess, other = _fit_mean_and_sd(centred, draws), _fit_mean_and_sd(non_centred, draws)
    is_worse = other.evaluate(draws).losses() < guess.evaluate(draws).losses()
    guess.put(is_worse, other.of_locals(is_worse))
    return guess


def _fit_mean_and_sd(form: Coefficients, draws: Draws) -> Coefficients:
    """Fits the mean and the SD's constant, for a given dependence on the scales."""
    form = _refit_mean(form, draws)
    terms = form.evaluate(draws)
    ratios = np.square(terms.v).mean(axis=1) / np.square(terms.gradient).mean(axis=1)
    form.log_sd[:, 0] += np.log(ratios) / 4
    return _refit_mean(form, draws)


def _add_stretches(coefficients: Coefficients, draws: Draws) -> Locals:
    """Finds the directions in which v is not minus its gradient, and stretches them.

    The variance there is the geometric mean of the draws' and the one that the gradients suggest.
    """
    features, (dims, count) = draws.features, draws.values.shape
    terms = coefficients.evaluate(draws)
    residuals = _tamed(regress(terms.v, features.line)[1])
    gradient_residuals = _tamed(regress(terms.gradient, features.line)[1])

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
    stretched = Locals(coefficients, stretches[is_kept], basis @ axes[:, is_kept])
    gaps = terms.v + stretched.stretch(terms.gradient, 2)
    return stretched._replace(coefficients=coefficients.plus(_step_of_mean(terms, features, gaps)))


def _tamed(values: Floats) -> Floats:
    """A form that overflows will lose on the held-out draws, but must not stop the algebra first."""
    return np.where(abs(values) < 1e50, values, 0)


def _refit_mean(coefficients: Coefficients, draws: Draws) -> Coefficients:
    terms = coefficients.evaluate(draws)
    return coefficients.plus(_step_of_mean(terms, draws.features, terms.v + terms.gradient))


def _step_of_mean(terms: _Terms, features: Features, gaps: Floats) -> Floats:
    """Returns the step in each local's line and anchor that best closes these gaps."""
    blocks = [(terms.growth / terms.sd, features.line)]
    if terms.anchored.ndim > 1:
        blocks.append(((1 - terms.weight) / terms.sd, features.anchor))
    zeros = np.zeros((len(gaps), len(features.line) + len(features.anchor)))
    return _gauss_newton_step(blocks, gaps, zeros, zeros)


def _gauss_newton_step(
    blocks: list[tuple[Floats, Floats]], gaps: Floats, ridge: Floats, offsets: Floats
) -> Floats:
    """Returns each coordinate's step for its squared gaps, with a ridge on its `offsets`.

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
    ridge, offsets = ridge[:, : ends[-1]], offsets[:, : ends[-1]]
    descent = np.hstack([(rate * gaps) @ features.T for rate, features in blocks]) - ridge * offsets
    diagonal = np.einsum("nii->ni", hessian)  # This is a view, so the next line changes `hessian`.
    diagonal += 1e-9 * diagonal + ridge + 1e-300
    step = np.linalg.solve(hessian, descent[..., None])[..., 0]
    return np.asarray(np.nan_to_num(step, posinf=0, neginf=0))


def log_squares(gradients: Floats) -> Floats:
    """Returns the logs of the squared gradients, which are the log precisions plus noise."""
    return np.asarray(2 * np.log(abs(gradients) + 1e-150))


def regress(y: Floats, features: Floats) -> tuple[Floats, Floats]:
    """Returns each row's least-squares coefficients and residuals. The first feature is a constant.

    A slight ridge allows for features that repeat.
    """
    ridge = 1e-7 * features.shape[1] * np.eye(len(features))
    ridge[0, 0] = 0
    coefficients = np.linalg.solve(features @ features.T + ridge, features @ y.T).T
    return coefficients, y - coefficients @ features
