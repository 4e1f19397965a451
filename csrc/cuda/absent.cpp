// Stands in for cuda_device.cpp in a build with SEQPOST_CUDA=off.
#include "cuda_device.h"

namespace sp::cuda {
namespace {

[[noreturn]] void refuse() {
  throw core::DeviceError("built without CUDA: reinstall seqpost without SEQPOST_CUDA=off");
}

}  // namespace

int driver_version() { refuse(); }
std::vector<Card> cards() { refuse(); }
std::size_t free_bytes(int) { refuse(); }
bool has_jit(int) { refuse(); }
std::size_t stack_bytes(int, const std::string&, const std::string&) { refuse(); }
std::size_t stack_growth(int, std::size_t) { refuse(); }
std::unique_ptr<core::Device> open_device(int) { refuse(); }

}  // namespace sp::cuda
