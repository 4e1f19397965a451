// The number type that models are written in: one value per particle.
//
// On a GPU it is a single number in a thread's register. On a CPU it is U vector registers, and
// U > 1 interleaves independent particles to hide the latency of a recursion.
#pragma once

#include "detail/vectors.h"

#define SP_EACH_PART SP_UNROLL for (int u = 0; u < U; ++u)

namespace sp {

// The result of a comparison. Particles may disagree, so the conversion to bool only explains
// itself.
template <class R, int U, bool Team = false>
struct Mask {
  decltype(detail::Vec<R>{} < detail::Vec<R>{}) part[U];

  template <class Never = void>
  explicit SP_FN operator bool() const {
    static_assert(!std::is_void_v<Never>,
                  "a comparison that differs between particles cannot steer if, while, ?:, && or "
                  "||. Use sp::select(condition, a, b), and join conditions with & and |");
    return false;
  }

  friend SP_FN Mask operator&(Mask a, const Mask& b) {
    SP_EACH_PART a.part[u] &= b.part[u];
    return a;
  }
  friend SP_FN Mask operator|(Mask a, const Mask& b) {
    SP_EACH_PART a.part[u] |= b.part[u];
    return a;
  }
  friend SP_FN Mask operator!(Mask a) {
    SP_EACH_PART a.part[u] = detail::vec_not(a.part[u]);
    return a;
  }
};

// With `Team`, all the threads of a CUDA block work on one particle, as team.h describes.
template <class R, int U, bool Team = false>
struct Lanes {
  using Real = R;
  static constexpr int width = U * detail::kPerVec<R>;

  detail::Vec<R> part[U];

  Lanes() = default;

  // Plain numbers take the lanes' precision, so 0.5 * x never drags a GPU into FP64.
  template <class Number, std::enable_if_t<std::is_arithmetic_v<Number>, int> = 0>
  SP_FN Lanes(Number value) {
    SP_EACH_PART part[u] = detail::splat(R(value));
  }

#define SP_ARITHMETIC(op)                                          \
  SP_FN Lanes& operator op## = (const Lanes& b) {                  \
    SP_EACH_PART part[u] = part[u] op b.part[u];                   \
    return *this;                                                  \
  }                                                                \
  friend SP_FN Lanes operator op(const Lanes& a, const Lanes& b) { \
    Lanes c;                                                       \
    SP_EACH_PART c.part[u] = a.part[u] op b.part[u];               \
    return c;                                                      \
  }
  SP_ARITHMETIC(+)
  SP_ARITHMETIC(-)
  SP_ARITHMETIC(*)
  SP_ARITHMETIC(/)
#undef SP_ARITHMETIC

  friend SP_FN Lanes operator-(const Lanes& a) {
    Lanes c;
    SP_EACH_PART c.part[u] = -a.part[u];
    return c;
  }

#define SP_COMPARISON(op)                                                     \
  friend SP_FN Mask<R, U, Team> operator op(const Lanes& a, const Lanes& b) { \
    Mask<R, U, Team> c;                                                       \
    SP_EACH_PART c.part[u] = a.part[u] op b.part[u];                          \
    return c;                                                                 \
  }
  SP_COMPARISON(<)
  SP_COMPARISON(<=)
  SP_COMPARISON(>)
  SP_COMPARISON(>=)
  SP_COMPARISON(==)
  SP_COMPARISON(!=)
#undef SP_COMPARISON
};

// An argument that takes its type from the others, so that it may be a plain number.
template <class T>
using Like = std::type_identity_t<T>;

template <class R, int U, bool Team>
SP_FN Lanes<R, U, Team> select(const Mask<R, U, Team>& mask, const Like<Lanes<R, U, Team>>& if_true,
                               const Like<Lanes<R, U, Team>>& if_false) {
  Lanes<R, U, Team> c;
  SP_EACH_PART c.part[u] = mask.part[u] ? if_true.part[u] : if_false.part[u];
  return c;
}

// For ending a loop once every particle is done.
template <class R, int U, bool Team>
SP_FN bool any(const Mask<R, U, Team>& mask) {
  auto all = mask.part[0];
  SP_EACH_PART all |= mask.part[u];
  return detail::vec_any(all);
}

// A value that is the same for all particles, such as one from a row, as a place among `size`.
// Negative ones count from the end, and one out of range gives -1.
template <class R, int U, bool Team>
SP_FN int place_of(const Lanes<R, U, Team>& index, int size) {
  R value;
  memcpy(&value, &index, sizeof value);
  return value >= -size && value < size ? int(value) + (value < 0 ? size : 0) : -1;
}

namespace detail {

template <class T, class Stored>
SP_FN T load(const Stored* from) {
  using R = typename T::Real;
  T x;
#if defined(__CUDACC__)
  x.part[0] = R(*from);
#else
  typedef Stored Raw __attribute__((vector_size(sizeof(Stored) * kPerVec<R>)));
  SP_UNROLL for (int u = 0; u < T::width / kPerVec<R>; ++u) {
    Raw raw;
    memcpy(&raw, from + u * kPerVec<R>, sizeof raw);
    x.part[u] = __builtin_convertvector(raw, Vec<R>);
  }
#endif
  return x;
}

template <class Stored, class R, int U, bool Team>
SP_FN void store(Stored* to, const Lanes<R, U, Team>& x) {
#if defined(__CUDACC__)
  *to = Stored(x.part[0]);
#else
  typedef Stored Raw __attribute__((vector_size(sizeof(Stored) * kPerVec<R>)));
  SP_EACH_PART {
    const Raw raw = __builtin_convertvector(x.part[u], Raw);
    memcpy(to + u * kPerVec<R>, &raw, sizeof raw);
  }
#endif
}

// first, first + 1, ... across the lanes.
template <class T>
SP_FN T counting(int first) {
  typename T::Real values[T::width];
  for (int i = 0; i < T::width; ++i) values[i] = typename T::Real(i);
  return load<T>(values) + first;
}

}  // namespace detail
}  // namespace sp
