"""Fits many models with the same options."""

import contextlib
import inspect
import math
import sys
from collections.abc import Generator, Iterable, Iterator, Mapping
from typing import Any

import pandas as pd

from seqpost._data.calendar import count_through
from seqpost._ground.errors import InputError, SeqpostError, number_between, one_of, whole_number
from seqpost._ground.seeds import resolve_seed, stream_key
from seqpost._ground.settings import Settings
from seqpost._ground.text import counted
from seqpost._model.model import Model
from seqpost._results.display.progress import Progress
from seqpost._sampler.run import request

from .batches import Call, device_names, fit_here, fit_on_cluster
from .fit import Fit
from .fits import Fits, warn_of_failures
from .prepare import prepare

# The least value of each option that is a count.
_LEAST_COUNTS = {"groups": 2, "threads": 1, "design_groups": 2, "batch_groups": 1}
# The first and last dates of a sample that spans every other.
_WIDEST_SAMPLE = pd.DatetimeIndex(["0001-01-02", "9999-01-02"], dtype="M8[us]")


def sample_many(
    models: Mapping[Any, Model],
    settings: Settings | None = None,
    *,
    seed: int | None = None,
    client: Any = None,
    **options: Any,
) -> Fits:
    """Fits many models with the same options. Those that share a kernel run as one batch.

    A model that fails costs only itself, and one warning tells of all the failures. An option that
    no model could accept raises an error at once.

    Args:
        models: The models, by name.
        settings: The algorithm's choices, for every fit.
        seed: Each fit's own seed derives from this and its name, so their errors are independent.
            A fit has the same bits as `sample` gives with that seed, whatever the other models.
        client: A `dask.distributed.Client`. With one, its workers' threads share the batches.
        **options: Any other arguments of `sample`, except `checkpoint` and `design`.

    Returns:
        The `Fits`: a dict in the models' order, whose `failed` maps the other names to their errors.

    Examples:
        >>> import seqpost as sp
        >>> penguins = sp.datasets.penguins()
        >>> formulas = {"flipper": "body_mass ~ flipper_length", "bill": "body_mass ~ bill_length"}
        >>> models = {name: sp.LinearRegression.from_formula(f, penguins) for name, f in formulas.items()}
        >>> fits = sp.sample_many(models, seed=1, nse=0.05)
        >>> max(fits, key=lambda name: fits[name].log_ml.value)
        'flipper'
    """
    outcomes = dict(fit_each(models, settings, seed=seed, client=client, **options))
    fits = Fits({name: outcomes[name] for name in models})
    warn_of_failures(fits)
    return fits


def sample_all(models: Mapping[str, Model], **options: Any) -> dict[str, Fit]:
    """Fits as `sample_many` does, but raises the first failure, with the model's name in front."""
    fits = {}
    with contextlib.closing(fit_each(models, **options)) as outcomes:
        for name, outcome in outcomes:
            if isinstance(outcome, SeqpostError):
                raise type(outcome)(f"{name}: {outcome}") from outcome
            if isinstance(outcome, Exception):
                raise outcome
            fits[name] = outcome
    return {name: fits[name] for name in models}


def fit_each(
    models: Mapping[Any, Model],
    settings: Settings | None = None,
    *,
    seed: int | None = None,
    client: Any = None,
    progress: bool | None = None,
    **options: Any,
) -> Generator[tuple[Any, Fit | Exception], None, None]:
    """Yields each model's name with its fit or its error, in the order in which they are known."""
    _check_models(models)
    if isinstance(options.get("report_at"), Iterator):  # The first model would use it up.
        options["report_at"] = list(options["report_at"])
    _check_options(settings, options)
    seed, names = resolve_seed(seed), list(models)
    calls = [Call(number, models[name], _own_seed(seed, name)) for number, name in enumerate(names)]
    with Progress(progress, counted(len(calls), "model")) as display:
        if client is None:
            outcomes = fit_here(calls, settings, options, display.show)
        else:
            outcomes = fit_on_cluster(calls, settings, options, display.show, client)
        for number, outcome in outcomes:
            yield names[number], outcome


def _own_seed(seed: int, name: Any) -> int:
    """Returns one fit's seed. Like a seed that is drawn, it has 48 bits."""
    return stream_key(seed, str(name)) >> 16


def _check_models(models: Any) -> None:
    if not isinstance(models, Mapping):
        raise InputError(f"models must map names to models, not {type(models).__name__}")
    for name, model in models.items():
        if not isinstance(model, Model):
            raise InputError(
                f"{name}: model must be a seqpost model, such as sp.EGARCH(y), not a "
                f"{type(model).__name__}"
            )


def _check_options(settings: Any, options: dict[str, Any]) -> None:
    """Raises for an option that no model could accept, which would else fail each model in turn."""
    for name in options.keys() - inspect.signature(prepare).parameters.keys():
        raise TypeError(f"sample_many() got an unexpected keyword argument {name!r}")
    if not isinstance(settings, Settings | None):
        raise InputError(f"settings must be sp.Settings() or the like, not {settings!r}")
    given = {name: value for name, value in options.items() if value is not None}
    if given.keys() & {"checkpoint", "design"}:
        raise InputError("a checkpoint or a design belongs to one model; call sample for each")
    if settings and not settings.evidence and given.keys() & {"nse", "start"}:
        raise InputError(
            "nse= and start= need importance sampling, which these settings leave out; set "
            "evidence=True"
        )

    for name, least in _LEAST_COUNTS.items():
        whole_number(name, given.get(name, least), least)
    if "particles" in given:
        request.checked_particles(given["particles"])
    if "nse" in given:
        number_between("nse", given["nse"], 0, math.inf)
    if "precision" in given:
        one_of("precision", given["precision"], ("mixed", "double"))
    request.checked_functions(given.get("functions"))

    devices = device_names(options)
    if not devices:
        raise InputError("device must name one device, or a list of them")
    if "design_groups" in given and not given.get("hybrid") and len(devices) == 1:
        raise InputError("design_groups is for a hybrid run's first pass; add hybrid=True")

    count_through(given.get("burn_in", 0), _WIDEST_SAMPLE, sys.maxsize, "burn_in")
    dates = given.get("report_at", ())
    for when in [dates] if isinstance(dates, str) or not isinstance(dates, Iterable) else dates:
        if count_through(when, _WIDEST_SAMPLE, sys.maxsize, "report_at") == 0:
            raise InputError("report_at counts observations, so it starts at 1, not 0")
