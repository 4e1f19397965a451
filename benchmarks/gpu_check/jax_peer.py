"""Log ML as a careful user of JAX would get it on a card: by adaptive importance sampling.

A mixture of Student-t distributions is fitted by weighted EM, to a target that is tempered from the
mixture towards the posterior. It is then frozen, and drawn from until the NSE is as small as was
asked. Each round is one compiled call, and its draws stay on the device. The likelihood is in single
precision, as seqpost's is. Unlike seqpost, it searches for no other modes and keeps no predictive
record, so it does less.
"""

import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import egarch_peers
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jax.scipy.special import logsumexp
from scipy import special, stats

jax.config.update("jax_enable_x64", True)


class Target(NamedTuple):
    """`log_density` takes (dims, n) points. The rest suit the proposal to the problem."""

    log_density: Callable[[Any], Any]
    prior_mean: np.ndarray
    prior_sd: np.ndarray
    components: int
    degrees_of_freedom: int


class Mixture(NamedTuple):
    log_weights: Any
    means: Any
    factors: Any


def _log_normal(theta: Any, mean: np.ndarray, sd: np.ndarray) -> Any:
    return jax.scipy.stats.norm.logpdf(theta, mean[:, None], sd[:, None]).sum(axis=0)


def egarch_23(y: np.ndarray) -> Target:
    """One of the 12 labellings of its factors and components is sampled, and stands for them all."""
    # Unrolling spares a GPU a launch for each observation. On a CPU it only slows the compile.
    log_likelihood = egarch_peers.jax_function(y, 16 if jax.default_backend() == "gpu" else 1)
    mean, sd = egarch_peers.PRIOR_MEAN, egarch_peers.PRIOR_SD
    # The paper truncates the log of each component's SD at -3.
    constant = math.log(12) - 3 * stats.norm.logcdf(3)

    def log_density(theta: Any) -> Any:
        is_ordered = (theta[2] < theta[3]) & (theta[8] < theta[9]) & (theta[9] < theta[10])
        value = log_likelihood(theta.astype(jnp.float32)) + _log_normal(theta, mean, sd) + constant
        return jnp.where(is_ordered & (theta[14:] > -3).all(axis=0), value, -jnp.inf)

    return Target(log_density, mean, sd, components=8, degrees_of_freedom=8)


def logit(signed: np.ndarray, sd: np.ndarray) -> Target:
    """`signed` holds the regressors times +1 or -1 by outcome, and `sd` the prior's."""
    rows = jnp.asarray(signed, jnp.float32)

    def log_density(theta: Any) -> Any:
        # A GPU's default would round the factors to ten bits.
        index = jnp.matmul(rows, theta.astype(jnp.float32), precision="highest")
        return jax.nn.log_sigmoid(index).sum(axis=0) + _log_normal(theta, 0 * sd, sd)

    return Target(log_density, 0 * sd, sd, components=1, degrees_of_freedom=30)


