"""A batch of GJR-t fits against arch's point estimates, and one thread against two.

The parts are stocks and threads. Times are by the clock on the wall, so leave the machine idle. They
include building the models, and leave out imports and compiling.
"""

import argparse
import resource
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import harness
import numpy as np
import pandas as pd
import seqpost as sp
import typical_fits

DAYS = 1250
NSE = 0.02
# Each series runs for this many days before its sample begins, to forget its start.
_WARM_UP = 500


def simulated_returns(count: int, days: int = DAYS) -> pd.DataFrame:
    """Daily log returns from GJR-t models like those of large stocks. A column ignores `count`."""
    generators = [np.random.default_rng([1250, number]) for number in range(count)]
    lowest, highest = [0.15, 0.01, 0.0, 0.93, 3.5, -2e-4], [0.6, 0.08, 0.14, 0.995, 10, 1e-3]
    yearly_sd, alpha, gamma, persistence, dof, mean = np.transpose(
        [rng.uniform(lowest, highest) for rng in generators]
    )
    shocks = np.transpose(
        [rng.standard_t(nu, _WARM_UP + days) for rng, nu in zip(generators, dof, strict=True)]
    ) * np.sqrt(1 - 2 / dof)
    variance = yearly_sd**2 / 252
    omega, beta = (1 - persistence) * variance, persistence - alpha - gamma / 2
    errors = np.empty_like(shocks)
    for day, shock in enumerate(shocks):
        errors[day] = error = np.sqrt(variance) * shock
        variance = omega + (alpha + gamma * (error < 0)) * error**2 + beta * variance
    names = [f"stock {number}" for number in range(count)]
    return pd.DataFrame(mean + errors[_WARM_UP:], pd.bdate_range("2020-01-01", periods=days), names)


def gjr_models(returns: pd.DataFrame) -> dict[str, sp.Model]:
    return {name: sp.GARCH(y, "t", asymmetric=True) for name, y in returns.items()}


def by_seqpost(returns: pd.DataFrame, **options: Any) -> Any:
    return sp.sample_many(gjr_models(returns), nse=NSE, seed=1, progress=False, **options)


def by_arch(returns: pd.DataFrame) -> list[Any]:
    """Returns arch's maxima. Its optimiser wants returns in percent."""
    import arch

    return [
        arch.arch_model(100 * y, o=1, dist="t", rescale=False).fit(disp="off")
        for _, y in returns.items()
    ]


def measured(run: Callable[[], Any]) -> tuple[Any, float, float]:
    """The result, its seconds, and the number of cores that it kept busy."""
    started = time.process_time()
    result, seconds = harness.timed(run)
    return result, seconds, (time.process_time() - started) / seconds


def saved_megabytes(fit: sp.Fit) -> float:
    with tempfile.TemporaryDirectory() as folder:
        fit.save(path := Path(folder, "fit.nc"))
        return path.stat().st_size / 1e6


def stocks() -> None:
    returns, where = simulated_returns(OPTIONS.count), {"device": "cpu", "threads": OPTIONS.threads}
    by_seqpost(returns.iloc[:, :1], **where)
    fits, seconds, cores = measured(lambda: by_seqpost(returns, **where))
    # This is the whole process's, with every fit in memory and before arch is imported.
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    by_arch(returns.iloc[:, :1])
    maxima, peer_seconds, peer_cores = measured(lambda: by_arch(returns))

    unconverged = sum(maximum.convergence_flag != 0 for maximum in maxima)
    harness.print_table(
        [f"{OPTIONS.count} series of {DAYS:,} days", "seconds", "cores busy", "failed"],
        [
            [f"seqpost, nse={NSE}", f"{seconds:.1f}", f"{cores:.1f}", OPTIONS.count - len(fits)],
            ["arch, point estimates", f"{peer_seconds:.1f}", f"{peer_cores:.1f}", unconverged],
        ],
    )
    nses = np.array([fit.log_ml.nse for fit in fits.values()])
    finite = nses[np.isfinite(nses)]
    sizes = [saved_megabytes(fit) for fit in list(fits.values())[:: max(len(fits) // 20, 1)]]
    figures = {
        "times arch's seconds": f"{seconds / peer_seconds:.1f}",
        "peak memory, GB": f"{peak:.2f}",
        f"a saved fit, MB: median and largest of {len(sizes)}": (
            f"{np.median(sizes):.2f}, {max(sizes):.2f}"
        ),
        "finite NSEs: median and largest": f"{np.median(finite):.4f}, {finite.max(initial=0):.4f}",
        f"finite NSEs over {NSE}": (finite > NSE).sum(),
        "unreliable": len(nses) - len(finite),
        "fits with a warning": sum(bool(fit.warnings) for fit in fits.values()),
    }
    harness.print_table(["seqpost", ""], [list(pair) for pair in figures.items()])


def threads() -> None:
    """A default fit of egarch_23. The counts of threads take turns, and the quickest run counts."""
    model = sp.EGARCH(sp.datasets.sp500(), 2, 3)
    options = {"seed": 1, "device": "cpu", "progress": False}
    typical_fits.compile_kernels(model, "cpu")
    rows = []
    for count in (1, 2) * OPTIONS.rounds:
        fit, seconds, cores = measured(lambda n=count: sp.sample(model, threads=n, **options))
        rows.append([count, round(seconds, 2), f"{cores:.2f}", fit.log_ml])
    harness.print_table(["threads", "seconds", "cores busy", "log ML"], rows)
    one, two = (min(row[1] for row in rows if row[0] == count) for count in (1, 2))
    print(f"\nTwo threads are {one / two:.2f} times as fast as one.")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (stocks, threads)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--count", type=int, default=500, help="of series")
    parser.add_argument("--threads", type=int, default=1, help="for the batch; arch uses one")
    parser.add_argument("--rounds", type=int, default=1, help="of one thread against two")
    OPTIONS = parser.parse_args()
    warnings.simplefilter("ignore")
    print(harness.hardware())
    for part in OPTIONS.parts:
        parts[part]()
