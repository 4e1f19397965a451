// Reductions and prefix sums across a block, by warp shuffles in a fixed order. There are no
// atomics, so a result has the same bits on every run.
#pragma once

#include "../core/rows.h"

namespace sp::core {

using Scalar = Lanes<double, 1>;

constexpr int kWarp = 32;
constexpr int kWarps = kTeamThreads / kWarp;
constexpr unsigned kWholeWarp = 0xffffffffu;

// Every thread of the block must make each call.
class BlockTeam {
 public:
  SP_FN int rank() const { return threadIdx.x; }
  SP_FN int size() const { return kTeamThreads; }
  SP_FN int first() const { return rank(); }
  SP_FN int step() const { return size(); }

  SP_FN void write(double* to, double value) const {
    if (rank() == 0) *to = value;
  }

  SP_FN double sum(const Scalar& x) const {
    return reduce(x.part[0], [](double a, double b) { return a + b; });
  }

  SP_FN double max(const Scalar& x) const {
    return reduce(x.part[0], [](double a, double b) { return ::fmax(a, b); });
  }

  // out[n] = term(0) + ... + term(n), a block's width at a time. Returns the total, and leaves
  // `out` and all earlier writes visible to the whole block.
  template <class Term>
  SP_FN std::uint64_t scan(std::uint64_t* out, int count, Term term) const {
    __shared__ unsigned long long warp_totals[kWarps];
    const int lane = rank() % kWarp, warp = rank() / kWarp;
    unsigned long long carried = 0;
    for (int start = 0; start < count; start += kTeamThreads) {
      const int n = start + rank();
      unsigned long long running = n < count ? term(n) : 0;
      SP_UNROLL for (int distance = 1; distance < kWarp; distance *= 2) {
        const unsigned long long before = __shfl_up_sync(kWholeWarp, running, distance);
        if (lane >= distance) running += before;
      }
      if (lane == kWarp - 1) warp_totals[warp] = running;
      __syncthreads();
      SP_UNROLL for (int w = 0; w < kWarps; ++w) {
        if (w == warp && n < count) out[n] = carried + running;
        carried += warp_totals[w];
      }
      __syncthreads();
    }
    return carried;
  }

 private:
  // Every thread gets the result.
  template <class Combine>
  SP_FN double reduce(double value, Combine combine) const {
    __shared__ double warp_results[kWarps];
    SP_UNROLL for (int distance = kWarp / 2; distance > 0; distance /= 2) {
      value = combine(value, __shfl_down_sync(kWholeWarp, value, distance));
    }
    if (rank() % kWarp == 0) warp_results[rank() / kWarp] = value;
    __syncthreads();
    value = warp_results[0];
    SP_UNROLL for (int w = 1; w < kWarps; ++w) value = combine(value, warp_results[w]);
    __syncthreads();  // The next reduction overwrites warp_results.
    return value;
  }
};

}  // namespace sp::core
