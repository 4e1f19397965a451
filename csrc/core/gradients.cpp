// The engine's gradients, and the Hamiltonian moves that use them.
#include <cmath>

#include "engine.h"

namespace sp::core {

void Engine::compute_gradient(Array cloud, int count, const OnHost& on_host, bool with_prior) {
  double* natural_gradient = place(Array::natural_gradient, 0, 0).as_doubles();
  if (model_.has_gradient()) {
    model_.gradient(inputs(nullptr, nullptr), count, natural_gradient);
  } else {
    device_->zero(natural_gradient, row_items(shape_.naturals) * sizeof(double));
  }
  if (on_host) on_host();
  run("prior_gradient", per_particle(),
      PriorGradientArgs{prior_of(cloud, false), natural_gradient,
                        place(Array::gradient, 0, 0).as_doubles(), with_prior});
}

void Engine::set_flow(const HostFlow& flow) {
  flow_ = {nullptr, nullptr, shape_.dims, flow.hubs, flow.scales, flow.rank, 0};
  require(flow.scales >= 0 && flow.scales <= flow.hubs && flow.hubs <= shape_.dims &&
              flow.rank >= 0 && flow.rank % kBand == 0 &&
              flow.order.size() == std::size_t(shape_.dims) &&
              flow.table.size() == std::size_t(flow_.table_size()),
          "a flow's parts do not fit together");
  for (const int row : flow.order) require(row >= 0 && row < shape_.dims, "no such rows");
  flow_.table = flow.table.data();
  for (int r = 0; r < flow.rank; ++r) flow_.log_stretch += std::log(flow_.stretches()[r]);
  flow_.table = flow_table_.assign(flow.table.data(), flow.table.size());
  flow_.order = flow_order_.assign(flow.order.data(), flow.order.size());
}

void Engine::launch_leapfrog(LeapfrogStage stage, const Trajectory& path, std::uint32_t step) {
  require(flow_.table, "no flow is set");
  const bool is_end = stage == LeapfrogStage::draw || stage == LeapfrogStage::last;
  run("leapfrog", per_particle(),
      LeapfrogArgs{
          layout_,
          stream(stage == LeapfrogStage::draw ? Purpose::evidence : Purpose::propose, step), flow_,
          current_.get(), row(Array::proposed, 0), gradient_.get(),
          flow_work_.reserve(row_items(shape_.dims + 1 + flow_.work_rows())),
          single(kLogCorrection), single(kProposedDensity), path.size, path.jitter, path.power,
          stage});
  constrain(Array::proposed, is_end);
  density_known_ = false;
}

void Engine::draw_from_flow(std::uint32_t step) { launch_leapfrog(LeapfrogStage::draw, {}, step); }

void Engine::propose_hamiltonian(const Trajectory& path, int count, std::uint32_t step,
                                 const OnHost& on_host) {
  require(path.leapfrog_steps > 0, "a trajectory needs a step");
  launch_leapfrog(LeapfrogStage::first, path, step);
  for (int i = 1; i <= path.leapfrog_steps; ++i) {
    compute_gradient(Array::proposed, count, on_host, true);
    launch_leapfrog(i < path.leapfrog_steps ? LeapfrogStage::middle : LeapfrogStage::last, path,
                    step);
    poll_();
  }
}

}  // namespace sp::core
