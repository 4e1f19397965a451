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

// An entry of L L', on or below the diagonal.
SP_FN double row_product(const double* lower, int dims, int i, int j) {
  double sum = 0;
  for (int m = 0; m <= j; ++m) sum += lower[i * dims + m] * lower[j * dims + m];
  return sum;
}

SP_FN double log_diagonal(const double* lower, int dims) {
  double sum = 0;
  SP_NO_UNROLL for (int i = 0; i < dims; ++i) sum += ::log(lower[i * dims + i]);
  return sum;
}

// How far EM moves coordinate j of a mean, given the sums of `scatter` about it.
SP_FN double shift_of_mean(const double* sums, int side, int dims, int j) {
  const double count = sums[dims * side + dims];
  return count > 1e-300 ? sums[dims * side + j] / count : 0;
}

// Writes a component's new mean and factor. The mean may take the old one's place.
SP_FN void maximise_component(const double* sums, int side, int dims, const double* old_mean,
                              const double* old_factor, double* mean, double* factor) {
  // A few particles' worth of the last scale keeps a thin component from collapsing.
  const double own = sums[dims * side + dims], borrowed = dims + 2;
  SP_NO_UNROLL for (int i = 0; i < dims; ++i) {
    const double moved = shift_of_mean(sums, side, dims, i);
    mean[i] = old_mean[i] + moved;
    SP_NO_UNROLL for (int j = 0; j <= i; ++j) {
      const double squares = sums[i * side + j] - own * moved * shift_of_mean(sums, side, dims, j);
      const double before = row_product(old_factor, dims, i, j);
      factor[i * dims + j] = (squares + borrowed * before) / (own + borrowed);
    }
  }
  cholesky(factor, mean, dims);
}

SP_FN void refit(const RefitArgs& args, int item) {
  const Mixture& shape = args.shape;
  const int dims = shape.dims, side = args.side, all = shape.folds * shape.components;
  const int index = item % shape.components, first = item - index;
  const auto sums = [&](int of) { return args.sums + std::int64_t(of) * side * side; };
  const auto count = [&](int of) { return sums(of)[dims * side + dims]; };

  double total = 0, cumulative = 0;
  for (int c = 0; c < shape.components; ++c) {
    total += count(first + c) + 1;
    if (c == index) cumulative = total;
  }
  const std::int64_t factors = all * (1 + dims) + std::int64_t(item) * dims * dims;
  double* mean = args.to + all + item * dims;
  double* origin = args.work + std::int64_t(item) * dims * (dims + 1);
  for (int j = 0; j < dims; ++j) {
    origin[j] = args.from[all + first * dims + j] + shift_of_mean(sums(first), side, dims, j);
  }
  const double own = count(item);
  double* factor = args.to + factors;
  maximise_component(sums(item), side, dims, args.from + all + item * dims, args.from + factors,
                     mean, factor);
  args.to[item] = own;
  pack(shape, {index, (own + 1) / total, cumulative / total, mean, factor}, origin,
       args.log_constant, origin + dims, args.table + item / shape.components * shape.fold_size());
}

}  // namespace sp::core
