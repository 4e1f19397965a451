"""The EGARCH of Durham and Geweke (2013), whose likelihood is in models/egarch.cu."""

import math
from collections.abc import Mapping
from typing import Annotated, Any

import numpy as np
from scipy.special import expit

from seqpost._ground.check import Check
from seqpost._ground.errors import whole_number
from seqpost._ground.types import Floats
from seqpost._model.abilities import HasResiduals
from seqpost._model.compiled import CompiledModel
from seqpost._model.series import SingleSeries, indexed_names
from seqpost._model.sources import BuiltIn
from seqpost._model.stored_fields import Stored
from seqpost._model.ties import tie_warnings, ties_are_from_ticks
from seqpost._priors.prior import Prior
from seqpost._priors.reading import expand_kinds, override_terms
from seqpost._readers.suspects import scale_warnings, suspect_warnings
from seqpost._results.abilities import Presented

from . import egarch_prior
from .command_line import EgarchSpec

# Below this theta3, alpha is under -0.95, and volatility alternates from day to day.
_ALTERNATING_THETA3 = math.atanh(-0.95)
# A fit warns if more than this share of the posterior lies there.
_MOST_ALTERNATING = 0.05
# It also warns of a residual of more standard deviations than this.
_LARGEST_RESIDUAL = 10
# Each residual is judged by its median over so many draws.
_RESIDUAL_DRAWS = 16

_NARROW_PEAKS = (
    "alpha near -1, where volatility alternates from day to day and meets an extreme return "
    "by luck. The likelihood has countless narrow peaks there, so log ML may be too low, and "
    "by far. Its NSE is withheld. Give the errors heavier tails, as components=2 does."
)
_BOUNDED_WIDTHS = "so the default prior keeps the components' widths within a factor of 12"


