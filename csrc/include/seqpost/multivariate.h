// The PIT of a vector: the chance of a point further from the centre, in Mahalanobis's distance.
#pragma once

#include "special.h"

namespace sp {

// For a multivariate t, whose shape matrix gives this squared distance. It is an incomplete beta
// function, reached by a recurrence from one or two dimensions.
template <class T>
SP_LARGE_FN T student_t_beyond(const T& distance, const T& dof, int size) {
  const T half = 0.5 * dof, share = distance / (dof + distance);
  const T power = exp(-half * log1p(distance / dof));
  T tail = power, term = half * power * share;
  if (size % 2) {
    tail = 2 * student_t_cdf(-sqrt(distance), dof);
    term = power * sqrt(share * (4 / pi)) * exp(lgamma_ratio(half, T(0.5)));
  }
  SP_NO_UNROLL for (int done = 2 - size % 2; done < size; done += 2) {
    tail += term;
    term *= share * (dof + done) / (done + 2);
  }
  return min(tail, 1);
}

}  // namespace sp
