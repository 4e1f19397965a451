"""What the regression models share: their kernel, its quadrature, and predictions from it."""

import copy
import dataclasses
from collections.abc import Callable

import numpy as np
import pandas as pd

from seqpost import _core
from seqpost._ground.check import Check
from seqpost._ground.types import Floats
from seqpost._model.abilities import Approximate, Grouped, Refinable
from seqpost._model.compiled import Compiled, Variants
from seqpost._model.inner import InnerModel
from seqpost._model.measure import Measure
from seqpost._native.hardware import Device, cpu
from seqpost._priors.terms import NORMAL

from .default_prior import HasDefaultPrior
from .multilevel import quadrature
from .predictor import Predictor

# The file in models/ of each law whose name does not begin with it.
_FILES = {"poisson": "counts", "negative": "counts"} | dict.fromkeys(
    ("weibull", "lognormal", "loglogistic", "exponential"), "survival"
)
# Quadrature takes nodes until the log likelihood errs by this at most draws, and warns above the second.
_QUADRATURE_AIM, _QUADRATURE_LIMIT = 3e-4, 0.01


class Regression(HasDefaultPrior, Refinable, Approximate, Grouped):
    @property
    def source(self) -> Variants:  # type: ignore[override]
        return Variants(_FILES.get(first := self.law.partition("_")[0], first))

    @property
    def most_evaluations(self) -> int:  # type: ignore[override]
        """Quadrature evaluates each row at every node, and about sixteen times to find the peak."""
        layout, usual = self.layout, Compiled.most_evaluations
        if not (layout and layout.is_integrated):
            return usual
        return usual // (
            4
            if layout.rule is None
            else 4 * (16 + len(quadrature.nodes(layout.effects, layout.rule)))
        )

    def resolve_precision(self, precision: str | None) -> str:
        """The peak of a group's effects is found by differences, which need every digit."""
        chosen = super().resolve_precision(precision)
        return "double" if self.layout and self.layout.is_integrated else chosen

    def kernel_data(self) -> tuple[Floats, Floats]:
        if not (layout := self.layout):
            return super().kernel_data()
        own = np.append(self.constants, [0, 0])[:2]
        if layout.is_integrated:
            spans, constants, _ = layout.by_group(self.rows)
            return spans, np.append(own, constants)
        first = len(self.prior.names) - sum(len(b.levels) * len(b.columns) for b in layout.blocks)
        return self.rows, np.append(
            own, layout.sampled_constants(first, [len(b.levels) for b in layout.blocks])
        )

    def reported(self, natural: dict[str, Floats]) -> dict[str, Floats]:
        return self.layout.reported(natural) if self.layout else natural

    def measure(self) -> Measure:
        """Rows with lags have an order. Any others are told apart by their regressors."""
        regressors = dict(zip(self.options["columns"], self.regressors(self.rows).T, strict=True))
        return self.plain_measure(
            weights=self.weights(),
            regressors=None if "history" in self.options else regressors,
            identity=self.row_identity,
        )

    def units(self) -> pd.Series | None:
        if not (self.layout and self.layout.is_integrated):
            return None
        block, last = self.layout.blocks[0], self.layout.by_group(self.rows)[2]
        return pd.Series(last, pd.Index(block.levels, name=block.factor)).sort_values()

    def _with_rule(self, rule: int) -> "Regression":
        assert self.layout
        (other := copy.copy(self)).set_layout(dataclasses.replace(self.layout, rule=rule))
        return other

    def refined(self, posterior: Callable[[InnerModel], Floats]) -> InnerModel:
        """With the fewest nodes that agree with the most."""
        if not self.layout or self.layout.rule is None:
            return self
        theta = posterior(self._with_rule(1))
        finest = self._with_rule(quadrature.FINEST).log_likelihood(
            theta, self.size, cpu(), "double"
        )
        for rule in range(quadrature.FINEST):
            found = (other := self._with_rule(rule)).log_likelihood(
                theta, self.size, cpu(), "double"
            )
            if np.nanquantile(abs(found - finest), 0.75) < _QUADRATURE_AIM:
                break
        return other

    def draws_to_check(self) -> int:
        return 128 if self.layout and self.layout.rule is not None else 0

    def exact_log_likelihood(self, theta: Floats, end: int, device: Device) -> Floats:
        finest = self._with_rule(quadrature.FINEST) if self.draws_to_check() else self
        return finest.log_likelihood(theta, end, device, "double")

    def grid_error(self, theta: Floats) -> Check | None:
        if not self.layout or self.layout.rule is None:
            return None
        used = self.log_likelihood(theta := theta[:, :64], self.size, cpu(), "double")
        error = abs(float(np.mean(self.exact_log_likelihood(theta, self.size, cpu()) - used)))
        warning = (
            f"Quadrature over the group effects errs by about {error:.2g} in the log likelihood, even "
            'with many nodes. Confirm log ML with effects="sampled".'
        )
        return Check("quadrature_error", self.size, error, _QUADRATURE_LIMIT, warning)

    def predictor(self, natural: Floats, device: Device, seed: int, seen: bool = True) -> Predictor:
        return Predictor(self, self.layout or self.plain_layout(), natural, device, seed, seen)

    def outcome_names(self) -> tuple[str, ...]:
        return self.outcomes

    def paths(self, engine: _core.Engine, rows: Floats, step: int, done: int, key: int) -> Floats:
        """Before any data, integrated groups all have new effects."""
        if not self.has_groups:
            return super().paths(engine, rows, step, done, key)
        natural = engine.read(_core.Array.natural, 0, len(self.prior.names))
        found = self.predictor(
            natural.reshape(len(natural), -1), cpu(), key + step, done > 0
        ).outcomes(rows)
        return np.concatenate(list(found)).reshape(len(rows), 1, *natural.shape[1:])

    def means(self, theta: Floats, rows: Floats) -> Floats:
        """(rows, draws), given each group's effects."""
        return np.concatenate(
            list(self.predictor(self.prior.constrain(theta)[0], cpu(), 0).by_row(rows))
        )

    def shows_overdispersion(self) -> bool:
        """Whether one row can tell an effect of its own from the law's noise."""
        return False

    def has_one_peak(self) -> bool:
        """A log-concave likelihood under a normal prior has, and so has the conjugate model."""
        terms = self.prior.terms
        if self.has_groups:
            return False
        if self.law == "linear_normal":
            return terms[0].variance is not None and terms[-1].family == "invgamma"
        concave = self.law.startswith(("logit", "poisson", "probit", "binomial", "exponential"))
        return concave and all(term.family in ("norm", NORMAL) for term in terms)
