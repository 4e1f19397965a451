"""Do the default sampler's error bars hold? Name parts to run only those: exact, egarch, stocks.

`stocks` needs --prices, the file skfolio/datasets/data/sp500_dataset.csv.gz in skfolio's wheel.
"""

import argparse
import re
from typing import Any

import harness
import numpy as np
import pandas as pd
import seqpost as sp
from exact_targets import TARGETS, Target
from scipy import special, stats
from scipy.cluster.vq import kmeans2, whiten

QUANTITIES = ("log_ml", "evidence", "mean")
# Asset, first date, last date, and the model's K and I.
SERIES = [
    ("BAC", "2005-01-01", "2009-01-20", 1, 2),  # ends on a fall of 29%
    ("AAPL", "1997-01-01", "2000-09-29", 1, 2),  # ends on a fall of 52%
    ("XOM", "2016-01-01", "2020-03-16", 2, 2),  # ends in the pandemic's crash
    ("JNJ", "2018-01-01", "2021-12-31", 1, 1),  # normal errors, and a fall of 11% in a calm year
]


def both_passes(name: str, model: sp.Model, parameter: str, seeds: int, **size: int) -> np.ndarray:
    """(seed, pass, quantity, value or NSE), and with warnings counted in a last quantity."""

    def compute(seed: int) -> list[Any]:
        fit = sp.sample(model, seed=seed, hybrid=True, **size)
        return [
            [[e.value, e.nse] for e in (one.log_ml, one.evidence)]
            + [one.moments().loc[parameter, ["mean", "nse"]].tolist(), [len(one.warnings), 0]]
            for one in (fit.first_pass, fit)
        ]

    folder = f"calibration/{name}-{size['groups']}x{size['particles']}"
    return np.array(
        [harness.remembered(f"{folder}/{s}", lambda s=s: compute(s)) for s in range(seeds)]
    )


def scores(
    target: Target, name: str, seeds: int, truth_nse: Any = 0, **size: int
) -> tuple[np.ndarray, list[str]]:
    """Errors over NSEs, (seed, pass, quantity), and the table's last two cells."""
    found = both_passes(name, target.model, target.parameter, seeds, **size)
    errors = found[:, :, :3, 0] - [target.log_ml, target.log_ml, target.mean]
    z, warned = errors / np.hypot(found[:, :, :3, 1], truth_nse), found[:, :, 3, 0] > 0
    # Coverage counts a miss by 3 NSE and a silent miss by 50 alike.
    worst = np.where(warned, 0, np.abs(z).max(axis=2)).max(axis=0)
    return z, ["{}, {}".format(*warned.sum(axis=0)), "{:.1f}, {:.1f}".format(*worst)]


def show(rows: list[list[Any]]) -> None:
    columns = [f"{name}, {kind}" for kind in ("adaptive", "hybrid") for name in QUANTITIES]
    harness.print_table(["target", *columns, "fits that warned", "worst unwarned"], rows)


def exact(options: argparse.Namespace) -> None:
    rows, groups = [], options.groups or 32
    for name, make in TARGETS.items():
        if not re.search(options.only, name):
            continue
        z, notes = scores(
            make(), name, options.seeds or 200, groups=groups, particles=options.particles
        )
        covered = (np.abs(z) < stats.t.ppf(0.975, groups - 1)).mean(axis=0)
        rows.append([name, *(f"{share:.1%}" for share in covered.ravel()), *notes])
    show(rows)


