// The S phase, within one group.
//
// Weights become integers, with 2^32 for the largest. Prefix sums are then exact in any order, a
// zero weight is never drawn, and equal weights get exactly one copy each.
#pragma once

#include "weights.h"

namespace sp::core {

// The first index whose cumulative count exceeds `target`.
SP_FN int first_above(const std::uint64_t* cumulative, int size, std::uint64_t target) {
  int low = 0;
  while (size > 1) {
    const int half = size / 2;
    low += cumulative[low + half - 1] <= target ? half : 0;
    size -= half;
  }
  return low;
}

template <class T, class Team>
SP_FN void resample(const ResampleArgs& args, int group, Team& team) {
  using Count = std::uint64_t;
  const Layout& layout = args.layout;
  const int size = layout.particles;
  const std::int64_t base = std::int64_t(group) * layout.pitch;
  const double* log_weights = args.log_weights + base;
  double* scaled = args.scaled + base;
  double* uniforms = args.uniforms + base;
  Count* copies = args.copies + base;
  Count* cumulative = args.cumulative + base;

  T lane_largest = -infinity;
  SP_EACH_PARTICLE (team, layout) {
    lane_largest =
        max(lane_largest, select(present<T>(n, size), load<T>(log_weights + n), -infinity));
  }
  const double largest = team.max(lane_largest);
  SP_EACH_PARTICLE (team, layout) {
    store(scaled + n, 0x1p32 * exp(load<T>(log_weights + n) - largest));
    store(uniforms + n, Random<T>(args.slabs.stream_of(args.stream, group), group, n).uniform());
  }
  Count total = team.scan(cumulative, size, [&](int n) { return Count(scaled[n]); });

  int certain = 0;
  if (args.resampler == Resampler::residual) {
    const Count whole = total;
    certain = int(team.scan(copies, size, [&](int n) { return Count(scaled[n]) * size / whole; }));
    total = team.scan(cumulative, size, [&](int n) {
      return Count(double(Count(scaled[n]) * size % whole) / double(whole) * 0x1p32);
    });
  }

  // The padding copies particle 0's ancestor, so that it always holds finite values.
  for (int slot = team.rank(); slot < layout.pitch; slot += team.size()) {
    const int n = slot < size ? slot : 0;
    double u = uniforms[args.resampler == Resampler::systematic ? 0 : n];
    if (args.resampler == Resampler::stratified || args.resampler == Resampler::systematic) {
      u = (n + u) / size;
    }
    const Count target = Count(u * double(total));
    args.ancestors[base + slot] =
        n < certain ? first_above(copies, size, n)
                    : first_above(cumulative, size, target < total ? target : total - 1);
  }
}

// Carries `Count` neighbouring particles over to a new arrangement.
template <int Count>
SP_FN void carry(const CarryArgs& args, std::int64_t p) {
  const int group = int(p) / args.layout.pitch, n = int(p) % args.layout.pitch;
  const int origin = args.origins[group / args.groups] * args.groups + group % args.groups;
  // Both arrangements have whole tiles, so neighbours stay together.
  const double* from = args.from + std::int64_t(origin) * args.before.pitch + n % args.before.pitch;
  for (int row = 0; row < args.rows; ++row) {
    for (int i = 0; i < Count; ++i) {
      args.to[row * args.layout.stride + p + i] = from[row * args.before.stride + i];
    }
  }
}

// Copies the ancestors of `Count` neighbouring particles.
template <int Count>
SP_FN void gather(const GatherArgs& args, std::int64_t p) {
  const double* from = args.from + int(p) / args.layout.pitch * args.layout.pitch;
  double* to = args.to + p;
  for (int row = 0; row < args.rows; ++row, from += args.layout.stride, to += args.layout.stride) {
    for (int i = 0; i < Count; ++i) to[i] = from[args.ancestors[p + i]];
  }
}

}  // namespace sp::core
