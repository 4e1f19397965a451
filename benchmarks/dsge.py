"""DSGE models: fits from the prior, the likelihood beside Dynare's, determinacy, and Dynare's examples.

--data is a folder with the two .mod files, their data and dynare.json.
"""

import functools
import json
import os
import re
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any

import dynare_peer
import harness
import numpy as np
import pandas as pd
import seqpost as sp
from dsge_plainly import verdicts_by_qz
from seqpost._model.parameters import theta_rows

LOG_ML = {"an_schorfheide": -321.113, "smets_wouters": -921.17}


def fits(folder: Path) -> None:
    def run(name: str, seed: int) -> list[Any]:
        known, fit = (
            json.loads((folder / "dynare.json").read_text())[name],
            sp.sample(sp.DSGE(folder / f"{name}.mod"), seed=seed),
        )
        gaps = (fit.moments()["mean"] - pd.Series(known["posterior_mean"])) / pd.Series(
            known["posterior_sd"]
        )
        failed = ", ".join(fit.diagnostics.query("not passed")["check"])
        return [
            str(fit.log_ml),
            f"{fit.log_ml.value - LOG_ML[name]:.3f}",
            f"{gaps.abs().max():.2f}",
            f"{fit.seconds:.0f}",
            failed,
        ]

    rows = [
        [name, seed, *harness.remembered(f"dsge/{name}/{seed}", functools.partial(run, name, seed))]
        for name in LOG_ML
        for seed in (1, 2, 3)
    ]
    harness.print_table(
        ["", "seed", "log ML", "less the reference", "worst mean, in SDs", "seconds", "failed"],
        rows,
    )


def likelihood(folder: Path) -> None:
    """Dynare has its own default, which freezes the gain once it settles."""
    harness.pin_to_one_core()
    path = folder / "smets_wouters.mod"
    peer = dynare_peer.likelihood(path, path.read_text(), 1e-6, 100)
    with tempfile.TemporaryDirectory() as os.environ["SEQPOST_CACHE"]:
        started, model = time.perf_counter(), sp.DSGE(path)
        theta = theta_rows(
            model._inner.prior, dict(zip(model.parameter_names, peer["values"], strict=True))
        ).T
        gap, compiled = (
            model.log_likelihood(theta)[0] - peer["log_likelihood"],
            time.perf_counter() - started,
        )
        many = theta + 0.05 * np.random.default_rng(0).normal(size=(4096, theta.shape[1]))
        seconds = harness.race({"own": lambda: model.log_likelihood(many, threads=1)}, 3)[
            "own"
        ] / len(many)
    kernel = model._inner.kernel
    lagged, series, full = kernel.sizes.lagged, kernel.sizes.series, kernel.full_rows
    # Its wide start rules out Chandrasekhar's recursions. So each row moves the mean and the full
    # rows' part of the covariance, and then takes the series from the lagged variables' part.
    in_a_row = lagged * (kernel.sizes.filtered + full * lagged + full * (full + 1) / 2)
    counted = 160 * (in_a_row + series * lagged * (lagged + 1) / 2)
    print(
        f"Dynare under Octave {1e3 * peer['seconds']:.1f} ms, seqpost {1e3 * seconds:.3f} ms: "
        f"{peer['seconds'] / seconds:.0f} times. They differ by {gap:.1g}."
    )
    print(
        f"Reading and compiling took {compiled:.1f} s. The filter's multiply-adds, over the "
        f"whole time, are {counted / seconds / harness.fma_rate():.0%} of the core's rate."
    )


def determinacy(folder: Path) -> None:
    for name in LOG_ML:
        ours, expected, distance = verdicts_by_qz(sp.DSGE(folder / f"{name}.mod"), 18_000)
        wrong = ours != expected
        print(
            f"{name}: {wrong.sum()} of {len(ours):,} differ, the furthest "
            f"{distance[wrong].max(initial=0):.1g} from the circle. "
            f"{(distance < 1e-5).sum():,} have a root within 1e-5, and "
            f"{expected[::3].mean():.2%} of the prior's are determinate."
        )


def examples(folder: Path) -> None:
    _compare_responses(sorted(dynare_peer.EXAMPLES.glob("*.mod")))


def files(folder: Path) -> None:
    """Every .mod file under --data, such as those of the Macroeconomic Model Data Base."""
    _compare_responses(sorted(folder.rglob("*.mod")))


def _compare_responses(paths: list[Path]) -> None:
    """Dynare is asked for first order, whatever the file says."""
    for path in paths:
        try:
            with warnings.catch_warnings(action="ignore"):
                own = sp.DSGE(path).impulse_responses(19)["median"]
        except sp.InputError as error:
            print(f"{path.name}: refused. {str(error).splitlines()[0]}", flush=True)
            continue
        head = re.split(
            r"(?m)^\s*(?:stoch_simul|estimated_params)", path.read_text(errors="replace")
        )[0]
        text = f"// --+ options: nostrict +--\n{head}\nsteady(tolf=1e-12, maxit=200);\n"
        text += "stoch_simul(order=1, irf=20, nomoments"
        text += ", loglinear);" if "loglinear" in path.read_text(errors="replace") else ");"
        peer = dynare_peer.run(path, text, "answer = oo_.irfs")
        pairs = [
            (own[key].to_numpy(), peer.get(f"{key[1]}_{key[0]}"))
            for key in own.index.droplevel(2).unique()
        ]
        gaps = [abs(a - b).max() for a, b in pairs if b is not None]
        print(
            f"{path.name}: {len(gaps)} of {len(pairs)} responses are within "
            f"{max(gaps) / own.abs().max():.1g} of Dynare's, as a share of the largest",
            flush=True,
        )


if __name__ == "__main__":
    harness.run_parts(__doc__, fits, determinacy, examples, files, likelihood)
