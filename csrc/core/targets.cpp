// The engine's targets, and the slabs of groups that they have while they are at work.
#include <algorithm>
#include <climits>

#include "engine.h"

namespace sp::core {

void Engine::set_problems(const std::vector<Problem>& problems) {
  std::vector<double> rows, constants, table;
  std::vector<PriorTerm> terms;
  problems_.clear();
  for (const Problem& problem : problems) {
    require(problem.columns == model_.columns(), "every target's rows must be equally wide");
    problems_.push_back({rows.size(), terms.size(), table.size(), int(constants.size()),
                         int(problem.constants.size()), int(problem.terms.size())});
    rows.insert(rows.end(), problem.rows.begin(), problem.rows.end());
    constants.insert(constants.end(), problem.constants.begin(), problem.constants.end());
    terms.insert(terms.end(), problem.terms.begin(), problem.terms.end());
    table.insert(table.end(), problem.table.begin(), problem.table.end());
  }
  model_.set_data(rows.data(), int(rows.size() / model_.columns()), model_.columns(), constants);
  set_prior_terms(terms, table);
}

void Engine::set_targets(const std::vector<int>& problems, const std::vector<int>& counts) {
  if (problems_.empty()) problems_.push_back({0, 0, 0, 0, model_.constants(), prior_.term_count});
  require(problems.size() == counts.size(), "each target needs a problem and a count");
  targets_.clear();
  for (std::size_t i = 0; i < counts.size(); ++i) {
    targets_.push_back({problems_.at(problems[i]), counts[i]});
  }
}

void Engine::arrange(const std::vector<int>& targets, const std::vector<std::uint64_t>& keys,
                     int groups, int first_group, int particles, bool carry) {
  require(!targets.empty() && keys.size() == targets.size(), "each slab needs a key");
  require(!carry || groups == slab_groups_, "a slab that is carried over keeps its groups");
  std::vector<Slab> slabs;
  std::vector<int> origins;
  for (std::size_t i = 0; i < targets.size(); ++i) {
    const ProblemPlace& problem = targets_.at(targets[i]).problem;
    slabs.push_back({keys[i], prior_.terms + problem.first_term,
                     prior_.table + problem.first_number, 1, 1, problem.terms, targets[i]});
    if (!carry) continue;
    const auto old = std::find_if(host_slabs_.begin(), host_slabs_.end(),
                                  [&](const Slab& slab) { return slab.target == targets[i]; });
    require(old != host_slabs_.end(), "only a target that is at work can be carried over");
    origins.push_back(int(old - host_slabs_.begin()));
  }
  host_slabs_ = std::move(slabs);
  slabs_.assign(host_slabs_.data(), host_slabs_.size());
  slab_groups_ = groups;
  shape_.groups = groups * int(targets.size());
  shape_.first_group = first_group;
  key_ = keys[0];
  model_.set_stream({key_, std::uint32_t(first_group), 0, 0});

  // The old particles wait in the other cloud while the arrays are laid out again.
  const Layout before = layout_;
  if (carry) current_.swap(proposed_);
  resize(particles);
  place_windows(false);
  if (carry) {
    run("carry", per_particle(),
        CarryArgs{layout_, before, origins_.assign(origins.data(), origins.size()), proposed_.get(),
                  current_.get(), groups, cloud_rows()});
  }
}

void Engine::set_slabs_at_work(int count) {
  require(count > 0 && count <= int(host_slabs_.size()), "no such slabs");
  shape_.groups = layout_.groups = count * slab_groups_;
  model_.resize(layout_);
}

void Engine::set_levels(const std::vector<double>& powers, const std::vector<double>& step_sizes) {
  require(powers.size() == host_slabs_.size() && step_sizes.size() == powers.size(),
          "each slab needs a power and a step size");
  for (std::size_t i = 0; i < powers.size(); ++i) {
    host_slabs_[i].power = powers[i];
    host_slabs_[i].step_size = step_sizes[i];
  }
  slabs_.assign(host_slabs_.data(), host_slabs_.size());
}

// With `from_counts`, each target's rows are shifted so that its count falls on the first target's.
void Engine::place_windows(bool from_counts) {
  if (targets_.size() < 2 && problems_.size() < 2) return model_.set_windows({}, 0);
  std::vector<abi::Window> windows;
  const int first_count = targets_[host_slabs_[0].target].count;
  for (const Slab& slab : host_slabs_) {
    const auto& [problem, count] = targets_[slab.target];
    const std::int64_t shift = from_counts ? count - first_count : 0;
    windows.push_back({std::int64_t(problem.first_value) + shift * model_.columns(),
                       from_counts ? INT_MAX : count, problem.first_constant, problem.constants});
  }
  model_.set_windows(windows, slab_groups_);
}

void Engine::set_mixtures(const std::vector<int>& targets, const std::vector<HostMixture>& mixtures,
                          bool narrow) {
  require(!targets.empty() && targets.size() == mixtures.size(), "each target needs a mixture");
  const std::vector<Mixture> shapes =
      proposals_.upload(mixtures, shape_.dims, narrow && shape_.mixed);
  std::vector<Mixture> by_target(targets_.size());
  mixture_ = shapes[0];
  for (std::size_t i = 0; i < targets.size(); ++i) {
    by_target.at(targets[i]) = shapes[i];
    mixture_.components = std::max(mixture_.components, shapes[i].components);
  }
  mixtures_ = {target_mixtures_.assign(by_target.data(), by_target.size()), 1};
  density_known_ = false;
}

void Engine::log_proposal() {
  require(mixtures_.table, "no mixtures are set");
  run("assign", per_particle(),
      AssignArgs{layout_, mixture_, current_.get(), nullptr, nullptr, scratch(), 0, slabs(),
                 mixtures_, single(kDensity)});
}

}  // namespace sp::core
