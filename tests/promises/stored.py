"""The runs behind the stored files. Run under a release, it writes that release's files."""

import json
import sys
from pathlib import Path

import normal_mean
import numpy as np
import seqpost as sp
from scipy import stats

SMALL = {"groups": 4, "particles": 48, "seed": 1, "burn_in": 5}
SETTINGS = {"max_steps": 10, "components": 1}
# Rounded, so that every machine has the same bits.
Y = sp.datasets.sp500()[:40].round(6)
X = np.column_stack([np.ones(40), (100 * Y).round(4)])
COUNTS = np.arange(40) % 3
SIZE = 24


def in_python(size, on_call=lambda stop: None):
    def log_density(p, start, stop):
        on_call(stop)
        return stats.norm.logpdf(normal_mean.Y[start:stop], p["mu"][:, None])

    return sp.PythonModel({"mu": stats.norm(0, 2)}, size, log_density)


def garch(y, errors="normal", **options):
    """With the prior for daily returns that was the default when the files were written."""
    prior = {"mu": stats.norm(0, 0.001), "omega": stats.lognorm(2, scale=2e-6)}
    return sp.GARCH(y, errors, prior=prior | {"beta": stats.beta(6, 1.5)}, **options)


MODELS = {
    "egarch": lambda n: sp.EGARCH(Y[:n]),
    "garch": lambda n: garch(Y[:n], "t", asymmetric=True),
    "logit": lambda n: sp.Logit(X[:n], COUNTS[:n], stats.norm(0, 2)),
    "linear": lambda n: sp.LinearRegression(X[:n], COUNTS[:n], sp.NormalGamma(0, 1, 2, 2)),
    "poisson": lambda n: sp.PoissonRegression(X[:n], COUNTS[:n], stats.norm(), offset=X[:n, 1] / 9),
    "negative_binomial": lambda n: sp.NegativeBinomialRegression(X[:n], COUNTS[:n], stats.norm()),
    "hybrid": lambda n: garch(Y[:n]),
    "paper": lambda n: garch(Y[:n]),
}


def options(name):
    settings = sp.Settings.paper(max_steps=3) if name == "paper" else sp.Settings(**SETTINGS)
    return SMALL | {"settings": settings, "hybrid": name == "hybrid", "report_at": [12]}


def figures(fit):
    estimates = (fit.log_ml, fit.log_ml_pooled, fit.log_score)
    tables = (fit.moments(), fit.moments(12), fit.predictive, fit.draws(), fit.steps, fit.cycles)
    return {
        "estimates": [[e.value, e.nse] for e in estimates],
        "sums": [float(np.nansum(table.select_dtypes("number"))) for table in tables],
        "warnings": fit.warnings,
    }


def write_checkpoint(path, stop_after, **options):
    """Slows the run so that it saves, and then interrupts it."""
    import contextlib
    import time

    calls = []

    def on_call(stop):
        calls.append(stop)
        if len(calls) == stop_after:
            time.sleep(2)
        if len(calls) == stop_after + 30:
            raise KeyboardInterrupt

    with contextlib.suppress(KeyboardInterrupt):
        sp.sample(in_python(80, on_call), checkpoint=path, **SMALL | options)
        sys.exit(f"{path.name} was not interrupted")


if __name__ == "__main__":
    folder, expected = Path(sys.argv[1]), {}
    for name, make in MODELS.items():
        fit = sp.sample(make(SIZE), **options(name))
        fit.save(folder / f"{name}.nc")
        expected[name] = figures(fit)
        if name == "hybrid":
            fit.design.save(folder / "design.nc")
            expected["first_pass"] = figures(fit.first_pass)
    (folder / "expected.json").write_text(json.dumps(expected, indent=1) + "\n")
    write_checkpoint(folder / "adapting.nc", 15)
    sp.sample(in_python(80), **SMALL).design.save(folder / "python-design.nc")
    design = sp.load(folder / "python-design.nc")
    write_checkpoint(folder / "replaying.nc", 190, design=design, batch_groups=2)
