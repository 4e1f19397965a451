// The diffuse part of a Kalman filter's state, as directions along which nothing is known yet.
//
// There are M vectors of M entries, and the diffuse covariance is the sum of their outer products.
// Each value that is informative about them turns one vector to zero. Whether a number is only
// rounding is judged against the terms of its own sum, so the states' units make no difference.
#pragma once

#include "kalman_system.h"

namespace sp::kalman {

// A sum that is a smaller share than this of its terms' sizes would be zero in exact arithmetic.
constexpr double kCancelled = 1e-10;
// A transition's entry this small is a zero that was rounded, such as sin(pi).
constexpr double kRoundedZero = 1e-14;

template <class T>
struct Terms {
  T sum = 0, size = 0;

  SP_FN Terms& add(const T& term) {
    sum += term;
    size += abs(term);
    return *this;
  }
  SP_FN T value() const { return select(abs(sum) < kCancelled * size, 0, sum); }
};

// Replaces a whole covariance of any rank by its directions. It is Cholesky's factorisation, whose
// pivot is the state with the largest share of its variance left.
template <int M, class T>
SP_LARGE_FN void find_directions(T* directions) {
  Scratch<T, M * M> rest;
  Scratch<T, M> variances;
  for_each<T>(M * M, [&](int i) SP_LAMBDA { rest[i] = directions[i], directions[i] = 0; });
  for_each<T>(M, [&](int i) SP_LAMBDA { variances[i] = rest[i * (M + 1)]; });
  SP_NO_UNROLL for (T* direction = directions; direction < directions + M * M; direction += M) {
    T largest = 1e-13, pivot = 1;
    SP_NO_UNROLL for (int i = 0; i < M; ++i) {
      const T share = rest[i * (M + 1)] / variances[i];
      const auto is_larger = share > largest;
      if (!any(is_larger)) continue;
      largest = select(is_larger, share, largest);
      pivot = select(is_larger, rest[i * (M + 1)], pivot);
      for_each<T>(M, [&](int j) SP_LAMBDA {
        direction[j] = select(is_larger, rest[i * M + j], direction[j]);
      });
    }
    if (!any(largest > 1e-13)) break;
    for_each<T>(M, [&](int j) SP_LAMBDA { direction[j] /= sqrt(pivot); });
    for_each<T>(M, M, [&](int i, int j) SP_LAMBDA {
      T& entry = rest[i * M + j];
      const T left = entry - direction[i] * direction[j];
      entry = select(abs(left) < 1e-14 * abs(entry), 0, left);
    });
  }
}

template <int M, class Transition, class T>
SP_LARGE_FN void move_directions(const Transition& transition, T* directions) {
  SP_NO_UNROLL for (T* direction = directions; direction < directions + M * M; direction += M) {
    if (!any(total_size(direction, M) > 0)) continue;
    Scratch<T, M> moved;
    for_each<T>(M, [&](int i) SP_LAMBDA {
      Terms<T> terms;
      transition.each(i, [&](int j, const T value) SP_LAMBDA {
        terms.add(select(abs(value) < kRoundedZero, 0, value) * direction[j]);
      });
      moved[i] = terms.value();
    });
    assign(direction, M, moved.data());
  }
}

// How much of a direction a series sees. Unless the system `HasExactZeros`, its matrices come from
// a solver, whose errors are in proportion to a whole vector and not to each entry.
template <int M, bool HasExactZeros, class Design, class T>
SP_FN T loading(const Design& design, int series, const T* direction) {
  Terms<T> terms;
  design.each(series, [&](int j, const T value) SP_LAMBDA { terms.add(value * direction[j]); });
  if constexpr (HasExactZeros) return terms.value();
  T reach = 0;
  design.each(series, [&](int, const T value) SP_LAMBDA { reach += square(value); });
  const T length = sum_of<T>(M, [&](int j) SP_LAMBDA { return square(direction[j]); });
  return select(square(terms.sum) < 1e-14 * reach * max(length, 1), 0, terms.value());
}

// Rotates the directions so that the series sees only one, and takes that one out. Returns the
// forecast's diffuse variance, and puts its covariance with the state in `gain`.
template <int M, bool HasExactZeros, class Design, class T>
SP_LARGE_FN T take_direction(const Design& design, int series, T* directions, T* gain) {
  T length = 0;
  assign(gain, M, 0);
  SP_NO_UNROLL for (T* direction = directions; direction < directions + M * M; direction += M) {
    const T own = loading<M, HasExactZeros>(design, series, direction);
    const auto is_seen = own != 0;
    if (!any(is_seen)) continue;
    const T longer = sqrt(select(is_seen, square(length) + square(own), 1));
    const T cosine = select(is_seen, length / longer, 1), sine = own / longer;
    for_each<T>(M, [&](int j) SP_LAMBDA {
      const T old = gain[j];
      gain[j] = cosine * old + sine * direction[j];
      direction[j] = Terms<T>().add(cosine * direction[j]).add(-sine * old).value();
    });
    length = select(is_seen, longer, length);
  }
  for_each<T>(M, [&](int j) SP_LAMBDA { gain[j] *= length; });
  return square(length);
}

}  // namespace sp::kalman
