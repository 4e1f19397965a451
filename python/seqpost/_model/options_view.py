"""Shows a model's typed fields as the dictionary that some code still reads."""

from collections.abc import Iterator, MutableMapping
from typing import Any

from .stored_fields import attributes_by_key, stored_values


class OptionsView(MutableMapping[str, Any]):
    def __init__(self, model: object) -> None:
        self._model, self._attributes = model, attributes_by_key(type(model))

    def _place(self, key: str) -> str:
        return self._attributes.get(key, f"option:{key}")

    def __getitem__(self, key: str) -> Any:
        return vars(self._model)[self._place(key)]

    def __setitem__(self, key: str, value: Any) -> None:
        vars(self._model)[self._place(key)] = value

    def __delitem__(self, key: str) -> None:
        del vars(self._model)[self._place(key)]

    def __iter__(self) -> Iterator[str]:
        untyped = [name[7:] for name in vars(self._model) if name.startswith("option:")]
        return iter([*untyped, *stored_values(self._model)])

    def __len__(self) -> int:
        return len(list(iter(self)))

    def __or__(self, other: Any) -> dict[str, Any]:
        return dict(self) | dict(other)

    def __ror__(self, other: Any) -> dict[str, Any]:
        return dict(other) | dict(self)
