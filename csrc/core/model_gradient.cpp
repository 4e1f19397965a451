// Launches a compiled model's gradient: whole, or in slices of its observations.
#include <algorithm>
#include <cmath>

#include "model_runner.h"

namespace sp::core {
namespace {

// The limits on slices that follow are judgements, and none has been timed on a card.
constexpr int kShortestGpuSlice = 8;
constexpr int kMostGpuSlices = 2048;
// A CPU has few threads to occupy, and each of its slices copies all the parameters.
constexpr int kShortestCpuSlice = 1024;
constexpr int kCpuSliceRowsPerParameter = 4;
constexpr int kMostCpuSlices = 32;
// The tiles that are launched together share 256 MB.
constexpr std::int64_t kSliceWords = 1 << 25;

}  // namespace

void ModelRunner::load_gradient(const std::string& file, const std::string& name,
                                const double* rows, int tape) {
  gradient_ = device_.kernel(file, "seqpost_" + name + "_gradient");
  if (mixed_) rows_.assign(rows, std::size_t(size_) * columns_);
  tape_ = tape;
}

// The row after the parameters' has the length of tape that was needed, unless there were slices.
void ModelRunner::gradient(const Inputs& inputs, int count, double* out) {
  abi::GradientArgs args{};
  args.model = arguments(inputs, false, 0, count);
  if (can_slice() && segments_.count != count) plan_segments(args);
  if (can_slice() && segments_.slice_rows < count) return gradient_in_slices(args, out);
  args.model.out = out;
  args.model.slices.out_stride = layout_.stride;
  launch_gradient(args, slots() / kTile, kTile);
}

// Returns, for each slice and parameter, whether the one adds to the other's derivative.
std::vector<int> ModelRunner::find_touched(abi::GradientArgs args, int count, int slice_rows) {
  const int slices = std::max(divide_up(count, slice_rows), 1);
  std::vector<int> touched(std::size_t(slices) * parameter_count_);
  args.model.layout = {layout_.stride, 1, kTile, kTile};
  args.model.count = count;
  args.model.slices = {slice_rows, 0};
  args.model.out = slice_results_.reserve(slices);
  args.touched = segments_.slots.reserve(touched.size());
  device_.zero(args.model.out, sizeof(double) * slices);
  device_.zero(args.touched, sizeof(int) * touched.size());
  launch_gradient(args, slices, 1);
  device_.download(touched.data(), args.touched, sizeof(int) * touched.size());
  return touched;
}

// The length of a slice depends on the model and its data, but never on the particles or the
// threads, since the bits would.
int ModelRunner::choose_slice_rows(const abi::GradientArgs& args) {
  const int count = args.model.count;
  if (!device_.is_gpu()) {
    return std::max({kShortestCpuSlice, kCpuSliceRowsPerParameter * parameter_count_,
                     divide_up(count, kMostCpuSlices)});
  }
  // Each slice sets the model up again, which its rows should outweigh. That work shows in the
  // parameters that are touched when there are no rows at all.
  const std::vector<int> in_setup = find_touched(args, 0, 1);
  const int setup = int(std::count(in_setup.begin(), in_setup.end(), 1));
  return std::max({kShortestGpuSlice, setup / 2, divide_up(count, kMostGpuSlices)});
}

// Gives each parameter consecutive rows, one for each slice that touches it. They are summed in
// pieces, and then the pieces are, so that no thread has a long sum.
void ModelRunner::plan_segments(const abi::GradientArgs& args) {
  const int count = args.model.count, slice_rows = choose_slice_rows(args);
  segments_.count = count;
  segments_.slice_rows = slice_rows;
  if (slice_rows >= count) return;
  std::vector<int> slots = find_touched(args, count, slice_rows), of_pieces, of_parameters;
  const int slices = divide_up(count, slice_rows), piece = int(std::sqrt(slices)) + 1;
  int rows = 0;
  for (int parameter = 0; parameter < parameter_count_; ++parameter) {
    of_parameters.push_back(int(of_pieces.size()));
    for (int slice = 0, first = rows; slice < slices; ++slice) {
      int& slot = slots[std::size_t(slice) * parameter_count_ + parameter];
      if (slot && (rows - first) % piece == 0) of_pieces.push_back(rows);
      slot = slot ? rows++ : -1;
    }
  }
  segments_.rows = rows;
  segments_.pieces = int(of_pieces.size());
  of_parameters.push_back(segments_.pieces);
  of_pieces.push_back(rows);
  segments_.slots.assign(slots.data(), slots.size());
  segments_.piece_starts.assign(of_pieces.data(), of_pieces.size());
  segments_.parameter_starts.assign(of_parameters.data(), of_parameters.size());
}

void ModelRunner::gradient_in_slices(abi::GradientArgs args, double* out) {
  const int slices = divide_up(segments_.count, segments_.slice_rows);
  const std::int64_t rows = segments_.rows + segments_.pieces + 1;
  const std::int64_t words = kTile * (rows + std::int64_t(slices) * tape_ * abi::kTapeEntryWords);
  const int all_tiles = int(slots() / kTile);
  const int most_tiles = int(std::clamp<std::int64_t>(kSliceWords / words, 1, all_tiles));
  const double* const parameters = static_cast<const double*>(args.model.parameters);
  double* const parts = slice_results_.reserve(rows * most_tiles * kTile);
  for (int first = 0; first < all_tiles; first += most_tiles) {
    const int tiles = std::min(most_tiles, all_tiles - first), stride = tiles * kTile;
    double* const pieces = parts + std::int64_t(segments_.rows) * stride;
    args.model.layout = {layout_.stride, 1, stride, stride};
    args.model.parameters = parameters + first * kTile;
    args.model.slices = {segments_.slice_rows, stride};
    args.model.out = parts;
    args.slots = segments_.slots.get();
    // A CPU's kernel stores finished sums, where a GPU's adds to its rows.
    if (device_.is_gpu()) device_.zero(parts, sizeof(double) * (pieces - parts));
    launch_gradient(args, std::int64_t(slices) * tiles, kTile);
    sum_slices({parts, pieces, segments_.piece_starts.get(), stride, stride, tiles, 0, false},
               segments_.pieces);
    sum_slices({pieces, out + first * kTile, segments_.parameter_starts.get(), stride,
                layout_.stride, tiles, 0, false},
               parameter_count_);
  }
}

void ModelRunner::launch_gradient(abi::GradientArgs args, std::int64_t items, int threads) {
  const int count = args.model.slices.rows ? args.model.slices.rows : args.model.count;
  // Keeping every state saves a pass, while they all fit in the cache.
  args.span = std::int64_t(count) * states_ > 4096 ? int(std::sqrt(count)) + 1 : std::max(count, 1);
  args.tape = tape_;
  args.work_words = std::int64_t(count / args.span + 1 + args.span) * states_ +
                    std::int64_t(tape_) * abi::kTapeEntryWords;
  Grid grid{items, threads, 0, count};
  if (device_.is_gpu()) {
    // A reverse pass uses all of its room at every row.
    if (shape_.has_team_gradient) form_teams(grid, args.model, shape_.most_room, args.work_words);
    const std::int64_t slabs = grid.blocks() * (shape_.has_team_gradient ? 1 : threads);
    args.work = gradient_work_.reserve(slabs * args.work_words);
  }
  device_.start_clock();
  device_.launch(gradient_, grid, &args, poll_);
  device_.stop_clock();
}

}  // namespace sp::core
