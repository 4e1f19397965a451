// The Kalman filter, with a system for each particle. docs/state-spaces.md has the method.
//
//   state = c + T (the last state) + noise of covariance Q
//   y     = d + Z state + noise of variances h
//
// The series are taken one at a time (Koopman and Durbin, 2000), so no matrix is inverted, and a
// missing value is only skipped. Of a covariance, only the lower triangle is kept up to date.
#pragma once

#include "diffuse.h"
#include "kalman_system.h"

namespace sp::kalman {

// One series' forecast. Its `gain` is its covariance with the state.
template <class T, int M>
struct Forecast {
  T mean, variance, gain[M];
};

template <class Design, class T>
SP_FN T seen(const Design& design, int series, const T* vector) {
  T sum = -0.0;
  design.each(series, [&](int j, const T value) SP_LAMBDA { sum += value * vector[j]; });
  return sum;
}

// Puts P z in `gain`, and returns z' P z.
template <int M, class Design, class T>
SP_FN T spread(const Design& design, int series, const T* covariance, T* gain) {
  assign(gain, M, -0.0);
  design.each(series, [&](int j, const T value) SP_LAMBDA {
    for (int i = 0; i < j; ++i) gain[i] += value * covariance[j * M + i];
    for (int i = j; i < M; ++i) gain[i] += value * covariance[i * M + j];
  });
  return seen(design, series, gain);
}

template <int M, class Now, class T>
SP_FN Forecast<T, M> forecast(const Now& now, int series, const T* mean, const T* covariance) {
  Forecast<T, M> next;
  next.variance = spread<M>(now.design, series, covariance, next.gain) + now.variance(series);
  next.mean = seen(now.design, series, mean) + now.intercept(series);
  return next;
}

template <int M, class Now, class T>
SP_FN void predict(const Now& now, T* mean, T* covariance) {
  now.transition.apply(mean);
  now.add_intercept(mean);
  now.transition.sandwich(covariance);
  now.add_noise(covariance);
}

// P loses gain gain' times the precision.
template <int M, class T>
SP_FN void shrink(T* covariance, const T* gain, const T& precision) {
  for (int i = 0; i < M; ++i) {
    const T share = gain[i] * precision;
    for (int j = 0; j <= i; ++j) covariance[i * M + j] -= share * gain[j];
  }
}

template <int M, class T>
SP_FN void absorb(T* mean, T* covariance, const T* gain, const T& precision, const T& error) {
  for (int i = 0; i < M; ++i) mean[i] += gain[i] * precision * error;
  shrink<M>(covariance, gain, precision);
}

// The same for a series that the state's diffuse part drives (Durbin and Koopman, 2012,
// Section 5.2). `share` is that part's gain over its variance.
template <int M, class T>
SP_FN void absorb_diffuse(T* mean, T* covariance, const Forecast<T, M>& next, const T* share,
                          const T& error) {
  SP_NO_UNROLL for (int i = 0; i < M; ++i) {
    mean[i] += share[i] * error;
    const T rest = share[i] * next.variance - next.gain[i];
    SP_NO_UNROLL for (int j = 0; j <= i; ++j) {
      covariance[i * M + j] += rest * share[j] - share[i] * next.gain[j];
    }
  }
}

// Chandrasekhar's follows the covariance's changes, whose rank is that of the series. It is exact
// for a stationary start, fixed matrices and no missing value.
enum Recursion { plain, diffuse, chandrasekhar };

// A model on the .cu contract. A row is the N series, whether each was observed, and anything else.
//
// `System` has `states`, `series`, at(row, use), which calls `use` with that row's matrices, and
// begin(mean, covariance, diffuse), which gives the law of the first row's state. If it declares
// `starts_earlier`, that is the law a period before. With `Records`, the state also keeps what the
// smoother needs from the last row: the transition, transposed, and then a Record for each series.
//
// A forecast's variance is what is left of larger ones. Where it is so small a share of them that
// it may be only their rounding, the density is NaN.
template <class T, class System, Recursion How = plain, bool Records = false>
struct Filter {
  static constexpr int M = System::states, N = System::series, outcomes_per_row = N, interleave = 1;
  static constexpr bool kCounts = !requires { System::starts_earlier; };
  static constexpr bool kHasExactZeros = requires { requires System::has_exact_zeros; };
  static constexpr int kFiltered = How == chandrasekhar ? M + 2 * N * (M + 1)
                                   : How == diffuse     ? M + 2 * M * M + 1
                                                        : M + M * M;
  static constexpr int kLargest = kFiltered + kCounts;
  static constexpr int kKept = kLargest + (How == chandrasekhar ? N : M);
  // Each leaves about three digits of a variance. Chandrasekhar's errors stay in every later row.
  static constexpr double kLeastShare = sizeof(typename T::Real) == 4 ? 1e-4
                                        : How == chandrasekhar        ? 1e-12
                                                                      : 1e-13;
  // Later rows correct the other recursions' errors, so a large variance fades by this at each.
  static constexpr double kFading = 0.25;

