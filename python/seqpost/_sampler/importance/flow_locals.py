"""Fits a flow's locals, given its hubs. `flow_fitting` has the formula and its terms.

They are fitted by Fisher's divergence: a draw's u should be minus the gradient in u, and the "gap"
is their sum. For a normal posterior the gap vanishes at each draw, so the fit has no sampling noise,
however many the parameters.
"""

import math
from typing import NamedTuple

import numpy as np

from seqpost._ground.threads import product
from seqpost._ground.types import Floats

from .flow_formula import Coefficients, Draws, Terms
from .flow_parents import Descent
from .flow_regression import Block, NormalEquations, Ridge, regress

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
# The elements of an array share a prior on their coefficients if there are at least this many.
_FEWEST_SHARING = 16
# That prior is refitted at each of this many first steps.
_SHARING_STEPS = 6
# The gaps are correlated along a chain and have heavy tails, so this many count as one.
_DRAWS_AS_ONE = 4
# This is the variance of the log of a squared normal.
_LOG_SQUARE_VARIANCE = math.pi**2 / 2
# The steps are the dearest part of a fit, so they use at most this many draws.
_MOST_DRAWS = 512


class Locals(NamedTuple):
    """The locals' part of a flow."""

    coefficients: Coefficients
    stretches: Floats
    directions: Floats

    def stretch(self, x: Floats, power: int, threads: int) -> Floats:
        """Multiplies each column by this power of the matrix that takes u to v."""
        along = (self.stretches**power - 1)[:, None] * product(x.T, self.directions, threads).T
        return x + product(self.directions, along, threads)

    def fisher_divergence(self, draws: Draws, descent: Descent) -> float:
        v, gradient = self.coefficients.from_terms(
            descent.followed(self.coefficients, draws),
            lambda _, terms, __: (terms.v, terms.gradient),
        )
        gaps = self.stretch(v, -1, draws.threads) + self.stretch(gradient, 1, draws.threads)
        return float(np.nan_to_num(np.square(gaps).sum(axis=0).mean(), nan=np.inf))


def fit_plain(draws: Draws, descent: Descent) -> Locals:
    """Fits the plainest form, in which the locals are jointly normal given the hubs."""
    return _add_stretches(*_fit_all_linear(draws, descent, 0.5))


def fit_best(draws: Draws, descent: Descent, is_held_out: np.ndarray, scales_sds: Floats) -> Locals:
    """Fits several forms, and keeps the best on the held-out draws.

    `scales_sds` has the SDs of the scales, and last of its own scale, in a row for each local.
    """
    used, held_out = draws.select(~is_held_out), draws.select(is_held_out)
    forms = [_fit_all_linear(used, descent, power) for power in (0.5, 1, 0)]
    if scales_sds.any():
        count = used.values.shape[1]
        few = used.select(np.arange(0, count, math.ceil(count / _MOST_DRAWS)))
        linear = forms[0][0]
        pooled, _ = descent.fit(
            few, lambda rows, own: _fit_pooled(linear.of_locals(rows), own, scales_sds[rows])
        )
        forms.append((pooled, descent.followed(pooled, used)))
    return min(
        (_add_stretches(*form) for form in forms),
        key=lambda candidate: candidate.fisher_divergence(held_out, descent),
    )


def _fit_all_linear(draws: Draws, descent: Descent, power: float) -> tuple[Coefficients, Draws]:
    def fit_generation(_: np.ndarray, own: Draws) -> Coefficients:
        return Coefficients(*own.by_blocks(lambda _, block: _fit_linear(block, power)))

    return descent.fit(draws, fit_generation)


def _fit_linear(draws: Draws, power: float) -> Coefficients:
    """Fits each local's line by least squares, with no pooling or growth and a constant SD.

    The SD lies between that of the draws, at a `power` of 1, and the one that the gradients
    suggest, at 0.
    """
    links = _regress_on_parents(draws)
    inherited = np.einsum("kp,kpn->kn", links, draws.parents)
    line, residuals = regress(draws.values - inherited, draws.features.line)
    _, gradient_residuals = regress(draws.gradients, draws.features.line)
    sd = residuals.std(axis=1) + 1e-12 * abs(line[:, 0]) + 1e-150
    sd_ratio = (sd * gradient_residuals.std(axis=1)).clip(1, 1e100)
    coefficients = Coefficients.zeros(len(line), draws.features, links.shape[1])
    coefficients = coefficients._replace(line=line, links=links)
    coefficients.log_sd[:, 0] = np.log(sd) - (1 - power) * np.log(sd_ratio)
    return coefficients


