// The engine's M phase: Metropolis steps, and the fits of their proposals.
#include <algorithm>

#include "engine.h"

namespace sp::core {

void Engine::set_mixture(const HostMixture& mixture) {
  mixture_ = proposals_.upload({mixture}, shape_.dims, shape_.mixed)[0];
  density_known_ = false;
}

void Engine::launch_proposal(Move move, const StepSize& size, std::uint32_t step) {
  require(mixture_.table, "no mixture is set");
  require(mixture_.dof || move != Move::crank_nicolson, "Crank-Nicolson needs a t mixture");
  const Purpose purpose = move >= Move::importance ? Purpose::evidence : Purpose::propose;
  run(move == Move::sobol ? "propose_sobol" : "propose", per_particle(),
      ProposeArgs{layout_, stream(purpose, step), mixture_, prior_of(Array::proposed, true),
                  current_.get(), row(Array::proposed, 0), single(kLogCorrection), single(kDensity),
                  scratch(), size, move, density_known_, mixtures_});
  density_known_ = move == Move::independent || move == Move::crank_nicolson;
}

void Engine::propose(Move move, double step_size, std::uint32_t step) {
  launch_proposal(move, {step_size, 0, 0, 0, nullptr, nullptr}, step);
}

void Engine::set_directions(const std::vector<std::uint32_t>& directions) {
  directions_.assign(directions.data(), directions.size());
  sobol_axes_ = int(directions.size() / kSobolBits);
}

// The noise goes in the particles' own rows, which an importance draw does not read.
void Engine::propose_sobol(std::int64_t first, std::uint32_t step) {
  require(sobol_axes_ >= shape_.dims + 3 && mixture_.dof > 2,
          "Sobol' points do not suit these draws");
  run("sobol", per_particle(),
      SobolArgs{layout_, stream(Purpose::evidence, std::uint32_t(first >> kSobolBits)),
                directions_.get(), current_.get(), step, int(first % (1 << kSobolBits)),
                shape_.dims, mixture_.dof, slabs(), mixtures_});
  propose(Move::sobol, 1, step);
}

void Engine::evaluate(const Span& span, const OnHost& on_host) {
  if (on_host) on_host();
  if (!model_.is_loaded()) return;
  model_.likelihood(inputs(nullptr, state(Array::proposed)), span.done, span.stop,
                    row(Array::proposed, shape_.dims + kLogLikelihood),
                    row(Array::proposed, shape_.dims + kLogTail));
}

void Engine::accept(double power, std::uint32_t step) {
  run("accept", per_particle(),
      AcceptArgs{layout_, stream(Purpose::accept, step), current_.get(), row(Array::proposed, 0),
                 single(kLogCorrection), single(kDensity), single(kAccepted), power, shape_.dims,
                 cloud_rows(), slabs()});
}

void Engine::launch_tally(const Tallies& tallies, double* out) {
  const double* tested = current_.get();
  if (tallies.of_functions) {
    constrain(Array::current, false);
    interest(false);
    tested = functions_.get();
  }
  const int block = layout_.groups * kMomentColumns;
  const TallyArgs args{{layout_, single(kAccepted), single(kAccepted), nullptr, out},
                       {layout_, tested, tested, nullptr, out + block}};
  run("tally", {layout_.groups * (1 + tallies.rows), kTeamThreads}, args);
}

std::vector<double> Engine::mutate(const std::vector<HostMixture>& mixtures,
                                   const std::vector<Step>& steps, const Span& span,
                                   const Tallies& tallies, const OnHost& on_host) {
  require(tallies.rows <= (tallies.of_functions ? shape_.functions : shape_.dims), "no such rows");
  const std::vector<Mixture> shapes = proposals_.upload(mixtures, shape_.dims, shape_.mixed);
  const std::size_t block = layout_.groups * kMomentColumns;
  const std::size_t each = 1 + block * (1 + tallies.rows);
  const std::size_t moved = tallies.bounds.size() / 2, count = each * steps.size() + block * moved;
  double* out = results_.reserve(count);
  const double* last[int(Move::importance)] = {};
  int used = -1;
  for (const Step& step : steps) {
    require(step.move < Move::importance, "importance draws are no Metropolis step");
    if (step.mixture != used) density_known_ = false;
    mixture_ = shapes.at(used = step.mixture);
    const double* before = step.rate ? last[int(step.move)] : nullptr;
    launch_proposal(step.move, {step.size, step.rate, step.target, step.most, before, out},
                    step.number);
    evaluate(span, on_host);
    accept(span.power, step.number);
    launch_tally(tallies, out + 1);
    last[int(step.move)] = out;
    out += each;
  }
  if (moved) {
    MomentArgs args = movement_args(tallies.bounds);
    args.out = out;
    run("moments", {std::int64_t(moved) * layout_.groups, kTeamThreads}, args);
  }
  return fetch_results(count);
}

void Engine::rebase() {
  run("rebase", per_particle(),
      RebaseArgs{layout_, single(kProposedDensity), row(Array::proposed, shape_.dims)});
}

void Engine::adopt() {
  require(proposed_.get(), "nothing has been proposed");
  current_.swap(proposed_);
  density_known_ = false;
  device_->zero(single(kLogWeights), slots() * sizeof(double));
}

void Engine::keep(std::uint32_t round, int width) {
  const Layout kept = kept_layout(width);
  run("keep", {slots() / width / kTile, kTile},
      KeepArgs{layout_, kept, slabs(), stream(Purpose::keep, round), current_.get(),
               single(kLogWeights), zeroed(kept_, (cloud_rows() + 3) * std::size_t(kept.stride)),
               cloud_rows(), width, round == 0});
}

void Engine::take_kept(int width) {
  require(kept_.get(), "nothing has been kept");
  shape_.groups = kept_layout(width).groups;
  resize(shape_.particles / width);
  const double* totals = kept_.get() + row_items(cloud_rows());
  device_->copy(current_.get(), kept_.get(), row_items(cloud_rows()) * sizeof(double));
  device_->copy(single(kLogWeights), totals, slots() * sizeof(double));
  device_->copy(single(kLargestKept), totals + row_items(1), row_items(2) * sizeof(double));
  density_known_ = false;
}

MomentArgs Engine::movement_args(const std::vector<double>& bounds) {
  require(anchor_.get() && bounds.size() == 2 * std::size_t(shape_.dims + kScalarRows),
          "movement needs bounds by row");
  return {layout_, current_.get(), anchor_.get(), inputs_.assign(bounds.data(), bounds.size()),
          nullptr};
}

// Leaves [folds][components][side][side] in the results.
void Engine::launch_scatter(const double* centres, const double* weights, int folds, int components,
                            int groups) {
  require(groups > 0 && groups <= layout_.groups, "no such groups");
  const int side = scatter_side(), size = components * side * side;
  double* parts = parts_.reserve(std::size_t(groups) * size);
  run("scatter", {std::int64_t(groups) * components * side / kScatterSide, kTeamThreads},
      ScatterArgs{layout_,
                  current_.get(),
                  weights,
                  centres,
                  parts,
                  shape_.dims,
                  side,
                  components,
                  folds,
                  shape_.first_group,
                  {},
                  {},
                  nullptr});
  run("sum_folds", {(folds * size + kTile - 1) / kTile, kTile},
      FoldArgs{parts, results_.reserve(folds * size), size, side, groups, folds,
               shape_.first_group});
}

std::vector<double> Engine::scatter(const std::vector<double>& centres, int folds) {
  require(centres.size() == std::size_t(folds) * shape_.dims, "each fold needs a centre");
  launch_scatter(inputs_.assign(centres.data(), centres.size()), nullptr, folds, 1, layout_.groups);
  return fetch_results(folds * scatter_side() * scatter_side());
}

std::vector<double> Engine::fit_mixture(const HostMixture& start, int groups, int iterations) {
  require(start.dof > 0, "EM is for t mixtures");
  mixture_ = proposals_.upload({start}, shape_.dims, false)[0];
  density_known_ = false;
  const int all = start.folds * start.components;
  const std::size_t size = start.numbers.size();
  double* from = refits_.reserve(3 * size);
  double *to = from + size, *work = to + size;
  device_->upload(from, start.numbers.data(), size * sizeof(double));
  double* weights = assignments_.reserve(row_items(start.components));
  for (int i = 0; i < iterations; ++i, std::swap(from, to)) {
    run("assign", {std::int64_t(std::min(groups, layout_.groups)) * layout_.pitch / kTile, kTile},
        AssignArgs{layout_,
                   mixture_,
                   current_.get(),
                   single(kLogWeights),
                   weights,
                   scratch(),
                   shape_.first_group,
                   {},
                   {},
                   nullptr});
    launch_scatter(from + all, weights, start.folds, start.components, groups);
    run("refit", {all, 1},
        RefitArgs{mixture_, results_.get(), from, to, proposals_.first_table(), work,
                  log_constant(mixture_), scatter_side()});
  }
  std::vector<double> numbers(size);
  device_->download(numbers.data(), from, size * sizeof(double));
  return numbers;
}

}  // namespace sp::core
