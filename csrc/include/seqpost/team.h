// Lets a team of CUDA threads share the work on one particle. docs/model-contract.md is the
// reference.
//
// All the threads of a team run the same code, and each has its own copy of every single number.
// Only the arrays that are declared as Scratch are shared, and those are written only within
// for_each or once. Where a particle has no team, as on a CPU, these are plain arrays and loops.
#pragma once

#include "detail/abi.h"
#include "math.h"

namespace sp {

// How many numbers a model has in its Scratch arrays at once. A model that declares a `room` is
// written for a team, and gets one on a GPU if it is large enough to gain by that.
struct Room {
  int usual;  // while it takes a row, which is what is kept in shared memory
  int most;   // at any time
};

template <class T>
constexpr bool kHasTeam = false;
template <class R>
constexpr bool kHasTeam<Lanes<R, 1, true>> = true;

// An argument of for_each, for a short loop whose arrays should stay in registers.
constexpr bool kUnrolled = true;

namespace detail {

constexpr int kWarp = 32;

// A thread can keep about this many numbers in its registers and a small stack.
constexpr int kMostForOneThread = 200;

template <class Model>
constexpr Room kRoom = {0, 0};
template <class Model>
  requires requires { requires Model::room.usual > kMostForOneThread; }
constexpr Room kRoom<Model> = Model::room;

#if defined(__CUDACC__)

// A team's arrays lie on two stacks: in shared memory while they fit there, and otherwise in the
// block's slab of global memory. Each thread tracks the tops for itself, so that needs no barrier.
class TeamMemory {
 public:
  static SP_FN void open(const abi::Team& team) {
    if (threadIdx.x == 0) {
      sizes() = {team.work + blockIdx.x * team.work_words, team.shared_words, int(team.work_words)};
    }
    tops() = {0, 0};
    __syncthreads();
  }

  static SP_FN double* take(int words, bool is_cold, bool& is_near) {
    Tops& top = tops();
    is_near = !is_cold && top.near + words <= sizes().near;
    if (is_near) return shared() + blockDim.x + (top.near += words) - words;
    if (top.far + words > sizes().far) __trap();  // The model's `room.most` is too small.
    return sizes().slab + (top.far += words) - words;
  }

  static SP_FN void give_back(int words, bool is_near) {
    (is_near ? tops().near : tops().far) -= words;
  }

 private:
  struct Sizes {
    double* slab;
    int near, far;
  };
  struct Tops {
    int near, far;
  };

  static SP_FN double* shared() { return reinterpret_cast<double*>(shared_bytes); }
  static SP_FN Tops& tops() { return reinterpret_cast<Tops*>(shared_bytes)[threadIdx.x]; }
  static SP_FN Sizes& sizes() {
    __shared__ Sizes of_block;
    return of_block;
  }
};

// Every thread of the warp gets the same bits, since each pair combines the same two values.
template <class R, class Combine>
SP_FN R across_warp(R value, Combine combine) {
  SP_UNROLL for (int distance = kWarp / 2; distance > 0; distance /= 2) {
    value = combine(value, __shfl_xor_sync(0xffffffffu, value, distance));
  }
  return value;
}

// The first barrier lets all finish reading what is about to change, and the second shows all the
// result.
template <class Work>
SP_FN void between_barriers(Work work) {
  __syncthreads();
  work(int(threadIdx.x), int(blockDim.x));
  __syncthreads();
}

#else

// A CPU has no teams, so these two are named in code that is never compiled for it.
template <class R, class Combine>
R across_warp(R value, Combine combine);
template <class Work>
void between_barriers(Work work);

#endif

SP_FN int place_in_warp() {
#if defined(__CUDACC__)
  return threadIdx.x % kWarp;
#else
  return 0;
#endif
}

}  // namespace detail

// Calls visit(i) for each i below `count`. No call may touch what another writes, and none may use
// the routines of this file.
template <class T, bool Unrolled = false, class Visit>
SP_FN void for_each(int count, Visit visit) {
  if constexpr (kHasTeam<T>) {
    detail::between_barriers([&](int rank, int threads) SP_LAMBDA {
      SP_NO_UNROLL for (int i = rank; i < count; i += threads) visit(i);
    });
  } else if constexpr (Unrolled) {
    SP_MAY_UNROLL for (int i = 0; i < count; ++i) visit(i);
  } else {
    SP_NO_UNROLL for (int i = 0; i < count; ++i) visit(i);
  }
}

// The same for each entry (i, j) of a matrix.
template <class T, class Visit>
SP_FN void for_each(int rows, int columns, Visit visit) {
  if constexpr (kHasTeam<T>) {
    for_each<T>(rows * columns, [&](int at) SP_LAMBDA { visit(at / columns, at % columns); });
  } else {
    SP_NO_UNROLL for (int i = 0; i < rows; ++i) {
      SP_NO_UNROLL for (int j = 0; j < columns; ++j) visit(i, j);
    }
  }
}

// The same for each entry on or below the diagonal of a square.
template <class T, class Visit>
SP_FN void for_lower(int side, Visit visit) {
  if constexpr (kHasTeam<T>) {
    // A long row and a short one together have a constant length, so no thread is left idle.
    for_each<T>((side + 1) / 2, side + 1, [&](int i, int j) SP_LAMBDA {
      const bool is_short = j <= i;
      if (is_short || 2 * i + 1 < side)
        visit(is_short ? i : side - 1 - i, is_short ? j : j - i - 1);
    });
  } else {
    for (int i = 0; i < side; ++i) {
      for (int j = 0; j <= i; ++j) visit(i, j);
    }
  }
}

// Work that is not divided.
template <class T, class Work>
SP_FN void once(Work work) {
  if constexpr (kHasTeam<T>) {
    detail::between_barriers([&](int rank, int) SP_LAMBDA {
      if (rank == 0) work();
    });
  } else {
    work();
  }
}

template <class T>
SP_FN void set(T& shared, const Like<T> value) {
  once<T>([&]() SP_LAMBDA { shared = value; });
}

// The sum of term(i) over each i below `count`. Each warp of a team finds it for itself, so the
// bits do not depend on the team's size.
template <class T, class Term>
SP_FN T sum_of(int count, Term term) {
  T sum = 0;
  if constexpr (kHasTeam<T>) {
    SP_NO_UNROLL for (int i = detail::place_in_warp(); i < count; i += detail::kWarp) sum +=
        term(i);
    using Real = typename T::Real;
    return detail::across_warp(sum.part[0], [](Real a, Real b) { return a + b; });
  } else {
    SP_NO_UNROLL for (int i = 0; i < count; ++i) sum += term(i);
    return sum;
  }
}

namespace detail {

// An array that lies elsewhere, but is copied and returned as if it did not. `Memory` gets and
// frees the room.
template <class T, int N, class Memory>
class Elsewhere {
 public:
  static constexpr int size = N;
  static constexpr bool is_elsewhere = true;

