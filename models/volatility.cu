// The GARCH family: an ARMA mean with regressors and volatility, one of three recursions, and one
// of four laws for the errors. docs/models.md has the equations.
// Parameters: mu, ar, ma, the mean's coefficients, (lambda,) omega, alpha, (gamma,) beta, (delta,)
// the variance's coefficients, (nu, skew). A row is the return, and then the two sets of
// regressors. Constants: how to start (see start), a variance, a mean, the AR lags, and perhaps all
// residuals.
#include <seqpost/model.h>

enum Recursion { kGarch, kAparch, kEgarch };
enum Law { kNormal, kStudent, kSkewStudent, kGed };

// With mean zero and variance one.
template <class T, int Kind>
struct Errors {
  T nu, skew, log_constant, per_scale, shift, stretch, per_left, per_right;

  SP_FN explicit Errors(const sp::Parameters<T>& p) : nu(p[0]), skew(0), shift(0), stretch(1) {
    log_constant = -sp::log_sqrt_2pi;
    per_scale = per_left = per_right = 1;
    if constexpr (Kind == kGed) {
      const T log_gamma = sp::lgamma(1 / nu);
      per_scale = 0.5 * (sp::lgamma(3 / nu) - log_gamma);  // Its log.
      log_constant = sp::log(0.5 * nu) + per_scale - log_gamma;
    } else if constexpr (Kind != kNormal) {
      per_scale = 1 / (nu - 2);
      log_constant = sp::lgamma_ratio(0.5 * nu, 0.5) + 0.5 * sp::log(per_scale / sp::pi);
    }
    if constexpr (Kind == kSkewStudent) {
      skew = p[1];
      shift = 4 * skew * sp::exp(log_constant) * (nu - 2) / (nu - 1);
      stretch = sp::sqrt(1 + 3 * skew * skew - shift * shift);
      log_constant += sp::log(stretch);
      per_left = 1 / (1 - skew);
      per_right = 1 / (1 + skew);
    }
  }

  SP_FN T unskewed(const T& z) const {
    if constexpr (Kind != kSkewStudent) return z;
    const T u = stretch * z + shift;
    return u * sp::select(u < 0, per_left, per_right);
  }

  SP_FN T ged_power(const T& z) const { return sp::exp(nu * (sp::log(sp::abs(z)) + per_scale)); }

  SP_FN T log_density(const T& z) const {
    if constexpr (Kind == kNormal) return log_constant - 0.5 * z * z;
    if constexpr (Kind == kGed) return log_constant - ged_power(z);
    return log_constant - 0.5 * (nu + 1) * sp::log1p(sp::square(unskewed(z)) * per_scale);
  }

  SP_FN T cdf(const T& z) const {
    if constexpr (Kind == kNormal) {
      return sp::normal_cdf(z);
    } else if constexpr (Kind == kGed) {
      return 0.5 + sp::select(z < 0, -0.5, 0.5) * sp::gamma_cdf(ged_power(z), 1 / nu);
    } else {
      const T u = unskewed(z);
      const T tail = sp::student_t_cdf(-sp::abs(u) * sp::sqrt(nu * per_scale), nu);
      return sp::select(u < 0, (1 - skew) * tail, 1 - (1 + skew) * tail);
    }
  }

  SP_FN T draw(sp::Random<T>& random) const {
    if constexpr (Kind == kNormal) {
      return random.normal();
    } else {
      const T side = sp::select(2 * random.uniform() < 1 - skew, skew - 1, skew + 1);
      if constexpr (Kind == kGed)
        return side * sp::exp(sp::log(random.gamma(1 / nu)) / nu - per_scale);
      return (side * sp::abs(random.student_t(nu)) * sp::sqrt(1 - 2 / nu) - shift) / stretch;
    }
  }
};

template <class T, int Kind, int P, int Q, int Asymmetric, int ErrorKind, int AR, int MA,
          int InMean, int XMean, int XVariance>
struct Volatility {
  static constexpr int functions = 2;
  static constexpr int interleave = 4;
  static constexpr int kLevels = P > Q ? P : Q, kMeans = AR > MA ? AR : MA;
  static constexpr int kOmega = 1 + AR + MA + XMean + InMean;
  static constexpr int kDelta = kOmega + 1 + P + Asymmetric + Q;
  static constexpr double kMeanAbs = 0.7978845608028654;

