"""Six default fits that stand for what users run. Each maker takes the folder of data."""

from collections.abc import Callable
from pathlib import Path

import hidden_models
import large_models
import pandas as pd
import problems
import seqpost as sp
from seqpost._model.gradients import is_worth_a_gradient
from seqpost._native.devices import choose_device

ROOT = Path(__file__).parents[1]


def egarch_23(folder: Path) -> sp.Model:
    return sp.EGARCH(sp.datasets.sp500(), 2, 3)


def logit(folder: Path) -> sp.Model:
    return problems.logit(*problems.logit_data("pima", folder / "data"))


def radon(folder: Path) -> sp.Model:
    return large_models.radon(folder / "data", "radon_all")[0]


def latent(folder: Path) -> sp.Model:
    return hidden_models.noisy_ar_simulated(hidden_models.noisy_ar_data(60, 0))


def dcc(folder: Path) -> sp.Model:
    return sp.DCC(pd.read_csv(folder / "data/stata_stocks.csv", index_col=0, parse_dates=True))


def smets_wouters(folder: Path) -> sp.Model:
    return sp.DSGE(ROOT / "examples/smets_wouters.mod", folder / "macro/smets_wouters_data.csv")


# The quickest first, but for the paper's own.
CASES: dict[str, Callable[[Path], sp.Model]] = {
    make.__name__: make for make in (egarch_23, logit, radon, latent, dcc, smets_wouters)
}


def compile_kernels(model: sp.Model, device: str) -> None:
    """Does beforehand what a first fit would, so that a timing leaves it out."""
    inner = model._inner
    for where in (choose_device(name, 1) for name in {"cpu", device}):
        inner.source.library(where, inner.entry)
        if is_worth_a_gradient(inner):
            inner.source.gradient_library(where, inner.entry)
