"""The shocks of a VAR or a DSGE model, and a VAR's coefficients."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from seqpost._families.dsge.likelihood import Economy
from seqpost._families.regression.predictions import ends, mean_of
from seqpost._ground.errors import InputError, number_between, whole_number
from seqpost._ground.labels import grid_index
from seqpost._ground.seeds import host_generator
from seqpost._ground.types import Floats
from seqpost._native.hardware import require_memory
from seqpost._results.tables import flat_theta, observation_index, some_theta
from seqpost._sampler.run.inner_fit import InnerFit

from .draws import Draws
from .model import Autoregression

_DRAWS, _FEWEST_DRAWS, _MOST_VALUES = 2048, 256, 1 << 24
# Every draw gets as many rotations, in rounds, until enough have passed.
_ROTATIONS, _MOST_ROUNDS = 16, 64
_LONGEST_HORIZON, _MOST_PERIODS = 1000, 100
# An analysis holds about this many arrays of its values at once, the quantiles' sorted one included.
_COPIES = 6


@dataclasses.dataclass(frozen=True)
class Identification:
    """By an order of the series, or by signs that each named shock gives them in the first `periods`."""

    order: Sequence[str] | None = None
    signs: Mapping[str, Mapping[str, int]] | None = None
    periods: int = 1

    def __post_init__(self) -> None:
        whole_number("periods", self.periods, 1, _MOST_PERIODS)

    def values(self, series: int) -> int:
        """How many one draw takes to try its rotations."""
        return 0 if self.signs is None else _ROTATIONS * self.periods * series**2 // 2


def autoregression_of(fit: InnerFit, purpose: str) -> Autoregression:
    if not isinstance(model := fit.job(purpose).model, Autoregression):
        raise InputError(f"{purpose} is for sp.VAR, and this is a fit of {model.name}")
    return model


def _economy_of(fit: InnerFit, purpose: str, how: Identification) -> Economy | None:
    if not isinstance(model := fit.job(purpose).model, Economy | Autoregression):
        raise InputError(f"{purpose} is for sp.VAR and sp.DSGE, and this is a fit of {model.name}")
    if isinstance(model, Economy) and (how.order is not None or how.signs is not None):
        raise InputError("a DSGE model's shocks are its own, so it takes no order or signs")
    return model if isinstance(model, Economy) else None


def _draw_count(purpose: str, values: int, most: int = _DRAWS, work: int = 0) -> int:
    """Fewer, where each draw holds very many `values`, or goes through that much `work`."""
    count = min(most, max(_MOST_VALUES // max(values, work), _FEWEST_DRAWS))
    require_memory(8 * _COPIES * count * values, f"{purpose} at this size")
    return count


def coefficient_draws(
    fit: InnerFit,
    purpose: str,
    values: int,
    most: int = _DRAWS,
    seed: int | None = None,
    work: int = 0,
) -> tuple[Draws, np.random.Generator]:
    """As many as suit an analysis with so many `values` for each. They are in order of their groups."""
    model = autoregression_of(fit, purpose)
    values = max(values, model.system.width * len(model.outcomes) // 2)
    theta = some_theta(fit, _draw_count(purpose, values, most, work))
    rng = host_generator(fit.results.seed if seed is None else seed, "coefficients")
    return model.draws(model.prior.constrain(theta.reshape(len(theta), -1))[0], rng), rng


def places_of(names: Sequence[str], wanted: Any, what: str) -> list[int]:
    wanted = [str(name) for name in wanted]
    if unknown := [name for name in wanted if name not in names]:
        raise InputError(
            f"{what} names {', '.join(unknown)}, but the series are {', '.join(names)}"
        )
    if twice := [name for name in wanted if wanted.count(name) > 1]:
        raise InputError(f"{what} names {twice[0]} twice")
    return [names.index(name) for name in wanted]


def _identified(
    draws: Draws, how: Identification, rng: np.random.Generator
) -> tuple[Draws, Floats, list[str]]:
    """The draws that are kept, their impact matrices (draws, series, shocks), and the shocks' names."""
    names = draws.system.options["series"]
    if how.signs is None:
        order = places_of(names, names if how.order is None else how.order, "order")
        if sorted(order) != list(range(len(names))):
            raise InputError(f"order must name each of {', '.join(names)} once")
        upper = np.linalg.qr(draws.roots[:, order].swapaxes(1, 2), mode="r")
        lower = (upper * np.sign(np.diagonal(upper, 0, 1, 2))[..., None]).swapaxes(1, 2)
        return draws, lower[:, np.argsort(order)], [names[i] for i in order]
    is_sound = isinstance(how.signs, Mapping) and all(
        isinstance(s, Mapping) and s and set(s.values()) <= {1, -1} for s in how.signs.values()
    )
    if how.order is not None or not is_sound or not 0 < len(how.signs) <= len(names):
        raise InputError(
            'signs goes without order, and looks like {"monetary": {"rate": 1, "prices": -1}}, '
            "with no more shocks than series"
        )
    wanted = np.zeros((len(how.signs), len(names)))
    for row, signs in zip(wanted, how.signs.values(), strict=True):
        row[places_of(names, signs, "signs")] = list(signs.values())
    base = draws.responses(draws.roots, how.periods - 1)
    numbers, turns = list[int](), list[Floats]()
    for _ in range(_MOST_ROUNDS):
        # Uniform over orthonormal columns (Rubio-Ramirez, Waggoner and Zha, 2010), each of either sign.
        turn = np.linalg.qr(rng.standard_normal((len(base), _ROTATIONS, len(names), len(wanted)))).Q
        agreement = np.einsum("drjs,dtji->drsti", turn, base, optimize=True) * wanted[:, None]
        is_right, is_reversed = ((side * agreement >= 0).all(axis=(3, 4)) for side in (1, -1))
        passed = np.nonzero((is_right | is_reversed).all(axis=2))
        numbers += passed[0].tolist()
        turns.append((turn * np.where(is_right, 1, -1)[:, :, None])[passed])
        if len(numbers) >= len(base):
            break
    if len(numbers) < _FEWEST_DRAWS:
        tried = len(base) * _ROTATIONS * _MOST_ROUNDS
        raise InputError(
            f"only {len(numbers)} of {tried:,} rotations meet these signs, so the data all but rule them out"
        )
    kept = rng.permutation(len(numbers))[: len(base)]
    draws = draws.chosen(np.array(numbers)[kept])
    return draws, draws.roots @ np.concatenate(turns)[kept], list(map(str, how.signs))


