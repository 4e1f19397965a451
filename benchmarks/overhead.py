"""What surrounds the likelihood: a tiny Metropolis step, a regression's index, and a whole run.

`--released FOLDER` is where the first release is installed, by `pip install --target`.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import time

from harness import hardware, pin_to_one_core, print_table


def seconds(run):
    started = time.perf_counter()
    return run(), time.perf_counter() - started


def measure():
    import numpy as np
    import seqpost as sp

    model, found = sp.GARCH(sp.datasets.sp500()[:200]), {}
    settings = sp.Settings(min_steps=120, max_steps=120, evidence=False, retry=False)
    tiny = {"groups": 2, "particles": 32, "seed": 1, "threads": 1, "device": "cpu"}
    design = sp.sample(model, settings, **tiny).design
    for name, given in {"adaptive": {"settings": settings}, "replayed": {"design": design}}.items():
        fit, spent = seconds(lambda given=given: sp.sample(model, **given, **tiny))
        found[f"a tiny {name} step, microseconds"] = 1e6 * spent / len(fit.steps)

    rng = np.random.default_rng(0)
    linear = sp.LinearRegression(rng.normal(size=(2000, 40)), rng.normal(size=2000))
    theta = rng.normal(size=(32768, 41))
    for precision in ("double", "mixed"):
        _, spent = seconds(lambda p=precision: linear.log_likelihood(theta, threads=1, precision=p))
        found[f"a regression on 40 columns, {precision}, milliseconds"] = 1e3 * spent
    return found


def share_in_the_likelihood():
    import seqpost as sp
    from seqpost._algorithm.population import Population

    spent = []
    Population.__del__ = lambda population: spent.append(population.likelihood_seconds)
    model = sp.EGARCH(sp.datasets.sp500(), 2, 3)
    fit, whole = seconds(lambda: sp.sample(model, seed=1, threads=1, burn_in="1991-12-31"))
    print(f"egarch_23: {fit.log_ml} in {whole:.1f} s, {sum(spent) / whole:.0%} in the likelihood")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--released")
    parser.add_argument("--measure", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    pin_to_one_core()
    if arguments.measure:
        print(json.dumps(measure()))
        return
    print(hardware())
    if arguments.released:
        # Without `site`, an editable install cannot take the name from the released one.
        old = os.environ | {"PYTHONPATH": os.pathsep.join([arguments.released, *sys.path])}
        calls = [([sys.executable, "-S"], old), ([sys.executable], os.environ)]
        turns = [
            [
                json.loads(subprocess.check_output([*c, __file__, "--measure"], env=e))
                for c, e in calls
            ]
            for _ in range(5)
        ]
        rows = []
        for name in turns[0][0]:
            was, now = (statistics.median(turn[i][name] for turn in turns) for i in (0, 1))
            rows.append([name, f"{was:.0f}", f"{now:.0f}", f"{was / now:.2f}"])
        print_table(["", "first release", "now", "ratio"], rows)
    share_in_the_likelihood()


if __name__ == "__main__":
    main()
