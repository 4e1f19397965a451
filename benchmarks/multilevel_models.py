"""Multilevel, ordered and survival models, each with its log ML and its maximum from elsewhere."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import seqpost as sp
from scipy import special, stats


class Reference(NamedTuple):
    kind: Any
    file: str
    formula: str
    options: dict[str, Any]
    log_ml: float
    maximum: float | None = None

    def model(self, folder: Path, **changes: Any) -> sp.Model:
        data = pd.read_csv(folder / f"{self.file}.csv")
        model: sp.Model = self.kind.from_formula(self.formula, data, **self.options | changes)
        return model


def _prior(coefficients: Any, **others: Any) -> dict[str, Any]:
    normal = stats.norm(0, coefficients) if np.isscalar(coefficients) else coefficients
    return {"prior": {"coefficients": normal, **others}}


_half: Callable[[float], Any] = lambda scale: stats.halfnorm(0, scale)  # noqa: E731
_SLEEP = _prior(
    [stats.norm(250, 100), stats.norm(0, 20)],
    sigma=_half(50),
    sd=_half(50),
    correlation=sp.LKJ(2, 2),
)
_WINE = {"cutpoints": stats.norm(0, 5)}
REFERENCES = {
    "sleepstudy": Reference(
        sp.LinearRegression,
        "sleepstudy",
        "Reaction ~ Days + (1 + Days | Subject)",
        _SLEEP,
        -889.512,
        -875.9697,
    ),
    "sleepstudy, intercepts": Reference(
        sp.LinearRegression, "sleepstudy", "Reaction ~ Days + (1 | Subject)", _SLEEP, -907.250
    ),
    "cbpp": Reference(
        sp.Logit,
        "cbpp",
        "incidence ~ C(period) + (1 | herd)",
        _prior(5, sd=_half(2)) | {"trials": "size"},
        -105.006,
        -91.9834,
    ),
    "toenail": Reference(
        sp.Logit,
        "toenail",
        "y ~ trt * time + (1 | id)",
        _prior(5, sd=_half(5)),
        -642.033,
        -625.3975,
    ),
    "turtles": Reference(
        sp.Probit, "turtles", "y ~ x + (1 | clutch)", _prior(10**0.5, sd=stats.fisk(2)), -156.720
    ),
    "turtles, no clutches": Reference(sp.Probit, "turtles", "y ~ x", _prior(10**0.5), -156.479),
    "epilepsy": Reference(
        sp.PoissonRegression,
        "epilepsy",
        "y ~ trt * post + (1 + post | id)",
        _prior(10, covariance=stats.invwishart(4, np.eye(2))) | {"exposure": "weeks"},
        -915.315,
        -893.548,
    ),
    "salamander": Reference(
        sp.Logit,
        "salamander",
        "Mate ~ 0 + Cross + (1 | Female) + (1 | Male)",
        _prior(5, sd=_half(2)),
        -220.811,
    ),
    "nodal": Reference(
        sp.Probit,
        "nodal",
        "ssln ~ log(acid) + xray + size",
        _prior(stats.norm(0.75, 5)),
        -34.549,
        -24.4208,
    ),
    "nodal, intercept": Reference(
        sp.Probit, "nodal", "ssln ~ 1", _prior(stats.norm(0.75, 5)), -38.500
    ),
    "wine": Reference(
        sp.OrderedLogit, "wine", "rating ~ temp + contact", _prior(2.5, **_WINE), -98.717, -86.4919
    ),
    "wine, judges": Reference(
        sp.OrderedLogit,
        "wine",
        "rating ~ temp + contact + (1 | judge)",
        _prior(2.5, **_WINE, sd=_half(2)),
        -94.162,
    ),
    "lung": Reference(
        sp.Survival,
        "lung",
        "time ~ age + sex",
        _prior([stats.norm(0, 10), stats.norm(), stats.norm()], sigma=_half(2))
        | {"event": "event"},
        -1162.614,
        -1147.0544,
    ),
}


def large_logit(rows: int, seed: int = 0) -> sp.Model:
    """With twenty rows in each group."""
    rng = np.random.default_rng(seed)
    d = pd.DataFrame(
        {"g": rng.permutation(rows) // 20, "x": rng.normal(size=rows), "z": rng.normal(size=rows)}
    )
    index = -0.5 + 0.8 * d["x"] - 0.3 * d["z"] + rng.normal(size=rows // 20)[d["g"]]
    return sp.Logit.from_formula(
        "y ~ x + z + (1 | g)", d.assign(y=1 * (rng.random(rows) < special.expit(index)))
    )
