"""Multilevel regressions: times, scaling, predictions, and Bambi's NUTS with bridge sampling as a peer.

--data is a folder with the files that multilevel_models.py names. Our compile times are left out,
and so are PyTensor's.
"""

import functools
import resource
from pathlib import Path

import harness
import numpy as np
import pandas as pd
import seqpost as sp
from bridge import bridge
from harness import timed
from multilevel_models import REFERENCES, large_logit

ASKED = {
    "sleepstudy": 0.005,
    "cbpp": 0.005,
    "turtles": 0.005,
    "toenail": 0.01,
    "epilepsy": 0.01,
    "salamander": 0.03,
}
# The formula, the family, the coefficients' SDs and the groups' scale.
IN_BAMBI = {
    "sleepstudy, intercepts": (
        "Reaction ~ Days + (1 | Subject)",
        "gaussian",
        {"Intercept": (250, 100), "Days": (0, 20)},
        50,
    ),
    "cbpp": (
        "p(incidence, size) ~ C(period) + (1 | herd)",
        "binomial",
        dict.fromkeys(["Intercept", "common"], (0, 5)),
        2,
    ),
    "toenail": (
        "y ~ trt * time + (1 | id)",
        "bernoulli",
        dict.fromkeys(["Intercept", "common"], (0, 5)),
        5,
    ),
}


def ours(folder: Path, name: str, seed: int, nse: float | None = None) -> list[float]:
    model = REFERENCES[name].model(folder)
    model.log_likelihood(point := model.prior_draws(1))
    if name == "salamander":
        model.gradient(point)
    fit, seconds = timed(lambda: sp.sample(model, seed=seed, nse=nse))
    return [fit.log_ml.value - REFERENCES[name].log_ml, fit.log_ml.nse, seconds]


def by_bambi(folder: Path, name: str, seed: int) -> list[float]:
    import bambi
    import pymc

    formula, family, normals, scale = IN_BAMBI[name]
    half = bambi.Prior("HalfNormal", sigma=scale)
    priors = {key: bambi.Prior("Normal", mu=mu, sigma=sd) for key, (mu, sd) in normals.items()}
    priors |= {"group_specific": bambi.Prior("Normal", mu=0, sigma=half)} | (
        {"sigma": half} if family == "gaussian" else {}
    )
    model = bambi.Model(
        formula,
        pd.read_csv(folder / f"{REFERENCES[name].file}.csv"),
        family=family,
        priors=priors,
        center_predictors=False,
    )
    model.build()
    with (inner := model.backend.model):
        options = {
            "idata_kwargs": {"include_transformed": True},
            "compute_convergence_checks": False,
        }
        names = [value.name for value in inner.value_vars]
        posterior = pymc.sample(
            4000, chains=2, cores=2, random_seed=seed, progressbar=False, **options
        ).posterior
    parts = [posterior[key].transpose("draw", "chain", ...).to_numpy() for key in names]
    ends, logp = np.cumsum([part[0, 0].size for part in parts])[:-1], inner.compile_logp()

    def log_density(points: np.ndarray) -> np.ndarray:
        rows = (zip(names, np.split(point, ends), parts, strict=True) for point in points)
        return np.array(
            [logp({key: x.reshape(part.shape[2:]) for key, x, part in row}) for row in rows]
        )

    draws = np.hstack([part.reshape(8000, -1) for part in parts])
    log_ml, seconds = timed(lambda: bridge(draws, log_density, seed))
    return [log_ml - REFERENCES[name].log_ml, np.nan, seconds + posterior.attrs["sampling_time"]]


def times(folder: Path) -> None:
    rows = []
    for name, nse in ASKED.items():
        run = harness.remembered(
            f"multilevel/{name}", functools.partial(ours, folder, name, 1, nse)
        )
        rows.append([name, nse, *(f"{figure:.2g}" for figure in run)])
    harness.print_table(["", "nse=", "error", "NSE", "seconds"], rows)


def peers(folder: Path) -> None:
    rows = []
    for name in IN_BAMBI:
        for function in (ours, by_bambi):
            keys = {seed: f"multilevel/{function.__name__}/{name}/{seed}" for seed in (1, 2, 3)}
            errors, _, seconds = np.transpose(
                [
                    harness.remembered(key, functools.partial(function, folder, name, seed))
                    for seed, key in keys.items()
                ]
            )
            square = np.mean(errors**2)
            rows.append(
                [
                    name,
                    function.__name__,
                    *(
                        f"{v:.3g}"
                        for v in (seconds.mean(), square**0.5, 1 / (square * seconds.mean()))
                    ),
                ]
            )
    harness.print_table(["three seeds", "", "seconds", "RMSE", "efficiency"], rows)


def scaling(folder: Path) -> None:
    def run(rows: int) -> list[float]:
        fit, seconds = timed(lambda: sp.sample(large_logit(rows), seed=1))
        return [
            fit.log_ml.nse,
            seconds,
            resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024,
            len(fit.warnings),
        ]

    runs = {
        rows: harness.remembered(f"multilevel/scaling/{rows}", functools.partial(run, rows))
        for rows in (10_000, 100_000)
    }
    harness.print_table(
        ["rows", "NSE", "seconds", "megabytes", "warnings"],
        [[rows, *(f"{v:.3g}" for v in run)] for rows, run in runs.items()],
    )


def predictions(folder: Path) -> None:
    rng, rows = np.random.default_rng(0), []
    d = pd.DataFrame(rng.normal(size=(20_000, 5)), columns=list("abcde"))
    d["real"] = d["a"] - d["b"] + rng.logistic(size=len(d))
    for kind, outcome in [(sp.Logit, "I(real > 0)"), (sp.LinearRegression, "real")]:
        fit, seconds = timed(
            functools.partial(
                sp.sample, kind.from_formula(f"{outcome} ~ a + b + c + d + e", d), seed=1
            )
        )
        spent = [
            seconds,
            timed(functools.partial(fit.predict, d))[1],
            timed(fit.marginal_effects)[1],
        ]
        rows.append([kind.__name__, *(f"{figure:.2f}" for figure in spent)])
    harness.print_table(["20,000 rows", "fit", "predict", "marginal_effects"], rows)


if __name__ == "__main__":
    harness.run_parts(__doc__, times, predictions, scaling, peers)
