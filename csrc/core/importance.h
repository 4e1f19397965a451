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
  const auto current = rows_at<T>(args.current, args.layout, p);
  const auto kept = rows_at<T>(args.kept, args.layout, p), sums = kept.from(args.rows);
  const T log_weight = or_impossible(load<T>(args.log_weights + p));
  const auto before = [&](int row) SP_LAMBDA { return args.is_first ? T(-infinity) : sums[row]; };
  const T total = log_of_sum(before(0), log_weight);
  const T chance = select(before(0) > -infinity, log_weight - total, 1);
  const auto taken = log(random_at<T>(args.stream, args.layout, p).uniform()) < chance;
  for (int i = 0; i < args.rows; ++i) kept.set(i, select(taken, current[i], kept[i]));
  sums.set(0, total);
  sums.set(1, max(before(1), log_weight));
  sums.set(2, log_of_sum(before(2), 2 * log_weight));
}

}  // namespace sp::core
