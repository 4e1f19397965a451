"""Efficiency, 1 / (mean squared error x seconds), of the number that a user reads, on one core.

Seconds are the process's CPU time. Results are kept, so entrants may be run in separate calls, and
in separate environments: name them with --only.
--data is a folder with pima532.csv, sonar.csv and exchange_rate_factors.csv.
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
import problems  # noqa: E402
import sampler_peers as peers  # noqa: E402
import seqpost as sp  # noqa: E402
from logit_truth import logit_log_ml  # noqa: E402
from scipy import stats  # noqa: E402

PROBLEMS = ("egarch_23", "pima", "sonar", "egarch_11", "factors")
LOG_SCORE = 15122.445
later = functools.partial


def ours(model: sp.Model, **options: Any) -> Any:
    def run(seed: int) -> dict[str, list[float]]:
        fit = sp.sample(model, seed=seed, device="cpu", threads=1, **options)
        estimates = {"": fit.log_ml}
        if "burn_in" in options:
            estimates[", log score"] = fit.log_score
            len(fit.predictive)  # The record is made on request, and belongs in this time.
        return {name: [estimate.value, estimate.nse] for name, estimate in estimates.items()}

    return run


def black_box_field(prior: dict[str, Any], function: Any, seeds: int) -> dict[str, Any]:
    """All three are given the very same vectorised function."""
    return {
        "seqpost, PythonModel": (seeds, later(ours, problems.black_box(prior, function))),
        "nautilus": (1, later(peers.nautilus, prior, function)),
        "pocoMC": (1, later(peers.pocomc, prior, function)),
    }


def entrants(problem: str, folder: Path) -> tuple[float, dict[str, tuple[int, Any]]]:
    """The truth and, by name, how many seeds and what makes the sampler."""
    if problem == "egarch_23":
        demo = later(later, ours, sp.EGARCH(sp.datasets.sp500(), 2, 3), burn_in="1991-12-31")
        return harness.EGARCH_TRUTH[2, 3], {
            "seqpost": (10, demo()),
            "seqpost, nse=0.01": (3, demo(nse=0.01)),
        }
    if problem == "egarch_11":
        model = sp.EGARCH(sp.datasets.sp500())
        centres = [0, np.log(0.01), np.arctanh(0.95), np.log(0.1), 0, 0, 0]
        laws = [*map(stats.norm, centres, [1, 1, 1, 1, 0.2, 1, 1]), stats.truncnorm(-3, np.inf)]
        prior = dict(zip(model.parameter_names, laws, strict=True))
        field = black_box_field(prior, later(model.log_likelihood, device="cpu", threads=1), 4)
        return harness.EGARCH_TRUTH[1, 1], {"seqpost": (4, later(ours, model))} | field
    if problem == "factors":
        function = problems.factor_likelihood(folder, 2)
        return problems.FACTOR_TRUTH[2], black_box_field(problems.factor_prior(2), function, 4)

    signed, sd = problems.logit_data(problem, folder)
    truth = harness.remembered(f"efficiency/{problem}/truth", lambda: logit_log_ml(signed, sd))[0]
    blackjax = later(later, peers.blackjax_logit, signed, sd, particles=2000)
    seeds, model = 16 if problem == "pima" else 3, problems.logit(signed, sd)
    field = {"seqpost": (seeds, later(ours, model))}
    if problem == "sonar":
        return truth, field | {"blackjax, finished": (seeds, blackjax(steps=80, draws=2_000_000))}

    def function(b: np.ndarray) -> np.ndarray:
        index = b @ signed.T
        return (np.minimum(index, 0) - np.log1p(np.exp(-np.abs(index)))).sum(axis=1)

    field["blackjax"] = (seeds, blackjax(steps=20))
    field["blackjax, finished"] = (seeds, blackjax(steps=8, draws=500_000))
    prior = {f"b{j}": stats.norm(0, one) for j, one in enumerate(sd)}
    return truth, field | black_box_field(prior, function, 4)


def measure(problem: str, name: str, seeds: int, make: Any) -> list[dict[str, Any]]:
    make = functools.cache(make)

    def one(seed: int) -> dict[str, Any]:
        sampler = make()
        started = time.process_time()
        return sampler(seed) | {"seconds": time.process_time() - started}

    keys = {seed: f"efficiency/{problem}/{name}/{seed}" for seed in range(1, seeds + 1)}
    return [harness.remembered(key, later(one, seed)) for seed, key in keys.items()]


def rows_for(truth: float, name: str, runs: list[dict[str, Any]]) -> list[list[Any]]:
    seconds, rows = np.mean([run["seconds"] for run in runs]), []
    for suffix in [key for key in runs[0] if key != "seconds"]:
        values, errors = np.array([run[suffix] for run in runs], dtype=float).T
        squares = np.mean((values - (LOG_SCORE if suffix else truth)) ** 2), np.mean(errors**2)
        figures = [seconds, *np.sqrt(squares), *(1 / (seconds * s) for s in squares)]
        rows.append([name + suffix, len(runs), *(f"{figure:.3g}" for figure in figures)])
    return rows


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", default=PROBLEMS)
    parser.add_argument("--only", default="", help="a pattern for the entrants' names")
    parser.add_argument("--data", type=Path, default=Path())
    arguments = parser.parse_args()
    print(harness.hardware())
    for problem in arguments.problems:
        truth, field = entrants(problem, arguments.data)
        rows = [
            row
            for name, entry in field.items()
            if re.search(arguments.only, name)
            for row in rows_for(truth, name, measure(problem, name, *entry))
        ]
        header = [problem, "seeds", "seconds", "RMSE", "own error", "efficiency", "by own error"]
        harness.print_table(header, rows)