  // What the past adds to the level at each coming date, then the same for the mean, and last the
  // variance regressors' latest effect. The level is sigma^2, sigma^delta or log sigma^2.
  struct State {
    T ahead[kLevels + kMeans + (XVariance > 0)];
  };

  struct Moments {
    T level, log_sd, sd, mean;
  };

  sp::Parameters<T> p;
  sp::Constants<T> constants;
  Errors<T, ErrorKind> errors;
  T mu, omega, alpha[P], gamma, beta[kLevels], delta, per_delta;

  SP_FN Volatility(const sp::Parameters<T>& parameters, const sp::Constants<T>& given)
      : p(parameters), constants(given), errors(p.from(kDelta + (Kind == kAparch) + XVariance)) {
    mu = p[0];
    omega = p[kOmega];
    SP_UNROLL for (int i = 0; i < P; ++i) alpha[i] = p[kOmega + 1 + i];
    gamma = Asymmetric ? p[kOmega + 1 + P] : T(0);
    SP_UNROLL for (int i = 0; i < kLevels; ++i) beta[i] = i < Q ? p[kDelta - Q + i] : T(0);
    delta = Kind == kAparch ? p[kDelta] : T(2);
    // The level's rounding is divided by delta, and for a tiny one it would be all that is left.
    const double least = sizeof(typename T::Real) == 4 ? 1e-3 : 1e-10;
    per_delta = Kind == kAparch ? sp::select(delta > least, 1 / delta, sp::not_a_number) : T(0.5);
  }

  // 0: at the long-run level. 1: from the mean squared residual. 2: at a given first variance.
  // 3: from a given variance before the sample, as the arch package does.
  SP_LARGE_FN State start() const {
    const int how = int(constants.scalar(0));
    const T centre = kOmega == 1 ? constants[2] - mu : T(0);
    const T variance = constants[1] + (how == 1 ? centre * centre : T(0));
    T level = Kind == kEgarch ? sp::log(variance) : sp::pow(variance, 0.5 * delta);
    if (how == 0) level = omega / sp::max(1 - persistence(), Kind == kEgarch ? 1e-6 : 0.01);
    State state;
    SP_UNROLL for (T& value : state.ahead) value = 0;
    T sum = 0;
    SP_UNROLL for (int i = kLevels - 1; i >= 0; --i) {
      sum += beta[i] * level;
      if (i < P)
        sum += alpha[i < P ? i : 0] * early_news(i == 0 ? gamma : T(0), how, level, centre);
      state.ahead[i] = sum;
    }
    if constexpr (Kind == kGarch) state.ahead[0] += 0.5 * gamma * level;
    if (how == 0 || how == 2) state.ahead[0] = level - omega;
    if (how == 2 && Kind != kEgarch) {
      // Omega is added back, and a variance that is small beside it would be lost in its rounding.
      const double least = sizeof(typename T::Real) == 4 ? 1e-4 : 1e-12;
      state.ahead[0] = sp::select(level > least * omega, state.ahead[0], sp::not_a_number);
    }
    for (int i = 0; i < AR; ++i) {
      for (int j = i; j < AR; ++j) state.ahead[kLevels + i] += p[1 + j] * constants[3 + j - i];
    }
    return state;
  }

  SP_FN T observe(State& state, const sp::Row<T>& row) const {
    const Moments now = moments(state, row);
    const T z = (row[0] - now.mean) / now.sd;
    update(state, now, row[0], z);
    return errors.log_density(z) - now.log_sd;
  }

  SP_FN T cdf(const State& state, const sp::Row<T>& row) const {
    const Moments now = moments(state, row);
    return errors.cdf((row[0] - now.mean) / now.sd);
  }

  SP_FN T simulate(State& state, const sp::Row<T>& row, sp::Random<T>& random) const {
    const Moments now = moments(state, row);
    const T z = errors.draw(random);
    update(state, now, now.mean + now.sd * z, z);
    return now.mean + now.sd * z;
  }

