// Stands in for cuda_device.cpp in a build without nvcc.
#include "cuda_device.h"

namespace sp::cuda {
namespace {

[[noreturn]] void refuse() {
  throw core::DeviceError(
      "built without CUDA: reinstall seqpost with nvcc on the PATH, or with SEQPOST_CUDA=pypi");
}

}  // namespace

int toolkit_version() { return 0; }
int driver_version() { refuse(); }
std::vector<Card> cards() { refuse(); }
std::size_t free_bytes(int) { refuse(); }
std::unique_ptr<core::Device> open_device(int) { refuse(); }

}  // namespace sp::cuda
