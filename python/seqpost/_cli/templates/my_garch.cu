// GARCH(1,1) with Student-t errors. T holds one number per particle.
#include <seqpost/model.h>

template <class T>
struct Model {
  static constexpr int functions = 1;

  // All that carries over from one observation to the next.
  struct State {
    T variance;
  };

  T mu, omega, alpha, beta, nu, log_constant;

  // The parameters come in the order of the prior.
  SP_FN explicit Model(const sp::Parameters<T>& p)
      : mu(p[0]), omega(p[1]), alpha(p[2]), beta(p[3]), nu(p[4]) {
    log_constant = sp::lgamma_ratio(nu / 2, 0.5) - 0.5 * sp::log(sp::pi * (nu - 2));
  }

  SP_FN State start() const { return {omega / sp::max(1 - alpha - beta, 0.01)}; }

  // Returns the observation's log density, and moves the state on.
  SP_FN T observe(State& state, const sp::Row<T>& row) const {
    const T e2 = sp::square(row[0] - mu), variance = state.variance;
    state.variance = omega + alpha * e2 + beta * variance;
    return log_constant - 0.5 * sp::log(variance) -
           0.5 * (nu + 1) * sp::log1p(e2 / (variance * (nu - 2)));
  }

  // Optional: functions of interest, and a draw of the next observation for forecasts.
  SP_FN void interest(const State& state, T* out) const { out[0] = 0.5 * sp::log(state.variance); }

  SP_FN T simulate(State& state, const sp::Row<T>&, sp::Random<T>& random) const {
    const T e = sp::sqrt(state.variance * (nu - 2) / nu) * random.student_t(nu);
    state.variance = omega + alpha * e * e + beta * state.variance;
    return mu + e;
  }
};

SEQPOST_MODEL(my_garch, Model<T>)
