#include "model_runner.h"

#include <algorithm>
#include <cmath>

namespace sp::core {
namespace {

// A tenth of what a desktop display's watchdog allows a kernel.
constexpr double kLaunchSeconds = 0.2;
// A GPU's particle filters share 256 MB.
constexpr std::int64_t kFilterWords = 1 << 25;
// The four limits on slices that follow are judgements, and none has been timed on a card.
// With more particles than this, the likelihood is not sliced.
constexpr std::int64_t kMostSlicedParticles = 8192;
// Nor is one of fewer observations than this, since slices take a further launch.
constexpr int kFewestSlicedRows = 4 * abi::kSpan;
// A sliced launch of the likelihood has at most about as many threads as the largest cards hold.
constexpr std::int64_t kSlicedThreads = 1 << 18;
// Each slice of a gradient sets up the model again, which so many observations should outweigh.
constexpr int kGradientSliceRows = 256;
// The slices of a gradient that are launched together share 256 MB.
constexpr std::int64_t kGradientSliceWords = 1 << 25;

int slices_of(int rows, int slice_rows) { return (rows + slice_rows - 1) / slice_rows; }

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
      args.filter.work = filter_work_.reserve(grid.blocks() * filter_.work_words);
    }
    return device_.launch(kernel, grid, &args, poll_);
  }
  const int staged = args.staged_rows * args.columns * (narrow ? sizeof(float) : sizeof(double));
  const int rows = args.slices.rows ? args.slices.rows : args.count;
  const int slices = args.slices.rows ? slices_of(args.count, rows) : 1;
  device_.launch(kernel, {slices * slots() / kTile, kTile, staged, rows}, &args, poll_);
}

// More particles than were timed may take longer in proportion. Fewer may take just as long, since
// a GPU that is not full works on them all at once.
void ModelRunner::plan_launches() {
  if (timing_.row_seconds == 0) return;
  row_seconds_ = timing_.row_seconds * std::max(double(slots()) / timing_.slots, 1.0);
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
  return can_slice() && slots() <= kMostSlicedParticles && rows > kFewestSlicedRows;
}

// Each slice is one span, so the sum has the bits that a single thread would give it.
void ModelRunner::likelihood_in_slices(const Inputs& inputs, int begin, int end, double* out) {
  const int rows_per_launch = int(kSlicedThreads / slots()) * abi::kSpan;
  for (int first = begin; first < end; first += rows_per_launch) {
    abi::ModelArgs args = arguments(inputs, mixed_, first, std::min(first + rows_per_launch, end));
    const int slices = slices_of(args.count, abi::kSpan);
    args.slices = {abi::kSpan, layout_.stride};
    args.out = slice_results_.reserve(slices * args.slices.out_stride);
    device_.start_clock();
    launch(likelihood_, args, mixed_);
    device_.stop_clock();
    sum_slices(args, slices, 1, first > begin, out);
    poll_();
  }
}

void ModelRunner::sum_slices(const abi::ModelArgs& args, int slices, int rows, bool accumulate,
                             double* out) {
  if (!sum_slices_) sum_slices_ = device_.kernel(engine_kernels_, "seqpost_engine_sum_slices");
  const SliceSumArgs sum{layout_,   slice_results_.get(), out, args.slices.out_stride, slices,
                         accumulate};
  device_.launch(sum_slices_, {rows * slots() / kTile, kTile}, &sum, poll_);
}

void ModelRunner::trace(const Inputs& inputs, int begin, int end, void* out, void* cdf,
                        int cdf_particles) {
  abi::ModelArgs args = arguments(inputs, mixed_, begin, end);
  args.out = out;
  args.cdf_out = cdf;
  args.cdf_particles = cdf_particles;
  launch(trace_, args, mixed_);
}

void ModelRunner::load_gradient(const std::string& file, const std::string& name,
                                const double* rows, int tape) {
  gradient_ = device_.kernel(file, "seqpost_" + name + "_gradient");
  if (mixed_) rows_.assign(rows, std::size_t(size_) * columns_);
  tape_ = tape;
}

void ModelRunner::gradient(const Inputs& inputs, int count, double* out) {
  // Each slice also clears and adds a whole gradient, so many parameters call for longer ones. The
  // length must not depend on the number of particles, or the bits would.
  const int slice_rows = std::max(kGradientSliceRows, parameter_count_ / 2);
  if (can_slice() && count > slice_rows) return gradient_in_slices(inputs, count, slice_rows, out);
  abi::ModelArgs args = arguments(inputs, false, 0, count);
  args.out = out;
  launch_gradient(args, 1);
}

// The row after the parameters', which has the length of tape that was needed, is left as it was.
void ModelRunner::gradient_in_slices(const Inputs& inputs, int count, int slice_rows, double* out) {
  const std::int64_t out_stride = (parameter_count_ + 1) * layout_.stride;
  const std::int64_t words = out_stride + slots() * tape_ * abi::kTapeEntryWords;
  const int most_slices =
      int(std::clamp<std::int64_t>(kGradientSliceWords / words, 1, slices_of(count, slice_rows)));
  for (int first = 0; first < count; first += most_slices * slice_rows) {
    abi::ModelArgs args =
        arguments(inputs, false, first, std::min(first + most_slices * slice_rows, count));
    const int slices = slices_of(args.count, slice_rows);
    args.slices = {slice_rows, out_stride};
    args.out = slice_results_.reserve(slices * out_stride);
    launch_gradient(args, slices);
    sum_slices(args, slices, parameter_count_, first > 0, out);
  }
}

void ModelRunner::launch_gradient(const abi::ModelArgs& model, int slices) {
  const int count = model.slices.rows ? model.slices.rows : model.count;
  abi::GradientArgs args{model, nullptr, 0, count, tape_};
  // Keeping every state saves a pass, while they all fit in the cache.
  if (std::int64_t(count) * states_ > 4096) args.span = int(std::sqrt(count)) + 1;
  args.span = std::max(args.span, 1);
  args.work_words = std::int64_t(count / args.span + 1 + args.span) * states_ +
                    std::int64_t(tape_) * abi::kTapeEntryWords;
  const std::int64_t threads = slices * slots();
  if (device_.is_gpu()) args.work = gradient_work_.reserve(threads * args.work_words);
  device_.start_clock();
  device_.launch(gradient_, {threads / kTile, kTile, 0, count}, &args, poll_);
  device_.stop_clock();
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