class Sampler:
    def __init__(self, target: Target, draws: int) -> None:
        self._target, self._draws = target, draws
        self._learn, self._estimate = jax.jit(self._learning_round), jax.jit(self._final_round)

    def _by_component(self, mixture: Mixture, theta: Any) -> tuple[Any, Any]:
        """Each component's weighted log density, and each point's squared distance from it."""
        dof, dims = self._target.degrees_of_freedom, len(theta)
        identity = jnp.broadcast_to(jnp.eye(dims), mixture.factors.shape)
        whiteners = solve_triangular(mixture.factors, identity, lower=True)
        squares = ((whiteners @ (theta - mixture.means[..., None])) ** 2).sum(axis=1)
        constant = math.lgamma((dof + dims) / 2) - math.lgamma(dof / 2)
        constant -= dims / 2 * math.log(dof * math.pi)
        heights = mixture.log_weights + jnp.log(jnp.diagonal(whiteners, axis1=1, axis2=2)).sum(
            axis=1
        )
        return constant + heights[:, None] - (dof + dims) / 2 * jnp.log1p(squares / dof), squares

    def _draw(self, key: Any, mixture: Mixture) -> tuple[Any, Any]:
        """Points, and their log importance weights."""
        dof, dims, count = self._target.degrees_of_freedom, mixture.means.shape[1], self._draws
        choice_key, normal_key = jax.random.split(key)
        chosen = jax.random.categorical(choice_key, mixture.log_weights, shape=(count,))
        normals = jax.random.normal(normal_key, (dims + dof, count))
        white = normals[:dims] / jnp.sqrt((normals[dims:] ** 2).mean(axis=0))
        candidates = mixture.means[..., None] + mixture.factors @ white
        theta = jnp.take_along_axis(candidates, chosen[None, None], axis=0)[0]
        log_proposal = logsumexp(self._by_component(mixture, theta)[0], axis=0)
        logs = self._target.log_density(theta) - log_proposal
        return theta, jnp.where(logs < jnp.inf, logs, -jnp.inf)

    def _learning_round(self, key: Any, mixture: Mixture) -> tuple[Mixture, Any]:
        """The next mixture, and the highest power of the weights that leaves enough effective draws."""
        theta, logs = self._draw(key, mixture)
        dof, dims = self._target.degrees_of_freedom, len(theta)
        powers = jnp.geomspace(1e-7, 1, 71).at[-1].set(1)
        tempered = jax.nn.softmax(powers[:, None] * logs, axis=1)
        is_enough = 1 / (tempered**2).sum(axis=1) > self._draws / 40
        best = jnp.maximum(is_enough.sum() - 1, 0)
        weights = tempered[best]
        centred = theta - theta @ weights[:, None]
        overall = (centred * weights) @ centred.T
        for _ in range(3):
            log_parts, squares = self._by_component(mixture, theta)
            shares = jax.nn.softmax(log_parts, axis=0) * weights + 1e-300
            pulls = shares * (dof + dims) / (dof + squares)
            means = pulls @ theta.T / pulls.sum(axis=1, keepdims=True)
            offsets, masses = theta - means[..., None], shares.sum(axis=1)
            scales = (offsets * pulls[:, None]) @ offsets.mT / masses[:, None, None]
            # A component with few effective draws is shrunk towards the whole cloud's shape.
            effective = 1 / ((shares / masses[:, None]) ** 2).sum(axis=1)[:, None, None]
            scales = (effective * scales + dims * overall) / (effective + dims)
            log_weights = jnp.log((masses + 0.01) / (masses + 0.01).sum())
            mixture = Mixture(log_weights, means, jnp.linalg.cholesky(scales))
        return mixture, powers[best]

    def _final_round(self, key: Any, mixture: Mixture) -> Any:
        """The logs of the sums of the weights and of their squares."""
        _, logs = self._draw(key, mixture)
        return jnp.array([logsumexp(logs), logsumexp(2 * logs)])

    def _first_mixture(self, seed: int) -> Mixture:
        target, count = self._target, self._target.components
        shifts = np.random.default_rng(seed).normal(size=(count, len(target.prior_sd)))
        means = target.prior_mean + 0.3 * target.prior_sd * shifts
        factors = np.tile(np.diag(target.prior_sd), (count, 1, 1))
        return Mixture(*map(jnp.asarray, (np.full(count, -math.log(count)), means, factors)))

    def compile(self) -> None:
        key, mixture = jax.random.key(0), self._first_mixture(0)
        jax.block_until_ready([self._learn(key, mixture), self._estimate(key, mixture)])

    def log_ml(
        self, seed: int, nse: float, most_seconds: float
    ) -> tuple[float, float, float, float]:
        """Log ML, its NSE, and the seconds of learning and of estimating, which may stop short."""
        started, key, mixture = time.perf_counter(), jax.random.key(seed), self._first_mixture(seed)
        untempered_rounds, wanted = 0, 2 if self._target.components == 1 else 6
        for _ in range(60):
            key, used = jax.random.split(key)
            mixture, power = self._learn(used, mixture)
            untempered_rounds += float(power) == 1
            if untempered_rounds == wanted:
                break
        frozen, sums = time.perf_counter(), []
        while True:
            key, used = jax.random.split(key)
            sums.append(np.asarray(self._estimate(used, mixture)))
            (total, squares), count = special.logsumexp(sums, axis=0), len(sums) * self._draws
            error = math.sqrt(max(math.exp(squares - 2 * total) - 1 / count, 0))
            now = time.perf_counter()
            if error <= nse or now - started > most_seconds:
                return float(total - math.log(count)), error, frozen - started, now - frozen
