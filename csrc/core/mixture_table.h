// Lays a mixture out as the kernels read it.
#pragma once

#include <algorithm>
#include <cmath>
#include <numbers>
#include <vector>

#include "kernel_args.h"

namespace sp::core {

// The inverse of a lower-triangular matrix.
inline std::vector<double> inverse(const double* lower, int dims) {
  std::vector<double> result(dims * dims);
  for (int i = 0; i < dims; ++i) {
    for (int j = 0; j <= i; ++j) {
      double rest = i == j;
      for (int m = j; m < i; ++m) rest -= lower[i * dims + m] * result[m * dims + j];
      result[i * dims + j] = rest / lower[i * dims + i];
    }
  }
  return result;
}

inline void pack_whitener(const Mixture& shape, const double* factor, const double* mean,
                          const double* origin, double* out) {
  const int dims = shape.dims;
  const std::vector<double> whitener = inverse(factor, dims);
  for (int length = shape.first_band(); length <= dims; length += kBand) {
    for (int i = std::max(kBand - length, 0); i < kBand; ++i) {
      const double* row = whitener.data() + (length - kBand + i) * dims;
      for (int j = 0; j < length; ++j) {
        out[i] += row[j] * (origin[j] - mean[j]);
        out[(j + 1) * kBand + i] = row[j];
      }
    }
    out += (length + 1) * kBand;
  }
}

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
    const double* origin = means;
    double cumulative = 0;
    for (int c = 0; c < shape.components; ++c, ++weights, means += dims, factors += dims * dims) {
      double log_height = std::log(*weights) + log_constant;
      double* factor = out + shape.factors() + c;
      for (int i = 0; i < dims; ++i) {
        log_height -= std::log(factors[i * dims + i]);
        out[shape.means() + i * shape.width() + c] = means[i];
        for (int j = 0; j <= i; ++j, factor += shape.width()) *factor = factors[i * dims + j];
      }
      out[c] = dof ? std::exp(-2 * log_height / (dof + dims)) / dof : log_height;
      out[shape.width() + c] = cumulative += *weights;
      pack_whitener(shape, factors, means, origin,
                    out + shape.whiteners() + c * shape.whitener_size());
    }
  }
  return table;
}

}  // namespace sp::core