  SP_FN Elsewhere() : values_(memory_.take()) {}
  SP_FN Elsewhere(const Elsewhere& other) : Elsewhere() { *this = other; }
  SP_FN Elsewhere(Elsewhere&& other) : memory_(other.memory_), values_(other.values_) {
    other.values_ = nullptr;
  }
  SP_FN ~Elsewhere() {
    if (values_) memory_.give_back(values_);
  }

  SP_FN Elsewhere& operator=(const Elsewhere& other) {
    for_each<T>(N, [&](int i) SP_LAMBDA { values_[i] = other[i]; });
    return *this;
  }

  SP_FN T* data() { return values_; }
  SP_FN const T* data() const { return values_; }
  SP_FN T& operator[](int i) { return values_[i]; }
  SP_FN const T& operator[](int i) const { return values_[i]; }

 private:
  Memory memory_;
  T* values_;
};

template <class T, int N>
struct InPlace {
  static constexpr int size = N;
  static constexpr bool is_elsewhere = false;

  T values[N];

  SP_FN T* data() { return values; }
  SP_FN const T* data() const { return values; }
  SP_FN T& operator[](int i) { return values[i]; }
  SP_FN const T& operator[](int i) const { return values[i]; }
};

#if defined(__CUDACC__)

template <class T, int N, bool Cold>
struct OtherMemory {
  static constexpr bool is_needed = kHasTeam<T>;
  static constexpr int kWords = (N * sizeof(T) + 7) / 8;

  bool is_near;

  SP_FN T* take() { return reinterpret_cast<T*>(TeamMemory::take(kWords, Cold, is_near)); }
  SP_FN void give_back(T*) const { TeamMemory::give_back(kWords, is_near); }
};

#else

// A thread's stack has 8 MB, and a number up to 64 bytes. A tape copies states byte by byte, so
// there every state that a filter may have stays in place.
#if defined(SEQPOST_GRADIENT)
constexpr int kMostOnStack = 16384;
#else
constexpr int kMostOnStack = 4096;
#endif

template <class T, int N, bool Cold>
struct OtherMemory {
  static constexpr bool is_needed = N > kMostOnStack;

  static T* take() { return new T[N]; }
  static void give_back(T* values) { delete[] values; }
};

#endif

template <class T, int N, class Memory, bool = Memory::is_needed>
struct ScratchOf : InPlace<T, N> {};
template <class T, int N, class Memory>
struct ScratchOf<T, N, Memory, true> : Elsewhere<T, N, Memory> {};

}  // namespace detail

// N numbers, which a team shares. They start with no values.
template <class T, int N>
struct Scratch : detail::ScratchOf<T, N, detail::OtherMemory<T, N, false>> {};

// The same, for numbers that are read too seldom to deserve shared memory.
template <class T, int N>
struct ColdScratch : detail::ScratchOf<T, N, detail::OtherMemory<T, N, true>> {};

}  // namespace sp
