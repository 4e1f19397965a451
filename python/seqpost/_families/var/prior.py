"""The prior of a vector autoregression: its hyperparameters, and the scales that the data give it."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from seqpost._ground.errors import InputError, one_of
from seqpost._ground.types import Floats
from seqpost._model.scaling import SCALING_ROWS
from seqpost._priors.reading import overridden
from seqpost._priors.terms import Term, scalar

from .draws import own_errors


@dataclasses.dataclass(frozen=True)
class Minnesota:
    """The hierarchical prior of Giannone, Lenza and Primiceri (2015).

    Attributes:
        scales: "fixed" takes each psi from an AR(1), and "estimated" gives it a prior about that.
        sum_of_coefficients: dummy rows that favour unit roots, of tightness mu.
        initial_observation: a dummy row that allows for cointegration, of tightness delta.
        stationary: the series whose own first lag has a prior mean of 0, and not 1; or True for all.
        hyperpriors: distributions for "lambda", "mu", "delta" or a burst's, in place of the paper's.
    """

    __module__ = "seqpost"

    scales: str = "fixed"
    sum_of_coefficients: bool = True
    initial_observation: bool = True
    stationary: Sequence[str] | bool = ()
    hyperpriors: Mapping[str, Any] | None = None

    def __post_init__(self) -> None:
        one_of("scales", self.scales, ("fixed", "estimated"))


def psi_of(y: Floats) -> Floats:
    """The residual variance of each series' own AR(1)."""
    return np.asarray((own_errors(y) ** 2).sum(axis=0) / (len(y) - 3))


def rows_for_scores(y: Floats) -> int:
    """How many first rows give every series a scale. One may start flat, or along a straight line."""
    for count in range(SCALING_ROWS, len(y), SCALING_ROWS):
        if (psi_of(y[:count]) > 1e-20 * (y[:count] ** 2).mean(axis=0)).all():
            return count
    return len(y)


def psi_term(name: str, psi: float) -> Term:
    """The paper's scale is 0.0004 in any units. Here it is that share of the fixed psi."""
    term = scalar(f"psi[{name}]", "invgamma", scale=0.0004 * psi, a=0.0004)
    return dataclasses.replace(term, bounds=(psi / 100, psi * 100))


def hyperpriors(prior: Minnesota, psi: dict[str, float], has_burst: bool) -> list[Term]:
    terms = [scalar("lambda", "gamma", scale=0.312311, a=1.640388)]
    for name, is_used in {
        "mu": prior.sum_of_coefficients,
        "delta": prior.initial_observation,
    }.items():
        if is_used:
            terms.append(scalar(name, "gamma", scale=0.618034, a=2.618034))
    if prior.scales == "estimated":
        terms += [psi_term(name, value) for name, value in psi.items()]
    if has_burst:
        terms += [
            *(scalar(f"s{i}", "pareto", b=1.0) for i in range(3)),
            scalar("rho", "beta", a=3.035685, b=1.508921),
        ]
    terms = overridden(terms, prior.hyperpriors)
    if bad := [term.names[0] for term in terms if not term.is_scalar or term.support[0] < 0]:
        raise InputError(f"the prior of {bad[0]} must be on the positive numbers")
    return terms
