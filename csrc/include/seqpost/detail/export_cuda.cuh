// A model's kernels on a GPU: one thread per particle, with its state in registers.
//
// Blocks are one tile of 64 threads. Groups are padded to whole tiles, so no thread needs a guard,
// and even a small run spreads over all the multiprocessors.
#pragma once

#include "model_loops.h"

namespace sp::detail {

extern __shared__ __align__(8) unsigned char staged_bytes[];

template <class T>
class CudaSource {
 public:
  using Real = typename T::Real;

  SP_FN CudaSource(const abi::ModelArgs& args, std::int64_t p) : args_(args), p_(p) {}

  // Neighbouring threads read neighbouring addresses, so rereading parameters is coalesced.
  SP_FN Parameters<T> parameters() const {
    return {static_cast<const Real*>(args_.parameters) + p_, args_.layout.stride,
            args_.parameter_count};
  }

  // The block fetches the rows once; each thread then reads them by broadcast.
  SP_FN const Real* stage(int first, int& count) const {
    if (count > args_.staged_rows) count = args_.staged_rows;
    const Real* from = static_cast<const Real*>(args_.rows) + std::int64_t(first) * args_.columns;
    Real* staged = reinterpret_cast<Real*>(staged_bytes);
    __syncthreads();  // The previous rows may still be in use.
    SP_NO_UNROLL for (int i = threadIdx.x; i < count * args_.columns; i += abi::kTile) {
      staged[i] = from[i];
    }
    __syncthreads();
    return staged;
  }

 private:
  const abi::ModelArgs& args_;
  std::int64_t p_;
};

template <bool IsBuilt, template <class> class Model, class Real, Job job>
SP_FN void run_thread([[maybe_unused]] abi::ModelArgs args) {
  if constexpr (IsBuilt) {
    using T = Lanes<Real, 1>;
    const std::int64_t tile = enter_item<job, Model<T>, T>(args, blockIdx.x);
    const std::int64_t p = tile * abi::kTile + threadIdx.x;
    CudaSource<T> source(args, p);
    run_job<job, Model<T>, T>(args, source, p);
  }
}

}  // namespace sp::detail

// Asking for just one resident block keeps ptxas from spilling to make room for more.
#define SP_KERNEL(name, suffix, Real, job)                                        \
  constexpr bool seqpost_wants_##name##_##suffix =                                \
      sp::detail::is_built<sp::detail::is_wanted(#name), seqpost_##name, Real>(); \
  extern "C" __global__ void __launch_bounds__(sp::abi::kTile, 1)                 \
      seqpost_##name##_##suffix(const sp::abi::ModelArgs args) {                  \
    sp::detail::run_thread<seqpost_wants_##name##_##suffix, seqpost_##name, Real, \
                           sp::detail::Job::job>(args);                           \
  }

// The CPU build of the same source describes the model.
#define SP_DESCRIBE(name)
