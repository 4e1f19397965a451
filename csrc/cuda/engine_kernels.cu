// The engine's CUDA kernels. The arithmetic is in core/, shared with the CPU; what is here is how
// the work is laid over threads.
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
#include "block_team.cuh"

namespace sp::core {

#define SP_KERNEL(threads) extern "C" __global__ void __launch_bounds__(threads, 1)

// One thread per particle, in blocks of one tile. A tile never spans two groups, so a block shares
// one fold's mixture and reads it by broadcast. Groups are padded, so no thread needs a guard.

SP_FN std::int64_t particle() { return std::int64_t(blockIdx.x) * kTile + threadIdx.x; }

SP_KERNEL(kTile) seqpost_engine_prior(const PriorArgs args) {
  evaluate_prior<Scalar>(args, particle());
}

SP_KERNEL(kTile) seqpost_engine_absorb(const AbsorbArgs args) { absorb<Scalar>(args, particle()); }

// The number of parameters is known only at run time, so working space is in global rows, where
// accesses are coalesced, and not in local arrays.
// A tile's floats lie within its own doubles, since the next tile may work in the other precision.
template <class Real, bool IsGiven>
SP_FN void propose_for_thread(const ProposeArgs& args) {
  using T = Lanes<Real, 1>;
  Real* tile = reinterpret_cast<Real*>(args.scratch + std::int64_t(blockIdx.x) * kTile);
  const std::int64_t stride = args.layout.stride * (sizeof(double) / sizeof(Real));
  propose<T, IsGiven>(args, particle(), step_size(args, particle()), {tile + threadIdx.x, stride});
}

// A mixture with frames is held in single precision.
template <bool IsGiven>
SP_FN void propose_in_own_precision(const ProposeArgs& args) {
  if (args.mixture.frames) {
    propose_for_thread<float, IsGiven>(args);
  } else {
    propose_for_thread<double, IsGiven>(args);
  }
  evaluate_prior<Scalar>(args.prior, particle());
}

SP_KERNEL(kTile) seqpost_engine_propose(const ProposeArgs args) {
  propose_in_own_precision<false>(for_slab(args, particle()));
}

SP_KERNEL(kTile) seqpost_engine_propose_sobol(const ProposeArgs args) {
  propose_in_own_precision<true>(for_slab(args, particle()));
}

SP_KERNEL(kTile) seqpost_engine_sobol(const SobolArgs args) {
  sobol_noise<Scalar>(args, particle());
}

SP_KERNEL(kTile) seqpost_engine_prior_gradient(const PriorGradientArgs args) {
  prior_gradient<Scalar>(args, particle());
}

SP_KERNEL(kTile) seqpost_engine_leapfrog(const LeapfrogArgs args) {
  leapfrog<Scalar>(args, particle());
}

SP_KERNEL(kTile) seqpost_engine_mix_flows(const MixFlowsArgs args) {
  mix_flows<Scalar>(args, particle());
}

SP_KERNEL(kTile) seqpost_engine_search(const SearchArgs args) { search<Scalar>(args, particle()); }

SP_KERNEL(kTile) seqpost_engine_accept(const AcceptArgs args) { accept<Scalar>(args, particle()); }

SP_KERNEL(kTile) seqpost_engine_rebase(const RebaseArgs args) { rebase<Scalar>(args, particle()); }

SP_KERNEL(kTile) seqpost_engine_keep(const KeepArgs args) { keep<Scalar>(args, particle()); }

SP_KERNEL(kTile) seqpost_engine_assign(const AssignArgs args) {
  assign<Scalar>(for_slab(args, particle()), particle(),
                 rows_at<Scalar>(args.scratch, args.layout, particle()));
}

SP_KERNEL(kTile) seqpost_engine_gather(const GatherArgs args) { gather<1>(args, particle()); }

SP_KERNEL(kTile) seqpost_engine_sum_slices(const SliceSumArgs args) {
  sum_slices<Scalar>(args, blockIdx.x, threadIdx.x);
}

// One thread per entry of the result, adding the groups in order.
SP_KERNEL(kTile) seqpost_engine_sum_folds(const FoldArgs args) { sum_folds(args, int(particle())); }

// A block of one thread per component. Its small factorisation would otherwise wait on the host.
SP_KERNEL(kTile) seqpost_engine_refit(const RefitArgs args) { refit(args, blockIdx.x); }

// One block per group, striding over its particles, so a group may have any size and no result
// needs a second kernel or an atomic.

SP_KERNEL(kTeamThreads) seqpost_engine_weigh(const WeighArgs args) {
  BlockTeam team;
  weigh<Scalar>(args, blockIdx.x, team);
}

SP_KERNEL(kTeamThreads) seqpost_engine_resample(const ResampleArgs args) {
  BlockTeam team;
  resample<Scalar>(args, blockIdx.x, team);
}

// One block per group and row.
SP_KERNEL(kTeamThreads) seqpost_engine_moments(const MomentArgs args) {
  BlockTeam team;
  moments<Scalar>(args, blockIdx.x, team);
}

SP_KERNEL(kTeamThreads) seqpost_engine_tally(const TallyArgs args) {
  BlockTeam team;
  tally<Scalar>(args, blockIdx.x, team);
}

// One block per group, component and band of the matrix.
SP_KERNEL(kTeamThreads) seqpost_engine_scatter(const ScatterArgs args) {
  BlockTeam team;
  scatter<Scalar>(args, blockIdx.x, team);
}

SP_KERNEL(kTile) seqpost_engine_carry(const CarryArgs args) { carry<1>(args, particle()); }

SP_KERNEL(kTile) seqpost_engine_pool(const PoolArgs args) { pool<Scalar>(args, particle()); }

// One block per slab, or per fold of one.

SP_KERNEL(kTeamThreads) seqpost_engine_summarise(const SummaryArgs args) {
  BlockTeam team;
  summarise<Scalar>(args, blockIdx.x, team);
}

SP_KERNEL(kTeamThreads) seqpost_engine_temper(const TemperArgs args) {
  BlockTeam team;
  temper<Scalar>(args, blockIdx.x, team);
}

SP_KERNEL(kTeamThreads) seqpost_engine_grow(const FitArgs args) {
  BlockTeam team;
  grow<Scalar>(args, blockIdx.x, team);
}

// A block of one thread per component, mixture or climb. Their matrices are small, and would
// otherwise wait on the host.

SP_KERNEL(kTile) seqpost_engine_pack_component(const FitArgs args) {
  pack_component(args, blockIdx.x);
}

SP_KERNEL(kTile) seqpost_engine_fit_component(const FitArgs args) {
  fit_component(args, blockIdx.x);
}

SP_KERNEL(kTile) seqpost_engine_pair_component(const FitArgs args) {
  pair_component(args, blockIdx.x);
}

SP_KERNEL(kTile) seqpost_engine_tidy(const FitArgs args) { tidy(args, blockIdx.x); }

SP_KERNEL(kTile) seqpost_engine_climb(const ClimbArgs args) { climb(args, blockIdx.x); }

// One block per climb, whose threads write neighbouring points.
SP_KERNEL(kTile) seqpost_engine_aim(const ClimbArgs args) {
  aim(args, blockIdx.x, threadIdx.x, kTile);
}

}  // namespace sp::core
