// The matrices of a linear Gaussian system, and its stationary distribution. kalman.h filters with
// them. Each routine here may be shared by a team, as team.h describes.
#pragma once

#include "model.h"
#include "tiles.h"

namespace sp::kalman {

// c = a b', for matrices whose rows are so far apart. With `Lower`, some of the upper triangle is
// left out.
template <int Rows, int Columns, int Inner, bool Lower = false, class T>
SP_FN void product(T* c, int c_pitch, const T* a, int a_pitch, const T* b, int b_pitch) {
  inner_products<T, Rows, Columns>(
      [&](int i) SP_LAMBDA { return a + i * a_pitch; },
      [&](int j) SP_LAMBDA { return b + j * b_pitch; },
      [](int i, int j) SP_LAMBDA { return Lower && j > i ? 0 : Inner; },
      [&](int i, int j, const T& sum) SP_LAMBDA { c[i * c_pitch + j] = sum; });
}

// Fills the upper triangle of the leading block.
template <int M, int Side = M, class T>
SP_FN void mirror(T* covariance) {
  for_lower<T>(Side - 1, [&](int i, int j) SP_LAMBDA {
    covariance[j * M + i + 1] = covariance[(i + 1) * M + j];
  });
}

template <class T>
SP_FN void assign(T* to, int count, const Like<T>& value) {
  for_each<T, kUnrolled>(count, [&](int i) SP_LAMBDA { to[i] = value; });
}

template <class T>
SP_FN void assign(T* to, int count, const T* from) {
  for_each<T, kUnrolled>(count, [&](int i) SP_LAMBDA { to[i] = from[i]; });
}

// A matrix of M columns, of which only the first `Used` are not zero, and are stored.
template <class T, int M, int Used = M>
struct Dense {
  static constexpr int used = Used;

  const T* values;

  template <class Visit>
  SP_FN void each(int row, Visit visit) const {
    for (int j = 0; j < Used; ++j) visit(j, values[row * Used + j]);
  }

  // Multiplies each of so many vectors, in place.
  template <int Count = 1>
  SP_FN void apply(T* vectors) const {
    Scratch<T, Count * M> moved;
    product<Count, M, Used>(moved.data(), M, vectors, M, values, Used);
    assign(vectors, Count * M, moved.data());
  }

  // P becomes T P T'.
  SP_FN void sandwich(T* covariance) const {
    Scratch<T, M * Used> half;
    mirror<M, Used>(covariance);
    product<M, Used, Used>(half.data(), Used, values, Used, covariance, M);
    product<M, M, Used, true>(covariance, M, half.data(), Used, values, Used);
  }
};

// One whose rows are all but `Full` of them nearly empty, as those of lags and of exogenous
// processes are.
template <class T, int M, int Used, int Full>
struct PartlySparse : Dense<T, M, Used> {
  // The numbers of the full rows, and then of the others, each in order. Then, for each of those
  // others, how many entries it has and their columns.
  const int* pattern;

  // P becomes T P T' + Q.
  SP_FN void propagate(T* covariance, const T* noise) const {
    // `half` has its rows in the pattern's order.
    Scratch<T, M * Used> room;
    T* const half = room.data();
    const auto row_at = [&](int place) SP_LAMBDA { return pattern[place]; };
    const auto full_row = [&](int i) SP_LAMBDA { return this->values + row_at(i) * Used; };
    mirror<M, Used>(covariance);
    inner_products<T, Full, Used>(
        full_row, [&](int j) SP_LAMBDA { return covariance + j * M; },
        [](int, int) SP_LAMBDA { return Used; },
        [&](int i, int j, const T& sum) SP_LAMBDA { half[i * Used + j] = sum; });
    each_sparse_row([&](int place, const T* row, const int* columns, int entries) SP_LAMBDA {
      for_each<T, kUnrolled>(Used, [&](int j) SP_LAMBDA {
        half[place * Used + j] = times(row, columns, entries, covariance + j, M);
      });
    });
    inner_products<T, Full, Full>([&](int i) SP_LAMBDA { return half + i * Used; }, full_row,
                                  [](int i, int j) SP_LAMBDA { return j > i ? 0 : Used; },
                                  [&](int i, int j, const T& sum) SP_LAMBDA {
                                    const int at = row_at(i) * M + row_at(j);
                                    covariance[at] = sum + noise[at];
                                  });
    each_sparse_row([&](int place, const T* row, const int* columns, int entries) SP_LAMBDA {
      const int own = row_at(place);
      for_each<T>(place + 1, [&](int j) SP_LAMBDA {
        const int other = row_at(j), at = own > other ? own * M + other : other * M + own;
        covariance[at] = noise[at] + times(row, columns, entries, half + j * Used, 1);
      });
    });
  }

 private:
  // Most rows have one entry, and they get a loop of their own.
  template <class Visit>
  SP_FN void each_sparse_row(Visit visit) const {
    const int* next = pattern + M;
    SP_NO_UNROLL for (int place = Full; place < M; ++place, next += 1 + *next) {
      const T* const row = this->values + pattern[place] * Used;
      *next == 1 && !kHasTeam<T> ? visit(place, row, next + 1, 1)
                                 : visit(place, row, next + 1, *next);
    }
  }

