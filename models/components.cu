// Unobserved components, by the Kalman filter: y = level + seasonal + cycle + x b + irregular.
// Parameters: sigma_irregular, the SDs of the components' shocks in the state's order, the AR
// component's partial autocorrelations, mu if there is no level, and b.
// A row is y, whether it was observed, and the regressors.
// Constants: each row of the diffuse start, followed by its diffuse F and its diffuse P Z'.
#include <seqpost/model.h>

template <class T, int Level, int Trend, int Period, int AR, int X>
struct Components {
  static constexpr int kSeason = Level + Trend, kCycle = kSeason + (Period ? Period - 1 : 0);
  static constexpr int M = kCycle + AR, kPartials = 1 + kSeason + (Period > 0) + (AR > 0);
  static constexpr int kB = kPartials + AR + !Level;
  static constexpr int interleave = M == 1 ? 4 : 1;

  // The mean and covariance, given the observations so far.
  struct State {
    T mean[M], covariance[M * M];
  };

  struct Forecast {
    T mean, variance, gain[M];
  };

  sp::Parameters<T> p;
  sp::Constants<T> constants;
  T noise[kPartials], ar[AR + 1], autocovariance[AR + 1];

  SP_FN Components(const sp::Parameters<T>& parameters, const sp::Constants<T>& given)
      : p(parameters), constants(given) {
    SP_UNROLL for (int i = 0; i < kPartials; ++i) noise[i] = sp::square(p[i]);
    // Durbin and Levinson's recursion.
    T unexplained = autocovariance[0] = 1;
    SP_UNROLL for (int k = 0; k < AR; ++k) {
      const T partial = p[kPartials + k];
      T before[AR + 1];
      autocovariance[k + 1] = partial * unexplained;
      SP_UNROLL for (int j = 0; j < k; ++j) autocovariance[k + 1] += (before[j] = ar[j]) * autocovariance[k - j];
      SP_UNROLL for (int j = 0; j < k; ++j) ar[j] -= partial * before[k - 1 - j];
      ar[k] = partial;
      unexplained *= 1 - partial * partial;
    }
    SP_UNROLL for (int k = 0; k < AR; ++k) autocovariance[k] *= noise[kPartials - 1] / unexplained;
  }

  // The exact diffuse filter of Durbin and Koopman (2012), Section 5.2.
  SP_LARGE_FN State start() const {
    State state;
    for (T& value : state.mean) value = 0;
    for (int i = 0; i < M * M; ++i) {
      const int a = i / M - kCycle, b = i % M - kCycle;
      state.covariance[i] = a < 0 || b < 0 ? T(0) : autocovariance[a > b ? a - b : b - a];
    }
    SP_NO_UNROLL for (int at = 0; at < constants.size(); at += 3 + X + M) {
      const sp::Row<T> row = constants.from(at), diffuse = constants.from(at + 2 + X);
      const Forecast next = predict(state, row);
      if (row.scalar(1) == 0) continue;
      if (diffuse.scalar(0) == 0) {
        absorb(state, next, row[0]);
        continue;
      }
      SP_NO_UNROLL for (int i = 0; i < M; ++i) {
        const T k = diffuse[1 + i] / diffuse[0];
        state.mean[i] += k * (row[0] - next.mean);
        SP_NO_UNROLL for (int j = 0; j < M; ++j) {
          const T l = diffuse[1 + j] / diffuse[0];
          state.covariance[i * M + j] += k * l * next.variance - k * next.gain[j] - l * next.gain[i];
        }
      }
    }
    return state;
  }

  SP_FN T observe(State& state, const sp::Row<T>& row) const {
    const Forecast next = predict(state, row);
    if (row.scalar(1) == 0) return 0;
    return -sp::log_sqrt_2pi - 0.5 * (absorb(state, next, row[0]) + sp::log(next.variance));
  }

  SP_FN T cdf(const State& state, const sp::Row<T>& row) const {
    if (row.scalar(1) == 0) return sp::not_a_number;
    State copy = state;
    const Forecast next = predict(copy, row);
    return sp::normal_cdf((row[0] - next.mean) / sp::sqrt(next.variance));
  }

  SP_FN T simulate(State& state, const sp::Row<T>& row, sp::Random<T>& random) const {
    const Forecast next = predict(state, row);
    const T y = next.mean + sp::sqrt(next.variance) * random.normal();
    absorb(state, next, y);
    return y;
  }

 private:
  // Multiplies by the transition matrix, in place, a vector whose entries are `step` apart.
  SP_FN void move(T* v, int step) const {
    if constexpr (Trend) v[0] += v[step];
    if constexpr (Period > 0) {
      T sum = v[kSeason * step];
      for (int i = kCycle - 1; i > kSeason; --i) {
        sum += v[i * step];
        v[i * step] = v[(i - 1) * step];
      }
      v[kSeason * step] = -sum;
    }
    if constexpr (AR > 0) {
      T sum = ar[0] * v[kCycle * step];
      SP_UNROLL for (int i = AR - 1; i > 0; --i) {
        sum += ar[i] * v[(kCycle + i) * step];
        v[(kCycle + i) * step] = v[(kCycle + i - 1) * step];
      }
      v[kCycle * step] = sum;
    }
  }

  static SP_FN T seen(const T* v) {
    T sum = Level ? v[0] : T(0);
    if constexpr (Period > 0) sum += v[kSeason];
    if constexpr (AR > 0) sum += v[kCycle];
    return sum;
  }

  SP_FN Forecast predict(State& state, const sp::Row<T>& row) const {
    T* const covariance = state.covariance;
    move(state.mean, 1);
    for (int i = 0; i < M; ++i) move(covariance + i * M, 1);
    for (int i = 0; i < M; ++i) move(covariance + i, M);
    SP_UNROLL for (int i = 0; i < kSeason + (Period > 0); ++i) covariance[i * (M + 1)] += noise[1 + i];
    if constexpr (AR > 0) covariance[kCycle * (M + 1)] += noise[kPartials - 1];
    Forecast next;
    for (int i = 0; i < M; ++i) next.gain[i] = seen(covariance + i * M);
    next.variance = seen(next.gain) + noise[0];
    next.mean = seen(state.mean);
    if constexpr (!Level) next.mean += p.unchecked(kB - 1);
    SP_UNROLL for (int j = 0; j < X; ++j) next.mean += p.unchecked(kB + j) * row[2 + j];
    return next;
  }

  // Returns the squared standardised error. Only one triangle is computed, so rounding cannot make
  // the covariance drift from symmetry.
  static SP_FN T absorb(State& state, const Forecast& next, const T& y) {
    const T per_variance = 1 / next.variance, error = y - next.mean;
    for (int i = 0; i < M; ++i) {
      const T k = next.gain[i] * per_variance;
      state.mean[i] += k * error;
      for (int j = 0; j <= i; ++j) {
        state.covariance[j * M + i] = state.covariance[i * M + j] -= k * next.gain[j];
      }
    }
    return error * error * per_variance;
  }
};

// A name spells out its template arguments. Any other combination is compiled at first use.
SEQPOST_MODEL(components_1_0_0_0_0, Components<T, 1, 0, 0, 0, 0>)
