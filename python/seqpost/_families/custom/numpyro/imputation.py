"""Finds the prior of a site that has no density of its own, because it fills the gaps in some data.

NumPyro's tutorials impute by drawing a masked site, writing it into the data where they are NaN, and
observing the whole. That site is called a filler here, and the observed one is its host. The host's
density at the gaps is the filler's prior, and the rest is the likelihood.
"""

from typing import Any, NoReturn

import numpy as np

from seqpost._ground.types import Floats

from .. import constants
from .densities import log_densities, unwrapped
from .sites import Gaps
from .source import Site

INSTEAD_OF_A_MASK = "To impute missing values, use one unmasked site with obs= and obs_mask="
_INSTEAD_OF_UNWRAPPING = (
    "If CircularReparam made it, leave that out, since seqpost keeps an angle within its circle"
)


def refuse_filler(name: str, cause: str) -> NoReturn:
    """Raises for a site that has no density, and that fills no gaps."""
    advice = INSTEAD_OF_A_MASK if "masked" in cause else ""
    if name.endswith("_unwrapped"):
        advice = _INSTEAD_OF_UNWRAPPING
    constants.refuse_improper_prior(name, cause, advice)


def can_host(host: Site, filler: Site) -> bool:
    """Returns whether each of the host's elements has a density, all of which the filler can reach."""
    from numpyro.distributions import constraints

    def support_of(site: Site) -> Any:
        support = unwrapped(site["fn"])[0].support
        return getattr(support, "base_constraint", support)

    is_reached = support_of(filler) is constraints.real or support_of(filler) is support_of(host)
    return is_reached and not host["fn"].event_dim and not host["fn"].support.is_discrete


def find_gaps(filler: Floats, hosts: dict[str, Floats]) -> Gaps | None:
    """Returns where a filler's elements stand, or None unless each stands just once, in one host.

    Args:
        filler: its values in several trials, with the trials first.
        hosts: likewise, the values of each site that could be its host.
    """
    elements = {column.tobytes(): at for at, column in enumerate(_by_element(filler))}
    found = sorted(
        (elements[column.tobytes()], name, place)
        for name, values in hosts.items()
        for place, column in enumerate(_by_element(values))
        if column.tobytes() in elements
    )
    names = {name for _, name, _ in found}
    if len(names) != 1 or [at for at, _, _ in found] != list(range(filler[0].size)):
        return None
    return Gaps(names.pop(), np.array([place for _, _, place in found]))


def _by_element(trials: Floats) -> Floats:
    return trials.reshape(len(trials), -1).T


def log_prior_of(gaps: Gaps, sites: dict[str, Site]) -> Any:
    """Returns a filler's log density, given its parents."""
    host = sites[gaps.host]
    return log_densities(host["fn"], host["value"]).ravel()[gaps.places].sum()


def draw_for(gaps: Gaps, sites: dict[str, Site], key: Any) -> Any:
    """Draws a filler's elements from its host's distribution."""
    import jax.numpy as jnp

    host = sites[gaps.host]
    shape = jnp.broadcast_shapes(jnp.shape(host["value"]), host["fn"].shape())
    return host["fn"].expand(shape).sample(key).ravel()[gaps.places]
