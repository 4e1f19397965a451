// Correlation and covariance matrices from independent variates, in place in their natural rows.
#pragma once

#include <seqpost/linear.h>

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

// A row's stride is a whole number of any lane type, so rows can serve as matrices.
template <class T>
SP_FN Matrix<T*> matrix_at(double* array, const Layout& layout, int row, int height, int width,
                           int down, int across, std::int64_t p) {
  const std::int64_t stride = layout.stride / T::width;
  return {
      reinterpret_cast<T*>(array + p), height, width, row * stride, down * stride, across * stride};
}

template <class T>
SP_FN Matrix<T*> square_at(double* array, const Layout& layout, int row, int side, std::int64_t p) {
  return matrix_at<T>(array, layout, row, side, side, side, 1, p);
}

// Those of a `correlated` term, as columns.
template <class T>
SP_FN Matrix<T*> vectors_of(double* array, const Layout& layout, const PriorTerm& term,
                            std::int64_t p) {
  return matrix_at<T>(array, layout, term.natural_row, term.outputs, int(term.a), int(term.b),
                      int(term.loc), p);
}

template <class T>
SP_FN Matrix<T*> factor_of(const PriorArgs& args, const PriorTerm& term, std::int64_t p) {
  const int side = term.outputs;
  const auto factor = square_at<T>(args.work, args.layout, 0, side, p);
  if (term.scale_row < 0) {
    copy(factor, matrix(args.table + term.table, side, side));
  } else {
    copy(factor, square_at<T>(args.natural, args.layout, term.scale_row, side, p));
    cholesky(factor);
  }
  return factor;
}

// x = lower x.
template <class T>
SP_LARGE_FN void multiply_in_place(const Matrix<T*>& lower, const Matrix<T*>& x) {
  SP_NO_UNROLL for (int column = 0; column < x.columns; ++column) {
    SP_NO_UNROLL for (int i = x.rows - 1; i >= 0; --i) {
      T sum = 0;
      SP_NO_UNROLL for (int j = 0; j <= i; ++j) sum += lower(i, j) * x(j, column);
      x(i, column) = sum;
    }
  }
}

}  // namespace sp::core
