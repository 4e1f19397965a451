"""The members of the GARCH family, and their default priors."""

import dataclasses
import math
from collections.abc import Sequence

from seqpost._ground.errors import InputError
from seqpost._ground.types import Floats
from seqpost._model.scaling import (
    mean_scale,
    regressor_size,
    regressor_spread,
    slope_terms,
    typical_size,
)
from seqpost._model.series import lag_names
from seqpost._priors.linked import sloped
from seqpost._priors.prior import Prior
from seqpost._priors.terms import Term, scalar

RECURSIONS, ERRORS = ("garch", "aparch", "egarch"), ("normal", "t", "skew_t", "ged")


@dataclasses.dataclass(frozen=True)
class Form:
    variance: str = "garch"
    p: int = 1
    q: int = 1
    asymmetric: bool = False
    errors: str = "normal"
    ar: int = 0
    ma: int = 0
    in_mean: bool = False
    exog: Sequence[str] = dataclasses.field(default_factory=list)
    variance_exog: Sequence[str] = dataclasses.field(default_factory=list)

    @property
    def arguments(self) -> tuple[int, ...]:
        """Those of the template in models/volatility.cu."""
        recursion = RECURSIONS.index(self.variance), self.p, self.q, self.asymmetric
        mean = self.ar, self.ma, self.in_mean, len(self.exog)
        return *recursion, ERRORS.index(self.errors), *mean, len(self.variance_exog)

    @property
    def name(self) -> str:
        family = {"garch": "gjr" if self.asymmetric else "garch", "egarch": "nelson"}
        parts = [
            family.get(self.variance, "aparch") + f"({self.p},{self.q})" * (self.p * self.q != 1)
        ]
        parts += [self.errors, *[f"arma({self.ar},{self.ma})"] * bool(self.ar or self.ma)]
        return "_".join(
            parts + ["in_mean"] * self.in_mean + ["x"] * bool([*self.exog, *self.variance_exog])
        )

    @property
    def variance_names(self) -> list[str]:
        return [f"variance_{name}" for name in self.variance_exog]


def default_terms(form: Form, rows: Floats) -> list[Term]:
    size = typical_size(rows[:, 0])
    slopes, reach = slope_terms(list(form.exog), rows[:, 1 : 1 + len(form.exog)], size)
    spread = math.hypot(mean_scale(rows[:, 0]), reach, size / 4 if form.in_mean else 0)
    terms = [scalar("mu", "norm", scale=spread)]
    terms += [
        scalar(n, "norm", scale=0.5) for n in lag_names("ar", form.ar) + lag_names("ma", form.ma)
    ]
    terms += slopes + [scalar("lambda", "norm", scale=0.25)] * form.in_mean
    terms += _recursion(form, size)
    for name, column in zip(form.variance_names, rows[:, 1 + len(form.exog) :].T, strict=True):
        if form.variance == "egarch":
            spread = regressor_spread(column) or regressor_size(column) or 1.0
            terms.append(scalar(name, "norm", scale=0.5 / spread))
        else:
            share = 0.05 / (regressor_size(column) or 1.0)
            terms.append(_share_of_the_level(name, form, size, share, 3.0))
    if form.errors == "ged":
        return [*terms, scalar("nu", "gamma", loc=0.5, scale=0.3, a=4.0)]
    terms += [scalar("nu", "gamma", loc=2.0, scale=5.0, a=2.0)] * (form.errors != "normal")
    return terms + [scalar("skew", "beta", -1.0, 2.0, a=4.0, b=4.0)] * (form.errors == "skew_t")


def _share_of_the_level(name: str, form: Form, size: float, share: float, log_sd: float) -> Term:
    """A log-normal around a share of size^2 or, for APARCH, of size^delta."""
    if form.variance == "garch":
        return scalar(name, "lognorm", scale=share * size**2, s=log_sd)
    return sloped(scalar(name, "lognorm", scale=share, s=log_sd), {"delta": math.log(size)})


def _recursion(form: Form, size: float) -> list[Term]:
    alphas, betas = (
        [kind, *lag_names(kind, count)[1:]][:count]
        for kind, count in (("alpha", form.p), ("beta", form.q))
    )
    first = (3.0, 1.2) if form.q == 1 else (1.5, 1.5)
    memory = [scalar(name, "beta", a=first[0], b=first[1]) for name in betas[:1]]
    if form.variance == "egarch":
        # The long-run log variance is omega / (1 - the sum of the betas).
        level = 2 * math.log(size)
        omega = scalar("omega", "norm", level, 0.3 if form.q else 2.0)
        if form.q > 1:
            memory = [scalar(name, "norm", 0.9 * (name == "beta"), 0.5) for name in betas]
        return [
            sloped(omega, dict.fromkeys(betas, -level)) if betas else omega,
            *(scalar(name, "norm", 0.1 * (name == "alpha"), 0.25) for name in [*alphas, "gamma"]),
            *memory,
        ]
    memory += [scalar(name, "beta", a=1.0, b=2.0) for name in betas[1:]]
    news = [scalar(name, "beta", a=1.0, b=6.0 if form.q else 2.0) for name in alphas]
    omega = _share_of_the_level("omega", form, size, 0.05 if form.q else 0.5, 2.0)
    if form.variance == "aparch":
        gamma = scalar("gamma", "beta", -1.0, 2.0, a=1.5, b=1.5)
        return [omega, *news, gamma, *memory, scalar("delta", "lognorm", scale=1.5, s=0.4)]
    gamma = scalar("gamma", "beta", a=1.0, b=6.0)
    return [omega, *news, *[gamma] * form.asymmetric, *memory]


def require_valid(form: Form, prior: Prior, rows: Floats) -> None:
    least = {"nu": 0 if form.errors == "ged" else 2, "delta": 0, "skew": -1}
    if form.variance != "egarch":
        least |= {"omega": 0, "alpha": 0, "beta": 0}
        if (rows[:, 1 + len(form.exog) :] < 0).any():
            raise InputError(
                "variance_exog has negative values, which only variance='egarch' allows"
            )
    for term in prior.terms:
        if term.is_scalar and term.support[0] < least.get(term.names[0], -math.inf):
            raise InputError(
                f"the prior of {term.names[0]} must keep it above {least[term.names[0]]}"
            )
