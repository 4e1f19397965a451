// What the kernels that learn proposals are given. docs/method.md describes the method.
//
// These kernels take slabs whose groups have no padding, so a slab's particles lie side by side.
#pragma once

#include "kernel_args.h"

namespace sp::core {

// Those of the learner's rules that the kernels follow. particles/rules.py explains each.
struct FitRules {
  double most_fitting_variance, chain_variance, most_emphasis, least_excess;
  double longest_step, least_share, defensive_share;
  int em_steps, new_components, most_components;
};

// One mixture that is being fitted. A target has one for each fold of its groups.
struct Fit {
  double log_constant;
  double total_weight;  // of the draws that it is being fitted to
  int dof;
  // Without the defensive component: now, and before this fit added any.
  int components, components_before;
};

// A component is these numbers, then its mean, and then the lower Cholesky factor of its scale.
enum ComponentColumn { kWeight, kIsNegligible, kPartner, kMergeCost, kComponentColumns };

// All the mixtures that are being fitted, each with room for `capacity` components.
struct Fits {
  Fit* fits;
  Mixture* mixtures;  // the same, as the other kernels read them
  double* tables;
  double* components;
  double* before;  // the components as they were before EM
  double* work;    // two squares for each component
  std::int64_t table_size;
  int dims, capacity, folds;

  SP_BOTH std::int64_t square() const { return std::int64_t(dims) * dims; }
  SP_BOTH std::int64_t component_size() const { return kComponentColumns + dims + square(); }
  SP_BOTH std::int64_t place(int fit, int c) const { return std::int64_t(fit) * capacity + c; }
};

// Each work item is one fit, or one of its first `components`, or in `grow` a team for one fit.
struct FitArgs {
  Layout layout;
  Slabs slabs;
  Stream stream;
  Fits fits;
  FitRules rules;
  const double* theta;
  const double* log_weights;
  const double* log_chances;  // of becoming the centre of a new component
  double* keys;
  double *sums, *squares;  // of `scatter`
  int components, side;
  int is_last_step;  // of EM, so that the fit is shrunk and has its defensive component
};

// A slab's summary is these numbers, and then the logs of its largest weights in no order.
enum SummaryColumn { kLogMean, kLogMeanSquare, kPower, kLogMeanTempered, kSummaryColumns };

// The log weights are `added` plus `also_added` less `subtracted`, of which the last two may be
// null.
struct SummaryArgs {
  Layout layout;
  Slabs slabs;
  FitRules rules;
  const double *added, *also_added, *subtracted;
  double* log_weights;
  std::uint64_t* places;
  double* out;
  int tail;
};

struct PoolArgs {
  Layout layout;
  Slabs slabs;
  Stream stream;
  FitRules rules;
  const double* summaries;
  const double* chains;
  double* fresh;
  const double* log_densities;  // the mixture's, at the chains and (a row on) at the fresh draws
  double* log_weights;
  double* log_chances;
  int dims, tail;
};

// out[slab] is the new power, and then the log of each group's mean weight.
struct TemperArgs {
  Layout layout;
  Slabs slabs;
  const double* log_likelihood;
  double* log_weights;
  double* out;
  double most_variance;
};

// A climb is at a point with this log density, to which its last step added `gain`.
struct Climb {
  double value, gain;
  int idle_steps;
  int is_measuring;  // whether its next points are about that point, with no step to try
};

// The vectors that a climb keeps. A square root of minus the inverse Hessian follows, by columns.
enum ClimbVector { kAt, kDirection, kLastStep, kLastGradient, kGradient, kChange, kClimbVectors };

// A line search tries this many lengths at once.
constexpr int kStepLengths = 8;
// A climb is over after this many idle steps in a row.
constexpr int kMostIdleSteps = 3;

// Where the points of one climb that is at work begin.
struct ClimbPlace {
  int climb, first_slot;
};

struct ClimbArgs {
  Layout layout;
  const ClimbPlace* places;
  Climb* climbs;
  double* vectors;
  double* cloud;
  double difference_step;  // as a share of the local standard deviation
  double least_gain;       // of a step that is not idle
  int dims;

  SP_BOTH int points() const { return kStepLengths + 2 * dims; }
  SP_BOTH std::int64_t size() const { return std::int64_t(kClimbVectors + dims) * dims; }
};

}  // namespace sp::core
