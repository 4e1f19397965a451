// BFGS from many starts at once, with one evaluation of the density for each iteration.
//
// Each climb keeps a square root of minus its inverse Hessian, and differences are taken along that
// root's columns. So no step depends on the parameters' units. A gradient or a step is "local" when
// it is in those coordinates, where the Hessian is about minus the identity.
//
// An iteration's points are a line search, and the differences about the end of the full step. If
// that step does well, its gradient is then at hand. If not, the next iteration measures one.
#pragma once

#include "learning_args.h"
#include "rows.h"

namespace sp::core {

// The full step comes first.
SP_FN double step_length(int trial) {
  return trial < 3 ? 1 << trial : trial == 3 ? 0.5 : 0.2 / double(1 << (3 * (trial - 4)));
}

struct ClimbAt {
  Climb& climb;
  double* vectors;
  double* points;
  int dims;

  SP_FN ClimbAt(const ClimbArgs& args, int item)
      : climb(args.climbs[args.places[item].climb]),
        vectors(args.vectors + args.places[item].climb * args.size()),
        points(args.cloud + args.places[item].first_slot),
        dims(args.dims) {}

  SP_FN double* operator[](ClimbVector vector) const { return vectors + vector * dims; }
  SP_FN double* column(int j) const { return vectors + std::int64_t(kClimbVectors + j) * dims; }

  // out = root x.
  SP_FN void multiply(const double* x, double* out) const {
    for (int i = 0; i < dims; ++i) out[i] = 0;
    SP_NO_UNROLL for (int j = 0; j < dims; ++j) {
      for (int i = 0; i < dims; ++i) out[i] += column(j)[i] * x[j];
    }
  }
};

// Writes a climb's next points. `threads` share them, of which this is number `rank`.
SP_FN void aim(const ClimbArgs& args, int item, int rank, int threads) {
  const ClimbAt at(args, item);
  SP_NO_UNROLL for (int i = 0; i < args.dims; ++i) {
    double* row = at.points + i * args.layout.stride;
    const double here = at[kAt][i], step = at.climb.is_measuring ? 0 : at[kDirection][i];
    SP_NO_UNROLL for (int point = rank; point < args.points(); point += threads) {
      const int side = point - kStepLengths;
      row[point] =
          side < 0
              ? here + step_length(point) * step
              : here + step + (side % 2 ? -1 : 1) * args.difference_step * at.column(side / 2)[i];
    }
  }
}

// Takes the local gradient from the differences, and rescales the columns that they show to be far
// out, since far from a peak the curvature changes faster than BFGS learns.
template <class Density>
SP_FN void measure(const ClimbAt& at, double step, Density density) {
  SP_NO_UNROLL for (int j = 0; j < at.dims; ++j) {
    const double up = density(kStepLengths + 2 * j) - at.climb.value;
    const double down = density(kStepLengths + 2 * j + 1) - at.climb.value;
    double curvature = ::fabs(up + down) / (step * step), change = 0.5 * (up - down);
    if (!(curvature < infinity)) {
      // At an edge of the support only a side that rises counts, and the next difference is
      // shorter.
      change = ::fmax(up, 0.0) - ::fmax(down, 0.0);
      curvature = 16;
    }
    const bool is_about_right = curvature > 0.25 && curvature < 4;
    const double stretch = is_about_right ? 1 : 1 / ::sqrt(::fmin(::fmax(curvature, 0.1), 1e6));
    for (int i = 0; i < at.dims; ++i) at.column(j)[i] *= stretch;
    at[kGradient][j] = change / step * stretch;
    at[kLastGradient][j] *= stretch;
    at[kLastStep][j] /= stretch;
  }
}

// The update in product form, root (I + s v'), where s is the last step and y the fall in the
// gradient along it. It is skipped where y / s is implausible.
SP_FN void update_root(const ClimbAt& at) {
  const double* s = at[kLastStep];
  double *gradient = at[kGradient], *y = at[kLastGradient];
  double sy = 0, ss = 0, along = 0;
  for (int j = 0; j < at.dims; ++j) {
    y[j] -= gradient[j];
    sy += s[j] * y[j];
    ss += s[j] * s[j];
    along += s[j] * gradient[j];
  }
  if (!(sy > 1e-3 * ss && sy < 1e6 * ss)) return;
  at.multiply(s, at[kChange]);
  SP_NO_UNROLL for (int j = 0; j < at.dims; ++j) {
    const double v = s[j] / ::sqrt(sy * ss) - y[j] / sy;
    for (int i = 0; i < at.dims; ++i) at.column(j)[i] += at[kChange][i] * v;
    gradient[j] += v * along;
  }
}

// Reads the density at a climb's points, and takes its step.
SP_FN void climb(const ClimbArgs& args, int item) {
  const ClimbAt at(args, item);
  Climb& own = at.climb;
  if (own.idle_steps >= kMostIdleSteps) return;
  const double* log_prior = at.points + (args.dims + kLogPrior) * args.layout.stride;
  const double* log_likelihood = at.points + (args.dims + kLogLikelihood) * args.layout.stride;
  const auto density = [&](int point) {
    const double value = log_prior[point] + log_likelihood[point];
    return value < infinity ? value : -infinity;
  };

  if (own.is_measuring) {
    own.value = density(0);
    if (own.value == -infinity) own.idle_steps = kMostIdleSteps;
  } else {
    int best = 0;
    for (int trial = 1; trial < kStepLengths; ++trial) {
      if (density(trial) > density(best)) best = trial;
    }
    // The full step saves an iteration, so it need only gain half as much as the best.
    if (density(0) - own.value > 0.5 * (density(best) - own.value)) best = 0;
    own.gain = ::fmax(density(best) - own.value, 0.0);
    own.idle_steps = own.gain > args.least_gain ? 0 : own.idle_steps + 1;
    const double length = own.gain > 0 ? step_length(best) : 0;
    for (int i = 0; i < args.dims; ++i) {
      if (length > 0) at[kAt][i] += length * at[kDirection][i];
      at[kLastStep][i] = length * at[kLastGradient][i];
    }
    if (length > 0) own.value = density(best);
    own.is_measuring = length != 1;
    if (own.is_measuring) return;
  }
  own.is_measuring = 0;
  measure(at, args.difference_step, density);
  update_root(at);
  at.multiply(at[kGradient], at[kDirection]);
  for (int j = 0; j < args.dims; ++j) at[kLastGradient][j] = at[kGradient][j];
}

}  // namespace sp::core
