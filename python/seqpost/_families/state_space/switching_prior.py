"""The default prior of a Markov-switching model, and the ordering that numbers its regimes."""

import dataclasses
import math

import numpy as np

from seqpost._ground.types import Floats
from seqpost._model.scaling import coefficient_terms, location_term, typical_level, typical_size
from seqpost._model.series import indexed_names
from seqpost._priors.reading import ordered_term
from seqpost._priors.terms import DIRICHLET, Term, scalar

# The Dirichlet prior's weight on staying in a regime, against one in all for leaving it.
_STAYING_WEIGHT = 4.0


def terms_of_one_regime(
    first_values: Floats, lags: int, regressor_names: list[str], regressors: Floats
) -> list[Term]:
    """Returns the priors of mu, sigma, the lags' coefficients and the regressors', in that order."""
    size = typical_size(first_values)
    coefficients, intercept_shift = coefficient_terms(regressor_names, regressors, size)
    mu = location_term("mu", typical_level(first_values), math.hypot(2 * size, intercept_shift))
    # It vanishes at zero faster than any power, so no regime can collapse onto a few values.
    sigma = scalar("sigma", "invgamma", scale=_error_size(first_values) / 2, a=1.5)
    autoregression = [
        scalar(name, "norm", scale=1.0 if name == "ar_1" else 0.5)
        for name in indexed_names("ar", lags)
    ]
    return [mu, sigma, *autoregression, *coefficients]


def _error_size(values: Floats) -> float:
    """Returns the size of the errors, which for a persistent series is that of its changes."""
    if len(values) <= 2:
        return typical_size(values)
    return min(typical_size(values), typical_size(np.diff(values)))


def transition_terms(regimes: int) -> list[Term]:
    """Returns a prior for each row of the transition matrix, whose last entry is left implicit."""
    weights = np.where(np.eye(regimes), _STAYING_WEIGHT, 1 / (regimes - 1)).tolist()
    if regimes == 2:
        return [scalar(f"p_{i + 1}1", "beta", a=a, b=b) for i, (a, b) in enumerate(weights)]
    return [
        Term(tuple(f"p_{i + 1}{j + 1}" for j in range(regimes - 1)), DIRICHLET, {"alpha": row})
        for i, row in enumerate(weights)
    ]


def order_regimes(terms: list[Term], switching: list[list[str]], regimes: int) -> list[Term]:
    """Returns the terms with the first switching parameter constrained to rise with the regime.

    `switching` has each such parameter's names in the regimes. The ordering leaves log ML unchanged
    only if the prior treats the regimes alike, so any other prior is returned as it is.
    """
    if not (_parameters_are_alike(terms, switching) and _transitions_are_alike(terms[-regimes:])):
        return terms
    first = next(i for i, term in enumerate(terms) if term.names[0] == switching[0][0])
    end = first + regimes
    return [*terms[:first], ordered_term(terms[first:end]), *terms[end:]]


def _parameters_are_alike(terms: list[Term], switching: list[list[str]]) -> bool:
    """Says whether each switching parameter has the same independent prior in every regime."""
    laws = {term.names[0]: dataclasses.replace(term, names=()) for term in terms if term.is_scalar}
    return all(
        name in laws and laws[name] == laws.get(names[0]) for names in switching for name in names
    )


def _transitions_are_alike(rows: list[Term]) -> bool:
    """Says whether renumbering the regimes leaves the transition matrix's prior as it is."""
    if all(row.family == DIRICHLET for row in rows):
        weights = np.array([row.arguments["alpha"] for row in rows])
        staying, leaving = np.diag(weights), weights[~np.eye(len(rows), dtype=bool)]
        return not (np.ptp(staying) or np.ptp(leaving))
    if len(rows) == 2 and all(row.is_scalar and "of" not in row.arguments for row in rows):
        # The parameters are p_11 and p_21, so the chances of staying are p_11 and 1 - p_21.
        grid = np.linspace(0.01, 0.99, 50)
        return bool(np.allclose(rows[0].log_density(grid), rows[1].log_density(1 - grid)))
    return False
