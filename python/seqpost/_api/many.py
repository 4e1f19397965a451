"""Fits several models, one after another or a worker each."""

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
    """Calls `sample(model, settings, **options)` for each model, and returns the fits by name.

    Each fit's seed derives from `seed` and its name, so their errors are independent. With a Dask
    `client`, each fit is one task.
    """
    if not isinstance(models, Mapping):
        raise InputError(f"models must map names to models, not {type(models).__name__}")
    if options.get("checkpoint") is not None or options.get("design") is not None:
        raise InputError("a checkpoint or a design belongs to one model; call sample for each")
    seed = resolve_seed(seed)
    calls = [
        (name, model, settings, options | {"seed": stream_key(seed, str(name)) >> 16})
        for name, model in models.items()
    ]
    if client is None:
        return {call[0]: _fit(*call) for call in calls}
    workers = list(checked_workers(client))
    futures = [submit(client, _fit_on_worker, Parcel(*call, workers)) for call in calls]
    try:
        return {name: f.result().open()[0] for name, f in zip(models, futures, strict=True)}
    finally:
        client.cancel(futures)


def _fit(name: str, model: Model, settings: Settings | None, options: dict[str, Any]) -> Fit:
    try:
        return sample(model, settings, **options)
    except SeqpostError as error:
        raise type(error)(f"{name}: {error}") from error


def _fit_on_worker(parcel: Parcel) -> Parcel:
    name, model, settings, options, workers = parcel.open()
    if isinstance(device := options.get("device", "auto"), str):
        options["device"] = own_device(device, workers)
    quiet = {"threads": options.get("threads") or 1, "progress": False}
    return Parcel(_fit(name, model, settings, options | quiet))
