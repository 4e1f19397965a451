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
from seqpost._results import comparison
from seqpost._results.agreement import require_agreement
from seqpost._results.averaging import average_forecast
from seqpost._results.display.series_figures import draw_bayes_factors
from seqpost._results.forecast import Request
from seqpost._results.loo.comparing import PairedUnits, comparison_columns, paired_units
from seqpost._sampler.run.inner_fit import InnerFit

from .batches import device_names
from .cross_validation import CrossValidation, inner_scores
from .fit import Fit, inner_fit
from .many import sample_all
from .methods.validation import validate

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# These options apply to the refits of cross-validation too, and so to fits as well as to models.
_OPTIONS_OF_REFITS = ("device", "threads", "progress")


class Comparison(pd.DataFrame):
    """What `compare` returns: a DataFrame with a row for each model, best first.

    Attributes:
        fits: the fits, by name.
        loo: with `loo=True`, each fit's `CrossValidation`, by name. Otherwise it is empty.

    Examples:
        >>> import seqpost as sp
        >>> penguins = sp.datasets.penguins()
        >>> models = {
        ...     terms: sp.LinearRegression.from_formula(f"body_mass ~ {terms}", penguins)
        ...     for terms in ("1", "sex")
        ... }
        >>> table = sp.compare(models, seed=1)
        >>> table.fits[table.index[0]].model.parameter_names
        ('Intercept', 'sex[T.male]', 'sigma2')
    """

    __module__ = "seqpost"

    _metadata: ClassVar[list[str]] = ["fits", "loo"]
    fits: dict[str, Fit]
    loo: dict[str, CrossValidation]

    def _inner_fits(self) -> dict[str, InnerFit]:
        return {name: inner_fit(self.fits[name]) for name in self.index}

    def _remarks(self) -> list[str]:
        """Returns the lines that are printed under the table."""
        lines = [
            f"Warning for {name}: {sentence}"
            for name, sentences in self.attrs.get("warnings", {}).items()
            for sentence in sentences
        ]
        return [printable(line) for line in (*lines, *self.attrs.get("notes", []))]

    def __repr__(self) -> str:
        # On a narrow terminal the columns wrap, where pandas would leave out the middle ones.
        table = self.to_string(line_width=pd.get_option("display.width"))
        return "\n".join([table, *self._remarks()])

    def _repr_html_(self) -> str:
        remarks = (f"<p>{html.escape(line)}</p>" for line in self._remarks())
        return "\n".join([self.to_html(), *remarks])

    def plot_bayes_factors(self) -> "Figure":
        """Draws how each model's log Bayes factor against the best built up through the sample.

        Returns:
            A Matplotlib figure.

        Examples:
            >>> import seqpost as sp
            >>> y = sp.datasets.sp500()[:100]
            >>> models = {"normal": sp.GARCH(y), "t": sp.GARCH(y, "t")}
            >>> table = sp.compare(models, groups=8, particles=256, seed=1)
            >>> table.plot_bayes_factors().savefig("evidence.png")
        """
        return draw_bayes_factors(comparison.paired_scores(self._inner_fits()))

    def diebold_mariano(self, against: str | None = None) -> pd.DataFrame:
        """Tests whether each model's one-step log scores differ on average from those of one model.

        Args:
            against: that model's name. By default it is the best.

        Returns:
            A row for each other model. `difference` is its mean gain in log score for an
            observation after the burn-in. `statistic` is the t ratio, and `p_value` is two-sided.

        Examples:
            >>> import seqpost as sp
            >>> y = sp.datasets.sp500()[:100]
            >>> models = {"normal": sp.GARCH(y), "t": sp.GARCH(y, "t")}
            >>> table = sp.compare(models, groups=8, particles=256, seed=1)
            >>> list(table.diebold_mariano(against="normal").index)
            ['t']
        """
        reference = self.index[0] if against is None else against
        return comparison.diebold_mariano(self._inner_fits(), reference)

    def forecast(self, horizon: int = 1, **options: Any) -> pd.DataFrame:
        """Gives the forecast averaged over the models, each weighted by its probability.

        Args:
            horizon: how many steps ahead to go.
            **options: as for `Fit.forecast`.

        Returns:
            A table like that of `Fit.forecast`. Its NSEs include the error in the probabilities.
            If any fit is not `reliable` there are no probabilities, and this is refused.

        Examples:
            >>> import seqpost as sp
            >>> y = sp.datasets.sp500()[:100]
            >>> models = {"normal": sp.GARCH(y), "t": sp.GARCH(y, "t")}
            >>> table = sp.compare(models, groups=8, particles=256, seed=1)
            >>> list(table.forecast(3).index)
            [1, 2, 3]
        """
        return average_forecast(self._inner_fits(), Request(horizon, **options))


