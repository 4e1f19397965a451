// Holds a compiled model's data on a device and launches its kernels.
#pragma once

#include <vector>

#include "device.h"
#include "kernel_args.h"

namespace sp::core {

class ModelRunner {
 public:
  struct Inputs {
    const double* parameters;
    const float* narrow_parameters;
    const double* state_in;
    double* state_out;
  };

  // The fields of abi::ModelInfo that decide how a model's kernels are launched.
  struct KernelShape {
    bool has_closed_form, converts_state;
    int usual_room, most_room;
    bool has_team_gradient;
  };

  // `engine_kernels` is the file of the engine's own kernels.
  ModelRunner(Device& device, std::string engine_kernels, const Layout& layout, int parameter_count,
              int states, bool mixed, const Stream& stream, Poll poll);

  bool is_loaded() const { return likelihood_; }
  int size() const { return size_; }
  int columns() const { return columns_; }
  int constants() const { return constant_count_; }
  void load(const std::string& file, const std::string& name);
  void set_shape(const KernelShape& shape);
  void set_stream(const Stream& stream) { stream_ = stream; }
  // Each window serves so many consecutive `groups`. With none, all groups have all the data.
  void set_windows(const std::vector<abi::Window>& windows, int groups);
  void resize(const Layout& layout);
  // For a latent model, each of whose state particles has so many `values`.
  void set_filter(abi::Filter filter, int values);
  void set_data(const double* rows, int size, int columns, const std::vector<double>& constants);

  // Sums the log densities of observations begin <= t < end. Long samples take several launches,
  // so `state_out` must be given.
  void likelihood(const Inputs& inputs, int begin, int end, double* out);
  // The same from the start, with the observations from `done` to `stop` in `tail`.
  void likelihood(const Inputs& inputs, int done, int stop, double* out, double* tail);
  void trace(const Inputs& inputs, int begin, int end, void* out, void* cdf, int cdf_particles);
  // `rows` are those of set_data, which a mixed-precision engine has only as floats.
  void load_gradient(const std::string& file, const std::string& name, const double* rows,
                     int tape);
  bool has_gradient() const { return gradient_; }
  void gradient(const Inputs& inputs, int count, double* out);
  void interest(const Inputs& inputs, double* out);
  void simulate(const Inputs& inputs, const double* rows, int count, const Stream& stream,
                double* out);

 private:
  abi::ModelArgs arguments(const Inputs& inputs, bool narrow, int begin, int end) const;
  void launch(void* kernel, abi::ModelArgs args, bool narrow);
  void launch_likelihood(const abi::ModelArgs& args);
  void plan_launches();
  void form_teams(Grid& grid, abi::ModelArgs& args, int shared_words, std::int64_t other_words);
  bool can_slice() const {
    return states_ == 0 && !filter_.particles && !shape_.has_closed_form && !shape_.usual_room;
  }
  bool likelihood_is_sliced(int rows) const;
  void likelihood_in_slices(const Inputs& inputs, int begin, int end, double* out);
  void sum_slices(const SliceSumArgs& args, int segments);
  std::vector<int> find_touched(abi::GradientArgs args, int count, int slice_rows);
  int choose_slice_rows(const abi::GradientArgs& args);
  void plan_segments(const abi::GradientArgs& args);
  void gradient_in_slices(abi::GradientArgs args, double* out);
  void launch_gradient(abi::GradientArgs args, std::int64_t items, int threads);
  static int divide_up(int whole, int part) { return (whole + part - 1) / part; }
  std::int64_t slots() const { return std::int64_t(layout_.groups) * layout_.pitch; }

  Device& device_;
  std::string engine_kernels_;
  Layout layout_;
  int parameter_count_, states_;
  bool mixed_;
  Stream stream_;
  abi::Filter filter_{};
  KernelShape shape_{};
  Poll poll_;
  void *likelihood_ = nullptr, *trace_ = nullptr, *interest_ = nullptr, *simulate_ = nullptr;
  void *gradient_ = nullptr, *sum_slices_ = nullptr;
  int tape_ = 0;
  int size_ = 0, columns_ = 1, constant_count_ = 0;
  // The last launch of the likelihood that was timed, and the longest that was then allowed.
  struct Timing {
    double row_seconds = 0;
    std::int64_t slots = 1;
    int allowed_rows = 0;
  } timing_;
  // What follows from it for the particles that there are now.
  int launch_rows_;
  double row_seconds_ = 0;
  double queued_seconds_ = 0;
  Buffer<double> rows_, constants_, future_rows_;
  Buffer<float> narrow_rows_, narrow_constants_;
  Buffer<abi::Window> windows_{device_};
  int window_groups_ = 0;
  Buffer<double> gradient_work_{device_}, block_work_{device_}, slice_results_{device_};
  // How a gradient of the first `count` observations is sliced, and its slices' rows are summed.
  struct Segments {
    Buffer<int> slots, piece_starts, parameter_starts;
    int count = -1, slice_rows = 0, rows = 0, pieces = 0;
  } segments_{Buffer<int>(device_), Buffer<int>(device_), Buffer<int>(device_)};
};

}  // namespace sp::core