  // The variance's regressors are taken to stay as they last were.
  SP_FN void interest(const State& state, T* out) const {
    T level = omega + state.ahead[0];
    if constexpr (XVariance > 0) level += state.ahead[kLevels + kMeans];
    out[0] = log_sd(level);
    out[1] = persistence();
  }

 private:
  SP_FN T log_sd(const T& level) const {
    return Kind == kEgarch ? 0.5 * level : per_delta * sp::log(level);
  }

  SP_FN T power(const T& e, const T& tilt) const { return sp::pow(sp::abs(e) - tilt * e, delta); }

  // The mean of `power` for a standard normal.
  SP_LARGE_FN T normal_power(const T& tilt) const {
    const T size =
        sp::exp(0.5 * sp::ln2 * delta + sp::lgamma(0.5 * delta + 0.5)) * 0.5641895835477563;
    return 0.5 * size * (power(1, tilt) + power(-1, tilt));
  }

  SP_FN T persistence() const {
    T sum = Kind == kGarch ? 0.5 * gamma : T(0);
    SP_UNROLL for (int i = 0; i < Q; ++i) sum += beta[i];
    SP_UNROLL for (int i = 0; i < P && Kind != kEgarch; ++i) {
      sum += Kind == kAparch ? alpha[i] * normal_power(i == 0 ? gamma : T(0)) : alpha[i];
    }
    return sum;
  }

  // What alpha multiplies before the sample.
  SP_FN T early_news(const T& tilt, int how, const T& level, const T& centre) const {
    if constexpr (Kind != kAparch) return Kind == kGarch ? level : T(0);
    if (how == 3) return level;
    if (how != 1) return level * normal_power(tilt);
    T sum = 0;
    SP_NO_UNROLL for (int t = 3 + AR; t < constants.size(); ++t) {
      sum += power(constants[t] + centre, tilt);
    }
    return sum / (constants.size() - 3 - AR);
  }

  SP_FN Moments moments(const State& state, const sp::Row<T>& row) const {
    Moments now;
    now.level = omega + state.ahead[0];
    SP_UNROLL for (int i = 0; i < XVariance; ++i) {
      now.level += p.unchecked(kDelta + (Kind == kAparch) + i) * row[1 + XMean + i];
    }
    now.log_sd = log_sd(now.level);
    now.sd = Kind == kGarch ? sp::sqrt(now.level) : sp::exp(now.log_sd);
    now.mean = mu;
    if constexpr (kMeans > 0) now.mean += state.ahead[kLevels];
    SP_UNROLL for (int i = 0; i < XMean; ++i) now.mean += p.unchecked(1 + AR + MA + i) * row[1 + i];
    if constexpr (InMean) now.mean += p.unchecked(kOmega - 1) * now.sd;
    return now;
  }

  SP_FN void update(State& state, const Moments& now, const T& y, const T& z) const {
    const T e = y - now.mean;
    if constexpr (XVariance > 0) state.ahead[kLevels + kMeans] = now.level - omega - state.ahead[0];
    SP_UNROLL for (int i = 0; i < kLevels; ++i) {
      T sum = beta[i] * now.level;
      if (i + 1 < kLevels) sum += state.ahead[i + 1];
      if (i < P) {
        const T weight = alpha[i < P ? i : 0], tilt = i == 0 ? gamma : T(0);
        if constexpr (Kind == kGarch) sum += sp::select(e < 0, weight + tilt, weight) * e * e;
        if constexpr (Kind == kAparch) sum += weight * power(e, tilt);
        if constexpr (Kind == kEgarch) sum += weight * (sp::abs(z) - kMeanAbs) + tilt * z;
      }
      state.ahead[i] = sum;
    }
    SP_UNROLL for (int i = 0; i < kMeans; ++i) {
      T sum = i + 1 < kMeans ? state.ahead[kLevels + i + 1] : T(0);
      if (i < AR) sum += p.unchecked(1 + i) * y;
      if (i < MA) sum += p.unchecked(1 + AR + i) * e;
      state.ahead[kLevels + i] = sum;
    }
  }
};

// A name spells out its template arguments. Any other combination is compiled at first use.
SEQPOST_MODEL(volatility_0_1_1_1_2_0_0_0_0_0, Volatility<T, 0, 1, 1, 1, 2, 0, 0, 0, 0, 0>)
