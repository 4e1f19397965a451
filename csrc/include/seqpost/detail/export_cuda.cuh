// A model's kernels on a GPU, in one of two layouts.
//
// Usually each particle has a thread, with its state in registers, and a block is one tile of 64.
// Groups are padded to whole tiles, so no thread needs a guard, and even a small run spreads over
// all the multiprocessors. A model with large matrices has a block for each particle instead.
#pragma once

#include "model_loops.h"

namespace sp::detail {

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

  // The block fetches the rows once; each thread then reads them by broadcast. A team keeps its
  // shared memory for its matrices, which it reads far more often.
  SP_FN const Real* stage(int first, int& count) const {
    const Real* from = static_cast<const Real*>(args_.rows) + std::int64_t(first) * args_.columns;
    if (kHasTeam<T>) return from;
    if (count > args_.staged_rows) count = args_.staged_rows;
    Real* staged = reinterpret_cast<Real*>(shared_bytes);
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

// Calls work(p) for each of a team's particles, since a launch may have fewer blocks than those.
template <class Work>
SP_FN void each_particle_of_team(const abi::ModelArgs& args, Work work) {
  TeamMemory::open(args.team);
  const int slots = args.layout.groups * args.layout.pitch;
  SP_NO_UNROLL for (int p = blockIdx.x; p < slots; p += gridDim.x) work(p);
}

template <bool IsBuilt, template <class> class Model>
constexpr bool kRunsInTeams = false;
template <template <class> class Model>
constexpr bool kRunsInTeams<true, Model> = kRoom<Model<Lanes<double, 1>>>.usual > 0;

template <bool IsBuilt, template <class> class Model>
constexpr int kBlockThreads = kRunsInTeams<IsBuilt, Model> ? abi::kMostTeamThreads : abi::kTile;

template <bool IsBuilt, template <class> class Model, class Real, Job job>
SP_FN void run_thread([[maybe_unused]] abi::ModelArgs args) {
  if constexpr (kRunsInTeams<IsBuilt, Model>) {
    using T = Lanes<Real, 1, true>;
    each_particle_of_team(args, [&](int p) SP_LAMBDA {
      abi::ModelArgs own = args;
      enter_item<job, Model<T>, T>(own, p / abi::kTile);
      CudaSource<T> source(own, p);
      run_job<job, Model<T>, T>(own, source, p);
    });
  } else if constexpr (IsBuilt) {
    using T = Lanes<Real, 1>;
    const std::int64_t tile = enter_item<job, Model<T>, T>(args, blockIdx.x);
    const std::int64_t p = tile * abi::kTile + threadIdx.x;
    CudaSource<T> source(args, p);
    run_job<job, Model<T>, T>(args, source, p);
  }
}

}  // namespace sp::detail

// Asking for just one resident block keeps ptxas from spilling to make room for more.
#define SP_KERNEL(name, suffix, Real, job)                                           \
  constexpr bool seqpost_wants_##name##_##suffix =                                   \
      sp::detail::is_built<sp::detail::is_wanted(#name), seqpost_##name, Real>();    \
  constexpr int seqpost_threads_##name##_##suffix =                                  \
      sp::detail::kBlockThreads<seqpost_wants_##name##_##suffix, seqpost_##name>;    \
  extern "C" __global__ void __launch_bounds__(seqpost_threads_##name##_##suffix, 1) \
      seqpost_##name##_##suffix(const sp::abi::ModelArgs args) {                     \
    sp::detail::run_thread<seqpost_wants_##name##_##suffix, seqpost_##name, Real,    \
                           sp::detail::Job::job>(args);                              \
  }

// The CPU build of the same source describes the model.
#define SP_DESCRIBE(name)