def _shared_burn_in(models: Mapping[str, Model]) -> int | None:
    """Returns the burn-in after which no time series' prior has seen an outcome, if there is one."""
    inner_models = [inner_model(model) for model in models.values()]
    if not all(model.is_ordered() for model in inner_models):
        return None
    burn_in = max(default_burn_in(model) for model in inner_models)
    return burn_in if 0 < burn_in < min(model.size for model in inner_models) else None


def _fit_all(
    entries: Mapping[str, Fit | Model], options: dict[str, Any], loo: bool
) -> dict[str, Fit]:
    """Returns the fits among the entries, and new fits of the models among them."""
    fits = {name: entry for name, entry in entries.items() if isinstance(entry, Fit)}
    models = {name: entry for name, entry in entries.items() if isinstance(entry, Model)}
    if not models:
        if unused := [name for name in options if not (loo and name in _OPTIONS_OF_REFITS)]:
            raise InputError(
                f"{', '.join(unused)} would apply to models, but these are fits already"
            )
        return fits
    if options.get("burn_in") is None:
        options = options | {"burn_in": _shared_burn_in(models)}
    return fits | sample_all(models, **options)


def _evidence_columns(fits: dict[str, InnerFit]) -> dict[str, Any]:
    """Returns the columns that follow from log ML, for fits that are in order of it."""
    estimates = [fit.results.estimates.log_ml for fit in fits.values()]
    log_ml, nse = np.array([(estimate.value, estimate.nse) for estimate in estimates]).T
    probabilities, probability_nses = comparison.model_probabilities(fits)
    return {
        "log_ml": log_ml,
        "log_ml_nse": nse,
        "log_bayes_factor": log_ml - log_ml[0],
        "log_bayes_factor_nse": np.append(0.0, np.hypot(nse[1:], nse[0])),
        "probability": probabilities,
        "probability_nse": probability_nses,
    }


def _units_to_leave_out(
    entries: Mapping[str, Fit | Model], loo: bool, by: Any
) -> dict[str, PairedUnits]:
    """Returns each model's units, or nothing without `loo`. A fault shows before any is fitted."""
    if not isinstance(loo, bool | np.bool_):
        raise InputError(f"loo must be True or False, not {loo!r}; the groups go in by=")
    if not loo:
        if by is not None:
            raise InputError("by= names the groups that cross-validation leaves out; add loo=True")
        return {}
    models = {
        name: inner_fit(entry).job("loo").model if isinstance(entry, Fit) else inner_model(entry)
        for name, entry in entries.items()
    }
    return paired_units(models, by)


def _cross_validate(
    fits: dict[str, InnerFit], paired: dict[str, PairedUnits], options: dict[str, Any]
) -> dict[str, CrossValidation]:
    """Cross-validates the fits that have units. Any refits run here, and not on a cluster."""
    where: dict[str, Any] = {name: options.get(name) for name in ("threads", "progress")}
    if options.get("client") is None:
        where["device"] = device_names(options)[0]
    return {
        name: validate(fit, paired[name].units, **where) for name, fit in fits.items() if paired
    }


