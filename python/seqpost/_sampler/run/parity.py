"""Checks a GPU against the CPU."""

import dataclasses
import functools
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from seqpost._core import Array, Trajectory
from seqpost._families.volatility.egarch import EGARCH
from seqpost._ground.settings import RESAMPLERS
from seqpost._ground.types import Floats
from seqpost._model.model import inner_model
from seqpost._native.devices import disagreement
from seqpost._native.hardware import Device, cpu

from ..importance import sobol
from ..smc import mixtures
from ..smc.design import MOVES, Mixture, Position, Step
from ..smc.flows import Flow
from ..smc.moves import Rota, movement_bounds
from ..smc.population import Batch, Population

# Absolute errors, or relative ones for values above 1.
TOLERANCE = {"double": 1e-8, "mixed": 2e-4}


@dataclasses.dataclass(frozen=True)
class Agreement:
    kernel: str
    error: float
    tolerance: float

    @property
    def passed(self) -> bool:
        return self.error <= self.tolerance


def compare_kernels(gpu: Device, precision: str, particles: int = 300) -> list[Agreement]:
    """Runs every kernel on both devices, each time from the same particles."""
    model = inner_model(EGARCH(0.01 * np.sin(np.arange(40) ** 2.0), 2, 3))
    batch = Batch(0, 1, 1, 3, particles)
    host, card = (Population(model, batch, device, precision, True) for device in (cpu(1), gpu))
    host.draw_prior()
    cloud, log_weights = host.dump()
    cloud[: host.dims] = (
        0.8 * cloud[: host.dims].mean(axis=(1, 2), keepdims=True) + 0.2 * cloud[: host.dims]
    )
    host.restore(cloud, log_weights)
    host.engine.constrain(Array.current, True)
    results = []

    def compare(kernel: str, act: Callable[[Population], Any], exact: bool = False) -> None:
        """What `act` returns or, where that is nothing, the particles that it leaves."""
        card.restore(*host.dump())
        found, expected = (np.concatenate(act(p) or p.dump(), axis=None) for p in (card, host))
        tolerance = TOLERANCE["double" if exact else precision]
        results.append(Agreement(kernel, disagreement(found, expected), tolerance))

    compare("prior", lambda p: p.engine.constrain(Array.current, True), True)
    compare("trace and weigh", lambda p: p.preview(0, 30))
    compare("absorb", lambda p: p.absorb(0, 30))
    absorbed = host.dump()
    compare("follow", lambda p: p.follow(30, 40))
    host.restore(*absorbed)
    compare("likelihood", lambda p: p.open_tail(30, 40))
    compare("weigh a fraction", lambda p: p.preview_tail(0.5), True)
    compare("absorb a fraction", lambda p: p.engine.absorb_tail(0.5), True)
    weighted = host.dump()
    for name in RESAMPLERS:
        host.restore(*weighted)
        compare(f"resample, {name}", operator.methodcaller("resample", name, 0), True)
    compare("interest", _interest, True)
    compare("covariance", lambda p: [mixtures.gaussian(p).scales], True)
    fitter = mixtures.MixtureFitter(host, 2, 8)
    proposal = mixtures.guarded(fitter.fit(None, 1, np.random.default_rng(0)))
    compare("mixture fit", lambda p: _refitted(p, proposal), True)
    for number, move in enumerate(MOVES):
        step = Step(move, 1.0 if move == "independent" else 0.3, proposal)
        compare(f"propose, {move}", functools.partial(_propose, step, number))
    for array, rows in (
        (Array.proposed, len(cloud)),
        (Array.log_correction, 1),
        (Array.log_proposals, 2),
    ):
        card.engine.write(array, 0, host.engine.read(array, 0, rows))
    compare("rebase", _rebased, True)
    compare("accept", lambda p: p.engine.accept(0.5, 0), True)
    compare("keep", functools.partial(_kept, weighted), True)
    bounds, at = movement_bounds(proposal), Position.whole(0)
    compare("movement", lambda p: [p.mutate([], at, [], bounds=bounds).movement], True)
    walk = [Step("random_walk", 0.3, mixtures.within(proposal))] * 2
    host.draw_prior()
    compare(
        "tallies",
        lambda p: p.mutate(walk, at, [0, 1], model.prior.theta_names, Rota.TUNING)[:2],
        True,
    )
    compare("simulate", _simulate, True)
    compare("Sobol' points", functools.partial(_sobol_draws, proposal))
    flow = _arbitrary_flow(host.dims)
    compare("draw from a flow", functools.partial(_flow_draws, flow), True)
    compare("gradient of the prior", _prior_gradient, True)
    compare("Hamiltonian trajectory", _trajectory, True)
    return results


