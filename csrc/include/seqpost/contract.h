// The types in which a model meets the engine. docs/model-contract.md is the reference.
#pragma once

#include "random.h"

namespace sp {

// Numbers that are the same for every particle: one observation's row, or the model's constants.
// An index past the end reads as NaN, here and in Parameters.
template <class T>
class Values {
 public:
  using Real = typename T::Real;

  SP_FN Values(const Real* values, int size) : values_(values), size_(size) {}

  SP_FN int size() const { return size_; }
  SP_FN T operator[](int i) const { return T(scalar(i)); }
  // A plain number, which may steer `if` and `for`.
  SP_FN Real scalar(int i) const {
    return unsigned(i) < unsigned(size_) ? values_[i] : Real(not_a_number);
  }
  SP_FN Values from(int first) const { return {values_ + first, size_ - first}; }
  SP_FN T unchecked(int i) const { return T(values_[i]); }
  SP_FN const Real* data() const { return values_; }

 private:
  const Real* values_;
  int size_;
};

template <class T>
using Row = Values<T>;
template <class T>
using Constants = Values<T>;

// The particles' parameters on their natural scale. A model may keep this view.
template <class T>
class Parameters {
 public:
  using Real = typename T::Real;

  SP_FN Parameters(const Real* values, std::int64_t stride, int size)
      : values_(values), stride_(stride), size_(size) {}

  SP_FN int size() const { return size_; }
  SP_FN T operator[](int i) const {
    return unsigned(i) < unsigned(size_) ? unchecked(i) : T(not_a_number);
  }
  SP_FN Parameters from(int first) const {
    return {values_ + first * stride_, stride_, size_ - first};
  }
  SP_FN Parameters first_few(int count) const { return {values_, stride_, count}; }
  SP_FN T unchecked(int i) const { return detail::load<T>(values_ + i * stride_); }

 private:
  const Real* values_;
  std::int64_t stride_;
  int size_;
};

// The sum over all of x of coefficients[i] * x[i].
template <class T>
SP_FN T dot(const Parameters<T>& coefficients, const Values<T>& x) {
  if (coefficients.size() < x.size()) return T(not_a_number);
  T even = 0, odd = 0;  // Two sums keep twice as many multiply-adds in flight.
  int i = 0;
  for (; i + 1 < x.size(); i += 2) {
    even += coefficients.unchecked(i) * x.unchecked(i);
    odd += coefficients.unchecked(i + 1) * x.unchecked(i + 1);
  }
  if (i < x.size()) even += coefficients.unchecked(i) * x.unchecked(i);
  return even + odd;
}

// The density exp(log) * factor^Power. The engine multiplies the factors of 32 observations and
// takes one logarithm, so a factor must lie between 1/15 and 15.
template <class T, int Power = 1>
struct Density {
  static_assert(Power == 1 || Power == -1);
  T log;
  T factor;
};

// A base for models whose observations are independent given the parameters.
struct Stateless {
  struct State {};
  SP_FN State start() const { return {}; }
};

namespace detail {
struct IndexTag {};
}  // namespace detail

// A base for regressions whose first parameters multiply the row from column `First` on. The
// likelihood then forms that index for several rows at once, and calls observe(state, row, index).
template <int First>
struct Regression : Stateless, detail::IndexTag {
  static constexpr int first_regressor = First;

  // By how much the index must change to matter.
  SP_FN double scale() const { return 1; }
};

}  // namespace sp
