"""Do the error bars hold? Name parts to run only those.

The parts are exact, untuned, hard, lost, fresh, stocks and families. An infinite NSE would cover any
truth, so such fits are counted as unreliable, and are left out of coverage and of the worst error.
`stocks` needs --prices, the file skfolio/datasets/data/sp500_dataset.csv.gz in skfolio's wheel.
"""

import argparse
import concurrent.futures
import functools
import re
import time
import warnings
from collections.abc import Callable, Iterable
from typing import Any

import hard_targets
import harness
import lost_modes
import numpy as np
import pandas as pd
import seqpost as sp
from exact_targets import TARGETS
from fresh_targets import FAMILIES
from reference import reference_log_ml
from scipy import stats

# Each of these stocks has its own span, and the other sixteen take the spans in turn.
SPANS = {
    "BAC": ("2005-01-01", "2009-01-20"),  # ends on a fall of 29%
    "AAPL": ("1997-01-01", "2000-09-29"),  # ends on a fall of 52%
    "XOM": ("2016-01-01", "2020-03-16"),  # ends in the pandemic's crash
    "JNJ": ("2018-01-01", "2021-12-31"),  # a fall of 11% in a calm year
}
MODELS = {
    "garch": lost_modes.daily_garch,
    "gjr:t": lambda y: lost_modes.daily_garch(y, errors="t", asymmetric=True),
    "egarch:1,1": sp.EGARCH,
    "egarch:1,2": lambda y: sp.EGARCH(y, 1, 2),
}

# These checks are of the prior, or of the record alone, and so excuse no error.
OF_THE_INPUT = {"prior_conflicts", "record_nse"}


def _remembered(compute: Callable[..., Any], key: tuple[Any, ...]) -> Any:
    warnings.simplefilter("ignore")
    name = "-".join(re.sub(r"\W", "_", str(part)) for part in key)
    folder = compute.__name__ + (f", nse={OPTIONS.nse}" if OPTIONS.nse else "")
    return harness.remembered(f"calibration/{folder}/{name}", lambda: compute(*key))


def each(compute: Callable[..., Any], keys: Iterable[tuple[Any, ...]]) -> np.ndarray:
    with concurrent.futures.ProcessPoolExecutor(OPTIONS.workers) as pool:
        return np.array(list(pool.map(functools.partial(_remembered, compute), keys)))


def timed(model: sp.Model, seed: int, **options: Any) -> tuple[sp.Fit, list[float]]:
    """The fit, whether it warned of its own numbers, and its seconds."""
    started = time.process_time()
    fit = sp.sample(model, seed=seed, threads=1, nse=OPTIONS.nse, **options)
    seconds = time.process_time() - started
    failed = fit.diagnostics.query("not passed")["check"]
    warned = not set(failed) <= OF_THE_INPUT
    return fit, [warned, seconds]


def score(estimate: sp.Estimate, truth: float, error: float = 0.0) -> float:
    """The error in NSEs, or NaN where the NSE was withheld."""
    if not np.isfinite(estimate.nse):
        return np.nan
    return (estimate.value - truth) / np.hypot(estimate.nse, error)


def coverage(z: np.ndarray, groups: Any = 32) -> str:
    """The share of the 95% intervals that cover, and their number if some were withheld."""
    given = ~np.isnan(z)
    if not given.any():
        return "none given"
    share = (np.abs(z) < stats.t.ppf(0.975, groups - 1))[given].mean()
    return f"{share:.1%}" if given.all() else f"{share:.1%} of {given.sum()}"


def chosen(names: Iterable[str]) -> list[str]:
    return [name for name in names if re.search(OPTIONS.only, name)]


def seeds(usual: int) -> range:
    return range(OPTIONS.first_seed, OPTIONS.first_seed + (OPTIONS.seeds or usual))


def summary(z: np.ndarray, nse: np.ndarray, warned: np.ndarray, seconds: np.ndarray) -> list[str]:
    worst = np.nanmax(np.abs(z[warned == 0]), initial=0)
    reliable = np.isfinite(nse)
    counts = [f"{(~reliable).sum()}", f"{warned.sum():.0f}"]
    return [f"{worst:.1f}", f"{nse[reliable].max(initial=0):.2g}", *counts, f"{seconds.mean():.1f}"]


SUMMARY = ["worst unwarned", "largest finite NSE", "unreliable", "warned", "seconds"]


