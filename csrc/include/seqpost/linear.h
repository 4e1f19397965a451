// Linear algebra, with a matrix for each particle. docs/model-contract.md is the reference.
//
// Every routine is a loop over views, so its code is the same at any size. The entries live
// wherever the caller keeps them. If the particle has a team of threads, they share each loop.
#pragma once

#include "team.h"

// Keeps a large array off a CPU's stack, in a model that has no team.
#if defined(__CUDACC__)
#define SP_SCRATCH
#else
#define SP_SCRATCH static thread_local
#endif

namespace sp {

// `Source` is a T*, or anything else with [], such as the parameters or a row.
template <class Source>
struct Matrix {
  Source source;
  int rows, columns;
  std::int64_t first, down, across;

  SP_FN decltype(auto) operator()(int i, int j) const {
    return source[first + i * down + j * across];
  }
  SP_FN Matrix transposed() const { return {source, columns, rows, first, across, down}; }
  SP_FN Matrix block(int i, int j, int height, int width) const {
    return {source, height, width, first + i * down + j * across, down, across};
  }
  SP_FN Matrix diagonal() const { return {source, rows, 1, first, down + across, 0}; }
  // With its rows and its columns in reverse, which makes an upper triangle a lower one.
  SP_FN Matrix reversed() const {
    return {source, rows,   columns, first + (rows - 1) * down + (columns - 1) * across,
            -down,  -across};
  }
};

// Stored by rows.
template <class Source>
SP_FN Matrix<Source> matrix(Source source, int rows, int columns) {
  return {source, rows, columns, 0, columns, 1};
}

template <class T>
SP_FN void fill(const Matrix<T*>& a, const Like<T>& value) {
  for_each<T>(a.rows, a.columns, [&](int i, int j) SP_LAMBDA { a(i, j) = value; });
}

template <class T, class From>
SP_FN void copy(const Matrix<T*>& to, const Matrix<From>& from) {
  for_each<T>(to.rows, to.columns, [&](int i, int j) SP_LAMBDA { to(i, j) = from(i, j); });
}

template <class T, class From>
SP_FN void add(const Matrix<T*>& to, const Matrix<From>& from) {
  for_each<T>(to.rows, to.columns, [&](int i, int j) SP_LAMBDA { to(i, j) += from(i, j); });
}

namespace detail {

template <int Height, int Width, class T, class A, class B>
SP_FN void add_tile(const Matrix<T*>& c, const Matrix<A>& a, const Matrix<B>& b, int i, int j,
                    double sign) {
  T sums[Height][Width];
  SP_UNROLL for (int n = 0; n < Height * Width; ++n) sums[n / Width][n % Width] = 0;
  SP_NO_UNROLL for (int m = 0; m < a.columns; ++m) {
    T right[Width];
    SP_UNROLL for (int q = 0; q < Width; ++q) right[q] = b(m, j + q);
    SP_UNROLL for (int r = 0; r < Height; ++r) {
      const T left = a(i + r, m);
      SP_UNROLL for (int q = 0; q < Width; ++q) sums[r][q] += left * right[q];
    }
  }
  SP_UNROLL for (int n = 0; n < Height * Width; ++n) {
    c(i + n / Width, j + n % Width) += sign * sums[n / Width][n % Width];
  }
}

// Whether a number is zero for every particle, so that its products can be passed over. One that
// carries derivatives never is.
template <class T>
SP_FN bool is_nothing(const T&) {
  return false;
}
template <class R, int U, bool Team>
SP_FN bool is_nothing(const Lanes<R, U, Team>& x) {
  return !any(x != 0);
}

// Each row i of `a` after row j loses factor(i) times row j. Most factors are zero if the matrix
// that is being eliminated is sparse. In a team, each warp takes a row.
template <class T, class Factor>
SP_FN void subtract_from_later_rows(const Matrix<T*>& a, int j, Factor factor) {
  const auto subtract = [&](int i, int first, int step) SP_LAMBDA {
    const T times = factor(i);
    if (is_nothing(times)) return;
    T* const row = &a(i, 0);
    const T* const pivots = &a(j, 0);
    const std::int64_t across = a.across;
    SP_NO_UNROLL for (int m = first, end = a.columns; m < end; m += step) {
      row[m * across] -= times * pivots[m * across];
    }
  };
  constexpr int threads = kHasTeam<T> ? kWarp : 1;
  if (a.columns == 0) return;
  for_each<T>(a.rows - j - 1, threads,
              [&](int i, int lane) SP_LAMBDA { subtract(j + 1 + i, lane, threads); });
}

}  // namespace detail

// c += sign a b. A tile of sums stays in registers, so each entry that is loaded is used again.
template <class T, class A, class B>
SP_LARGE_FN void add_product(const Matrix<T*>& c, const Matrix<A>& a, const Matrix<B>& b,
                             double sign = 1) {
  if constexpr (kHasTeam<T>) {
    for_each<T>(c.rows, c.columns,
                [&](int i, int j) SP_LAMBDA { detail::add_tile<1, 1>(c, a, b, i, j, sign); });
    return;
  }
  constexpr int height = sizeof(T) > 64 ? 2 : 4, width = sizeof(T) > 128 ? 1 : 3;
  const int top = c.rows / height * height, left = c.columns / width * width;
  SP_NO_UNROLL for (int i = 0; i < top; i += height) {
    SP_NO_UNROLL for (int j = 0; j < left; j += width) {
      detail::add_tile<height, width>(c, a, b, i, j, sign);
    }
    SP_NO_UNROLL for (int j = left; j < c.columns; ++j) {
      detail::add_tile<height, 1>(c, a, b, i, j, sign);
    }
  }
  SP_NO_UNROLL for (int i = top; i < c.rows; ++i) {
    SP_NO_UNROLL for (int j = 0; j < c.columns; ++j) detail::add_tile<1, 1>(c, a, b, i, j, sign);
  }
}

// c = a b, where c shares no entry with either.
template <class T, class A, class B>
SP_FN void multiply(const Matrix<T*>& c, const Matrix<A>& a, const Matrix<B>& b) {
  fill(c, 0);
  add_product(c, a, b);
}

// Replaces a by its lower Cholesky factor, reading only its lower triangle. A particle whose matrix
// is not positive definite gets NaN.
template <class T>
SP_LARGE_FN void cholesky(const Matrix<T*>& a) {
  SP_NO_UNROLL for (int j = 0; j < a.rows; ++j) {
    const int left = a.rows - j;
    add_product(a.block(j, j, left, 1), a.block(j, 0, left, j), a.block(j, 0, 1, j).transposed(),
                -1);
    const T pivot = sqrt(a(j, j)), per_pivot = 1 / pivot;
    for_each<T>(left - 1, [&](int below) SP_LAMBDA {
      a(j + 1 + below, j) *= per_pivot;
      a(j, j + 1 + below) = 0;
    });
    set(a(j, j), pivot);
  }
}

// Replaces b by the solution of l x = b, reading only l's lower triangle.
template <class T, class L>
SP_LARGE_FN void solve_lower(const Matrix<L>& l, const Matrix<T*>& b) {
  SP_NO_UNROLL for (int j = 0; j < b.rows; ++j) {
    const T per_pivot = 1 / T(l(j, j));
    for_each<T>(b.columns, [&](int m) SP_LAMBDA { b(j, m) *= per_pivot; });
    detail::subtract_from_later_rows(b, j, [&](int i) SP_LAMBDA { return T(l(i, j)); });
  }
}

template <class T, class U>
SP_FN void solve_upper(const Matrix<U>& u, const Matrix<T*>& b) {
  solve_lower(u.reversed(), b.reversed());
}

template <class T>
struct Determinant {
  T sign, log_size;
};

// Replaces b, which may have no columns, by the solution of a x = b, and spoils a. It is Gaussian
// elimination, in which each particle pivots for itself.
template <class T>
SP_LARGE_FN Determinant<T> solve(const Matrix<T*>& a, const Matrix<T*>& b) {
  Determinant<T> result{1, 0};
  SP_NO_UNROLL for (int j = 0; j < a.rows; ++j) {
    const Matrix<T*> rest = a.block(0, j, a.rows, a.rows - j);
    SP_NO_UNROLL for (int i = j + 1; i < a.rows; ++i) {
      const auto is_larger = abs(a(i, j)) > abs(a(j, j));
      if (!any(is_larger)) continue;
      result.sign = select(is_larger, -result.sign, result.sign);
      SP_NO_UNROLL for (int side = 0; side < 2; ++side) {
        const Matrix<T*>& part = side ? b : rest;
        for_each<T>(part.columns, [&](int m) SP_LAMBDA {
          const T upper = part(j, m), lower = part(i, m);
          part(j, m) = select(is_larger, lower, upper);
          part(i, m) = select(is_larger, upper, lower);
        });
      }
    }
    const T pivot = a(j, j), per_pivot = select(pivot == 0, 0, 1 / pivot);
    result.sign = select(pivot < 0, -result.sign, result.sign);
    result.log_size += log(abs(pivot));
    const auto factor = [&](int i) SP_LAMBDA { return a(i, j) * per_pivot; };
    detail::subtract_from_later_rows(a.block(0, j + 1, a.rows, a.rows - j - 1), j, factor);
    detail::subtract_from_later_rows(b, j, factor);
  }
  if (b.columns) solve_upper(a, b);
  return result;
}

// Replaces a by the R of a = Q R, and b, which may have no columns, by Q' b. It uses Givens's
// rotations, of which a sparse matrix needs few. R's diagonal may have either sign.
template <class T>
SP_LARGE_FN void qr(const Matrix<T*>& a, const Matrix<T*>& b) {
  SP_NO_UNROLL for (int j = 0; j < a.columns; ++j) {
    SP_NO_UNROLL for (int i = j + 1; i < a.rows; ++i) {
      const T x = a(j, j), y = a(i, j);
      if (detail::is_nothing(y)) continue;
      // With this sign, the rotation changes no bit of a particle that needs none.
      const T squares = x * x + y * y, length = select(x < 0, -sqrt(squares), sqrt(squares));
      const T cosine = select(squares == 0, 1, x / length),
              sine = select(squares == 0, 0, y / length);
      SP_NO_UNROLL for (int side = 0; side < 2; ++side) {
        const Matrix<T*> part = side ? b : a.block(0, j, a.rows, a.columns - j);
        for_each<T>(part.columns, [&](int m) SP_LAMBDA {
          const T upper = part(j, m), lower = part(i, m);
          part(j, m) = cosine * upper + sine * lower;
          part(i, m) = cosine * lower - sine * upper;
        });
      }
      set(a(i, j), 0);
    }
  }
}

// Replaces each column by its running sum.
template <class T>
SP_LARGE_FN void accumulate(const Matrix<T*>& a) {
  for_each<T>(a.columns, [&](int j) SP_LAMBDA {
    SP_NO_UNROLL for (int i = 1; i < a.rows; ++i) a(i, j) += a(i - 1, j);
  });
}

}  // namespace sp
