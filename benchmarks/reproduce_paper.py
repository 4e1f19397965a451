"""Makes the three tables of results and the two figures of Durham and Geweke (2013).

Each run is checkpointed and its result kept in benchmarks/results, so the script resumes where it
stopped. Name parts to make only those: full, models, sensitivity, modes.
"""

import argparse
from pathlib import Path
from typing import Any

import harness
import numpy as np
import seqpost as sp
from matplotlib.figure import Figure

DATES = ("2009-03-31", "2010-03-31")
FUNCTIONS = ("log_volatility", "loss_probability", "skewness")
IMAGES = Path(__file__).parents[1] / "docs" / "images"

# The paper's second-pass log ML and log score, on its 5,100 returns.
PAPER = {
    (1, 1): (16641.69, 15009.08),
    (1, 2): (16713.60, 15075.91),
    (2, 1): (16669.39, 15038.41),
    (2, 2): (16736.89, 15100.25),
    (2, 3): (16750.83, 15114.21),
    (3, 2): (16734.94, 15099.90),
    (3, 3): (16748.75, 15113.68),
    (3, 4): (16748.64, 15113.64),
    (4, 3): (16745.61, 15112.41),
    (4, 4): (16745.54, 15112.31),
}
# By R-bar, with None for the RNE rule: the paper's steps, log score and NSE.
PAPER_SENSITIVITY = {
    5: (395, 15113.13, 0.4597),
    8: (616, 15114.38, 0.5441),
    13: (1040, 15114.02, 0.2888),
    21: (1638, 15114.39, 0.1880),
    34: (2652, 15114.27, 0.1277),
    55: (4345, 15114.23, 0.0849),
    89: (7031, 15114.16, 0.0592),
    144: (11664, 15114.27, 0.0395),
    None: (8531, 15114.24, 0.0427),
}


def figures_of(fit: sp.Fit) -> dict[str, Any]:
    return {
        "seconds": fit.seconds,
        "likelihood_share": fit._results.history.likelihood_seconds / fit.seconds,
        "cycles": len(fit.cycles),
        "cycle_ends": fit.cycles["steps"].cumsum().tolist(),
        "rne": fit.steps.filter(like="rne_").round(3).to_dict("list"),
        "moments": {
            date: fit.moments(date).loc[list(FUNCTIONS)].to_numpy().tolist() for date in DATES
        },
        "warnings": fit.warnings,
    } | {
        name: [getattr(fit, name).value, getattr(fit, name).nse] for name in ("log_ml", "log_score")
    }


def run(
    name: str, size: tuple[int, int], settings: sp.Settings, **options: Any
) -> list[dict[str, Any]]:
    """The figures of each pass."""
    name = f"paper/{name}-{size[0]}{size[1]}-{options['groups']}"

    def compute() -> list[dict[str, Any]]:
        checkpoint = harness.RESULTS / f"{name}.nc"
        checkpoint.parent.mkdir(parents=True, exist_ok=True)
        model = sp.EGARCH(sp.datasets.sp500(), *size)
        fit = sp.sample(
            model, settings, seed=1, burn_in=505, report_at=DATES, checkpoint=checkpoint, **options
        )
        checkpoint.unlink()
        return [figures_of(one) for one in (fit.first_pass, fit) if one]

    return harness.remembered(name, compute)


def with_error(pair: list[float]) -> str:
    return str(sp.Estimate(*pair, 0))


def model_table(results: dict[tuple[int, int], list[dict[str, Any]]]) -> None:
    base = results[1, 1][-1]["log_ml"][0]
    rows = [
        [f"egarch_{k}{i}", number, f"{r['seconds']:.0f}", r["cycles"], r["cycle_ends"][-1]]
        + [with_error(r[name]) for name in ("log_ml", "log_score")]
        + [
            f"{r['log_ml'][0] - base:.2f}",
            f"{PAPER[k, i][0] - PAPER[1, 1][0]:.2f}",
            len(r["warnings"]),
        ]
        for (k, i), passes in results.items()
        for number, r in enumerate(passes, 1)
    ]
    header = ["model", "pass", "seconds", "cycles", "steps", "log ML", "log score"]
    harness.print_table([*header, "less egarch_11", "the paper's", "warnings"], rows)


def moment_table(results: dict[str, dict[str, Any]]) -> None:
    rows = [
        [date, name]
        + [
            f"{mean:.5g} ({sd:.3g}), {nse:.1g}, {rne:.3f}"
            for mean, sd, nse, rne in r["moments"][date]
        ]
        for date in DATES
        for name, r in results.items()
    ]
    harness.print_table(
        ["date", "sampler", *(f"{name}: mean (SD), NSE, RNE" for name in FUNCTIONS)], rows
    )


