"""Other libraries' SMC samplers. Each maker does the compiling, and returns seed -> log ML."""

import contextlib
import io
import logging
from collections.abc import Callable
from typing import Any

import numpy as np

Sampler = Callable[[int], float]


def blackjax_smc(
    log_prior: Any,
    log_likelihood: Any,
    draw: Any,
    particles: int,
    steps: int,
    move: str,
    ess: float = 0.5,
) -> Sampler:
    """Adaptive tempering, with the proposal refitted to the particles at each temperature."""
    import blackjax
    import jax
    import jax.numpy as jnp

    @jax.jit
    def stage(key: Any, state: Any, scale: Any) -> Any:
        mean, factor = state.particles.mean(axis=0), jnp.linalg.cholesky(jnp.cov(state.particles.T))
        whitener = jnp.linalg.inv(factor)

        def noise(key: Any) -> Any:
            return factor @ jax.random.normal(key, mean.shape)

        def step(key: Any, chain: Any, log_density: Any) -> Any:
            if move == "walk":
                return blackjax.rmh.build_kernel()(
                    key, chain, log_density, lambda key, x: x + scale * noise(key)
                )
            if move == "hmc":
                return blackjax.hmc.build_kernel()(
                    key, chain, log_density, scale, factor @ factor.T, 6
                )
            # blackjax passes the two states in the order (to, from) of the reverse move.
            return blackjax.irmh.build_kernel()(
                key,
                chain,
                log_density,
                lambda key: mean + noise(key),
                lambda _, to: -0.5 * jnp.sum((whitener @ (to.position - mean)) ** 2),
            )

        start = (blackjax.hmc if move == "hmc" else blackjax.rmh).init
        smc = blackjax.adaptive_tempered_smc(
            log_prior,
            log_likelihood,
            step,
            start,
            {},
            blackjax.smc.resampling.systematic,
            ess,
            num_mcmc_steps=steps,
        )
        state, info = smc.step(key, state)
        return state, info.log_likelihood_increment, jnp.nanmean(info.update_info.acceptance_rate)

    def run(seed: int, stages: int = 200) -> float:
        theta = jnp.asarray(draw(np.random.default_rng(seed), particles), jnp.float32)
        state, total = blackjax.smc.tempered.init(theta), 0.0
        state = state._replace(tempering_param=jnp.float32(0))
        scale, wanted = (0.3, 0.7) if move == "hmc" else (2 / theta.shape[1] ** 0.5, 0.25)
        for number in range(stages):
            key = jax.random.fold_in(jax.random.key(seed), number)
            state, gain, accepted = stage(key, state, np.float32(scale))
            total, scale = (
                total + float(gain),
                scale * np.exp((1 if move == "hmc" else 2) * (float(accepted) - wanted)),
            )
            if not state.tempering_param < 1:
                break
        return total

    run(0, 2)
    return run


def blackjax_egarch(y: np.ndarray, **options: Any) -> Sampler:
    import egarch_peers as egarch
    import jax
    import jax.numpy as jnp

    batched = egarch.jax_function(y)

    # Under vmap this keeps the particles on the last axis, which is the fast layout.
    @jax.custom_batching.custom_vmap
    def log_likelihood(theta: Any) -> Any:
        return jnp.nan_to_num(batched(theta), nan=-1e9).clip(-1e9)

    log_likelihood.def_vmap(
        lambda size, _, theta: (jnp.nan_to_num(batched(theta.T), nan=-1e9).clip(-1e9), True)
    )

    def log_prior(theta: Any) -> Any:
        return jnp.where(
            (theta[14:] > -3).all(),
            -0.5 * jnp.sum(((theta - egarch.PRIOR_MEAN) / egarch.PRIOR_SD) ** 2),
            -jnp.inf,
        )

    def draw(rng: np.random.Generator, count: int) -> np.ndarray:
        theta = rng.normal(egarch.PRIOR_MEAN, egarch.PRIOR_SD, (2 * count, 17))
        return theta[(theta[:, 14:] > -3).all(axis=1)][:count]

    return blackjax_smc(log_prior, log_likelihood, draw, **options)


def blackjax_logit(signed: np.ndarray, sd: np.ndarray, **options: Any) -> Sampler:
    """`signed` holds the regressors times +1 or -1 by outcome, and `sd` the prior's."""
    import jax.numpy as jnp

    def log_likelihood(b: Any) -> Any:
        index = jnp.asarray(signed, jnp.float32) @ b
        return (jnp.minimum(index, 0) - jnp.log1p(jnp.exp(-jnp.abs(index)))).sum()

    return blackjax_smc(
        lambda b: -0.5 * jnp.sum((b / sd) ** 2),
        log_likelihood,
        lambda rng, count: rng.normal(0, sd, (count, len(sd))),
        **options,
    )


def pymc_logit(signed: np.ndarray, sd: np.ndarray, particles: int, move: str) -> Sampler:
    import pymc as pm

    logging.getLogger("pymc").setLevel(logging.ERROR)
    with pm.Model() as model:
        pm.Bernoulli("y", logit_p=signed @ pm.Normal("b", 0, sd), observed=np.ones(len(signed)))

    def run(seed: int) -> float:
        with model, contextlib.redirect_stdout(io.StringIO()):
            trace = pm.sample_smc(
                particles,
                getattr(pm.smc, move),
                chains=1,
                cores=1,
                random_seed=seed,
                progressbar=False,
                compute_convergence_checks=False,
            )
        return float(np.ravel(np.ravel(trace.sample_stats["log_marginal_likelihood"])[-1])[-1])

    return run


def particles_logit(signed: np.ndarray, sd: np.ndarray, chains: int, length: int) -> Sampler:
    """Waste-free tempering. `particles` needs NumPy below 2."""
    import particles
    from particles import distributions, smc_samplers

    class Logit(smc_samplers.StaticModel):
        def loglik(self, theta: Any, t: Any = None) -> Any:
            index = theta["b"] @ signed.T
            return (np.minimum(index, 0) - np.log1p(np.exp(-np.abs(index)))).sum(axis=1)

    prior = distributions.StructDist({"b": distributions.MvNormal(scale=sd, cov=np.eye(len(sd)))})

    def run(seed: int) -> float:
        np.random.seed(seed)
        tempering = smc_samplers.AdaptiveTempering(
            Logit(signed, prior), wastefree=True, len_chain=length
        )
        sampler = particles.SMC(fk=tempering, N=chains)
        sampler.run()
        return float(sampler.logLt)

    return run