def _regress_on_parents(draws: Draws) -> Floats:
    """Returns each local's least-squares coefficients on its parents, beside the line."""
    count, parents, size = draws.parents.shape
    if not parents:
        return np.empty((count, 0))
    residuals = regress(draws.parents.reshape(-1, size), draws.features.line)[1]
    blocks = [
        (part, np.ones((1, size))) for part in residuals.reshape(count, -1, size).swapaxes(0, 1)
    ]
    return NormalEquations.from_blocks(blocks, regress(draws.values, draws.features.line)[1]).step()


def _fit_pooled(linear: Coefficients, draws: Draws, scales_sds: Floats) -> Coefficients:
    """Fits the whole formula. Only a fit that is exact holds far down a funnel's neck.

    A local that fits much worse than a neighbour in its array starts again from that one's form.
    """
    guess = _guess_pooling(linear, draws, scales_sds)
    fitted = _descend(guess, draws, scales_sds, len(scales_sds) >= _FEWEST_SHARING)
    losses, count = fitted.losses(draws), len(scales_sds)
    near = (np.arange(count)[:, None] + np.arange(-_NEIGHBOURS, _NEIGHBOURS + 1)).clip(0, count - 1)
    best = near[np.arange(count), losses[near].argmin(axis=1)]
    rows = np.flatnonzero(losses > _MUCH_WORSE * np.maximum(losses[best], _EXACT))
    if len(rows):
        own = draws.of_locals(rows)
        guess = _fit_mean_and_sd(fitted.of_locals(best[rows]), own)
        again = _descend(guess, own, scales_sds[rows], False)
        is_better = again.losses(own) < losses[rows]
        fitted.put(rows[is_better], again.of_locals(is_better))
    return fitted


def _descend(guess: Coefficients, draws: Draws, scales_sds: Floats, shares: bool) -> Coefficients:
    """Takes penalised Gauss-Newton steps for each local, as long as they gain.

    If they `share` a prior, all take the first few steps. Otherwise each has one about its guess.
    """
    coefficients = Coefficients(*(part.copy() for part in guess))
    ridge = widest = _widest_prior(guess, scales_sds, shares)
    count, size = draws.values.shape
    lengths, rows = np.ones((count, 1)), np.arange(count)
    for number in range(_MOST_STEPS):
        own, now = draws.of_locals(rows), coefficients.of_locals(rows)
        losses, hessian, descent = now.from_terms(own, _losses_and_equations)
        noise = _DRAWS_AS_ONE * (losses + _EXACT)
        equations = NormalEquations(hessian, descent).with_noise(noise)
        is_sharing = shares and number < _SHARING_STEPS
        if is_sharing:
            for _ in range(2):
                ridge = equations.refit_shared(ridge, np.hstack(now), widest)
        prior = ridge.of_locals(rows)
        step = equations.step(prior, np.hstack(now))
        # The mean is better fitted afresh, since its step holds only for a small one.
        step[:, : np.hstack(now[:3]).shape[1]] = 0
        step /= abs(step).max(axis=1, keepdims=True).clip(min=1)
        tried = _refit_mean(now.plus(lengths[rows] * step), own, prior, noise)
        new_losses = tried.losses(own)
        extra_penalty = prior.penalties(np.hstack(tried)) - prior.penalties(np.hstack(now))
        is_better = new_losses + extra_penalty * noise / size < losses
        coefficients.put(rows[is_better], tried.of_locals(is_better))
        # A step that failed is tried once more, at a quarter of its length.
        is_retried = ~is_better & (lengths[rows, 0] == 1)
        lengths[rows, 0] = np.where(is_retried, 0.25, 1)
        if not (is_sharing and np.median(new_losses) > _EXACT):
            rows = rows[(is_retried | (new_losses < _LEAST_GAIN * losses)) & (new_losses > _EXACT)]
            shares = False
        if not len(rows):
            break
    return coefficients