  struct Record {
    T design[M], gain[M], diffuse_gain[M], error, variance, precision, diffuse_precision;
  };

  // The mean, and then: the covariance, any diffuse directions and their total size; or each
  // series' gain and each change, and then their variances and weights. Next is whether a row has
  // been seen, and then the largest recent variance of each state, or of each series at the start.
  struct State {
    T s[kKept + Records * (M * M + N * (3 * M + 4))];
  };

  System system;

  SP_FN Filter(const Parameters<T>& p, const Constants<T>& k) : system(p, k) {}

  SP_FN State start() const {
    State state;
    assign(state.s, int(sizeof state / sizeof(T)), 0);
    if constexpr (How == chandrasekhar) {
      start_changes(state);
    } else {
      system.begin(state.s, state.s + M, How == diffuse ? state.s + M + M * M : nullptr);
    }
    if constexpr (How == diffuse) {
      find_directions<M>(state.s + M + M * M);
      state.s[kFiltered - 1] = total_size(state.s + M + M * M, M * M);
    }
    return state;
  }

  SP_FN T observe(State& state, const Row<T>& row) const {
    const Sums sums = step(state, row, nullptr, nullptr);
    return -0.5 * (sums.distance + sums.log_variance) - T(sums.count) * log_sqrt_2pi;
  }

  // Of several series, it is the chance of lying further out.
  SP_FN T cdf(const State& state, const Row<T>& row) const {
    if constexpr (Records) return not_a_number;
    State copy = state;
    const Sums sums = step(copy, row, nullptr, nullptr);
    if (!sums.count) return not_a_number;
    const T chance =
        N == 1 ? normal_cdf(sums.score) : gamma_sf(0.5 * sums.distance, T(0.5) * sums.count);
    return select(sums.diffuse > 0, not_a_number, chance);
  }

  SP_FN T simulate(State& state, const Row<T>& row, Random<T>& random, T* drawn = nullptr) const {
    T own[N];
    step(state, row, &random, drawn ? drawn : own);
    return drawn ? drawn[0] : own[0];
  }

 private:
  struct Sums {
    T distance = 0, log_variance = 0, score = 0, diffuse = 0;
    int count = 0;
  };

  // With a generator for `random`, the series are drawn and not read.
  template <class Dice>
  SP_FN Sums step(State& state, const Row<T>& row, Dice random, T* drawn) const {
    Sums sums;
    system.at(row, [&](const auto& now) SP_LAMBDA {
      move(now, state);
      note_largest(state);
      for (int i = 0; i < N; ++i) {
        if (!std::is_pointer_v<Dice> && row.scalar(N + i) == 0) continue;
        ++sums.count;
        take(now, i, state, sums, [&](const T& mean, const T& variance) SP_LAMBDA {
          return outcome(row, i, mean, variance, random, drawn);
        });
      }
      end_row(now, state, sums.count > 0);
    });
    return sums;
  }

  // These three are no part of the lambda above, in which NVRTC 12.0 would compile both sides of
  // an `if constexpr`.
  template <class Dice>
  static SP_FN T outcome(const Row<T>& row, int series, const T& mean, const T& variance,
                         Dice random, T* drawn) {
    if constexpr (std::is_pointer_v<Dice>) {
      return drawn[series] = mean + sqrt(variance) * random->normal();
    } else {
      return row.unchecked(series);
    }
  }

  static SP_FN void note_largest(State& state) {
    if constexpr (How != chandrasekhar) {
      T* const largest = state.s + kLargest;
      for (int j = 0; j < M; ++j) largest[j] = max(largest[j], state.s[M + j * (M + 1)]);
    }
  }

  template <class Now>
  SP_FN void end_row(const Now& now, State& state, bool was_observed) const {
    if constexpr (How == chandrasekhar) {
      pass_changes(now, state);
    } else if (was_observed) {
      for (int j = 0; j < M; ++j) state.s[kLargest + j] *= kFading;
    }
  }

  template <class Now>
  SP_FN void move(const Now& now, State& state) const {
    if constexpr (Records) {
      assign(state.s + kKept, int(sizeof state / sizeof(T)) - kKept, 0);
      SP_NO_UNROLL for (int i = 0; i < M; ++i) {
        state.s[kKept + i * (M + 1)] = 1;
        now.transition.apply(state.s + kKept + i * M);
      }
    }
    if constexpr (kCounts) {
      const bool is_first = any(state.s[kFiltered] == 0);
      state.s[kFiltered] = 1;
      if (is_first) return;
    }
    if constexpr (How == chandrasekhar) {
      now.transition.apply(state.s);
      now.add_intercept(state.s);
    } else {
      predict<M>(now, state.s, state.s + M);
    }
    if constexpr (How == diffuse) {
      if (any(state.s[kFiltered - 1] > 0)) move_directions<M>(now.transition, state.s + M + M * M);
    }
  }

