"""Fits several models, one after another or each on a worker of a cluster."""

from collections.abc import Mapping
from typing import Any

from seqpost._ground.errors import InputError, SeqpostError
from seqpost._ground.seeds import resolve_seed, stream_key
from seqpost._ground.settings import Settings
from seqpost._model.model import Model
from seqpost._sampler.run.cluster import Parcel, checked_workers, own_device, submit

from .fit import Fit
from .sample import sample


def sample_many(
    models: Mapping[str, Model],
    settings: Settings | None = None,
    *,
    seed: int | None = None,
    client: Any = None,
    **options: Any,
) -> dict[str, Fit]:
    """Fits several models with the same options.

    Args:
        models: The models, by name.
        settings: The algorithm's choices, for every fit.
        seed: Each fit's own seed derives from this and its name, so their errors are independent.
        client: A `dask.distributed.Client`. With one, each fit is a task for one worker.
        **options: Any other arguments of `sample`, except `checkpoint` and `design`.

    Returns:
        The fits, by the same names.

    Examples:
        >>> import seqpost as sp
        >>> penguins = sp.datasets.penguins()
        >>> formulas = {"flipper": "body_mass ~ flipper_length", "bill": "body_mass ~ bill_length"}
        >>> models = {name: sp.LinearRegression.from_formula(f, penguins) for name, f in formulas.items()}
        >>> fits = sp.sample_many(models, seed=1, nse=0.05)
        >>> max(fits, key=lambda name: fits[name].log_ml.value)
        'flipper'
    """
    if not isinstance(models, Mapping):
        raise InputError(f"models must map names to models, not {type(models).__name__}")
    if options.get("checkpoint") is not None or options.get("design") is not None:
        raise InputError("a checkpoint or a design belongs to one model; call sample for each")
    seed = resolve_seed(seed)
    calls = {
        name: (name, model, settings, options | {"seed": _own_seed(seed, name)})
        for name, model in models.items()
    }
    if client is None:
        return {name: _fit(*call) for name, call in calls.items()}
    addresses = list(checked_workers(client))
    futures = {
        name: submit(client, _fit_on_worker, Parcel(*call, addresses))
        for name, call in calls.items()
    }
    try:
        return {name: future.result().open()[0] for name, future in futures.items()}
    finally:
        client.cancel(list(futures.values()))


def _own_seed(seed: int, name: str) -> int:
    """Returns one fit's seed. Like a seed that is drawn, it has 48 bits."""
    return stream_key(seed, str(name)) >> 16


def _fit(name: str, model: Model, settings: Settings | None, options: dict[str, Any]) -> Fit:
    """Fits one model, and puts its name in front of any error."""
    try:
        return sample(model, settings, **options)
    except SeqpostError as error:
        raise type(error)(f"{name}: {error}") from error


def _fit_on_worker(parcel: Parcel) -> Parcel:
    """Fits one model on a worker's own device, quietly and by default on one thread."""
    name, model, settings, options, addresses = parcel.open()
    device = options.get("device", "auto")
    if isinstance(device, str):
        options["device"] = own_device(device, addresses)
    options |= {"threads": options.get("threads") or 1, "progress": False}
    return Parcel(_fit(name, model, settings, options))
