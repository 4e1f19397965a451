"""Says which member of the GARCH family a model is."""

import dataclasses
from collections.abc import Sequence
from typing import TypedDict

from seqpost._model.series import indexed_names

# These two are in the order of the enums in models/volatility.cu.
RECURSIONS = ("garch", "aparch", "egarch")
ERRORS = ("normal", "t", "skew_t", "ged")
ERRORS_IN_WORDS = {"normal": "normal", "t": "Student-t", "skew_t": "skewed t", "ged": "GED"}

# By the start of a model's name.
_FAMILIES_IN_WORDS = {
    "garch": "GARCH",
    "gjr": "GJR-GARCH",
    "aparch": "APARCH",
    "nelson": "Nelson's EGARCH",
}


class StoredForm(TypedDict):
    """A `Form` as a file holds it."""

    variance: str
    p: int
    q: int
    asymmetric: bool
    errors: str
    ar: int
    ma: int
    in_mean: bool
    exog: list[str]
    variance_exog: list[str]


@dataclasses.dataclass(frozen=True)
class Form:
    """The arguments of `GARCH` that choose the likelihood. The regressors are given by name."""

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
    def template_arguments(self) -> tuple[int, ...]:
        """The arguments of the template in models/volatility.cu."""
        recursion = RECURSIONS.index(self.variance), self.p, self.q, self.asymmetric
        mean = self.ar, self.ma, self.in_mean, len(self.exog)
        return *recursion, ERRORS.index(self.errors), *mean, len(self.variance_exog)

    @property
    def is_basic(self) -> bool:
        """Whether this is GARCH(1,1) or GJR(1,1), with a constant mean and normal or t errors."""
        basic = Form(asymmetric=self.asymmetric, errors=self.errors)
        return self == basic and self.errors in ("normal", "t")

    @property
    def _family(self) -> str:
        if self.variance == "garch":
            return "gjr" if self.asymmetric else "garch"
        return "nelson" if self.variance == "egarch" else "aparch"

    @property
    def name(self) -> str:
        """The model's name in tables and files, such as gjr(2,1)_t_arma(1,0)."""
        order = "" if (self.p, self.q) == (1, 1) else f"({self.p},{self.q})"
        parts = [self._family + order, self.errors]
        if self.ar or self.ma:
            parts.append(f"arma({self.ar},{self.ma})")
        if self.in_mean:
            parts.append("in_mean")
        if self.exog or self.variance_exog:
            parts.append("x")
        return "_".join(parts)

    @property
    def title(self) -> str:
        """The model in words, such as "GJR-GARCH(1,1) with Student-t errors"."""
        features = [f"{ERRORS_IN_WORDS[self.errors]} errors"]
        if self.ar or self.ma:
            features.append(f"an ARMA({self.ar},{self.ma}) mean")
        if self.in_mean:
            features.append("volatility in the mean")
        if self.exog or self.variance_exog:
            features.append("regressors")
        *others, last = features
        listed = f"{', '.join(others)} and {last}" if others else last
        return f"{_FAMILIES_IN_WORDS[self._family]}({self.p},{self.q}) with {listed}"

    @property
    def alpha_names(self) -> list[str]:
        """The coefficients of the lagged shocks: alpha, alpha_2 and so on."""
        return ["alpha", *indexed_names("alpha", self.p)[1:]]

    @property
    def beta_names(self) -> list[str]:
        """The coefficients of the lagged variances: beta, beta_2 and so on. ARCH has none."""
        return ["beta", *indexed_names("beta", self.q)[1:]] if self.q else []

    @property
    def variance_coefficient_names(self) -> list[str]:
        """The coefficients of the regressors in the variance."""
        return [f"variance_{name}" for name in self.variance_exog]
