// The roots of a real matrix, and the subspace of the largest, from its complex Schur form (Golub
// and Van Loan, Matrix Computations, Chapter 7).
//
// Powers of the matrix cannot stand in for this: rounding makes those of a repeated unit root
// explode. Every step is a plane rotation, which is the identity for a particle that needs none.
#pragma once

#include "linear.h"

namespace sp::schur {

template <class T>
struct Complex {
  T re, im;

  SP_FN Complex operator+(const Complex& b) const { return {re + b.re, im + b.im}; }
  SP_FN Complex operator-(const Complex& b) const { return {re - b.re, im - b.im}; }
  SP_FN Complex operator*(const Complex& b) const {
    return {re * b.re - im * b.im, re * b.im + im * b.re};
  }
  SP_FN Complex times(const T& factor) const { return {re * factor, im * factor}; }
  SP_FN Complex conjugate() const { return {re, -im}; }
  SP_FN T squared_size() const { return re * re + im * im; }

  // This number where the condition holds, and zero elsewhere.
  template <class Condition>
  SP_FN Complex where(const Condition& holds) const {
    return {select(holds, re, 0), select(holds, im, 0)};
  }

  // One of the two square roots.
  SP_FN Complex root() const {
    const T larger = sqrt(0.5 * (sqrt(squared_size()) + abs(re)));
    const T smaller = select(larger > 0, 0.5 * im / larger, 0);
    return {select(re < 0, smaller, larger), select(re < 0, larger, smaller)};
  }
};

// A = Q U Q*, with U upper triangular.
template <class T, int N>
struct Form {
  using C = Complex<T>;

  Scratch<T, 2 * N * N> u_parts, q_parts;
  C *const u = reinterpret_cast<C*>(u_parts.data()), *const q =
                                                         reinterpret_cast<C*>(q_parts.data());
  // The size of each root, in the order of U's diagonal. It is NaN if the iteration has failed.
  Scratch<T, N> sizes;

  SP_LARGE_FN explicit Form(const Matrix<T*>& a) {
    for_each<T>(N, N, [&](int i, int j) SP_LAMBDA {
      u[i * N + j] = {a(i, j), T(0)};
      q[i * N + j] = {T(i == j), T(0)};
    });
    SP_NO_UNROLL for (int j = 0; j + 2 < N; ++j) {
      SP_NO_UNROLL for (int i = N - 2; i > j; --i) {
        if (detail::is_nothing(u[(i + 1) * N + j].squared_size())) continue;
        turn(i, rotation(u[i * N + j], u[(i + 1) * N + j]));
        replace(u[(i + 1) * N + j], {T(0), T(0)});
      }
    }
    T failure = 0;
    SP_NO_UNROLL for (int last = N - 1; last > 0; --last) failure += isolate(last);
    for_each<T>(N,
                [&](int i) SP_LAMBDA { sizes[i] = sqrt(mean_root(i).squared_size()) + failure; });
  }

  // The orthogonal projection on the invariant subspace of the roots that are larger than `least`.
  SP_LARGE_FN void project(double least, T* projection) {
    SP_NO_UNROLL for (int first = 0; first + 1 < N; ++first) {
      SP_NO_UNROLL for (int i = N - 2; i >= first; --i) {
        const auto rises = (sizes[i + 1] > least) & !(sizes[i] > least);
        if (!any(rises)) continue;
        // This is the lower root's eigenvector within the two rows.
        turn(i, rotation(u[i * N + i + 1], (root(i + 1) - root(i)).where(rises)));
        once<T>([&]() SP_LAMBDA {
          u[(i + 1) * N + i] = {T(0), T(0)};
          const T upper = sizes[i];
          sizes[i] = select(rises, sizes[i + 1], upper);
          sizes[i + 1] = select(rises, upper, sizes[i + 1]);
        });
      }
    }
    for_each<T>(N, N, [&](int i, int j) SP_LAMBDA {
      T sum = 0;
      SP_NO_UNROLL for (int m = 0; m < N; ++m) {
        sum += select(sizes[m] > least, (q[i * N + m] * q[j * N + m].conjugate()).re, 0);
      }
      projection[i * N + j] = sum;
    });
  }

 private:
  struct Rotation {
    C cosine, sine;
  };

  SP_FN const C& root(int i) const { return u[i * (N + 1)]; }

  template <class Value>
  static SP_FN void replace(Value& shared, const Like<Value> value) {
    once<T>([&]() SP_LAMBDA { shared = value; });
  }

