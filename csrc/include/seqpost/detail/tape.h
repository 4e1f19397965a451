// Reverse-mode derivatives of a model's template, by recording its operations on a tape.
// A value's adjoint is the derivative of the log likelihood with respect to it.
#pragma once

#include "tracked.h"

namespace sp::detail {

// Where a gradient is summed: an entry for each parameter. abi::GradientArgs explains the tables,
// of which these are one slice's.
template <class T>
struct GradientRows {
  T* first;
  std::int64_t stride;
  const int* slots = nullptr;
  int* touched = nullptr;

  SP_FN T& operator[](std::int64_t i) const {
    if (touched) touched[i] = 1;
#if defined(__CUDACC__)
    if (touched) return *first;
    if (slots) i = slots[i];
#endif
    return first[i * stride];
  }
};

// A place that is negative is the parameter ~place.
template <class T>
struct Entry {
  T adjoint, by_first, by_second;
  int first, second;
  // If given, the entry is a dot product of these `second` numbers and parameters from `first` on.
  const typename T::Real* weights;
};

template <class T>
struct Tape {
  Entry<T>* entries;
  int room;
  GradientRows<T> gradient;
  // Entry 0 takes the adjoints that go nowhere. Past `room`, entries are only counted.
  int size = 1, longest = 1;

  SP_LARGE_FN int record(int first, const T& by_first, int second, const T& by_second,
                         const typename T::Real* weights = nullptr) {
    if (size < room) entries[size] = {0, by_first, by_second, first, second, weights};
    return size++;
  }

  SP_FN T& adjoint(int place) const {
    return place < 0 ? gradient[~place] : entries[place < room ? place : 0].adjoint;
  }

  // Passes the adjoints of the entries from `mark` on to what they came from, and forgets them.
  SP_LARGE_FN void rewind(int mark) {
    if (size > longest) longest = size;
    SP_NO_UNROLL for (int at = size <= room ? size - 1 : 0; at >= mark; --at) {
      const Entry<T>& entry = entries[at];
      const T own = entry.adjoint;
      if (entry.weights) {
        for (int j = 0; j < entry.second; ++j) gradient[entry.first + j] += own * entry.weights[j];
        continue;
      }
      adjoint(entry.first) += times(own, entry.by_first);
      if (entry.second) adjoint(entry.second) += times(own, entry.by_second);
    }
    size = mark;
  }
};

template <class T>
struct OnTape {
  using Plain = T;

  struct Inputs {
    Tape<T>* tape;
    SP_FN OnTape link(int i) const { return {tape, ~i}; }
  };

  Tape<T>* tape;
  std::int64_t place;  // As wide as the pointer, so that copying a state reads no padding.

  SP_FN bool is_active() const { return tape; }
  SP_FN OnTape chained(const T& partial) const {
    return {tape, tape->record(place, partial, 0, partial)};
  }
  SP_FN OnTape chained(const T& partial, const OnTape& other, const T& its) const {
    return {tape, tape->record(place, partial, other.place, its)};
  }
};

template <class T>
using Taped = Tracked<OnTape<T>>;

}  // namespace sp::detail

namespace sp {

// One entry, however many terms.
template <class T>
SP_FN detail::Taped<T> dot(const Parameters<detail::Taped<T>>& coefficients,
                           const Values<detail::Taped<T>>& x) {
  if (coefficients.size() < x.size()) return not_a_number;
  detail::Tape<T>* tape = coefficients.inputs.tape;
  const T sum = dot(coefficients.values, Values<T>(x.data(), x.size()));
  return {sum, {tape, tape->record(coefficients.first, sum, x.size(), sum, x.data())}};
}

}  // namespace sp
