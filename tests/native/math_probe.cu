// Exposes the lane-wise math as a "likelihood": the first constant picks the function.
#include <seqpost/model.h>

template <class T>
struct Probe : sp::Stateless {
  static constexpr int interleave = 1;

  T x, y;
  int which;

  SP_FN Probe(const sp::Parameters<T>& p, const sp::Constants<T>& c)
      : x(p[0]), y(p[1]), which(int(c.scalar(0))) {}

  SP_FN T observe(State&, const sp::Row<T>&) const {
    const T terms[] = {x, y, x};
    // clang-format off
    switch (which) {
      case 0: return sp::exp(x);
      case 1: return sp::exp2(x);
      case 2: return sp::log(x);
      case 3: return sp::log1p(x);
      case 4: return sp::expm1(x);
      case 5: return sp::sqrt(x);
      case 6: return sp::tanh(x);
      case 7: return sp::lgamma(x);
      case 8: return sp::lgamma_ratio(x, y);
      case 9: return sp::normal_cdf(x);
      case 10: return sp::student_t_cdf(x, y);
      case 11: return sp::log_sum_exp(x, y);
      case 12: return sp::log_sum_exp(terms);
      case 13: return sp::softplus(x);
      case 14: return sp::logistic(x);
      case 15: return sp::select(((x < y) & (x >= 0)) | !(x != y), x, -y);
      case 16: return sp::floor(x);
      case 17: return sp::exp2_below_zero(x);
      case 18: return sp::pow(x, y);
      case 19: return sp::log(x / y);
      case 21: return sp::sin(x);
      case 22: return sp::cos(x);
      case 23: return sp::arctan(x);
      case 24: return sp::log_normal_cdf(x);
      case 25: return sp::gamma_cdf(x, y);
      default: return sp::exp(x / y);
    }
    // clang-format on
  }

  SP_FN T simulate(State&, const sp::Row<T>&, sp::Random<T>& random) const {
    // clang-format off
    switch (which) {
      case 0: return random.uniform();
      case 1: return random.normal();
      case 2: return random.normal_pair().second;
      case 3: return random.student_t(x);
      case 4: return random.gamma(x);
      case 5: return random.poisson(x);
      default: return random.chi_squared(which);
    }
    // clang-format on
  }
};

SEQPOST_MODEL(probe, Probe<T>)
