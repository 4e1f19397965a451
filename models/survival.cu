// Survival with right censoring: log time = index + sigma e. A row is the time, its log, whether
// the event was seen, and then the regressors. Parameters: the coefficients and, but for the
// exponential, sigma. The density is of the time, and not of its log.
#include <seqpost/regression.h>

enum class Law { weibull, lognormal, loglogistic, exponential };

template <class T, Law Of>
struct Survival : sp::Regression<3> {
  T sigma, per_sigma, log_sigma;

  SP_FN Survival(const sp::Parameters<T>& p, const sp::Constants<T>&)
      : sigma(Of == Law::exponential ? T(1) : p[p.size() - 1]),
        per_sigma(1 / sigma),
        log_sigma(sp::log(sigma)) {}

  SP_FN T observe(State&, const sp::Row<T>& row, const T& index) const {
    const T z = (row[1] - index) * per_sigma, jacobian = -log_sigma - row[1];
    const bool is_seen = row.scalar(2) != 0;
    if constexpr (Of == Law::lognormal) {
      return is_seen ? jacobian - 0.5 * z * z - sp::log_sqrt_2pi : sp::log_normal_cdf(-z);
    } else if constexpr (Of == Law::loglogistic) {
      return row[2] * (jacobian + z) - (1 + row[2]) * sp::softplus(z);
    } else {
      return row[2] * (jacobian + z) - sp::exp(z);
    }
  }

  // The median time, since the mean need not exist.
  SP_FN T mean(const sp::Row<T>&, const T& index) const {
    const bool is_symmetric = Of == Law::lognormal || Of == Law::loglogistic;
    return sp::exp(is_symmetric ? index : index + sigma * sp::log(T(sp::ln2)));
  }

  SP_FN T draw(const sp::Row<T>&, const T& index, sp::Random<T>& random) const {
    if (Of == Law::lognormal) return sp::exp(index + sigma * random.normal());
    const T u = random.uniform();
    return sp::exp(index + sigma * sp::log(Of == Law::loglogistic ? 1 / u - 1 : -sp::log(u)));
  }

  SP_FN T scale() const { return sigma; }
};

SEQPOST_REGRESSION(weibull, sp::Fixed, Survival<T, Law::weibull>)
SEQPOST_REGRESSION(lognormal, sp::Fixed, Survival<T, Law::lognormal>)
SEQPOST_REGRESSION(loglogistic, sp::Fixed, Survival<T, Law::loglogistic>)
SEQPOST_REGRESSION(exponential, sp::Fixed, Survival<T, Law::exponential>)