  template <class Now, class Outcome>
  SP_FN void take(const Now& now, int series, State& state, Sums& sums, Outcome outcome) const {
    T *const mean = state.s, *const covariance = state.s + M;
    const T* const largest = state.s + kLargest;
    Forecast<T, M> next;
    T origin = -0.0;  // the size of the variances that this one is left of
    if constexpr (How == chandrasekhar) {
      origin = largest[series];
      next.mean = seen(now.design, series, mean) + now.intercept(series);
      next.variance = covariance[2 * N * M + series];
    } else {
      next = forecast<M>(now, series, mean, covariance);
      now.design.each(
          series, [&](int j, const T value) SP_LAMBDA { origin += value * value * largest[j]; });
    }
    const T error = outcome(next.mean, next.variance) - next.mean;
    T precision = 1 / next.variance;
    T variance = select(next.variance > kLeastShare * origin, next.variance, not_a_number);
    [[maybe_unused]] Record* const record =
        Records ? reinterpret_cast<Record*>(state.s + kKept + M * M) + series : nullptr;
    if constexpr (How == diffuse) {
      if (any(state.s[kFiltered - 1] > 0)) {
        const T own = take_diffuse(now, series, state, next, error, record);
        precision = select(own > 0, 0, precision), variance = select(own > 0, own, variance);
        sums.diffuse += own;
      }
    }
    if constexpr (How == chandrasekhar) {
      for (int i = 0; i < M; ++i) mean[i] += covariance[series * M + i] * (precision * error);
    } else {
      absorb<M>(mean, covariance, next.gain, precision, error);
    }
    sums.distance += error * error * precision;
    sums.log_variance += log(variance);
    sums.score = error * sqrt(precision);
    if constexpr (Records) {
      now.design.each(series, [&](int j, const T value) SP_LAMBDA { record->design[j] += value; });
      assign(record->gain, M, next.gain);
      record->error = error, record->variance = next.variance, record->precision = precision;
    }
  }

  // Returns the forecast's diffuse variance, which is zero where it is only rounding.
  template <class Now>
  SP_LARGE_FN T take_diffuse(const Now& now, int series, State& state, const Forecast<T, M>& next,
                             const T& error, [[maybe_unused]] Record* record) const {
    T* const directions = state.s + M + M * M;
    T gain[M], share[M];
    const T variance = take_direction<M, kHasExactZeros>(now.design, series, directions, gain);
    const T precision = select(variance > 0, 1 / variance, 0);
    SP_NO_UNROLL for (int i = 0; i < M; ++i) share[i] = gain[i] * precision;
    absorb_diffuse<M>(state.s, state.s + M, next, share, error);
    state.s[kFiltered - 1] = total_size(directions, M * M);
    if constexpr (Records) {
      assign(record->diffuse_gain, M, gain);
      record->diffuse_precision = precision;
    }
    return variance;
  }

  // From a stationary start, the covariance first changes by what the first row takes from it.
  SP_LARGE_FN void start_changes(State& state) const {
    T *const gains = state.s + M, *const changes = gains + N * M,
             *const variances = changes + N * M;
    T covariance[M * M];
    system.begin(state.s, covariance, nullptr);
    system.at(Row<T>(nullptr, 0), [&](const auto& now) SP_LAMBDA {
      SP_NO_UNROLL for (int i = 0; i < N; ++i) {
        now.design.each(i, [&](int j, const T value) SP_LAMBDA {
          state.s[kLargest + i] += value * value * covariance[j * (M + 1)];
        });
      }
      SP_NO_UNROLL for (int i = 0; i < N; ++i) {
        variances[i] = spread<M>(now.design, i, covariance, gains + i * M) + now.variance(i);
        variances[N + i] = 1 / variances[i];
        shrink<M>(covariance, gains + i * M, variances[N + i]);
      }
      assign(changes, N * M, gains);
      now.transition.template apply<N>(changes);
    });
  }

  // The next covariance is this one less the sum of weight w w' over the changes w. Each goes
  // through the series in turn, as in a downdate of a Cholesky factor.
  template <class Now>
  SP_FN void pass_changes(const Now& now, State& state) const {
    T *const gains = state.s + M, *const changes = gains + N * M,
             *const variances = changes + N * M;
    for (int i = 0; i < N; ++i) {
      T precision = 1 / variances[i];
      for (int c = 0; c < N; ++c) {
        T *const gain = gains + i * M, *const change = changes + c * M, &weight = variances[N + c];
        const T part = seen(now.design, i, change), lost = weight * part,
                explained = part * precision;
        for (int j = 0; j < M; ++j) {
          const T old = gain[j];
          gain[j] -= lost * change[j];
          change[j] -= explained * old;
        }
        precision = 1 / (variances[i] - lost * part);
        weight *= variances[i] * precision;
        variances[i] -= lost * part;
      }
    }
    now.transition.template apply<N>(changes);
    // They die away, and subnormal numbers are slow.
    for (int i = 0; i < N * M; ++i) changes[i] = select(abs(changes[i]) < 1e-140, 0, changes[i]);
  }
};

}  // namespace sp::kalman
