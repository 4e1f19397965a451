"""Marks the attributes of a model that a saved fit keeps."""

import dataclasses
import functools
import typing
from typing import TypedDict

from seqpost._ground.types import Tree


@dataclasses.dataclass(frozen=True)
class Stored:
    """Marks a field for saving, as in `lags: Annotated[int, Stored("lags")]`.

    The value must be plain: numbers, text, None, and lists and dictionaries of those. The key is a
    part of the file format, so an attribute may be renamed freely, and a key only by a migration.
    A field that the instance never set is not written, and so has its class's default on loading.
    """

    key: str


class ScaledPrior(TypedDict):
    """The parameters whose default prior was scaled to the data, and how many first rows it saw."""

    names: list[str]
    rows: int


class DataOrigin(TypedDict, total=False):
    """Where a model's data came from, as a report shows it."""

    file: str
    column: str | None
    # What the column held, as `read_returns` names it.
    kind: str
    # What the reader chose and what it dropped.
    notes: list[str]


@functools.cache
def attributes_by_key(kind: type) -> dict[str, str]:
    """Returns the name of each stored attribute of this class and its bases, by its key in files."""
    annotations = typing.get_type_hints(kind, include_extras=True)
    return {
        mark.key: attribute
        for attribute, annotation in annotations.items()
        for mark in getattr(annotation, "__metadata__", ())
        if isinstance(mark, Stored)
    }


def stored_values(model: object) -> Tree:
    """Returns the stored fields that this model has set, by their keys in files."""
    kind: type = type(model)
    fields = attributes_by_key(kind).items()
    return {key: vars(model)[attribute] for key, attribute in fields if attribute in vars(model)}


def restore_values(model: object, values: Tree) -> None:
    """Sets the model's stored fields from what `stored_values` gave."""
    kind: type = type(model)
    for key, attribute in attributes_by_key(kind).items():
        if key in values:
            setattr(model, attribute, values[key])
