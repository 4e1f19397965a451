// Flows and their trajectories, as the host gives them to the engine.
#pragma once

#include <vector>

#include "flow_args.h"

namespace sp::core {

struct HostFlow {
  FlowSizes sizes;
  std::vector<int> order;
  std::vector<double> table;
};

// Each particle's step size is `size` times exp(-jitter U), for a uniform U.
struct Trajectory {
  double power, size, jitter;
  int leapfrog_steps;
};

}  // namespace sp::core
