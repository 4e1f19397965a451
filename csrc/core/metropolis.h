// The per-particle halves of a Metropolis step. The prior and the likelihood come between them.
#pragma once

#include "mixture.h"
#include "narrow_random.h"
#include "sobol.h"

namespace sp::core {

// Returns the arguments as particle p's own slab has them.
SP_FN ProposeArgs for_slab(ProposeArgs args, std::int64_t p) {
  const Slabs& slabs = args.prior.slabs;
  if (!slabs.table) return args;
  const int group = int(p) / args.layout.pitch;
  args.stream = slabs.stream_of(args.stream, group);
  if (args.mixtures.table) args.mixture = args.mixtures.of(slabs, group);
  if (args.move == Move::crank_nicolson) {
    args.step_size.size *= slabs.of(group).step_size;
  }
  return args;
}

// Every thread works it out alike, which spares the host a wait.
SP_FN double step_size(const ProposeArgs& args, std::int64_t p) {
  const StepSize& rule = args.step_size;
  double size = rule.size;
  if (rule.last) {
    double sum = 0;
    for (int j = 0; j < args.layout.groups; ++j) sum += rule.last[1 + j * kMomentColumns + kMean];
    size = ::fmin(rule.last[0] * ::exp(rule.rate * (sum / args.layout.groups - rule.target)),
                  rule.most);
  }
  if (rule.out && p == 0) *rule.out = size;
  return size;
}

template <class T, class Source>
SP_FN void propose_from(Source& random, const ProposeArgs& args, std::int64_t p, double size,
                        const Rows<T, typename T::Real>& scratch) {
  using Real = typename T::Real;
  constexpr bool narrow = sizeof(Real) == sizeof(float);
  const Mixture& shape = args.mixture;
  const int group = int(p) / args.layout.pitch,
            fold = (args.stream.first_group + group) % shape.folds;
  const MixtureAt<T> mixture(shape, fold, scratch);
  const auto view = [&](auto* array, [[maybe_unused]] int frame) SP_LAMBDA {
    const auto rows = rows_at<T>(array, args.layout, p);
    if constexpr (narrow) {
      using Stored = std::remove_pointer_t<decltype(array)>;
      return FramedRows<T, Stored>{rows, shape.frames + 3 * (fold * (shape.dims + 1) + frame)};
    } else {
      return rows;
    }
  };
  const auto theta = view(args.theta, 0);
  const auto proposed = view(args.proposed, 0);
  const auto density = view(args.log_densities, shape.dims);
  const auto proposed_density = view(args.log_densities + args.layout.stride, shape.dims);

  T component = 0, spread = size, correction = 0;
  Real keep = 1;
  if (args.move != Move::random_walk) {
    if (args.move == Move::independent && args.density_known) {
      correction = density[0];
    } else if (args.move < Move::importance) {
      correction = mixture.log_density(theta);
      density.set(0, correction);
    }
    const T uniform = random.uniform();
    T distance = 0;
    int dof = shape.dof;
    if (args.move == Move::crank_nicolson) {
      // The component and the t's latent scale are drawn given theta. The step is then reversible
      // for the mixture, so its correction is that of an independent draw.
      const auto picked = mixture.pick_by_responsibility(uniform);
      component = picked.first;
      distance = picked.second;
      dof += shape.dims;
      keep = Real(::sqrt(1 - size * size));
    } else {
      component = mixture.pick_by_weight(uniform);
      keep = 0;
    }
    if (shape.dof) spread *= sqrt((shape.dof + distance) / random.chi_squared(dof));
  }
  mixture.draw(component, keep, spread, random, theta, proposed);
  if (args.move != Move::random_walk) {
    proposed_density.set(0, mixture.log_density(proposed));
    correction -= proposed_density[0];
  }
  store(args.log_correction + p, correction);
}

template <class T, bool IsGiven>
SP_FN void propose(const ProposeArgs& args, std::int64_t p, double size,
                   const Rows<T, typename T::Real>& scratch) {
  if constexpr (IsGiven) {
    GivenNoise<T> noise{rows_at<T>(args.theta, args.layout, p)};
    propose_from(noise, args, p, size, scratch);
  } else {
    std::conditional_t<sizeof(typename T::Real) == sizeof(float), NarrowRandom<T>, Random<T>>
    random(args.stream, int(p) / args.layout.pitch, int(p) % args.layout.pitch);
    propose_from(random, args, p, size, scratch);
  }
}

template <class T, class Stored>
SP_FN T log_target(const Rows<T, Stored>& scalars, double power) {
  return scalars[kLogPrior] + scalars[kLogLikelihood] + power * scalars[kLogTail];
}

template <class T>
SP_FN void accept(const AcceptArgs& args, std::int64_t p) {
  const auto current = rows_at<T>(args.current, args.layout, p);
  const auto proposed = rows_at<T>(args.proposed, args.layout, p);
  const int group = int(p) / args.layout.pitch;
  const double power = args.slabs.table ? args.power * args.slabs.of(group).power : args.power;
  const T log_ratio = or_impossible(log_target(proposed.from(args.dims), power)) -
                      or_impossible(log_target(current.from(args.dims), power)) +
                      load<T>(args.log_correction + p);
  const Stream stream = args.slabs.stream_of(args.stream, group);
  const auto accepted = log(random_at<T>(stream, args.layout, p).uniform()) < log_ratio;
  for (int i = 0; i < args.rows; ++i) {
    current.prefetch(i);
    proposed.prefetch(i);
    current.set(i, select(accepted, proposed[i], current[i]));
  }
  const auto log_densities = rows_at<T>(args.log_densities, args.layout, p);
  log_densities.set(0, select(accepted, log_densities[1], log_densities[0]));
  store(args.accepted + p, select(accepted, 1, 0));
}

}  // namespace sp::core
