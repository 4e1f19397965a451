"""Runs a NumPyro model at several values of its parameters, to see what depends on them."""

from typing import Any

import numpy as np

from seqpost._ground.errors import InputError
from seqpost._ground.types import Floats

from ..jax.program import Program
from ..jax.widening import widened
from .coordinates import coordinates_of, scale_of
from .densities import log_densities, unwrapped
from .imputation import INSTEAD_OF_A_MASK, find_gaps, refuse_filler
from .source import CULPRIT, Run, Site, Source, key_for, new_seeds
from .survey import Survey

_TRIALS = 32


def complete_by_trials(survey: Survey, source: Source) -> None:
    """Adds the data to a survey, and finds which sites are standardised, imputed or no data at all."""
    rng = np.random.default_rng(0)
    points = np.hstack([rng.normal(size=(_TRIALS, survey.dims)), new_seeds(_TRIALS, rng)])
    program = Program(lambda point: _watched(survey, source, point), points[0], culprit=CULPRIT)
    program = widened(program)
    trials = program(points)
    for name, free in survey.free.items():
        scales = trials[name]["scale"]
        free.is_standardised = scales is not None and _varies(scales) and not free.is_mixed
    _place_fillers(survey, trials)
    for name in list(survey.observed):
        _read_data(survey, name, trials[name])
    for name in survey.labels:
        if trials[name]["least"].any():
            raise InputError(
                f"NumPyro enumerates a site from 0, but {name!r} starts elsewhere. Draw it from "
                "0, and add its first value afterwards"
            )
    if survey.has_masked_labels:
        _judge_readers_of_masked_labels(survey, source, points)
    if survey.labels:
        points[:, :-2] = points[0, :-2]
        by_labels = program(points)
        for name in survey.reported.keys() - survey.free:
            if _varies(by_labels[name]):
                del survey.reported[name]


def _varies(trials: np.ndarray) -> bool:
    return not np.array_equal(trials, np.broadcast_to(trials[0], trials.shape), equal_nan=True)


def _run(survey: Survey, source: Source, point: Any, *, zeroes_masked: bool = False) -> Run:
    """Runs the model at theta, and at labels that are drawn evenly from two seeds."""
    import jax
    import jax.numpy as jnp

    def choose(site: Site) -> tuple[Any, dict[str, Any] | None]:
        name, (law, mask) = site["name"], unwrapped(site["fn"])
        if name in survey.labels:
            shape = tuple(site["kwargs"]["sample_shape"]) + site["fn"].shape()
            label = jax.random.randint(key_for(site, point[-2:]), shape, 0, survey.labels[name])
            if zeroes_masked and mask is not None:
                label = jnp.where(mask, label, 0)
            return label, {"least": jnp.min(site["fn"].enumerate_support(expand=False))}
        if name in survey.free:
            value = coordinates_of(site).value(survey.part_of(point, site))
            if name in survey.fillers:
                return value, {"scale": None, "value": value}
            return value, {"scale": scale_of(law)}
        return None, None

    return source.run(choose)


def _watched(survey: Survey, source: Source, point: Any) -> dict[str, Any]:
    """Returns what is watched in one trial."""
    import jax
    import jax.numpy as jnp

    sites, notes = _run(survey, source, point)
    watched: dict[str, Any] = dict(notes)
    for name, observed in survey.observed.items():
        (law, mask), shape = unwrapped(sites[name]["fn"]), observed.values.shape
        value = jnp.broadcast_to(jnp.asarray(sites[name]["value"]), shape)
        is_seen = jnp.asarray(True if mask is None else mask)
        is_seen = jnp.broadcast_to(is_seen.reshape(is_seen.shape + (1,) * law.event_dim), shape)
        watched[name] = {"values": jnp.where(is_seen, value, jnp.nan), "is_seen": is_seen}
        # A censored value may be infinite, and a user's own support may not be callable.
        if observed.is_discrete is not None:
            is_possible = law.support(value)
            is_possible = is_possible.reshape(is_possible.shape + (1,) * law.event_dim)
            watched[name]["is_outside"] = is_seen & ~is_possible
            watched[name]["bounds"] = jax.tree.leaves(law.support)
    if survey.labels:
        watched |= {name: sites[name]["value"] for name in survey.reported.keys() - survey.free}
    return watched


