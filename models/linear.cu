// Linear regression with normal or Student-t errors. A row is the outcome and then the regressors.
// Parameters: the coefficients, sigma2 (the squared scale of the errors), and for Student-t, nu.
#include <seqpost/model.h>

template <class T, bool StudentT>
struct Linear : sp::Regression<1> {
  static constexpr int interleave = 4;

  sp::Parameters<T> coefficients;
  T per_scale, nu, per_nu, log_constant;

  SP_FN explicit Linear(const sp::Parameters<T>& p)
      : coefficients(p), nu(StudentT ? p[p.size() - 1] : T(1)), per_nu(1 / nu) {
    per_scale = 1 / sp::sqrt(p[p.size() - 1 - StudentT]);
    log_constant = sp::log(per_scale);
    if constexpr (StudentT) {
      log_constant += sp::student_t_log_constant(nu);
    } else {
      log_constant -= sp::log_sqrt_2pi;
    }
  }

  SP_FN T observe(State& state, const sp::Row<T>& row) const {
    return observe(state, row, sp::dot(coefficients, row.from(1)));
  }

  SP_FN T observe(State&, const sp::Row<T>& row, const T& index) const {
    const T z2 = sp::square((row[0] - index) * per_scale);
    return log_constant - 0.5 * (StudentT ? (nu + 1) * sp::log1p(z2 * per_nu) : z2);
  }

  SP_FN T cdf(const State&, const sp::Row<T>& row) const {
    if constexpr (StudentT) return sp::student_t_cdf(residual(row), nu);
    return sp::normal_cdf(residual(row));
  }

  SP_FN T simulate(State&, const sp::Row<T>& row, sp::Random<T>& random) const {
    const T z = StudentT ? random.student_t(nu) : random.normal();
    return sp::dot(coefficients, row.from(1)) + z / per_scale;
  }

 private:
  SP_FN T residual(const sp::Row<T>& row) const {
    return (row[0] - sp::dot(coefficients, row.from(1))) * per_scale;
  }
};

SEQPOST_MODEL(linear_normal, Linear<T, false>)
SEQPOST_MODEL(linear_t, Linear<T, true>)
