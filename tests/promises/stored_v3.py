"""The runs behind the files of format version 3. Run under that release, it writes them."""

import contextlib
import json
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import seqpost as sp
from scipy import stats
from stored import in_python

SMALL = {"groups": 4, "particles": 48, "seed": 1}
# The fits are of the first rows, and the tests update them with the rest.
SIZE, LONGER = 48, 60

# Rounded, and from no generator, so that every machine has the same bits.
_NOISE = (100 * sp.datasets.sp500().to_numpy()[:240].reshape(4, LONGER)).round(4)
_ROW = np.arange(LONGER)
FRAME = pd.DataFrame({"x": _NOISE[0], "g": [f"g{row % 6}" for row in _ROW]})
FRAME["h"] = [f"h{row % 4}" for row in _ROW // 3]
FRAME["y"] = (0.5 * FRAME.x + _NOISE[1] + _ROW % 6 / 4).round(4)
FRAME["yes"], FRAME["rank"] = (FRAME.y > 0.5).astype(int), np.digitize(FRAME.y, [0, 1])
FRAME["floored"], FRAME["time"] = FRAME.y.clip(lower=0), np.exp(FRAME.y / 2).round(4)
FRAME["died"], FRAME["n"] = (_ROW % 5 > 0).astype(int), 2 + _ROW % 3
QUARTERS = pd.date_range("2000-01-01", periods=LONGER, freq="QS")
SERIES = pd.DataFrame({"a": _NOISE[2], "b": (0.5 * _NOISE[2] + _NOISE[3]).round(4)}, QUARTERS)
RETURNS = (SERIES / 100).round(6).set_axis(pd.bdate_range("2000-01-03", periods=LONGER))

MOD_FILE = """var a z; varexo e u; parameters rho;
rho = 0.5;
model(linear); z = rho * z(-1) + e; a = 0.5 * a(+1) + z + u; end;
shocks; var e; stderr 1; var u; stderr 0.5; end;
estimated_params; rho, beta_pdf, 0.5, 0.2; stderr e, inv_gamma_pdf, 1, 1; end;
varobs a;
estimation(presample=2);
"""


def dsge(size):
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "tiny.mod")).write_text(MOD_FILE)
        return sp.DSGE(path, SERIES[["a"]][:size])


def state_space(size):
    def system(p):
        return {"transition": [[p["rho"]]], "state_cov": [[1]], "design": [1], "obs_cov": [[0.5]]}

    return sp.StateSpace({"rho": stats.uniform()}, SERIES.a[:size], system)


def latent(size):
    return sp.LatentModel(
        {"rho": stats.uniform()},
        SERIES.a[:size],
        start=lambda p: stats.norm(0, 1),
        move=lambda p, x: stats.norm(p["rho"] * x, 0.5),
        observe=lambda p, x: stats.norm(x, 1),
        state_particles=64,
    )


def large(size):
    """Enough parameters in one array for the proposal to be a flow."""

    def step(p, state, y, x):
        return stats.norm(p["u"][:, int(x[0])], 1), state

    prior = {"tau": stats.halfnorm(), "u": sp.Dist(stats.norm, 0, "tau", shape=70)}
    return sp.StepModel(prior, _NOISE[1][:size], step, exog=_ROW[:size, None] + 0.0)


def regression(kind, formula, **options):
    return lambda size: kind.from_formula(formula, FRAME[:size], **options)


# Each kind of model that is new since version 2.
MODELS = {
    "probit": regression(sp.Probit, "yes ~ x"),
    "binomial": regression(sp.Logit, "rank ~ x", trials="n"),
    "weighted": regression(sp.LinearRegression, "y ~ x", weights="n", prior=sp.GPrior(1.0)),
    "ordered_logit": regression(sp.OrderedLogit, "rank ~ x"),
    "ordered_probit": regression(sp.OrderedProbit, "rank ~ x"),
    "tobit": regression(sp.Tobit, "floored ~ x + I(x**2)", lower=0),
    "survival": regression(sp.Survival, "time ~ x", event="died"),
    "random_slopes": regression(sp.LinearRegression, "y ~ x + (1 + x | g)"),
    "quadrature": regression(sp.Logit, "yes ~ x + (1 | g)"),
    "crossed": regression(sp.LinearRegression, "y ~ x + (1 | g) + (1 | h)"),
    "var": lambda size: sp.VAR(SERIES[:size], 2),
    "dcc": lambda size: sp.DCC(RETURNS[:size]),
    "varying": lambda size: sp.TimeVaryingRegression(SERIES.b[:size], SERIES[["a"]][:size]),
    "dsge": dsge,
    "state_space": state_space,
    "latent": latent,
    "large": large,
    # Not new, but their default priors are, or were changed later.
    "garch": lambda size: sp.GARCH(RETURNS.a[:size], "t"),
    "stochastic": lambda size: sp.StochasticVolatility(RETURNS.a[:size]),
}
# A file keeps no code, so these are given to `load` again.
OWN = ("state_space", "latent", "large")
CHECKPOINTS = {"adapting": "run", "learning": "learnt", "drawing": "drawn"}


def figures(fit):
    tables = (fit.moments(), fit.draws(), fit.steps, fit.cycles)
    return {
        "estimates": [[fit.log_ml.value, fit.log_ml.nse]],
        "sums": [float(np.nansum(table.select_dtypes("number"))) for table in tables],
        "warnings": fit.warnings,
    }


def write_checkpoint(path, stage):
    """Interrupts the run at the first checkpoint whose state holds `stage`."""
    from seqpost._storage import checkpoint

    offer = checkpoint.Checkpoint.offer

    def interrupting(self, state, now=False):
        if getattr(state(), stage):
            offer(self, state, True)
            raise KeyboardInterrupt

    checkpoint.Checkpoint.offer = interrupting
    with contextlib.suppress(KeyboardInterrupt):
        sp.sample(in_python(80), checkpoint=path, burn_in=5, **SMALL)
        sys.exit(f"{path.name} was not interrupted")
    checkpoint.Checkpoint.offer = offer


if __name__ == "__main__":
    folder, expected = Path(sys.argv[1]), {}
    fits = {name: sp.sample(make(SIZE), **SMALL) for name, make in MODELS.items()}
    fits["updated"] = fits["var"].update(SERIES[:54])
    for name, fit in fits.items():
        fit.save(folder / f"{name}.nc")
        expected[name] = figures(fit)
        if name not in OWN:
            stored = sp.load(folder / f"{name}.nc").model
            expected[name]["log_likelihood"] = stored.log_likelihood(fit.theta[:, 0]).tolist()
        print(name, fit.log_ml, fit.warnings, flush=True)
    (folder / "expected.json").write_text(json.dumps(expected, indent=1) + "\n")
    fits["state_space"].design.save(folder / "design.nc")
    for name, stage in CHECKPOINTS.items():
        write_checkpoint(folder / f"{name}.nc", stage)
