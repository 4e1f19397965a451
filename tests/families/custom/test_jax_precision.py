"""Data that a user made with JAX's default of 32 bits, whose arithmetic must still be in double."""

import numpy as np
import pytest
import seqpost as sp
from scipy import special, stats
from seqpost._families.custom.jax.widening import as_written

jax = pytest.importorskip("jax")
jnp = pytest.importorskip("jax.numpy")
jax_special = pytest.importorskip("jax.scipy.special")
pytestmark = pytest.mark.slow

COUNTS = np.array([1_000_123, 999_456, 1_001_500, 998_900])
LOG_FACTORIALS = special.gammaln(COUNTS + 1)
# These have 32 bits, and no rounding.
NARROW = jnp.array(COUNTS)


def log_factorial(count):
    return jax_special.gammaln(count + 1)


def in_a_scan(counts):
    def step(total, count):
        return total + log_factorial(count), None

    return jax.lax.scan(step, jnp.float32(0), counts)[0]


def in_a_loop(counts):
    def step(state):
        return state[0] + 1, state[1] + log_factorial(counts[state[0]])

    return jax.lax.while_loop(lambda state: state[0] < 4, step, (0, jnp.float32(0)))[1]


def in_a_branch(counts):
    return jax.lax.cond(counts[0] > 0, log_factorial, jnp.float32, counts).sum()


def by_a_linear_solve(counts):
    return jnp.linalg.solve(jnp.eye(4, dtype="float32") * 3, 3 * log_factorial(counts)).sum()


@pytest.mark.parametrize(
    "total_of",
    [
        lambda counts: log_factorial(counts).sum(),
        lambda counts: jax.jit(log_factorial)(counts.astype("float32")).sum(),
        lambda counts: jax.checkpoint(log_factorial)(counts).sum(),
        lambda counts: jax.nn.relu(log_factorial(counts)).sum(),
        lambda counts: jax.ops.segment_sum(log_factorial(counts), counts % 2, 2).sum(),
        in_a_scan,
        in_a_loop,
        in_a_branch,
        by_a_linear_solve,
    ],
)
def test_a_poisson_likelihood_keeps_its_constant(total_of):
    def log_likelihood(p):
        return (NARROW * jnp.log(p["rate"]) - p["rate"]).sum() - total_of(NARROW)

    model = sp.JaxModel({"rate": stats.norm(1e6, 1e4)}, log_likelihood)
    truth = stats.poisson.logpmf(COUNTS, 1e6).sum()
    assert model.log_likelihood({"rate": 1e6})[0] == pytest.approx(truth, abs=1e-6)
    assert model.gradient([[1e6]])[0, 0] == pytest.approx(COUNTS.sum() / 1e6 - 4, rel=1e-4)


def test_a_numpyro_model_may_read_them_from_outside():
    numpyro = pytest.importorskip("numpyro")
    dist, small = numpyro.distributions, jnp.array([127, 120], "int8")

    def model():
        ratio = numpyro.sample("ratio", dist.Normal(1, 0.01))
        rate = 1e6 * ratio
        numpyro.factor("large", NARROW * jnp.log(rate) - rate - log_factorial(NARROW))
        numpyro.sample("small", dist.Poisson(100 * ratio), obs=small)

    truth = stats.poisson.logpmf(COUNTS, 1e6).sum() + stats.poisson.logpmf([127, 120], 100).sum()
    found = sp.from_numpyro(model, potentials="likelihood").log_likelihood([[1.0]])
    assert found[0] == pytest.approx(truth, abs=1e-6)


def test_a_solver_may_be_given_them():
    diffrax = pytest.importorskip("diffrax")
    times, dose = jnp.array([0.5, 1, 2]), jnp.array(3.0)

    def log_likelihood(p):
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, level, _: dose - p["rate"] * level),
            diffrax.Tsit5(),
            t0=0,
            t1=times[-1],
            dt0=0.1,
            y0=0 * p["rate"],
            saveat=diffrax.SaveAt(ts=times),
            stepsize_controller=diffrax.PIDController(rtol=1e-8, atol=1e-8),
            max_steps=64,
        )
        return solution.ys.sum() - log_factorial(NARROW).sum()

    model = sp.JaxModel({"rate": stats.lognorm(0.5)}, log_likelihood)
    found, of_failed_solve = model.log_likelihood({"rate": [1.0, 1e6]})
    truth = 3 * (1 - np.exp([-0.5, -1, -2])).sum() - LOG_FACTORIALS.sum()
    assert found == pytest.approx(truth, abs=1e-5)
    assert not np.isfinite(of_failed_solve)


def test_their_comparisons_and_casts_come_out_as_in_single_precision():
    # Rounding to float32 lowers both of these.
    y, tenths = jnp.array([np.log(7) * 3, 0.7]), jnp.arange(20.0)

    def log_likelihood(p):
        ties = (y >= 3 * jnp.log(7.0)).sum() + (y - 0.7 == 0).sum()
        return p["a"] + ties + tenths[(y[1] * 10).astype(int)]

    assert sp.JaxModel({"a": stats.norm()}, log_likelihood).log_likelihood({"a": 0})[0] == 9


def test_an_argument_that_is_censored_at_a_decimal_stays_censored():
    numpyro = pytest.importorskip("numpyro")
    dist = numpyro.distributions

    def tobit(y):
        law = dist.Normal(numpyro.sample("mean", dist.Normal()))
        numpyro.sample("y", dist.RightCensoredDistribution(law, y >= 2.3), obs=y)

    found = sp.from_numpyro(tobit, jnp.array([0.4, 2.3])).log_likelihood([[0.0]])
    assert found[0] == pytest.approx(stats.norm.logpdf(0.4) + stats.norm.logsf(2.3), abs=1e-12)


def test_a_loop_that_starts_from_them_is_explained():
    start = jnp.zeros(2)

    def log_likelihood(p):
        return jax.lax.fori_loop(0, 3, lambda _, level: level + p["a"], start)

    with pytest.raises(sp.InputError, match="Make that array with NumPy"):
        sp.JaxModel({"a": stats.norm()}, log_likelihood)


def test_decimals_of_six_digits_come_back_exactly():
    rng = np.random.default_rng(0)
    digits, powers = rng.integers(-999_999, 999_999, 5000), rng.integers(-12, 9, 5000)
    decimals = np.array(
        [float(f"{one}e{power}") for one, power in zip(digits, powers, strict=True)]
    )
    decimals[:3] = 0, np.inf, np.nan
    np.testing.assert_array_equal(as_written(decimals.astype(np.float32)), decimals)
