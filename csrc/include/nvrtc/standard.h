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
constexpr bool is_arithmetic_v = !__is_class(T) && !__is_enum(T) && requires(T x) { x * 1.0; };
template <class T>
constexpr bool is_empty_v = __is_empty(T);
template <class Base, class T>
constexpr bool is_base_of_v = __is_base_of(Base, T);
template <class T, class... Arguments>
constexpr bool is_constructible_v = __is_constructible(T, Arguments...);

template <class T>
T&& declval();

}  // namespace std

// The host compilers' names for infinity and NaN.
#define __builtin_huge_val() (1.0 / 0.0)
#define __builtin_nan(payload) (0.0 / 0.0)
