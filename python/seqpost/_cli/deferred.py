"""The modules that do the commands' work, each of which is loaded when it is first used.

They bring NumPy and pandas, for which `seqpost --help` should not wait. So a module that declares
commands takes them from here.
"""

from typing import TYPE_CHECKING

import lazy_loader

__all__ = [
    "answers",
    "cross_validation",
    "doctor",
    "effects",
    "forecasts",
    "inputs",
    "models",
    "output",
    "past_forecasts",
    "pools",
    "selection",
    "sets",
    "shocks",
]

if TYPE_CHECKING:
    from . import (
        answers,
        cross_validation,
        doctor,
        effects,
        forecasts,
        inputs,
        models,
        output,
        past_forecasts,
        pools,
        selection,
        sets,
        shocks,
    )
else:
    globals().update(
        {name: lazy_loader.load(f"seqpost._cli.{name}", suppress_warning=True) for name in __all__}
    )
