// Ordered logit and probit: P(y <= k) = F(c_k - index). A row is the outcome (0, 1, ...) and then
// the regressors. Parameters: the coefficients, and then the cutpoints, which the first constant
// counts.
#include <seqpost/regression.h>

template <class T, bool Probit>
struct Ordered : sp::Regression<1> {
  sp::Parameters<T> cutpoints;

  SP_FN Ordered(const sp::Parameters<T>& p, const sp::Constants<T>& constants)
      : cutpoints(p.from(p.size() - int(constants.scalar(0)))) {}

  static SP_LARGE_FN T log_below(const T& x) {
    return Probit ? sp::log_normal_cdf(x) : -sp::softplus(-x);
  }

  SP_FN T observe(State&, const sp::Row<T>& row, const T& index) const {
    const int k = int(row.scalar(0));
    if (k == 0) return log_below(cutpoints[0] - index);
    if (k == cutpoints.size()) return log_below(index - cutpoints[k - 1]);
    const T low = cutpoints[k - 1] - index, high = cutpoints[k] - index;
    const T width = cutpoints[k] - cutpoints[k - 1];
    if constexpr (!Probit) return log_below(high) + log_below(-low) + sp::log(-sp::expm1(-width));
    // By symmetry the interval is taken in the lower tail, where the digits are.
    const T upper = log_below(sp::min(high, -low)), lower = log_below(sp::min(low, -high));
    // If it is so narrow that those two cancel, the density is expanded about its centre.
    const T centre = 0.5 * (low + high), width2 = width * width, centre2 = centre * centre;
    const auto is_narrow = width2 * (1 + centre2) < (sizeof(typename T::Real) == 4 ? 1e-2 : 1e-5);
    return sp::select(is_narrow, -0.5 * centre2 - sp::log_sqrt_2pi, upper) +
           sp::log(sp::select(is_narrow, width * (1 + width2 * (centre2 - 1) * (1. / 24)),
                              -sp::expm1(lower - upper)));
  }

  // The chance of the row's own outcome.
  SP_FN T mean(const sp::Row<T>& row, const T& index) const {
    State state;
    return sp::exp(observe(state, row, index));
  }

  SP_FN T draw(const sp::Row<T>&, const T& index, sp::Random<T>& random) const {
    const T latent = index + (Probit ? random.normal() : sp::log(1 / random.uniform() - 1));
    T outcome = 0;
    SP_NO_UNROLL for (int k = 0; k < cutpoints.size(); ++k) outcome +=
        sp::select(latent > cutpoints[k], 1, 0);
    return outcome;
  }
};

SEQPOST_REGRESSION(ordered_logit, sp::Fixed, Ordered<T, false>)
SEQPOST_REGRESSION(ordered_probit, sp::Fixed, Ordered<T, true>)