  // It takes (x, y) to a multiple of (1, 0).
  static SP_FN Rotation rotation(const C& x, const C& y) {
    const auto turns = y.squared_size() > 1e-200;
    const T scale = 1 / sqrt(x.squared_size() + y.squared_size());
    return {{select(turns, x.re * scale, 1), select(turns, x.im * scale, 0)},
            y.times(scale).where(turns)};
  }

  // Mixes two rows or columns, whose entries are `step` apart.
  static SP_LARGE_FN void mix(C* first, C* second, int step, const C& cosine, const C& sine) {
    for_each<T>(N, [&](int i) SP_LAMBDA {
      const C x = first[i * step], y = second[i * step];
      first[i * step] = cosine * x + sine * y;
      second[i * step] = cosine.conjugate() * y - sine.conjugate() * x;
    });
  }

  SP_FN void turn_rows(int i, const Rotation& by) {
    mix(u + i * N, u + (i + 1) * N, 1, by.cosine.conjugate(), by.sine.conjugate());
  }

  SP_FN void turn_columns(int i, const Rotation by) {
    mix(u + i, u + i + 1, N, by.cosine, by.sine);
    mix(q + i, q + i + 1, N, by.cosine, by.sine);
  }

  SP_FN void turn(int i, const Rotation& by) {
    turn_rows(i, by);
    turn_columns(i, by);
  }

  // Wilkinson's shift: the root of the last two rows that is nearer their last entry.
  SP_FN C shift_at(int last) const {
    const C half = (root(last - 1) - root(last)).times(T(0.5));
    const C spread = (half * half + u[last * N + last - 1] * u[(last - 1) * N + last]).root();
    const T side = select((half * spread.conjugate()).re < 0, T(-1), T(1));
    return root(last) + half - spread.times(side);
  }

  // Shifted QR steps, until the row `last` is clear to the left of its diagonal. Returns NaN for a
  // particle whose row is never clear, and otherwise zero.
  SP_LARGE_FN T isolate(int last) {
    C& below = u[last * N + last - 1];
    Scratch<T, 4 * N> parts;
    Rotation* const rotations = reinterpret_cast<Rotation*>(parts.data());
    SP_NO_UNROLL for (int round = 1; round <= 200; ++round) {
      const auto is_open = below.squared_size() > 1e-32;
      replace(below, below.where(is_open));
      if (!any(is_open)) break;
      // Roots that are evenly spaced on a circle, as seasonal ones are, stall the usual shift.
      const C nudge = {T(0.6), T(0.3)};
      const C shift = (round % 10 ? shift_at(last) : root(last) + below * nudge).where(is_open);
      for_each<T>(last + 1, [&](int i) SP_LAMBDA { u[i * (N + 1)] = root(i) - shift; });
      SP_NO_UNROLL for (int i = 0; i < last; ++i) {
        C& entry = u[(i + 1) * N + i];
        replace(rotations[i], rotation(root(i), entry.where(is_open)));
        turn_rows(i, rotations[i]);
        replace(entry, entry.where(!is_open));
      }
      SP_NO_UNROLL for (int i = 0; i < last; ++i) turn_columns(i, rotations[i]);
      for_each<T>(last + 1, [&](int i) SP_LAMBDA { u[i * (N + 1)] = root(i) + shift; });
    }
    return select(below.squared_size() > 1e-32, not_a_number, T(0));
  }

  // Rounding scatters a root that is repeated m times by the m-th root of the error, but evenly
  // about a mean that stays accurate. So the low central moments of such a cluster vanish, where
  // those of roots that are merely close do not.
  SP_FN C mean_root(int i) const {
    constexpr double squared_reach = 1e-6, squared_rounding = 1e-24;
    C sum = {T(0), T(0)}, second = sum, third = sum;
    T count = 0;
    SP_NO_UNROLL for (int j = 0; j < N; ++j) {
      const auto is_near = (root(j) - root(i)).squared_size() < squared_reach;
      sum = sum + (root(j) - root(i)).where(is_near);
      count += select(is_near, T(1), T(0));
    }
    const C offset = sum.times(1 / count);
    SP_NO_UNROLL for (int j = 0; j < N; ++j) {
      const C gap = root(j) - root(i);
      const C away = (gap - offset).where(gap.squared_size() < squared_reach);
      second = second + away * away;
      third = third + away * away * away;
    }
    return root(i) + offset.where(second.squared_size() + third.squared_size() < squared_rounding);
  }
};

}  // namespace sp::schur
