"""`sp.from_pymc` against `pm.sample_smc`, as 1 / (mean squared error x seconds) of log ML."""

import argparse
import logging
import time
import warnings

import harness

harness.pin_to_one_core()

import numpy as np  # noqa: E402
import pymc as pm  # noqa: E402
import seqpost as sp  # noqa: E402
from scipy import special, stats  # noqa: E402

RNG = np.random.default_rng(0)
X = RNG.normal(size=(200, 8))
Y = X @ RNG.normal(size=8) + RNG.normal(size=200)
TRIALS = RNG.integers(10, 60, 12)
HITS = RNG.binomial(TRIALS, RNG.beta(3, 7, 12))


def eight_schools():
    """Non-centred, which suits PyMC. The truth is by quadrature over tau."""
    y, sd = np.array([28, 8, -3, 7, -1, 1, 18, 12]), np.array([15, 10, 16, 11, 9, 11, 10, 18])
    theta = pm.Normal("mu", 0, 5) + pm.HalfCauchy("tau", 5) * pm.Normal("z", shape=8)
    pm.Normal("y", theta, sd, observed=y)
    taus = stats.halfcauchy.ppf((np.arange(4000) + 0.5) / 4000, scale=5)
    logs = [stats.multivariate_normal.logpdf(y, cov=25 + np.diag(sd**2 + t**2)) for t in taus]
    return special.logsumexp(logs, b=1 / 4000)


def regression():
    sd = pm.math.sqrt(pm.InverseGamma("variance", 3, 2))
    pm.Normal("y", X @ pm.Normal("b", 0, sd, shape=8), sd, observed=Y)
    return stats.multivariate_t.logpdf(Y, shape=2 / 3 * (np.eye(200) + X @ X.T), df=6)


def beta_binomial():
    mean = pm.Uniform("mean")
    pm.Binomial("y", TRIALS, pm.Beta("p", 10 * mean, 10 * (1 - mean), shape=12), observed=HITS)
    a = (np.arange(4000)[:, None] + 0.5) / 400
    return special.logsumexp(
        stats.betabinom.logpmf(HITS, TRIALS, a, 10 - a).sum(axis=1), b=1 / 4000
    )


def ours(model, seed):
    return sp.sample(sp.from_pymc(model), seed=seed, threads=1).log_ml.value


def theirs(model, seed):
    options = {"chains": 2, "cores": 1, "progressbar": False, "compute_convergence_checks": False}
    sample_stats = pm.sample_smc(model=model, random_seed=seed, **options).sample_stats
    by_chain = [
        np.hstack(np.ravel(c)).astype(float) for c in sample_stats["log_marginal_likelihood"].values
    ]
    return special.logsumexp([logs[~np.isnan(logs)][-1] for logs in by_chain], b=1 / 2)


def timed(sampler, model, seed):
    started = time.perf_counter()
    return [float(sampler(model, seed)), time.perf_counter() - started]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=6)
    seeds, rows = range(parser.parse_args().seeds + 1), []
    logging.getLogger("pymc").setLevel(logging.ERROR)
    warnings.simplefilter("ignore")
    print(harness.hardware(), "PyMC", pm.__version__)
    for build in (eight_schools, regression, beta_binomial):
        with pm.Model() as model:
            truth = build()
        runs = [
            [
                harness.remembered(
                    f"pymc/{build.__name__}-{sampler.__name__}-{seed}",
                    lambda sampler=sampler, seed=seed, model=model: timed(sampler, model, seed),
                )
                for sampler in (ours, theirs)
            ]
            for seed in seeds
        ]
        values, seconds = np.array(runs[1:]).T  # The first fills PyTensor's cache.
        errors, seconds = np.sqrt(((values - truth) ** 2).mean(axis=1)), seconds.mean(axis=1)
        costs = errors**2 * seconds
        figures = [f"{e:.2g} in {s:.1f} s" for e, s in zip(errors, seconds, strict=True)]
        rows.append([build.__name__, *figures, f"{costs[1] / costs[0]:,.0f}"])
    harness.print_table(["model", "seqpost's RMSE", "sample_smc's", "efficiency ratio"], rows)
