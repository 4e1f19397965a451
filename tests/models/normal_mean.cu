// y ~ N(mu, sd^2) with sd a constant. The state counts the observations, to show that it carries.
#include <seqpost/model.h>

template <class T>
struct NormalMean {
  static constexpr int functions = 1;

  struct State {
    T seen;
  };

  T mu, sd;

  SP_FN NormalMean(const sp::Parameters<T>& p, const sp::Constants<T>& c) : mu(p[0]), sd(c[0]) {}

  SP_FN State start() const { return {0}; }

  SP_FN T observe(State& state, const sp::Row<T>& row) const {
    state.seen += 1;
    return -0.5 * sp::square((row[0] - mu) / sd) - sp::log(sd) - sp::log_sqrt_2pi;
  }

  SP_FN T cdf(const State&, const sp::Row<T>& row) const {
    return sp::normal_cdf((row[0] - mu) / sd);
  }

  SP_FN void interest(const State& state, T* out) const { out[0] = state.seen * mu; }

  SP_FN T simulate(State&, const sp::Row<T>&, sp::Random<T>& random) const {
    return mu + sd * random.normal();
  }
};

SEQPOST_MODEL(normal_mean, NormalMean<T>)
