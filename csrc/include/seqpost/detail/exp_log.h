// exp2, exp and log of one hardware vector. Subnormal numbers count as zero.
#pragma once

#include "vectors.h"

namespace sp {

constexpr double pi = 3.141592653589793;
constexpr double ln2 = 0.6931471805599453;
constexpr double log2e = 1.4426950408889634;
constexpr double log_sqrt_2pi = 0.9189385332046728;
constexpr double infinity = __builtin_huge_val();
constexpr double not_a_number = __builtin_nan("");

namespace detail {

// c0 + c1 x + c2 x^2 + ...
template <class R, class V, class... Higher>
SP_FN V polynomial(const V& x, double c0, double c1, Higher... higher) {
  if constexpr (sizeof...(higher) == 0) {
    return R(c1) * x + R(c0);
  } else {
    return polynomial<R>(x, c1, higher...) * x + R(c0);
  }
}

#if defined(__CUDACC__)

template <class R>
SP_FN R vec_exp2(R x) {
  if constexpr (sizeof(R) == 4) {
    float y;  // One special-function instruction; exp2f wraps it in a rescue of subnormals.
    asm("ex2.approx.ftz.f32 %0, %1;" : "=f"(y) : "f"(x));
    return y;
  } else {
    return ::exp2(x);
  }
}

template <class R>
SP_FN R vec_exp2_below_zero(R x) {
  return vec_exp2(x);
}

template <class R>
SP_FN R vec_exp(R x) {
  return ::exp(x);
}

template <class R>
SP_FN R vec_log(R x) {
  return ::log(x);
}

#else

template <class R>
constexpr int kMantissaBits = sizeof(R) == 4 ? 23 : 52;
template <class R>
constexpr int kBias = sizeof(R) == 4 ? 127 : 1023;
// Adding this rounds to an integer and leaves a biased exponent in the lowest bits.
template <class R>
constexpr R kRounder = R(3) * R(std::uint64_t(1) << (kMantissaBits<R> - 1)) + kBias<R>;

// 2^f for |f| <= 1/2: near-minimax fits that are exact at 0.
template <class R>
SP_FN Vec<R> exp2_of_fraction(Vec<R> f) {
  if constexpr (sizeof(R) == 4) {
    return polynomial<R>(f, 1.0, 0.6931469776025206, 0.2402224208549543, 0.05550733737246419,
                         0.00967151263983594, 0.0013264729095834136);
  } else {
    return polynomial<R>(f, 1.0, 0.6931471805599453, 0.24022650695910097, 0.0555041086648216,
                         0.009618129107606888, 0.0013333558146416936, 0.0001540353044173605,
                         1.525273382983612e-05, 1.321544258792169e-06, 1.0178062445845774e-07,
                         7.072585949269223e-09, 4.4549605981865186e-10);
  }
}

// The bounds come first so that a NaN passes through.
template <class R>
SP_FN Vec<R> vec_clamp(Vec<R> x, R low, R high) {
  return vec_min(splat(high), vec_max(splat(low), x));
}

template <class R>
SP_FN Vec<R> power_of_two(Vec<R> rounded) {
  return Vec<R>(Vec<BitsOf<R> >(rounded) << kMantissaBits<R>);
}

template <class R>
SP_FN Vec<R> vec_exp2(Vec<R> x) {
#if defined(__AVX512F__)
  const Vec<R> f = vec_fraction(x);
  return vec_scale(exp2_of_fraction<R>(f), x - f);
#else
  x = vec_clamp<R>(x, -kBias<R>, kBias<R> + 1);
  const Vec<R> rounded = x + kRounder<R>;
  return exp2_of_fraction<R>(x - (rounded - kRounder<R>)) * power_of_two<R>(rounded);
#endif
}

// For x <= 0, where a few instructions can be saved.
template <class R>
SP_FN Vec<R> vec_exp2_below_zero(Vec<R> x) {
#if defined(__AVX512F__)
  if constexpr (sizeof(R) == 4) {
    return vec_scale(polynomial<R>(vec_above_floor(x), 0.9999999236560306, 0.6931531462174456,
                                   0.24015314959069678, 0.05582700121960842, 0.008989200340752977,
                                   0.0018774262875265479),
                     x);
  } else {
    return vec_exp2<R>(x);
  }
#else
  using Bits = Vec<BitsOf<R> >;
  constexpr R rounder = kRounder<R> - kBias<R>;
  x = vec_max(x, splat<R>(2 - kBias<R>));
  const Vec<R> rounded = x + rounder;
  return Vec<R>(Bits(exp2_of_fraction<R>(x - (rounded - rounder))) +
                Bits(power_of_two<R>(rounded)));
#endif
}

// ln 2 in two parts, the first short enough that its product with an exponent is exact.
template <class R>
constexpr R kLn2High = sizeof(R) == 4 ? R(0.693359375) : R(6.93147180369123816490e-01);
template <class R>
constexpr R kLn2Low = sizeof(R) == 4 ? R(-2.1219444005469e-4) : R(1.90821492927058770002e-10);

template <class R>
SP_FN Vec<R> vec_exp(Vec<R> x) {
  x = vec_clamp<R>(x, R(-kBias<R> * ln2), R((kBias<R> + 1) * ln2));
  const Vec<R> rounded = x * R(log2e) + kRounder<R>;
  const Vec<R> n = rounded - kRounder<R>;
  const Vec<R> rest = x - n * kLn2High<R> - n * kLn2Low<R>;
  return exp2_of_fraction<R>(rest * R(log2e)) * power_of_two<R>(rounded);
}

// x = 2^e m with m in [sqrt(1/2), sqrt(2)), and log m = 2 atanh((m - 1) / (m + 1)).
template <class R>
SP_FN Vec<R> vec_log(Vec<R> x) {
  using Bits = BitsOf<R>;
  constexpr R unit = R(Bits(1) << kMantissaBits<R>);
  const Bits lowest = bit_cast<Bits>(R(0.7071067811865476));
  const Vec<Bits> shifted = Vec<Bits>(x) + (bit_cast<Bits>(R(1)) - lowest);
  const Vec<R> e = Vec<R>((shifted >> kMantissaBits<R>) | bit_cast<Bits>(unit)) - (unit + kBias<R>);
  const Vec<R> m = Vec<R>((shifted & (Bits(unit) - 1)) + lowest);
  const Vec<R> s = (m - R(1)) / (m + R(1));
  const Vec<R> s2 = s * s;
  Vec<R> series;
  if constexpr (sizeof(R) == 4) {
    series = polynomial<R>(s2, 2. / 3, 2. / 5, 2. / 7, 2. / 9);
  } else {
    series = polynomial<R>(s2, 2. / 3, 2. / 5, 2. / 7, 2. / 9, 2. / 11, 2. / 13, 2. / 15, 2. / 17,
                           2. / 19, 2. / 21);
  }
  Vec<R> y = e * kLn2High<R> + (R(2) * s + (s * s2 * series + e * kLn2Low<R>));
  y = x < R(infinity) ? y : x;
  y = x <= R(0) ? splat(R(-infinity)) : y;
  return x < R(0) ? splat(R(not_a_number)) : y;
}

#endif

}  // namespace detail
}  // namespace sp
