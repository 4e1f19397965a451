// Linear algebra, with a matrix for each particle. docs/model-contract.md is the reference.
//
// Every routine is a loop over views, so its code is the same at any size. The entries live
// wherever the caller keeps them: a small array is unrolled into registers by the compiler, and a
// large one is declared SP_SCRATCH, which is a thread's own heap on a CPU and local memory on a
// GPU. Local memory is interleaved by thread, so those accesses are coalesced and cached.
#pragma once

#include "math.h"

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
  SP_NO_UNROLL for (int i = 0; i < a.rows; ++i) {
    SP_NO_UNROLL for (int j = 0; j < a.columns; ++j) a(i, j) = value;
  }
}

template <class T, class From>
SP_FN void copy(const Matrix<T*>& to, const Matrix<From>& from) {
  SP_NO_UNROLL for (int i = 0; i < to.rows; ++i) {
    SP_NO_UNROLL for (int j = 0; j < to.columns; ++j) to(i, j) = from(i, j);
  }
}

template <class T, class From>
SP_FN void add(const Matrix<T*>& to, const Matrix<From>& from) {
  SP_NO_UNROLL for (int i = 0; i < to.rows; ++i) {
    SP_NO_UNROLL for (int j = 0; j < to.columns; ++j) to(i, j) += from(i, j);
  }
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

}  // namespace detail

// c += sign a b. A tile of sums stays in registers, so each entry that is loaded is used again.
template <class T, class A, class B>
SP_LARGE_FN void add_product(const Matrix<T*>& c, const Matrix<A>& a, const Matrix<B>& b,
                             double sign = 1) {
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
    a(j, j) = sqrt(a(j, j));
    const T per_pivot = 1 / a(j, j);
    SP_NO_UNROLL for (int i = j + 1; i < a.rows; ++i) {
      a(i, j) *= per_pivot;
      a(j, i) = 0;
    }
  }
}

// Replaces b by the solution of l x = b, reading only l's lower triangle.
template <class T, class L>
SP_LARGE_FN void solve_lower(const Matrix<L>& l, const Matrix<T*>& b) {
  SP_NO_UNROLL for (int i = 0; i < b.rows; ++i) {
    add_product(b.block(i, 0, 1, b.columns).transposed(), b.block(0, 0, i, b.columns).transposed(),
                l.block(i, 0, 1, i).transposed(), -1);
    const T per_pivot = 1 / T(l(i, i));
    SP_NO_UNROLL for (int j = 0; j < b.columns; ++j) b(i, j) *= per_pivot;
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
        SP_NO_UNROLL for (int m = 0; m < part.columns; ++m) {
          const T upper = part(j, m), lower = part(i, m);
          part(j, m) = select(is_larger, lower, upper);
          part(i, m) = select(is_larger, upper, lower);
        }
      }
    }
    const T per_pivot = 1 / a(j, j);
    result.sign = select(a(j, j) < 0, -result.sign, result.sign);
    result.log_size += log(abs(a(j, j)));
    SP_NO_UNROLL for (int i = j + 1; i < a.rows; ++i) {
      const T factor = select(a(j, j) == 0, 0, a(i, j) * per_pivot);
      SP_NO_UNROLL for (int m = j + 1; m < a.rows; ++m) a(i, m) -= factor * a(j, m);
      SP_NO_UNROLL for (int m = 0; m < b.columns; ++m) b(i, m) -= factor * b(j, m);
    }
  }
  if (b.columns) solve_upper(a, b);
  return result;
}

// Replaces a by the R of a = Q R, and b, which may have no columns, by Q' b. It uses Householder's
// reflections, so R's diagonal may have either sign.
template <class T>
SP_LARGE_FN void qr(const Matrix<T*>& a, const Matrix<T*>& b) {
  SP_NO_UNROLL for (int j = 0; j < a.columns && j + 1 < a.rows; ++j) {
    T squares = 0;
    SP_NO_UNROLL for (int i = j; i < a.rows; ++i) squares += a(i, j) * a(i, j);
    const T pivot = select(a(j, j) < 0, sqrt(squares), -sqrt(squares));
    a(j, j) -= pivot;
    const T factor = select(squares > 0, 1 / (pivot * a(j, j)), 0);
    SP_NO_UNROLL for (int m = j + 1; m < a.columns + b.columns; ++m) {
      const Matrix<T*> column =
          m < a.columns ? a.block(0, m, a.rows, 1) : b.block(0, m - a.columns, a.rows, 1);
      T sum = 0;
      SP_NO_UNROLL for (int i = j; i < a.rows; ++i) sum += a(i, j) * column(i, 0);
      sum *= factor;
      SP_NO_UNROLL for (int i = j; i < a.rows; ++i) column(i, 0) += sum * a(i, j);
    }
    fill(a.block(j, j, a.rows - j, 1), 0);
    a(j, j) = pivot;
  }
}

// Replaces each column by its running sum.
template <class T>
SP_LARGE_FN void accumulate(const Matrix<T*>& a) {
  SP_NO_UNROLL for (int j = 0; j < a.columns; ++j) {
    SP_NO_UNROLL for (int i = 1; i < a.rows; ++i) a(i, j) += a(i - 1, j);
  }
}

}  // namespace sp