def _widest_prior(guess: Coefficients, scales_sds: Floats, is_shared: bool) -> Ridge:
    """Returns a prior that only keeps the dependence on the scales within reason."""
    reach, ones = scales_sds[:, :-1], np.ones((len(scales_sds), 1))
    sds = Coefficients(
        line=np.full(guess.line.shape, np.inf),
        links=np.full(guess.links.shape, np.inf),
        anchor=np.full(guess.anchor.shape, np.inf),
        log_sd=np.hstack([np.inf * ones, reach.clip(max=0.7), reach.clip(max=0.7) / 2]),
        log_growth=reach,
        logit=np.hstack([3 * ones, reach]),
        link_log_growth=np.tile(reach, guess.links.shape[1]),
        own_scale=scales_sds[:, [-1, -1]] + 1e-9,
    )
    means, widths = np.nan_to_num(np.hstack(guess)), np.hstack(sds)
    if not is_shared:
        return Ridge(means, widths**-2)
    centre = np.median(means, axis=0, keepdims=True)
    spread = 10 * abs(means - centre).max(axis=0) + 1e-9 * abs(centre[0]) + 1e-30
    widths = np.where(np.isinf(widths[0]), spread, 2 * widths.max(axis=0))
    # The line's plain terms and the links are what each local's own data set. To pull them together
    # would distort the pooling weights, which multiply them.
    plain, line = guess.anchor.shape[1], guess.line.shape[1]
    widths[:plain] = widths[line : line + guess.links.shape[1]] = np.inf
    return Ridge(centre, widths[None] ** -2)


def _losses_and_equations(now: Coefficients, terms: Terms, draws: Draws) -> tuple[Floats, ...]:
    """Returns the losses, and then the two parts of the normal equations of all the coefficients."""
    features, pooled = draws.features, 1 - terms.weight
    # A gap falls at these rates with each part of the formula.
    by_log_growth, by_log_sd = terms.grown / terms.sd, terms.v - terms.gradient
    by_logit = pooled * (by_log_growth + by_log_sd / 2) - terms.weight * terms.anchored / terms.sd
    blocks = _blocks_of_mean(terms, draws)
    by_links = [rate for rate, _ in blocks[1:-1]]
    blocks += [
        (by_log_sd, features.log_sd),
        (by_log_growth, features.log_growth),
        (by_logit, features.logit),
    ]
    for link, by_link in zip(now.links.T, by_links, strict=True):
        blocks.append((link[:, None] * by_link, features.log_growth))
    blocks += [(rate * draws.own_scales, features.line[:1]) for rate in (by_logit, by_log_growth)]
    return terms.losses(), *NormalEquations.from_blocks(blocks, terms.v + terms.gradient)


def _guess_pooling(linear: Coefficients, draws: Draws, scales_sds: Floats) -> Coefficients:
    """Starts from a normal hierarchy whose scales are log SDs, centred or not as fits each best.

    There the logit changes by two with a log SD, and the log precision by 1 - w times as much.
    """
    features, own = draws.features, draws.own_scales
    log_precisions = log_squares(draws.gradients)
    log_precisions -= log_precisions.mean(axis=1, keepdims=True)
    slopes = regress(log_precisions, features.logit)[0][:, 1:]
    slopes = np.column_stack([slopes, (log_precisions * own).mean(axis=1)])
    # Each slope is noisy, so it is shrunk towards their mean, as James and Stein would.
    centre, noise = slopes.mean(axis=0), _LOG_SQUARE_VARIANCE / own.shape[1]
    if len(slopes) >= _FEWEST_SHARING:
        slopes = centre + (slopes - centre) * (1 - noise / slopes.var(axis=0).clip(min=noise))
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
    is_worse = other.losses(draws) < guess.losses(draws)
    guess.put(is_worse, other.of_locals(is_worse))
    return guess


def _fit_mean_and_sd(form: Coefficients, draws: Draws) -> Coefficients:
    """Fits the mean and the SD's constant, for a given dependence on the scales."""
    form = _refit_mean(form, draws)

    def mean_squares(_: Coefficients, terms: Terms, __: Draws) -> tuple[Floats, ...]:
        return np.square(terms.v).mean(axis=1), np.square(terms.gradient).mean(axis=1)

    of_v, of_gradient = form.from_terms(draws, mean_squares)
    form.log_sd[:, 0] += np.log(of_v / of_gradient) / 4
    return _refit_mean(form, draws)


