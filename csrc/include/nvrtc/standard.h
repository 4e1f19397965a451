// NVRTC has no standard library. This is the part of it that the kernels and models use.
#pragma once

namespace std {

using int32_t = int;
using int64_t = long long;
using uint32_t = unsigned;
using uint64_t = unsigned long long;
using size_t = decltype(sizeof 0);

namespace inner {
template <class T>
struct Is {
  using type = T;
};
template <bool, class Yes, class No>
struct Choose : Is<Yes> {};
template <class Yes, class No>
struct Choose<false, Yes, No> : Is<No> {};
template <bool, class T>
struct Enable {};
template <class T>
struct Enable<true, T> : Is<T> {};
template <class T>
struct Pointee : Is<T> {};
template <class T>
struct Pointee<T*> : Is<T> {};
}  // namespace inner

template <class T>
using type_identity_t = typename inner::Is<T>::type;
template <bool Which, class Yes, class No>
using conditional_t = typename inner::Choose<Which, Yes, No>::type;
template <bool Wanted, class T = void>
using enable_if_t = typename inner::Enable<Wanted, T>::type;
template <class T>
using remove_pointer_t = typename inner::Pointee<T>::type;

template <class A, class B>
constexpr bool is_same_v = false;
template <class A>
constexpr bool is_same_v<A, A> = true;
template <class T>
constexpr bool is_void_v = is_same_v<T, void>;
template <class T>
constexpr bool is_pointer_v = !is_same_v<T, remove_pointer_t<T>>;
template <class T>
constexpr bool is_arithmetic_v = !__is_class(T) && !__is_enum(T) && requires(T x) { x * 1.0; };
template <class T>
constexpr bool is_empty_v = __is_empty(T);
template <class Base, class T>
constexpr bool is_base_of_v = __is_base_of(Base, T);
template <class T, class... Arguments>
constexpr bool is_constructible_v = __is_constructible(T, Arguments...);

template <class T>
T&& declval();

// NVRTC has these functions itself, but outside the namespace.
using ::abs, ::acos, ::acosh, ::asin, ::asinh, ::atan, ::atan2, ::atanh, ::cbrt, ::ceil, ::copysign,
    ::cos, ::cosh, ::erf, ::erfc, ::exp, ::exp2, ::expm1, ::fabs, ::floor, ::fma, ::fmax, ::fmin,
    ::fmod, ::hypot, ::isfinite, ::isinf, ::isnan, ::lgamma, ::log, ::log10, ::log1p, ::log2, ::pow,
    ::round, ::sin, ::sinh, ::sqrt, ::tan, ::tanh, ::tgamma, ::trunc;

template <class T>
constexpr const T& min(const T& a, const T& b) {
  return b < a ? b : a;
}
template <class T>
constexpr const T& max(const T& a, const T& b) {
  return a < b ? b : a;
}

template <class R>
struct numeric_limits {
  static_assert(is_same_v<R, float> || is_same_v<R, double>);
  static constexpr R infinity() { return R(1.0 / 0.0); }
  static constexpr R quiet_NaN() { return R(0.0 / 0.0); }
  static constexpr R epsilon() { return R(sizeof(R) == 4 ? 0x1p-23 : 0x1p-52); }
  static constexpr R min() { return R(sizeof(R) == 4 ? 0x1p-126 : 0x1p-1022); }
  static constexpr R max() { return R(sizeof(R) == 4 ? 0x1.fffffep127 : 0x1.fffffffffffffp1023); }
  static constexpr R lowest() { return -max(); }
};

namespace numbers {
constexpr double pi = 3.141592653589793, e = 2.718281828459045, sqrt2 = 1.4142135623730951;
constexpr double ln2 = 0.6931471805599453, ln10 = 2.302585092994046, log2e = 1.4426950408889634;
}  // namespace numbers

}  // namespace std

// The host compilers' names for infinity and NaN.
#define __builtin_huge_val() (1.0 / 0.0)
#define __builtin_nan(payload) (0.0 / 0.0)
#define INFINITY (1.0f / 0.0f)
#define HUGE_VAL (1.0 / 0.0)
#define NAN (0.0f / 0.0f)

#define M_PI std::numbers::pi
#define M_PI_2 (M_PI / 2)
#define M_PI_4 (M_PI / 4)
#define M_1_PI (1 / M_PI)
#define M_2_PI (2 / M_PI)
#define M_2_SQRTPI 1.1283791670955126
#define M_E std::numbers::e
#define M_LN2 std::numbers::ln2
#define M_LN10 std::numbers::ln10
#define M_LOG2E std::numbers::log2e
#define M_SQRT2 std::numbers::sqrt2
#define M_SQRT1_2 (M_SQRT2 / 2)
#define DBL_EPSILON std::numeric_limits<double>::epsilon()
#define DBL_MIN std::numeric_limits<double>::min()
#define DBL_MAX std::numeric_limits<double>::max()
#define FLT_EPSILON std::numeric_limits<float>::epsilon()
#define FLT_MIN std::numeric_limits<float>::min()
#define FLT_MAX std::numeric_limits<float>::max()
#define INT_MAX 0x7fffffff
