"""A regression's default prior: which rows scale it, and how it follows the sample in an update."""

import dataclasses
from collections.abc import Sequence
from typing import Annotated, Any, NamedTuple, NotRequired, TypedDict

import numpy as np

from seqpost._data.timeline import TIME
from seqpost._ground.types import Floats
from seqpost._model.compiled import Compiled
from seqpost._model.stored_fields import Stored
from seqpost._priors.prior import Prior
from seqpost._priors.terms import Term

from .coefficients import Coefficients, GPrior, joint_prior
from .first_rows import count_scaling_rows
from .multilevel import priors as group_priors
from .sample import Sample
from .updates import TakesUpdates


class Defaults(NamedTuple):
    """The priors that the data suggest.

    `others` are for the parameters beside the coefficients. They may offer one parameter several
    priors, each from a different family of distributions.
    """

    coefficients: Coefficients
    others: Sequence[Term] = ()


class Scaling(TypedDict):
    """What the prior and the formula took from the data, so that an update can take it again."""

    # The first parameter of each term of the prior that is a default scaled to the data.
    terms: list[str]
    # The g of a g-prior, or the name of its distribution. Such a prior is defined by all the rows.
    g: float | str | None
    # How many first rows scaled those terms.
    rows: int
    # How many first rows the formula's own terms, such as scale(x), learnt from.
    rows_of_terms: NotRequired[int]
    # Whether the prior or the formula has seen every outcome, as a g-prior on lagged outcomes has.
    sees_outcomes: NotRequired[bool]
    # The grouping factors whose correlations have the default prior.
    correlated: NotRequired[list[str]]
    # The sample's size when an update last changed the prior.
    changed_at: NotRequired[int]


