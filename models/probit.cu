// A binary probit. A row is the outcome, 0 or 1, and then the regressors.
#include <seqpost/regression.h>

template <class T>
struct Probit : sp::Regression<1> {
  SP_FN Probit(const sp::Parameters<T>&, const sp::Constants<T>&) {}

  SP_FN T observe(State&, const sp::Row<T>& row, const T& index) const {
    return sp::log_normal_cdf((2 * row[0] - 1) * index);
  }

  // Of the row's own outcome.
  SP_FN T mean(const sp::Row<T>& row, const T& index) const {
    return sp::normal_cdf((2 * row[0] - 1) * index);
  }

  SP_FN T draw(const sp::Row<T>&, const T& index, sp::Random<T>& random) const {
    return sp::select(random.normal() < index, 1, 0);
  }
};

SEQPOST_REGRESSION(probit, sp::Fixed, Probit<T>)
