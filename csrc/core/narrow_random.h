// The proposals' random numbers in single precision. They are counted like those of sp::Random.
#pragma once

#include "rows.h"

namespace sp::core {

template <class T>
class NarrowRandom {
 public:
  SP_FN NarrowRandom(const Stream& stream, int group, int first_particle)
      : key_(stream.key),
        particle_(first_particle),
        group_(stream.first_group + group),
        step_(stream.step),
        draw_(stream.purpose << 24) {}

  // One block of Philox makes two pairs.
  SP_FN Pair<T> uniform_pair() {
    has_spare_ = !has_spare_;
    return has_spare_ ? refill() : spare_;
  }

  SP_FN T uniform() { return uniform_pair().first; }

  SP_LARGE_FN Pair<T> normal_pair() {
    const auto [radial, angular] = uniform_pair();
    const T radius = sqrt(-2 * log(radial)), x = pi * (angular - 0.5);
    const T sine = x * detail::polynomial<float>(x * x, 1., -1. / 6, 1. / 120, -1. / 5040,
                                                 1. / 362880, -1. / 39916800);
    const T cosine = detail::polynomial<float>(x * x, 1., -1. / 2, 1. / 24, -1. / 720, 1. / 40320,
                                               -1. / 3628800, 1. / 479001600);
    return {radius * (cosine * cosine - sine * sine), radius * 2 * sine * cosine};
  }

  SP_FN T chi_squared(int dof) { return max(detail::chi_squared<T>(*this, dof), 1e-12); }

 private:
  SP_LARGE_FN Pair<T> refill() {
    using Word = detail::Vec<std::uint64_t>;
    constexpr int U = T::width / detail::kPerVec<float>;
    // On a CPU, even and odd particles take a vector of 64-bit lanes each, and are then joined.
    constexpr int halves = T::width > 1 ? 2 : 1;
    Word words[U * halves][4];
    SP_UNROLL for (int v = 0; v < U * halves; ++v) {
      const int first = particle_ + v / halves * detail::kPerVec<float> + v % halves;
      const auto index = halves * detail::counting<Lanes<double, 1>>(0) + (0x1p52 + first);
      words[v][0] = detail::bit_cast<Word>(index.part[0]);
      words[v][1] = detail::splat<std::uint64_t>(group_);
      words[v][2] = detail::splat<std::uint64_t>(step_);
      words[v][3] = detail::splat<std::uint64_t>(draw_);
    }
    ++draw_;
    detail::philox(words, key_);
    T uniforms[4];
    SP_UNROLL for (int i = 0; i < 4; ++i) {
      SP_EACH_PART {
#if defined(__CUDACC__)
        uniforms[i].part[u] = float(int(words[u][i] >> 1));
#else
        const Word joined = (words[2 * u][i] >> 1) | (words[2 * u + 1][i] >> 1 << 32);
        uniforms[i].part[u] = __builtin_convertvector(detail::Vec<int>(joined), detail::Vec<float>);
#endif
      }
      // Near zero, where the tails come from, all 31 bits count.
      uniforms[i] = uniforms[i] * 0x1p-31 + 0x1p-32;
    }
    spare_ = {uniforms[2], uniforms[3]};
    return {uniforms[0], uniforms[1]};
  }

  Pair<T> spare_{0, 0};
  bool has_spare_ = false;
  std::uint64_t key_;
  int particle_;
  std::uint32_t group_, step_, draw_;
};

}  // namespace sp::core
