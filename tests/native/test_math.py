"""The lane-wise math, against long double and mpmath, on every back end."""

from pathlib import Path

import mpmath
import numpy as np
import pytest
import seqpost as sp
from scipy import stats
from seqpost import _core
from seqpost._ground.seeds import stream_key
from seqpost._native.devices import choose_device

probe = sp.register_model(
    "probe",
    Path(__file__).parent / "math_probe.cu",
    prior=dict.fromkeys("xy", stats.norm()),
    constants={"which": 0},
)
REAL = {"mixed": np.float32, "double": np.float64}


def evaluate(which, x, y, device, precision):
    theta = np.array(np.broadcast_arrays(x, y), dtype=float)
    engine, _ = probe([0], which=which)._inner.at(theta, choose_device(device, 1), precision)
    engine.trace(0, 1, 0, False)
    return engine.read(_core.Array.densities, 0, 1)[0, 0]


def precisely(function, *columns):
    with mpmath.workdps(40):
        return np.array(
            [float(function(*map(mpmath.mpf, row))) for row in zip(*columns, strict=True)]
        )


def student_cdf(x, dof):
    tail = mpmath.betainc(dof / 2, 0.5, 0, dof / (dof + x * x), regularized=True) / 2
    return tail if x < 0 else 1 - tail


def cases(real):
    """Name, number, x, y, truth, and the error allowed in units of epsilon."""
    info, rng, long = np.finfo(real), np.random.default_rng(0), np.longdouble

    def between(low, high, size=4000):
        return rng.uniform(low, high, size).astype(real).astype(float)

    def scales(low, high, size=4000):
        return np.exp(between(np.log(low), np.log(high), size)).astype(real).astype(float)

    both = np.append(scales(1e-20, 20), -scales(1e-20, 20))
    x = np.append(between(np.log(info.tiny) + 0.01, np.log(info.max) - 0.36), both)
    yield "exp", 0, x, 0, np.exp(long(x)), 3
    x = np.append(between(info.minexp + 0.01, info.maxexp - 0.51), both)
    yield "exp2", 1, x, 0, np.exp2(long(x)), 3
    x = np.append(scales(info.tiny * 1.01, info.max / 1.01), between(0.5, 2))
    yield "log", 2, x, 0, np.log(long(x)), 3
    yield "sqrt", 5, x, 0, np.sqrt(long(x)), 1
    x = np.append(scales(1e-30, 1e30), -scales(1e-30, 0.999))
    yield "log1p", 3, x, 0, np.log1p(long(x)), 4
    yield "expm1", 4, both, 0, np.expm1(long(both)), 6
    yield "tanh", 6, both, 0, np.tanh(long(both)), 6
    yield "softplus", 13, both, 0, np.logaddexp(0, long(both)), 6
    yield "logistic", 14, both, 0, 1 / (1 + np.exp(-long(both))), 4
    x = np.append(both, [-1e30, 1e30, -3, 3, 2.5, -0.5]).astype(real).astype(float)
    yield "floor", 16, x, 0, np.floor(x), 0
    x, y = between(1, 500), between(-500, 500)
    yield "log_sum_exp", 11, x, y, np.logaddexp(long(x), y), 3
    yield "log_sum_exp of three", 12, x, y, np.logaddexp(np.log(long(2)) + x, y), 3
    x, y = np.round(between(-3, 3)), np.round(between(-3, 3))
    yield "select", 15, x, y, np.where((x < y) & (x >= 0) | (x == y), x, -y), 0
    x = between(-120, 0)
    yield "exp2_below_zero", 17, x, 0, np.exp2(long(x)), 3
    x, y = scales(0.01, 100), between(-2, 2)
    yield "pow", 18, x, y, long(x) ** y, 20

    # These are accurate relative to max(1, value), or lose digits with the exponent.
    x = scales(1e-30, 1e30, 300)
    x = np.append(x, between(0.1, 20, 300))
    truth = precisely(mpmath.loggamma, x)
    yield "lgamma", 7, x, 0, truth, 40 * np.maximum(1, 1 / np.abs(truth))
    x, y = scales(1e-3, 1e12, 300), scales(0.5, 1e5, 300)
    truth = precisely(lambda x, a: mpmath.loggamma(x + a) - mpmath.loggamma(x), x, y)
    yield "lgamma_ratio", 8, x, y, truth, 40 * np.maximum(1, 1 / np.abs(truth))
    x = between(-12 if real is np.float32 else -37, 8, 600)
    yield "normal_cdf", 9, x, 0, precisely(mpmath.ncdf, x), 8 + x**2
    x, y = between(-9, 9, 200), scales(0.5, 300, 200)
    yield "student_t_cdf", 10, x, y, precisely(student_cdf, x, y), 200 + 4 * y
    x = between(-100, 100, 300)
    for name, which in (("sin", 21), ("cos", 22)):
        truth = getattr(np, name)(long(x))
        yield name, which, x, 0, truth, (4 + 2 * np.abs(x)) / np.abs(truth)
    yield "arctan", 23, both[::10], 0, np.arctan(long(both[::10])), 8
    x = between(-100, 0, 300)
    yield "log_normal_cdf", 24, x, 0, precisely(lambda x: mpmath.log(mpmath.ncdf(x)), x), 20
    y = scales(0.2, 50, 200)
    x = (y * scales(0.3, 3, 200)).astype(real).astype(float)
    truth = precisely(lambda x, a: mpmath.gammainc(a, 0, x, regularized=True), x, y)
    yield "gamma_cdf", 25, x, y, truth, 200 + 10 * y


