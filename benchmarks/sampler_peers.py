"""Other libraries' samplers. Each maker compiles, and returns seed -> log ML and its error."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special, stats

_BATCH, _DOF = 20_000, 40

Sampler = Callable[[int], dict[str, list[float]]]


def blackjax_smc(
    log_prior: Any, log_likelihood: Any, draw: Any, particles: int, steps: int, draws: int = 0
) -> Sampler:
    """Adaptive tempering, with a random walk refitted to the particles at each temperature.

    With `draws`, it finishes by importance sampling from a t that it refits to its first draws.
    """
    import blackjax
    import jax
    import jax.numpy as jnp

    @jax.jit
    def stage(key: Any, state: Any, scale: Any) -> Any:
        factor = scale * jnp.linalg.cholesky(jnp.cov(state.particles.T))

        def walk(key: Any, x: Any) -> Any:
            return x + factor @ jax.random.normal(key, x.shape)

        def step(key: Any, chain: Any, log_density: Any) -> Any:
            return blackjax.rmh.build_kernel()(key, chain, log_density, walk)

        start = blackjax.rmh.init
        smc = blackjax.adaptive_tempered_smc(
            log_prior,
            log_likelihood,
            step,
            start,
            {},
            blackjax.smc.resampling.systematic,
            0.5,
            num_mcmc_steps=steps,
        )
        state, info = smc.step(key, state)
        return state, info.log_likelihood_increment, jnp.nanmean(info.update_info.acceptance_rate)

    @jax.jit
    def weigh(key: Any, mean: Any, factor: Any) -> Any:
        one, other = jax.random.split(key)
        dims = len(mean)
        shrink = jnp.sqrt(jax.random.chisquare(other, _DOF, (_BATCH, 1)) / _DOF)
        white = jax.random.normal(one, (_BATCH, dims)) / shrink
        x = mean + white @ factor.T
        log_density = jax.vmap(lambda b: log_prior(b) + log_likelihood(b))(x)
        return x, log_density + (_DOF + dims) / 2 * jnp.log1p((white**2).sum(axis=1) / _DOF)

    def finish(seed: int, x: np.ndarray) -> list[float]:
        dims, keys = (
            x.shape[1],
            iter(jax.random.split(jax.random.key(10**6 + seed), draws // _BATCH + 9)),
        )
        mean, factor = x.mean(axis=0), np.linalg.cholesky(np.cov(x.T))
        for power, batches in [(0.5, 1), (1, 2)] if dims < 10 else [(0.3, 2), (0.6, 3), (1, 4)]:
            weighed = [weigh(next(keys), mean, factor) for _ in range(batches)]
            x, logs = (np.concatenate(part, dtype=float) for part in zip(*weighed, strict=True))
            weights = special.softmax(power * logs)
            mean, scale = weights @ x, np.cov(x.T, aweights=weights) * (_DOF - 2) / _DOF
            factor = np.linalg.cholesky(scale)
        logs = np.concatenate(
            [weigh(next(keys), mean, factor)[1] for _ in range(draws // _BATCH)], dtype=float
        )
        logs += np.log(factor.diagonal()).sum() - stats.multivariate_t(
            np.zeros(dims), df=_DOF
        ).logpdf(np.zeros(dims))
        weights = special.softmax(logs)
        return [
            special.logsumexp(logs) - np.log(len(logs)),
            np.sqrt(weights @ weights - 1 / len(logs)),
        ]

    def run(seed: int) -> dict[str, list[float]]:
        theta = jnp.asarray(draw(np.random.default_rng(seed), particles), jnp.float32)
        state, total = blackjax.smc.tempered.init(theta), 0.0
        state = state._replace(tempering_param=jnp.float32(0))
        scale = 2 / theta.shape[1] ** 0.5
        for number in range(200):
            key = jax.random.fold_in(jax.random.key(seed), number)
            state, gain, accepted = stage(key, state, np.float32(scale))
            total, scale = total + float(gain), scale * np.exp(2 * (float(accepted) - 0.25))
            if not state.tempering_param < 1:
                break
        return {"": finish(seed, np.asarray(state.particles, float)) if draws else [total, np.nan]}

    run(0)
    return run


def blackjax_logit(signed: np.ndarray, sd: np.ndarray, **options: Any) -> Sampler:
    """`signed` holds the regressors times +1 or -1 by outcome, and `sd` the prior's."""
    import jax.numpy as jnp

    def log_likelihood(b: Any) -> Any:
        index = jnp.asarray(signed, jnp.float32) @ b
        return (jnp.minimum(index, 0) - jnp.log1p(jnp.exp(-jnp.abs(index)))).sum()

    return blackjax_smc(
        lambda b: -0.5 * jnp.sum((b / sd) ** 2) - np.log(sd * np.sqrt(2 * np.pi)).sum(),
        log_likelihood,
        lambda rng, count: rng.normal(0, sd, (count, len(sd))),
        **options,
    )


def nautilus(prior: dict[str, Any], log_likelihood: Any) -> Sampler:
    """With the exploration discarded, as its manual advises for an unbiased evidence."""
    import nautilus

    def transform(unit: np.ndarray) -> np.ndarray:
        return np.column_stack([law.ppf(u) for law, u in zip(prior.values(), unit.T, strict=True)])

    def run(seed: int) -> dict[str, list[float]]:
        options = {"n_dim": len(prior), "vectorized": True, "pass_dict": False, "n_batch": 1000}
        sampler = nautilus.Sampler(transform, log_likelihood, seed=seed, **options)
        # Its last phase is importance sampling, which is cheap beside the training of its networks.
        sampler.run(discard_exploration=True, n_eff=100_000)
        return {"": [float(sampler.log_z), float(sampler.n_eff) ** -0.5]}

    return run


def pocomc(prior: dict[str, Any], log_likelihood: Any) -> Sampler:
    """Its evidence is by importance sampling from its flow, here with more draws than by default."""
    import pocomc

    def run(seed: int) -> dict[str, list[float]]:
        laws = pocomc.Prior(list(prior.values()))
        sampler = pocomc.Sampler(laws, log_likelihood, vectorize=True, random_state=seed)
        sampler.run(n_evidence=32_768, progress=False)
        return {"": [float(figure) for figure in sampler.evidence()]}

    return run
