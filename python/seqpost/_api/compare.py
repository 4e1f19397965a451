"""Bayes factors and model probabilities."""

import html
import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from seqpost._ground.check import warnings_of
from seqpost._ground.errors import InputError
from seqpost._ground.text import printable
from seqpost._model.compiled import default_burn_in
from seqpost._model.model import Model, inner_model
from seqpost._results import agreement, comparison, forecast
from seqpost._results.display.plots import bayes_factors
from seqpost._results.display.summary import shown_forecast

from .fit import Fit, inner_fit
from .many import sample_many

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Comparison(pd.DataFrame):
    """A DataFrame with a row for each model, best first. `fits` holds the fits by name."""

    __module__ = "seqpost"

    _metadata: ClassVar[list[str]] = ["fits"]
    fits: dict[str, Fit]

    def _remarks(self) -> list[str]:
        lines = [
            f"Warning for {name}: {sentence}"
            for name, sentences in self.attrs.get("warnings", {}).items()
            for sentence in sentences
        ]
        return [printable(line) for line in (*lines, *self.attrs.get("notes", []))]

    def __repr__(self) -> str:
        return "\n".join([super().__repr__(), *self._remarks()])

    def _repr_html_(self) -> str:
        remarks = (f"<p>{html.escape(line)}</p>" for line in self._remarks())
        return "\n".join([self.to_html(), *remarks])

    def plot_bayes_factors(self) -> "Figure":
        """Each model's cumulative log Bayes factor against the best, through the sample."""
        records = {name: inner_fit(self.fits[name]) for name in self.index}
        return bayes_factors(comparison.paired_scores(records))

    def diebold_mariano(self, against: str | None = None) -> pd.DataFrame:
        """Tests whether each model's log scores differ from those of one, by default the best.

        `difference` is the mean for an observation after the burn-in, and `p_value` is two-sided.
        """
        records = {name: inner_fit(self.fits[name]) for name in self.index}
        return comparison.diebold_mariano(records, self.index[0] if against is None else against)

    def forecast(self, horizon: int = 1, **options: Any) -> pd.DataFrame:
        """As `Fit.forecast`, averaged over the models by their probabilities."""
        records = [inner_fit(self.fits[name]) for name in self.index]
        return shown_forecast(
            forecast.averaged(records, forecast.Request(horizon, **options)), records[0]
        )


def compare(fits: Mapping[str, Fit | Model], **options: Any) -> Comparison:
    """Compares models of the same data, taken as equally probable beforehand.

    Models that differ in their observations, or in how they measure them, are refused.
    `log_bayes_factor` is against the best, and each figure is followed by its `_nse`.
    `failed_checks` counts each fit's, and their warnings are printed under the table.
    Models are first fitted by `sample_many(models, **options)`, which spreads them over a Dask
    `client`.
    """
    if (
        not isinstance(fits, Mapping)
        or not fits
        or not all(isinstance(f, Fit | Model) for f in fits.values())
    ):
        raise InputError("compare takes a mapping of names to fits or models, with at least one")
    entries = {n: inner_fit(e) if isinstance(e, Fit) else inner_model(e) for n, e in fits.items()}
    notes = []
    if hidden := agreement.require_agreement(entries):
        notes.append(
            f"Cannot check that the models are of the same data, since {', '.join(hidden)} "
            "does not show them. A PythonModel declares its own in data=, and a .cu model in "
            "outcomes_per_row."
        )
        warnings.warn(notes[0], stacklevel=2)
    models = {name: model for name, model in fits.items() if isinstance(model, Model)}
    if options and not models:
        raise InputError(f"{', '.join(options)} would apply to models, but these are fits already")
    done = {name: fit for name, fit in fits.items() if isinstance(fit, Fit)}
    inner = [inner_model(model) for model in models.values()]
    if inner and options.get("burn_in") is None and all(model.is_ordered() for model in inner):
        # Every log score starts after the rows that scaled any of the priors.
        shared = max(map(default_burn_in, inner))
        options["burn_in"] = shared if 0 < shared < min(model.size for model in inner) else None
    done |= sample_many(models, **options) if models else {}
    done = dict(sorted(done.items(), key=lambda item: -item[1].evidence.value))

    log_ml, nse = np.array([(f.evidence.value, f.evidence.nse) for f in done.values()]).T
    probability = np.exp(log_ml - log_ml[0]) / np.exp(log_ml - log_ml[0]).sum()
    gradient = np.diag(probability) - np.outer(probability, probability)
    records = {name: inner_fit(fit) for name, fit in done.items()}
    if len({comparison.scores_left_out(r, r.unscored) for r in records.values()}) == 1:
        scores = np.array([(f.log_score.value, f.log_score.nse) for f in done.values()]).T
    else:
        scores = np.full((2, len(done)), np.nan)
        notes.append("The log scores are left out, since the fits have different burn-ins.")
    columns = {
        "log_ml": log_ml,
        "log_ml_nse": nse,
        "log_bayes_factor": log_ml - log_ml[0],
        "log_bayes_factor_nse": np.append(0.0, np.hypot(nse[1:], nse[0])),
        "probability": probability,
        "probability_nse": np.sqrt(gradient**2 @ nse**2),
        "log_score": scores[0],
        "log_score_nse": scores[1],
        "failed_checks": [len(warnings_of(r.results.checks)) for r in records.values()],
    }
    table = Comparison(columns, index=pd.Index(list(done), name="model", tupleize_cols=False))
    table.fits, table.attrs["notes"] = done, notes
    table.attrs["warnings"] = {name: fit.warnings for name, fit in done.items() if fit.warnings}
    return table