def _add_stretches(coefficients: Coefficients, draws: Draws) -> Locals:
    """Finds the directions in which v is not minus its gradient, and stretches them.

    The variance there is the geometric mean of the draws' and the one that the gradients suggest.
    """
    (dims, count), threads = draws.values.shape, draws.threads

    def off_the_line(_: Coefficients, terms: Terms, own: Draws) -> tuple[Floats, ...]:
        both = (_tamed(regress(part, own.features.line)[1]) for part in (terms.v, terms.gradient))
        return terms.gradient, *both

    gradient, residuals, gradient_residuals = coefficients.from_terms(draws, off_the_line)

    # One step of subspace iteration, from evenly spaced draws, finds where the gaps are largest.
    gaps = residuals + gradient_residuals
    rank = min(_MOST_DIRECTIONS, count // 6, dims)
    overlaps = product(gaps.T, gaps[:, :: count // rank][:, :rank].copy(), threads)
    basis = np.linalg.qr(product(gaps, overlaps, threads)).Q

    def covariance_in_basis(rows: Floats) -> Floats:
        projected = product(rows.T, basis, threads)
        return np.asarray(projected.T @ projected / count + 1e-10 * np.eye(rank))

    axes, variances, _ = np.linalg.svd(covariance_in_basis(residuals), hermitian=True)
    root = axes * np.sqrt(variances)
    whitened = root.T @ covariance_in_basis(gradient_residuals) @ root
    axes, eigenvalues, _ = np.linalg.svd(whitened, hermitian=True)
    axes, stretches, _ = np.linalg.svd(root @ axes * (eigenvalues + 1e-12) ** -0.25)

    is_kept = np.square(stretches - 1 / stretches) > _LEAST_STRETCH
    stretched = Locals(coefficients, stretches[is_kept], basis @ axes[:, is_kept])
    if coefficients.is_pooled and not is_kept.any():
        return stretched
    # The stretches take much noise out of the gaps, so the mean can now be fitted better.
    stretched_gradient = stretched.stretch(gradient, 2, threads)

    def step_of(rows: slice, own: Draws) -> tuple[Floats, ...]:
        terms = coefficients.evaluate(own, rows)
        gaps = terms.v + stretched_gradient[rows]
        return (NormalEquations.from_blocks(_blocks_of_mean(terms, own), gaps).step(),)

    (step,) = draws.by_blocks(step_of)
    return stretched._replace(coefficients=coefficients.plus(step))


def _tamed(values: Floats) -> Floats:
    """A form that overflows will lose on the held-out draws, but must not stop the algebra first."""
    return np.where(abs(values) < 1e50, values, 0)


def _refit_mean(
    form: Coefficients, draws: Draws, prior: Ridge | None = None, noise: Floats | None = None
) -> Coefficients:
    """Refits the line, links and anchor. With a prior, each local's gaps have the variance `noise`."""

    def equations_of(_: Coefficients, terms: Terms, own: Draws) -> NormalEquations:
        return NormalEquations.from_blocks(_blocks_of_mean(terms, own), terms.v + terms.gradient)

    equations = NormalEquations(*form.from_terms(draws, equations_of))
    if prior is None or noise is None:
        return form.plus(equations.step())
    now = np.hstack(form[:3])
    return form.plus(equations.with_noise(noise).step(prior.first(now.shape[1]), now))


def _blocks_of_mean(terms: Terms, draws: Draws) -> list[Block]:
    """Returns the Jacobian's blocks for the line, for each link, and for any anchor."""
    features = draws.features
    by_links = (terms.link_growth * draws.parents).swapaxes(0, 1) / terms.sd
    blocks = [(terms.growth / terms.sd, features.line)]
    blocks += [(rate, features.line[:1]) for rate in by_links]
    if terms.anchored.ndim > 1:
        blocks.append(((1 - terms.weight) / terms.sd, features.anchor))
    return blocks


def log_squares(gradients: Floats) -> Floats:
    """Returns the logs of the squared gradients, which are the log precisions plus noise."""
    return np.asarray(2 * np.log(abs(gradients) + 1e-150))
