"""The registration of models/egarch.cu."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from seqpost._ground.check import Check
from seqpost._ground.errors import whole_number
from seqpost._ground.types import Floats
from seqpost._model.abilities import HasResiduals
from seqpost._model.compiled import BuiltIn, CompiledModel
from seqpost._model.scaling import SCALING_ROWS, mean_scale, typical_size
from seqpost._model.series import Series
from seqpost._model.ties import are_from_ticks, tie_warnings
from seqpost._priors.prior import Prior
from seqpost._priors.reading import by_kind, overridden
from seqpost._priors.terms import Term, scalar
from seqpost._readers.suspects import scale_warnings, suspect_warnings

_TICKS = (
    "Some returns are zero because prices are rounded, so the default prior keeps the components' "
    "widths within a factor of 12."
)
# Table 1 of the paper: the mean and standard deviation of each theta.
_TABLE_1 = {
    1: (0.0, 1.0),
    2: (math.log(0.01), 1.0),
    3: (math.atanh(0.95), 1.0),
    4: (math.log(0.1), 1.0),
    5: (0.0, 0.2),
    6: (0.0, 1.0),
    7: (0.0, 1.0),
    8: (0.0, 1.0),
}
_OF_FACTORS = (3, 4, 5)
# The first of each block is the key that labels are ordered by: persistence, and scale.
_OF_COMPONENTS = (8, 6, 7)
_ALTERNATES = math.atanh(-0.95)
_LARGEST_RESIDUAL = 10
# The sizes of daily returns, as fractions. Without dates, a larger one may well be a month's.
_CALMEST, _WILDEST, _WILDEST_UNDATED = 0.001, 0.06, 0.025
# Other returns are taken to be percentages above this size.
_PERCENT = 0.2


class _Egarch(Series, HasResiduals):
    is_return = True
    source = BuiltIn("egarch")
    functions = ("log_volatility", "skewness", "loss_probability")
    precision = "mixed"

    def kernel_data(self) -> tuple[Floats, Floats]:
        return self.rows, np.array([self.options.get("unit", 1.0)])

    def checks(self, theta: Floats) -> list[Check]:
        if self.options["components"] > 1:  # Then a component takes the outliers.
            return []
        alternating = (theta[2 : 2 + self.options["factors"]] < _ALTERNATES).any(axis=0).mean()
        sizes = np.median(abs(self.residuals(theta[:, :16])), axis=1)
        worst = int(np.nan_to_num(sizes).argmax())
        peaks = (
            "alpha near -1, where volatility alternates from day to day and meets an extreme return "
            "by luck. The likelihood has countless narrow peaks there, so log ML may be too low, and "
            "by far. Give the errors heavier tails, as components=2 does."
        )
        outlier = (
            f"Observation {worst + 1:,} is {sizes[worst]:.0f} standard deviations out, which normal "
            f"errors cannot explain. That favours {peaks}"
        )
        return [
            Check("alternating", self.size, alternating, 0.05, f"The posterior has {peaks}"),
            Check("largest_residual", worst + 1, sizes[worst], _LARGEST_RESIDUAL, outlier),
        ]

    def residuals(self, theta: Floats) -> Floats:
        mean = self.natural(theta)["theta1"] / 1000
        return np.asarray((self.rows[:, :1] - mean) * np.exp(-self.function_paths(theta)[0]))

    def reported(self, natural: dict[str, Floats]) -> dict[str, Floats]:
        def stacked(kind: int) -> Floats:
            return np.array([v for name, v in natural.items() if name.startswith(f"theta{kind}_")])

        families = {"alpha": np.tanh(stacked(3)), "beta": np.exp(stacked(4)), "gamma": stacked(5)}
        if self.options["components"] > 1:
            p = expit(2 * stacked(6))
            p /= p.sum(axis=0)
            mu, sigma = stacked(7) - (p * stacked(7)).sum(axis=0), np.exp(stacked(8))
            c = (p * (mu**2 + sigma**2)).sum(axis=0) ** -0.5
            families |= {"p": p, "mu": c * mu, "sigma": c * sigma}
        reported = {"mu_y": natural["theta1"] / 1000, "sigma_y": np.exp(natural["theta2"])}
        for family, rows in families.items():
            reported |= {f"{family}_{i + 1}": row for i, row in enumerate(rows)}
        return reported


class EGARCH(CompiledModel):
    """The EGARCH model of Durham and Geweke (2013).

    Args:
        y: the returns; a Series' dates are kept.
        factors: the number of volatility factors (K), 1 to 4.
        components: the number of normals in the errors' mixture (I), 1 to 4.
        prior: changes to Table 1's prior. "theta3_1" names one parameter, and "theta3" all of
            that kind.
        adapt_prior: convert that prior for daily percentages, scale it to returns that are not
            daily, and bound it where many returns are exactly zero.
        missing: "drop" leaves out rows with a missing value, and the fit says how many.
    """

    __module__ = "seqpost"

    _kind = _Egarch

    def __init__(
        self,
        y: Any,
        factors: int = 1,
        components: int = 1,
        *,
        prior: Mapping[Any, Any] | None = None,
        adapt_prior: bool = True,
        missing: str = "raise",
    ) -> None:
        model = self._inner = _Egarch()
        factors = whole_number("factors", factors, 1, 4)
        components = whole_number("components", components, 1, 4)
        model.name = model.entry = f"egarch_{factors}{components}"
        model.read(y, missing)
        model.options |= {"factors": factors, "components": components}
        values = model.known_values()
        size, unit = typical_size(values), _daily_unit(values, model.dates)
        model.options["unit"] = max(unit or (100.0 if size > _PERCENT else 1.0), 1.0)
        table, is_scaled = dict(_TABLE_1), adapt_prior and unit is None
        if is_scaled:
            table |= {1: (0.0, 1000 * mean_scale(values)), 2: (math.log(size), 1.0)}
        elif adapt_prior and unit:
            table |= {1: (0.0, unit), 2: (math.log(0.01 * unit), 1.0)}
        held = (
            "so the default prior keeps the components' widths within a factor of 12"
            if adapt_prior
            else "or nearly"
        )
        ties = tie_warnings(values, f"A component would collapse onto them, {held}.") * (
            components > 1
        )

        kinds = {"theta1": ["theta1"], "theta2": ["theta2"]}
        for kind in range(3, 9):
            count = factors if kind in _OF_FACTORS else components
            kinds[f"theta{kind}"] = [f"theta{kind}_{i + 1}" for i in range(count)]
        defaults = [
            _default(name, table, bool(ties and adapt_prior))
            for names in kinds.values()
            for name in names
        ]
        # The paper's thetas are already transformed, and it rejects beyond theta8's bound.
        chosen = Prior(overridden(defaults, by_kind(prior, kinds)), transformed=False)
        bounded = kinds["theta8"] if ties and adapt_prior else ()
        model.set_prior(defaults, chosen, ("theta1", "theta2") if is_scaled else (), bounded)
        if adapt_prior and defaults[1] in chosen.terms:
            model.options["notes"] = _reading_notes(size, unit, model.dates is not None)
        is_bounded = bounded and all(t in chosen.terms for t in defaults if t.names[0] in bounded)
        if is_bounded and are_from_ticks(values):
            model.options["notes"], ties = [*model.options.get("notes", []), _TICKS], ()
        model.exchangeable = [
            [list(block) for block in zip(*(kinds[f"theta{k}"] for k in of_block), strict=True)]
            for of_block in (_OF_FACTORS, _OF_COMPONENTS)
        ]
        log_sigma = np.median(model.prior.draw(255, np.random.default_rng(0))[1])
        model.warnings += scale_warnings(values, math.exp(min(log_sigma, 100)))
        model.warnings += suspect_warnings(values, model.dates) + ties


def _daily_unit(values: Floats, dates: pd.DatetimeIndex | None) -> float | None:
    """1 for daily fractions and 100 for daily percentages, or None if the returns are not daily."""
    size, wildest = typical_size(values), _WILDEST_UNDATED
    unit = 100.0 ** math.floor(math.log(size / _CALMEST, 100))
    if len(values) < 10:  # So few may be calm or wild by chance.
        return max(unit, 1.0)
    if dates is not None:
        days, wildest = np.median(np.diff(dates.asi8[:SCALING_ROWS])) / 86400e6, _WILDEST
        if not 0.5 < days < 4.5:
            return None
    return unit if size / unit < wildest else None


def _reading_notes(size: float, unit: float | None, has_dates: bool) -> list[str]:
    """Without dates, volatile days look like calm months. The two have different priors."""
    if unit is None:
        advice = (
            "The series has no dates, and is too volatile to be taken for daily returns. If it is "
            "daily, give it its dates or pass adapt_prior=False, for the paper's prior."
        )
        return [] if has_dates else [advice]
    notes = []
    if unit != 1:
        units = "percentages" if unit == 100 else f"{unit:g} times fractions"
        notes.append(f"The returns were taken for {units}, and the paper's prior was converted.")
    if not has_dates and size / unit > 0.015:
        notes.append(
            "The series has no dates, and its size is that of daily returns, so it has the paper's "
            "prior. If it is weekly or monthly, give it its dates, and the prior is scaled to it."
        )
    return notes


def _default(name: str, table: dict[int, tuple[float, float]], is_tied: bool) -> Term:
    if name.startswith("theta8"):  # The bound keeps the likelihood bounded.
        ends = (-1.25, 1.25) if is_tied else (-3.0, math.inf)
        return scalar(name, "truncnorm", *table[8], a=ends[0], b=ends[1])
    return scalar(name, "norm", *table[int(name[5])])
