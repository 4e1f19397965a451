"""Traced step functions against the built-in GARCH and against NumPy, on one core."""

import argparse
from pathlib import Path

import harness

harness.pin_to_one_core()

import numpy as np  # noqa: E402
import problems  # noqa: E402
import seqpost as sp  # noqa: E402
from scipy import stats  # noqa: E402

Y = sp.datasets.sp500()[:1000].to_numpy()
PARTICLES = 16_384


def likelihood(model, theta, precision="double"):
    return lambda: model.log_likelihood(theta, threads=1, device="cpu", precision=precision)


def compared(name, ours, theirs):
    np.testing.assert_allclose(ours(), theirs(), 1e-4)
    times = harness.race({"ours": ours, "theirs": theirs}, 9)
    return [
        name,
        *(f"{1e3 * t:.1f}" for t in times.values()),
        f"{times['theirs'] / times['ours']:.2f}",
    ]


def near_the_posterior(model):
    fit = sp.sample(model, seed=1, threads=1)
    print(f"{model.name}: {fit.log_ml} in {fit.seconds:.1f} s")
    return fit.theta.reshape(-1, fit.theta.shape[2])[:PARTICLES], fit.draws()[:PARTICLES]


def garch():
    def step(p, variance, y):
        e = y - p["mu"]
        following = p["omega"] + p["alpha"] * e * e + p["beta"] * variance
        return -0.5 * (np.log(2 * np.pi * variance) + e * e / variance), following

    prior = {"mu": stats.norm(0, 0.001), "omega": stats.lognorm(2, scale=2e-6)}
    prior |= {"alpha": stats.beta(1, 6), "beta": stats.beta(6, 1.5)}
    models = sp.StepModel(prior, Y, step, 1e-4, name="garch"), sp.GARCH(Y, initial_variance=1e-4)
    (theta, _), _ = map(near_the_posterior, models)
    for precision in ("double", "mixed"):
        runs = [likelihood(model, theta, precision) for model in models]
        yield compared(f"GARCH(1,1) against the built-in, {precision}", *runs)


def hamilton():
    def step(p, low, y):
        first = low * stats.norm.pdf(y, p["mu"][:, 0], p["sd"][:, 0])
        second = (1 - low) * stats.norm.pdf(y, p["mu"][:, 1], p["sd"][:, 1])
        total = first + second
        return np.log(total), (first * p["stay"] + second * p["enter"]) / total

    def in_numpy():
        """Constants are hoisted, and the blocks fit in the cache."""
        blocks = []
        for m0, m1, s0, s1, stay, enter in np.split(natural, 4, axis=1):
            k0, k1, h0, h1, low, total = -0.5 / s0**2, -0.5 / s1**2, 1 / s0, 1 / s1, 0.5, 0.0
            for y in 100 * Y:
                first = np.exp(k0 * (y - m0) ** 2) * h0 * low
                second = np.exp(k1 * (y - m1) ** 2) * h1 * (1 - low)
                both = first + second
                total += np.log(both)
                low = (first * stay + second * enter) / both
            blocks.append(total - len(Y) * np.log(2 * np.pi) / 2)
        return np.concatenate(blocks)

    prior = {
        "mu": sp.Dist(stats.norm, shape=2),
        "sd": sp.Dist(stats.lognorm, 1, shape=2, ordered=True),
    }
    prior |= {"stay": stats.beta(4, 1), "enter": stats.beta(1, 4)}
    model = sp.StepModel(prior, 100 * Y, step, 0.5, name="hamilton")
    theta, draws = near_the_posterior(model)
    natural = np.ascontiguousarray(draws.to_numpy().T)
    for precision in ("double", "mixed"):
        name = f"Hamilton's filter against NumPy, {precision}"
        yield compared(name, likelihood(model, theta, precision), in_numpy)


def factors(folder):
    y = np.loadtxt(folder / "exchange_rate_factors.csv", delimiter=",", skiprows=1)
    prior = problems.factor_prior(2)

    def step(p, state, y):
        zero = 0 * p["d0"]
        B = np.stack(
            [np.column_stack([p.get(f"b{i}{j}", zero) for j in (0, 1)]) for i in range(6)], 1
        )
        D = np.column_stack([p[f"d{i}"] for i in range(6)])[:, None] * np.eye(6)
        return sp.MultivariateNormal(np.zeros(6), B @ B.swapaxes(1, 2) + D), state

    def row_by_row():
        B = np.zeros((PARTICLES, 6, 2))
        B[:, *np.triu_indices(2, m=6)[::-1]] = natural[:, :-6]
        root = np.linalg.cholesky(B @ B.swapaxes(1, 2) + natural[:, None, -6:] * np.eye(6))
        z = (np.linalg.inv(root).reshape(-1, 6) @ y.T).reshape(PARTICLES, 6, -1)
        logs = np.log(np.sqrt(2 * np.pi) * root.diagonal(0, 1, 2)).sum(axis=1, keepdims=True)
        return (-0.5 * np.einsum("nit,nit->nt", z, z) - logs).sum(axis=1)

    model = sp.StepModel(prior, y, step, name="two factors")
    theta, draws = near_the_posterior(model)
    natural, whole = draws[list(prior)].to_numpy(), problems.factor_likelihood(folder, 2)
    ours = likelihood(model, theta)
    yield compared("two factors against NumPy, by observation", ours, row_by_row)
    yield compared("the same, with NumPy on the sufficient statistic", ours, lambda: whole(natural))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="holds exchange_rate_factors.csv")
    print(harness.hardware())
    rows = [*garch(), *hamilton(), *factors(parser.parse_args().data)]
    harness.print_table(["likelihood", "traced, ms", "peer, ms", "speed ratio"], rows)
