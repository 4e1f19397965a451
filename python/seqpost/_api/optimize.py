"""Finds the maximum of the likelihood, or the posterior mode."""

from seqpost._ground.errors import InputError, one_of
from seqpost._ground.seeds import resolve_seed
from seqpost._model.model import Model, inner_model
from seqpost._native.devices import choose_device
from seqpost._sampler.run.optimum import Optimum, find_optimum


def optimize(
    model: Model,
    objective: str = "likelihood",
    *,
    seed: int | None = None,
    device: str = "auto",
    threads: int | None = None,
) -> Optimum:
    """Finds the maximum likelihood estimate, or the posterior mode, with no starting values.

    It runs BFGS from many draws of the prior and, where there may be several peaks, of a rough
    posterior. Newton's method then refines the highest peaks, and gives the standard errors.

    Args:
        model: The model. Its prior says where to search, and bounds the parameters.
        objective: "likelihood", or "posterior" for the mode on the parameters' natural scale.
        seed: The seed of the starting values. If there is none, one is drawn.
        device: "auto", "cpu", "cuda" or a numbered card such as "cuda:1".
        threads: The CPU threads. By default there is one for each core that this process may use.

    Returns:
        An `Optimum`, with the highest value, the parameters there, and their standard errors.

    Examples:
        >>> import seqpost as sp
        >>> best = sp.optimize(sp.Logit.from_formula("vote ~ conservatism", sp.datasets.election()), seed=1)
        >>> print(f"{best.parameters['conservatism']:.2f}")
        1.19
    """
    if not isinstance(model, Model):
        raise InputError(f"model must be a seqpost model, such as sp.GARCH(y), not {model!r}")
    inner = inner_model(model)
    objective = one_of("objective", objective, ("likelihood", "posterior"))
    inner.require_sound()
    chosen_device = choose_device(device, threads, inner.suits_gpu())
    return find_optimum(inner, objective, resolve_seed(seed), chosen_device)
