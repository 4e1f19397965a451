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
    // By symmetry the interval is taken in the lower tail, where the digits are.
    const T centre = -sp::abs(0.5 * (cutpoints[k] + cutpoints[k - 1]) - index);
    const T half = 0.5 * (cutpoints[k] - cutpoints[k - 1]), upper = log_below(centre + half);
    return upper + sp::log(-sp::expm1(log_below(centre - half) - upper));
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
