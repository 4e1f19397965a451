"""The counts of what a GPU would wait for, and the climber's use of one engine."""

import depth
import normal_mean
import numpy as np
import pytest
import seqpost as sp
from scipy import stats
from seqpost._sampler.importance.evaluator import Evaluator
from support import counted


def test_counts_on_the_cpu_are_what_the_driver_sees(emulator, monkeypatch):
    """The paper's simulator replays one design, so both devices do the same work."""
    monkeypatch.setenv("STANDIN_MILLISECONDS", "0.01")
    model, small = normal_mean.model(normal_mean.Y[:40]), {"groups": 2, "particles": 64, "seed": 1}
    small["design"] = sp.sample(model, sp.Settings.paper(max_steps=2), **small).design
    counters = emulator.standin_launches, emulator.standin_waits, emulator.standin_bus_bytes
    before = np.array([counter() for counter in counters])
    sp.sample(model, device="cuda", **small)
    seen = np.array([counter() for counter in counters]) - before
    counts, _ = depth.count(model, **small)
    ours = counts["launches"], counts["blocking_calls"], counts["bus_mb"] * 1e6
    assert seen.min() > 10
    np.testing.assert_allclose(ours, seen)


def test_the_median_of_threads_is_weighted_by_depth():
    assert depth.median_threads({64: 10, 128: 60, 4096: 30}) == 128
    assert depth.median_threads({64: 1, 128: 1, 4096: 3}) == 4096


def test_one_engine_evaluates_any_number_of_points(backend):
    y, device = normal_mean.Y[:40], counted(backend)
    log_posterior = Evaluator(normal_mean.model(y)._inner, device).log_posterior(30)
    for count in (3, 200, 1, 4500, 64, 65):
        mu = np.linspace(-1, 2, count)
        exact = stats.norm.logpdf(mu, 0, 2) + stats.norm.logpdf(y[:30, None], mu).sum(axis=0)
        assert log_posterior(mu[None]) == pytest.approx(exact, rel=1e-12)
    assert device.ledger.engines == 1


def test_a_fit_opens_a_few_engines_for_each_date(returns):
    counts, fit = depth.count(sp.EGARCH(returns[:300], 1, 2), groups=8, particles=256, seed=1)
    # One to learn at each date and one to pilot between dates; the climbs at all of them share one.
    assert counts["engines"] <= 3 * len(fit._inner.results.design.proposals) + 6