def _interest(population: Population) -> list[Floats]:
    population.refresh_natural()
    population.engine.interest(False)
    return [population.engine.moments(Array.functions, 3)]


def _refitted(population: Population, start: Mixture) -> list[Floats]:
    found, _ = population.fit_mixture(start, 3, 2)
    return [found.weights, found.means, found.factors]


def _propose(step: Step, number: int, population: Population) -> list[Floats]:
    before = population.dump()
    population.metropolis(step, Position(30, 40, 0.5), number)
    population.restore(
        *before
    )  # Acceptance is compared apart: it turns on the likelihood's rounding.
    read = population.engine.read
    return [read(Array.proposed, 0, population.dims + 1), read(Array.log_correction, 0, 1)]


def _rebased(population: Population) -> list[Floats]:
    population.engine.rebase()
    return [population.engine.read(Array.proposed, population.dims, 3)]


def _kept(weighted: tuple[Floats, Floats], population: Population) -> list[Floats]:
    for number, shift in enumerate((0, 1)):
        population.restore(*(np.roll(part, shift, axis=-1) for part in weighted))
        population.engine.keep(number)
    population.engine.take_kept()
    return [*population.dump(), population.engine.read(Array.log_largest, 0, 2)]


def _simulate(population: Population) -> list[Floats]:
    population.refresh_natural()
    population.engine.simulate(np.zeros((2, 1)), 0, False, False)
    return [100 * population.engine.read(Array.draws, 0, 2)]


def _proposed(population: Population) -> list[Floats]:
    """The proposals, with their log prior and the log density that they were drawn from."""
    read = population.engine.read
    return [read(Array.proposed, 0, population.dims + 1), read(Array.log_proposals, 1, 1)]


def _sobol_draws(proposal: Mixture, population: Population) -> list[Floats]:
    population.engine.set_mixture(proposal.native())
    population.engine.set_directions(sobol.directions())
    population.engine.propose_sobol(0, 0)
    drawn = _proposed(population)
    population.draw_prior()  # The points' noise took the particles' place.
    return drawn


def _arbitrary_flow(dims: int) -> Flow:
    """With one scale, one other hub and two stretches, so that it has every kind of term."""
    rng = np.random.default_rng(0)
    coefficients = 0.04 * rng.normal(size=(dims, 8))
    # A hub depends only on the hubs before it.
    coefficients[0, 2:], coefficients[1, 3] = 0, 0
    hubs = np.array([[0, 3, 1.2, 0.1], [0.1, 1, 1.1, -0.1]])
    directions, _ = np.linalg.qr(rng.normal(size=(dims - 2, 2)))
    return Flow(np.arange(dims), hubs, coefficients, np.array([0.8, 1.2]), directions)


def _flow_draws(flow: Flow, population: Population) -> list[Floats]:
    population.engine.set_flow(flow.native())
    population.engine.draw_from_flow(0)
    return _proposed(population)


def _prior_gradient(population: Population) -> list[Floats]:
    """A model's own gradient is compiled at first use, so it is left out here and in trajectories."""
    population.refresh_natural()
    population.engine.pull(Array.current, 0, None, True)
    return [population.engine.read(Array.gradient, 0, population.dims)]


def _trajectory(population: Population) -> list[Floats]:
    population.engine.propose_hamiltonian(Trajectory(0.5, 0.01, 0.5, 2), 0, 0, None)
    return [*_proposed(population), population.engine.read(Array.log_correction, 0, 1)]