class HasDefaultPrior(TakesUpdates):
    """A regression whose prior is scaled to the data, except where the user states it."""

    # Copies of a model share this record, so assign a new one to change it.
    scaling: Annotated[Scaling, Stored("scaling")] = Scaling(terms=[], g=None, rows=0)
    # How many first rows scale the default prior now. Without an order of time, it is all of them.
    scaling_row_count: int
    # Whether the default prior takes its units from the outcome, as well as from the regressors.
    is_scaled_by_outcome = False

    # What each kind of outcome may change.

    def defaults(self) -> Defaults:
        """Returns the default priors. They use only what a file keeps, so a loaded fit can rescale."""
        return Defaults(self.coefficients())

    def effect_unit(self) -> float:
        """Returns how far a group's effect might move the linear predictor."""
        return 2.5

    # Setting the prior.

    def read(self, sample: Sample) -> None:
        super().read(sample)
        self._count_scaling_rows(sample.periods)

    def _count_scaling_rows(self, periods: np.ndarray | None) -> None:
        if periods is None:
            periods = np.arange(self.size) if self.is_ordered() else np.zeros(self.size)
        outcomes = self.rows[:, 0] if self.is_scaled_by_outcome else None
        regressors = self.rows[:, [places[0] for places in self.regressor_places().values()]]
        self.scaling_row_count = count_scaling_rows(regressors, outcomes, self.weights(), periods)

    def scaling_rows(self, values: Floats) -> Floats:
        """Returns the rows of these columns that scale a default prior, with their weights applied."""
        return self.as_if_repeated(values[: self.scaling_row_count])

    def scaling_regressors(self) -> Floats:
        return self.scaling_rows(self.regressors(self.rows))

    def coefficients(self, **changes: Any) -> Coefficients:
        """Returns the coefficients with their usual default prior, but for the `changes`."""
        usual = Coefficients(
            names=self.coefficient_names(),
            columns=tuple(self.columns),
            scaling_regressors=self.scaling_regressors(),
            all_regressors=self.as_if_repeated(self.regressors(self.rows)),
            between_equations=np.eye(1),
            observations=float(self.weights().sum()),
        )
        return dataclasses.replace(usual, **changes)

    def default_sds(self) -> list[Term]:
        """Returns the default prior of each SD of the group effects."""
        if not (self.layout and self.has_groups):
            return []
        names = [name for block in self.blocks for name in group_priors.sd_names(block)]
        values = self.as_if_repeated(self.rows[:, self.layout.value_columns])
        return [
            group_priors.default_sd(name, column, self.effect_unit())
            for name, column in zip(names, values.T, strict=True)
        ]

    def set_prior(self, given: Any, terms: list[Term], defaults: Defaults) -> None:
        """Takes the `terms`, which came from the user's `given` prior, and notes which are defaults."""
        self.prior = Prior(terms)
        offered = [*defaults.coefficients.default_terms(), *defaults.others]
        self.note_scaling(offered, set(self.prior.names), self.scaling_row_count)
        offered_trees = {term.slot: term.to_tree() for term in offered}
        taken = [term.names[0] for term in terms if offered_trees.get(term.slot) == term.to_tree()]
        joint = joint_prior(given)
        g = joint.g if isinstance(joint, GPrior) else None
        self.scaling = Scaling(terms=taken, g=g, rows=self.scaling_row_count)
        if g:
            self.note_whole_sample("The g-prior")
        if self.has_weights:
            self.set_layout(self.layout_without_groups())

    # Telling the user.

    def note_whole_sample(self, subject: str) -> None:
        """Notes that a part of the model has seen every row, if the default prior has not."""
        if self.scaling_row_count < self.size:
            self.add_note(
                f"{subject} depends on every row's regressors, so predictive scores take them as given."
            )

    def note_early_terms(self, terms: list[str], count: int) -> None:
        """Notes that these terms of the formula have seen so many first rows, which scores leave out."""
        self.scaling = self.scaling | {"rows_of_terms": count}
        self.add_note(
            f"The formula takes {', '.join(terms)} from the first {count:,} observations."
        )

    def notes(self) -> list[str]:
        defaults = [term for term in self.prior.terms if term.names[0] in self.scaling["terms"]]
        of_groups = group_priors.default_notes(defaults, self.scaling.get("correlated", []))
        if self.layout and self.layout.blocks:
            of_groups = [self.layout.describe_route(), *of_groups]
        return super().notes() + of_groups

    def scaled_rows(self) -> int:
        if self.scaling.get("sees_outcomes"):
            return self.size
        return max(super().scaled_rows(), self.scaling.get("rows_of_terms", 0))

    # Updating.

    def is_ordered(self) -> bool:
        return not self.has_groups and (self.dates is not None or self.lag_history is not None)

    def has_fixed_past(self) -> bool:
        was_just_rescaled = self.scaling.get("changed_at") == self.size
        return not (self.has_groups or was_just_rescaled)

    def extended(self, new: Any, overlap: int | None = None) -> Compiled:
        longer = super().extended(new, overlap)
        assert isinstance(longer, HasDefaultPrior)
        if longer.size > self.size:
            longer.rescale_prior()
        return longer

    def rescale_prior(self) -> None:
        """Takes the prior that a fresh fit of these rows would have. Dated rows seldom change it."""
        g, scaled_terms = self.scaling["g"], self.scaling["terms"]
        if not (g or scaled_terms):
            return
        periods = None
        if self.frame and TIME in self.frame.frame and self.is_ordered():
            periods = self.frame.frame[TIME].to_numpy()[self.frame.places]
        self._count_scaling_rows(periods)
        count = self.scaling_row_count
        if not g and count == self.scaling["rows"]:
            return

        coefficients, others = self.defaults()
        offered = [*coefficients.default_terms(), *others, *self.default_sds()]
        rescaled = {term.slot: term for term in offered if term.names[0] in scaled_terms}
        terms = [rescaled.get(term.slot, term) for term in self.prior.terms]
        if g and coefficients.names:
            terms[0] = coefficients.g_prior(g, terms[0].variance)
        self.prior = Prior(terms)
        self.scaling = self.scaling | {"rows": count, "changed_at": self.size}
        if self.scaled_prior:
            self.scaled_prior = self.scaled_prior | {"rows": count}