@pytest.mark.parametrize("precision", REAL)
def test_accuracy_over_the_whole_range(backend, precision):
    for name, which, x, y, truth, allowed in cases(REAL[precision]):
        error = np.abs(evaluate(which, x, y, backend, precision) - truth)
        excess = error - allowed * np.finfo(REAL[precision]).eps * np.abs(truth)
        assert np.all(excess <= 0), f"{name} at {x[np.argmax(excess > 0)]}"


@pytest.mark.parametrize("precision", REAL)
def test_infinities_and_nan(backend, precision):
    def run(which, x, y):
        return evaluate(which, x, y, backend, precision)

    inf, nan = np.inf, np.nan
    np.testing.assert_array_equal(
        run(19, [0, 1, -1, 0, 1], [1, 0, 1, 0, 1]), [-inf, inf, nan, nan, 0]
    )
    np.testing.assert_array_equal(
        run(20, [1, -1, 0, 1e4, -1e4, 0], [0, 0, 0, 1, 1, 1]), [inf, 0, nan, inf, 0, 1]
    )
    np.testing.assert_array_equal(run(1, [1e30, -1e30, 2000, -2000, 3], 0), [inf, 0, inf, 0, 8])
    np.testing.assert_array_equal(run(3, [-1, -2, 0], 0), [-inf, nan, 0])
    np.testing.assert_array_equal(run(9, [-1e30, 1e30], 0), [0, 1])
    np.testing.assert_array_equal(run(11, [-inf, -inf], [-inf, 2]), [-inf, 2])


def philox(counter, key):
    for _ in range(10):
        first, second = counter[0] * 0xD2511F53, counter[2] * 0xCD9E8D57
        counter = [
            second >> 32 ^ counter[1] ^ key[0],
            second % 2**32,
            first >> 32 ^ counter[3] ^ key[1],
            first % 2**32,
        ]
        key = [(key[0] + 0x9E3779B9) % 2**32, (key[1] + 0xBB67AE85) % 2**32]
    return counter


def test_the_reference_philox_gives_random123s_known_answers():
    assert philox([0] * 4, [0] * 2) == [0x6627E8D5, 0xE169C58D, 0xBC57AC4C, 0x9B00DBD8]
    assert philox([2**32 - 1] * 4, [2**32 - 1] * 2) == [
        0x408F276D,
        0x41C83B0E,
        0xA20BC7C6,
        0x6D5451FD,
    ]
    digits_of_pi = [0x243F6A88, 0x85A308D3, 0x13198A2E, 0x03707344], [0xA4093822, 0x299F31D0]
    assert philox(*digits_of_pi) == [0xD16CFE09, 0x94FDCCEB, 0x5001E420, 0x24126EA1]


def test_our_uniforms_are_that_philox_bit_for_bit(backend):
    drawn = probe([0], which=0).simulate(np.zeros((70, 2)), seed=3, size=40, device=backend)
    key, simulate_purpose = stream_key(3, "simulate", 0), 5 << 24
    for (particle, step), value in np.ndenumerate(drawn):
        high, low, _, _ = philox([particle, 0, step, simulate_purpose], [key % 2**32, key >> 32])
        assert value == ((high << 20 | low >> 12) + 0.5) / 2**52


LAWS = [
    (1, 0, stats.norm()),
    (2, 0, stats.norm()),
    (3, 2.5, stats.t(2.5)),
    (4, 0.3, stats.gamma(0.3)),
    (4, 7, stats.gamma(7)),
    (5, 2.5, stats.poisson(2.5)),
    (5, 14, stats.poisson(14)),
    (5, 1e6, stats.poisson(1e6)),
    (7, 0, stats.chi2(7)),
    (38, 0, stats.chi2(38)),
]


def test_random_draws_have_their_laws(backend):
    size = 8 if backend == "cuda" else 200
    for which, x, law in LAWS:
        drawn = (
            probe([0], which=which)
            .simulate([[x, 0]] * 256, seed=1, size=size, device=backend)
            .ravel()
        )
        uniform = law.cdf(drawn)
        if hasattr(law.dist, "pmf"):
            uniform -= np.random.default_rng(0).random(len(drawn)) * law.pmf(drawn)
        assert stats.kstest(uniform, "uniform").pvalue > 1e-4, (which, x)
