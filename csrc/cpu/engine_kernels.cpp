// The engine's kernels on the CPU. This file is built once for each vector level.
#include <vector>

#include "../core/chains.h"
#include "../core/climbing.h"
#include "../core/fitting.h"
#include "../core/hamiltonian.h"
#include "../core/importance.h"
#include "../core/metropolis.h"
#include "../core/moments.h"
#include "../core/prior_gradient.h"
#include "../core/refit.h"
#include "../core/resample.h"
#include "../core/slices.h"
#include "../core/training.h"

namespace sp::core {
namespace {

// As wide as leaves a band of sums in registers.
using Wide = Lanes<double, detail::kVecBytes == 64 ? 4 : 2>;
using WideFloats = Lanes<float, detail::kVecBytes == 64 ? 4 : 2>;
using Narrow = Lanes<double, 1>;

// One thread covers a whole group, and its lanes are summed from first to last.
struct SoloTeam {
  int first() const { return 0; }
  int step() const { return Narrow::width; }
  int rank() const { return 0; }
  int size() const { return 1; }
  void write(double* to, double value) const { *to = value; }

  double sum(const Narrow& x) const {
    double total = 0;
    for (int i = 0; i < Narrow::width; ++i) total += x.part[0][i];
    return total;
  }

  double max(const Narrow& x) const {
    double largest = -infinity;
    for (int i = 0; i < Narrow::width; ++i) {
      if (x.part[0][i] > largest) largest = x.part[0][i];
    }
    return largest;
  }

  template <class Term>
  std::uint64_t scan(std::uint64_t* out, int size, Term term) const {
    std::uint64_t total = 0;
    for (int n = 0; n < size; ++n) out[n] = total += term(n);
    return total;
  }
};

// Working space that is reused from tile to tile, and so stays in the L1 cache.
template <class T>
Rows<T, typename T::Real> scratch_for(const Mixture& mixture) {
  thread_local std::vector<T> rows;
  rows.resize(mixture.scratch_rows());
  return {reinterpret_cast<typename T::Real*>(rows.data()), T::width};
}

SP_LARGE_FN void prior_of_tile(const PriorArgs& args, std::int64_t tile) {
  for (std::int64_t p = tile * kTile; p < (tile + 1) * kTile; p += Wide::width) {
    evaluate_prior<Wide>(args, p);
  }
}

template <class T, bool IsGiven>
void propose_for_tile(const ProposeArgs& args, std::int64_t tile) {
  const double size = step_size(args, tile);
  const auto scratch = scratch_for<T>(args.mixture);
  for (std::int64_t p = tile * kTile; p < (tile + 1) * kTile; p += T::width) {
    propose<T, IsGiven>(args, p, size, scratch);
  }
  prior_of_tile(args.prior, tile);
}

// A mixture with frames is held in single precision.
template <bool IsGiven>
void propose_in_own_precision(const ProposeArgs& shared, std::int64_t tile) {
  const ProposeArgs args = for_slab(shared, tile * kTile);
  if (args.mixture.frames) return propose_for_tile<WideFloats, IsGiven>(args, tile);
  propose_for_tile<Wide, IsGiven>(args, tile);
}

void assign_for_tile(const AssignArgs& shared, std::int64_t tile) {
  const AssignArgs args = for_slab(shared, tile * kTile);
  const auto scratch = scratch_for<Wide>(args.mixture);
  for (std::int64_t p = tile * kTile; p < (tile + 1) * kTile; p += Wide::width) {
    assign<Wide>(args, p, scratch);
  }
}

}  // namespace

#define SP_KERNEL(name, Args, body)                                             \
  extern "C" __attribute__((visibility("default"))) void seqpost_engine_##name( \
      const void* shared, std::int64_t item) {                                  \
    const Args args = *static_cast<const Args*>(shared);                        \
    body;                                                                       \
  }

#define SP_TILE_KERNEL(name, Args, width, step)                                                  \
  SP_KERNEL(name, Args,                                                                          \
            SP_NO_UNROLL for (std::int64_t p = item * kTile; p < (item + 1) * kTile; p += width) \
                step)

#define SP_TEAM_KERNEL(name, Args) \
  SP_KERNEL(name, Args, SoloTeam team; name<Narrow>(args, int(item), team))

SP_KERNEL(prior, PriorArgs, prior_of_tile(args, item))
SP_TILE_KERNEL(absorb, AbsorbArgs, Wide::width, absorb<Wide>(args, p))
SP_KERNEL(propose, ProposeArgs, propose_in_own_precision<false>(args, item))
SP_KERNEL(propose_sobol, ProposeArgs, propose_in_own_precision<true>(args, item))
SP_TILE_KERNEL(sobol, SobolArgs, Wide::width, sobol_noise<Wide>(args, p))
SP_TILE_KERNEL(prior_gradient, PriorGradientArgs, Wide::width, prior_gradient<Wide>(args, p))
SP_TILE_KERNEL(leapfrog, LeapfrogArgs, Wide::width, leapfrog<Wide>(args, p))
SP_TILE_KERNEL(mix_flows, MixFlowsArgs, Wide::width, mix_flows<Wide>(args, p))
SP_TILE_KERNEL(search, SearchArgs, Wide::width, search<Wide>(args, p))
SP_KERNEL(refit, RefitArgs, refit(args, int(item)))
SP_TILE_KERNEL(accept, AcceptArgs, Wide::width, accept<Wide>(args, p))
SP_TILE_KERNEL(rebase, RebaseArgs, Wide::width, rebase<Wide>(args, p))
SP_TILE_KERNEL(keep, KeepArgs, Wide::width, keep<Wide>(args, p))
SP_KERNEL(assign, AssignArgs, assign_for_tile(args, item))
SP_TILE_KERNEL(sum_folds, FoldArgs, 1, sum_folds(args, int(p)))
SP_KERNEL(sum_slices, SliceSumArgs,
          for (int lane = 0; lane < kTile; lane += Narrow::width)
              sum_slices<Narrow>(args, int(item), lane))
SP_TILE_KERNEL(gather, GatherArgs, kTile, gather<kTile>(args, p))
SP_TEAM_KERNEL(weigh, WeighArgs)
SP_TEAM_KERNEL(moments, MomentArgs)
SP_TEAM_KERNEL(tally, TallyArgs)
SP_TEAM_KERNEL(scatter, ScatterArgs)
SP_TEAM_KERNEL(resample, ResampleArgs)
SP_TILE_KERNEL(carry, CarryArgs, kTile, carry<kTile>(args, p))
SP_TEAM_KERNEL(summarise, SummaryArgs)
SP_TEAM_KERNEL(temper, TemperArgs)
SP_TEAM_KERNEL(grow, FitArgs)
SP_TILE_KERNEL(pool, PoolArgs, Wide::width, pool<Wide>(args, p))
SP_KERNEL(pack_component, FitArgs, pack_component(args, int(item)))
SP_KERNEL(fit_component, FitArgs, fit_component(args, int(item)))
SP_KERNEL(pair_component, FitArgs, pair_component(args, int(item)))
SP_KERNEL(tidy, FitArgs, tidy(args, int(item)))
SP_KERNEL(aim, ClimbArgs, aim(args, int(item), 0, 1))
SP_KERNEL(climb, ClimbArgs, climb(args, int(item)))

}  // namespace sp::core
