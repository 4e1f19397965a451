// The noise of importance draws, from Sobol' points that each group scrambles for itself.
//
// A scrambled point is uniform, so each weight stays unbiased and the groups stay independent.
#pragma once

#include "rows.h"

namespace sp::core {

// Owen's nested scramble, by a hash in which each bit depends only on lower ones (Burley, 2020).
// So the directions come with their bits in reverse.
template <class T>
SP_FN T sobol_coordinate(const SobolArgs& args, int group, int first, int axis) {
  using Word = detail::Vec<std::uint64_t>;
  constexpr int U = T::width / detail::kPerVec<double>;
  Word keys[1][4] = {{detail::splat<std::uint64_t>(axis),
                      detail::splat<std::uint64_t>(args.stream.first_group + group),
                      detail::splat<std::uint64_t>(args.stream.step),
                      detail::splat<std::uint64_t>(std::uint32_t(Purpose::scramble) << 24)}};
  detail::philox(keys, args.stream.key);
  const T numbers = detail::counting<T>(first) + 0x1p52;
  T uniform;
  SP_EACH_PART {
    const Word index = detail::bit_cast<Word>(numbers.part[u]);
    Word x = detail::splat<std::uint64_t>(0);
    SP_UNROLL for (int bit = 0; bit < kSobolBits; ++bit) {
      x ^= (0 - ((index >> bit) & 1)) & std::uint64_t(args.directions[axis * kSobolBits + bit]);
    }
    SP_UNROLL for (int pass = 0; pass < 3; ++pass) {
      x += keys[0][pass];
      x ^= detail::multiply_low_words(x, 0x9E3779B6u);
      x ^= detail::multiply_low_words(x, 0x85EBCA6Au);
    }
    x = ((x >> 1) & 0x55555555) | ((x & 0x55555555) << 1);
    x = ((x >> 2) & 0x33333333) | ((x & 0x33333333) << 2);
    x = ((x >> 4) & 0x0F0F0F0F) | ((x & 0x0F0F0F0F) << 4);
    x = ((x >> 8) & 0x00FF00FF) | ((x & 0x00FF00FF) << 8);
    uniform.part[u] = detail::to_uniform((x >> 16) | ((x & 0xFFFF) << 16), keys[0][3]);
  }
  return uniform;
}

// The rows are a uniform for the component, a chi-squared variate, and then the normals.
template <class T>
SP_FN void sobol_noise(SobolArgs args, std::int64_t p) {
  const int group = int(p) / args.layout.pitch, first = args.first + int(p) % args.layout.pitch;
  args.stream = args.slabs.stream_of(args.stream, group);
  if (args.mixtures.table) args.dof = args.mixtures.of(args.slabs, group).dof;
  const auto out = rows_at<T>(args.noise, args.layout, p);
  out.set(0, sobol_coordinate<T>(args, group, first, 0));
  SP_NO_UNROLL for (int i = 1; i < args.dims + 2; i += 2) {
    const auto [one, other] =
        Random<T>::normals_from({sobol_coordinate<T>(args, group, first, i),
                                 sobol_coordinate<T>(args, group, first, i + 1)});
    out.set(i, one);
    out.set(i + 1, other);
  }
  // The first normal is Marsaglia and Tsang's first try, which is nearly always accepted.
  Stream stream = args.stream;
  stream.step = args.step;
  Random<T> random = random_at<T>(stream, args.layout, p);
  const double d = 0.5 * args.dof - 1. / 3;
  const T z = out[1], root = 1 + z / ::sqrt(9 * d), v = root * root * root;
  const auto is_good = log(random.uniform()) < 0.5 * z * z + d * (1 - v + log(v));
  T chi_squared = 2 * d * v;
  if (any(!is_good)) chi_squared = select(is_good, chi_squared, random.chi_squared(args.dof));
  out.set(1, chi_squared);
}

// Hands those rows to `propose`, in place of a generator.
template <class T>
struct GivenNoise {
  Rows<T, const double> rows;
  int next = 2;

  SP_FN T uniform() const { return rows[0]; }
  SP_FN T chi_squared(int) const { return max(rows[1], 1e-12); }
  SP_FN Pair<T> normal_pair() {
    next += 2;
    return {rows[next - 2], rows[next - 1]};
  }
};

}  // namespace sp::core
