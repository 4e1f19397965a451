"""Threads, memory, updates, compiling, start-up, reading and Dask. Name parts to run only those."""

import argparse
import os
import signal
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path
from typing import Any

import egarch_peers
import harness
import numpy as np
import pandas as pd
import seqpost as sp
from scipy import stats
from seqpost._cli.scaffold import write_pair
from seqpost._native.hardware import KERNELS

Y = sp.datasets.sp500()


def in_new_process(code: str) -> tuple[float, float]:
    """Seconds in `code`, and the process's peak memory in MB."""
    script = f"""import re, time, numpy as np, seqpost as sp
y = sp.datasets.sp500().to_numpy(); sp.EGARCH, sp.sample
started = time.perf_counter()
{code}
print(time.perf_counter() - started, re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])"""
    seconds, peak = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    return float(seconds), int(peak) * 1024 / 1e6


def threads() -> None:
    model, settings = sp.EGARCH(Y, 2, 3), sp.Settings.paper(stopping="fixed", steps=2)
    runs = {
        str(n): lambda n=n: sp.sample(model, settings, groups=16, seed=1, threads=n) for n in (1, 2)
    }
    seconds = harness.race(runs, 1)
    print(
        f"A whole run on two threads is {seconds['1'] / seconds['2']:.2f} times as fast as on one"
    )


def memory() -> None:
    # A step a cycle touches every buffer. Each further step adds only its record: 6 kB at most.
    for settings in ("sp.Settings.paper(max_steps=1)", "sp.Settings(max_steps=1, evidence=False)"):
        for size in (510, 5103):
            _, peak = in_new_process(
                f"sp.sample(sp.EGARCH(y[:{size}], 2, 3), {settings}, groups=64, seed=1)"
            )
            print(f"64 x 1,024 particles, {size} observations, {settings}: {peak:.0f} MB")


def update() -> None:
    fit = sp.sample(sp.EGARCH(Y[:-1], 1, 2), seed=1)
    seconds = harness.race({"day": lambda: fit.update(Y[-1:])}, 5)["day"]
    print(
        f"A day's update of egarch_12 takes {seconds:.3f} s, {seconds / fit.seconds:.2%} of its fit"
    )


def compiling() -> None:
    with tempfile.TemporaryDirectory() as folder:
        os.environ["SEQPOST_CACHE"] = folder
        _, script = write_pair("mine", Path(folder))
        for label in ("First use", "A later process's first use"):
            seconds, _ = in_new_process(
                f"import runpy; model = runpy.run_path({str(script)!r})['mine'](y)\n"
                "started = time.perf_counter(); model.log_likelihood(np.zeros(5))"
            )
            print(f"{label} of the GARCH-t template: {seconds:.3f} s")
        laws = map(stats.norm, egarch_peers.PRIOR_MEAN, egarch_peers.PRIOR_SD)
        own = sp.register_model(
            "egarch_23",
            KERNELS / "models/egarch.cu",
            prior={f"t{j}": law for j, law in enumerate(laws)},
            functions=list("abc"),
            precision="mixed",
        )
        theta = np.tile(egarch_peers.PRIOR_MEAN, (8192, 1))
        models = {"own": own(Y), "built in": sp.EGARCH(Y, 2, 3)}
        seconds = harness.race(
            {n: lambda m=m: m.log_likelihood(theta, threads=1) for n, m in models.items()}, 31
        )
        print(
            f"egarch.cu registered / built in, in time: {seconds['own'] / seconds['built in']:.2f}"
        )


def responses() -> None:
    command = [Path(sys.executable).with_name("seqpost"), "--help"]
    print(
        f"--help: {harness.race({'help': lambda: subprocess.check_output(command)}, 7)['help']:.2f} s"
    )
    model, sent = sp.EGARCH(np.tile(Y, 100), 4, 4), []
    signal.signal(signal.SIGINT, signal.default_int_handler)
    threading.Timer(
        2, lambda: (sent.append(time.perf_counter()), os.kill(os.getpid(), signal.SIGINT))
    ).start()
    try:
        model.log_likelihood(np.zeros((65536, 26)))
    except KeyboardInterrupt:
        print(f"Ctrl-C in a long likelihood is answered in {time.perf_counter() - sent[0]:.3f} s")
    prices = (100 * np.exp(np.random.default_rng(0).normal(0, 1e-4, 10**6).cumsum())).round(4)
    frame = pd.DataFrame(
        dict.fromkeys(["Open", "High", "Low", "Close"], prices),
        pd.date_range("2000", periods=10**6, freq="min"),
    )
    with tempfile.TemporaryDirectory() as folder:
        for style in ({}, {"sep": ";", "decimal": ",", "date_format": "%d.%m.%Y %H:%M"}):
            frame.to_csv(Path(folder, "prices.csv"), index_label="Date", **style)
            _, seconds = harness.timed(lambda: sp.read_returns(Path(folder, "prices.csv")))
            print(f"A million rows, {style or 'ISO'}: {seconds:.1f} s")


def cluster() -> None:
    from distributed import Client, LocalCluster

    model = sp.EGARCH(Y)
    design = sp.sample(model, sp.Settings(evidence=False), groups=8, seed=1).design

    def replay(client: Any) -> None:
        sp.sample(model, design=design, groups=64, seed=1, client=client)

    def apart(client: Any) -> None:
        """Half the groups on each process, with nothing shared or gathered."""
        client.run(
            lambda: sp.sample(model, design=design, groups=64 // count, seed=1, threads=1).seed
        )

    seconds = {}
    for count in (1, 2):
        options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
        with LocalCluster(n_workers=count, **options) as workers, Client(workers) as client:
            client.run(lambda: sp.sample(sp.EGARCH([0.01, 0.02]), groups=2, particles=64).seed)
            seconds[count] = np.array(
                [
                    [harness.timed(lambda w=work: w(client))[1] for work in (replay, apart)]
                    for _ in range(2)
                ]
            )
    shared, independent = np.median(seconds[1], axis=0) / np.median(seconds[2], axis=0)
    print(
        f"Two workers gain {shared:.2f}, two lone processes {independent:.2f}: {shared / independent:.0%}"
    )
    print(
        "Seconds, shared and apart:",
        {count: np.median(s, axis=0).round(2).tolist() for count, s in seconds.items()},
    )


def growth() -> None:
    rows, series = (
        [],
        sp.EGARCH(Y).simulate([0.3, -4.6, 2.4, -2.2, -0.09, 0, 0, 0], seed=1, size=5000)[0],
    )
    with tempfile.TemporaryDirectory() as folder:
        for groups, size in [(64, 500), (640, 500), (64, 5000)]:
            path = f"{folder}/{size}"
            np.save(path, series[:size])
            sp.sample(
                sp.EGARCH(series[:size]),
                sp.Settings(evidence=False),
                groups=8,
                particles=256,
                seed=1,
            ).design.save(path)
            code = (
                f"sp.sample(sp.EGARCH(np.load('{path}.npy')), design=sp.load('{path}'), "
                f"groups={groups}, particles=256, batch_groups=64)"
            )
            rows.append([groups, size, *(f"{figure:.1f}" for figure in in_new_process(code))])
    harness.print_table(["groups of 256", "observations", "seconds", "peak MB"], rows)


if __name__ == "__main__":
    parts = {
        part.__name__: part
        for part in (threads, memory, update, compiling, responses, cluster, growth)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    print(harness.hardware())
    for name in parser.parse_args().parts:
        parts[name]()