def long_importance_run(model: sp.EGARCH, factors: int, components: int, draws: int) -> list[float]:
    """Log ML and the mean of mu_y, each with its error, with none of the sampler's own machinery.

    The proposal is a t for each k-means cluster of a tightly mixed run. The answer is
    unbiased for any proposal, so only the likelihood is shared with what is being checked.
    """
    rng = np.random.default_rng(0)
    settings = sp.Settings(tempering="power", correlation_target=0.1, evidence=False)
    theta = sp.sample(model, settings, groups=8, seed=10**6).theta.reshape(
        -1, 2 + 3 * (factors + components)
    )
    labels = kmeans2(whiten(theta), 12, minit="++", seed=0)[1]
    parts = [theta[labels == c] for c in range(12) if (labels == c).sum() > 100] + [theta]
    proposals = [stats.multivariate_t(part.mean(axis=0), np.cov(part.T), 6) for part in parts]
    shares = np.array([len(part) for part in parts[:-1]] + [len(theta) / 5])
    counts = np.round(shares / shares.sum() * 100_000).astype(int)
    counts_by_kind = [1, 1, factors, factors, factors, components, components, components]
    mean = np.repeat([0, np.log(0.01), np.arctanh(0.95), np.log(0.1), 0, 0, 0, 0], counts_by_kind)
    sd = np.repeat([1, 1, 1, 1, 0.2, 1, 1, 1], counts_by_kind)
    logs, mus = [], []
    for _ in range(draws // 100_000):
        x = np.vstack([q.rvs(n, random_state=rng) for q, n in zip(proposals, counts, strict=True)])
        log_q = special.logsumexp(
            [q.logpdf(x) for q in proposals], axis=0, b=counts[:, None] / len(x)
        )
        scales = x[:, -components:]
        inside = (
            (np.diff(x[:, 2 : 2 + factors]) >= 0).all(1)
            & (np.diff(scales) >= 0).all(1)
            & (scales > -3).all(1)
        )
        log_prior = stats.norm.logpdf(x, mean, sd).sum(1) - components * stats.norm.logsf(-3)
        log_prior += special.gammaln([factors + 1, components + 1]).sum()
        logs.append(np.where(inside, model.log_likelihood(x) + log_prior - log_q, -np.inf))
        mus.append(x[:, 0] / 1000)
    log_weights, mu = np.concatenate(logs), np.concatenate(mus)
    weights = special.softmax(log_weights)
    average = weights @ mu
    log_ml = special.logsumexp(log_weights) - np.log(len(weights))
    return [
        log_ml,
        np.sqrt(weights @ weights - 1 / len(weights)),
        average,
        np.linalg.norm(weights * (mu - average)),
    ]


def against_importance(
    name: str, y: pd.Series, size: tuple[int, int], options: argparse.Namespace
) -> list[Any]:
    model = sp.EGARCH(y, *size)
    log_ml, log_ml_nse, mean, mean_nse = harness.remembered(
        f"calibration/truth-{name}", lambda: long_importance_run(model, *size, 2_000_000)
    )
    z, notes = scores(
        Target(model, log_ml, "mu_y", mean),
        name,
        options.seeds or 20,
        [log_ml_nse, log_ml_nse, mean_nse],
        groups=options.groups or 32,
        particles=options.particles,
    )
    return [
        f"{name} ({log_ml:,.3f} ± {log_ml_nse:.3f})",
        *np.sqrt((z**2).mean(axis=0)).round(2).ravel(),
        *notes,
    ]


def egarch(options: argparse.Namespace) -> None:
    y = sp.datasets.sp500()
    show(
        [
            against_importance(f"egarch_{k}{i}", y, (k, i), options)
            for k, i in [(1, 1), (1, 2), (2, 3)]
            if re.search(options.only, f"egarch_{k}{i}")
        ]
    )


def stocks(options: argparse.Namespace) -> None:
    returns = np.log(pd.read_csv(options.prices, index_col=0, parse_dates=True)).diff()
    show(
        [
            against_importance(
                f"{asset} to {last}, egarch_{k}{i}", returns.loc[first:last, asset], (k, i), options
            )
            for asset, first, last, k, i in SERIES
            if re.search(options.only, asset)
        ]
    )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (exact, egarch, stocks)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--groups", type=int)
    parser.add_argument("--particles", type=int, default=1024)
    parser.add_argument("--seeds", type=int)
    parser.add_argument("--only", default="", help="a pattern for the names of the targets")
    parser.add_argument("--prices", default="sp500_dataset.csv.gz")
    arguments = parser.parse_args()
    print(harness.hardware())
    for part in arguments.parts:
        parts[part](arguments)
