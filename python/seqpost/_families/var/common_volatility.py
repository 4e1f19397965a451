"""Connects a VAR with common stochastic volatility to its kernel, models/varsv.cu."""

import dataclasses
import functools
from typing import Any, Self

import numpy as np

from seqpost._ground.types import Floats
from seqpost._model.abilities import Bands, SamplesHiddenPath
from seqpost._model.compiled import Compiled
from seqpost._model.sources import Variants
from seqpost._priors.names import element_names
from seqpost._priors.prior import Prior
from seqpost._priors.terms import scalar

from .draws import Draws
from .inner import InnerVAR
from .system import Hyperparameters, innovation_name, log_variances

# A row of the kernel's costs as much as one plain observation for each so many entries of its factor.
_ENTRIES_PER_OBSERVATION = 16


class CommonVolatility(InnerVAR, SamplesHiddenPath):
    """A VAR whose errors at row t have covariance exp(h_t) Sigma, where h_t = phi h_(t-1) + s e_t.

    Given the path of h, the coefficients and Sigma still integrate out. So the parameters are the
    hyperparameters, phi, s, and a standard normal innovation e_t for each row. No row's density
    depends on a later innovation, and so the same parameters serve any earlier date.
    """

    source = Variants("varsv")
    shown_states = ("volatility",)

    # The prior, which has an innovation for each row.

    def adapt_to_sample(self) -> None:
        self._keep_innovations(self.size)
        super().adapt_to_sample()

    def _keep_innovations(self, count: int) -> None:
        """Gives the prior so many innovations. They come last, after s."""
        terms = list(self.prior.terms)
        others = terms[: [term.names for term in terms].index(("s",)) + 1]
        innovations = [scalar(name, "norm") for name in element_names("e", (count,))]
        self.prior = Prior(others + innovations)

    def known_after(self, size: int) -> Self:
        shorter = self.through(size)
        shorter._keep_innovations(self.size)
        return shorter

    # What the sampler and the kernel need.

    def _kernel_variant(self) -> str:
        return self.source.entry(len(self.outcomes), self.system.width)

    @functools.cached_property
    def _kernel_constants(self) -> Floats:
        """The constants, in the order that the comment at the top of models/varsv.cu gives."""
        system, names = self.system, self.prior.names
        has_sums, has_initial = "mu" in names, "delta" in names
        estimates_psi = f"psi[{self.outcomes[0]}]" in names
        parts: Any = (
            [system.lags, has_sums, has_initial, estimates_psi, "rho" in names, system.calm_size],
            system.precisions(),
            self.psi,
            system.dummy_rows()[[*[has_sums] * system.series_count, has_initial]],
            system.data(),
        )
        return np.asarray(np.concatenate(parts, axis=None))

    @property
    def most_evaluations(self) -> int:  # type: ignore[override]
        """The usual budget, divided by the cost of a row. Each draw weighs every row anew."""
        cost_of_row = max(self.system.width**2 / _ENTRIES_PER_OBSERVATION, 8)
        return int(Compiled.most_evaluations / cost_of_row)

    def _weighted_rows(self) -> int:
        return self.size

    def why_no_gradient(self, with_prior: bool) -> str:
        return Compiled.why_no_gradient(self, with_prior)

    def has_curved_ridges(self) -> bool:
        """The data fix the path, and so tie each innovation to phi and s."""
        return True

    # The path, and the draws that follow from it.

    def hidden_states(self, theta: Floats) -> dict[str, Bands]:
        path = log_variances(self.natural(theta), self.size).T
        return {"volatility": Bands(np.exp(path / 2)), "h": Bands(path)}

    def hyperparameters(
        self, natural: Floats, rng: np.random.Generator, rows_seen: int, end: int
    ) -> Hyperparameters:
        """Draws fresh innovations for the rows after those that were seen, up to `end`.

        With no row seen, it is the sample itself that is simulated, along the path that is given.
        """
        hyperparameters = dict(self.prior.named(natural))
        for row in range(rows_seen or self.size, end):
            hyperparameters[innovation_name(row)] = rng.standard_normal(natural.shape[1])
        return hyperparameters

    def at_usual_volatility(self, draws: Draws) -> Draws:
        """Moves the sample's mean h from the path into Sigma, which changes no row's covariance.

        The data hardly tell a higher path from a larger Sigma, but they do fix the two together.
        """
        mean_h = log_variances(draws.hyperparameters, self.size).mean(axis=1)
        return dataclasses.replace(
            draws,
            hyperparameters={**draws.hyperparameters, "usual_h": mean_h},
            roots=draws.roots * np.exp(mean_h / 2)[:, None, None],
        )

    # How a fit is shown.

    def title(self) -> str:
        return f"{super().title()}, with common volatility"

    def report_facts(self) -> dict[str, str]:
        law = (
            "Every error is multiplied by exp(h / 2), where h is an AR(1) with persistence phi and "
            "innovations of SD s. Responses are to shocks of their size at the sample's mean of h."
        )
        return {**super().report_facts(), "Volatility": law}