def compare(
    fits: Mapping[str, Fit | Model], *, loo: bool = False, by: Any = None, **options: Any
) -> Comparison:
    """Compares models of the same data, which are taken as equally probable beforehand.

    Models that differ in their observations, or in how they measure them, are refused.

    Args:
        fits: fits or models, by name.
        loo: whether to cross-validate each model too, as `Fit.loo` does.
        by: with `loo`, the groups to leave out in place of rows, as for `Fit.loo`.
        **options: as for `sample_many`, which first fits any models. With a Dask `client`, it
            spreads them over the cluster. `device`, `threads` and `progress` also apply to the
            refits of `loo`.

    Returns:
        A DataFrame with a row for each model, best first. It has `log_ml`, the `log_bayes_factor`
        against the best, the model's `probability` and its `log_score`, each followed by its `_nse`.
        `failed_checks` counts each fit's, and their warnings are printed under the table.
        If any fit is not `reliable`, every probability is NaN and a note says why.
        `loo` adds `elpd` and the `elpd_difference` from the highest, each with its `_nse`, and
        `elpd_difference_se`, which is that difference's standard error over the data.

    Examples:
        >>> import seqpost as sp
        >>> penguins = sp.datasets.penguins()
        >>> models = {
        ...     terms: sp.LinearRegression.from_formula(f"body_mass ~ {terms}", penguins)
        ...     for terms in ("1", "sex")
        ... }
        >>> table = sp.compare(models, seed=1)
        >>> table["probability"].round(2).to_dict()
        {'sex': 1.0, '1': 0.0}
    """
    is_mapping = isinstance(fits, Mapping) and len(fits) > 0
    if not is_mapping or not all(isinstance(entry, Fit | Model) for entry in fits.values()):
        raise InputError("compare takes a mapping of names to fits or models, with at least one")
    notes = []
    unchecked = require_agreement(
        {
            name: inner_fit(entry) if isinstance(entry, Fit) else inner_model(entry)
            for name, entry in fits.items()
        }
    )
    if unchecked:
        notes.append(
            f"Cannot check that the models are of the same data, since {', '.join(unchecked)} "
            "does not show them. A PythonModel declares its own in data=, and a .cu model in "
            "outcomes_per_row."
        )
        warnings.warn(notes[0], stacklevel=2)
    paired = _units_to_leave_out(fits, loo, by)

    ranked = dict(
        sorted(_fit_all(fits, options, loo).items(), key=lambda item: -item[1].log_ml.value)
    )
    inner_fits = {name: inner_fit(fit) for name, fit in ranked.items()}
    records = list(inner_fits.values())
    columns = _evidence_columns(inner_fits)
    if reason := comparison.why_no_probabilities(inner_fits):
        notes.append(reason)
    burn_ins = {comparison.scores_left_out(record, record.unscored) for record in records}
    reason = comparison.why_scores_differ(inner_fits)
    if len(burn_ins) == 1 and not reason:
        columns["log_score"] = [record.log_score.value for record in records]
        columns["log_score_nse"] = [record.log_score.nse for record in records]
    else:
        columns["log_score"] = columns["log_score_nse"] = np.nan
        reason = reason or "the fits have different burn-ins"
        notes.append(f"The log scores are left out, since {reason}.")
    validations = _cross_validate(inner_fits, paired, options)
    if validations:
        scores = {name: inner_scores(result) for name, result in validations.items()}
        columns |= comparison_columns(scores, paired)
    columns["failed_checks"] = [len(warnings_of(record.results.checks)) for record in records]

    table = Comparison(columns, index=pd.Index(list(ranked), name="model", tupleize_cols=False))
    table.fits = ranked
    table.attrs["notes"] = notes
    table.loo = validations
    sentences = {name: fit.warnings for name, fit in ranked.items()}
    for name, result in validations.items():
        sentences[name] += result.warnings
    table.attrs["warnings"] = {name: own for name, own in sentences.items() if own}
    return table
