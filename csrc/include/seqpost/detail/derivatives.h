// Derivatives of the library's functions, for whatever differentiates a model.
#pragma once

#include "../linear.h"
#include "../special.h"

namespace sp::detail {

// Zero times anything is zero, so that a branch which `select` passes over spreads no NaN.
template <class T>
SP_FN T times(const T& adjoint, const Like<T>& partial) {
  return select(adjoint == 0, 0, adjoint * partial);
}

// Zero at zero, so that a smooth function made of kinks, such as softplus, is right there too.
template <class T>
SP_FN T sign(const T& x) {
  return select(x > 0, 1, select(x < 0, -1, 0));
}

// For x > 0.
template <class T>
SP_LARGE_FN T digamma(const T& x) {
  T maximised = 0;
  SP_UNROLL for (int i = 0; i < 4; ++i) maximised += (2 * x + 7) / ((x + i) * (x + (7 - i)));
  const T z = select(x < 8, x + 8, x), r = 1 / (z * z);
  const T series = polynomial<typename T::Real>(r, 1. / 12, -1. / 120, 1. / 252, -1. / 240,
                                                1. / 132, -691. / 32760, 1. / 12);
  return log(z) - 0.5 / z - r * series - select(x < 8, maximised, 0);
}

template <class T>
SP_LARGE_FN T log_normal_density(const T& x) {
  return -0.5 * x * x - log_sqrt_2pi;
}

template <class T>
SP_LARGE_FN T student_t_density(const T& x, const T& dof) {
  return exp(student_t_log_constant(dof) - 0.5 * (dof + 1) * log1p(x * x / dof));
}

template <class T>
SP_LARGE_FN T gamma_density(const T& x, const T& shape) {
  return select(x > 0, exp((shape - 1) * log(x) - x - lgamma(shape)), 0);
}

// A distribution function has no closed-form derivative in its shape, so these two are central
// differences, good to about seven digits.
template <class T>
SP_LARGE_FN T student_t_cdf_by_dof(const T& x, const T& dof) {
  const T step = 1e-4 * dof, left = -abs(x);
  return sign(x) * (student_t_cdf(left, dof - step) - student_t_cdf(left, dof + step)) / (2 * step);
}

template <class T>
SP_LARGE_FN T gamma_tail_by_shape(const T& x, const T& shape, bool upper) {
  const T step = 1e-4 * min(shape, sqrt(shape));
  return (gamma_tail(x, shape + step, upper) - gamma_tail(x, shape - step, upper)) / (2 * step);
}

// c -= a b, on and below the diagonal.
template <class T>
SP_FN void subtract_below(const Matrix<T*>& c, const Matrix<T*>& a, const Matrix<T*>& b) {
  SP_NO_UNROLL for (int j = 0; j < c.rows; ++j) {
    add_product(c.block(j, j, c.rows - j, 1), a.block(j, 0, c.rows - j, a.columns),
                b.block(0, j, b.rows, 1), -1);
  }
}

// Turns the adjoints of a Cholesky factor l into those of the lower triangle that it was made from.
template <class T, class L>
SP_LARGE_FN void reverse_cholesky(const Matrix<L>& l, const Matrix<T*>& adjoints) {
  SP_NO_UNROLL for (int j = l.rows - 1; j >= 0; --j) {
    const T per_pivot = 1 / T(l(j, j));
    const int left = l.rows - j;
    T pivot = adjoints(j, j);
    SP_NO_UNROLL for (int i = j + 1; i < l.rows; ++i) {
      adjoints(i, j) *= per_pivot;
      adjoints(j, i) = 0;
      pivot -= adjoints(i, j) * l(i, j);
    }
    adjoints(j, j) = 0.5 * pivot * per_pivot;
    const auto column = adjoints.block(j, j, left, 1);
    add_product(adjoints.block(j, 0, 1, j).transposed(), l.block(j, 0, left, j).transposed(),
                column, -1);
    add_product(adjoints.block(j, 0, left, j), column, l.block(j, 0, 1, j), -1);
  }
}

}  // namespace sp::detail
