"""State spaces beside statsmodels, and latent models beside `particles` and JAX.

--data is a folder with lingauss.csv and sterling_dollar.csv. Compile times are left out.
"""

import concurrent.futures
import functools
import multiprocessing
import time
from pathlib import Path
from typing import Any

import harness
import hidden_models as known
import numpy as np
import pandas as pd
import seqpost as sp
from scipy import stats


def kalman(folder: Path) -> None:
    """statsmodels keeps no history, and stops updating the covariance once it settles, as by default."""
    harness.pin_to_one_core()
    rows = []
    for states, gaps in [(5, 0), (5, 0.05), (30, 0), (30, 0.05)]:
        rng, base = np.random.default_rng(0), known.random_system(states, 3, 0)
        y = np.where(rng.uniform(size=(200, 3)) < gaps, np.nan, rng.normal(size=(200, 3)))
        model, at = known.scaled(base, y), {"rho": np.full(1024, 0.9), "scale": np.ones(1024)}
        peer = known.by_statsmodels(base | {"transition": 0.9 * base["transition"]}, y)
        np.testing.assert_allclose(model.log_likelihood(at), peer.loglike(), 1e-8)
        spent = harness.race(
            {
                "own": functools.partial(model.log_likelihood, at, threads=1),
                "peer": lambda peer=peer: [peer.loglike() for _ in range(32)],
            },
            3,
        )
        own, other = spent["own"] / 1024, spent["peer"] / 32
        rows.append(
            [states, f"{gaps:.0%}", f"{1e6 * own:.1f}", f"{1e6 * other:.0f}", f"{other / own:.1f}"]
        )
    harness.print_table(["states", "missing", "seqpost, µs", "statsmodels, µs", "ratio"], rows)


def volatility(folder: Path, **options: Any) -> tuple[sp.LatentModel, np.ndarray]:
    y = pd.read_csv(folder / "sterling_dollar.csv")["percent_return"]
    prior = {
        "mu": stats.norm(0, 10**0.5),
        "phi": stats.beta(20, 1.5, -1, 2),
        "variance": stats.invgamma(2.5, scale=0.025),
    }
    model = sp.LatentModel(
        prior,
        y - y.mean(),
        lambda p: stats.norm(p["mu"], np.sqrt(p["variance"] / (1 - p["phi"] ** 2))),
        lambda p, h: stats.norm(p["mu"] + p["phi"] * (h - p["mu"]), np.sqrt(p["variance"])),
        lambda p, h: stats.norm(0, np.exp(h / 2)),
        **options,
    )
    return model, (y - y.mean()).to_numpy()


def sterling(folder: Path) -> None:
    def run() -> str:
        model = volatility(folder)[0]
        model.log_likelihood(model.prior_draws(1))
        started, fit = time.perf_counter(), sp.sample(model, seed=1)
        seconds, tuning = time.perf_counter() - started, fit._inner.model.tuning()
        return f"{fit.log_ml} in {seconds:.0f} s, with the pilot. {tuning} {fit.warnings}"

    print(harness.remembered("hidden/sterling", run))


def _score(seed: int) -> list[float]:
    y = known.noisy_ar_data(12, seed)
    fit = sp.sample(known.noisy_ar_simulated(y), groups=32, particles=64, seed=seed, threads=1)
    return [(fit.log_ml.value - known.noisy_ar_log_ml(y)) / fit.log_ml.nse, len(fit.warnings)]


def _remembered_score(seed: int) -> list[float]:
    return list(harness.remembered(f"hidden/coverage/{seed}", lambda: _score(seed)))


def coverage(folder: Path) -> None:
    """Each seed has twelve new observations."""
    with concurrent.futures.ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        scores, warned = np.transpose(list(pool.map(_remembered_score, range(1000, 1200))))
    print(
        f"covered {np.mean(abs(scores) < stats.t.ppf(0.975, 31)):.1%}, mean score "
        f"{scores.mean():.2f}, worst {abs(scores).max():.1f}, {np.count_nonzero(warned)} warned"
    )


