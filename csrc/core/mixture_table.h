// Lays a mixture out as the kernels read it.
#pragma once

#include <algorithm>
#include <cmath>
#include <numbers>
#include <vector>

#include "kernel_args.h"

namespace sp::core {

// weights[folds][components], means[..][dims] and lower Cholesky factors[..][dims][dims].
inline std::vector<double> mixture_table(const Mixture& shape, const double* weights,
                                         const double* means, const double* factors) {
  const int dims = shape.dims;
  const double dof = shape.dof;
  const double log_constant = dof ? std::lgamma((dof + dims) / 2) - std::lgamma(dof / 2) -
                                        0.5 * dims * std::log(dof * std::numbers::pi)
                                  : -0.5 * dims * std::log(2 * std::numbers::pi);
  std::vector<double> table(shape.folds * shape.fold_size());
  for (int fold = 0; fold < shape.folds; ++fold) {
    double* out = table.data() + fold * shape.fold_size();
    double cumulative = 0;
    for (int c = 0; c < shape.components; ++c, ++weights, means += dims, factors += dims * dims) {
      out[c] = std::log(*weights) + log_constant;
      out[kMaxComponents + c] = cumulative += *weights;
      double* factor = out + shape.factors() + c;
      double* whitener = out + shape.whiteners() + c * shape.whitener_size();
      for (int i = 0; i < dims; ++i) {
        const double* row = factors + i * dims;
        out[c] -= std::log(row[i]);
        out[shape.means() + i * kMaxComponents + c] = means[i];
        for (int j = 0; j <= i; ++j, factor += kMaxComponents) {
          *factor = row[j];
          double rest = i == j;
          for (int m = j; m < i; ++m) rest -= row[m] * whitener[m * dims + j];
          whitener[i * dims + j] = rest / row[i];
        }
      }
    }
  }
  return table;
}

}  // namespace sp::core
