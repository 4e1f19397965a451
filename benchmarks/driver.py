"""What a default `egarch_23` run spends outside the engine, and so what a faster device can gain."""

import collections
import time
from typing import Any

import harness
import seqpost as sp
from seqpost import _core

# On CUDA, these calls copy to or from the card, and so wait for it.
COPYING = ("read", "write", "set_mixture", "weigh", "moments", "mutate", "fit_mixture", "scatter")
calls: collections.Counter[str] = collections.Counter()
spent: dict[str, float] = collections.defaultdict(float)


def watch(name: str) -> None:
    method = getattr(_core.Engine, name)

    def watched(*arguments: Any) -> Any:
        started, found = time.perf_counter(), method(*arguments)
        calls[name] += 1
        spent[name] += time.perf_counter() - started
        return found

    setattr(_core.Engine, name, watched)


def seconds(threads: int) -> float:
    model, started = sp.EGARCH(sp.datasets.sp500(), 2, 3), time.perf_counter()
    sp.sample(model, seed=1, device="cpu", threads=threads, burn_in="1991-12-31")
    return time.perf_counter() - started


if __name__ == "__main__":
    print(harness.hardware())
    two = seconds(2)
    for name in [name for name in vars(_core.Engine) if name[0] != "_"]:
        watch(name)
    one = seconds(1)
    print(f"{one:.1f} s on one thread and {two:.1f} s on two: {one / two:.2f} times as fast.")
    print(f"{sum(spent.values()) / one:.0%} of the first is in the engine.")
    print(f"{sum(calls[name] for name in COPYING)} of its {calls.total()} calls copy.")
