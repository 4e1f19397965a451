// A number type that carries derivatives, so that a model's own template gives its gradient.
//
// `Link` ties a value to the inputs: forwards, as a few tangents, or backwards, as a place on a
// tape. A link that is not active is a constant's, and costs nothing.
#pragma once

#include "../contract.h"
#include "derivatives.h"

namespace sp {

template <class Link>
struct Tracked {
  using Plain = typename Link::Plain;
  using Real = typename Plain::Real;
  static constexpr int width = Plain::width;

  Plain value;
  Link link;

  Tracked() = default;
  SP_FN Tracked(const Plain& plain, const Link& to) : value(plain), link(to) {}

  template <class Number, std::enable_if_t<std::is_arithmetic_v<Number>, int> = 0>
  SP_FN Tracked(Number constant) : value(constant), link{} {}

  // `partial` is called only if it is needed.
  template <class Partial>
  SP_FN Tracked then(const Plain& result, Partial partial) const {
    return {result, link.is_active() ? link.chained(partial()) : Link{}};
  }

  template <class ByThis, class ByOther>
  SP_FN Tracked with(const Tracked& other, const Plain& result, ByThis mine, ByOther its) const {
    if (!other.link.is_active()) return then(result, mine);
    if (!link.is_active()) return other.then(result, its);
    return {result, link.chained(mine(), other.link, its())};
  }

#define SP_BY(partial) [&]() SP_LAMBDA { return Plain(partial); }
#define SP_ARITHMETIC(op, by_a, by_b)                                    \
  friend SP_FN Tracked operator op(const Tracked& a, const Tracked& b) { \
    const Plain y = a.value op b.value;                                  \
    return a.with(b, y, SP_BY(by_a), SP_BY(by_b));                       \
  }                                                                      \
  SP_FN Tracked& operator op## = (const Tracked& b) { return *this = *this op b; }
  SP_ARITHMETIC(+, 1, 1)
  SP_ARITHMETIC(-, 1, -1)
  SP_ARITHMETIC(*, b.value, a.value)
  SP_ARITHMETIC(/, 1 / b.value, -y / b.value)
#undef SP_ARITHMETIC

  friend SP_FN Tracked operator-(const Tracked& a) { return a.then(-a.value, SP_BY(-1)); }

  // Its own type, so that `select` knows what to return.
  struct Condition {
    using Number = Tracked;
    decltype(Plain() < Plain()) mask;

