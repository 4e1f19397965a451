"""What each rule of the learner is worth: takes each out in turn, on known targets of its stage.

A fit is lost if its error is over four NSEs, if it is unreliable, or if it raises or runs out of
time. Efficiency is 1 / (NSE^2 x process seconds). It is shown over that with all the rules, as a
geometric mean over the fits that neither lost. Name rules to run only those.
"""

import argparse
import dataclasses
import functools
import math
import re
import signal
import time
import warnings
from collections.abc import Callable
from typing import Any

import exact_targets
import fresh_targets
import hard_targets
import harness
import lost_modes
import numpy as np
import seqpost as sp
import several_plainly
from reference import reference_log_ml
from seqpost._api.prepare import prepare, run_together
from seqpost._ground.seeds import digest
from seqpost._sampler.particles.rules import Rules

# For each stage's rules, which are fields of `Rules`, the value that takes the rule out.
WITHOUT: dict[str, dict[str, float]] = {
    "search": {
        "most_starts": 1,
        "most_screened": 0,
        "longer_screening": 1,
        "simulator_share": 0,
    },
    "mixture": {
        "request_margin": 1,
        "longer_learning": 1,
        "heavy_tail": math.inf,
        "least_dof": 1000,
        "fits_per_round": 1,
        "em_steps": 1,
        "most_fitting_variance": 1e12,
        "chain_variance": 1e12,
        "most_emphasis": 1,
        "new_components": 0,
        "least_excess": 0,
        "longest_step": 1,
        "least_share": 0,
        "defensive_share": 0,
        "widening": 0,
        "mixture_variance": math.inf,
    },
    "flow": {
        "most_seeds": 1,
        "negligible_mass": 1e-300,
        "most_windows": 2,
        "long_tail": math.inf,
        "flow_variance": 1e6,
    },
}
# The other fields are aims and sizes, which need some value.
SIZES = {
    "usual_nse",
    "usual_evaluations",
    "tolerable_nse",
    "budget_share",
    "search_share",
    "search_floor",
    "simulator_steps",
    "first_share",
    "most_draws_per_fit",
    "most_components",
    "search_chains",
    "search_trajectories",
    "flow_chains",
    "record_windows",
}

MOST_NSES = 4
ALL_RULES = "nothing"

# A model, its log ML, and the error of that value.
Known = tuple[sp.Model, float, float]


def exact(name: str) -> Known:
    target = exact_targets.TARGETS[name]()
    return target.model, target.log_ml, 0


def fresh(family: str) -> Known:
    return *fresh_targets.FAMILIES[family](np.random.default_rng(0)), 0


def lost(name: str) -> Known:
    case = lost_modes.CASES[name]()
    return case.model, *case.truth(case.model.size)


def hard(kind: str, size: int) -> Known:
    return *hard_targets.make(kind, size, 0), 0


def by_reference(name: str, model: sp.Model) -> Known:
    """Takes the truth from importance sampling in NumPy, which starts from one default fit's draws."""
    truth = harness.remembered(
        f"ablation/truth of {name}",
        lambda: reference_log_ml(model, sp.sample(model, seed=0, threads=1).theta),
    )
    return model, *truth


def gjr_t() -> Known:
    returns = sp.datasets.sp500()[-1250:]
    return by_reference("gjr_t", lost_modes.daily_garch(returns, errors="t", asymmetric=True))


def short_dcc() -> Known:
    return by_reference("dcc", sp.DCC(several_plainly.simulated_dcc(3, 400, 0)[:149], mean=False))


def short_egarch() -> Known:
    """The paper's model at the end of its burn-in. The truth is its known log ML less its log score."""
    return sp.EGARCH(sp.datasets.sp500()[:505], 2, 3), 1639.977, 0.011


TARGETS: dict[str, Callable[[], Known]] = {
    "multimodal": lambda: fresh("multimodal"),
    "24 modes": lambda: (lost_modes.equal_modes(24), math.log(24), 0),
    "spike": lambda: lost("spike"),
    "changing frequency": lambda: lost("changing frequency"),
    "sheet": lambda: exact("sheet"),
    "banana": lambda: exact("banana"),
    "schools": lambda: exact("schools"),
    "late split": lambda: lost("late split"),
    "GJR-t": gjr_t,
    "DCC": short_dcc,
    "EGARCH": short_egarch,
    "horseshoe of 30": lambda: hard("horseshoe", 30),
    "centred of 30": lambda: hard("centred", 30),
    "level of 100": lambda: hard("level", 100),
    "tied level of 100": lambda: hard("tied_level", 100),
}
# Each stage has a run of those.
STAGES = {"search": slice(5), "mixture": slice(4, 11), "flow": slice(11, None)}


