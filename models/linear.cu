// Linear regression with normal or Student-t errors. A row is the outcome and then the regressors.
// Parameters: the coefficients, sigma2 (the squared scale of the errors), and for Student-t, nu.
// If the first constant is 1, the scale itself stands in sigma2's place.
#include <seqpost/regression.h>

template <class T, bool StudentT>
struct Linear : sp::Regression<1> {
  static constexpr bool is_normal = !StudentT;

  T per_scale, nu, per_nu, log_constant;

  SP_FN Linear(const sp::Parameters<T>& p, const sp::Constants<T>& constants)
      : nu(StudentT ? p[p.size() - 1] : T(1)), per_nu(1 / nu) {
    const T spread = p[p.size() - 1 - StudentT];
    per_scale = 1 / (constants.scalar(0) == 1 ? spread : sp::sqrt(spread));
    log_constant = sp::log(per_scale);
    if constexpr (StudentT) {
      log_constant += sp::student_t_log_constant(nu);
    } else {
      log_constant -= sp::log_sqrt_2pi;
    }
  }

  SP_FN T observe(State&, const sp::Row<T>& row, const T& index) const {
    const T z2 = sp::square((row[0] - index) * per_scale);
    return log_constant - 0.5 * (StudentT ? (nu + 1) * sp::log1p(z2 * per_nu) : z2);
  }

  SP_FN T below(const sp::Row<T>& row, const T& index) const {
    if constexpr (StudentT) return sp::student_t_cdf((row[0] - index) * per_scale, nu);
    return sp::normal_cdf((row[0] - index) * per_scale);
  }

  SP_FN T draw(const sp::Row<T>&, const T& index, sp::Random<T>& random) const {
    return index + (StudentT ? random.student_t(nu) : random.normal()) / per_scale;
  }

  SP_FN T mean(const sp::Row<T>&, const T& index) const { return index; }
  SP_FN T scale() const { return 1 / per_scale; }
};

SEQPOST_REGRESSION(linear_normal, sp::Continuous, Linear<T, false>)
SEQPOST_REGRESSION(linear_t, sp::Continuous, Linear<T, true>)
