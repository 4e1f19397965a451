// Unobserved components, by the Kalman filter: y = level + seasonal + cycle + x b + irregular.
// Parameters: sigma_irregular, the SDs of the components' shocks in the state's order, the AR
// component's partial autocorrelations, mu if there is no level, and b.
// A row is y, whether it was observed, and the regressors.
// Constants: each row of the diffuse start, followed by its diffuse F and its diffuse P Z'.
#include <seqpost/kalman.h>

template <class T, int Level, int Trend, int Period, int AR, int X>
struct Structure {
  static constexpr int kSeason = Level + Trend, kCycle = kSeason + (Period ? Period - 1 : 0);
  static constexpr int M = kCycle + AR, kPartials = 1 + kSeason + (Period > 0) + (AR > 0);
  static constexpr int kB = kPartials + AR + !Level, states = M, series = 1, held = 0;
  static constexpr bool starts_earlier = true;

  sp::Parameters<T> p;
  sp::Constants<T> constants;
  T noise[kPartials], ar[AR + 1], autocovariance[AR + 1];

  SP_FN Structure(const sp::Parameters<T>& parameters, const sp::Constants<T>& given)
      : p(parameters), constants(given) {
    SP_UNROLL for (int i = 0; i < kPartials; ++i) noise[i] = sp::square(p[i]);
    // Durbin and Levinson's recursion.
    T unexplained = autocovariance[0] = 1;
    SP_UNROLL for (int k = 0; k < AR; ++k) {
      const T partial = p[kPartials + k];
      T before[AR + 1];
      autocovariance[k + 1] = partial * unexplained;
      SP_UNROLL for (int j = 0; j < k; ++j) autocovariance[k + 1] +=
          (before[j] = ar[j]) * autocovariance[k - j];
      SP_UNROLL for (int j = 0; j < k; ++j) ar[j] -= partial * before[k - 1 - j];
      ar[k] = partial;
      unexplained *= (1 - partial) * (1 + partial);
    }
    SP_UNROLL for (int k = 0; k < AR; ++k) autocovariance[k] *= noise[kPartials - 1] / unexplained;
  }

  SP_FN void add_variances(T* covariance) const {
    SP_UNROLL for (int i = 0; i < kSeason + (Period > 0); ++i) covariance[i * (M + 1)] +=
        noise[1 + i];
    if constexpr (AR > 0) covariance[kCycle * (M + 1)] += noise[kPartials - 1];
  }

  // The transition and the design are only sums and shifts, so neither is stored.
  struct Now {
    const Structure &transition, &design;
    sp::Row<T> row;

    SP_FN void add_noise(T* covariance) const {
      sp::once<T>([&]() SP_LAMBDA { design.add_variances(covariance); });
    }
    SP_FN void add_intercept(T*) const {}
    SP_FN T variance(int) const { return design.noise[0]; }
    SP_FN T intercept(int) const {
      T sum = Level ? T(-0.0) : design.p.unchecked(kB - 1);
      SP_UNROLL for (int j = 0; j < X; ++j) sum += design.p.unchecked(kB + j) * row[2 + j];
      return sum;
    }
  };

  template <class Use>
  SP_FN void at(const sp::Row<T>& row, Use use) const {
    use(Now{*this, *this, row});
  }

  // The law after the rows of the diffuse start, whose diffuse part is the same for every particle.
  SP_FN void begin(T* mean, T* covariance, T*) const {
    sp::for_each<T, sp::kUnrolled>(AR * AR, [&](int i) SP_LAMBDA {
      const int a = i / (AR + !AR), b = i % (AR + !AR);
      covariance[(kCycle + a) * M + kCycle + b] = autocovariance[a > b ? a - b : b - a];
    });
    SP_NO_UNROLL for (int at = 0; at < constants.size(); at += 3 + X + M) {
      const Now now{*this, *this, constants.from(at)};
      const sp::Row<T> diffuse = constants.from(at + 2 + X);
      sp::kalman::predict<M>(now, mean, covariance);
      if (now.row.scalar(1) == 0) continue;
      sp::Scratch<T, M> gain, share;
      const auto next = sp::kalman::forecast<M>(now, 0, mean, covariance, gain.data());
      if (diffuse.scalar(0) == 0) {
        sp::kalman::absorb<M>(mean, covariance, next.gain, 1 / next.variance,
                              now.row[0] - next.mean);
        continue;
      }
      sp::for_each<T, sp::kUnrolled>(
          M, [&](int i) SP_LAMBDA { share[i] = diffuse[1 + i] / diffuse[0]; });
      sp::kalman::absorb_diffuse<M>(mean, covariance, next, share.data(), now.row[0] - next.mean);
    }
  }

  // In place, on a vector whose entries are `step` apart.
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

  SP_FN void apply(T* v) const {
    sp::once<T>([&]() SP_LAMBDA { move(v, 1); });
  }

  SP_FN void sandwich(T* covariance) const {
    sp::kalman::mirror<M>(covariance);
    sp::for_each<T, sp::kUnrolled>(M, [&](int i) SP_LAMBDA { move(covariance + i * M, 1); });
    sp::for_each<T, sp::kUnrolled>(M, [&](int i) SP_LAMBDA { move(covariance + i, M); });
  }

  template <class Visit>
  SP_FN void each(int, Visit visit) const {
    if constexpr (Level) visit(0, T(1));
    if constexpr (Period > 0) visit(kSeason, T(1));
    if constexpr (AR > 0) visit(kCycle, T(1));
  }
};

template <class T, int Level, int Trend, int Period, int AR, int X, bool Records = false>
struct Components
    : sp::kalman::Filter<T, Structure<T, Level, Trend, Period, AR, X>, sp::kalman::plain, Records> {
  using Components::Filter::Filter;
  static constexpr int interleave = Components::M == 1 && !Records ? 4 : 1;
};

// A name spells out its template arguments. Any other combination is compiled at first use.
SEQPOST_MODEL(components_1_0_0_0_0, Components<T, 1, 0, 0, 0, 0>)
SEQPOST_MODEL(components_1_0_0_0_0_1, Components<T, 1, 0, 0, 0, 0, 1>)
