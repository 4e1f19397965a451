"""Fits models in batches, here or on a Dask cluster, so that one that fails costs only itself."""

import functools
import math
import traceback
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

from seqpost._ground.errors import InputError, SeqpostError
from seqpost._ground.settings import Settings
from seqpost._model.model import Model
from seqpost._native.devices import choose_device
from seqpost._sampler.run.cluster import Parcel, checked_workers, own_device, submit

from .fit import Fit
from .fits import cause_of
from .prepare import Prepared, prepare, run_together

# A batch holds at most this many models, which bounds its memory.
_MOST_ON_A_CPU = 64
# A GPU needs more to keep it busy.
_MOST_ON_A_GPU = 512

# Takes a stage's name, the share of it that is done, and a detail.
Show = Callable[[str, float, str], None]
# A call's number, with its fit or the error that stopped it.
Outcome = tuple[int, Fit | Exception]


class Call(NamedTuple):
    """One model to fit. Its number is its place among the user's models."""

    number: int
    model: Model
    seed: int


def device_names(options: dict[str, Any]) -> list[Any]:
    """Returns the devices that the options of `sample` name."""
    device = options.get("device", "auto")
    return list(device) if isinstance(device, list | tuple) else [device]


def fit_here(
    calls: Sequence[Call], settings: Settings | None, options: dict[str, Any], show: Show
) -> Iterator[Outcome]:
    """Yields each call's outcome once it is known. It raises if the device cannot be used."""
    devices = [choose_device(name, options.get("threads")) for name in device_names(options)]
    most = _MOST_ON_A_GPU if devices[0].is_gpu else _MOST_ON_A_CPU
    batches = _split_evenly(calls, math.ceil(len(calls) / most))
    done = 0
    for batch in batches:
        prepared = {}
        for number, model, seed in batch:
            try:
                prepared[number] = prepare(model, settings, seed=seed, **options)
            except Exception as error:
                yield number, _without_locals(error)
        show_of_batch = functools.partial(_show_among_all, show, done, len(calls))
        yield from _run_by_halves(prepared, show if len(batches) == 1 else show_of_batch)
        done += len(batch)
    if len(batches) > 1:
        show("fitting", 1.0, f"{done:,} done")


def _show_among_all(show: Show, done: int, total: int, stage: str, share: float, _: str) -> None:
    """Shows a batch's stage as a detail, so that the bar runs once over all the batches."""
    show("fitting", done / total, f"{done:,} done; {stage} {share:.0%}")


def _run_by_halves(prepared: dict[int, Prepared], show: Show) -> Iterator[Outcome]:
    """Runs the calls together, and halves a batch that raises until the culprit is alone.

    A fit's bits do not depend on its company, so the others lose only time.
    """
    waiting = [list(prepared)] if prepared else []
    while waiting:
        numbers = waiting.pop()
        try:
            fits = run_together([prepared[number] for number in numbers], show)
        except Exception as error:
            if len(numbers) == 1:
                yield numbers[0], _without_locals(error)
            else:
                waiting += reversed(_split_evenly(numbers, 2))
        else:
            yield from zip(numbers, fits, strict=True)


def _split_evenly(items: Sequence[Any], parts: int) -> list[list[Any]]:
    """Returns so many runs of neighbours, whose lengths differ by at most one."""
    return [
        list(items[len(items) * part // parts : len(items) * (part + 1) // parts])
        for part in range(parts)
    ]


def _without_locals(error: Exception) -> Exception:
    """Returns the error with its traceback, but without the engines that the traceback kept alive."""
    link: BaseException | None = error
    while link is not None:
        traceback.clear_frames(link.__traceback__)
        link = link.__context__
    return error


def fit_on_cluster(
    calls: Sequence[Call],
    settings: Settings | None,
    options: dict[str, Any],
    show: Show,
    client: Any,
) -> Iterator[Outcome]:
    """Yields each call's outcome. Each task is a batch, and every thread gets as many tasks."""
    threads_by_worker = checked_workers(client)
    from distributed import KilledWorker, as_completed

    shared = Parcel(settings, options, list(threads_by_worker))
    parcels = {}
    for call in calls:
        try:
            parcels[call.number] = Parcel(call)
        except InputError as error:
            yield call.number, error

    numbers_by_task: dict[Any, list[int]] = {}
    finished = as_completed(loop=client.loop)

    def start(batches: list[list[int]]) -> None:
        for numbers in batches:
            task = submit(client, _fit_on_worker, shared, [(n, parcels[n]) for n in numbers])
            numbers_by_task[task] = numbers
            finished.add(task)

    threads = sum(threads_by_worker.values())
    most = _MOST_ON_A_GPU if str(device_names(options)[0]).startswith("cuda") else _MOST_ON_A_CPU
    tasks = min(threads * math.ceil(len(parcels) / (threads * most)), len(parcels))
    done = 0
    try:
        start(_split_evenly(list(parcels), tasks))
        for task in finished:
            numbers = numbers_by_task.pop(task)
            try:
                outcomes = [parcel.open() for parcel in task.result()]
            except KilledWorker as error:  # Dask has given up, since several workers died of it.
                if len(numbers) > 1:
                    start(_split_evenly(numbers, 2))
                    continue
                outcomes = [(numbers[0], error)]
            yield from outcomes
            done += len(numbers)
            show("fitting", done / len(parcels), f"{done:,} done")
    finally:
        client.cancel(list(numbers_by_task))


def _fit_on_worker(shared: Parcel, parcels: list[tuple[int, Parcel]]) -> list[Parcel]:
    """Fits a batch on a worker's own device, quietly and by default on one thread."""
    settings, options, addresses = shared.open()
    devices = [own_device(name, addresses) for name in device_names(options)]
    options |= {"device": devices, "threads": options.get("threads") or 1}
    calls, outcomes = [], []
    for number, parcel in parcels:
        try:
            calls += parcel.open()
        except Exception as error:  # This worker may lack a module that the model needs.
            outcomes.append(_packed(number, error))
    for outcome in fit_here(calls, settings, options, lambda *_: None):
        outcomes.append(_packed(*outcome))
    return outcomes


def _packed(number: int, outcome: Fit | Exception) -> Parcel:
    """Returns an outcome ready to travel. An error that pickle cannot rebuild goes as its text."""
    if isinstance(outcome, Exception):
        try:
            Parcel(outcome).open()
        except Exception:
            outcome = SeqpostError(cause_of(outcome))
    return Parcel(number, outcome)
