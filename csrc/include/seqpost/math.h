// Elementary functions, lane by lane. docs/model-contract.md gives their accuracy.
#pragma once

#include "detail/exp_log.h"
#include "lanes.h"

namespace sp {

#define SP_LANEWISE(name, of_vector)                         \
  template <class R, int U, bool Team>                       \
  SP_FN Lanes<R, U, Team> name(const Lanes<R, U, Team>& x) { \
    Lanes<R, U, Team> y;                                     \
    SP_EACH_PART y.part[u] = of_vector(x.part[u]);           \
    return y;                                                \
  }
SP_LANEWISE(abs, detail::vec_abs)
SP_LANEWISE(sqrt, detail::vec_sqrt)
SP_LANEWISE(exp2, detail::vec_exp2<R>)
SP_LANEWISE(exp, detail::vec_exp<R>)
SP_LANEWISE(log, detail::vec_log<R>)
// A little quicker, for the terms of a sum whose largest is factored out. The result may stop just
// short of underflow, and NaN may pass for minus infinity.
SP_LANEWISE(exp2_below_zero, detail::vec_exp2_below_zero<R>)
#undef SP_LANEWISE

// Which argument max and min return beside a NaN depends on the hardware.
template <class R, int U, bool Team>
SP_FN Lanes<R, U, Team> max(const Lanes<R, U, Team>& a, const Like<Lanes<R, U, Team>>& b) {
  Lanes<R, U, Team> c;
  SP_EACH_PART c.part[u] = detail::vec_max(b.part[u], a.part[u]);
  return c;
}

template <class R, int U, bool Team>
SP_FN Lanes<R, U, Team> min(const Lanes<R, U, Team>& a, const Like<Lanes<R, U, Team>>& b) {
  Lanes<R, U, Team> c;
  SP_EACH_PART c.part[u] = detail::vec_min(b.part[u], a.part[u]);
  return c;
}

template <class T>
SP_FN T square(const T& x) {
  return x * x;
}

template <class T>
SP_FN T floor(const T& x) {
  const T whole_above = sizeof(typename T::Real) == 4 ? 0x1p23 : 0x1p52;
  const T shift = select(x < 0, -whole_above, whole_above);
  const T nearest = select(abs(x) < whole_above, (x + shift) - shift, x);
  return select(nearest > x, nearest - 1, nearest);
}

// For x > 0.
template <class T>
SP_FN T pow(const T& x, const Like<T>& y) {
  return exp(y * log(x));
}

template <class T>
SP_FN T log1p(const T& x) {
  const T rounded = 1 + x;
  const T lost = (x - (rounded - 1)) / rounded;
  return log(rounded) + select((rounded > 0) & (rounded < infinity), lost, 0);
}

template <class T>
SP_LARGE_FN T expm1(const T& x) {
  // Near zero exp(x) - 1 cancels, so there it is the Taylor series.
  const T series = detail::polynomial<typename T::Real>(
      x, 1. / 2, 1. / 6, 1. / 24, 1. / 120, 1. / 720, 1. / 5040, 1. / 40320, 1. / 362880,
      1. / 3628800, 1. / 39916800, 1. / 479001600, 1. / 6227020800, 1. / 87178291200);
  return select(abs(x) < 0.5, x + x * x * series, exp(x) - 1);
}

template <class T>
SP_LARGE_FN T tanh(const T& x) {
  const T e = expm1(-2 * abs(x));
  const T size = -e / (2 + e);
  return select(x < 0, -size, size);
}

// The error is absolute, and grows with |x| as the argument's own rounding does.
template <class T>
SP_LARGE_FN T sin(const T& x) {
  const T half_turns = floor(x * (1 / pi) + 0.5);
  const T rest = (x - half_turns * 3.140625) - half_turns * 9.676535897932385e-4;
  const T r = select(abs(rest) > 2, 0, rest);  // Only where x is too large to have a phase.
  const T near = r * detail::polynomial<typename T::Real>(
                         r * r, 1., -1. / 6, 1. / 120, -1. / 5040, 1. / 362880, -1. / 39916800,
                         1. / 6227020800, -1. / 1307674368000, 1. / 355687428096000,
                         -1. / 121645100408832000.);
  return select(2 * floor(0.5 * half_turns) == half_turns, near, -near);
}

template <class T>
SP_FN T cos(const T& x) {
  return sin(x + 0.5 * pi);
}

// Three halvings of the angle bring it within reach of the Taylor series.
template <class T>
SP_LARGE_FN T arctan(const T& x) {
  T t = min(abs(x), 1e18);
  SP_UNROLL for (int i = 0; i < 3; ++i) t = t / (1 + sqrt(1 + t * t));
  const T angle =
      8 * t *
      detail::polynomial<typename T::Real>(t * t, 1., -1. / 3, 1. / 5, -1. / 7, 1. / 9, -1. / 11,
                                           1. / 13, -1. / 15, 1. / 17, -1. / 19, 1. / 21);
  return select(x == x, select(x < 0, -angle, angle), x);
}

// 1 / (1 + exp(-x))
template <class T>
SP_FN T logistic(const T& x) {
  return 1 / (1 + exp(-x));
}

// log(1 + exp(x))
template <class T>
SP_FN T softplus(const T& x) {
  return max(x, 0) + log1p(exp(-abs(x)));
}

// log(exp(a) + exp(b))
template <class T>
SP_FN T log_sum_exp(const T& a, const Like<T>& b) {
  return max(a, b) + log1p(exp(select(a == b, 0, -abs(a - b))));
}

template <class T, int N>
SP_FN T log_sum_exp(const T (&terms)[N]) {
  T largest = terms[0];
  SP_UNROLL for (int i = 1; i < N; ++i) largest = max(largest, terms[i]);
  const T shift = select(abs(largest) < infinity, largest, 0);
  T sum = 0;
  SP_UNROLL for (int i = 0; i < N; ++i) sum += exp(terms[i] - shift);
  return shift + log(sum);
}

}  // namespace sp