def _bands(values: Floats, level: float, **axes: Any) -> pd.DataFrame:
    """From the draws on the first axis, with the others named in order."""
    flat = values.reshape(len(values), -1).T
    lower, upper = ends(flat, number_between("level", level, 0, 1))
    index = grid_index(**axes)
    return pd.DataFrame({"median": np.median(flat, axis=1), "lower": lower, "upper": upper}, index)


def responses(
    fit: InnerFit, horizon: int, how: Identification, level: float, as_shares: bool
) -> pd.DataFrame:
    purpose = "variance_decomposition" if as_shares else "impulse_responses"
    horizon = whole_number("horizon", horizon, 0, _LONGEST_HORIZON)
    if economy := _economy_of(fit, purpose, how):
        names = economy.file.named("var")
        values = (horizon + 1) * len(names) * len(economy.equations.shocks)
        theta = flat_theta(fit, _draw_count(purpose, values))
        found, shocks = economy.solutions(economy.prior.constrain(theta)[0]).responses(
            horizon, names
        )
        every = found
    else:
        names = list(autoregression_of(fit, purpose).outcomes)
        values = max((horizon + 1) * len(names) ** 2, how.values(len(names)))
        draws, rng = coefficient_draws(fit, purpose, values)
        draws, impacts, shocks = _identified(draws, how, rng)
        found = draws.responses(impacts, horizon)
        every = draws.responses(draws.roots, horizon) if as_shares else found
    if as_shares:
        whole = np.square(every).sum(axis=2, keepdims=True).cumsum(axis=1)
        # What moves only by rounding has no shares.
        found = np.square(found).cumsum(axis=1) / np.where(
            whole > 1e-24 * whole.max(axis=(1, 3), keepdims=True), whole, np.inf
        )
    return _bands(
        np.moveaxis(found, 1, 3), level, shock=shocks, series=names, step=range(horizon + 1)
    )


