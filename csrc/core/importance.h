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

// Each slot keeps one of its draws, chosen by weight, with the sum of all their weights. That pair
// estimates any integral without bias, as the draws themselves would.
template <class T>
SP_FN void keep(const KeepArgs& args, std::int64_t p) {
  const auto current = rows_at<T>(args.current, args.layout, p);
  const auto kept = rows_at<T>(args.kept, args.layout, p);
  const T log_weight = or_impossible(load<T>(args.log_weights + p));
  const T before = args.is_first ? T(-infinity) : kept[args.rows];
  const T larger = max(before, log_weight), shift = select(larger > -infinity, larger, 0);
  const T total = shift + log(exp(before - shift) + exp(log_weight - shift));
  const T chance = select(before > -infinity, log_weight - total, 1);
  const auto taken = log(random_at<T>(args.stream, args.layout, p).uniform()) < chance;
  for (int i = 0; i < args.rows; ++i) kept.set(i, select(taken, current[i], kept[i]));
  kept.set(args.rows, select(larger > -infinity, total, -infinity));
  kept.set(args.rows + 1, args.is_first ? log_weight : max(kept[args.rows + 1], log_weight));
}

}  // namespace sp::core
