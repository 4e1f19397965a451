// Lays a mixture out as the kernels read it, on the host or, during EM, on the device.
#pragma once

#include <cmath>

#include "kernel_args.h"

namespace sp::core {

struct Component {
  int index;
  double weight, cumulative;
  const double *mean, *factor;
};

// Leaves the inverse of the component's factor in `whitener`. The table's padding is left as it is.
SP_BOTH void pack(const Mixture& shape, const Component& one, const double* origin,
                  double log_constant, double* whitener, double* fold) {
  const int dims = shape.dims, width = shape.width();
  double log_peak = ::log(one.weight) + log_constant;
  double* entry = fold + shape.factors() + one.index;
  for (int i = 0; i < dims; ++i) {
    const double* row = one.factor + i * dims;
    log_peak -= ::log(row[i]);
    fold[shape.means() + i * width + one.index] = one.mean[i];
    double* inverse = whitener + i * dims;
    for (int j = 0; j < dims; ++j) inverse[j] = i == j;
    for (int m = 0; m < i; ++m) {
      for (int j = 0; j <= m; ++j) inverse[j] -= row[m] * whitener[m * dims + j];
    }
    for (int j = 0; j <= i; ++j, entry += width) {
      *entry = row[j];
      inverse[j] /= row[i];
    }
  }
  const double dof = shape.dof;
  fold[one.index] = shape.dof ? ::exp(-2 * log_peak / (dof + dims)) / dof : log_peak;
  fold[width + one.index] = one.cumulative;

  double* out = fold + shape.whiteners() + one.index * shape.whitener_size();
  for (int length = shape.first_band(); length <= dims; length += kBand) {
    for (int i = length < kBand ? kBand - length : 0; i < kBand; ++i) {
      const double* row = whitener + (length - kBand + i) * dims;
      double constant = 0;
      for (int j = 0; j < length; ++j) {
        constant += row[j] * (origin[j] - one.mean[j]);
        out[(j + 1) * kBand + i] = row[j];
      }
      out[i] = constant;
    }
    out += (length + 1) * kBand;
  }
}

}  // namespace sp::core
