// Gamma functions and distribution functions, lane by lane.
#pragma once

#include "math.h"

namespace sp {
namespace detail {

// lgamma(z) - [(z - 1/2) log z - z + log sqrt(2 pi)], for z >= 8.
template <class T>
SP_FN T stirling_remainder(const T& z) {
  using R = typename T::Real;
  const T r = 1 / z;
  if constexpr (sizeof(R) == 4) {
    return r * polynomial<R>(r * r, 1. / 12, -1. / 360, 1. / 1260);
  } else {
    return r * polynomial<R>(r * r, 1. / 12, -1. / 360, 1. / 1260, -1. / 1680, 1. / 1188,
                             -691. / 360360, 1. / 156, -3617. / 122400);
  }
}

// x (x + 1) (x + 2) (x + 3)
template <class T>
SP_FN T rising4(const T& x) {
  const T ends = x * (x + 3);
  return ends * (ends + 2);
}

}  // namespace detail

// For x > 0.
template <class T>
SP_LARGE_FN T lgamma(const T& x) {
  const auto small = x < 8;
  const T z = select(small, x + 8, x);
  const T maximised = select(small, detail::rising4(x) * detail::rising4(x + 4), 1);
  return (z - 0.5) * (log(z) - 1) + (log_sqrt_2pi - 0.5) + detail::stirling_remainder(z) -
         log(maximised);
}

// lgamma(x + a) - lgamma(x), for x > 0 and a >= 0, without the cancellation where x is large.
// It is NaN where x is so large that a number divided by it may underflow, as the squared errors
// of Student's density would.
template <class T>
SP_LARGE_FN T lgamma_ratio(const T& x, const Like<T>& a) {
  using detail::rising4;
  const auto small = x < 8;
  const double largest = sizeof(typename T::Real) == 4 ? 1e31 : 1e301;
  const T z = select(small, x + 8, select(x < largest, x, not_a_number));
  const T maximised = log(select(small, rising4(x) / rising4(x + a), 1)) +
                      log(select(small, rising4(x + 4) / rising4(x + a + 4), 1));
  return ((z - 0.5) * log1p(a / z) - a) + a * log(z + a) +
         (detail::stirling_remainder(z + a) - detail::stirling_remainder(z)) + maximised;
}

// The tail is exp(-x^2 / 2) t P(2t - 1) with t = 4 / (4 + |x|) and P a Chebyshev fit, which keeps
// the relative error small all the way out.
template <class T>
SP_LARGE_FN T normal_cdf(const T& x) {
  using R = typename T::Real;
  const T t = 4 / (4 + abs(x));
  const T u = 2 * t - 1;
  T fit;
  if constexpr (sizeof(R) == 4) {
    fit = detail::polynomial<R>(u, 0.18882128260393788, 0.15197409914727378, 0.09678434978710888,
                                0.04663170149101793, 0.015099151207012647, 0.0018779729919667486,
                                -0.0008699577190616721, -0.00039083427097007863,
                                3.3377560567560126e-05, 3.928038869868432e-05,
                                -4.183288427192102e-07);
  } else {
    fit = detail::polynomial<R>(
        u, 0.18882128260393788, 0.15197416049297308, 0.09678435018555363, 0.04663046448990883,
        0.015099143722734017, 0.0018850472418548913, -0.0008699230918471039, -0.0004077046169516111,
        3.333607817507696e-05, 5.777375499800162e-05, -4.770662713356697e-07,
        -8.786280640031454e-06, 1.791815994676254e-07, 1.4804097004947042e-06,
        -1.5749935662910555e-07, -2.562081265236581e-07, 6.817940208155963e-08,
        3.995669152609669e-08, -2.1783236553668727e-08, -4.470468102375854e-09,
        5.401106710680101e-09, 1.505250931987869e-10, -9.495104649893623e-10,
        2.9355268848117663e-11, 8.789231066702325e-11);
  }
  const T tail = exp(-0.5 * x * x) * t * fit;
  return select(x < 0, tail, 1 - tail);
}

template <class T>
SP_LARGE_FN T log_normal_cdf(const T& x) {
  const T r = 1 / (x * x);
  const T series = detail::polynomial<typename T::Real>(r, 1., -1., 3., -15., 105., -945.);
  const T tail = normal_cdf(-abs(x));
  const T far = log(series / -x) - 0.5 * x * x - log_sqrt_2pi;
  return select(x > 0, log1p(-tail),
                select(x < (sizeof(typename T::Real) == 4 ? -10 : -35), far, log(tail)));
}

namespace detail {

// Either tail of the gamma distribution with unit scale: by its series below the mean, and a
// continued fraction beyond.
template <class T>
SP_LARGE_FN T gamma_tail(const T& at, const T& shape, bool upper) {
  const T tolerance = sizeof(typename T::Real) == 4 ? 2e-7 : 4e-16;
  const T x = min(max(at, 0), sizeof(typename T::Real) == 4 ? 1e30 : 1e300);
  const auto in_tail = x > shape + 1;
  T term = 1 / shape, sum = term;
  T b = x + 1 - shape, c = 1e30, d = 1 / b, fraction = d;
  auto open = x > 0;
  SP_NO_UNROLL for (int i = 1; i <= 100000 && any(open); ++i) {
    term *= x / (shape + i);
    sum += select(open, term, 0);
    const T a = i * (shape - i);
    b += 2;
    d = 1 / (a * d + b);
    c = b + a / c;
    fraction *= select(open, c * d, 1);
    open = open & (select(in_tail, abs(c * d - 1), term / sum) > tolerance);
  }
  const T front = exp(shape * log(x) - x - lgamma(shape));
  const T near = select(front == 0, 0, front * select(in_tail, fraction, sum));
  // For a tiny shape, the other tail may be smaller than the rounding of this one.
  const T far = select(1 - near < 1000 * tolerance, 0, 1 - near);
  return select(at == at, select(upper ? in_tail : !in_tail, near, far), at);
}

}  // namespace detail

template <class T>
SP_FN T gamma_cdf(const T& x, const Like<T>& shape) {
  return detail::gamma_tail(x, shape, false);
}

// 1 - gamma_cdf, without the cancellation.
template <class T>
SP_FN T gamma_sf(const T& x, const Like<T>& shape) {
  return detail::gamma_tail(x, shape, true);
}

// The log of the constant in Student's density with `dof` degrees of freedom and unit scale.
template <class T>
SP_FN T student_t_log_constant(const T& dof) {
  return lgamma_ratio(0.5 * dof, T(0.5)) - 0.5 * log(pi * dof);
}

// Through the incomplete beta function's continued fraction, run forwards with rescaling.
template <class T>
SP_LARGE_FN T student_t_cdf(const T& x, const Like<T>& degrees) {
  // Beyond this, the fraction would lose more to rounding than the law has left to change.
  const double most = sizeof(typename T::Real) == 4 ? 1e5 : 1e10;
  const T dof = select(degrees > most, most, degrees);
  const T tolerance = sizeof(typename T::Real) == 4 ? 3e-7 : 5e-16;
  const T ratio = min(x * x / dof, sizeof(typename T::Real) == 4 ? 1e37 : 1e300);
  const T outer = 1 / (1 + ratio);
  const T inner = ratio * outer;
  // The fraction converges quickly for the tail beyond this point, and for the centre within it.
  const auto in_tail = ratio * (dof + 2) > 3;
  const T a = select(in_tail, 0.5 * dof, 0.5);
  const T b = select(in_tail, 0.5, 0.5 * dof);
  const T z = select(in_tail, outer, inner);

  T top = 1, bottom = 1 - (a + b) * z / (a + 1), old_top = 1, old_bottom = 1;
  T fraction = 1 / bottom;
  auto open = z > 0;
  SP_NO_UNROLL for (int m = 1; m <= 200 && any(open); ++m) {
    const T centre = a + 2 * m;
    const T even = m * (b - m) * z / ((centre - 1) * centre);
    const T odd = -(a + m) / centre * (a + b + m) / (centre + 1) * z;
    old_top = top + even * old_top;
    old_bottom = bottom + even * old_bottom;
    const T rescale = 1 / (old_bottom + odd * bottom);
    top = (old_top + odd * top) * rescale;
    old_top *= rescale;
    old_bottom *= rescale;
    bottom = 1;
    const auto moving = abs(top - fraction) > tolerance * abs(top);
    fraction = select(open, top, fraction);
    open = open & moving;
  }
  const T front = exp(student_t_log_constant(dof) - 0.5 * dof * log1p(ratio)) * sqrt(dof * inner);
  const T half_area = 0.5 * front * fraction / a;
  const T tail = select(in_tail, half_area, 0.5 - half_area);
  return select(x == x, select(x < 0, tail, 1 - tail), x);
}

}  // namespace sp
