// The C phase: adding log densities to the weights, and reducing the weights by group.
//
// A Team covers one group. It is a CUDA block, or one CPU thread with its vector lanes, and its
// reductions have a fixed order.
#pragma once

#include "rows.h"

namespace sp::core {

// The group's particles, a lane type at a time; `present` is false in the padding.
#define SP_EACH_PARTICLE(team, layout) \
  for (int n = (team).first(); n < (layout).particles; n += (team).step())

template <class T>
SP_FN auto present(int n, int particles) {
  return detail::counting<T>(n) < particles;
}

template <class T>
SP_FN void absorb(const AbsorbArgs& args, std::int64_t p) {
  T log_weight = args.log_weights ? load<T>(args.log_weights + p) : T(0);
  T total = args.total ? load<T>(args.total + p) : T(0);
  for (int i = 0; i < args.count; ++i) {
    const T increment = load_either<T>(args.increments, args.narrow, i * args.layout.stride + p);
    log_weight += args.scale * or_impossible(increment);
    total += increment;
  }
  if (args.log_weights) store(args.log_weights + p, log_weight);
  if (args.total) store(args.total + p, total);
}

template <class T, class Team>
SP_FN void weigh(const WeighArgs& args, int group, Team& team) {
  const Layout& layout = args.layout;
  const std::int64_t base = std::int64_t(group) * layout.pitch;
  double* running = args.running + base;
  SP_NO_UNROLL for (int i = 0; i <= args.count; ++i) {
    const std::int64_t row = i * layout.stride + base;
    T lane_largest = -infinity;
    SP_EACH_PARTICLE (team, layout) {
      T log_weight;
      if (i == 0) {
        log_weight = select(present<T>(n, layout.particles), load<T>(args.log_weights + base + n),
                            -infinity);
      } else {
        const T increment = load_either<T>(args.increments, args.narrow, row - layout.stride + n);
        log_weight = load<T>(running + n) + args.scale * or_impossible(increment);
      }
      store(running + n, log_weight);
      lane_largest = max(lane_largest, log_weight);
    }
    const double largest = team.max(lane_largest);
    const double shift = largest > -infinity ? largest : 0;

    // The next observation's distribution function is averaged under the weights before it.
    const int cdf_particles = i < args.count ? args.cdf_particles : 0;
    T sum = 0, squares = 0, cdf_sum = 0, cdf_weight = 0;
    SP_EACH_PARTICLE (team, layout) {
      const T weight = exp(load<T>(running + n) - shift);
      sum += weight;
      squares += weight * weight;
      if (n < cdf_particles) {
        const T cdf = load_either<T>(args.cdf, args.narrow, row + n);
        cdf_sum += select(cdf == cdf, weight * cdf, 0);
        cdf_weight += select(cdf == cdf, weight, 0);
      }
    }
    double* out = args.out + (std::int64_t(i) * layout.groups + group) * kWeighColumns;
    team.write(out + kLargest, largest);
    team.write(out + kSum, team.sum(sum));
    team.write(out + kSumOfSquares, team.sum(squares));
    team.write(out + kCdfSum, team.sum(cdf_sum));
    team.write(out + kCdfWeight, team.sum(cdf_weight));
  }
}

}  // namespace sp::core
