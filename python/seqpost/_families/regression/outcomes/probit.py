"""The registration of models/probit.cu, and of models/binomial.cu under a probit link."""

from collections.abc import Sequence
from typing import Any

from seqpost._ground.errors import InputError

from ..command_line import RegressionSpec
from ..model import RegressionModel
from .logit import Choices, set_up_choices


class Probit(RegressionModel):
    """A binary probit or, with `trials`, one of binomial counts. The arguments are as for `Logit`."""

    __module__ = "seqpost"
    _kind = Choices
    command_line = RegressionSpec(
        {"probit": "Probit regression, with --formula. For counts, probit:trials=COLUMN."},
        ("trials=",),
    )

    def __init__(
        self,
        X: Any,
        y: Any,
        prior: Any = None,
        *,
        outcomes: Sequence[Any] | None = None,
        trials: Any = None,
        weights: Any = None,
        missing: str = "raise",
    ) -> None:
        model = self._inner = Choices()
        X, y, _ = model.prepared(missing, X, y, trials=trials, weights=weights)
        set_up_choices(model, "probit", X, y, prior, outcomes)
        if len(labels := model.options.get("outcomes", ())) > 2:
            raise InputError(
                f"a probit has two outcomes, not {len(labels)}. For counts give trials=, and for "
                "ordered outcomes use sp.OrderedProbit"
            )
