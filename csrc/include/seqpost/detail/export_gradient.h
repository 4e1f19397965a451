// A model's gradient kernel. It is built apart from the others, and only when it is wanted, so a
// template that cannot be differentiated still serves as a model.
#pragma once

#include "gradient.h"

namespace sp::detail {

// Narrows `args` to a work item's slice of the observations and of the tables, and returns its
// tile.
template <class Model, class T>
SP_FN std::int64_t enter_gradient_slice(abi::GradientArgs& args, std::int64_t item) {
  const Item own = enter_slice<Model, T>(args.model, item);
  const std::int64_t first = std::int64_t(own.slice) * args.model.parameter_count;
  if (args.slots) args.slots += first;
  if (args.touched) args.touched += first;
  return own.tile;
}

#if defined(__CUDACC__)

template <bool Wanted, template <class> class Model>
constexpr bool kGradientRunsInTeams = false;
template <template <class> class Model>
constexpr bool kGradientRunsInTeams<true, Model> = kHasTeamGradient<Model<Lanes<double, 1>>>;

// The engine has cleared the rows of a sliced launch, and a search for `touched` has only one.
template <class T, template <class> class Model>
SP_FN void gradient_of_particle(const abi::GradientArgs& args, std::int64_t p, double* work) {
  const bool is_whole = !args.slots && !args.touched;
  const int count = args.model.parameter_count;
  const GradientRows<T> rows{static_cast<T*>(args.model.out) + p, args.model.slices.out_stride,
                             args.slots, args.touched};
  if (is_whole) for_each<T>(count, [&](int i) SP_LAMBDA { rows[i] = 0; });
  const int needed =
      gradient<T, Model>(args, CudaSource<T>(args.model, p).parameters(), rows, work);
  if (is_whole) set(rows[count], needed);
}

// Rows are read straight from global memory, by broadcast, since the reverse pass takes them out
// of order. Each thread, or each team, has a slab of its own for its states and tape.
template <bool Wanted, template <class> class Model>
SP_FN void gradient_of_thread([[maybe_unused]] abi::GradientArgs args) {
  if constexpr (kGradientRunsInTeams<Wanted, Model>) {
    each_particle_of_team(args.model, [&](int p) SP_LAMBDA {
      gradient_of_particle<Lanes<double, 1, true>, Model>(args, p,
                                                          args.work + blockIdx.x * args.work_words);
    });
  } else if constexpr (Wanted) {
    using T = Lanes<double, 1>;
    static_assert(sizeof(Entry<T>) == sizeof(double) * abi::kTapeEntryWords);
    const std::int64_t thread = std::int64_t(blockIdx.x) * blockDim.x + threadIdx.x;
    const std::int64_t tile = enter_gradient_slice<Model<T>, T>(args, blockIdx.x);
    // A search for `touched` has blocks of one thread. Each throws its sums into a word of its own.
    if (args.touched) args.model.out = static_cast<double*>(args.model.out) + thread;
    gradient_of_particle<T, Model>(args, tile * abi::kTile + threadIdx.x,
                                   args.work + thread * args.work_words);
  }
}

#define SP_GRADIENT_KERNEL(name)                                                \
  constexpr bool seqpost_wants_##name = sp::detail::is_wanted(#name);           \
  constexpr int seqpost_threads_##name =                                        \
      sp::detail::kGradientRunsInTeams<seqpost_wants_##name, seqpost_##name>    \
          ? sp::abi::kMostTeamThreads                                           \
          : sp::abi::kTile;                                                     \
  extern "C" __global__ void __launch_bounds__(seqpost_threads_##name, 1)       \
      seqpost_##name##_gradient(const sp::abi::GradientArgs args) {             \
    sp::detail::gradient_of_thread<seqpost_wants_##name, seqpost_##name>(args); \
  }

#else

// The sums are kept side by side, in the cache, and only then stored in their rows.
template <bool Wanted, template <class> class Model>
void gradient_of_tile([[maybe_unused]] const abi::GradientArgs* shared,
                      [[maybe_unused]] std::int64_t item) {
  if constexpr (Wanted) {
    // A reverse pass holds twice as many values, so it has room for half as many vectors.
    using T = Lanes<double, (kInterleave<Model<Lanes<double, 1>>> > 1 ? 2 : 1)>;
    abi::GradientArgs args = *shared;
    const std::int64_t tile = enter_gradient_slice<Model<T>, T>(args, item);
    const int count = args.model.parameter_count;
    const std::int64_t stride = args.model.slices.out_stride;
    thread_local std::vector<T> work;
    work.resize(count + args.work_words);
    for (std::int64_t p = tile * abi::kTile; p < (tile + 1) * abi::kTile; p += T::width) {
      T* sums = work.data();
      for (int i = 0; i < count; ++i) sums[i] = 0;
      // A few chains of a costly model should not cost a whole tile.
      const bool is_padding = p % args.model.layout.pitch >= args.model.layout.particles;
      const int needed = is_padding
                             ? 0
                             : gradient<T, Model>(args, CpuSource<T>(args.model, p).parameters(),
                                                  {sums, 1, nullptr, args.touched}, sums + count);
      if (args.touched) return;
      double* out = static_cast<double*>(args.model.out) + p;
      for (int i = 0; i < count; ++i) {
        const int row = args.slots ? args.slots[i] : i;
        if (row >= 0) store(out + row * stride, sums[i]);
      }
      if (!args.slots) store(out + count * stride, T(needed));
    }
  }
}

#define SP_GRADIENT_KERNEL(name)                                                  \
  SP_EXPORT void seqpost_##name##_gradient(const void* args, std::int64_t item) { \
    sp::detail::gradient_of_tile<sp::detail::is_wanted(#name), seqpost_##name>(   \
        static_cast<const sp::abi::GradientArgs*>(args), item);                   \
  }

#endif

}  // namespace sp::detail
