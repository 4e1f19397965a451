// Hamiltonian chains that search for modes. Each has a step size and a diagonal mass matrix of its
// own, and tunes them as it goes, since chains in different modes share no scale. That spoils their
// invariance, but they only show where the modes are.
//
// The model's gradient comes between launches, and the engine's usual acceptance after the last.
#pragma once

#include "flow_args.h"
#include "rows.h"

namespace sp::core {

template <class T>
class SearchChain {
 public:
  SP_FN SearchChain(const SearchArgs& args, std::int64_t p)
      : dims_(args.dims),
        theta_(rows_at<T>(args.theta, args.layout, p)),
        gradient_(rows_at<T>(args.gradient, args.layout, p)),
        proposed_(rows_at<T>(args.proposed, args.layout, p)),
        sizes_(rows_at<T>(args.work, args.layout, p)),
        momentum_(sizes_.from(2)),
        scales_(momentum_.from(dims_)),
        own_gradient_(scales_.from(dims_)) {}

  // At a distance of about one from a normal's mean, the gradient is about its precision.
  SP_FN void start() const {
    sizes_.set(kTuned, kFirstSize);
    SP_NO_UNROLL for (int i = 0; i < dims_; ++i) {
      own_gradient_.set(i, force(i));
      scales_.set(i, 1 / sqrt(1 + abs(own_gradient_[i])));
    }
  }

  // Learns from the last trajectory, which left the SDs that it suggests in the momentum's rows.
  SP_FN void tune(const T& accepted) const {
    const auto is_taken = accepted > 0;
    sizes_.set(kTuned, min(sizes_[kTuned] * select(is_taken, kGrowth, kShrinkage), kLargestSize));
    SP_NO_UNROLL for (int i = 0; i < dims_; ++i) {
      // The scale goes a quarter of the way there, in logs.
      const T ratio = momentum_[i] / scales_[i];
      const auto is_usable = is_taken & (ratio > 0) & (ratio < infinity);
      scales_.set(i, scales_[i] * select(is_usable, sqrt(sqrt(ratio)), 1));
      own_gradient_.set(i, select(is_taken, force(i), own_gradient_[i]));
    }
  }

  // Draws the momentum and takes the first step. Returns the kinetic energy that it drew.
  SP_FN T set_out(Random<T> random) const {
    const T size = sizes_[kTuned] * (1 - 0.5 * random.uniform());
    sizes_.set(kJittered, size);
    T squares = 0;
    SP_NO_UNROLL for (int i = 0; i < dims_; ++i) {
      const T drawn = random.normal(), step = size * scales_[i];
      squares += drawn * drawn;
      momentum_.set(i, drawn + 0.5 * step * own_gradient_[i]);
      proposed_.set(i, theta_[i] + step * momentum_[i]);
    }
    return 0.5 * squares;
  }

  SP_FN void leap() const {
    SP_NO_UNROLL for (int i = 0; i < dims_; ++i) {
      const T step = sizes_[kJittered] * scales_[i];
      momentum_.add(i, step * force(i));
      proposed_.add(i, step * momentum_[i]);
    }
  }

  // Returns the last kinetic energy. A normal's variance is its change in x over that in gradient.
  SP_FN T arrive() const {
    T squares = 0;
    SP_NO_UNROLL for (int i = 0; i < dims_; ++i) {
      squares += square(momentum_[i] + 0.5 * sizes_[kJittered] * scales_[i] * force(i));
      momentum_.set(i, sqrt(abs((proposed_[i] - theta_[i]) / (force(i) - own_gradient_[i]))));
    }
    return 0.5 * squares;
  }

 private:
  enum SizeRow { kTuned, kJittered };

  static constexpr double kFirstSize = 0.3;
  // These two balance where 78% of the trajectories are accepted.
  static constexpr double kGrowth = 1.3;
  static constexpr double kShrinkage = 0.4;
  // A leapfrog step is unstable beyond two SDs.
  static constexpr double kLargestSize = 2;

  SP_FN T force(int i) const { return select(abs(gradient_[i]) < infinity, gradient_[i], 0); }

  int dims_;
  Rows<T, const double> theta_, gradient_;
  Rows<T> proposed_, sizes_, momentum_, scales_, own_gradient_;
};

template <class T>
SP_FN void search(const SearchArgs& args, std::int64_t p) {
  const SearchChain<T> chain(args, p);
  const auto correction = rows_at<T>(args.log_correction, args.layout, p);
  if (args.stage == SearchStage::middle) {
    chain.leap();
  } else if (args.stage == SearchStage::last) {
    correction.add(0, -chain.arrive());
  } else {
    args.stage == SearchStage::start ? chain.start() : chain.tune(load<T>(args.accepted + p));
    correction.set(0, chain.set_out(random_at<T>(args.stream, args.layout, p)));
  }
}

}  // namespace sp::core
