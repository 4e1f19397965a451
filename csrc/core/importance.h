// Importance sampling, annealed or not: the path from a mixture to the posterior, and the running
// sums of its weights.
#pragma once

#include "rows.h"

namespace sp::core {

// Afterwards prior x likelihood is the mixture's density q, and the tail is the posterior's over q.
// So the tail's powers are the geometric path between them, which the other kernels already follow.
template <class T>
SP_FN void rebase(const RebaseArgs& args, std::int64_t p) {
  const auto scalars = rows_at<T>(args.scalars, args.layout, p);
  const T base = load<T>(args.log_density + p) - scalars[kLogPrior];
  const T tail = or_impossible(scalars[kLogLikelihood] - base);
  scalars.set(kLogLikelihood, select(tail > -infinity, base, 0));
  scalars.set(kLogTail, tail);
}

template <class T>
SP_FN T log_of_sum(const T& one, const T& other) {
  const T larger = max(one, other), shift = select(larger > -infinity, larger, 0);
  return select(larger > -infinity, shift + log(exp(one - shift) + exp(other - shift)), -infinity);
}

// Each slot keeps one of its draws, chosen by weight, with the sum of all their weights. That pair
// estimates any integral without bias, as the draws themselves would.
template <class T>
SP_FN void keep(const KeepArgs& args, std::int64_t p) {
  const int pitch = args.kept_layout.pitch, group = int(p) / pitch;
  const Stream stream = args.slabs.stream_of(args.stream, group);
  const auto kept = rows_at<T>(args.kept, args.kept_layout, p), sums = kept.from(args.rows);
  SP_NO_UNROLL for (int draw = 0; draw < args.width; ++draw) {
    const std::int64_t from =
        std::int64_t(group) * args.layout.pitch + draw * pitch + int(p) % pitch;
    const auto current = rows_at<T>(args.current, args.layout, from);
    const T log_weight = or_impossible(load<T>(args.log_weights + from));
    const bool is_first = args.is_first && draw == 0;
    const auto before = [&](int row) SP_LAMBDA { return is_first ? T(-infinity) : sums[row]; };
    const T total = log_of_sum(before(0), log_weight);
    const T chance = select(before(0) > -infinity, log_weight - total, 1);
    const auto taken = log(random_at<T>(stream, args.layout, from).uniform()) < chance;
    for (int i = 0; i < args.rows; ++i) kept.set(i, select(taken, current[i], kept[i]));
    sums.set(0, total);
    sums.set(1, max(before(1), log_weight));
    sums.set(2, log_of_sum(before(2), 2 * log_weight));
  }
}

}  // namespace sp::core
