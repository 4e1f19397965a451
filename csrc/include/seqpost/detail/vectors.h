// The hardware's own vector: one register on a CPU, one number in a CUDA thread.
// Everything that names an instruction is here.
#pragma once

#include <cmath>
#include <cstdint>
#include <cstring>
#include <type_traits>
#include <utility>

#if defined(__CUDACC__)
#define SP_FN __device__ __forceinline__
#define SP_LARGE_FN __device__ __forceinline__
#define SP_LAMBDA
#define SP_UNROLL _Pragma("unroll")
#define SP_MAY_UNROLL
#define SP_NO_UNROLL _Pragma("unroll 1")
#else
#define SP_FN inline __attribute__((always_inline))
// Long functions stay out of line on the CPU: a call is cheap beside them, and builds are quicker.
#define SP_LARGE_FN inline __attribute__((noinline))
#define SP_LAMBDA __attribute__((always_inline))
#define SP_UNROLL _Pragma("GCC unroll 16")
#define SP_MAY_UNROLL _Pragma("GCC unroll 4")
#define SP_NO_UNROLL
#if defined(__SSE2__)
#include <immintrin.h>
#elif defined(__aarch64__)
#include <arm_neon.h>
#endif
#endif

namespace sp::detail {

template <class R>
using BitsOf = std::conditional_t<sizeof(R) == 4, std::uint32_t, std::uint64_t>;

template <class To, class From>
SP_FN To bit_cast(const From& from) {
  To to;
  memcpy(&to, &from, sizeof to);
  return to;
}

#if defined(__CUDACC__)

// A block's shared memory, whose size the launch sets.
extern __shared__ __align__(8) unsigned char shared_bytes[];

template <class R>
using Vec = R;
template <class R>
constexpr int kPerVec = 1;

template <class R>
SP_FN R splat(R x) {
  return x;
}
SP_FN float vec_sqrt(float x) { return ::sqrtf(x); }
SP_FN double vec_sqrt(double x) { return ::sqrt(x); }
SP_FN float vec_abs(float x) { return ::fabsf(x); }
SP_FN double vec_abs(double x) { return ::fabs(x); }
SP_FN float vec_max(float a, float b) { return ::fmaxf(a, b); }
SP_FN double vec_max(double a, double b) { return ::fmax(a, b); }
SP_FN float vec_min(float a, float b) { return ::fminf(a, b); }
SP_FN double vec_min(double a, double b) { return ::fmin(a, b); }
SP_FN bool vec_any(bool mask) { return mask; }
SP_FN bool vec_not(bool mask) { return !mask; }
SP_FN std::uint64_t multiply_low_words(std::uint64_t a, std::uint32_t b) {
  return std::uint64_t(std::uint32_t(a)) * b;
}
template <class R>
SP_FN R vec_lookup(const R* table, R index) {
  return table[int(index)];
}

#else

#if defined(__AVX512F__)
constexpr int kVecBytes = 64;
#elif defined(__AVX2__)
constexpr int kVecBytes = 32;
#else
constexpr int kVecBytes = 16;
#endif

template <class R>
struct VecOf {
  typedef R type __attribute__((vector_size(kVecBytes)));
};
template <class R>
using Vec = typename VecOf<R>::type;
template <class R>
constexpr int kPerVec = kVecBytes / sizeof(R);

template <class R>
SP_FN Vec<R> splat(R x) {
  return x - Vec<R>{};  // Subtracting zero, unlike adding it, keeps -0 and so folds away.
}

// GCC 12 warns about the deliberately undefined operand inside its own AVX-512 intrinsics.
#pragma GCC diagnostic push
#pragma GCC diagnostic ignored "-Wuninitialized"
#if !defined(__clang__)
#pragma GCC diagnostic ignored "-Wmaybe-uninitialized"
#endif

#if defined(__AVX512F__)
#define SP_X86(name) _mm512_##name
#elif defined(__AVX2__)
#define SP_X86(name) _mm256_##name
#elif defined(__SSE2__)
#define SP_X86(name) _mm_##name
#endif

#if defined(SP_X86)
SP_FN Vec<float> vec_sqrt(Vec<float> x) { return SP_X86(sqrt_ps)(x); }
SP_FN Vec<double> vec_sqrt(Vec<double> x) { return SP_X86(sqrt_pd)(x); }
SP_FN Vec<float> vec_max(Vec<float> a, Vec<float> b) { return SP_X86(max_ps)(a, b); }
SP_FN Vec<double> vec_max(Vec<double> a, Vec<double> b) { return SP_X86(max_pd)(a, b); }
SP_FN Vec<float> vec_min(Vec<float> a, Vec<float> b) { return SP_X86(min_ps)(a, b); }
SP_FN Vec<double> vec_min(Vec<double> a, Vec<double> b) { return SP_X86(min_pd)(a, b); }
SP_FN Vec<std::uint64_t> multiply_low_words(Vec<std::uint64_t> a, std::uint32_t b) {
  using Words = Vec<long long>;
  return Vec<std::uint64_t>(SP_X86(mul_epu32)(Words(a), splat<long long>(b)));
}
#undef SP_X86
#elif defined(__aarch64__)
SP_FN Vec<float> vec_sqrt(Vec<float> x) { return vsqrtq_f32(x); }
SP_FN Vec<double> vec_sqrt(Vec<double> x) { return vsqrtq_f64(x); }
template <class V>
SP_FN V vec_max(V a, V b) {
  return a > b ? a : b;
}
template <class V>
SP_FN V vec_min(V a, V b) {
  return a < b ? a : b;
}
SP_FN Vec<std::uint64_t> multiply_low_words(Vec<std::uint64_t> a, std::uint32_t b) {
  return Vec<std::uint64_t>(vmull_u32(vmovn_u64(uint64x2_t(a)), vdup_n_u32(b)));
}
#else
#error "seqpost runs on x86-64 and AArch64"
#endif

SP_FN Vec<float> vec_abs(Vec<float> x) { return Vec<float>(Vec<std::uint32_t>(x) & ~(1u << 31)); }
SP_FN Vec<double> vec_abs(Vec<double> x) {
  return Vec<double>(Vec<std::uint64_t>(x) & ~(std::uint64_t(1) << 63));
}

template <class M>
SP_FN M vec_not(M mask) {
  return ~mask;
}

template <class M>
SP_FN bool vec_any(M mask) {
  const auto words = Vec<std::uint64_t>(mask);
  std::uint64_t all = 0;
  for (int i = 0; i < kPerVec<std::uint64_t>; ++i) all |= words[i];
  return all != 0;
}

// table[index] in each lane, from a table of 16.
SP_FN Vec<double> vec_lookup(const double* table, Vec<double> index) {
  const auto position = Vec<std::uint64_t>(index + 0x1p52) & 15;
#if defined(__AVX512F__)
  return _mm512_permutex2var_pd(_mm512_loadu_pd(table), __m512i(position),
                                _mm512_loadu_pd(table + 8));
#elif defined(__AVX2__)
  return Vec<double>{table[position[0]], table[position[1]], table[position[2]],
                     table[position[3]]};
#else
  return Vec<double>{table[position[0]], table[position[1]]};
#endif
}

SP_FN Vec<float> vec_lookup(const float* table, Vec<float> index) {
  const auto position = Vec<std::uint32_t>(index + 0x1p23f) & 15;
#if defined(__AVX512F__)
  return _mm512_permutexvar_ps(__m512i(position), _mm512_loadu_ps(table));
#elif defined(__AVX2__)
  return _mm256_blendv_ps(_mm256_permutevar8x32_ps(_mm256_loadu_ps(table), __m256i(position)),
                          _mm256_permutevar8x32_ps(_mm256_loadu_ps(table + 8), __m256i(position)),
                          __m256(position << 28));
#else
  return Vec<float>{table[position[0]], table[position[1]], table[position[2]], table[position[3]]};
#endif
}

#if defined(__AVX512F__)
SP_FN Vec<float> vec_above_floor(Vec<float> x) { return _mm512_reduce_ps(x, 9); }
// x minus its nearest integer, and x times two to the power n.
SP_FN Vec<float> vec_fraction(Vec<float> x) { return _mm512_reduce_ps(x, 8); }
SP_FN Vec<double> vec_fraction(Vec<double> x) { return _mm512_reduce_pd(x, 8); }
SP_FN Vec<float> vec_scale(Vec<float> x, Vec<float> n) { return _mm512_scalef_ps(x, n); }
SP_FN Vec<double> vec_scale(Vec<double> x, Vec<double> n) { return _mm512_scalef_pd(x, n); }
#endif

#pragma GCC diagnostic pop

#endif

}  // namespace sp::detail
