"""What a default `egarch_23` run spends outside the engine, and so what a faster device can gain."""

import collections
import time
from typing import Any

import harness
import seqpost as sp
from seqpost import _core

# On CUDA, these calls copy to or from the card, and so wait for it.
COPYING = ("read", "write", "set_mixture", "weigh", "follow", "moments", "mutate", "fit_mixture")
COPYING += ("scatter",)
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


def run(threads: int) -> None:
    model = sp.EGARCH(sp.datasets.sp500(), 2, 3)
    sp.sample(model, seed=1, device="cpu", threads=threads, burn_in="1991-12-31")


if __name__ == "__main__":
    print(harness.hardware())
    one, two = harness.race({"one": lambda: run(1), "two": lambda: run(2)}, 3).values()
    print(f"{one:.1f} s on one thread and {two:.1f} s on two: {one / two:.2f} times as fast.")
    for name in [name for name in vars(_core.Engine) if name[0] != "_"]:
        watch(name)
    started = time.perf_counter()
    run(1)
    print(f"{sum(spent.values()) / (time.perf_counter() - started):.0%} is in the engine.")
    print(f"{sum(calls[name] for name in COPYING)} of {calls.total()} calls copy.")
