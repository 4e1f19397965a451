// A normal outcome that is seen only between two limits, which are the constants. A row is the
// outcome and then the regressors. Parameters: the coefficients, and sigma.
#include <seqpost/regression.h>

template <class T>
struct Tobit : sp::Regression<1> {
  typename T::Real lower, upper;
  T sigma, per_sigma, log_constant;

  SP_FN Tobit(const sp::Parameters<T>& p, const sp::Constants<T>& limits)
      : lower(limits.scalar(0)),
        upper(limits.scalar(1)),
        sigma(p[p.size() - 1]),
        per_sigma(1 / sigma),
        log_constant(-sp::log(sigma) - sp::log_sqrt_2pi) {}

  SP_FN T observe(State&, const sp::Row<T>& row, const T& index) const {
    const T z = (row[0] - index) * per_sigma;
    if (row.scalar(0) <= lower) return sp::log_normal_cdf(z);
    return row.scalar(0) >= upper ? sp::log_normal_cdf(-z) : log_constant - 0.5 * z * z;
  }

  // Of the outcome as it is seen.
  SP_FN T mean(const sp::Row<T>&, const T& index) const {
    const T raised = lower > -sp::infinity ? excess(lower - index) : T(0);
    return index + raised - (upper < sp::infinity ? excess(index - upper) : T(0));
  }

  SP_FN T draw(const sp::Row<T>&, const T& index, sp::Random<T>& random) const {
    return sp::min(sp::max(index + sigma * random.normal(), lower), upper);
  }

  SP_FN T scale() const { return sigma; }

 private:
  // The mean of max(gap + error, 0).
  SP_LARGE_FN T excess(const T& gap) const {
    const T z = gap * per_sigma;
    return gap * sp::normal_cdf(z) + sigma * sp::exp(-0.5 * z * z - sp::log_sqrt_2pi);
  }
};

SEQPOST_REGRESSION(tobit, sp::Fixed, Tobit<T>)
