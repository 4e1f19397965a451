"""Models with many parameters, each with its log ML from elsewhere."""

from pathlib import Path

import numpy as np
import pandas as pd
import seqpost as sp
from scipy import special, stats

Known = tuple[sp.Model, float]
# The pines' are good to about 0.03.
RADON, PINES = {"radon_mn": -1045.321, "radon_all": -17254.025}, {30: 497.610, 40: 501.772}


def radon_data(folder: Path, name: str) -> tuple[np.ndarray, np.ndarray]:
    d = pd.read_csv(folder / f"{name}.csv")
    county = pd.factorize(d["county_idx"], sort=True)[0]
    return d["log_radon"].to_numpy(), np.column_stack([county, d["log_uppm"], d["floor_measure"]])


def radon(folder: Path, name: str) -> Known:
    y, x = radon_data(folder, name)
    prior = {
        "b": sp.Dist(stats.norm, 0, 10, shape=3),
        "tau": stats.halfnorm(),
        "sigma": stats.halfnorm(),
        "u": sp.Dist(stats.norm, 0, "tau", shape=int(x[:, 0].max()) + 1),
    }

    def step(p, state, y, x):
        b = p["b"]
        mean = b[:, 0] + b[:, 1] * x[1] + b[:, 2] * x[2] + p["u"][:, int(x[0])]
        return stats.norm(mean, p["sigma"]), state

    return sp.StepModel(prior, y, step, exog=x, name=name), RADON[name]


