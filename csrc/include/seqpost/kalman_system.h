// The matrices of a linear Gaussian system, dense or sparse, and its stationary distribution.
// kalman.h filters with them.
#pragma once

#include "model.h"

namespace sp::kalman {

// c = a b', for matrices whose rows are so far apart. With `Lower`, some of the upper triangle is
// left out. A tile of sums stays in registers, and one at an edge repeats the last row or column.
template <int Rows, int Columns, int Inner, bool Lower = false, class T>
SP_FN void product(T* c, int c_pitch, const T* a, int a_pitch, const T* b, int b_pitch) {
  constexpr bool fits = sizeof(T) == sizeof(typename T::Real) * T::width && sizeof(T) <= 64;
  constexpr int height = !fits ? 1 : Rows < 4 ? Rows : 4, widest = sizeof(T) == 64 ? 5 : 3;
  constexpr int width = !fits ? 1 : Columns < widest ? Columns : widest;
  for (int top = 0; top < Rows; top += height) {
    const int i = top + height < Rows ? top : Rows - height;
    for (int left = 0; left < (Lower ? i + height : Columns); left += width) {
      const int j = left + width < Columns ? left : Columns - width;
      T sums[height][width];
      SP_UNROLL for (int r = 0; r < height; ++r) {
        SP_UNROLL for (int q = 0; q < width; ++q) sums[r][q] = -0.0;
      }
      SP_NO_UNROLL for (int m = 0; m < Inner; ++m) {
        SP_UNROLL for (int r = 0; r < height; ++r) {
          const T own = a[(i + r) * a_pitch + m];
          SP_UNROLL for (int q = 0; q < width; ++q) sums[r][q] += own * b[(j + q) * b_pitch + m];
        }
      }
      SP_UNROLL for (int r = 0; r < height; ++r) {
        SP_UNROLL for (int q = 0; q < width; ++q) c[(i + r) * c_pitch + j + q] = sums[r][q];
      }
    }
  }
}

// Fills the upper triangle of the leading block.
template <int M, int Side = M, class T>
SP_FN void mirror(T* covariance) {
  for (int i = 1; i < Side; ++i) {
    for (int j = 0; j < i; ++j) covariance[j * M + i] = covariance[i * M + j];
  }
}

template <class T>
SP_FN void assign(T* to, int count, const Like<T>& value) {
  for (int i = 0; i < count; ++i) to[i] = value;
}

template <class T>
SP_FN void assign(T* to, int count, const T* from) {
  for (int i = 0; i < count; ++i) to[i] = from[i];
}

// A matrix of M columns, of which only the first `Used` are not zero, and are stored.
template <class T, int M, int Used = M>
struct Dense {
  const T* values;

  template <class Visit>
  SP_FN void each(int row, Visit visit) const {
    for (int j = 0; j < Used; ++j) visit(j, values[row * Used + j]);
  }

  // Multiplies each of so many vectors, in place.
  template <int Count = 1>
  SP_FN void apply(T* vectors) const {
    T moved[Count * M];
    product<Count, M, Used>(moved, M, vectors, M, values, Used);
    assign(vectors, Count * M, moved);
  }

  // P becomes T P T'.
  SP_FN void sandwich(T* covariance) const {
    T half[M * Used];
    mirror<M, Used>(covariance);
    product<M, Used, Used>(half, Used, values, Used, covariance, M);
    product<M, M, Used, true>(covariance, M, half, Used, values, Used);
  }
};

// Compressed rows: where each one's values start, and the column of each value.
template <class T, int M>
struct Sparse {
  const T* values;
  const typename T::Real *starts, *columns;

  template <class Visit>
  SP_FN void each(int row, Visit visit) const {
    const int end = int(starts[row + 1]);
    SP_NO_UNROLL for (int at = int(starts[row]); at < end; ++at)
        visit(int(columns[at]), values[at]);
  }

  template <int Count = 1>
  SP_FN void apply(T* vectors) const {
    T moved[Count * M];
    assign(moved, Count * M, 0);
    SP_NO_UNROLL for (int i = 0; i < M; ++i) {
      each(i, [&](int j, const T value) SP_LAMBDA {
        for (int v = 0; v < Count; ++v) moved[v * M + i] += value * vectors[v * M + j];
      });
    }
    assign(vectors, Count * M, moved);
  }

  SP_FN void sandwich(T* covariance) const {
    mirror<M>(covariance);
    apply<M>(covariance);
    T moved[M * M];
    SP_NO_UNROLL for (int i = 0; i < M; ++i) {
      assign(moved + i * M, i + 1, 0);
      each(i, [&](int j, const T value) SP_LAMBDA {
        for (int m = 0; m <= i; ++m) moved[i * M + m] += value * covariance[j * M + m];
      });
    }
    SP_NO_UNROLL for (int i = 0; i < M; ++i) assign(covariance + i * M, i + 1, moved + i * M);
  }
};

// A system at one date. Any struct with these members serves as well.
template <class T, int M, class Transition, class Design>
struct Matrices {
  Transition transition;
  Design design;
  const T *state_cov, *state_intercept, *obs_variances, *obs_intercept;

  SP_FN void add_noise(T* covariance) const {
    for (int i = 0; i < M; ++i) {
      for (int j = 0; j <= i; ++j) covariance[i * M + j] += state_cov[i * M + j];
    }
  }
  SP_FN void add_intercept(T* mean) const {
    for (int i = 0; i < M && state_intercept; ++i) mean[i] += state_intercept[i];
  }
  SP_FN T variance(int series) const { return obs_variances[series]; }
  SP_FN T intercept(int series) const { return obs_intercept[series]; }
};

template <class T>
SP_FN T total_size(const T* values, int count) {
  T sum = 0;
  SP_NO_UNROLL for (int i = 0; i < count; ++i) sum += abs(values[i]);
  return sum;
}

// a becomes a a.
template <int M, class T>
SP_FN void square_matrix(T* a) {
  T turned[M * M], squared[M * M];
  SP_NO_UNROLL for (int i = 0; i < M * M; ++i) turned[i] = a[i % M * M + i / M];
  product<M, M, M>(squared, M, a, M, turned, M);
  assign(a, M * M, squared);
}

// Turns c and Q into the stationary mean and covariance, by doubling, and spoils the transition.
// They are NaN for a particle that has none.
template <int M, class T>
SP_LARGE_FN void stationary(T* transition, T* mean, T* covariance) {
  const Dense<T, M> power{transition};
  T is_lost = 0, size = 1;
  SP_NO_UNROLL for (int doubling = 0; doubling < 40 && any(size > 0); ++doubling) {
    T later[M * M];
    assign(later, M, mean);
    power.apply(later);
    SP_NO_UNROLL for (int i = 0; i < M; ++i) mean[i] += later[i];
    assign(later, M * M, covariance);
    power.sandwich(later);
    SP_NO_UNROLL for (int i = 0; i < M; ++i) {
      SP_NO_UNROLL for (int j = 0; j <= i; ++j) covariance[i * M + j] += later[i * M + j];
    }
    square_matrix<M>(transition);
    // A particle that is done adds exactly nothing more, however long its neighbours take.
    size = total_size(transition, M * M);
    is_lost = select(size < 1e100, is_lost, 1);
    size = select((size > 1e-14) & (size < 1e100), size, 0);
    SP_NO_UNROLL for (int i = 0; i < M * M; ++i) transition[i] = select(size > 0, transition[i], 0);
  }
  SP_NO_UNROLL for (int i = 0; i < M; ++i) {
    mean[i] = select(is_lost + size > 0, not_a_number, mean[i]);
  }
}

}  // namespace sp::kalman
