// One lane type's view of an array's rows.
#pragma once

#include <seqpost/random.h>

#include "kernel_args.h"

namespace sp::core {

using detail::load;
using detail::store;

template <class T, class Stored = double>
struct Rows {
  Stored* first;
  std::int64_t stride;

  SP_FN T operator[](int row) const { return load<T>(first + row * stride); }
  SP_FN void set(int row, const T& value) const { store(first + row * stride, value); }

  SP_FN void add(int row, const T& value) const { set(row, (*this)[row] + value); }
  // A tile touches more rows than a CPU's own prefetcher follows, so ask for the next tile's.
  SP_FN void prefetch([[maybe_unused]] int row) const {
#if !defined(__CUDACC__)
    SP_UNROLL for (int i = 0; i < T::width; i += 64 / sizeof(Stored)) {
      __builtin_prefetch(first + row * stride + kTile + i, 0, 2);
    }
#endif
  }

  SP_FN Rows from(int row) const { return {first + row * stride, stride}; }
};

// Rows of doubles, seen as floats on a standardised scale. `frame` is as in Mixture.
template <class T, class Stored>
struct FramedRows {
  Rows<T, Stored> rows;
  const double* frame;

  SP_FN T operator[](int row) const {
    const double origin = frame[3 * row], per_sd = frame[3 * row + 2];
    float values[T::width];
    for (int i = 0; i < T::width; ++i) {
      values[i] = float((rows.first[row * rows.stride + i] - origin) * per_sd);
    }
    return load<T>(values);
  }

  SP_FN void set(int row, const T& value) const {
    const double origin = frame[3 * row], sd = frame[3 * row + 1];
    float values[T::width];
    store(values, value);
    for (int i = 0; i < T::width; ++i) rows.first[row * rows.stride + i] = origin + sd * values[i];
  }

  SP_FN void prefetch(int row) const { rows.prefetch(row); }
};

template <class T, class Stored>
SP_FN Rows<T, Stored> rows_at(Stored* array, const Layout& layout, std::int64_t p) {
  return {array + p, layout.stride};
}

// Model kernels write log densities in their own precision.
template <class T>
SP_FN T load_either(const void* array, bool narrow, std::int64_t at) {
  return narrow ? load<T>(static_cast<const float*>(array) + at)
                : load<T>(static_cast<const double*>(array) + at);
}

// NaN and +inf come from overflow in a particle, and mean zero weight.
template <class T>
SP_FN T or_impossible(const T& log_density) {
  return select(log_density < infinity, log_density, -infinity);
}

template <class T>
SP_FN Random<T> random_at(const Stream& stream, const Layout& layout, std::int64_t p) {
  return Random<T>(stream, int(p) / layout.pitch, int(p) % layout.pitch);
}

}  // namespace sp::core
