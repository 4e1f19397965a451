// A model's entry points on the CPU: each call takes one tile, a vector lane per particle.
#pragma once

#include <vector>

#include "model_loops.h"

#define SP_EXPORT extern "C" __attribute__((visibility("default")))

namespace sp::detail {

// Copies the parameters side by side, so that a model that rereads them stays in the L1 cache.
template <class T>
class CpuSource {
 public:
  using Real = typename T::Real;

  CpuSource(const abi::ModelArgs& args, std::int64_t p) : args_(args) {
    thread_local std::vector<T> buffer;
    buffer.resize(args.parameter_count);
    const Real* from = static_cast<const Real*>(args.parameters) + p;
    for (int i = 0; i < args.parameter_count; ++i)
      buffer[i] = load<T>(from + i * args.layout.stride);
    parameters_ = reinterpret_cast<const Real*>(buffer.data());
  }

  SP_FN Parameters<T> parameters() const { return {parameters_, T::width, args_.parameter_count}; }
  SP_FN const Real* stage(int first, int&) const {
    return static_cast<const Real*>(args_.rows) + std::int64_t(first) * args_.columns;
  }

 private:
  const abi::ModelArgs& args_;
  const Real* parameters_;
};

template <class Model>
constexpr int kInterleave = 2;
template <class Model>
  requires requires { Model::interleave; }
constexpr int kInterleave<Model> = Model::interleave;

template <bool Wanted, template <class> class Model, class Real, Job job>
void run_tile([[maybe_unused]] const abi::ModelArgs* shared, [[maybe_unused]] std::int64_t item) {
  if constexpr (is_built<Wanted, Model, Real>()) {
    constexpr int interleave = kInterleave<Model<Lanes<Real, 1>>>;
    static_assert(interleave == 1 || interleave == 2 || interleave == 4,
                  "interleave must be 1, 2 or 4");
    using T = Lanes<Real, job == Job::likelihood || job == Job::interest ? interleave : 1>;
    // A copy cannot alias the stores, so it stays in registers.
    abi::ModelArgs args = *shared;
    const std::int64_t tile = enter_item<job, Model<T>, T>(args, item);
    SP_NO_UNROLL for (int lane = 0; lane < abi::kTile; lane += T::width) {
      const std::int64_t p = tile * abi::kTile + lane;
      // A DSGE model's solution at one point should not cost a whole tile. The engine has cleared
      // these outputs.
      if (job == Job::interest && p % args.layout.pitch >= args.layout.particles) break;
      CpuSource<T> source(args, p);
      run_job<job, Model<T>, T>(args, source, p);
    }
  }
}

template <template <class> class Model>
void describe(abi::ModelInfo* info) {
  using T = Lanes<double, 1>;
  using Own = Model<T>;
  *info = {abi::kVersion,     kStates<Own, T>, kFunctions<Own>,      kHasCdf<Own>,
           kHasSimulate<Own>, kOutcomes<Own>,  kHasClosedForm<Own>,  kConvertsState<Own>,
           kRoom<Own>.usual,  kRoom<Own>.most, kHasTeamGradient<Own>};
}

}  // namespace sp::detail

#define SP_KERNEL(name, suffix, Real, job)                                                   \
  SP_EXPORT void seqpost_##name##_##suffix(const void* args, std::int64_t item) {            \
    sp::detail::run_tile<sp::detail::is_wanted(#name), seqpost_##name, Real,                 \
                         sp::detail::Job::job>(static_cast<const sp::abi::ModelArgs*>(args), \
                                               item);                                        \
  }

#define SP_DESCRIBE(name)                                          \
  SP_EXPORT void seqpost_##name##_info(sp::abi::ModelInfo* info) { \
    sp::detail::describe<seqpost_##name>(info);                    \
  }