  static SP_FN T times(const T* row, const int* columns, int entries, const T* vector, int step) {
    T sum = -0.0;
    SP_NO_UNROLL for (int at = 0; at < entries; ++at) sum +=
        row[columns[at]] * vector[columns[at] * step];
    return sum;
  }
};

// One that is zero above its first superdiagonal. Its sandwich takes a third of the usual work.
template <class T, int M>
struct Hessenberg : Dense<T, M> {
  // P becomes T P T' + Q.
  SP_FN void propagate(T* covariance, const T* noise) const {
    Scratch<T, M * M> room;
    T* const half = room.data();
    const auto row = [&](int i) SP_LAMBDA { return this->values + i * M; };
    const auto reach = [](int i) SP_LAMBDA { return i + 2 < M ? i + 2 : M; };
    mirror<M>(covariance);
    // The two products have the same tiles, so the second reads only what the first has written.
    inner_products<T, M, M>(
        row, [&](int j) SP_LAMBDA { return covariance + j * M; },
        [&](int i, int j) SP_LAMBDA { return j < reach(i) ? reach(i) : 0; },
        [&](int i, int j, const T& sum) SP_LAMBDA { half[i * M + j] = sum; });
    inner_products<T, M, M>([&](int i) SP_LAMBDA { return half + i * M; }, row,
                            [&](int i, int j) SP_LAMBDA {
                              const int last = j + kTileOf<T, M, M>.width - 1;
                              return j > i ? 0 : reach(last < i ? last : i);
                            },
                            [&](int i, int j, const T& sum)
                                SP_LAMBDA { covariance[i * M + j] = sum + noise[i * M + j]; });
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
    Scratch<T, Count * M> moved;
    assign(moved.data(), Count * M, 0);
    for_each<T>(M, [&](int i) SP_LAMBDA {
      each(i, [&](int j, const T value) SP_LAMBDA {
        for (int v = 0; v < Count; ++v) moved[v * M + i] += value * vectors[v * M + j];
      });
    });
    assign(vectors, Count * M, moved.data());
  }

  SP_FN void sandwich(T* covariance) const {
    mirror<M>(covariance);
    apply<M>(covariance);
    Scratch<T, M * M> moved;
    for_each<T>(M, [&](int i) SP_LAMBDA {
      for (int m = 0; m <= i; ++m) moved[i * M + m] = 0;
      each(i, [&](int j, const T value) SP_LAMBDA {
        for (int m = 0; m <= i; ++m) moved[i * M + m] += value * covariance[j * M + m];
      });
    });
    for_lower<T>(M, [&](int i, int j) SP_LAMBDA { covariance[i * M + j] = moved[i * M + j]; });
  }
};

// A system at one date. Any struct with these members serves as well.
template <class T, int M, class Transition, class Design>
struct Matrices {
  Transition transition;
  Design design;
  const T *state_cov, *state_intercept, *obs_variances, *obs_intercept;

  SP_FN void add_noise(T* covariance) const {
    for_lower<T>(M, [&](int i, int j) SP_LAMBDA { covariance[i * M + j] += state_cov[i * M + j]; });
  }
  SP_FN void add_intercept(T* mean) const {
    if (!state_intercept) return;
    for_each<T, kUnrolled>(M, [&](int i) SP_LAMBDA { mean[i] += state_intercept[i]; });
  }
  SP_FN T variance(int series) const { return obs_variances[series]; }
  SP_FN T intercept(int series) const { return obs_intercept[series]; }
};

template <class T>
SP_FN T total_size(const T* values, int count) {
  return sum_of<T>(count, [&](int i) SP_LAMBDA { return abs(values[i]); });
}

// a becomes a a.
template <int M, class T>
SP_LARGE_FN void square_matrix(T* a) {
  Scratch<T, M * M> turned, squared;
  for_each<T>(M, M, [&](int i, int j) SP_LAMBDA { turned[i * M + j] = a[j * M + i]; });
  product<M, M, M>(squared.data(), M, a, M, turned.data(), M);
  assign(a, M * M, squared.data());
}

// Turns c and Q into the stationary mean and covariance, by doubling, and spoils the transition.
// They are NaN for a particle that has none.
template <int M, class T>
SP_LARGE_FN void stationary(T* transition, T* mean, T* covariance) {
  const Dense<T, M> power{transition};
  T is_lost = 0, size = 1;
  SP_NO_UNROLL for (int doubling = 0; doubling < 40 && any(size > 0); ++doubling) {
    Scratch<T, M * M> later;
    assign(later.data(), M, mean);
    power.apply(later.data());
    for_each<T>(M, [&](int i) SP_LAMBDA { mean[i] += later[i]; });
    assign(later.data(), M * M, covariance);
    power.sandwich(later.data());
    for_lower<T>(M, [&](int i, int j) SP_LAMBDA { covariance[i * M + j] += later[i * M + j]; });
    square_matrix<M>(transition);
    // A particle that is done adds exactly nothing more, however long its neighbours take.
    size = total_size(transition, M * M);
    is_lost = select(size < 1e100, is_lost, 1);
    size = select((size > 1e-14) & (size < 1e100), size, 0);
    for_each<T>(M * M,
                [&](int i) SP_LAMBDA { transition[i] = select(size > 0, transition[i], 0); });
  }
  for_each<T>(
      M, [&](int i) SP_LAMBDA { mean[i] = select(is_lost + size > 0, not_a_number, mean[i]); });
}

}  // namespace sp::kalman
