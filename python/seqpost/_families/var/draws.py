"""A vector autoregression's regressors and prior, and exact draws of its coefficients."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np

from seqpost._ground.types import Floats, Tree

# Draws are factorised so many values at a time.
_CHUNK_VALUES = 1 << 22


def own_errors(y: Floats) -> Floats:
    """Of an AR(1) for each series. The first row has none."""
    now, last = (part - part.mean(axis=0) for part in (y[1:], y[:-1]))
    slopes = (now * last).sum(axis=0) / np.maximum((last**2).sum(axis=0), 1e-300)
    return np.asarray(now - slopes * last)


@dataclasses.dataclass(frozen=True)
class System:
    """The regressors are each lag's series in turn, the constant, and then any exog."""

    options: Tree
    rows: Floats

    @property
    def count(self) -> int:
        return len(self.options["series"])

    @property
    def lags(self) -> int:
        return len(self.options["before"])

    @property
    def width(self) -> int:
        """Of the regressors and the outcomes together."""
        return self.count * self.lags + 1 + int(self.rows.shape[1])

    @property
    def burst(self) -> int:
        """The first row of one, or the size."""
        return len(self.rows) if self.options["burst"] is None else int(self.options["burst"])

    @property
    def history(self) -> Floats:
        """The series, from the first lag on."""
        return np.vstack([self.options["before"], self.rows])[:, : self.count]

    @property
    def calm(self) -> Floats:
        """The series in the sample, up to any burst."""
        return self.rows[: self.burst, : self.count]

    def regressors(self) -> Floats:
        lagged = [self.history[self.lags - lag : -lag] for lag in range(1, self.lags + 1)]
        return np.column_stack([*lagged, np.ones(len(self.rows)), self.rows[:, self.count :]])

    def _with_outcomes(self, x: Floats, y: Floats) -> Floats:
        return np.hstack([x, y - x[:, : self.count] * self.options["means"]])

    def data(self) -> Floats:
        """The regressors, and then the outcomes less their prior means."""
        return self._with_outcomes(self.regressors(), self.rows[:, : self.count])

    def factors(self, spacing: int) -> list[Floats]:
        """The data's triangular factors, transposed: every so many rows, and last at the burst."""
        data, upper, found, done = self.data(), np.empty((0, self.width)), [], 0
        for count in [*range(0, self.burst + 1, spacing), self.burst]:
            if count > done:
                upper, done = np.linalg.qr(np.vstack([upper, data[done:count]])).R, count
            found.append(np.pad(upper, [(0, self.width - len(upper)), (0, 0)]).T)
        return found

    def dummies(self) -> Floats:
        """The same for the sum of coefficients' rows and the initial observation's, at unit tightness."""
        level, others = np.split(np.mean(self.options["before"], axis=0), [self.count])
        x = np.pad(
            np.tile(np.vstack([np.diag(level), level]), self.lags), [(0, 0), (0, 1 + len(others))]
        )
        x[-1, self.count * self.lags :] = 1, *others
        return self._with_outcomes(x, np.vstack([np.diag(level * self.options["means"]), level]))

    def precisions(self) -> Floats:
        """Of each regressor's coefficients. A lag's is yet to be multiplied by psi / lambda^2."""
        return np.append(
            np.repeat(np.arange(1, self.lags + 1) ** 2, self.count), self.options["others"]
        )

    def volatility(self, p: Mapping[str, Floats], first: int, last: int) -> Floats:
        """What a burst multiplies the errors by, in these rows: (draws, rows)."""
        found = np.ones((len(p["lambda"]), last - first))
        for t in range(max(first, self.burst), last) if "rho" in p else ():
            since = t - self.burst
            found[:, t - first] = (
                p[f"s{since}"] if since < 3 else 1 + (p["s2"] - 1) * p["rho"] ** (since - 2)
            )
        return found

    def draws(self, p: Mapping[str, Floats], rng: np.random.Generator, done: int) -> "Draws":
        """From the normal and inverse Wishart posterior after so many rows, one for each of `p`."""
        n, size, data, calm = self.count, len(p["lambda"]), self.data(), min(self.burst, done)
        k, ones, dummies = self.width - n, np.ones(size), self.dummies()
        psi = np.transpose(
            [
                p.get(f"psi[{name}]", value * ones)
                for name, value in zip(self.options["series"], self.options["psi"], strict=True)
            ]
        )
        diagonal = np.hstack([np.tile(self.precisions(), (size, 1)), psi])
        diagonal[:, : n * self.lags] *= np.tile(psi, self.lags) / p["lambda"][:, None] ** 2
        kept = np.repeat(["mu" in p, "delta" in p], [n, 1])
        tightness = np.transpose([p.get("mu", ones)] * n + [p.get("delta", ones)])[:, kept]
        fixed = np.linalg.qr(data[:calm]).R if calm else data[:0]
        shared = np.vstack([dummies[kept], data[calm:done], fixed])
        weights = 1 / np.hstack(
            [tightness, self.volatility(p, calm, done), np.ones((size, len(fixed)))]
        )
        dof, coefficients, roots = n + 2 + kept.sum() + done, [], []
        for first in range(
            0, size, each := max(_CHUNK_VALUES // (self.width * (self.width + len(shared))), 1)
        ):
            own = slice(first, first + each)
            stacked = [
                np.sqrt(diagonal[own, :, None]) * np.eye(self.width),
                weights[own, :, None] * shared,
            ]
            upper: Any = np.linalg.qr(np.concatenate(stacked, axis=1), mode="r")
            # Bartlett's factor is upper triangular here, so that the covariance's root comes out lower.
            bartlett = np.triu(rng.standard_normal((len(upper), n, n)), 1)
            bartlett[:, range(n), range(n)] = np.sqrt(
                rng.chisquare(dof - np.arange(n)[::-1], (len(upper), n))
            )
            turned = np.linalg.solve(bartlett, upper[:, k:, k:])
            turned *= np.sign(np.diagonal(turned, 0, 1, 2))[..., None]
            noise = rng.standard_normal((len(upper), k, n)) @ turned
            coefficients.append(np.linalg.solve(upper[:, :k, :k], upper[:, :k, k:] + noise))
            roots.append(turned.swapaxes(1, 2))
        whole = np.concatenate(coefficients)
        whole[:, range(n), range(n)] += self.options["means"]
        return Draws(self, p, done, whole, np.concatenate(roots))


@dataclasses.dataclass(frozen=True)
class Draws:
    system: System
    p: Mapping[str, Floats]
    done: int
    coefficients: Floats  # (draws, regressors, series)
    roots: Floats  # lower Cholesky factors of the covariance

    def volatility(self, first: int, last: int) -> Floats:
        return self.system.volatility(self.p, first, last)

    def errors(self) -> Floats:
        """(draws, rows, series)."""
        return np.asarray(
            self.system.rows[:, : self.system.count] - self.system.regressors() @ self.coefficients
        )

    def propagated(self, pushes: Floats, before: Floats | None = None) -> Floats:
        """The series under these additions at each step: (draws, steps, any, series). `before` has the
        first lags, oldest first, or else they are zero.
        """
        lags, n = self.system.lags, self.system.count
        slopes = self.coefficients[:, : lags * n]
        recent = np.zeros((len(pushes), pushes.shape[2], lags * n)) + (
            0 if before is None else before[::-1].ravel()
        )
        found = np.empty(pushes.shape)
        for t in range(pushes.shape[1]):
            found[:, t] = pushes[:, t] + recent @ slopes
            recent = np.concatenate([found[:, t], recent[..., :-n]], axis=2)
        return found

    def constant_part(self, rows: Floats) -> Floats:
        """What the constant and these rows' exog add: (draws, rows, series)."""
        system = self.system
        x = np.column_stack([np.ones(len(rows)), rows[:, system.count :]])
        return np.asarray(x @ self.coefficients[:, system.count * system.lags :])

    def paths(self, rows: Floats, shocks: Floats) -> Floats:
        """Through rows to come, from standard normal shocks: (draws, rows, series)."""
        errors = (
            shocks
            @ self.roots.swapaxes(1, 2)
            * self.volatility(self.done, self.done + len(rows))[..., None]
        )
        before = self.system.history[self.done : self.done + self.system.lags]
        return self.propagated((self.constant_part(rows) + errors)[:, :, None], before)[:, :, 0]

    def responses(self, impacts: Floats, horizon: int) -> Floats:
        """To shocks with these (draws, series, shocks) at step 0: (draws, steps, shocks, series)."""
        pushes = np.zeros((len(impacts), horizon + 1, *impacts.shape[:0:-1]))
        pushes[:, 0] = impacts.swapaxes(1, 2)
        return self.propagated(pushes)

    def chosen(self, numbers: np.ndarray) -> "Draws":
        p = {name: values[numbers] for name, values in self.p.items()}
        return Draws(self.system, p, self.done, self.coefficients[numbers], self.roots[numbers])
