"""A DSGE model's solutions, as the kernel gives them, and their responses to shocks."""

import copy
import dataclasses

import numpy as np

from seqpost._core import Array
from seqpost._ground.types import Floats
from seqpost._model.compiled import Compiled
from seqpost._native.hardware import Device, cpu
from seqpost._priors.prior import Prior
from seqpost._priors.terms import scalar

from .modfile.equations import Equations

_ROUNDING = 1e-10


def solver_of(model: Compiled) -> Compiled:
    """Takes the parameters as they are, within their prior or not. Its one row's likelihood is 0 or 1."""
    solver = copy.copy(model)
    solver.prior = Prior(scalar(str(i), "norm") for i in range(len(model.prior.names)))
    solver.entry = "solver"
    solver.functions = ("",) * solver.raw_description().functions
    return solver


@dataclasses.dataclass(frozen=True)
class Solutions:
    """The draws are on the first axis. `policy` takes the lagged variables, and then the shocks."""

    equations: Equations
    verdicts: np.ndarray
    unit_roots: np.ndarray
    steady: Floats
    policy: Floats
    covariance: Floats

    @classmethod
    def at(
        cls, model: Compiled, equations: Equations, natural: Floats, device: Device | None = None
    ) -> "Solutions":
        solver, count, shocks = solver_of(model), len(equations.variables), len(equations.shocks)
        engine, _ = solver.at(natural, device or cpu(), "double")
        engine.interest(True)
        found = engine.read(Array.functions, 0, len(solver.functions))[:, 0].T
        sizes = [1, 1, 1, count, count * (equations.lagged + shocks), shocks**2]
        verdicts, unit_roots, _, steady, policy, covariance, _ = np.split(
            found, np.cumsum(sizes), 1
        )
        # The kernel measures each variable in a unit of its own.
        columns = np.append(equations.units[: equations.lagged], np.ones(shocks))
        return cls(
            equations,
            verdicts[:, 0].astype(int),
            unit_roots[:, 0].astype(int),
            steady,
            policy.reshape(len(found), count, -1) * (equations.units[:, None] / columns),
            covariance.reshape(-1, shocks, shocks),
        )

    def diffuse_variances(self, draw: int, names: list[str], is_observed: np.ndarray) -> Floats:
        """Of each value's forecast, (rows, series). It is zero once the unit roots in it are known."""
        from scipy.linalg import schur

        sizes, count = self.equations, int(self.unit_roots[draw])
        found, lagged, units = np.zeros(is_observed.shape), sizes.lagged, sizes.units
        if not count:
            return found
        transition = self.policy[draw, :, :lagged] * (units[:lagged] / units[:, None])
        roots = np.append(np.sort(abs(np.linalg.eigvals(transition[:lagged])))[::-1], 0)
        least = roots[count - 1 : count + 1].mean()
        vectors = schur(transition[:lagged], sort=lambda re, im: np.hypot(re, im) > least)[1]
        directions = transition @ vectors[:, :count]
        # The same directions and lengths as csrc/include/seqpost/dsge.h gives the filter.
        matters = abs(transition[: sizes.filtered]).max(axis=0) >= _ROUNDING
        weighted = directions[:lagged] * (units[:lagged] * matters)[:, None]
        directions = directions @ np.linalg.inv(np.linalg.qr(weighted, mode="r"))
        for row, flags in enumerate(is_observed):
            for series, place in enumerate(self.places(names)):
                seen = directions[place]
                if flags[series] and (abs(seen) > 1e-7 * abs(directions).max(axis=0)).any():
                    found[row, series] = units[place] ** 2 * (seen @ seen)
                    # What stays diffuse is the part that this value does not show.
                    directions = directions @ np.linalg.svd(seen[None])[2][1:].T
            directions = transition @ directions[:lagged]
        return found

    def places(self, names: list[str]) -> list[int]:
        return [self.equations.variables.index((name, 0)) for name in names]

    def propagated(self, shocks: Floats, names: list[str]) -> Floats:
        """These variables' deviations, (draws, steps, paths, names), under (draws, steps, paths, shocks)."""
        lagged, places = self.equations.lagged, self.places(names)
        rule = self.policy[:, [*range(lagged), *places]].swapaxes(1, 2)
        state, found = (
            np.zeros((len(shocks), shocks.shape[2], lagged)),
            np.empty((*shocks.shape[:3], len(places))),
        )
        for t in range(shocks.shape[1]):
            state, found[:, t] = np.split(
                np.concatenate([state, shocks[:, t]], axis=2) @ rule, [lagged], axis=2
            )
        return found

    def responses(self, horizon: int, names: list[str]) -> tuple[Floats, list[str]]:
        """To each shock that has a variance. Correlated ones are made orthogonal in their own order."""
        live = np.flatnonzero(np.diagonal(self.covariance, 0, 1, 2).any(axis=0))
        covariance = self.covariance[:, live[:, None], live]
        shocks = np.zeros((len(covariance), horizon + 1, len(live), len(self.equations.shocks)))
        shocks[:, 0][..., live] = np.linalg.cholesky(
            covariance + np.eye(len(live)) * (1e-14 * covariance + 1e-200)
        ).swapaxes(1, 2)
        found = self.propagated(shocks, names)
        # A response that is only rounding would be plotted as if it were one.
        sizes = abs(found) / self.equations.units[self.places(names)]
        found[sizes < 1e-12 * sizes.max(axis=(1, 3), keepdims=True)] = 0
        return found, [self.equations.shocks[i] for i in live]
