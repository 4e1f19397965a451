"""The runs behind the files of format version 2. Run under that release, it writes them."""

import contextlib
import json
import sys
from pathlib import Path

import normal_mean
import numpy as np
import pandas as pd
import seqpost as sp
from scipy import stats
from stored import COUNTS, SIZE, SMALL, X, Y, figures, garch, in_python

FRAME = pd.DataFrame(
    {"y": 100 * Y.to_numpy(), "x": np.sin(np.arange(40)).round(4), "k": COUNTS, "n": COUNTS + 2.0},
    Y.index,
).assign(g=["a", "b"] * 20)
LEVELS = pd.Series(
    (100 * Y.to_numpy().cumsum() + np.tile([2, -1, -3, 2], 10)).round(4),
    pd.period_range("2000Q1", periods=40, freq="Q"),
).mask(np.arange(40) == 9)


def autoregression(p, last, y):
    return stats.norm(p["rho"] * last, 1), y


MODELS = {
    "egarch": lambda n: sp.EGARCH(Y[:n]),
    "garch": lambda n: garch(Y[:n], "t", asymmetric=True),
    "skew_t": lambda n: garch(Y[:n], "skew_t", asymmetric=True),
    "markov": lambda n: sp.MarkovSwitching(100 * Y[:n]),
    "stochastic": lambda n: sp.StochasticVolatility(Y[:n]),
    "components": lambda n: sp.UnobservedComponents(LEVELS[:n]),
    "linear": lambda n: sp.LinearRegression.from_formula("y ~ center(x) + g", FRAME[:n]),
    "lagged": lambda n: sp.LinearRegression.from_formula("y ~ lag(y)", FRAME[:n]),
    "logit": lambda n: sp.Logit(X[:n], COUNTS[:n], stats.norm(0, 2)),
    "poisson": lambda n: sp.PoissonRegression.from_formula("k ~ x + offset(log(n))", FRAME[:n]),
    "negative_binomial": lambda n: sp.NegativeBinomialRegression.from_formula("k ~ g", FRAME[:n]),
    "hybrid": lambda n: garch(Y[:n]),
    "paper": lambda n: garch(Y[:n]),
    "step": lambda n: sp.StepModel({"rho": stats.norm(0, 0.5)}, 100 * Y[:n], autoregression, 0.0),
    "registered": lambda n: normal_mean.model(normal_mean.Y[:n]),
    "python": in_python,
}
# A file keeps no code, so these are given to `load` again.
OWN = ("step", "registered", "python")


def options(name):
    settings = sp.Settings.paper(max_steps=3) if name == "paper" else sp.Settings(components=1)
    dated = {} if name == "logit" else {"report_at": [12], "burn_in": 5}
    return SMALL | {"burn_in": None, "settings": settings, "hybrid": name == "hybrid"} | dated


def stored_figures(name, fit):
    """The logit took the quick route, whose predictive record is not in its file."""
    if name != "logit":
        return figures(fit)
    tables = (fit.moments(), fit.draws(), fit.steps, fit.cycles)
    return {
        "estimates": [[fit.log_ml.value, fit.log_ml.nse]],
        "sums": [float(np.nansum(table.select_dtypes("number"))) for table in tables],
        "warnings": fit.warnings,
    }


def write_checkpoint(path, stage, **options):
    """Interrupts the run at the first checkpoint whose state holds `stage`."""
    from seqpost._storage import checkpoint

    offer = checkpoint.Checkpoint.offer

    def interrupting(self, state, now=False):
        if stage in state():
            offer(self, state, True)
            raise KeyboardInterrupt

    checkpoint.Checkpoint.offer = interrupting
    with contextlib.suppress(KeyboardInterrupt):
        sp.sample(in_python(80), checkpoint=path, **SMALL | options)
        sys.exit(f"{path.name} was not interrupted")
    checkpoint.Checkpoint.offer = offer


if __name__ == "__main__":
    folder, expected = Path(sys.argv[1]), {}
    fits = {name: sp.sample(make(SIZE), **options(name)) for name, make in MODELS.items()}
    # One day only reweights the particles, and a longer stretch searches again.
    fits["updated_by_a_day"] = sp.sample(sp.GARCH(Y[:37]), **options("")).update(Y[:38])
    fits["updated"] = fits["egarch"].update(Y[:36])
    for name, fit in fits.items():
        fit.save(folder / f"{name}.nc")
        expected[name] = stored_figures(name, sp.load(folder / f"{name}.nc"))
    expected["first_pass"] = figures(fits["hybrid"].first_pass)
    for name in ("linear", "poisson", "negative_binomial"):
        expected[name]["predictions"] = fits[name].predict(FRAME[SIZE:])["mean"].tolist()
    (folder / "expected.json").write_text(json.dumps(expected, indent=1) + "\n")
    fits["hybrid"].design.save(folder / "design.nc")
    sp.sample(in_python(80), **SMALL).design.save(folder / "python-design.nc")
    for name, stage in {"adapting": "run", "surveying": "survey", "weighing": "weighed"}.items():
        write_checkpoint(folder / f"{name}.nc", stage)
    design = sp.load(folder / "python-design.nc")
    write_checkpoint(folder / "replaying.nc", "run", design=design, batch_groups=2)
    write_checkpoint(folder / "paper-adapting.nc", "run", settings=sp.Settings.paper())