    friend SP_FN Condition operator&(const Condition& a, const Condition& b) {
      return {a.mask & b.mask};
    }
    friend SP_FN Condition operator|(const Condition& a, const Condition& b) {
      return {a.mask | b.mask};
    }
    friend SP_FN Condition operator!(const Condition& a) { return {!a.mask}; }
  };

#define SP_COMPARISON(op)                                                  \
  friend SP_FN Condition operator op(const Tracked& a, const Tracked& b) { \
    return {a.value op b.value};                                           \
  }
  SP_COMPARISON(<)
  SP_COMPARISON(<=)
  SP_COMPARISON(>)
  SP_COMPARISON(>=)
  SP_COMPARISON(==)
  SP_COMPARISON(!=)
#undef SP_COMPARISON
};

template <class T>
concept IsTracked = requires { typename T::Condition; };

template <class Condition, class T = typename Condition::Number>
SP_FN T select(const Condition& condition, const Like<T>& yes, const Like<T>& no) {
  using Plain = typename T::Plain;
  const auto& mask = condition.mask;
  return yes.with(no, select(mask, yes.value, no.value), SP_BY(select(mask, 1, 0)),
                  SP_BY(select(mask, 0, 1)));
}

template <class Condition, class = typename Condition::Number>
SP_FN bool any(const Condition& condition) {
  return any(condition.mask);
}

template <IsTracked T>
SP_FN int place_of(const T& index, int size) {
  return place_of(index.value, size);
}

// In each rule x is the argument, b any second one, and y the result.
#define SP_RULE(name, partial)                \
  template <IsTracked T>                      \
  SP_FN T name(const T& first) {              \
    using Plain = typename T::Plain;          \
    const Plain x = first.value, y = name(x); \
    return first.then(y, SP_BY(partial));     \
  }
SP_RULE(abs, detail::sign(x))
SP_RULE(sqrt, 0.5 / y)
SP_RULE(exp, y)
SP_RULE(exp2, ln2* y)
SP_RULE(exp2_below_zero, ln2* y)
SP_RULE(expm1, y + 1)
SP_RULE(log, 1 / x)
SP_RULE(log1p, 1 / (1 + x))
SP_RULE(floor, 0)
SP_RULE(tanh, 1 - y * y)
SP_RULE(sin, cos(x))
SP_RULE(arctan, 1 / (1 + x * x))
SP_RULE(logistic, y * (1 - y))
SP_RULE(softplus, logistic(x))
SP_RULE(lgamma, detail::digamma(x))
SP_RULE(normal_cdf, exp(detail::log_normal_density(x)))
SP_RULE(log_normal_cdf, exp(detail::log_normal_density(x) - y))
#undef SP_RULE

#define SP_RULE(name, by_x, by_b)                                  \
  template <IsTracked T>                                           \
  SP_FN T name(const T& first, const Like<T>& second) {            \
    using Plain = typename T::Plain;                               \
    const Plain x = first.value, b = second.value, y = name(x, b); \
    return first.with(second, y, SP_BY(by_x), SP_BY(by_b));        \
  }
SP_RULE(max, 0.5 + 0.5 * detail::sign(x - b), 0.5 - 0.5 * detail::sign(x - b))
SP_RULE(min, 0.5 - 0.5 * detail::sign(x - b), 0.5 + 0.5 * detail::sign(x - b))
SP_RULE(lgamma_ratio, detail::digamma(x + b) - detail::digamma(x), detail::digamma(x + b))
SP_RULE(student_t_cdf, detail::student_t_density(x, b), detail::student_t_cdf_by_dof(x, b))
SP_RULE(gamma_cdf, detail::gamma_density(x, b), detail::gamma_tail_by_shape(x, b, false))
SP_RULE(gamma_sf, -detail::gamma_density(x, b), detail::gamma_tail_by_shape(x, b, true))
#undef SP_RULE
#undef SP_BY

// `Link::Inputs` makes the link of each parameter.
template <class Link>
class Parameters<Tracked<Link>> {
 public:
  using T = Tracked<Link>;
  using Real = typename T::Real;

  SP_FN Parameters(const Parameters<typename T::Plain>& values, typename Link::Inputs inputs,
                   int first = 0)
      : values(values), inputs(inputs), first(first) {}

  SP_FN int size() const { return values.size(); }
  SP_FN T operator[](int i) const {
    return unsigned(i) < unsigned(size()) ? unchecked(i) : T(not_a_number);
  }
  SP_FN Parameters from(int i) const { return {values.from(i), inputs, first + i}; }
  SP_FN Parameters first_few(int count) const { return {values.first_few(count), inputs, first}; }
  SP_FN T unchecked(int i) const { return {values.unchecked(i), inputs.link(first + i)}; }

  Parameters<typename T::Plain> values;
  typename Link::Inputs inputs;
  int first;
};

namespace detail {

// Derivatives in N directions at once.
template <class T, int N>
struct Tangents {
  using Plain = T;

  // The last direction is that of one parameter.
  struct Inputs {
    int parameter;
    SP_FN Tangents link(int i) const { return i == parameter ? along(N - 1) : Tangents{}; }
  };

  T derivatives[N];
  bool active;

  static SP_FN Tangents along(int direction) {
    Tangents link;
    SP_UNROLL for (int i = 0; i < N; ++i) link.derivatives[i] = i == direction;
    link.active = true;
    return link;
  }

  SP_FN bool is_active() const { return active; }

  SP_FN Tangents chained(const T& partial) const {
    Tangents link;
    SP_UNROLL for (int i = 0; i < N; ++i) link.derivatives[i] = times(partial, derivatives[i]);
    link.active = true;
    return link;
  }

  SP_FN Tangents chained(const T& partial, const Tangents& other, const T& its) const {
    Tangents link;
    SP_UNROLL for (int i = 0; i < N; ++i) {
      link.derivatives[i] = times(partial, derivatives[i]) + times(its, other.derivatives[i]);
    }
    link.active = true;
    return link;
  }
};

}  // namespace detail
}  // namespace sp