def exact_run(name: str, seed: int) -> list[float]:
    target = TARGETS[name]()
    fit, notes = timed(target.model, seed)
    mean = sp.Estimate(*fit.moments().loc[target.parameter, ["mean", "nse"]], 32)
    return [score(fit.log_ml, target.log_ml), score(mean, target.mean), fit.log_ml.nse, *notes]


def exact() -> None:
    rows = []
    for name in chosen(TARGETS):
        runs = each(exact_run, [(name, seed) for seed in seeds(200)])
        rows.append([name, *map(coverage, runs.T[:2]), *summary(runs[:, :2], *runs.T[2:])])
    harness.print_table(["target", "log ML covered", "mean covered", *SUMMARY], rows)


def untuned_run(name: str, seed: int) -> list[float]:
    model, truth = FAMILIES[name](np.random.default_rng(seed))
    fit, notes = timed(model, seed)
    return [score(fit.log_ml, truth), fit.log_ml.nse, *notes]


def untuned() -> None:
    """Each seed makes a new target. Coverage counts the fits that warn."""
    rows = []
    for name in chosen(FAMILIES):
        runs = each(untuned_run, [(name, seed) for seed in seeds(100)])
        rows.append([name, len(runs), coverage(runs[:, 0]), *summary(*runs.T)])
    harness.print_table(["family", "targets", "log ML covered", *SUMMARY], rows)


def hard_run(kind: str, size: int, seed: int) -> list[float]:
    """The error in NSEs, the error, the NSE, the groups and the seconds. A refusal is unreliable."""
    model, truth = hard_targets.make(kind, size, seed)
    label, started = f"seed {seed}, {kind} of {size}:", time.process_time()
    try:
        estimate = sp.sample(model, seed=seed, threads=1, nse=OPTIONS.nse, progress=False).log_ml
    except sp.SeqpostError as error:
        print(label, "failed:", error, flush=True)
        estimate = sp.Estimate(np.nan, np.inf, 2)
    seconds, z, error = (
        time.process_time() - started,
        score(estimate, truth),
        estimate.value - truth,
    )
    print(f"{label} {error:+.4f} ± {estimate.nse:.4f}, {z:+.1f} NSEs, {seconds:.1f} s", flush=True)
    return [z, error, estimate.nse, estimate.groups, seconds]


def hard() -> None:
    """Each seed makes a new target with several modes or a funnel. --only sees "level of 30"."""
    keys = [(*hard_targets.kind_and_size(seed), seed) for seed in seeds(200)]
    keys = [key for key in keys if chosen([f"{key[0]} of {key[1]}"])]
    runs = each(hard_run, keys)
    kinds, sizes, _ = map(np.array, zip(*keys, strict=True))
    subsets = {kind: kinds == kind for kind in hard_targets.KINDS if kind in kinds}
    subsets |= {f"size {size}": sizes == size for size in np.unique(sizes)}
    rows = []
    for name, among in (subsets | {"all": np.full(len(keys), True)}).items():
        z, _, nse, groups, seconds = runs[among].T
        worst, unreliable = np.nanmax(np.abs(z), initial=0), np.mean(~np.isfinite(nse))
        figures = f"{unreliable:.1%}", f"{worst:.1f}", f"{np.median(nse):.2g}"
        rows.append([name, len(z), coverage(z, groups), *figures, f"{seconds.mean():.1f}"])
    header = ["targets", "fits", "log ML covered", "unreliable", "worst, in NSEs", "median NSE"]
    harness.print_table([*header, "seconds"], rows)


def checked(name: str, case: lost_modes.Case, seed: int) -> list[float]:
    """Even seeds name the middle date as the burn-in, and odd ones read it off the record."""
    burn_in = None if seed % 2 else case.middle
    fit, notes = timed(case.model, seed, burn_in=burn_in)

    def truth(count: int) -> list[float]:
        key = f"calibration/truth/{name}-{count}"
        return harness.remembered(key, lambda: case.truth(count))

    middle, nse = np.nan, fit.log_ml.nse
    if case.middle:
        record = fit.predictive[: case.middle]
        spread = fit.log_score.nse if burn_in else np.linalg.norm(record["nse"])
        middle = score(sp.Estimate(record["log_pl"].sum(), spread, 32), *truth(case.middle))
        nse = max(nse, spread)
    return [score(fit.log_ml, *truth(case.model.size)), middle, nse, *notes]


def lost_run(name: str, seed: int) -> list[float]:
    return checked(name, lost_modes.CASES[name](), seed)


