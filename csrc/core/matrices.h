// Correlation and covariance matrices from independent variates, in place in their natural rows.
#pragma once

#include "rows.h"

namespace sp::core {

// The side is term.outputs. For a covariance, `table` is the scale's lower Cholesky factor, and the
// diagonal starts as chi-squared variates.
template <class T>
SP_FN void build_matrix(const PriorTerm& term, const double* table, const Rows<T>& a) {
  const int n = term.outputs;
  const bool is_correlation = term.family == Family::correlation;
  SP_NO_UNROLL for (int i = 0; i < n; ++i) {
    T left = is_correlation ? T(1) : a[i * n + i];
    SP_NO_UNROLL for (int j = 0; j < i && is_correlation; ++j) {
      const T partial = a[i * n + j];
      a.set(i * n + j, partial * sqrt(left));
      left *= 1 - partial * partial;
    }
    a.set(i * n + i, sqrt(left));
    if (is_correlation || term.a == 0) continue;
    const T per_pivot = 1 / a[i * n + i];
    SP_NO_UNROLL for (int j = 0; j < i; ++j) {
      T sum = 0;
      SP_NO_UNROLL for (int m = j; m < i; ++m) sum += a[i * n + m] * a[m * n + j];
      a.set(i * n + j, -sum * per_pivot);
    }
    a.set(i * n + i, per_pivot);
  }
  SP_NO_UNROLL for (int i = n - 1; i >= 0 && !is_correlation; --i) {
    SP_NO_UNROLL for (int j = 0; j <= i; ++j) {
      T sum = 0;
      SP_NO_UNROLL for (int m = j; m <= i; ++m) sum += table[i * n + m] * a[m * n + j];
      a.set(i * n + j, sum);
    }
  }
  // L L', from the last entry back, so that each one of L is read before it is overwritten.
  SP_NO_UNROLL for (int i = n - 1; i >= 0; --i) {
    SP_NO_UNROLL for (int j = i; j >= 0; --j) {
      T sum = 0;
      SP_NO_UNROLL for (int m = 0; m <= j; ++m) sum += a[i * n + m] * a[j * n + m];
      if (is_correlation && i == j) sum = 1;
      a.set(i * n + j, sum);
      a.set(j * n + i, sum);
    }
  }
}

}  // namespace sp::core
