"""Eight posteriors from posteriordb, each written as a step.

Run it on a folder of JSON files, each with posteriordb's `data` and its `reference` moments.
"""

import json
import sys
from pathlib import Path

import numpy as np
import seqpost as sp
from scipy import stats


def eight_schools(data):
    prior = {
        "mu": stats.norm(0, 5),
        "tau": stats.halfcauchy(0, 5),
        "theta": sp.Dist(stats.norm, loc="mu", scale="tau", shape=8),
    }

    def step(p, state, row):
        _, sigma, school = row
        return stats.norm(p["theta"][:, int(school)], sigma), state

    return sp.StepModel(prior, np.column_stack([data["y"], data["sigma"], range(8)]), step)


def ar5(data):
    prior = {
        "alpha": stats.norm(0, 10),
        "beta": sp.Dist(stats.norm, 0, 10, shape=5),
        "sigma": stats.halfcauchy(0, 2.5),
    }

    def step(p, lags, y):
        return stats.norm(p["alpha"] + p["beta"] @ lags, p["sigma"]), np.append(y, lags[:-1])

    return sp.StepModel(prior, data["y"][5:], step, start=np.array(data["y"][4::-1]))


def arma11(data):
    prior = {
        "mu": stats.norm(0, 10),
        "phi": stats.norm(0, 2),
        "theta": stats.norm(0, 2),
        "sigma": stats.halfcauchy(0, 2.5),
    }

    def step(p, mean, y):
        return stats.norm(mean, p["sigma"]), p["mu"] + p["phi"] * y + p["theta"] * (y - mean)

    return sp.StepModel(prior, data["y"], step, start=lambda p: p["mu"] + p["phi"] * p["mu"])


def correlated_regression(data):
    prior = {"beta": sp.Dist(stats.norm, 0, 10, shape=5), "sigma": stats.halfnorm(0, 10)}

    def step(p, state, y, x):
        return stats.norm(p["beta"] @ x, p["sigma"]), state

    return sp.StepModel(prior, data["y"], step, exog=data["X"])


def gp_poisson(data):
    x = np.array(data["x"], float)
    prior = {
        "rho": stats.gamma(25, scale=1 / 4),
        "alpha": stats.halfnorm(0, 2),
        "z": sp.Dist(stats.norm, shape=len(x)),
    }

    def latent(p):
        rho, alpha = p["rho"][:, None, None], p["alpha"][:, None, None]
        kernel = alpha**2 * np.exp(-0.5 * ((x[:, None] - x) / rho) ** 2) + 1e-10 * np.eye(len(x))
        return (np.linalg.cholesky(kernel) @ p["z"][..., None])[..., 0]

    def step(p, f, row):
        return stats.poisson(np.exp(f[:, int(row[1])])), f

    model = sp.StepModel(prior, np.column_stack([data["k"], range(len(x))]), step, start=latent)
    return model, {f"f[{i}]": lambda p, i=i: latent(p)[:, i] for i in range(len(x))}


def hmm(data):
    prior = {
        "theta1": stats.dirichlet([1, 1]),
        "theta2": stats.dirichlet([1, 1]),
        "mu": sp.Dist(stats.norm, loc=[3, 10], scale=1, ordered=True, lower=0),
    }

    def step(p, chance, y):
        joint = chance * stats.norm.pdf(y, p["mu"])
        total = joint.sum(axis=1, keepdims=True)
        chance = joint / total
        return np.log(total[:, 0]), chance[:, :1] * p["theta1"] + chance[:, 1:] * p["theta2"]

    return sp.StepModel(prior, data["y"], step, start=np.array([0.5, 0.5]))


def normal_mixture(data):
    prior = {
        "mu": sp.Dist(stats.norm, 0, 2, shape=2, ordered=True),
        "sigma": sp.Dist(stats.halfnorm, 0, 2, shape=2),
        "theta": stats.beta(5, 5),
    }

    def step(p, state, y):
        first, second = stats.norm.logpdf(y, p["mu"], p["sigma"]).T
        return np.logaddexp(np.log(p["theta"]) + first, np.log1p(-p["theta"]) + second), state

    return sp.StepModel(prior, data["y"], step)


def lotka_volterra(data):
    prior = {
        "theta": sp.Dist(stats.norm, [1, 0.05, 1, 0.05], [0.5, 0.05, 0.5, 0.05], lower=0),
        "z_init": sp.Dist(stats.lognorm, 1, scale=10, shape=2),
        "sigma": sp.Dist(stats.lognorm, 1, scale=np.exp(-1), shape=2),
    }

    def step(p, z, y):
        alpha, beta, gamma, delta = p["theta"].T

        def slope(z):
            u, v = z.T
            return np.column_stack([(alpha - beta * v) * u, (delta * u - gamma) * v])

        law, h = stats.lognorm(p["sigma"], scale=z), 1 / 8
        for _ in range(8):  # A year, by Runge and Kutta's method.
            a = slope(z)
            b = slope(z + h / 2 * a)
            c = slope(z + h / 2 * b)
            z = z + h / 6 * (a + 2 * (b + c) + slope(z + h * c))
        return law, z

    return sp.StepModel(prior, [data["y_init"], *data["y"]], step, start=lambda p: p["z_init"])


MODELS = (
    eight_schools,
    ar5,
    arma11,
    correlated_regression,
    gp_poisson,
    hmm,
    normal_mixture,
    lotka_volterra,
)


def fit_and_compare(build, folder, seed=1):
    """The fit, and each mean's and SD's gap from the reference, in reference SDs."""
    stored = json.loads(Path(folder, f"{build.__name__}.json").read_text())
    built = build(stored["data"])
    model, functions = built if isinstance(built, tuple) else (built, {})
    fit, gaps = sp.sample(model, seed=seed, functions=functions), {}
    for name, truth in stored["reference"].items():
        base, _, place = name.rstrip("]").partition("[")  # posteriordb counts from 1.
        row = fit.moments().loc[f"{base}[{int(place) - 1}]" if place else name]
        gaps[name] = [(row[key] - truth[key]) / truth["sd"] for key in ("mean", "sd")]
    return fit, gaps


if __name__ == "__main__":
    for build in [b for b in MODELS if b.__name__ in sys.argv[2:]] or MODELS:
        fit, gaps = fit_and_compare(build, sys.argv[1])
        mean, sd = np.abs(list(gaps.values())).max(axis=0)
        print(f"{build.__name__}: log ML {fit.log_ml}, in {fit.seconds:.1f} s", *fit.warnings)
        print(f"  the largest gaps: {mean:.3f} SD in a mean, {sd:.1%} in an SD", flush=True)
