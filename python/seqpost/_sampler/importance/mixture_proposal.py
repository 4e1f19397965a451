"""A mixture of Student-t distributions as a proposal for importance sampling."""

import dataclasses
import math
from collections.abc import Hashable, Sequence
from typing import ClassVar, Self

import numpy as np

from seqpost import _core
from seqpost._core import Move

from ..particles.lockstep import Lockstep
from ..particles.proposal import Description, Proposal
from ..particles.rules import Rules
from ..smc import mixtures
from ..smc.design import Mixture
from . import sobol

# A mixture fits well if its weights, divided by their mean, have at most this variance.
_GOOD_FIT_VARIANCE = 0.5
# One annealing step in this many is an independent draw, which can jump between modes.
_INDEPENDENT_EVERY = 4
# The other steps' size is tuned to accept this share of them.
_TARGET_ACCEPTANCE = 0.3
# Between two dates of the predictive record, this share of the draws is from the later proposal.
_LATER_SHARE = 0.3
# The kernels take 64 components, so each of those two proposals gives at most half as many.
_MOST_BLENDED = 32


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class MixtureProposal(Proposal):
    """A mixture whose draws are annealed by Metropolis steps. Its last component is defensive."""

    STEP_NUMBERS: ClassVar[int] = 64
    # A draw with a large weight lies between the components, and steps within one hardly move it.
    LIGHTENS_TAILS: ClassVar[bool] = False

    mixture: Mixture
    # The size of the Crank-Nicolson steps (Cotter, Roberts, Stuart and White, 2013).
    step_size: float = 0.5

    @classmethod
    def send(cls, lockstep: Lockstep, proposals: Sequence[Self]) -> None:
        native = [proposal.mixture.native() for proposal in proposals]
        lockstep.engine.set_mixtures(lockstep.at_work, native, True)
        sizes = [proposal.step_size for proposal in proposals]
        lockstep.engine.set_levels([1.0] * len(sizes), sizes)

    def way(self, particles: int) -> Hashable:
        return type(self), self.steps, self._fits_well, self._uses_sobol_points(particles)

    def start(self, lockstep: Lockstep, round_number: int, step_number: int, evenly: bool) -> None:
        engine = lockstep.engine
        if evenly and self._uses_sobol_points(lockstep.particles):
            if round_number == 0:
                engine.set_directions(sobol.directions())
            # Each round starts on a multiple of a power of two, so that none spans two scrambles.
            engine.propose_sobol(round_number << (lockstep.particles - 1).bit_length(), step_number)
        else:
            engine.propose(Move.importance, 1.0, step_number)
        lockstep.evaluate_on_path()
        engine.adopt()

    def move(self, lockstep: Lockstep, power: float, steps_left: int, step_number: int) -> None:
        # The kind of step is counted from the end. So the last is always a local one, whose
        # acceptance rate can tune the step size.
        is_jump = steps_left % _INDEPENDENT_EVERY == 0
        lockstep.engine.propose(
            Move.independent if is_jump else Move.crank_nicolson, 1, step_number
        )
        lockstep.evaluate_on_path()
        lockstep.engine.accept(power, step_number)

    def part_copies(self, lockstep: Lockstep, step_numbers: Sequence[int]) -> None:
        lockstep.metropolis(Move.independent, 1, step_numbers[0])
        # A good fit leaves few copies, and nearly all its proposals are accepted.
        if not self._fits_well:
            for step_number in step_numbers[1:]:
                lockstep.metropolis(Move.crank_nicolson, 1, step_number)

    def cost(self) -> float:
        return self.steps + 1

    def tolerable_variance(self, rules: Rules) -> float:
        return rules.mixture_variance

    def describe(self, particles: int) -> Description:
        kind = (
            f"a mixture of {self.mixture.weights.size} Student-t distributions with "
            f"{self.mixture.dof} degrees of freedom"
        )
        source = "a multistart search for modes"
        if self.simulated:
            source += " and the sequential posterior simulator of Durham and Geweke (2013)"
        return Description(kind, source, "Metropolis steps", self._uses_sobol_points(particles))

    def tuned(self, acceptance: float) -> Self:
        step_size = self.step_size * math.exp(2 * (acceptance - _TARGET_ACCEPTANCE))
        return self.replace(step_size=min(step_size, 1))

    def until(self, later: Proposal) -> Self:
        """Draws some of the particles from the later mixture, in case another mode takes over."""
        if not isinstance(later, MixtureProposal):
            return self
        own, other = (heaviest(one.mixture, _MOST_BLENDED) for one in (self, later))
        return self.replace(mixture=mixtures.blend(own, other, _LATER_SHARE))

    @property
    def _fits_well(self) -> bool:
        return not self.steps and self.variance <= _GOOD_FIT_VARIANCE

    def _uses_sobol_points(self, particles: int) -> bool:
        """Returns whether the estimate's draws come from Sobol' points.

        Those pay for plain importance sampling in a few dimensions, with a good fit. They cut the
        variance of the bulk of the weights, and do nothing for the rare large ones. With a poor fit,
        the NSE would then be too small whenever no large weight was drawn.
        """
        is_small = self.mixture.means.shape[-1] <= sobol.MOST_DIMS
        has_points = particles <= 1 << _core.SOBOL_BITS and self.mixture.dof > 2
        return is_small and has_points and self._fits_well


def heaviest(mixture: Mixture, most: int) -> Mixture:
    """Returns a mixture of one fold, cut down to its `most` heaviest components, in their order."""
    kept = np.sort(np.argsort(-mixture.weights[0], kind="stable")[:most])
    weights = mixture.weights[:, kept]
    return Mixture(
        weights / weights.sum(), mixture.means[:, kept], mixture.factors[:, kept], mixture.dof
    )
