// Regressions for counts, with a log link. A row is the count, the log of its factorial, an offset,
// and then the regressors. Parameters: the coefficients and, for the negative binomial, alpha,
// where the variance is mean + alpha mean^2.
#include <seqpost/model.h>

template <class T>
SP_FN T log_mean(const sp::Parameters<T>& coefficients, const sp::Row<T>& row) {
  return row[2] + sp::dot(coefficients, row.from(3));
}

template <class T>
struct Poisson : sp::Regression<3> {
  static constexpr int interleave = 4;

  sp::Parameters<T> coefficients;

  SP_FN explicit Poisson(const sp::Parameters<T>& p) : coefficients(p) {}

  SP_FN T observe(State& state, const sp::Row<T>& row) const {
    return observe(state, row, sp::dot(coefficients, row.from(3)));
  }

  SP_FN T observe(State&, const sp::Row<T>& row, const T& sum) const {
    const T index = row[2] + sum;
    const T gain = row[0] * index;
    return gain - sp::exp(index) - row[1];
  }

  SP_FN T simulate(State&, const sp::Row<T>& row, sp::Random<T>& random) const {
    return random.poisson(sp::exp(log_mean(coefficients, row)));
  }
};

template <class T>
struct NegativeBinomial : sp::Regression<3> {
  sp::Parameters<T> coefficients;
  T shape, log_alpha;

  SP_FN explicit NegativeBinomial(const sp::Parameters<T>& p)
      : coefficients(p), shape(1 / p[p.size() - 1]), log_alpha(sp::log(p[p.size() - 1])) {}

  SP_FN T observe(State& state, const sp::Row<T>& row) const {
    return observe(state, row, sp::dot(coefficients, row.from(3)));
  }

  SP_FN T observe(State&, const sp::Row<T>& row, const T& sum) const {
    const T log_odds = row[2] + sum + log_alpha;
    const T log_density = row[0] * log_odds - (shape + row[0]) * sp::softplus(log_odds) - row[1];
    return row.scalar(0) > 0 ? log_density + sp::lgamma_ratio(shape, row[0]) : log_density;
  }

  SP_FN T simulate(State&, const sp::Row<T>& row, sp::Random<T>& random) const {
    return random.poisson(sp::exp(log_mean(coefficients, row) + log_alpha) * random.gamma(shape));
  }
};

SEQPOST_MODEL(poisson, Poisson<T>)
SEQPOST_MODEL(negative_binomial, NegativeBinomial<T>)
