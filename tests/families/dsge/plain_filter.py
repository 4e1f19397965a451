"""A first-order solution by QZ, and a likelihood from the covariance of all the data at once.

It takes the Jacobians that seqpost has read from a file, so a file can be checked with no compiling.
"""

import numpy as np
from scipy import linalg


def solution(inner, point):
    """The matrices of y = transition y(-1) + impact e, or None if there is no unique stable one."""
    factors = np.where(inner.kernel.are_logged, point.steady, 1)
    lag, now, lead = point.dynamic.jacobians[:3] * factors
    n, radius = len(now), inner.estimation.stable_radius
    zero, one = np.zeros((n, n)), np.eye(n)
    pencil = np.block([[zero, one], [-lag, -now]]), np.block([[one, zero], [zero, lead]])
    _, _, top, bottom, _, z = linalg.ordqz(*pencil, sort=lambda a, b: abs(a) < radius * abs(b))
    if (abs(top) < radius * abs(bottom)).sum() != n:
        return None
    transition = z[n:, :n] @ np.linalg.inv(z[:n, :n])
    transition[:, inner.kernel.sizes.lagged :] = 0
    return transition, -np.linalg.solve(now + lead @ transition, point.dynamic.shock_jacobian)


def log_density(errors, covariance, diffuse):
    """Of errors = diffuse b + noise, in the limit of a prior N(0, k I) for b, less the terms in log k."""
    if not len(errors):
        return 0.0
    root = np.linalg.cholesky(covariance)
    errors, diffuse = (np.linalg.solve(root, part) for part in (errors, diffuse))
    directions, sizes, _ = np.linalg.svd(diffuse, full_matrices=False)
    is_seen = sizes > 1e-7
    squares = errors @ errors - ((errors @ directions[:, is_seen]) ** 2).sum()
    volume = np.log(np.diag(root)).sum() + np.log(sizes[is_seen]).sum()
    return -0.5 * (squares + len(errors) * np.log(2 * np.pi)) - volume


def first_state(inner, transition, noise):
    """Its covariance, and the directions in which it is diffuse."""
    start, n = inner.estimation.start, len(noise)
    if start == 2:
        return 10.0 * np.diag(np.arange(n) < inner.kernel.sizes.filtered), np.zeros((n, 1))
    _, vectors, count = linalg.schur(transition, sort=lambda re, im: np.hypot(re, im) > 1 - 1e-6)
    if start == 1 or not count:
        return linalg.solve_discrete_lyapunov(transition, noise), np.zeros((n, 1))
    diffuse = vectors[:, :count]
    stable = transition - transition @ diffuse @ diffuse.T
    matters = abs(transition[: inner.kernel.sizes.filtered]).max(axis=0) > 1e-10
    lengths = np.linalg.qr(diffuse[matters], mode="r")
    return linalg.solve_discrete_lyapunov(stable, noise), diffuse @ np.linalg.inv(lengths)


def log_likelihood(inner, point):
    if (solved := solution(inner, point)) is None:
        return -np.inf
    transition, impact = solved
    shocks, measurement = point.shock_covariance, point.error_covariance
    noise, options = impact @ shocks @ impact.T, inner.estimation
    places = [inner.kernel.variables.index((name, 0)) for name in inner.outcomes]
    rows, count = inner.filtered_rows(), len(places)
    levels = np.log(point.steady[places]) if options.is_loglinear else point.steady[places]
    middle, *means = inner.centres
    trends = np.outer(rows[:, -1] - middle, point.trend_slopes)
    errors = (rows[:, :count] - means - trends - (levels if options.has_constant else 0)).ravel()

    variance, diffuse = first_state(inner, transition, noise)
    covariance, effects = np.zeros((len(rows), count, len(rows), count)), []
    for early in range(len(rows)):
        effects.append(diffuse[places])
        across = variance
        for late in range(early, len(rows)):
            block = across[np.ix_(places, places)] + (measurement if late == early else 0)
            covariance[late, :, early], covariance[early, :, late] = block, block.T
            across = transition @ across
        variance, diffuse = transition @ variance @ transition.T + noise, transition @ diffuse
    covariance, effects = covariance.reshape(len(errors), -1), np.vstack(effects)
    seen = np.flatnonzero(rows[:, count : 2 * count])
    whole, presample = (
        log_density(errors[kept], covariance[np.ix_(kept, kept)], effects[kept])
        for kept in (seen, seen[seen < count * len(inner.presample_rows)])
    )
    return whole - presample


def responses(inner, point, steps):
    """By shock, variable and step."""
    transition, impact = solution(inner, point)
    steps_so_far = [impact @ np.linalg.cholesky(point.shock_covariance)]
    for _ in range(steps - 1):
        steps_so_far.append(transition @ steps_so_far[-1])
    return np.transpose(steps_so_far, (2, 1, 0))
