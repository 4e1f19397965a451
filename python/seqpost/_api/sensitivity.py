"""Follows log ML and a Bayes factor along a range of priors."""

import inspect
import warnings
from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any

import numpy as np

from seqpost._ground.errors import InputError, SeqpostError
from seqpost._model.model import Model, inner_model
from seqpost._results.agreement import require_agreement
from seqpost._results.available import model_title
from seqpost._results.same_fit import likelihood_key
from seqpost._results.sensitivity import value_labels

from .curve import Sensitivity, make_curve
from .fit import Fit, inner_fit
from .many import sample_all

# Each fit aims for this NSE of log ML, which is finer than a plot or a referee can tell.
_USUAL_NSE = 0.02


def sensitivity(
    model: Callable[[Any], Model],
    values: Iterable[Any],
    *,
    against: Model | Fit | Callable[[Any], Model | Fit] | None = None,
    label: str | None = None,
    **options: Any,
) -> Sensitivity:
    """Gives log ML and a Bayes factor along a range of priors, which are fitted as one batch.

    Args:
        model: a function from one of the values to the model with that prior.
        values: the settings of the prior, such as its scales. They may be numbers or labels.
        against: the rival: a model, a fit, or a function of the value if its prior changes too.
            With none, each Bayes factor is against the best of the values.
        label: the name of the setting in the table and the plot. By default it is that of the
            function's argument.
        **options: as for `sample_many`. Unless a size is given, `nse` is 0.02.

    Returns:
        A DataFrame by value, with `log_ml` and `log_bayes_factor`, each followed by its `_nse`. A
        positive log Bayes factor favours `model` over the rival. It has `plot` and `save`.

    Examples:
        >>> import seqpost as sp
        >>> def model(g, formula="body_mass ~ sex"):
        ...     return sp.LinearRegression.from_formula(formula, sp.datasets.penguins(), prior=sp.GPrior(g))
        >>> curve = sp.sensitivity(model, [0.1, 1, 10], against=model(1, "body_mass ~ 1"), seed=1)
        >>> bool((curve["log_bayes_factor"] > 20).all())
        True
    """
    if not callable(model):
        raise InputError(
            "model must be a function from a value to a model, such as "
            f"lambda g: sp.Logit(X, y, prior=sp.GPrior(g)), not a {type(model).__name__}"
        )
    label = _argument_name(model) if label is None else str(label)
    listed = _checked_values(values)
    by_name = dict(zip((f"{label} = {text}" for text in value_labels(listed)), listed, strict=True))
    entries = {name: _built(model, value, name) for name, value in by_name.items()}
    if against is None or isinstance(against, Model | Fit):
        rival_names = [] if against is None else ["the rival"] * len(by_name)
        entries |= dict.fromkeys(rival_names, against)
    elif callable(against):
        rival_names = [f"the rival at {name}" for name in by_name]
        for name, value in zip(rival_names, listed, strict=True):
            entries[name] = _built(against, value, name)
    else:
        raise InputError(
            f"against must be a model, a fit or a function of the value, not a {type(against).__name__}"
        )
    notes = _check_same_data(entries)
    fits = _fit_all(entries, options)

    own = [fits[name] for name in by_name]
    best = max(own, key=lambda fit: fit.log_ml.value)
    rivals = [fits[name] for name in rival_names] or [best] * len(own)
    (log_ml, nse), (rival_log_ml, rival_nse) = (
        np.array([(fit.log_ml.value, fit.log_ml.nse) for fit in some]).T for some in (own, rivals)
    )
    is_itself = [fit is rival for fit, rival in zip(own, rivals, strict=True)]
    columns = {
        "log_ml": log_ml,
        "log_ml_nse": nse,
        "log_bayes_factor": log_ml - rival_log_ml,
        "log_bayes_factor_nse": np.where(is_itself, 0.0, np.hypot(nse, rival_nse)),
    }
    title = model_title(inner_fit(rivals[0])) if rival_names else None
    attrs = {"against": title, "notes": notes, "warnings": _warnings_by_fit(fits)}
    tree = {"label": label, "values": listed, "columns": columns, "attrs": attrs}
    likelihoods = sorted({likelihood_key(inner_fit(fit)) for fit in own})
    curve = make_curve(tree | {"likelihoods": likelihoods})
    curve.fits = dict(zip(listed, own, strict=True))
    return curve


def _argument_name(function: Callable[..., Any]) -> str:
    """Returns the name of a function's first argument, if it shows one."""
    try:
        return next(iter(inspect.signature(function).parameters), "value")
    except ValueError:
        return "value"


def _checked_values(values: Any) -> list[Any]:
    """Returns the values as a list, with NumPy's numbers as Python's."""
    if isinstance(values, str | Mapping) or not isinstance(values, Iterable):
        raise InputError(f"values must be a list of the prior's settings, not {values!r}")
    listed = [value.item() if isinstance(value, np.generic) else value for value in values]
    if not listed:
        raise InputError("values is empty; give at least one setting of the prior")
    for place, value in enumerate(listed):
        if not isinstance(value, Hashable):
            raise InputError(f"each value must be a number, a label or a tuple, not {value!r}")
        if value in listed[:place]:
            raise InputError(f"values has {value!r} twice")
    return listed


def _built(function: Callable[[Any], Any], value: Any, name: str) -> Any:
    """Calls a user's function, and says for which value it failed."""
    try:
        built = function(value)
    except SeqpostError as error:
        raise type(error)(f"{name}: {error}") from error
    if not isinstance(built, Model | Fit):
        raise InputError(f"{name}: the function must return a model, not a {type(built).__name__}")
    return built


def _check_same_data(entries: Mapping[str, Any]) -> list[str]:
    """Raises unless every entry is of the first one's data, and returns a note if it cannot tell."""
    inner = {
        name: inner_fit(entry) if isinstance(entry, Fit) else inner_model(entry)
        for name, entry in entries.items()
    }
    first, *others = inner
    unchecked = [require_agreement({first: inner[first], name: inner[name]}) for name in others]
    if not any(unchecked):
        return []
    note = "Cannot check that the models are of the same data, since some do not show them."
    warnings.warn(note, stacklevel=3)
    return [note]


def _fit_all(entries: Mapping[str, Any], options: dict[str, Any]) -> dict[str, Fit]:
    """Returns a fit for each entry, and makes those that are missing in one batch."""
    given = {name for name, value in options.items() if value is not None}
    settings = options.get("settings")
    has_evidence = getattr(settings, "evidence", True)
    if has_evidence and not given & {"nse", "groups", "particles"}:
        options = options | {"nse": _USUAL_NSE}
    if "burn_in" not in given:
        # A curve needs no log score, for which each time series would be fitted at a second date.
        options = options | {"burn_in": 0}
    models = {name: entry for name, entry in entries.items() if isinstance(entry, Model)}
    return dict(entries) | (sample_all(models, **options) if models else {})


def _warnings_by_fit(fits: Mapping[str, Fit]) -> list[str]:
    """Returns each distinct warning once, with the fits that gave it."""
    names_by_warning: dict[str, list[str]] = {}
    for name, fit in fits.items():
        for warning in fit.warnings:
            names_by_warning.setdefault(warning, []).append(name)
    return [
        f"Warning for {'every fit' if len(names) == len(fits) else ', '.join(names)}: {warning}"
        for warning, names in names_by_warning.items()
    ]
