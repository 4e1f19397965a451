"""Finds the built-in models among the public names, so that a new one needs no entry here.

A built-in model is a public class that names its inner class, as `_kind`. Saved fits know it by its
public name. Its family is imported only when that name is first used.
"""

import seqpost
from seqpost._ground.errors import InputError
from seqpost._model.compiled import CompiledModel, is_built_in
from seqpost._model.model import Model


def built_in_classes() -> dict[str, type[CompiledModel]]:
    """Returns every built-in model's class, by its public name. This imports all the families."""
    classes = {name: _built_in_or_none(name) for name in _public_names()}
    return {name: model_class for name, model_class in classes.items() if model_class}


def built_in_class(name: str) -> type[CompiledModel]:
    """Returns the class that a saved fit names."""
    model_class = _built_in_or_none(name)
    if model_class is None:
        raise InputError(f"this version of seqpost has no model {name}; upgrade to open the file")
    return model_class


def built_in_name(model: Model | None) -> str | None:
    """Returns the public name of the built-in class that this model is or derives from, if any."""
    for model_class in type(model).__mro__:
        if is_built_in(model_class) and _built_in_or_none(model_class.__name__) is model_class:
            return model_class.__name__
    return None


def _public_names() -> list[str]:
    # The lazy loader makes this list from __init__.pyi, where mypy does not see it.
    return list(seqpost.__all__)  # type: ignore[attr-defined]


def _built_in_or_none(name: str) -> type[CompiledModel] | None:
    """Returns what has this public name, if that is a built-in model's class."""
    if name not in _public_names():
        return None
    candidate = getattr(seqpost, name)
    return candidate if is_built_in(candidate) else None
