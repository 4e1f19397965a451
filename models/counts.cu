// Regressions for counts, with a log link. A row is the count, the log of its factorial, an offset,
// and then the regressors. Parameters: the coefficients and, for the negative binomial, alpha,
// where the variance is mean + alpha mean^2.
#include <seqpost/model.h>

template <class T>
SP_FN T log_mean(const sp::Parameters<T>& coefficients, const sp::Row<T>& row) {
  return row[2] + sp::dot(coefficients, row.from(3));
}

template <class T>
struct Poisson : sp::Stateless {
  static constexpr int interleave = 4;

  sp::Parameters<T> coefficients;

  SP_FN explicit Poisson(const sp::Parameters<T>& p) : coefficients(p) {}

  SP_FN T observe(State&, const sp::Row<T>& row) const {
    const T index = log_mean(coefficients, row);
    return row[0] * index - sp::exp(index) - row[1];
  }

  SP_FN T simulate(State&, const sp::Row<T>& row, sp::Random<T>& random) const {
    return random.poisson(sp::exp(log_mean(coefficients, row)));
  }
};

template <class T>
struct NegativeBinomial : sp::Stateless {
  sp::Parameters<T> coefficients;
  T shape, log_alpha;

  SP_FN explicit NegativeBinomial(const sp::Parameters<T>& p)
      : coefficients(p), shape(1 / p[p.size() - 1]), log_alpha(sp::log(p[p.size() - 1])) {}

  SP_FN T observe(State&, const sp::Row<T>& row) const {
    const T log_odds = log_mean(coefficients, row) + log_alpha;
    const T log_density = row[0] * log_odds - (shape + row[0]) * sp::softplus(log_odds) - row[1];
    return row.scalar(0) > 0 ? log_density + sp::lgamma_ratio(shape, row[0]) : log_density;
  }

  SP_FN T simulate(State&, const sp::Row<T>& row, sp::Random<T>& random) const {
    return random.poisson(sp::exp(log_mean(coefficients, row) + log_alpha) * random.gamma(shape));
  }
};

SEQPOST_MODEL(poisson, Poisson<T>)
SEQPOST_MODEL(negative_binomial, NegativeBinomial<T>)