def pines_data(folder: Path, side: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The counts, and the field's mean and covariance."""
    points = pd.read_csv(folder / "pines.csv").to_numpy()
    cells = np.minimum(points * side, side - 1).astype(int)
    counts = np.bincount(cells[:, 0] * side + cells[:, 1], minlength=side**2)
    places = np.indices((side, side)).reshape(2, -1).T
    distances = np.linalg.norm(places[:, None] - places, axis=-1)
    return counts, np.full(side**2, np.log(126) - 0.955), 1.91 * np.exp(-33 * distances / side)


def pines(folder: Path, side: int) -> Known:
    counts, mean, covariance = pines_data(folder, side)

    def step(p, state, y, cell):
        x = p["x"][:, int(cell[0])]
        return y * x - np.exp(x) / side**2, state

    prior, cells = {"x": stats.multivariate_normal(mean, covariance)}, np.arange(side**2)[:, None]
    return sp.StepModel(prior, counts, step, exog=cells, name="pines"), PINES[side]


def _integral(log_density: np.ndarray, *axes: np.ndarray) -> float:
    return float(special.logsumexp(log_density) + sum(np.log(axis[1] - axis[0]) for axis in axes))


def _log_half_normal(logs: np.ndarray) -> np.ndarray:
    """The density of the log of a standard half-normal."""
    return np.asarray(stats.halfnorm.logpdf(np.exp(logs)) + logs)


def hierarchy(dims: int, seed: int = 0, spread: float = 0.7, noise: float = 1.0) -> Known:
    """Three rows a group: y ~ N(u, sigma), u ~ N(mu, tau). The effects and mu integrate exactly."""
    rng, groups, each = np.random.default_rng(seed), dims - 3, 3
    y = 0.5 + spread * rng.normal(size=(groups, 1)) + noise * rng.normal(size=(groups, each))
    prior = {
        "mu": stats.norm(),
        "tau": stats.halfnorm(),
        "sigma": stats.halfnorm(),
        "u": sp.Dist(stats.norm, "mu", "tau", shape=groups),
    }

    def step(p, state, y, x):
        return stats.norm(p["u"][:, int(x[0])], p["sigma"]), state

    log_tau, log_sigma = np.linspace(-14, 2, 6000), np.log(noise) + np.linspace(-0.5, 0.5, 600)
    means, error = y.mean(axis=1), np.exp(2 * log_sigma)
    variance = np.exp(2 * log_tau)[:, None] + error / each
    within = -0.5 * (
        groups * (each - 1) * np.log(2 * np.pi * error)
        + groups * np.log(each)
        + each * y.var(axis=1).sum() / error
    )
    between = -0.5 * (
        (groups - 1) * np.log(2 * np.pi * variance)
        + np.log(groups)
        + groups * means.var() / variance
    )
    between += stats.norm.logpdf(means.mean(), 0, np.sqrt(1 + variance / groups))
    total = within + between + _log_half_normal(log_tau)[:, None] + _log_half_normal(log_sigma)
    model = sp.StepModel(
        prior, y.ravel(), step, exog=np.repeat(np.arange(groups), each)[:, None], name="hierarchy"
    )
    return model, _integral(total, log_tau, log_sigma)


def _normal_mixed(
    y: np.ndarray, fixed: np.ndarray, kernels: list[np.ndarray], noise: float
) -> float:
    """Log ML where y's covariance is known but for each kernel's half-normal scale, by a grid."""
    axes = [np.linspace(-9, 1.6, 1200 if len(kernels) == 1 else 130)] * len(kernels)
    total = np.empty([len(axis) for axis in axes])
    base = fixed + noise**2 * np.eye(len(y))
    for at in np.ndindex(total.shape[:-1]):
        rest = base + sum(np.exp(2 * axes[i][j]) * kernels[i] for i, j in enumerate(at))
        root = np.linalg.inv(np.linalg.cholesky(rest))
        sizes, turn = np.linalg.eigh(root @ kernels[-1] @ root.T)
        variances = 1 + np.exp(2 * axes[-1])[:, None] * sizes.clip(0)
        total[at] = stats.norm.logpdf(turn.T @ root @ y, 0, np.sqrt(variances)).sum(axis=1)
        total[at] += np.log(np.diag(root)).sum() + _log_half_normal(axes[-1])
        total[at] += sum(_log_half_normal(axes[i][j]) for i, j in enumerate(at))
    return _integral(total, *axes)


def crossed(seed: int = 0, rows: int = 50, columns: int = 40, size: int = 400) -> Known:
    rng = np.random.default_rng(seed)
    x = np.column_stack([rng.integers(rows, size=size), rng.integers(columns, size=size)])
    y = (
        1
        + rng.normal(0, 0.8, rows)[x[:, 0]]
        + rng.normal(0, 0.3, columns)[x[:, 1]]
        + rng.normal(0, 0.5, size)
    )
    prior = {"mu": stats.norm(), "s": stats.halfnorm(), "t": stats.halfnorm()}
    prior |= {
        "a": sp.Dist(stats.norm, 0, "s", shape=rows),
        "b": sp.Dist(stats.norm, 0, "t", shape=columns),
    }

    def step(p, state, y, x):
        return stats.norm(p["mu"] + p["a"][:, int(x[0])] + p["b"][:, int(x[1])], 0.5), state

    kernels = [1.0 * (column[:, None] == column) for column in x.T]
    return sp.StepModel(prior, y, step, exog=x, name="crossed"), _normal_mixed(
        y, np.ones((size, size)), kernels, 0.5
    )


def random_walk(seed: int = 0, size: int = 300) -> Known:
    """A latent level, with each of its shocks a parameter."""
    rng, times = np.random.default_rng(seed), np.arange(size)
    y = np.cumsum(rng.normal(0, 0.2, size)) + rng.normal(0, 0.5, size)
    prior = {"first": stats.norm(), "s": stats.halfnorm(), "z": sp.Dist(stats.norm, shape=size)}

    def step(p, level, y, x):
        level = level + p["s"] * p["z"][:, int(x[0])]
        return stats.norm(level, 0.5), level, {"level": level}

    model = sp.StepModel(
        prior, y, step, lambda p: p["first"], exog=times[:, None], name="random_walk"
    )
    return model, _normal_mixed(
        y, np.ones((size, size)), [np.minimum.outer(times, times) + 1.0], 0.5
    )


def logit_data(seed: int = 0, groups: int = 300, each: int = 10) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(seed)
    x = np.column_stack([np.repeat(np.arange(groups), each), rng.normal(size=groups * each)])
    index = -0.5 + 0.8 * x[:, 1] + np.repeat(rng.normal(size=groups), each)
    return 1.0 * (rng.random(len(x)) < special.expit(index)), x


def intercepts(seed: int = 0, groups: int = 300) -> Known:
    """A logit with an intercept for each group. The truth is by quadrature."""
    y, x = logit_data(seed, groups)
    prior = {"b": sp.Dist(stats.norm, 0, 2, shape=2), "tau": stats.halfnorm()}
    prior["u"] = sp.Dist(stats.norm, 0, "tau", shape=groups)

    def step(p, state, y, x):
        index = p["b"][:, 0] + p["b"][:, 1] * x[1] + p["u"][:, int(x[0])]
        return special.log_expit((2 * y - 1) * index), state

    reach = np.linspace(-0.6, 0.6, 19) * np.sqrt(300 / groups)
    axes, levels = (reach - 0.5, 0.8 + 0.7 * reach, reach), np.linspace(-8, 7, 101)
    total = np.empty([len(reach)] * 3)
    for j, slope in enumerate(axes[1]):
        terms = special.log_expit((2 * y - 1) * (levels[:, None] + slope * x[:, 1]))
        likelihoods = np.exp(terms.reshape(len(levels), groups, -1).sum(axis=2))
        weights = stats.norm.pdf(levels, axes[0][:, None, None], np.exp(axes[2])[:, None])
        total[:, j] = np.log(weights @ likelihoods * (levels[1] - levels[0])).sum(axis=2)
        total[:, j] += stats.norm.logpdf(slope, 0, 2) + stats.norm.logpdf(axes[0], 0, 2)[:, None]
    return sp.StepModel(prior, y, step, exog=x, name="intercepts"), _integral(
        total + _log_half_normal(axes[2]), *axes
    )


def kalman(states: int, rows: int = 3) -> sp.StepModel:
    """A filter with a dense transition, for its compile time."""
    rng = np.random.default_rng(states)
    turn, design = np.linalg.qr(rng.normal(size=(states, states))).Q, rng.normal(size=states)

    def step(p, state, y):
        mean, cov = state
        gain = cov @ design
        variance = gain @ design + p["h"]
        law = stats.norm(mean @ design, np.sqrt(variance))
        mean = mean + gain * ((y - mean @ design) / variance)[:, None]
        cov = cov - gain[:, :, None] * gain[:, None, :] / variance[:, None, None]
        move = p["rho"][:, None, None] * turn
        return law, (
            (move @ mean[..., None])[..., 0],
            move @ cov @ move.mT + p["q"][:, None, None] * np.eye(states),
        )

    def start(p):
        return np.zeros(states) * p["q"][:, None], np.eye(states) * p["q"][:, None, None]

    prior = {"rho": stats.uniform(), "q": stats.lognorm(0.5), "h": stats.lognorm(0.5)}
    return sp.StepModel(prior, rng.normal(size=rows), step, start)
