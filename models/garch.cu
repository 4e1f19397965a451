// GARCH(1,1) and its GJR form, with normal or unit-variance Student-t errors:
//   variance' = omega + (alpha + gamma [e < 0]) e^2 + beta variance,  e = y - mu.
// Parameters: mu, omega, alpha, (gamma,) beta, (nu). A row is one return.
// Constants: how to start (0 unconditional, 1 from the sample, 2 given), a variance, and a mean.
//
// These are special cases of volatility.cu, and are kept apart because that is slower. On one AVX2
// core its likelihood takes 1.27 to 1.32 times as long, and 1.12 with t errors in double. A form of
// it without the square root still took up to 1.19 times as long.
#include <seqpost/model.h>

template <class T, bool Asymmetric, bool StudentT>
struct Garch {
  static constexpr int functions = 2;
  static constexpr int interleave = 4;

  struct State {
    T variance;
  };

  T mu, omega, alpha, gamma, beta, nu;
  T first_variance, log_constant, per_scale;

  SP_FN Garch(const sp::Parameters<T>& p, const sp::Constants<T>& constants)
      : mu(p[0]),
        omega(p[1]),
        alpha(p[2]),
        gamma(Asymmetric ? p[3] : T(0)),
        beta(p[3 + Asymmetric]),
        nu(StudentT ? p[4 + Asymmetric] : T(0)) {
    if (constants.scalar(0) == 0) {
      // The floor keeps the start finite where the process is not stationary.
      first_variance = omega / sp::max(1 - persistence(), 0.01);
    } else if (constants.scalar(0) == 1) {
      first_variance = omega + persistence() * (constants[1] + sp::square(constants[2] - mu));
    } else {
      first_variance = constants[1];
    }
    if constexpr (StudentT) {
      per_scale = 1 / (nu - 2);
      log_constant = sp::lgamma_ratio(0.5 * nu, 0.5) + 0.5 * sp::log(per_scale / sp::pi);
    } else {
      per_scale = 1;
      log_constant = -sp::log_sqrt_2pi;
    }
  }

  SP_FN State start() const { return {first_variance}; }

  SP_FN T observe(State& state, const sp::Row<T>& row) const {
    const T e = row[0] - mu;
    const T ratio = e * e / state.variance;
    const T decay = StudentT ? (nu + 1) * sp::log1p(ratio * per_scale) : ratio;
    const T log_density = log_constant - 0.5 * (sp::log(state.variance) + decay);
    update(state, e);
    return log_density;
  }

  SP_FN T cdf(const State& state, const sp::Row<T>& row) const {
    const T z = (row[0] - mu) / sp::sqrt(state.variance);
    if constexpr (StudentT) return sp::student_t_cdf(z * sp::sqrt(nu * per_scale), nu);
    return sp::normal_cdf(z);
  }

  SP_FN void interest(const State& state, T* out) const {
    out[0] = 0.5 * sp::log(state.variance);
    out[1] = persistence();
  }

  SP_FN T simulate(State& state, const sp::Row<T>&, sp::Random<T>& random) const {
    const T z = StudentT ? random.student_t(nu) * sp::sqrt(1 - 2 / nu) : random.normal();
    const T e = sp::sqrt(state.variance) * z;
    update(state, e);
    return mu + e;
  }

 private:
  SP_FN T persistence() const { return alpha + 0.5 * gamma + beta; }

  SP_FN void update(State& state, const T& e) const {
    const T reaction = Asymmetric ? sp::select(e < 0, alpha + gamma, alpha) : alpha;
    state.variance = omega + reaction * e * e + beta * state.variance;
  }
};

SEQPOST_MODEL(garch_normal, Garch<T, false, false>)
SEQPOST_MODEL(garch_t, Garch<T, false, true>)
SEQPOST_MODEL(gjr_normal, Garch<T, true, false>)
SEQPOST_MODEL(gjr_t, Garch<T, true, true>)
