#include "driver.h"

#include <dlfcn.h>
#include <unistd.h>

#include "../core/device.h"

namespace sp::cuda {
namespace {

using core::DeviceError;

enum Failure {
  kNotInitialised = 3,
  kStubLibrary = 34,
  kInsufficientDriver = 35,
  kNoDevice = 100,
  kNoBinary = 209,
  kUnsupportedPtx = 222,
  kDriverMismatch = 803,
  kCompatibilityMismatch = 804,
};

constexpr char kForked[] =
    "forked process: CUDA cannot be used in a child of a process that has started it. Use "
    "multiprocessing.get_context(\"spawn\"), or fork before anything touches the GPU";

// After these, every call in the context fails: uncorrectable memory errors and faults in kernels.
bool is_sticky(int status) {
  return status == 214 || status == 700 || status == 702 || status == 710 ||
         (status >= 714 && status <= 719);
}

std::string error_name(const Driver& api, int status) {
  const char* name = nullptr;
  const bool known = api.cuGetErrorName(status, &name) == kSuccess && name;
  return known ? name : "CUDA error " + std::to_string(status);
}

std::string why_not_started(const Driver& api, int status) {
  const std::string name = " (" + error_name(api, status) + ")";
  switch (status) {
    case kStubLibrary:
      return "no driver: libcuda.so.1 is the toolkit's stub" + name;
    case kNoDevice:
      return "no device: the driver sees no GPU (is CUDA_VISIBLE_DEVICES set?)";
    case kInsufficientDriver:
      return "driver too old: update it to 525 or later" + name;
    case kDriverMismatch:
    case kCompatibilityMismatch:
      return "driver mismatch: libcuda.so.1 is not the version of the kernel's driver" + name +
             ". Reboot after an update, or take any cuda/compat folder off LD_LIBRARY_PATH";
    case kNotInitialised:
      return kForked + name;
    default:
      return "driver failed: it is installed, but did not start" + name +
             ". See what nvidia-smi says";
  }
}

Driver load_driver() {
  void* library = dlopen("libcuda.so.1", RTLD_NOW | RTLD_LOCAL);
  if (!library) throw DeviceError("no driver: NVIDIA's libcuda.so.1 was not found");
  Driver api;
#define SP_LOAD(name, ...)                                                \
  api.name = reinterpret_cast<decltype(api.name)>(dlsym(library, #name)); \
  if (!api.name) throw DeviceError("driver too old: it has no " #name);
  SP_DRIVER_CALLS(SP_LOAD)
#undef SP_LOAD

  int status = api.cuInit(0);
  if (status == kSuccess) status = api.cuDriverGetVersion(&api.version);
  if (status == kSuccess) status = api.cuDeviceGetCount(&api.device_count);
  if (status == kSuccess && api.device_count == 0) status = kNoDevice;
  if (status != kSuccess) throw DeviceError(why_not_started(api, status));
  if (api.version < 12000) {
    throw DeviceError("driver too old: it supports CUDA " + std::to_string(api.version / 1000) +
                      "." + std::to_string(api.version % 1000 / 10) +
                      ", and seqpost needs 12.0, which is driver 525");
  }
  api.process = getpid();
  return api;
}

}  // namespace

const Driver& driver() {
  static const Driver api = load_driver();  // A throw leaves it unset, to be tried again.
  if (api.process != getpid()) throw DeviceError(kForked);
  return api;
}

void check(int status, const std::string& what) {
  if (status == kSuccess) return;
  std::string message = what + " failed with " + error_name(driver(), status);
  if (status == kUnsupportedPtx) {
    message = "driver too old: it cannot compile this PTX for this card (" + message + ")";
  } else if (status == kNoBinary) {
    message += "; that file has no code for this card";
  } else if (is_sticky(status)) {
    message += ". This process can no longer use the GPU, so restart it; a checkpoint will resume";
  }
  throw DeviceError(message);
}

}  // namespace sp::cuda
