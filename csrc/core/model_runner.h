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

  // `engine_kernels` is the file of the engine's own kernels.
  ModelRunner(Device& device, std::string engine_kernels, const Layout& layout, int parameter_count,
              int states, bool mixed, const Stream& stream, Poll poll);

  bool is_loaded() const { return likelihood_; }
  int size() const { return size_; }
  int columns() const { return columns_; }
  int constants() const { return constant_count_; }
  void load(const std::string& file, const std::string& name);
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
  bool can_slice() const { return device_.is_gpu() && states_ == 0 && !filter_.particles; }
  bool likelihood_is_sliced(int rows) const;
  void likelihood_in_slices(const Inputs& inputs, int begin, int end, double* out);
  void gradient_in_slices(const Inputs& inputs, int count, int slice_rows, double* out);
  void launch_gradient(const abi::ModelArgs& model, int slices);
  void sum_slices(const abi::ModelArgs& args, int slices, int rows, bool accumulate, double* out);
  std::int64_t slots() const { return std::int64_t(layout_.groups) * layout_.pitch; }

  Device& device_;
  std::string engine_kernels_;
  Layout layout_;
  int parameter_count_, states_;
  bool mixed_;
  Stream stream_;
  abi::Filter filter_{};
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
  Buffer<double> gradient_work_{device_}, filter_work_{device_}, slice_results_{device_};
};

}  // namespace sp::core