def _by_particles(y: np.ndarray, seed: int) -> float:
    import particles
    from particles import distributions, smc_samplers, state_space_models

    class Model(state_space_models.StateSpaceModel):
        def PX0(self):
            return distributions.Normal(0.0, np.sqrt(self.vx))

        def PX(self, t, last):
            return distributions.Normal(self.rho * last, np.sqrt(self.vx))

        def PY(self, t, last, x):
            return distributions.Normal(x, np.sqrt(self.vy))

    np.random.seed(seed)
    prior = distributions.StructDist(
        {
            "rho": distributions.Uniform(-1, 1),
            "vx": distributions.InvGamma(2, 2),
            "vy": distributions.InvGamma(2, 2),
        }
    )
    run = particles.SMC(
        fk=smc_samplers.SMC2(
            ssm_cls=Model, prior=prior, data=y, init_Nx=100, wastefree=False, len_chain=4
        ),
        N=200,
    )
    run.run()
    return float(run.logLt)


def peers(folder: Path) -> None:
    harness.pin_to_one_core()
    y = pd.read_csv(folder / "lingauss.csv")["y"].to_numpy()
    entrants = {
        "seqpost": lambda y, seed: (
            sp.sample(known.noisy_ar_simulated(y), nse=0.02, seed=seed).log_ml.value
        ),
        "particles": _by_particles,
    }

    def run(name: str, seed: int) -> list[float]:
        entrants[name](y[:2], seed)  # Both compile at first use.
        log_ml, seconds = harness.timed(lambda: entrants[name](y, seed))
        return [log_ml - known.noisy_ar_log_ml(y), seconds]

    for name in entrants:
        errors, seconds = np.transpose(
            [
                harness.remembered(f"hidden/{name}/{seed}", functools.partial(run, name, seed))
                for seed in range(1, 5)
            ]
        )
        square = np.mean(errors**2)
        print(
            f"{name}: {seconds.mean():.0f} s, RMSE {square**0.5:.2g}, efficiency "
            f"{1 / square / seconds.mean():.3g}",
            flush=True,
        )


def filters(folder: Path) -> None:
    """Both resample systematically when half the sample is lost. JAX takes one filter at a time, so
    that it too skips the resampling otherwise.
    """
    harness.pin_to_one_core()
    import jax
    import jax.numpy as jnp

    jax.config.update("jax_enable_x64", True)
    count, (mu, phi, variance), (model, y) = (
        1024,
        (-0.86, 0.976, 0.0275),
        volatility(folder, state_particles=1024),
    )

    def one(key: Any, kind: Any) -> Any:
        def step(carried: Any, given: Any) -> Any:
            (h, logs), (value, (first, second)) = carried, (given[0], jax.random.split(given[1]))
            h = mu + phi * (h - mu) + variance**0.5 * jax.random.normal(first, (count,), kind)
            logs = logs - 0.5 * (h + value**2 * jnp.exp(-h) + float(np.log(2 * np.pi)))
            weights = jnp.exp(logs - (top := logs.max()))
            gain, weights = top + jnp.log(total := weights.sum()), weights / total

            def resampled() -> Any:
                ends = jnp.floor(
                    jnp.cumsum(weights) * count + jax.random.uniform(second, (), kind)
                ).astype(int)
                return h[jnp.cumsum(jnp.zeros(count, int).at[ends].add(1)).clip(0, count - 1)], even

            return jax.lax.cond(
                weights @ weights > 2 / count, resampled, lambda: (h, logs - gain)
            ), gain

        even, keys = jnp.full(count, -float(np.log(count)), kind), jax.random.split(key, len(y) + 1)
        h = mu + (variance / (1 - phi**2)) ** 0.5 * jax.random.normal(keys[0], (count,), kind)
        return jax.lax.scan(step, (h, even), (y.astype(kind), keys[1:]))[1].sum()

    keys, at = (
        jax.random.split(jax.random.PRNGKey(0), 16),
        {"mu": np.full(16, mu), "phi": phi, "variance": variance},
    )
    entrants: dict[str, Any] = {"seqpost, double": lambda: model.log_likelihood(at, threads=1)}
    for kind in (np.float64, np.float32):
        peer = jax.jit(lambda keys, kind=kind: jax.lax.map(functools.partial(one, kind=kind), keys))
        entrants[f"JAX, {kind.__name__}"] = lambda peer=peer: np.asarray(peer(keys))
    for name, seconds in harness.race(entrants, 3).items():
        print(
            f"{name}: {16 * count * len(y) / seconds / 1e6:.0f} million state particles a "
            f"second; mean log likelihood {entrants[name]().mean():.2f}"
        )


if __name__ == "__main__":
    harness.run_parts(__doc__, sterling, coverage, kalman, filters, peers)
