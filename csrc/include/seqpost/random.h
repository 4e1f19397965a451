// Random numbers that are counted, not streamed: each is a function of the key and of
// (particle, group, step, purpose and draw), so it is the same wherever and whenever it is made.
#pragma once

#include "detail/abi.h"
#include "detail/philox.h"
#include "special.h"

namespace sp {

template <class T>
struct Pair {
  T first, second;
};

namespace detail {

template <class T, class Source>
SP_FN T chi_squared(Source& random, int dof) {
  T sum = dof % 2 ? square(random.normal_pair().first) : T(0);
  // A product of eight uniforms does not underflow, so one logarithm serves them all.
  for (int left = dof / 2; left > 0; left -= 8) {
    T product = 1;
    SP_NO_UNROLL for (int i = 0; i < left && i < 8; i += 2) {
      const auto [first, second] = random.uniform_pair();
      product *= i + 1 < left ? first * second : first;
    }
    sum -= 2 * log(product);
  }
  return sum;
}

}  // namespace detail

// T is always a double-precision lane type.
template <class T>
class Random {
 public:
  SP_FN Random(const abi::Stream& stream, int group, int first_particle)
      : particle_(detail::counting<T>(first_particle) + 0x1p52),
        key_(stream.key),
        group_(stream.first_group + group),
        step_(stream.step),
        draw_(stream.purpose << 24) {}

  SP_LARGE_FN Pair<T> uniform_pair() {
    constexpr int U = T::width / detail::kPerVec<double>;
    using Word = detail::Vec<std::uint64_t>;
    Word words[U][4];
    SP_EACH_PART {
      words[u][0] = detail::bit_cast<Word>(particle_.part[u]);
      words[u][1] = detail::splat<std::uint64_t>(group_);
      words[u][2] = detail::splat<std::uint64_t>(step_);
      words[u][3] = detail::splat<std::uint64_t>(draw_);
    }
    ++draw_;
    detail::philox(words, key_);
    Pair<T> pair;
    SP_EACH_PART {
      pair.first.part[u] = detail::to_uniform(words[u][0], words[u][1]);
      pair.second.part[u] = detail::to_uniform(words[u][2], words[u][3]);
    }
    return pair;
  }

  // Box and Muller's method.
  static SP_FN Pair<T> normals_from(const Pair<T>& uniforms) {
    const auto& [radial, angular] = uniforms;
    const T radius = sqrt(-2 * log(radial));
    const auto [cosine, sine] = on_circle(angular);
    return {radius * cosine, radius * sine};
  }

  SP_LARGE_FN Pair<T> normal_pair() { return normals_from(uniform_pair()); }
  SP_FN T uniform() { return uniform_pair().first; }
  SP_FN T normal() { return normal_pair().first; }

  // Bailey's polar method, in the form that needs no rejection.
  SP_LARGE_FN T student_t(const T& dof) {
    const auto [radial, angular] = uniform_pair();
    return sqrt(dof * expm1(-2 / dof * log(radial))) * on_circle(angular).first;
  }

  SP_LARGE_FN T chi_squared(int dof) { return detail::chi_squared<T>(*this, dof); }

  // Marsaglia and Tsang's method, with unit scale.
  SP_LARGE_FN T gamma(const T& shape) {
    const T boost = select(shape < 1, pow(uniform(), 1 / shape), 1);
    const T d = select(shape < 1, shape + 1, shape) - 1. / 3;
    return boost * first_accepted((shape > 0) & (shape < infinity), [&] {
             const T z = normal();
             const T root = 1 + z / sqrt(9 * d);
             const T v = root * root * root;
             const auto good = log(uniform()) < 0.5 * z * z + d * (1 - v + log(v));
             return select(good, d * v, not_a_number);
           });
  }

  // Inversion for small means, and Hoermann's transformed rejection for the others.
  SP_LARGE_FN T poisson(const T& mean) {
    T count = 0, mass = exp(-mean);
    T left = select(mean < 10, uniform(), 0) - mass;
    SP_NO_UNROLL for (int k = 1; k < 100 && any(left > 0); ++k) {
      count += select(left > 0, 1, 0);
      mass *= mean / k;
      left -= mass;
    }
    const T b = 0.931 + 2.53 * sqrt(mean);
    const T a = 0.02483 * b - 0.059;
    const T large = first_accepted((mean >= 10) & (mean < 1e12), [&] {
      const auto [shifted, v] = uniform_pair();
      const T u = shifted - 0.5;
      const T edge = 0.5 - abs(u);
      const T k = floor((2 * a / edge + b) * u + mean + 0.43);
      const T hat = (1.1239 + 1.1328 / (b - 3.4)) / (a / (edge * edge) + b);
      const auto good = log(v * hat) <= k * log(mean) - mean - lgamma(k + 1);
      return select((k >= 0) & good, k, not_a_number);
    });
    // Beyond 1e12 the test above cancels, and the normal limit is right to a part in a million.
    const T huge = floor(mean + sqrt(mean) * normal() + 0.5);
    return select(mean < 10, count, select(mean < 1e12, large, huge));
  }

  // By halving: the middle one of n uniforms has a beta distribution.
  SP_LARGE_FN T binomial(T trials, T chance) {
    const std::uint32_t after = draw_ + (1 << 14);
    T count = 0;
    SP_NO_UNROLL for (int i = 0; i < 53 && any(trials > 0); ++i) {
      const T rank = floor(0.5 * trials) + 1;
      const T left = gamma(rank);
      const T middle = left / (left + gamma(max(trials + 1 - rank, 1)));
      const auto below = (middle < chance) & (trials > 0);
      count += select(below, rank, 0);
      trials = select(below, trials - rank, rank - 1);
      chance = select(below, (chance - middle) / (1 - middle), chance / middle);
    }
    draw_ = after;
    return count;
  }

 private:
  // Repeats `attempt`, which gives NaN for a rejection. Every lane then skips the same number of
  // draws, so that what follows does not depend on how long its neighbours took.
  template <class Wanted, class Attempt>
  SP_FN T first_accepted(const Wanted& wanted, Attempt attempt) {
    constexpr int kAttempts = 64;
    const std::uint32_t after = draw_ + 2 * kAttempts;
    T value = not_a_number;
    SP_NO_UNROLL for (int i = 0; i < kAttempts && any(wanted & (value != value)); ++i) {
      value = select(value == value, value, attempt());
    }
    draw_ = after;
    return value;
  }

  // The cosine and sine of 2 pi (u - 1/2), by Taylor series of the half angle.
  static SP_FN Pair<T> on_circle(const T& u) {
    const T x = pi * (u - 0.5);
    const T sine =
        x * detail::polynomial<double>(x * x, 1., -1. / 6, 1. / 120, -1. / 5040, 1. / 362880,
                                       -1. / 39916800, 1. / 6227020800, -1. / 1307674368000,
                                       1. / 355687428096000, -1. / 121645100408832000.);
    const T cosine = detail::polynomial<double>(
        x * x, 1., -1. / 2, 1. / 24, -1. / 720, 1. / 40320, -1. / 3628800, 1. / 479001600,
        -1. / 87178291200, 1. / 20922789888000, -1. / 6402373705728000, 1. / 2432902008176640000.);
    return {cosine * cosine - sine * sine, 2 * sine * cosine};
  }

  T particle_;  // Offset by 2^52, which puts the index in the low bits.
  std::uint64_t key_;
  std::uint32_t group_, step_, draw_;
};

}  // namespace sp
