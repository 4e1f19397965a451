// Regressions for counts, with a log link. A row is the count, the log of its factorial, an offset,
// and then the regressors. Parameters: the coefficients and, for the negative binomial, alpha,
// where the variance is mean + alpha mean^2.
#include <seqpost/regression.h>

template <class T>
struct Poisson : sp::Regression<3> {
  SP_FN Poisson(const sp::Parameters<T>&, const sp::Constants<T>&) {}

  SP_FN T observe(State&, const sp::Row<T>& row, const T& sum) const {
    const T index = row[2] + sum;
    const T gain = row[0] * index;
    return gain - sp::exp(index) - row[1];
  }

  SP_FN T mean(const sp::Row<T>& row, const T& sum) const { return sp::exp(row[2] + sum); }

  SP_FN T draw(const sp::Row<T>& row, const T& sum, sp::Random<T>& random) const {
    return random.poisson(mean(row, sum));
  }
};

template <class T>
struct NegativeBinomial : sp::Regression<3> {
  T shape, log_alpha;

  SP_FN NegativeBinomial(const sp::Parameters<T>& p, const sp::Constants<T>&)
      : shape(1 / p[p.size() - 1]), log_alpha(sp::log(p[p.size() - 1])) {}

  SP_FN T observe(State&, const sp::Row<T>& row, const T& sum) const {
    const T log_odds = row[2] + sum + log_alpha;
    // The count and the shape each take their own side, so that nothing large cancels.
    const T far = row[0] * sp::min(log_odds, 0) - shape * sp::max(log_odds, 0);
    const T log_density = far - (shape + row[0]) * sp::log1p(sp::exp(-sp::abs(log_odds))) - row[1];
    return row.scalar(0) > 0 ? log_density + sp::lgamma_ratio(shape, row[0]) : log_density;
  }

  SP_FN T mean(const sp::Row<T>& row, const T& sum) const { return sp::exp(row[2] + sum); }

  SP_FN T draw(const sp::Row<T>& row, const T& sum, sp::Random<T>& random) const {
    return random.poisson(sp::exp(row[2] + sum + log_alpha) * random.gamma(shape));
  }
};

SEQPOST_REGRESSION(poisson, sp::Fixed, Poisson<T>)
SEQPOST_REGRESSION(negative_binomial, sp::Fixed, NegativeBinomial<T>)
