#include "engine.h"

#include <algorithm>
#include <cstring>

namespace sp::core {
namespace {

Layout layout_for(const Shape& shape) {
  const std::int64_t pitch = (std::int64_t(shape.particles) + kTile - 1) / kTile * kTile;
  // The spare half tile keeps rows from falling in the same cache sets.
  return {shape.groups * pitch + kTile / 2, shape.groups, shape.particles, int(pitch)};
}

// A copy to or from a GPU makes the host wait, so each takes as many rows as 8 MB will hold.
int rows_per_copy(const Layout& layout, int count) {
  return std::clamp(int((1 << 20) / layout.stride), 1, std::max(count, 1));
}

}  // namespace

std::size_t Engine::bytes_needed(const Shape& shape) {
  const std::size_t cloud = shape.dims + kScalarRows + shape.states;
  const std::size_t scratch = Mixture{nullptr, 1, kFewComponents, shape.dims, 0}.scratch_rows();
  const std::size_t rows = 4 * cloud + 2 * shape.naturals + kSingles + shape.functions + 5 +
                           kMaxRows * (shape.mixed ? 1 : 2) + kFewComponents + scratch;
  return rows * layout_for(shape).stride * sizeof(double);
}

Engine::Engine(std::unique_ptr<Device> device, std::string kernels, const Shape& shape,
               std::uint64_t key, Poll poll)
    : device_(std::move(device)),
      kernel_file_(std::move(kernels)),
      shape_(shape),
      layout_(layout_for(shape)),
      key_(key),
      poll_(std::move(poll)),
      model_(*device_, kernel_file_, layout_, shape.naturals, shape.states, shape.mixed,
             {key, std::uint32_t(shape.first_group), 0, 0}, poll_),
      proposals_(*device_),
      current_(*device_),
      proposed_(*device_),
      anchor_(*device_),
      kept_(*device_),
      natural_(*device_),
      singles_(*device_),
      functions_(*device_),
      draws_(*device_),
      assignments_(*device_),
      scratch_(*device_),
      parts_(*device_),
      results_(*device_),
      inputs_(*device_),
      prior_table_(*device_),
      refits_(*device_),
      narrow_(*device_),
      densities_(*device_),
      cdf_(*device_),
      counts_(*device_),
      ancestors_(*device_),
      order_(*device_),
      terms_(*device_) {
  allocate_particles();
}

void Engine::resize(int particles) {
  shape_.particles = particles;
  layout_ = layout_for(shape_);
  density_known_ = false;
  allocate_particles();
  model_.resize(layout_);
}

// Slabs that are no longer at work keep their place, so all of them count here.
Layout Engine::kept_layout(int width) const {
  require(width == 1 || shape_.particles % (width * kTile) == 0, "a wide round takes whole tiles");
  Shape kept = shape_;
  kept.particles /= width;
  if (!host_slabs_.empty()) kept.groups = int(host_slabs_.size()) * slab_groups_;
  return layout_for(kept);
}

// Other arrays are allocated at their first use.
void Engine::allocate_particles() {
  require(shape_.groups > 0 && shape_.particles > 0 && shape_.dims > 0, "an empty population");
  require(shape_.particles <= kMaxParticles && layout_.stride < std::int64_t(1) << 31,
          "too many particles for 32-bit indices");
  zeroed(current_, row_items(cloud_rows()));
  zeroed(singles_, row_items(kSingles));
  zeroed(natural_, row_items(shape_.naturals));
  if (shape_.mixed) narrow_.reserve(row_items(shape_.naturals));
}

double* Engine::row(Array cloud, int index) {
  require(cloud == Array::current || cloud == Array::proposed, "not a cloud");
  return zeroed(cloud == Array::current ? current_ : proposed_, row_items(cloud_rows())) +
         row_items(index);
}

Engine::Place Engine::place(Array array, int first, int count) {
  const auto wide = [](double* rows, int size) {
    return Place{reinterpret_cast<char*>(rows), size, sizeof(double)};
  };
  const auto viewed = [&](Buffer<char>& buffer) {
    const int bytes = shape_.mixed ? sizeof(float) : sizeof(double);
    return Place{zeroed(buffer, row_items(kMaxRows) * bytes), kMaxRows, bytes};
  };
  Place whole{};
  switch (array) {
    case Array::current:
    case Array::proposed:
      whole = wide(row(array, 0), cloud_rows());
      break;
    case Array::natural:
      whole = wide(natural_.get(), shape_.naturals);
      break;
    case Array::log_weights:
      whole = wide(single(kLogWeights), 1);
      break;
    case Array::log_correction:
      whole = wide(single(kLogCorrection), 1);
      break;
    case Array::log_proposals:
      whole = wide(single(kDensity), 2);
      break;
    case Array::log_largest:
      whole = wide(single(kLargestKept), 2);
      break;
    case Array::natural_gradient:
      whole = wide(zeroed(natural_gradient_, row_items(shape_.naturals + 1)), shape_.naturals + 1);
      break;
    case Array::gradient:
      whole = wide(zeroed(gradient_, row_items(shape_.dims)), shape_.dims);
      break;
    case Array::accepted:
      whole = wide(single(kAccepted), 1);
      break;
    case Array::functions:
      whole = wide(zeroed(functions_, row_items(shape_.functions)), shape_.functions);
      break;
    case Array::densities:
      whole = viewed(densities_);
      break;
    case Array::cdf:
      whole = viewed(cdf_);
      break;
    case Array::draws:
      whole = wide(zeroed(draws_, row_items(kMaxRows)), kMaxRows);
      break;
  }
  require(first >= 0 && count >= 0 && first + count <= whole.rows, "no such rows");
  whole.first += row_items(first) * whole.item_bytes;
  return whole;
}

void Engine::read(Array array, int first, int count, double* to) {
  const Place from = place(array, first, count);
  const int each = rows_per_copy(layout_, count);
  std::vector<double> wide(row_items(each));
  std::vector<float> narrow(from.item_bytes == sizeof(float) ? wide.size() : 0);
  for (int i = 0; i < count; ++i) {
    if (i % each == 0) {
      device_->download(narrow.empty() ? static_cast<void*>(wide.data()) : narrow.data(),
                        from.first + row_items(i) * from.item_bytes,
                        (row_items(std::min(each, count - i) - 1) + slots()) * from.item_bytes);
      std::copy(narrow.begin(), narrow.end(), wide.begin());
    }
    const double* row = wide.data() + row_items(i % each);
    for (std::int64_t group = 0; group < layout_.groups; ++group) {
      to = std::copy_n(row + group * layout_.pitch, layout_.particles, to);
    }
  }
}

void Engine::write(Array array, int first, int count, const double* from) {
  const Place to = place(array, first, count);
  require(to.item_bytes == sizeof(double), "only double-precision arrays can be written");
  if (array == Array::current) density_known_ = false;
  const int each = rows_per_copy(layout_, count);
  std::vector<double> padded(row_items(each));
  for (int i = 0; i < count; ++i) {
    double* row = padded.data() + row_items(i % each);
    for (std::int64_t group = 0; group < layout_.groups; ++group, from += layout_.particles) {
      double* end = std::copy_n(from, layout_.particles, row + group * layout_.pitch);
      std::fill_n(end, layout_.pitch - layout_.particles, from[0]);
    }
    if (i % each == each - 1 || i == count - 1) {
      device_->upload(to.first + row_items(i - i % each) * sizeof(double), padded.data(),
                      (row_items(i % each) + slots()) * sizeof(double));
    }
  }
}

Stream Engine::stream(Purpose purpose, std::uint32_t step) const {
  return {key_, std::uint32_t(shape_.first_group), step, std::uint32_t(purpose)};
}

ModelRunner::Inputs Engine::inputs(const double* state_in, double* state_out) const {
  return {natural_.get(), narrow_.get(), state_in, state_out};
}

double* Engine::scratch() {
  return device_->is_gpu() ? scratch_.reserve(row_items(mixture_.scratch_rows())) : nullptr;
}

std::vector<double> Engine::fetch_results(std::size_t count) {
  std::vector<double> results(count);
  device_->download(results.data(), results_.get(), count * sizeof(double));
  return results;
}

void Engine::set_prior_terms(const std::vector<PriorTerm>& terms,
                             const std::vector<double>& table) {
  int side = 0;
  for (const PriorTerm& term : terms) {
    if (term.family >= Family::correlation) side = std::max(side, term.outputs);
  }
  prior_work_rows_ = 2 * side * side;
  prior_.terms = terms_.assign(terms.data(), terms.size());
  prior_.table = prior_table_.assign(table.data(), table.size());
  prior_.term_count = int(terms.size());
}

void Engine::set_prior(const std::vector<PriorTerm>& terms, const std::vector<double>& table,
                       const std::vector<int>& order) {
  set_prior_terms(terms, table);
  prior_.order = order_.assign(order.data(), order.size());
  prior_.order_count = int(order.size() / 2);
  prior_.naturals = shape_.naturals;
}

PriorArgs Engine::prior_of(Array cloud, bool with_prior) {
  require(prior_.term_count > 0, "no prior is set");
  PriorArgs args = prior_;
  args.layout = layout_;
  args.slabs = slabs();
  args.work = prior_work_.reserve(row_items(prior_work_rows_));
  args.natural = natural_.get();
  args.narrow = narrow_.get();
  args.theta = row(cloud, 0);
  args.log_prior = with_prior ? row(cloud, shape_.dims + kLogPrior) : nullptr;
  return args;
}

void Engine::constrain(Array cloud, bool with_prior) {
  run("prior", per_particle(), prior_of(cloud, with_prior));
}

void Engine::likelihood(Array cloud, int begin, int end, CloudRow target) {
  double* out = row(cloud, shape_.dims + target);
  if (begin == end) return device_->zero(out, slots() * sizeof(double));
  model_.likelihood(inputs(begin ? state(cloud) : nullptr, state(cloud)), begin, end, out);
}

void Engine::interest(bool from_start) {
  model_.interest(inputs(from_start ? nullptr : state(Array::current), nullptr),
                  zeroed(functions_, row_items(shape_.functions)));
}

// The paths' states live in the proposed cloud, so the particles' own are left as they were.
void Engine::simulate(const double* rows, int count, std::uint32_t step, bool from_start,
                      bool resume) {
  const double* state_in = resume       ? state(Array::proposed)
                           : from_start ? nullptr
                                        : state(Array::current);
  model_.simulate(inputs(state_in, state(Array::proposed)), rows, count,
                  stream(Purpose::simulate, step), place(Array::draws, 0, kMaxRows).as_doubles());
}

void Engine::trace(int begin, int end, int cdf_particles, bool advance) {
  double* states = state(Array::current);
  model_.trace(inputs(begin ? states : nullptr, advance ? states : nullptr), begin, end,
               place(Array::densities, 0, end - begin).first,
               cdf_particles ? place(Array::cdf, 0, end - begin).first : nullptr, cdf_particles);
}

void Engine::launch_weigh(WeighArgs args, double* out) {
  args.layout = layout_;
  args.log_weights = single(kLogWeights);
  args.running = single(kWorkA);
  args.out = out;
  run("weigh", {layout_.groups, kTeamThreads}, args);
}

std::vector<double> Engine::reduce_weights(const WeighArgs& args) {
  launch_weigh(args, results_.reserve(weigh_items(args.count + 1)));
  return fetch_results(weigh_items(args.count + 1));
}

WeighArgs Engine::in_view(int count, int cdf_particles) {
  WeighArgs args{};
  args.increments = place(Array::densities, 0, count).first;
  args.cdf = cdf_particles ? place(Array::cdf, 0, count).first : nullptr;
  args.scale = 1;
  args.count = count;
  args.narrow = shape_.mixed;
  args.cdf_particles = cdf_particles;
  return args;
}

std::vector<double> Engine::weigh(int count, int cdf_particles) {
  return reduce_weights(in_view(count, cdf_particles));
}

// A block's last row is the weights after it, which the next block's first row replaces.
std::vector<double> Engine::follow(int begin, int end, int cdf_particles, const View& view) {
  require(begin < end, "no observations to follow");
  double* out = results_.reserve(weigh_items(end - begin + 1));
  place_windows(true);
  for (int first = begin; first < end; first += kMaxRows) {
    const int last = std::min(first + kMaxRows, end);
    view ? view(first, last) : trace(first, last, cdf_particles, true);
    launch_weigh(in_view(last - first, cdf_particles), out + weigh_items(first - begin));
    absorb(last - first);
    poll_();
  }
  place_windows(false);
  return fetch_results(weigh_items(end - begin + 1));
}

std::vector<double> Engine::weigh_tail(double power) {
  WeighArgs args{};
  args.increments = row(Array::current, shape_.dims + kLogTail);
  args.scale = power;
  args.count = 1;
  return reduce_weights(args);
}

void Engine::absorb(int count) {
  run("absorb", per_particle(),
      AbsorbArgs{layout_, place(Array::densities, 0, count).first, single(kLogWeights),
                 row(Array::current, shape_.dims + kLogLikelihood), 1, count, shape_.mixed});
}

void Engine::absorb_tail(double power) {
  run("absorb", per_particle(),
      AbsorbArgs{layout_, row(Array::current, shape_.dims + kLogTail), single(kLogWeights), nullptr,
                 power, 1, false});
}

void Engine::close_tail() {
  double* tail = row(Array::current, shape_.dims + kLogTail);
  run("absorb", per_particle(),
      AbsorbArgs{layout_, tail, nullptr, row(Array::current, shape_.dims + kLogLikelihood), 1, 1,
                 false});
  device_->zero(tail, slots() * sizeof(double));
}

void Engine::resample(Resampler resampler, std::uint32_t cycle) {
  double* log_weights = single(kLogWeights);
  std::uint64_t* counts = counts_.reserve(row_items(2));
  int* ancestors = ancestors_.reserve(row_items(1));
  run("resample", {layout_.groups, kTeamThreads},
      ResampleArgs{layout_, stream(Purpose::resample, cycle), log_weights, single(kWorkA),
                   single(kWorkB), counts, counts + row_items(1), ancestors, resampler, slabs()});
  run("gather", per_particle(),
      GatherArgs{layout_, ancestors, current_.get(), row(Array::proposed, 0), cloud_rows()});
  current_.swap(proposed_);
  density_known_ = false;
  device_->zero(log_weights, slots() * sizeof(double));
  const std::size_t anchored = row_items(shape_.dims + kScalarRows);
  device_->copy(anchor_.reserve(anchored), current_.get(), anchored * sizeof(double));
}

std::vector<double> Engine::reduce_moments(MomentArgs args, int rows) {
  const std::size_t items = std::size_t(rows) * layout_.groups;
  args.out = results_.reserve(items * kMomentColumns);
  run("moments", {std::int64_t(items), kTeamThreads}, args);
  return fetch_results(items * kMomentColumns);
}

std::vector<double> Engine::weighted_moments() {
  const double* values = place(Array::natural, 0, shape_.naturals).as_doubles();
  return reduce_moments({layout_, values, values, nullptr, nullptr, single(kLogWeights)},
                        shape_.naturals);
}

std::vector<double> Engine::moments(Array array, int count) {
  const Place from = place(array, 0, count);
  require(from.item_bytes == sizeof(double) && count > 0, "moments need double-precision rows");
  const double* values = reinterpret_cast<const double*>(from.first);
  return reduce_moments({layout_, values, values, nullptr, nullptr}, count);
}

}  // namespace sp::core
