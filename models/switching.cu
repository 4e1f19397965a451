// Markov switching among K regimes, in Hamilton's mean-adjusted form:
//   d_t = y_t - mu[s_t] - x_t b[s_t],   d_t = sum_i ar_i[s_t] d_(t-i) + sigma[s_t] e_t.
// Parameters: mu, sigma, each ar, each b (one for each regime where it switches), and then each
// row of the transition matrix without its last entry. A row is y and then the regressors.
// Constants: the AR rows before the sample, oldest first.
#include <seqpost/model.h>

constexpr int whole_power(int base, int exponent) {
  return exponent ? base * whole_power(base, exponent - 1) : 1;
}

template <class T, int K, int AR, int X, int ByMean, int BySigma, int ByAr, int ByX>
struct Switching {
  static constexpr int functions = K;
  static constexpr int interleave = K == 2 && AR == 0 ? 2 : 1;
  // The regimes that the next density depends on. A history's lowest digit is the latest.
  static constexpr int kDepth = (ByMean || ByX) && AR > 1 ? AR : 1;
  static constexpr int kHistories = whole_power(K, kDepth);
  static constexpr int kSigma = ByMean ? K : 1, kAr = kSigma + (BySigma ? K : 1);
  static constexpr int kB = kAr + AR * (ByAr ? K : 1), kChances = kB + X * (ByX ? K : 1);

  // Each history's probability, and then each lag's d under each regime.
  struct State {
    T s[kHistories + AR * K];
  };

  sp::Parameters<T> p;
  sp::Constants<T> constants;
  T per_sigma[K], log_peak[K], chance[K][K];

  SP_FN Switching(const sp::Parameters<T>& parameters, const sp::Constants<T>& given)
      : p(parameters), constants(given) {
    SP_UNROLL for (int k = 0; k < K; ++k) {
      per_sigma[k] = 1 / p[kSigma + k * BySigma];
      log_peak[k] = sp::log(per_sigma[k]) - sp::log_sqrt_2pi;
      T rest = 1;
      SP_UNROLL for (int j = 0; j < K - 1; ++j) rest -= chance[k][j] =
          p[kChances + k * (K - 1) + j];
      chance[k][K - 1] = sp::max(rest, 1e-17);
    }
  }

  // At the chain's stationary law, by the elimination of Grassmann, Taksar and Heyman, which
  // subtracts nothing and so suits very persistent regimes.
  SP_LARGE_FN State start() const {
    T a[K][K], law[K], total = 1;
    for (int i = 0; i < K * K; ++i) a[i / K][i % K] = chance[i / K][i % K];
    for (int n = K - 1; n > 0; --n) {
      T leaving = 0;
      for (int j = 0; j < n; ++j) leaving += a[n][j];
      for (int i = 0; i < n; ++i) {
        a[i][n] /= leaving;
        for (int j = 0; j < n; ++j) a[i][j] += a[i][n] * a[n][j];
      }
    }
    law[0] = 1;
    for (int n = 1; n < K; ++n) {
      law[n] = 0;
      for (int i = 0; i < n; ++i) law[n] += law[i] * a[i][n];
      total += law[n];
    }
    State state;
    for (T& value : state.s) value = 0;
    for (int h = 0; h < kHistories; ++h) {
      T path = 1 / total;
      int rest = h;
      for (int i = 1; i < kDepth; ++i, rest /= K) path *= chance[rest / K % K][rest % K];
      state.s[h] = path * law[rest];
    }
    for (int i = 0; i < AR; ++i)
      remember(state, constants[i * (1 + X)], constants.from(i * (1 + X)));
    return state;
  }

  SP_FN T observe(State& state, const sp::Row<T>& row) const { return absorb(state, row[0], row); }

  SP_FN T cdf(const State& state, const sp::Row<T>& row) const {
    T sum = 0;
    each_path(state, row, [&](int h, int k, const T& mean) SP_LAMBDA {
      sum += weight(state, h, k) * sp::normal_cdf((row[0] - mean) * per_sigma[k]);
    });
    return sum;
  }

  SP_FN T simulate(State& state, const sp::Row<T>& row, sp::Random<T>& random) const {
    const T z = random.normal();
    T left = random.uniform(), y = 0;
    each_path(state, row, [&](int h, int k, const T& mean) SP_LAMBDA {
      y = sp::select(left > 0, mean + z / per_sigma[k], y);
      left -= weight(state, h, k);
    });
    absorb(state, y, row);
    return y;
  }

  // Each regime's probability at the next observation.
  SP_FN void interest(const State& state, T* out) const {
    for (int k = 0; k < K; ++k) {
      out[k] = 0;
      for (int h = 0; h < kHistories; ++h) out[k] += weight(state, h, k);
    }
  }

 private:
  SP_FN T weight(const State& state, int h, int k) const { return state.s[h] * chance[h % K][k]; }

  SP_FN T level(int k, const sp::Row<T>& row) const {
    T sum = p.unchecked(k * ByMean);
    SP_UNROLL for (int j = 0; j < X; ++j) sum +=
        p.unchecked(kB + (ByX ? j * K + k : j)) * row[1 + j];
    return sum;
  }

  // Visits each history and each next regime, with the observation's mean there.
  template <class Visit>
  SP_FN void each_path(const State& state, const sp::Row<T>& row, Visit visit) const {
    SP_UNROLL for (int k = 0; k < K; ++k) {
      const T own = level(k, row);
      for (int h = 0; h < kHistories; ++h) {
        T mean = own;
        int rest = h;
        SP_UNROLL for (int i = 0; i < AR; ++i, rest /= K) {
          mean +=
              p.unchecked(kAr + (ByAr ? i * K + k : i)) * state.s[kHistories + i * K + rest % K];
        }
        visit(h, k, mean);
      }
    }
  }

  SP_FN void remember(State& state, const T& y, const sp::Row<T>& row) const {
    if constexpr (AR > 0) {
      T* lags = state.s + kHistories;
      SP_UNROLL for (int i = AR * K - 1; i >= K; --i) lags[i] = lags[i - K];
      SP_UNROLL for (int k = 0; k < K; ++k) lags[k] = y - level(k, row);
    }
  }

  SP_FN T absorb(State& state, const T& y, const sp::Row<T>& row) const {
    // Where the history does not move the mean, one exponential serves all its paths.
    constexpr bool kShared = AR == 0 || !(ByMean || ByX);
    T terms[K][kShared ? 1 : kHistories], largest = -sp::infinity, next[kHistories], total = 0;
    each_path(state, row, [&](int h, int k, const T& mean) SP_LAMBDA {
      if (kShared && h) return;
      terms[k][h] = log_peak[k] - 0.5 * sp::square((y - mean) * per_sigma[k]);
      largest = sp::max(largest, terms[k][h]);
    });
    for (T& value : next) value = 0;
    SP_UNROLL for (int k = 0; k < K; ++k) {
      T density = 0;
      for (int h = 0; h < kHistories; ++h) {
        if (!kShared || !h) density = sp::exp(terms[k][kShared ? 0 : h] - largest);
        next[(h * K + k) % kHistories] += weight(state, h, k) * density;
      }
    }
    for (const T& value : next) total += value;
    const T per_total = 1 / total;
    for (int h = 0; h < kHistories; ++h) state.s[h] = next[h] * per_total;
    remember(state, y, row);
    return largest + sp::log(total);
  }
};

// A name spells out its template arguments. Any other combination is compiled at first use.
SEQPOST_MODEL(switching_2_0_0_1_1_0_0, Switching<T, 2, 0, 0, 1, 1, 0, 0>)
