// Successes in a number of trials, with a logit or a probit link. A row is the successes, the
// trials, the log of the binomial coefficient, and then the regressors.
#include <seqpost/regression.h>

template <class T, bool Probit>
struct Binomial : sp::Regression<3> {
  SP_FN Binomial(const sp::Parameters<T>&, const sp::Constants<T>&) {}

  SP_FN T observe(State&, const sp::Row<T>& row, const T& index) const {
    if constexpr (!Probit) {
      // Only the outcomes that the index speaks against multiply it, so nothing large cancels.
      const T against = row[0] * sp::min(index, 0) - (row[1] - row[0]) * sp::max(index, 0);
      return row[2] + against - row[1] * sp::log1p(sp::exp(-sp::abs(index)));
    }
    T total = row[2];
    if (row.scalar(0) > 0) total += row[0] * sp::log_normal_cdf(index);
    if (row.scalar(0) < row.scalar(1)) total += (row[1] - row[0]) * sp::log_normal_cdf(-index);
    return total;
  }

  SP_FN T chance(const T& index) const {
    return Probit ? sp::normal_cdf(index) : sp::logistic(index);
  }
  SP_FN T mean(const sp::Row<T>& row, const T& index) const { return row[1] * chance(index); }

  SP_FN T draw(const sp::Row<T>& row, const T& index, sp::Random<T>& random) const {
    return random.binomial(row[1], chance(index));
  }
};

SEQPOST_REGRESSION(binomial_logit, sp::Fixed, Binomial<T, false>)
SEQPOST_REGRESSION(binomial_probit, sp::Fixed, Binomial<T, true>)
