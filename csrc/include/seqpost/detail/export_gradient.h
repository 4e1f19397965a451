// A model's gradient kernel. It is built apart from the others, and only when it is wanted, so a
// template that cannot be differentiated still serves as a model.
#pragma once

#include "gradient.h"

#if defined(__CUDACC__)

// One thread for each particle. Rows are read straight from global memory, by broadcast, since the
// reverse pass takes them out of order. Each thread has a slab of its own for its states and tape.
#define SP_GRADIENT_KERNEL(name)                                                \
  constexpr bool seqpost_wants_##name = sp::detail::is_wanted(#name);           \
  extern "C" __global__ void __launch_bounds__(sp::abi::kTile, 1)               \
      seqpost_##name##_gradient(const sp::abi::GradientArgs args) {             \
    sp::detail::gradient_of_thread<seqpost_wants_##name, seqpost_##name>(args); \
  }

namespace sp::detail {

template <bool Wanted, template <class> class Model>
SP_FN void gradient_of_thread([[maybe_unused]] abi::GradientArgs args) {
  if constexpr (Wanted) {
    using T = Lanes<double, 1>;
    static_assert(sizeof(Entry<T>) == sizeof(double) * abi::kTapeEntryWords);
    const std::int64_t thread = std::int64_t(blockIdx.x) * abi::kTile + threadIdx.x;
    const std::int64_t p =
        enter_slice<Model<T>, T>(args.model, blockIdx.x) * abi::kTile + threadIdx.x;
    gradient<T, Model>(args, CudaSource<T>(args.model, p).parameters(),
                       {static_cast<T*>(args.model.out) + p, args.model.layout.stride},
                       args.work + thread * args.work_words);
  }
}

}  // namespace sp::detail

#else

#define SP_GRADIENT_KERNEL(name)                                                  \
  SP_EXPORT void seqpost_##name##_gradient(const void* args, std::int64_t item) { \
    sp::detail::gradient_of_tile<sp::detail::is_wanted(#name), seqpost_##name>(   \
        static_cast<const sp::abi::GradientArgs*>(args), item);                   \
  }

namespace sp::detail {

template <bool Wanted, template <class> class Model>
void gradient_of_tile([[maybe_unused]] const abi::GradientArgs* shared,
                      [[maybe_unused]] std::int64_t item) {
  if constexpr (Wanted) {
    // A reverse pass holds twice as many values, so it has room for half as many vectors.
    using T = Lanes<double, (kInterleave<Model<Lanes<double, 1> > > > 1 ? 2 : 1)>;
    abi::GradientArgs args = *shared;
    const std::int64_t tile = enter_slice<Model<T>, T>(args.model, item);
    const int rows = args.model.parameter_count + 1;
    thread_local std::vector<T> work;
    work.resize(rows + args.work_words);
    for (std::int64_t p = tile * abi::kTile; p < (tile + 1) * abi::kTile; p += T::width) {
      T* sums = work.data();
      gradient<T, Model>(args, CpuSource<T>(args.model, p).parameters(), {sums, 1}, sums + rows);
      double* out = static_cast<double*>(args.model.out) + p;
      for (int i = 0; i < rows; ++i) store(out + i * args.model.layout.stride, sums[i]);
    }
  }
}

}  // namespace sp::detail

#endif