def fresh_run(seed: int) -> list[float]:
    return checked(f"fresh {seed}", lost_modes.another(seed)[1], seed // 6)


def lost() -> None:
    rows = []
    for name in chosen(lost_modes.CASES):
        runs = each(lost_run, [(name, seed) for seed in seeds(20)])
        rows.append([name, len(runs), *summary(runs[:, :2], *runs.T[2:])])
    harness.print_table(["target", "fits", *SUMMARY], rows)


def fresh() -> None:
    warnings.simplefilter("ignore")
    runs = each(fresh_run, [(seed,) for seed in seeds(48)])
    kinds, rows = np.array([lost_modes.another(seed)[0] for seed in seeds(48)]), []
    for kind in dict.fromkeys(kinds):
        part = runs[kinds == kind]
        rows.append([kind, len(part), *summary(part[:, :2], *part.T[2:])])
    harness.print_table(["kind", "cases", *SUMMARY], rows)


@functools.cache
def all_returns() -> pd.DataFrame:
    return np.log(pd.read_csv(OPTIONS.prices, index_col=0, parse_dates=True)).diff()


def stock_model(asset: str, name: str, crash: bool, seed: int) -> sp.Model:
    number = list(all_returns()).index(asset)
    first, last = SPANS.get(asset) or list(SPANS.values())[number % len(SPANS)]
    y, rng = all_returns().loc[first:last, asset].copy(), np.random.default_rng([number, seed])
    if crash:
        y.iloc[rng.integers(len(y))] += np.log(rng.uniform(0.6, 0.85))
    return MODELS[name](y)


def stock_run(asset: str, name: str, crash: bool, seed: int) -> list[float]:
    fit, notes = timed(model := stock_model(asset, name, crash, seed), seed)
    key = f"calibration/truth/{asset}-{name}-{seed if crash else 'plain'}"
    truth = harness.remembered(key, lambda: reference_log_ml(model, fit.theta))
    return [score(fit.log_ml, *truth), fit.log_ml.nse, *notes, bool(fit.warnings)]


def stocks() -> None:
    rows = []
    for crash in (False, True):
        for name in MODELS:
            keys = [(asset, name, crash, s) for asset in chosen(all_returns()) for s in seeds(1)]
            runs = each(stock_run, keys)
            spread = f"{np.sqrt(np.nanmean(runs[:, 0] ** 2)):.2f}"
            label = f"{name}, with a crash" if crash else name
            rows.append([label, len(runs), spread, *summary(*runs.T[:4])])
            rows[-1].append(int(runs[:, 4].sum()))
    harness.print_table(["model", "fits", "RMS of error / NSE", *SUMMARY, "any warning"], rows)


@functools.cache
def family(name: str) -> sp.Model:
    import statsmodels.api as sm

    y, gdp = 100 * sp.datasets.sp500()["2007":"2008"], sm.datasets.macrodata.load().data["realgdp"]
    return {
        "aparch:skew_t": lambda: sp.GARCH(y, "skew_t", variance="aparch"),
        "markov": lambda: sp.MarkovSwitching(100 * np.diff(np.log(gdp))),
        "sv": lambda: sp.StochasticVolatility(y[:250]),
        "uc:trend": lambda: sp.UnobservedComponents(100 * np.log(gdp), trend=True),
    }[name]()


def family_run(name: str, seed: int) -> list[float]:
    fit, notes = timed(model := family(name), seed)
    truth = harness.remembered(
        f"calibration/truth/{name}", lambda: reference_log_ml(model, batches=80)
    )
    return [score(fit.log_ml, *truth), fit.log_ml.nse, *notes]


def families() -> None:
    rows = []
    for name in chosen(["aparch:skew_t", "markov", "sv", "uc:trend"]):
        runs = each(family_run, [(name, seed) for seed in seeds(50)])
        rows.append([name, len(runs), coverage(runs[:, 0]), *summary(*runs.T)])
    harness.print_table(["model", "seeds", "log ML covered", *SUMMARY], rows)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (exact, untuned, hard, lost, fresh, stocks, families)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--seeds", type=int)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--nse", type=float, help="for every fit to ask for")
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--only", default="", help="a pattern for the names of the targets")
    parser.add_argument("--prices", default="sp500_dataset.csv.gz")
    OPTIONS = parser.parse_args()
    print(harness.hardware())
    for part in OPTIONS.parts:
        parts[part]()
