// The per-particle halves of a Metropolis step. The prior and the likelihood come between them.
#pragma once

#include "mixture.h"

namespace sp::core {

template <class T>
SP_FN void propose(const ProposeArgs& args, std::int64_t p, const Rows<T>& scratch) {
  const Mixture& shape = args.mixture;
  const MixtureAt<T> mixture(shape, args.stream.first_group + int(p) / args.layout.pitch, scratch);
  const auto theta = rows_at<T>(args.theta, args.layout, p);
  const auto proposed = rows_at<T>(args.proposed, args.layout, p);
  const auto log_densities = rows_at<T>(args.log_densities, args.layout, p);
  Random<T> random = random_at<T>(args.stream, args.layout, p);

  T component = 0, spread = args.step_size, correction = 0;
  double keep = 1;
  if (args.move != Move::random_walk) {
    if (args.move == Move::independent && args.density_known) {
      correction = log_densities[0];
    } else if (args.move != Move::importance) {
      correction = mixture.log_density(theta);
      log_densities.set(0, correction);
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
      keep = ::sqrt(1 - args.step_size * args.step_size);
    } else {
      component = mixture.pick_by_weight(uniform);
      keep = 0;
    }
    if (shape.dof) spread *= sqrt((shape.dof + distance) / random.chi_squared(dof));
  }
  mixture.draw(component, keep, spread, random, theta, proposed);
  if (args.move != Move::random_walk) {
    log_densities.set(1, mixture.log_density(proposed));
    correction -= log_densities[1];
  }
  store(args.log_correction + p, correction);
}

template <class T, class Stored>
SP_FN T log_target(const Rows<T, Stored>& scalars, double power) {
  return scalars[kLogPrior] + scalars[kLogLikelihood] + power * scalars[kLogTail];
}

template <class T>
SP_FN void accept(const AcceptArgs& args, std::int64_t p) {
  const auto current = rows_at<T>(args.current, args.layout, p);
  const auto proposed = rows_at<T>(args.proposed, args.layout, p);
  const T log_ratio = or_impossible(log_target(proposed.from(args.dims), args.power)) -
                      log_target(current.from(args.dims), args.power) +
                      load<T>(args.log_correction + p);
  const auto accepted = log(random_at<T>(args.stream, args.layout, p).uniform()) < log_ratio;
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
