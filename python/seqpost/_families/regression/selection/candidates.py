"""Offers a regression's terms as candidates, and chooses how their subsets are weighed."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from seqpost._ground.errors import InputError
from seqpost._ground.types import Floats
from seqpost._selection.blocks import FIXED
from seqpost._selection.candidates import Candidates, Evidence, HasCandidates, Subsets

from ..analysis import predictions
from ..analysis.posterior import NaturalDraws
from ..smooths import HasSmooths
from ..standardising import correlations, could_be_copies
from .narrowing import without_columns
from .normal import NormalEvidence, has_normal_prior
from .terms import read_terms, require_independent
from .zellner import ZellnerEvidence

# The simulator's work grows with about the fourth power of the number of candidates.
_MOST_CANDIDATES = 120


class SelectsTerms(HasSmooths, HasCandidates):
    """A regression among whose terms `select` can choose."""

    def candidates(self, always: Sequence[str]) -> Candidates:
        if not self.recipe:
            raise InputError("select chooses among a formula's terms, so build the model from one")
        return RegressionCandidates(self, always)

    def predict_from_draws(
        self, natural: Floats, seed: int, data: Any, level: float, groups: str
    ) -> pd.DataFrame:
        return predictions.predict(self, NaturalDraws(natural, seed), data, level, groups)


class RegressionCandidates(Candidates):
    """The terms of a formula. Its intercept, offset and group terms are in every model."""

    model: HasSmooths

    def __init__(self, model: HasSmooths, always: Sequence[str]) -> None:
        terms = read_terms(model, always)
        free = [term for term in terms if term.is_free]
        if not free:
            raise InputError(
                "there is no term to choose: the formula has none that is not in always"
            )
        if len(free) > _MOST_CANDIDATES:
            raise InputError(
                f"there are too many terms: {len(free):,} candidates, and the limit is "
                f"{_MOST_CANDIDATES}. Leave some out, or name them in always="
            )
        require_independent(model, terms)
        self.model = model
        self.terms = [term.name for term in terms]
        self.is_free = np.array([term.is_free for term in terms])
        self.parts = np.array([[other.name in term.needs for other in free] for term in free])

        by_column = {column: number for number, term in enumerate(free) for column in term.columns}
        self._column_owners = np.array([by_column.get(column, FIXED) for column in model.columns])
        # A multinomial logit has one equation's coefficients after another's.
        names = model.coefficient_names()
        pairs = zip(names, np.resize(self._column_owners, len(names)).tolist(), strict=True)
        self.owners = {name: owner for name, owner in pairs if owner != FIXED}
        self.coefficients = [name for name in names if name not in model.wiggly_names()]
        self.notes = [*model.notes(), *self._notes_on_priors()]

    def narrowed(self, subset: Subsets) -> HasSmooths:
        is_dropped = ~subset[self._column_owners] & (self._column_owners != FIXED)
        return without_columns(self.model, set(np.array(self.model.columns)[is_dropped]))

    def closed_form(self) -> Evidence | None:
        model = self.model
        if model.law != "linear_normal" or model.has_groups or model.smooths:
            return None
        g, terms = model.scaling["g"], model.prior.terms
        has_flat_sigma = terms[-1].family == "gamma" and "sigma2" in model.scaling["terms"]
        if g and has_flat_sigma and terms[0].variance and model.columns[0] == "Intercept":
            return ZellnerEvidence(model, self._column_owners, g)
        return NormalEvidence(model, self._column_owners) if has_normal_prior(model) else None

    def likeness(self) -> Floats:
        """Returns the largest squared partial correlation between two terms' columns."""
        x = self.model.as_if_repeated(self.model.regressors(self.model.rows))
        precision = np.linalg.inv(correlations(x))
        partial = precision**2 / np.outer(precision.diagonal(), precision.diagonal())
        is_free = self._column_owners != FIXED
        likeness, owners = np.zeros(self.parts.shape), self._column_owners[is_free]
        np.maximum.at(likeness, (owners[:, None], owners), partial[np.ix_(is_free, is_free)])
        return likeness

    def residual_dof(self) -> float | None:
        if not self.model.law.startswith(("linear", "tobit")):
            return None
        return float(self.model.weights().sum()) - len(self.model.columns)

    def _notes_on_priors(self) -> list[str]:
        """Says where a subset's prior is not simply the full model's on the terms that it keeps."""
        model, notes = self.model, []
        if g := model.scaling["g"]:
            notes.append(f"Each model has its own GPrior({g!r}).")
        plain = model.without_smooths()
        if not set(plain.coefficient_names()) & set(model.scaling["terms"]):
            return notes
        if model.scaling_row_count < model.size:
            notes.append(
                "Those first rows scale every model's prior, though alone a smaller one might take fewer."
            )
        suspects = could_be_copies(correlations(plain.defaults().coefficients.scaling_regressors))
        if suspects.any():
            notes.append(
                f"The columns {', '.join(np.array(plain.columns)[suspects])} are nearly copies of "
                "others. The default prior of such a column is wider in a model that holds what it "
                "copies, as it is in any fit."
            )
        return notes
