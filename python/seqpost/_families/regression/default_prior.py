"""A regression's default prior: which rows scale it, and how it follows the sample in an update."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from seqpost._data.timeline import TIME
from seqpost._ground.types import Floats
from seqpost._model.compiled import Compiled
from seqpost._priors.prior import Prior
from seqpost._priors.terms import Term

from .coefficients import Coefficients, GPrior, joint_prior
from .first_rows import first_row_count
from .multilevel import priors as group_priors
from .new_rows import TakesNewRows


class Defaults(NamedTuple):
    """What the data say of a prior. `others` may offer one parameter several laws, each of its own family."""

    coefficients: Coefficients
    others: Sequence[Term] = ()


class HasDefaultPrior(TakesNewRows):
    """`options["scaling"]` has the `terms` that its first `rows` scaled, and any g-prior's `g`.

    A fit from a file that lacks that keeps its prior in an update.
    """

    # Whether the default prior takes its units from the outcome, as well as from the regressors.
    is_scaled_by_outcome = False

    def read(self, X: Any, y: Any) -> Floats:
        """Gives only the regressors that scale the prior."""
        regressors = super().read(X, y)
        self._count_first_rows(vars(self).pop("periods"))
        return self.first_rows(regressors)

    def _count_first_rows(self, periods: np.ndarray | None) -> None:
        if periods is None:
            periods = np.arange(self.size) if self.is_ordered() else np.zeros(self.size)
        outcomes = self.rows[:, 0] if self.is_scaled_by_outcome else None
        self.first_count = first_row_count(
            self.regressors(self.rows), outcomes, self.given_weights(), periods
        )

    def first_rows(self, columns: Floats) -> Floats:
        """Those that scale a default prior: the first few if they are in time order, or else all."""
        return self.as_repeated(columns[: self.first_count])

    def coefficients(self, **changes: Any) -> Coefficients:
        """Those of one equation on the sample's regressors, but for the `changes`."""
        x, columns = self.regressors(self.rows), tuple(self.options["columns"])
        usual = Coefficients(columns, self.first_rows(x), self.as_repeated(x), columns, np.eye(1))
        return dataclasses.replace(usual, **changes)

    def defaults(self) -> Defaults:
        """From the rows and the options alone, so that a loaded fit can find them again."""
        return Defaults(self.coefficients())

    def effect_unit(self) -> float:
        """How far a group's effect might move the index."""
        return 2.5

    def set_prior(self, given: Any, terms: list[Term], defaults: Defaults) -> None:
        """`given` is the user's argument, from which the `terms` were made."""
        self.prior, offered = Prior(terms), [*defaults.coefficients.defaults(), *defaults.others]
        self.note_scaling(offered, set(self.prior.names), self.first_count)
        by_key = {_key(term): term.to_tree() for term in offered}
        taken = [term.names[0] for term in terms if by_key.get(_key(term)) == term.to_tree()]
        g = joint.g if isinstance(joint := joint_prior(given), GPrior) else None
        self.options["scaling"] = {"terms": taken, "g": g and float(g), "rows": self.first_count}
        if g:
            self.note_whole_sample("The g-prior")
        if "weights" in self.options.get("extras", ()):
            self.set_layout(self.plain_layout())

    def note_whole_sample(self, what: str) -> None:
        """Says that a part of the model has seen every row, where the default prior has not."""
        if self.first_count < self.size:
            note = f"{what} depends on every row's regressors, so predictive scores take them as given."
            self.options["notes"] = [*self.options.get("notes", []), note]

    def note_first_rows(self, terms: list[str], count: int) -> None:
        """Says that these terms of the formula have seen so many rows, which scores leave out."""
        self.options["scaling"]["rows_of_terms"] = count
        note = f"The formula takes {', '.join(terms)} from the first {count:,} observations."
        self.options["notes"] = [*self.options.get("notes", []), note]

    def default_spreads(self) -> list[Term]:
        """The default prior of each SD of the group effects."""
        if not ((layout := self.layout) and layout.blocks):
            return []
        names = [name for block in layout.blocks for name in group_priors.sd_names(block)]
        values = self.as_repeated(self.rows[:, layout.head + 2 : layout.width : 2])
        return [
            group_priors.default_sd(name, column, self.effect_unit())
            for name, column in zip(names, values.T, strict=True)
        ]

    def notes(self) -> list[str]:
        scaling = self.options.get("scaling", {})
        taken = [term for term in self.prior.terms if term.names[0] in scaling.get("terms", ())]
        return super().notes() + group_priors.default_notes(taken, scaling.get("correlated", []))

    def extended(self, new: Any, overlap: int | None = None) -> Compiled:
        longer = super().extended(new, overlap)
        assert isinstance(longer, HasDefaultPrior)
        if longer.size > self.size and "scaling" in self.options:
            longer.rescale()
        return longer

    def rescale(self) -> None:
        """Takes the prior that a fresh fit of its rows would have. Dated rows seldom change it."""
        scaling, periods = self.options["scaling"], None
        if self.frame and TIME in self.frame.frame and self.is_ordered():
            periods = self.frame.frame[TIME].to_numpy()[self.frame.places]
        self._count_first_rows(periods)
        if not (scaling["g"] or (scaling["terms"] and self.first_count != scaling["rows"])):
            return
        coefficients, others = self.defaults()
        offered = [*coefficients.defaults(), *others, *self.default_spreads()]
        by_key = {_key(term): term for term in offered if term.names[0] in scaling["terms"]}
        terms = [by_key.get(_key(term), term) for term in self.prior.terms]
        if scaling["g"] and coefficients.names:
            terms[0] = coefficients.g_prior(scaling["g"], terms[0].variance)
        self.prior, changes = Prior(terms), {"rows": self.first_count, "changed_at": self.size}
        self.options = self.options | {"scaling": scaling | changes}
        if scaled := self.options.get("scaled"):
            self.options["scaled"] = scaled | {"rows": self.first_count}

    def scaled_rows(self) -> int:
        """All of them, if lagged outcomes are among regressors that the prior has seen whole."""
        scaling = self.options.get("scaling", {})
        if scaling.get("sees_outcomes"):
            return self.size
        return max(super().scaled_rows(), int(scaling.get("rows_of_terms", 0)))

    def is_ordered(self) -> bool:
        return not self.has_groups and (self.dates is not None or "history" in self.options)

    def has_fixed_past(self) -> bool:
        is_rescaled = self.options.get("scaling", {}).get("changed_at") == self.size
        return not (self.has_groups or is_rescaled)


def _key(term: Term) -> tuple[tuple[str, ...], str]:
    return term.names, term.family
