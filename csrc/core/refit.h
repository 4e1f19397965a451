// The M step of EM for a t mixture, for one component of one fold.
#pragma once

#include "mixture_table.h"
#include "rows.h"

namespace sp::core {

// In place, from the lower triangle. A collapsed direction gets a tiny spread to grow from.
SP_FN void cholesky(double* matrix, const double* mean, int dims) {
  SP_NO_UNROLL for (int i = 0; i < dims; ++i) {
    double* row = matrix + i * dims;
    const double least = 1e-28 * mean[i] * mean[i] + 1e-280;
    const double variance = !(row[i] > least) ? least : row[i] < 1e300 ? row[i] : 1e300;
    double left = variance;
    SP_NO_UNROLL for (int j = 0; j < i; ++j) {
      double rest = row[j];
      for (int m = 0; m < j; ++m) rest -= row[m] * matrix[j * dims + m];
      rest /= matrix[j * dims + j];
      // Rounding in a singular matrix could claim more of the variance than is left.
      if (!(rest * rest <= left)) rest = rest > 0 ? ::sqrt(left) : rest < 0 ? -::sqrt(left) : 0;
      row[j] = rest;
      left = left > rest * rest ? left - rest * rest : 0;
    }
    row[i] = ::sqrt(left > 1e-14 * variance ? left : 1e-10 * variance);
    for (int j = i + 1; j < dims; ++j) row[j] = 0;
  }
}

SP_FN void refit(const RefitArgs& args, int item) {
  const Mixture& shape = args.shape;
  const int dims = shape.dims, side = args.side, all = shape.folds * shape.components;
  const int index = item % shape.components, first = item - index;
  const auto sums = [&](int of) { return args.sums + std::int64_t(of) * side * side; };
  const auto count = [&](int of) { return sums(of)[dims * side + dims]; };
  const auto shift = [&](int of, int j) {
    return count(of) > 1e-300 ? sums(of)[dims * side + j] / count(of) : 0;
  };

  double total = 0, cumulative = 0;
  for (int c = 0; c < shape.components; ++c) {
    total += count(first + c) + 1;
    if (c == index) cumulative = total;
  }
  const std::int64_t factors = all * (1 + dims) + std::int64_t(item) * dims * dims;
  double* mean = args.to + all + item * dims;
  double* origin = args.work + std::int64_t(item) * dims * (dims + 1);
  double* moved = origin + dims;
  for (int j = 0; j < dims; ++j) {
    moved[j] = shift(item, j);
    mean[j] = args.from[all + item * dims + j] + moved[j];
    origin[j] = args.from[all + first * dims + j] + shift(first, j);
  }

  // A few particles' worth of the last scale keeps a thin component from collapsing.
  const double own = count(item), borrowed = dims + 2;
  const double* old = args.from + factors;
  double* factor = args.to + factors;
  SP_NO_UNROLL for (int i = 0; i < dims; ++i) {
    SP_NO_UNROLL for (int j = 0; j <= i; ++j) {
      double before = 0;
      for (int m = 0; m <= j; ++m) before += old[i * dims + m] * old[j * dims + m];
      const double squares = sums(item)[i * side + j] - own * moved[i] * moved[j];
      factor[i * dims + j] = (squares + borrowed * before) / (own + borrowed);
    }
  }
  cholesky(factor, mean, dims);
  args.to[item] = own;
  pack(shape, {index, (own + 1) / total, cumulative / total, mean, factor}, origin,
       args.log_constant, origin + dims, args.table + item / shape.components * shape.fold_size());
}

}  // namespace sp::core
