"""Two ideas that the default sampler does without, tried on egarch_23's first 1,500 returns."""

from unittest import mock

import egarch_peers
import harness
import numpy as np
import seqpost as sp
from seqpost._algorithm.simulator import Run

MODEL = sp.EGARCH(sp.datasets.sp500()[:1500], 2, 3)


def differential_evolution(fit: sp.Fit) -> None:
    """Each particle steps along the difference of two others, from the other half of the groups."""
    rng, (start, pool) = np.random.default_rng(0), fit.theta.reshape(2, -1, 17)

    def log_target(x: np.ndarray) -> np.ndarray:
        inside = (x[:, 2] <= x[:, 3]) & (np.diff(x[:, 14:], prepend=-3) >= 0).all(axis=1)
        prior = -0.5 * (((x - egarch_peers.PRIOR_MEAN) / egarch_peers.PRIOR_SD) ** 2).sum(axis=1)
        return np.where(inside, prior + MODEL.log_likelihood(x), -np.inf)

    steps, correlation = fit.cycles[["steps", "correlation"]].iloc[-6:-1].mean()
    print(
        f"The mixture's last cycles leave a correlation of {correlation:.2f} after {steps:.0f} steps"
    )
    for size in (0.1, 0.2, 0.4):
        x, height = start.copy(), log_target(start)
        for _ in range(round(steps)):
            one, other = pool[rng.integers(len(pool), size=(2, len(x)))]
            proposed = x + size * (one - other)
            new = log_target(proposed)
            taken = np.log(rng.random(len(x))) < new - height
            x[taken], height[taken] = proposed[taken], new[taken]
        left = max(np.corrcoef(a, b)[0, 1] for a, b in zip(x.T, start.T, strict=True))
        print(f"As many differential-evolution steps of size {size} leave {left:.2f}")


def waste_free(fit: sp.Fit) -> None:
    """Weighs every state of an M phase by the next cycle's data, as well as only the last."""
    ends, metropolis, means = [c.position for c in fit.design._plan.cycles], Run._metropolis, {}

    def also_weigh(run: Run, step: object) -> object:
        outcome, population = metropolis(run, step), run.population
        span = ends[run.cycle : run.cycle + 2]
        if len(span) == 2 and all(end.is_whole for end in span):
            kept = population.dump()
            population.open_tail(span[0].done, span[1].done)
            means.setdefault(run.cycle, []).append(population.preview_tail(1).log_mean[1])
            population.restore(*kept)
        return outcome

    with mock.patch.object(Run, "_metropolis", also_weigh):
        sp.sample(MODEL, design=fit.design, groups=16, seed=2)
    last = np.array([states[-1] for states in means.values()])
    pooled = np.array([np.logaddexp.reduce(states) for states in means.values()])
    for name, logs in [("the last state", last), ("every state", pooled)]:
        # Neighbouring cycles are correlated, so they are summed in fours.
        blocks = np.add.reduceat(logs, range(0, len(logs), 4))
        print(f"Variance of a group's log ML, from {name}: {blocks.var(axis=1, ddof=1).sum():.3f}")


if __name__ == "__main__":
    print(harness.hardware())
    first = sp.sample(MODEL, groups=16, seed=1)
    differential_evolution(first)
    waste_free(first)
