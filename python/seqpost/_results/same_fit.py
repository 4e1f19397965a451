"""Tells whether a result was made from a given fit, so that no report shows another fit's numbers.

A result keeps the log ML of its fit. Other data, another prior or another seed all change that number,
and a file keeps every bit of it, even where it cannot keep the model. A result that has fits of its
own, under other priors, keeps a key of their likelihood instead.
"""

from collections.abc import Sequence

from seqpost._ground.errors import InputError
from seqpost._ground.seeds import digest
from seqpost._model.late_values import edge_after_sample
from seqpost._sampler.run.inner_fit import InnerFit

from .available import model_title


def log_ml_of(fit: InnerFit) -> float:
    """Returns the number by which a fit is known again."""
    return float(fit.results.estimates.log_ml.value)


def require_made_from(fits: Sequence[InnerFit], log_mls: Sequence[float], result: str) -> None:
    """Raises unless these are the fits whose log MLs a result kept. `result` opens the message."""
    if [log_ml_of(fit) for fit in fits] != list(log_mls):
        raise InputError(
            f"{result} on another fit, whose model, prior, data or draws differ, as they do after "
            "an update. Compute it again from this one"
        )


def likelihood_key(fit: InnerFit) -> str:
    """Returns a hash of the model and its data, which another seed or another prior leaves alone.

    A user's code is known only by its values at draws from the prior, so there the prior counts too.
    """
    known = fit.results.design.model
    # The title tells apart formulas that make the same columns.
    kind = known.probe.values if known.probe else model_title(fit)
    return digest(known.name, known.size, known.data, edge_after_sample(fit.model), kind)
