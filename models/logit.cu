// Logit models. A row is the outcome (0, 1, ...) and then the regressors. The parameters are the
// coefficients of outcome 1, then of outcome 2, and so on; outcome 0 is the base.
#include <seqpost/detail/tape.h>
#include <seqpost/regression.h>

template <class T>
struct BinaryLogit : sp::Regression<1> {
  SP_FN BinaryLogit(const sp::Parameters<T>&, const sp::Constants<T>&) {}

  // logistic(x) = exp(min(x, 0)) / (1 + exp(-|x|)), which needs no logarithm here.
  SP_FN sp::Density<T, -1> observe(State&, const sp::Row<T>& row, const T& index) const {
    const T towards = (2 * row[0] - 1) * index;
    return sp::Density<T, -1>{0.5 * (towards - sp::abs(towards)),
                              1 + sp::exp2_below_zero(-sp::log2e * sp::abs(towards))};
  }

  // The chance of the row's own outcome.
  SP_FN T mean(const sp::Row<T>& row, const T& index) const {
    return sp::logistic((2 * row[0] - 1) * index);
  }

  SP_FN T draw(const sp::Row<T>&, const T& index, sp::Random<T>& random) const {
    return sp::select(random.uniform() < sp::logistic(index), 1, 0);
  }
};

// The first constant is the number of outcomes. With a third, a row's weight follows its outcome.
// `OfMean` gives the chance of the row's outcome, and not its log.
template <class T, bool OfMean>
struct MultinomialLogit : sp::Stateless {
  static constexpr int interleave = 4;

  sp::Parameters<T> coefficients;
  int outcomes, first;

  SP_FN MultinomialLogit(const sp::Parameters<T>& p, const sp::Constants<T>& constants)
      : coefficients(p), outcomes(int(constants.scalar(0))), first(constants.size() > 2 ? 2 : 1) {}

  SP_FN T observe(State&, const sp::Row<T>& row) const {
    T chosen = 0, largest = 0, sum = 1;
    SP_NO_UNROLL for (int c = 1; c < outcomes; ++c) {
      const T value = index(c, row);
      if (row.scalar(0) == c) chosen = value;
      include(value, largest, sum);
    }
    if constexpr (OfMean) return sp::exp(chosen - largest) / sum;
    const T log_density = chosen - largest - sp::log(sum);
    return first > 1 ? row[1] * log_density : log_density;
  }

  // The outcome whose index plus Gumbel noise is largest.
  SP_FN T simulate(State&, const sp::Row<T>& row, sp::Random<T>& random) const {
    T outcome = 0, best = -sp::infinity;
    SP_NO_UNROLL for (int c = 0; c < outcomes; ++c) {
      const T utility = (c ? index(c, row) : T(0)) - sp::log(-sp::log(random.uniform()));
      outcome = sp::select(utility > best, c, outcome);
      best = sp::max(best, utility);
    }
    return outcome;
  }

  // Its own reverse pass, since a tape would cost more than all the indices do.
  struct Adjoint {};
  using GradientRows = sp::detail::GradientRows<T>;

  SP_FN void reverse(const State&, const sp::Row<T>& row, Adjoint&,
                     const GradientRows& gradient) const {
    const int size = row.size() - first;
    T largest = 0, sum = 1;
    SP_NO_UNROLL for (int c = 1; c < outcomes; ++c) include(index(c, row), largest, sum);
    const T weight = first > 1 ? row[1] : T(1), per_sum = weight / sum;
    SP_NO_UNROLL for (int c = 1; c < outcomes; ++c) {
      const T derivative =
          (row.scalar(0) == c ? weight : T(0)) - per_sum * sp::exp(index(c, row) - largest);
      for (int j = 0; j < size; ++j)
        gradient[(c - 1) * size + j] += derivative * row.unchecked(first + j);
    }
  }

  SP_FN void reverse_start(Adjoint&, const GradientRows&) const {}
  SP_FN void reverse_setup(Adjoint&, const GradientRows&) const {}

 private:
  // The sum is of exp(index - largest), and is rescaled whenever a larger index turns up.
  static SP_FN void include(const T& value, T& largest, T& sum) {
    const T ratio = sp::exp(-sp::abs(value - largest));
    sum = sp::select(value > largest, sum * ratio + 1, sum + ratio);
    largest = sp::max(largest, value);
  }

  SP_FN T index(int outcome, const sp::Row<T>& row) const {
    return sp::dot(coefficients.from((outcome - 1) * (row.size() - first)), row.from(first));
  }
};

SEQPOST_REGRESSION(logit_binary, sp::Fixed, BinaryLogit<T>)
SEQPOST_MODEL(logit_multinomial, MultinomialLogit<T, false>)
SEQPOST_MODEL(logit_multinomial_mean, MultinomialLogit<T, true>)