def _parts_of_a_var(fit: InnerFit, how: Identification) -> tuple[Floats, list[str]]:
    model = autoregression_of(fit, "historical_decomposition")
    count = len(model.outcomes)
    values = max(model.size * count * (count + 1), how.values(count))
    draws, rng = coefficient_draws(fit, "historical_decomposition", values)
    draws, impacts, shocks = _identified(draws, how, rng)
    errors = draws.errors()
    # The identified shocks have unit variance and are uncorrelated, which gives each from the errors.
    sizes = errors @ np.linalg.solve(draws.roots @ draws.roots.swapaxes(1, 2), impacts)
    pushes = sizes[..., None] * impacts.swapaxes(1, 2)[:, None]
    if len(shocks) < count:
        pushes, shocks = (
            np.concatenate([pushes, (errors - pushes.sum(axis=2))[:, :, None]], axis=2),
            [*shocks, "other shocks"],
        )
    return draws.propagated(pushes), shocks


def _parts_of_an_economy(fit: InnerFit, model: Economy) -> tuple[Floats, list[str]]:
    """From each draw's smoothed shocks."""
    shocks = model.equations.shocks
    values = model.size * (len(shocks) + 1) * max(len(shocks), len(model.outcomes))
    theta = flat_theta(fit, _draw_count("historical_decomposition", values, _FEWEST_DRAWS))
    sizes = model.moments(theta).smoothed_mean[-len(shocks) :].T
    solutions = model.solutions(model.prior.constrain(theta[:, : len(sizes)])[0])
    return solutions.propagated(
        sizes[..., None] * np.eye(len(shocks)), list(model.outcomes)
    ), shocks


def history(fit: InnerFit, how: Identification, level: float) -> pd.DataFrame:
    economy = _economy_of(fit, "historical_decomposition", how)
    parts, shocks = _parts_of_an_economy(fit, economy) if economy else _parts_of_a_var(fit, how)
    model = economy or autoregression_of(fit, "historical_decomposition")
    parts = np.concatenate([parts, (model.observed() - parts.sum(axis=2))[:, :, None]], axis=2)
    dates, parts = observation_index(model.size, model.dates), np.moveaxis(parts, 1, 3)
    table = _bands(
        parts,
        level,
        shock=[*shocks, "no shocks"],
        series=model.outcomes,
        **{str(dates.name): dates},
    )
    return table.assign(mean=parts.mean(axis=0).ravel())


def coefficients(fit: InnerFit, level: float) -> pd.DataFrame:
    model = autoregression_of(fit, "coefficients")
    system, names = model.system, model.outcomes
    draws, _ = coefficient_draws(fit, "coefficients", system.width * len(names))
    values = draws.coefficients.T.reshape(-1, len(draws.coefficients))
    lagged = [f"lag({name}, {lag})" for lag in range(1, system.lags + 1) for name in names]
    regressors = [
        *lagged,
        "Intercept",
        *(name or f"x{j}" for j, name in enumerate(model.options["exog"])),
    ]
    (mean, nse), (lower, upper) = (
        mean_of(values, len(fit.results.log_weights)),
        ends(values, number_between("level", level, 0, 1)),
    )
    index = grid_index(series=names, regressor=regressors)
    return pd.DataFrame(
        {"mean": mean, "sd": values.std(axis=1), "nse": nse, "lower": lower, "upper": upper}, index
    )