def _place_fillers(survey: Survey, trials: dict[str, Any]) -> None:
    """Finds the gaps that each filler fills, and marks them in the trials as values that were not seen."""
    found = {}
    for name, filler in survey.fillers.items():
        values = {host: trials[host]["values"] for host in survey.observed}
        gaps = find_gaps(trials[name]["value"], values)
        if gaps is None or gaps.host not in filler.possible_hosts:
            refuse_filler(name, filler.cause)
        found[name], host = gaps, trials[gaps.host]
        is_gap = np.zeros(survey.observed[gaps.host].values.shape, bool)
        is_gap.flat[gaps.places] = True
        host["values"] = np.where(is_gap, np.nan, host["values"])
        for key in host.keys() & {"is_seen", "is_outside"}:
            host[key] = host[key] & ~is_gap
    order = list(survey.observed)
    survey.gaps = dict(sorted(found.items(), key=lambda item: order.index(item[1].host)))


def _read_data(survey: Survey, name: str, trials: dict[str, Any]) -> None:
    """Keeps an observed site's values or, if they are not data, counts it as a potential."""
    if _varies(trials["values"]):
        del survey.observed[name]
        survey.potentials[name] = f"{name!r}, whose observed value or mask depends on parameters,"
        return
    values = survey.observed[name].values = trials["values"][0].astype(float)
    if np.isnan(values[trials["is_seen"][0]]).any():
        raise InputError(f"the observed {name!r} has NaN. Mask what is missing, with handlers.mask")
    has_fixed_support = "bounds" in trials and not any(map(_varies, trials["bounds"]))
    if has_fixed_support and trials["is_outside"].all(axis=0).any():
        place = tuple(np.argwhere(trials["is_outside"].all(axis=0))[0].tolist())
        at = f", at {list(place)}," if place else ""
        raise InputError(
            f"the observed {name!r} has the value {values[place]:g}{at} outside its distribution's "
            "support. Categories start at 0, a multinomial's counts must add up to its total_count, "
            "and angles lie between -pi and pi"
        )
    if not len(survey.observed[name].seen_rows):
        del survey.observed[name]
        if not (survey.observed or survey.potentials):
            raise InputError(f"the observed {name!r} is wholly masked, so the model has no data")


def _judge_readers_of_masked_labels(survey: Survey, source: Source, points: Floats) -> None:
    """Raises if a potential depends on a label where that is masked, and warns if another site does.

    The potential may be the label's own probability, or it may be a likelihood that leaves the
    label's values equally likely. Log ML differs between the two by log k for each such label.
    Another site can only take them as equally likely, but its author has seldom meant that.
    """
    names = [*survey.potentials, *survey.labels, *survey.observed]

    def densities(point: Any) -> list[list[Any]]:
        runs = [_run(survey, source, point, zeroes_masked=one).sites for one in (False, True)]
        return [
            [log_densities(run[name]["fn"], run[name]["value"]) for run in runs] for name in names
        ]

    pairs = Program(densities, points[0], culprit=CULPRIT)(points)
    for name, (drawn, zeroed) in zip(names, pairs, strict=True):
        if np.allclose(drawn, zeroed, equal_nan=True):
            continue
        if name in survey.potentials:
            raise InputError(
                f"{survey.potentials[name]} depends on a discrete site that is masked, so it is not "
                "clear whether it holds that site's probabilities. Leave them to the site, "
                f"unmasked. {INSTEAD_OF_A_MASK}"
            )
        survey.warnings.append(
            f"{name!r} depends on a discrete site where that is masked. There, as in NumPyro's own "
            "samplers, the site's values are equally likely, whatever its distribution says. The "
            "posterior and log ML are those of that model. For its own probabilities, leave it unmasked."
        )
        return