class _Egarch(SingleSeries, HasResiduals, Presented):
    """The inner model of `EGARCH`. Its parameters are the paper's thetas."""

    source = BuiltIn("egarch")
    functions = ("log_volatility", "skewness", "loss_probability")
    precision = "mixed"
    is_return = True

    factors: Annotated[int, Stored("factors")]
    components: Annotated[int, Stored("components")]
    # The value of y that is a return of 100%. The kernel needs it for the probability of a 3% loss.
    return_unit: Annotated[float, Stored("unit")] = 1.0

    def title(self) -> str:
        factors = (
            "1 volatility factor" if self.factors == 1 else f"{self.factors} volatility factors"
        )
        errors = "normal errors" if self.components == 1 else f"{self.components} normal components"
        return f"EGARCH with {factors} and {errors}"

    def kernel_data(self) -> tuple[Floats, Floats]:
        return self.rows, np.array([self.return_unit])

    def checks(self, theta: Floats) -> list[Check]:
        """Looks for the spurious peaks that an outlier makes when the errors are normal."""
        if self.components > 1:
            # One of the components then takes the outliers.
            return []
        theta3 = theta[2 : 2 + self.factors]
        alternating_share = (theta3 < _ALTERNATING_THETA3).any(axis=0).mean()
        alternating_warning = f"The posterior has {_NARROW_PEAKS}"
        sizes = np.median(abs(self.residuals(theta[:, :_RESIDUAL_DRAWS])), axis=1)
        worst = int(np.nan_to_num(sizes).argmax())
        outlier_warning = (
            f"Observation {worst + 1:,} is {sizes[worst]:.0f} standard deviations out, which normal "
            f"errors cannot explain. That favours {_NARROW_PEAKS}"
        )
        return [
            Check(
                "alternating",
                self.size,
                alternating_share,
                _MOST_ALTERNATING,
                alternating_warning,
                withholds=True,
            ),
            Check(
                "largest_residual",
                worst + 1,
                sizes[worst],
                _LARGEST_RESIDUAL,
                outlier_warning,
                withholds=True,
            ),
        ]

    def residuals(self, theta: Floats) -> Floats:
        mean = self.natural(theta)["theta1"] / 1000
        log_volatility = self.function_paths(theta)[0]
        return np.asarray((self.rows[:, :1] - mean) * np.exp(-log_volatility))

    def reported(self, natural: dict[str, Floats]) -> dict[str, Floats]:
        """Returns the parameters of the model's equations, in place of the thetas."""

        def of_kind(kind: str) -> Floats:
            return np.array([row for name, row in natural.items() if name.startswith(f"{kind}_")])

        by_stem = {
            "alpha": np.tanh(of_kind("theta3")),
            "beta": np.exp(of_kind("theta4")),
            "gamma": of_kind("theta5"),
        }
        if self.components > 1:
            weights = expit(2 * of_kind("theta6"))
            weights /= weights.sum(axis=0)
            # The mixture is shifted and scaled to have mean zero and variance one.
            means = of_kind("theta7") - (weights * of_kind("theta7")).sum(axis=0)
            sds = np.exp(of_kind("theta8"))
            scale = (weights * (means**2 + sds**2)).sum(axis=0) ** -0.5
            by_stem |= {"p": weights, "mu": scale * means, "sigma": scale * sds}
        reported = {"mu_y": natural["theta1"] / 1000, "sigma_y": np.exp(natural["theta2"])}
        for stem, rows in by_stem.items():
            reported |= dict(zip(indexed_names(stem, len(rows)), rows, strict=True))
        return reported

    def choose_prior(self, changes: Mapping[Any, Any] | None, adapt: bool) -> tuple[str, ...]:
        """Sets the prior and its notes, and returns any warning about tied returns."""
        values = self.known_values()
        unit = egarch_prior.daily_unit(values, self.dates)
        self.return_unit = egarch_prior.unit_of_losses(values, unit)
        ties: tuple[str, ...] = ()
        if self.components > 1:
            ending = _BOUNDED_WIDTHS if adapt else "or nearly"
            ties = tie_warnings(values, f"A component would collapse onto them, {ending}.")

        names = egarch_prior.names_by_kind(self.factors, self.components)
        table = egarch_prior.adapted_table(values, unit) if adapt else egarch_prior.TABLE_1
        scaled = ["theta1", "theta2"] if adapt and unit is None else []
        bounded = names["theta8"] if adapt and ties else []
        defaults = egarch_prior.default_terms(names, table, has_ties=bool(bounded))
        # The paper's thetas are already transformed, and it rejects beyond theta8's bound.
        prior = Prior(override_terms(defaults, expand_kinds(changes, names)), transformed=False)
        self.set_prior(prior, defaults, from_first_rows=scaled, from_all_rows=bounded)
        self.exchangeable = [
            [list(block) for block in zip(*(names[kind] for kind in kinds), strict=True)]
            for kinds in (egarch_prior.FACTOR_KINDS, egarch_prior.COMPONENT_KINDS)
        ]

        unchanged = {term.names[0] for term in defaults if term in prior.terms}
        if adapt and "theta2" in unchanged:
            self.default_notes = egarch_prior.notes_on_units(values, unit, self.dates is not None)
        if bounded and unchanged.issuperset(bounded) and ties_are_from_ticks(values):
            # The data are sound and the prior allows for the ties, so a note is enough.
            self.add_note(f"Some returns are zero because prices are rounded, {_BOUNDED_WIDTHS}.")
            return ()
        return ties

    def prior_median_volatility(self) -> float:
        """Returns the median of sigma_y under the prior, from a fixed set of draws."""
        log_volatilities = self.prior.draw(255, np.random.default_rng(0))[1]
        # The cap keeps an absurd prior from overflowing.
        return math.exp(min(np.median(log_volatilities), 100))


class EGARCH(CompiledModel):
    """The EGARCH model of Durham and Geweke (2013), for returns.

    Log volatility is a sum of factors, and the errors are a mixture of normals.

    Args:
        y: the returns. A Series keeps its dates.
        factors: the number of volatility factors (K), from 1 to 4.
        components: the number of normals in the errors' mixture (I), from 1 to 4.
        prior: changes to the prior of the paper's Table 1. "theta3_1" names one parameter, and
            "theta3" names all of that kind.
        adapt_prior: whether to convert that prior for daily percentages, scale it to returns that
            are not daily, and bound it where many returns are exactly zero.
        missing: "raise" refuses a row with a missing value. "drop" leaves such rows out, and the
            fit says how many.

    Examples:
        >>> import seqpost as sp
        >>> model = sp.EGARCH(sp.datasets.sp500(), factors=2, components=3)
        >>> model.name, len(model.parameter_names)
        ('egarch_23', 17)
    """

    __module__ = "seqpost"
    _kind = _Egarch
    command_line = EgarchSpec()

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
        model.factors = whole_number("factors", factors, 1, 4)
        model.components = whole_number("components", components, 1, 4)
        model.name = model.entry = f"egarch_{model.factors}{model.components}"
        model.read(y, missing)
        ties = model.choose_prior(prior, adapt_prior)
        values = model.known_values()
        model.warnings += scale_warnings(values, model.prior_median_volatility())
        model.warnings += suspect_warnings(values, model.dates) + ties
