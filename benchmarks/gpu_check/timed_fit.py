"""One timed fit, printed as JSON. Each has a process of its own, so that none holds another's memory."""

import argparse
import json
import time
from typing import Any

import many
import numpy as np
import problems
import seqpost as sp
import typical_fits

from .installation import BUNDLE

# The cases that a JAX peer has been written for.
WITH_A_PEER = ("egarch_23", "logit")
_REHEARSED_ROWS = 12
# The stand-in is about a thousand times slower than a core, so a rehearsal is tiny. The default's
# mixtures in 17 dimensions would still take it five minutes to fit.
_REHEARSALS: dict[str, dict[str, Any]] = {
    "logit": {"groups": 8, "particles": 32},
    "egarch_23": {"groups": 8, "particles": 64, "settings": sp.Settings.paper(max_steps=5)},
}


def _returns(emulated: bool) -> np.ndarray:
    return sp.datasets.sp500().to_numpy()[: _REHEARSED_ROWS if emulated else None]


def _logit_data(emulated: bool) -> tuple[np.ndarray, np.ndarray]:
    if emulated:
        return np.random.default_rng(0).normal(0.3, 1, (_REHEARSED_ROWS, 2)), np.full(2, 2.0)
    return problems.logit_data("pima", BUNDLE / "data")


def model_for(case: str, emulated: bool) -> sp.Model:
    if not emulated:
        return typical_fits.CASES[case](BUNDLE)
    return (
        problems.logit(*_logit_data(True)) if case == "logit" else sp.EGARCH(_returns(True), 2, 3)
    )


def _warm_up(model: sp.Model, device: str) -> None:
    typical_fits.compile_kernels(model, device)
    # This starts the driver and loads the kernels, which a process does once.
    model.log_likelihood(model.prior_draws(1, seed=0), device=device)


def stocks(device: str, emulated: bool) -> dict[str, Any]:
    """The batch of `many.py`, with the time to build its models. Its log ML is the sum of theirs."""
    returns = (
        many.simulated_returns(2, _REHEARSED_ROWS) if emulated else many.simulated_returns(500)
    )
    _warm_up(*many.gjr_models(returns.iloc[:, :1]).values(), device)
    started = time.perf_counter()
    fits = many.by_seqpost(returns, device=device, **(_REHEARSALS["logit"] if emulated else {}))
    seconds = time.perf_counter() - started
    if fits.failed:
        raise SystemExit(f"some fits failed: {fits.failed}")
    values, nses = np.transpose([(fit.log_ml.value, fit.log_ml.nse) for fit in fits.values()])
    is_reliable = np.isfinite(nses)
    return {
        "on": next(iter(fits.values())).device,
        "log ML": values.sum(),
        "NSE": np.linalg.norm(nses[is_reliable]),
        "seconds": seconds,
        "note": f"{len(fits)} fits, of which {(~is_reliable).sum()} are unreliable and add no NSE",
    }


def by_seqpost(case: str, device: str, nse: float | None, emulated: bool) -> dict[str, Any]:
    model = model_for(case, emulated)
    _warm_up(model, device)
    started = time.perf_counter()
    fit = sp.sample(
        model, seed=1, device=device, nse=nse, **(_REHEARSALS[case] if emulated else {})
    )
    seconds = time.perf_counter() - started
    return {"on": fit.device, "log ML": fit.log_ml.value, "NSE": fit.log_ml.nse, "seconds": seconds}


def by_jax(case: str, nse: float, most_seconds: float, emulated: bool) -> dict[str, Any]:
    import jax

    from . import jax_peer

    (device, *_), deadline = jax.devices(), time.monotonic() + most_seconds
    if device.platform != "gpu" and not emulated:
        raise SystemExit("JAX does not see the GPU")
    if case == "logit":
        target = jax_peer.logit(*_logit_data(emulated))
    else:
        target = jax_peer.egarch_23(_returns(emulated))
    sampler = jax_peer.Sampler(target, 1 << 14 if emulated else 1 << 17)
    sampler.compile()
    log_ml, error, learning, estimating = sampler.log_ml(1, nse, deadline - time.monotonic())
    row = {"on": f"JAX {jax.__version__}, {device.device_kind}", "log ML": log_ml, "NSE": error}
    row["seconds"] = learning + estimating
    if error > nse:
        row["estimated seconds at seqpost's NSE"] = learning + estimating * (error / nse) ** 2
    return row


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", choices=[*typical_fits.CASES, "stocks"])
    parser.add_argument("by", choices=["cuda", "cpu", "jax", "compile"])
    parser.add_argument("--nse", type=float, help="to reach; JAX needs one")
    parser.add_argument("--seconds", type=float, default=60, help="after which JAX stops drawing")
    parser.add_argument("--emulated", action="store_true")
    a = parser.parse_args()
    if a.by == "compile":
        typical_fits.compile_kernels(model_for(a.case, a.emulated), "cuda")
    elif a.case == "stocks":
        print(json.dumps(stocks(a.by, a.emulated)))
    elif a.by == "jax":
        print(json.dumps(by_jax(a.case, a.nse, a.seconds, a.emulated)))
    else:
        print(json.dumps(by_seqpost(a.case, a.by, a.nse, a.emulated)))