@functools.cache
def known(target: str) -> Known:
    return TARGETS[target]()


def _out_of_time(*_: Any) -> None:
    raise TimeoutError(f"stopped after {OPTIONS.most_seconds} s")


def measure(rule: str, rules: Rules, target: str, seed: int) -> list[float]:
    """The error in NSEs, the NSE and the seconds. The NSE is infinite if there is no estimate."""
    model, truth, truth_error = known(target)
    label, started = f"without {rule}, {target}, seed {seed}:", time.process_time()
    signal.setitimer(signal.ITIMER_PROF, OPTIONS.most_seconds)
    try:
        call = prepare(model, rules=rules, nse=OPTIONS.nse, seed=seed, device="cpu", threads=1)
        estimate = run_together([call])[0].log_ml
    except Exception as error:  # Without a rule anything may go wrong, and that is a result.
        print(label, repr(error), flush=True)
        return [math.nan, math.inf, time.process_time() - started]
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
    seconds, gap = time.process_time() - started, estimate.value - truth
    print(f"{label} {gap:+.4f} ± {estimate.nse:.4f}, {seconds:.1f} s", flush=True)
    return [gap / math.hypot(estimate.nse, truth_error), estimate.nse, seconds]


def log_efficiencies(stage: str, rule: str, targets: list[str]) -> np.ndarray:
    """By target and seed, with NaN for a lost fit."""
    rules = Rules() if rule == ALL_RULES else Rules(**{rule: WITHOUT[stage][rule]})
    # A result is kept under all the rules' values, so a change to any of them measures afresh.
    folder = f"ablation/{rule}-{digest(repr(rules), OPTIONS.nse, OPTIONS.most_seconds)[:8]}"

    def run(target: str, seed: int) -> list[float]:
        compute = functools.partial(measure, rule, rules, target, seed)
        return harness.remembered(f"{folder}/{target}-{seed}", compute)

    runs = [[run(target, seed) for seed in range(1, OPTIONS.seeds + 1)] for target in targets]
    z, nse, seconds = np.moveaxis(runs, -1, 0)
    is_kept = np.isfinite(nse) & (np.abs(z) <= MOST_NSES)
    return np.where(is_kept, -np.log(nse**2 * seconds), np.nan)


def row(stage: str, rule: str) -> list[str]:
    targets = [name for name in list(TARGETS)[STAGES[stage]] if re.search(OPTIONS.only, name)]
    usual, logs = (log_efficiencies(stage, one, targets) for one in (ALL_RULES, rule))
    losses = zip(targets, np.isnan(logs).sum(axis=1), strict=True)
    lost_targets = ", ".join(f"{target} ({count})" for target, count in losses if count) or "none"
    if rule == ALL_RULES:
        return [f"**{stage}**, with every rule", "", lost_targets, "1.00", ""]
    cells = [f"`{rule}`", f"{WITHOUT[stage][rule]:g}", lost_targets]
    by_target = np.exp(np.nanmean(logs - usual, axis=1))
    if np.isnan(by_target).all():
        return [*cells, "", ""]
    worst = np.nanargmin(by_target)
    mean = np.exp(np.nanmean(logs - usual))
    return [*cells, f"{mean:.2f}", f"{by_target[worst]:.2f}, {targets[worst]}"]


def main() -> None:
    fields = {field.name for field in dataclasses.fields(Rules)}
    names = [rule for rules in WITHOUT.values() for rule in rules]
    if odd := fields ^ {*names, *SIZES}:
        raise SystemExit(f"WITHOUT and SIZES must name just the fields of Rules: see {sorted(odd)}")
    if unknown := set(OPTIONS.rules) - set(names):
        raise SystemExit(f"there is no rule {min(unknown)}; the rules are {', '.join(names)}")
    warnings.simplefilter("ignore")
    signal.signal(signal.SIGPROF, _out_of_time)
    rows = []
    for stage, rules in WITHOUT.items():
        if chosen := [rule for rule in rules if rule in (OPTIONS.rules or names)]:
            rows += [row(stage, rule) for rule in [ALL_RULES, *chosen]]
    print(f"\n{OPTIONS.seeds} seeds, nse={OPTIONS.nse}, {harness.hardware()}")
    header = ["rule taken out", "by the value", "targets lost (on so many seeds)", "efficiency"]
    harness.print_table([*header, "at worst"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rules", nargs="*", help="to take out; by default, each")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--nse", type=float, default=0.01, help="for every fit to ask for")
    parser.add_argument("--only", default="", help="a pattern for the names of the targets")
    parser.add_argument("--most-seconds", type=float, default=60, help="for one fit")
    OPTIONS = parser.parse_args()
    main()