def full(groups: int | None, hybrid: bool) -> None:
    settings = sp.Settings.paper(max_steps=300)
    results = {
        size: run("full", size, settings, groups=groups or 64, hybrid=hybrid or size == (1, 1))
        for size in [(1, 1), (2, 3)]
    }
    model_table(results)
    moment_table({"the paper's, full size": results[2, 3][-1]})
    print(
        f"\nShare of egarch_23's time in the likelihood: {results[2, 3][0]['likelihood_share']:.0%}"
    )


def models(groups: int | None, hybrid: bool) -> None:
    results = {
        size: run(
            "simulator", size, sp.Settings(evidence=False), groups=groups or 16, hybrid=hybrid
        )
        for size in PAPER
    }
    model_table(results)
    moment_table({"simulator": results[2, 3][-1]})


def sensitivity(groups: int | None, hybrid: bool) -> None:
    results, rows = {}, []
    for steps, (their_steps, score, nse) in PAPER_SENSITIVITY.items():
        settings = (
            sp.Settings.paper(stopping="fixed", steps=steps)
            if steps
            else sp.Settings.paper(max_steps=300)
        )
        label = f"R-bar {steps}" if steps else "RNE rule"
        r = results[label] = run(f"steps{steps}", (2, 3), settings, groups=groups or 8)[0]
        precision = f"{1 / r['log_score'][1] ** 2 / r['seconds']:.2f}"
        ours = [
            f"{r['seconds']:.0f}",
            r["cycles"],
            r["cycle_ends"][-1],
            with_error(r["log_score"]),
            precision,
        ]
        rows.append([label, *ours, their_steps, with_error([score, nse])])
    header = ["rule", "seconds", "cycles", "steps", "log score", "precision / time"]
    harness.print_table([*header, "the paper's steps", "the paper's log score"], rows)
    moment_table(results)

    figure = Figure(figsize=(9, 7), layout="constrained")
    for axes, label in zip(
        figure.subplots(4), ["RNE rule", "R-bar 34", "R-bar 89", "R-bar 144"], strict=True
    ):
        axes.vlines(results[label]["cycle_ends"], 1e-3, 10, color="#e3e7eb", linewidth=0.6)
        for name, values in results[label]["rne"].items():
            axes.plot(values, linewidth=0.4, label=name.removeprefix("rne_"))
        axes.axhline(0.35, color="black", linewidth=0.8, linestyle="--")
        axes.set(yscale="log", ylim=(1e-3, 10), ylabel="RNE", xmargin=0.005)
        axes.set_title(label, loc="left")
    axes.set_xlabel("Metropolis step")
    figure.legend(
        *axes.get_legend_handles_labels(), loc="outside upper right", ncols=3, frameon=False
    )
    figure.savefig(IMAGES / "paper-rne.png", dpi=100)


def modes(groups: int | None, hybrid: bool) -> None:
    counts, groups = [100, 500, 1000, 2000, 3500, 5103], groups or 8

    def compute() -> list[Any]:
        seen = []

        def keep(parameters: dict[str, np.ndarray]) -> np.ndarray:
            seen.append(np.log([parameters["sigma_1"], parameters["sigma_2"]]))
            return parameters["sigma_1"]

        settings = sp.Settings.paper(stopping="fixed", steps=34)
        model = sp.EGARCH(sp.datasets.sp500(), 2, 3)
        sp.sample(
            model, settings, groups=groups, seed=1, report_at=counts, functions={"keep": keep}
        )
        return (
            np.reshape(seen[-groups * len(counts) :], (len(counts), groups, 2, -1))
            .round(3)
            .tolist()
        )

    figure = Figure(figsize=(9, 6), layout="constrained")
    clouds = np.array(harness.remembered(f"paper/modes-{groups}", compute))
    for axes, count, cloud in zip(
        figure.subplots(2, 3, sharex=True, sharey=True).flat, counts, clouds, strict=True
    ):
        axes.scatter(cloud[:, 0], cloud[:, 1], s=1.5, color="#1f5c99", alpha=0.3, linewidths=0)
        axes.set(
            title=f"t = {count:,}",
            xlim=(-3, 2),
            ylim=(-3, 2),
            xlabel="log sigma_1",
            ylabel="log sigma_2",
        )
        axes.label_outer()
    figure.savefig(IMAGES / "paper-modes.png", dpi=100)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (full, models, sensitivity, modes)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--groups", type=int)
    parser.add_argument("--one-pass", action="store_true", help="leave out the second pass")
    arguments = parser.parse_args()
    print(harness.hardware())
    IMAGES.mkdir(exist_ok=True)
    for name in arguments.parts:
        parts[name](arguments.groups, not arguments.one_pass)
