"""Efficiency, 1 / (mean squared error x seconds), of log ML over seeds, on one core.

Seconds are the process's CPU time. Results are kept, so entrants may be run in separate calls, and
in separate environments: name them with --only. --data is a folder with pima532.csv and sonar.csv.
"""

import argparse
import functools
import re
import time
from pathlib import Path
from typing import Any

import harness

harness.pin_to_one_core()

import numpy as np  # noqa: E402
import sampler_peers as peers  # noqa: E402
from logit_truth import logit_log_ml  # noqa: E402

PROBLEMS = ("egarch", "pima", "sonar")


def truth_of(problem: str, data: Any) -> float:
    if problem == "sonar":  # Published runs give only -125.4 ± 0.3.
        value, error = harness.remembered("efficiency/sonar/truth", lambda: logit_log_ml(*data))
        print(f"\nSonar's log ML, by importance sampling in NumPy: {value:.4f} ± {error:.4f}")
        return value
    return {"egarch": harness.EGARCH_TRUTH[2, 3], "pima": -257.232}[problem]


def logit_data(problem: str, folder: Path) -> tuple[np.ndarray, np.ndarray]:
    """Regressors signed by the outcome, and the prior's standard deviations."""
    table = np.loadtxt(
        folder / {"pima": "pima532.csv", "sonar": "sonar.csv"}[problem], delimiter=",", skiprows=1
    )
    X, sd = table[:, [1, 2, 5, 6]], np.full(5, 10.0)
    if problem == "sonar":
        X, sd = (
            0.5 * (table[:, 1:] - table[:, 1:].mean(0)) / table[:, 1:].std(0),
            np.array([20.0] + [5.0] * 60),
        )
    return np.column_stack([np.ones(len(X)), X]) * (2 * table[:, :1] - 1), sd


def ours(data: Any, groups: int, paper: bool = False, **changes: Any) -> Any:
    import seqpost as sp
    from scipy import stats

    if data is None:
        model: sp.Model = sp.EGARCH(sp.datasets.sp500(), 2, 3)
    else:
        model = sp.Logit(data[0], np.ones(len(data[0])), [stats.norm(0, sd) for sd in data[1]])
    settings, sample = (sp.Settings.paper if paper else sp.Settings)(**changes), sp.sample

    def run(seed: int) -> dict[str, float]:
        fit = sample(model, settings, groups=groups, seed=seed, device="cpu", threads=1)
        found = {
            "": fit.log_ml.value,
            "nse": fit.log_ml.nse,
            "share": fit._results.likelihood_seconds / fit.seconds,
        }
        return found | ({} if paper else {", evidence": fit.evidence.value})

    return run


def egarch_blackjax(**options: Any) -> Any:
    import seqpost as sp

    return peers.blackjax_egarch(sp.datasets.sp500().to_numpy(), **options)


def entrants(problem: str, data: Any) -> dict[str, tuple[int, Any]]:
    """By name: how many seeds, and what makes the sampler."""
    later = functools.partial
    if problem == "egarch":
        return {
            "seqpost": (16, later(ours, None, 16)),
            "seqpost, power": (8, later(ours, None, 16, tempering="power")),
            "seqpost, the paper's settings": (12, later(ours, None, 8, True)),
            "blackjax walk 1024 x 50": (
                16,
                later(egarch_blackjax, particles=1024, steps=50, move="walk"),
            ),
            "blackjax walk 1024 x 15, ESS 0.9": (
                16,
                later(egarch_blackjax, particles=1024, steps=15, move="walk", ess=0.9),
            ),
        }
    seeds = 80 if problem == "pima" else 10
    # Metropolis steps at each temperature, and the length of a waste-free chain.
    walk, independent, hmc, length = (20, 8, 3, 100) if problem == "pima" else (320, 30, 4, 2000)
    blackjax = later(later, peers.blackjax_logit, *data)
    return {
        "seqpost": (seeds, later(ours, data, 16)),
        "seqpost, power": (seeds, later(ours, data, 16, tempering="power")),
        "blackjax walk": (seeds, blackjax(particles=2000, steps=walk, move="walk")),
        "blackjax independent": (
            seeds,
            blackjax(particles=4000, steps=independent, move="independent"),
        ),
        "blackjax HMC": (seeds, blackjax(particles=1000, steps=hmc, move="hmc")),
        "PyMC independent": (
            seeds // 2,
            later(peers.pymc_logit, *data, particles=2000, move="IMH"),
        ),
        "particles waste-free": (
            seeds,
            later(peers.particles_logit, *data, chains=100, length=length),
        ),
    }


def measure(problem: str, name: str, seeds: int, make: Any) -> list[dict[str, float]]:
    make = functools.cache(make)

    def one(seed: int) -> dict[str, float]:
        sampler = make()
        started = time.process_time()
        found = sampler(seed)
        return (found if isinstance(found, dict) else {"": found}) | {
            "seconds": time.process_time() - started
        }

    return [
        harness.remembered(f"efficiency/{problem}/{name}/{s}", functools.partial(one, s))
        for s in range(1, seeds + 1)
    ]


def rows_for(truth: float, name: str, runs: list[dict[str, float]]) -> list[list[Any]]:
    seconds, rows = np.mean([run["seconds"] for run in runs]), []
    for suffix in [key for key in ("", ", evidence") if key in runs[0]]:
        errors = np.array([run[suffix] for run in runs]) - truth
        squared = np.mean(errors**2)
        row = [
            name + suffix,
            len(runs),
            f"{seconds:.3g}",
            f"{errors.mean():+.3f}",
            f"{squared**0.5:.3f}",
            f"{1 / (squared * seconds):.3g}",
        ]
        if "nse" in runs[0] and not suffix:
            by_nse = 1 / (np.mean([run["nse"] ** 2 for run in runs]) * seconds)
            row += [f"{by_nse:.3g}", f"{np.mean([run['share'] for run in runs]):.0%}"]
        rows.append(row + [""] * (8 - len(row)))
    return rows


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", default=PROBLEMS)
    parser.add_argument("--only", default="", help="a pattern for the entrants' names")
    parser.add_argument("--data", type=Path, default=Path())
    arguments = parser.parse_args()
    print(harness.hardware())
    for problem in arguments.problems:
        data = None if problem == "egarch" else logit_data(problem, arguments.data)
        field, truth = entrants(problem, data), truth_of(problem, data)
        chosen = {name: entry for name, entry in field.items() if re.search(arguments.only, name)}
        rows = [
            row
            for name, entry in chosen.items()
            for row in rows_for(truth, name, measure(problem, name, *entry))
        ]
        harness.print_table(
            [
                problem,
                "seeds",
                "seconds",
                "mean error",
                "RMSE",
                "efficiency",
                "by NSE",
                "in the likelihood",
            ],
            rows,
        )
