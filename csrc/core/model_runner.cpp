#include "model_runner.h"

#include <algorithm>
#include <cmath>

namespace sp::core {
namespace {

// A tenth of what a desktop display's watchdog allows a kernel.
constexpr double kLaunchSeconds = 0.2;
// Where the bits depend on a launch's length, that is fixed and not timed.
constexpr int kFixedGpuRows = 256, kFixedCpuRows = 1024;
// A GPU's particle filters share 256 MB.
constexpr std::int64_t kFilterWords = 1 << 25;
// The limits on teams and slices that follow are judgements, and none has been timed on a card.
// The teams that are launched together share 1 GB.
constexpr std::int64_t kTeamWords = 1 << 27;
// Every card gives a block 48 KB of shared memory, of which a team needs a little for itself.
constexpr int kMostSharedWords = abi::kStageBytes / sizeof(double) - abi::kMostTeamThreads - 8;
// A team has a thread for about so many of the numbers that it works on.
constexpr int kWordsPerThread = 32;
// A likelihood of no more observations than this is not sliced, since that takes a further launch.
constexpr int kFewestSlicedRows = 4 * abi::kSpan;
// A sliced launch of the likelihood has at most so many spans, over all its particles.
constexpr std::int64_t kMostSlicedSpans = 1 << 21;

// Each launch unpacks the parameters again, which may be dear, and a CPU has no watchdog.
double fewest_spans(const Device& device) { return device.is_gpu() ? 1 : 16; }

std::vector<float> narrowed(const double* values, std::size_t count) {
  std::vector<float> narrow(count);
  std::transform(values, values + count, narrow.begin(), [](double x) { return float(x); });
  return narrow;
}

}  // namespace

ModelRunner::ModelRunner(Device& device, std::string engine_kernels, const Layout& layout,
                         int parameter_count, int states, bool mixed, const Stream& stream,
                         Poll poll)
    : device_(device),
      engine_kernels_(std::move(engine_kernels)),
      layout_(layout),
      parameter_count_(parameter_count),
      states_(states),
      mixed_(mixed),
      stream_(stream),
      poll_(std::move(poll)),
      launch_rows_(int(fewest_spans(device)) * abi::kSpan),
      rows_(device),
      constants_(device),
      future_rows_(device),
      narrow_rows_(device),
      narrow_constants_(device) {}

void ModelRunner::load(const std::string& file, const std::string& name) {
  const std::string prefix = "seqpost_" + name, precision = mixed_ ? "_f32" : "_f64";
  likelihood_ = device_.kernel(file, prefix + "_likelihood" + precision);
  trace_ = device_.kernel(file, prefix + "_trace" + precision);
  interest_ = device_.kernel(file, prefix + "_interest");
  simulate_ = device_.kernel(file, prefix + "_simulate");
}

void ModelRunner::set_shape(const KernelShape& shape) {
  shape_ = shape;
  if (shape.converts_state) launch_rows_ = device_.is_gpu() ? kFixedGpuRows : kFixedCpuRows;
}

void ModelRunner::resize(const Layout& layout) {
  layout_ = layout;
  plan_launches();
}

void ModelRunner::set_windows(const std::vector<abi::Window>& windows, int groups) {
  windows_.assign(windows.data(), windows.size());
  window_groups_ = groups;
}

void ModelRunner::set_filter(abi::Filter filter, int values) {
  if (mixed_ || filter.particles < kTile || filter.particles % kTile) {
    throw std::invalid_argument("a filter takes whole tiles of particles, in double precision");
  }
  const std::int64_t past = filter.paths ? std::int64_t(filter.history) * (values + 1) : 0;
  filter.work_words = (2 * values + 3 + past) * filter.particles + filter.paths;
  filter_ = filter;
}

void ModelRunner::set_data(const double* rows, int size, int columns,
                           const std::vector<double>& constants) {
  if (columns < 1) throw std::invalid_argument("an observation needs at least one value");
  if (device_.is_gpu() && columns * sizeof(double) > abi::kStageBytes) {
    throw DeviceError("an observation of " + std::to_string(columns) +
                      " values does not fit in a GPU's shared memory; use device=\"cpu\"");
  }
  segments_.count = -1;
  size_ = size;
  columns_ = columns;
  constant_count_ = int(constants.size());
  const std::size_t count = std::size_t(size) * columns;
  constants_.assign(constants.data(), constants.size());
  if (mixed_) {
    narrow_rows_.assign(narrowed(rows, count).data(), count);
    narrow_constants_.assign(narrowed(constants.data(), constants.size()).data(), constants.size());
  } else {
    rows_.assign(rows, count);
  }
}

abi::ModelArgs ModelRunner::arguments(const Inputs& inputs, bool narrow, int begin, int end) const {
  if (!likelihood_) throw std::logic_error("no compiled model is loaded");
  if (begin < 0 || end < begin || end > size_) throw std::out_of_range("no such observations");
  abi::ModelArgs args{};
  const std::size_t offset = std::size_t(begin) * columns_;
  args.layout = layout_;
  args.stream = stream_;
  args.stream.step = begin;
  args.filter = filter_;
  args.windows = {window_groups_ ? windows_.get() : nullptr, window_groups_ * layout_.pitch / kTile,
                  begin};
  if (narrow) {
    args.parameters = inputs.narrow_parameters;
    args.constants = narrow_constants_.get();
    args.rows = narrow_rows_.get() + offset;
  } else {
    args.parameters = inputs.parameters;
    args.constants = constants_.get();
    args.rows = rows_.get() + offset;
  }
  args.state_in = inputs.state_in;
  args.state_out = inputs.state_out;
  args.parameter_count = parameter_count_;
  args.constant_count = constant_count_;
  args.columns = columns_;
  args.count = args.split = end - begin;
  const int row_bytes = columns_ * (narrow ? sizeof(float) : sizeof(double));
  // Wide rows are staged a few at a time, so that shared memory does not limit occupancy.
  args.staged_rows = std::clamp(8192 / row_bytes, 1, abi::kSpan);
  return args;
}

void ModelRunner::launch(void* kernel, abi::ModelArgs args, bool narrow) {
  if (filter_.particles) {
    Grid grid{slots(), kTile, 0, args.count};
    if (device_.is_gpu()) {
      grid.most_blocks = std::max<std::int64_t>(kFilterWords / filter_.work_words, 1);
      args.filter.work = block_work_.reserve(grid.blocks() * filter_.work_words);
    }
    return device_.launch(kernel, grid, &args, poll_);
  }
  const int staged = args.staged_rows * args.columns * (narrow ? sizeof(float) : sizeof(double));
  const int rows = args.slices.rows ? args.slices.rows : args.count;
  const int slices = args.slices.rows ? divide_up(args.count, rows) : 1;
  Grid grid{slices * slots() / kTile, kTile, staged, rows};
  if (device_.is_gpu() && shape_.usual_room) form_teams(grid, args, shape_.usual_room, 0);
  device_.launch(kernel, grid, &args, poll_);
}

// Gives each particle a block: a warp, or several for large matrices. What does not fit in its
// shared memory goes to a slab, and each block needs so many `other_words` besides.
void ModelRunner::form_teams(Grid& grid, abi::ModelArgs& args, int shared_words,
                             std::int64_t other_words) {
  grid.threads = 32;
  while (grid.threads < abi::kMostTeamThreads &&
         2 * grid.threads * kWordsPerThread < shared_words) {
    grid.threads *= 2;
  }
  grid.blocks_per_item = kTile;
  grid.most_blocks =
      std::clamp<std::int64_t>(kTeamWords / (shape_.most_room + other_words), 1, kGpuWidth);
  args.team = {std::min(shared_words, kMostSharedWords), shape_.most_room,
               block_work_.reserve(grid.blocks() * shape_.most_room)};
  grid.shared_bytes = int(sizeof(double)) * (grid.threads + args.team.shared_words);
}

// More particles than were timed may take longer in proportion. Fewer may take just as long, since
// a GPU that is not full works on them all at once.
void ModelRunner::plan_launches() {
  if (timing_.row_seconds == 0) return;
  row_seconds_ = timing_.row_seconds * std::max(double(slots()) / timing_.slots, 1.0);
  if (shape_.converts_state) return;
  const double rows = std::min(kLaunchSeconds / row_seconds_, 16.0 * timing_.allowed_rows);
  launch_rows_ = int(std::clamp(rows / abi::kSpan, fewest_spans(device_), 0x1p15)) * abi::kSpan;
}

// A model's cost is unknown, so launches start short, and each of full length is timed to size the
// next. Shorter ones are only queued, until about one launch's worth is waiting.
void ModelRunner::launch_likelihood(const abi::ModelArgs& args) {
  const bool timed = args.count == launch_rows_ || row_seconds_ == 0;
  const double before = timed ? device_.clocked_seconds() : 0;
  device_.start_clock();
  launch(likelihood_, args, mixed_);
  device_.stop_clock();
  if (timed) {
    const double seconds = std::max(device_.clocked_seconds() - before, 1e-9);
    timing_ = {seconds / args.count, slots(), launch_rows_};
    plan_launches();
  }
  if ((queued_seconds_ += args.count * row_seconds_) > kLaunchSeconds / 2) {
    device_.finish();
    queued_seconds_ = 0;
    poll_();
  }
}

// Launches end on whole spans and the sum runs on in order, so the bits do not depend on them.
void ModelRunner::likelihood(const Inputs& inputs, int begin, int end, double* out) {
  if (likelihood_is_sliced(end - begin)) return likelihood_in_slices(inputs, begin, end, out);
  Inputs next = inputs;
  for (int first = begin; first < end; next.state_in = inputs.state_out) {
    const int last = first + std::min(end - first, launch_rows_);
    abi::ModelArgs args = arguments(next, mixed_, first, last);
    args.out = out;
    args.accumulate = first > begin;
    launch_likelihood(args);
    first = last;
  }
}

void ModelRunner::likelihood(const Inputs& inputs, int done, int stop, double* out, double* tail) {
  if (stop > 0 && stop <= launch_rows_ && !likelihood_is_sliced(stop)) {
    abi::ModelArgs args = arguments(inputs, mixed_, 0, stop);
    args.split = done;
    args.out = out;
    args.tail_out = tail;
    return launch_likelihood(args);
  }
  const std::size_t bytes = sizeof(double) * slots();
  done ? likelihood(inputs, 0, done, out) : device_.zero(out, bytes);
  Inputs later = inputs;
  if (done) later.state_in = inputs.state_out;
  stop > done ? likelihood(later, done, stop, tail) : device_.zero(tail, bytes);
}

bool ModelRunner::likelihood_is_sliced(int rows) const {
  return can_slice() && rows > kFewestSlicedRows && 2 * slots() / kTile <= device_.width();
}

// The spans are summed in order afterwards, which gives the bits that a single thread would. So
// the slices may be as many as occupy the device.
void ModelRunner::likelihood_in_slices(const Inputs& inputs, int begin, int end, double* out) {
  const int tiles = int(slots() / kTile), wanted = divide_up(device_.width(), tiles);
  const int rows_per_launch = int(kMostSlicedSpans / slots()) * abi::kSpan;
  for (int first = begin; first < end; first += rows_per_launch) {
    abi::ModelArgs args = arguments(inputs, mixed_, first, std::min(first + rows_per_launch, end));
    const int spans = divide_up(args.count, abi::kSpan), in_each = divide_up(spans, wanted);
    double* const parts = slice_results_.reserve((spans + in_each) * slots());
    args.slices = {in_each * abi::kSpan, slots()};
    args.out = parts;
    device_.start_clock();
    launch(likelihood_, args, mixed_);
    device_.stop_clock();
    sum_slices({parts, out, nullptr, slots(), 0, tiles, spans, first > begin}, 1);
    poll_();
  }
}

void ModelRunner::sum_slices(const SliceSumArgs& args, int segments) {
  if (!sum_slices_) sum_slices_ = device_.kernel(engine_kernels_, "seqpost_engine_sum_slices");
  if (segments) {
    device_.launch(sum_slices_, {std::int64_t(segments) * args.tiles, kTile}, &args, poll_);
  }
}

void ModelRunner::trace(const Inputs& inputs, int begin, int end, void* out, void* cdf,
                        int cdf_particles) {
  abi::ModelArgs args = arguments(inputs, mixed_, begin, end);
  args.out = out;
  args.cdf_out = cdf;
  args.cdf_particles = cdf_particles;
  launch(trace_, args, mixed_);
}

void ModelRunner::interest(const Inputs& inputs, double* out) {
  abi::ModelArgs args = arguments(inputs, false, 0, 0);
  args.out = out;
  launch(interest_, args, false);
}

void ModelRunner::simulate(const Inputs& inputs, const double* rows, int count,
                           const Stream& stream, double* out) {
  abi::ModelArgs args = arguments(inputs, false, 0, 0);
  args.rows = future_rows_.assign(rows, std::size_t(count) * columns_);
  args.count = count;
  args.stream = stream;
  args.out = out;
  launch(simulate_, args, false);
}

}  // namespace sp::core
