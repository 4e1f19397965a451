"""Maximum likelihood, and the posterior mode."""

from seqpost._ground.errors import InputError, one_of
from seqpost._ground.seeds import resolve_seed
from seqpost._model.model import Model, inner_model
from seqpost._native.devices import choose_device
from seqpost._sampler.run.optimum import Optimum, optimum


def optimize(
    model: Model,
    objective: str = "likelihood",
    *,
    seed: int | None = None,
    device: str = "auto",
    threads: int | None = None,
) -> Optimum:
    """The global maximum, with no starting values, by annealing past power 1.

    Args:
        model: its prior says where to search, and bounds the parameters.
        objective: "likelihood", or "posterior" for the mode on the parameters' natural scale.
        seed, device, threads: as for `sample`.
    """
    if not isinstance(model, Model):
        raise InputError(f"model must be a seqpost model, such as sp.GARCH(y), not {model!r}")
    inner, objective = (
        inner_model(model),
        one_of("objective", objective, ("likelihood", "posterior")),
    )
    inner.require_sound()
    where = choose_device(device, threads, inner.suits_gpu())
    return optimum(inner, objective, resolve_seed(seed), where)
