"""The counts of what a GPU would wait for."""

import depth
import many
import normal_mean
import numpy as np
import seqpost as sp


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


def test_the_dates_of_a_record_share_a_few_engines(returns):
    model = sp.GARCH(returns[:600])
    stages, _ = depth.count_stages(model, record=True, nse=0.05, seed=1, threads=1)
    alone, with_record = stages.values()
    assert alone["depth"] < with_record["depth"]
    assert with_record["engines"] < 10


def test_a_batch_takes_at_most_twice_the_launches_of_one_series():
    models = many.gjr_models(many.simulated_returns(5, days=400))
    options = {"nse": 0.05, "seed": 1, "threads": 1}
    one = depth.count_batch({"stock 0": models["stock 0"]}, **options)
    assert one["launches"] < depth.count_batch(models, **options)["launches"] <= 2 * one["launches"]
