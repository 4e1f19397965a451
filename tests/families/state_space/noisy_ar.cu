// An autoregression seen with noise. Parameters: rho, and the two variances.
#include <seqpost/latent.h>

template <class T>
struct NoisyAr {
  struct State {
    T x;
  };

  T rho, step, noise;

  SP_FN NoisyAr(const sp::Parameters<T>& p) : rho(p[0]), step(sp::sqrt(p[1])), noise(p[2]) {}

  SP_FN State start(sp::Random<T>& random) const { return {step * random.normal()}; }

  SP_FN void move(State& state, const sp::Row<T>&, sp::Random<T>& random) const {
    state.x = rho * state.x + step * random.normal();
  }

  SP_FN T observe(const State& state, const sp::Row<T>& row) const {
    return -0.5 * (sp::square(row[0] - state.x) / noise + sp::log(noise)) - sp::log_sqrt_2pi;
  }
};

SEQPOST_LATENT_MODEL(noisy_ar, NoisyAr<T>)
