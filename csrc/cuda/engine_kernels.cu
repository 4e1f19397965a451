// The engine's CUDA kernels. The arithmetic is in core/, shared with the CPU; what is here is how
// the work is laid over threads.
#include "../core/hamiltonian.h"
#include "../core/importance.h"
#include "../core/metropolis.h"
#include "../core/moments.h"
#include "../core/prior_gradient.h"
#include "../core/refit.h"
#include "../core/resample.h"
#include "../core/slices.h"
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
template <class Real, bool IsGiven>
SP_FN void propose_for_thread(const ProposeArgs& args) {
  using T = Lanes<Real, 1>;
  propose<T, IsGiven>(args, particle(), step_size(args, particle()),
                      rows_at<T>(reinterpret_cast<Real*>(args.scratch), args.layout, particle()));
  evaluate_prior<Scalar>(args.prior, particle());
}

SP_KERNEL(kTile) seqpost_engine_propose(const ProposeArgs args) {
  propose_for_thread<double, false>(args);
}

SP_KERNEL(kTile) seqpost_engine_propose_narrow(const ProposeArgs args) {
  propose_for_thread<float, false>(args);
}

SP_KERNEL(kTile) seqpost_engine_propose_sobol(const ProposeArgs args) {
  propose_for_thread<double, true>(args);
}

SP_KERNEL(kTile) seqpost_engine_propose_sobol_narrow(const ProposeArgs args) {
  propose_for_thread<float, true>(args);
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

SP_KERNEL(kTile) seqpost_engine_accept(const AcceptArgs args) { accept<Scalar>(args, particle()); }

SP_KERNEL(kTile) seqpost_engine_rebase(const RebaseArgs args) { rebase<Scalar>(args, particle()); }

SP_KERNEL(kTile) seqpost_engine_keep(const KeepArgs args) { keep<Scalar>(args, particle()); }

SP_KERNEL(kTile) seqpost_engine_assign(const AssignArgs args) {
  assign<Scalar>(args, particle(), rows_at<Scalar>(args.scratch, args.layout, particle()));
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

}  // namespace sp::core
