"""What surrounds the likelihood: a tiny Metropolis step, a regression's index, and a whole run."""

import statistics
import time

from harness import hardware, pin_to_one_core, print_table


def seconds(run):
    started = time.perf_counter()
    return run(), time.perf_counter() - started


def measure():
    import numpy as np
    import seqpost as sp

    model, timings = sp.GARCH(sp.datasets.sp500()[:200]), {}
    settings = sp.Settings(min_steps=120, max_steps=120, evidence=False)
    tiny = {"groups": 2, "particles": 32, "seed": 1, "threads": 1, "device": "cpu"}
    design = sp.sample(model, settings, **tiny).design
    for name, given in {"adaptive": {"settings": settings}, "replayed": {"design": design}}.items():
        fit, spent = seconds(lambda given=given: sp.sample(model, **given, **tiny))
        timings[f"a tiny {name} step, microseconds"] = 1e6 * spent / len(fit.steps)

    rng = np.random.default_rng(0)
    linear = sp.LinearRegression(rng.normal(size=(2000, 40)), rng.normal(size=2000))
    theta = rng.normal(size=(32768, 41))
    for precision in ("double", "mixed"):
        _, spent = seconds(lambda p=precision: linear.log_likelihood(theta, threads=1, precision=p))
        timings[f"a regression on 40 columns, {precision}, milliseconds"] = 1e3 * spent
    return timings


def share_in_the_likelihood():
    import seqpost as sp

    model = sp.EGARCH(sp.datasets.sp500(), 2, 3)
    settings = sp.Settings(evidence=False)
    fit, whole = seconds(lambda: sp.sample(model, settings, groups=8, seed=1, threads=1))
    share = fit._results.history.likelihood_seconds / whole
    print(f"The simulator on egarch_23: {whole:.1f} s, {share:.0%} in the likelihood")


if __name__ == "__main__":
    pin_to_one_core()
    print(hardware())
    turns = [measure() for _ in range(5)]
    rows = [[name, f"{statistics.median(turn[name] for turn in turns):.0f}"] for name in turns[0]]
    print_table(["", "median of five"], rows)
    share_in_the_likelihood()
