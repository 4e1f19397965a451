#include "driver.h"

#include <dlfcn.h>

#include "../core/device.h"

namespace sp::cuda {
namespace {

using core::DeviceError;

std::string version_text(int version) {
  return std::to_string(version / 1000) + "." + std::to_string(version % 1000 / 10);
}

std::string error_name(const Driver& api, CUresult result) {
  const char* name = nullptr;
  if (api.cuGetErrorName(result, &name) != CUDA_SUCCESS || !name) {
    return "CUDA error " + std::to_string(result);
  }
  return name;
}

Driver load_driver() {
  void* library = dlopen("libcuda.so.1", RTLD_NOW | RTLD_LOCAL);
  if (!library) throw DeviceError("no driver: NVIDIA's libcuda.so.1 was not found");
  Driver api;
#define SP_TEXT(name) #name
#define SP_LOAD(name)                                                             \
  api.name = reinterpret_cast<decltype(api.name)>(dlsym(library, SP_TEXT(name))); \
  if (!api.name) throw DeviceError("driver too old: it has no " SP_TEXT(name));
  SP_DRIVER_CALLS(SP_LOAD)
#undef SP_LOAD

  const CUresult asked = api.cuDriverGetVersion(&api.version);
  if (asked != CUDA_SUCCESS) {
    throw DeviceError("no driver: libcuda.so.1 answers " + error_name(api, asked));
  }
  // Machine code runs on any driver of the toolkit's major version or later.
  if (api.version / 1000 < CUDA_VERSION / 1000) {
    throw DeviceError("driver too old: it supports CUDA " + version_text(api.version) +
                      " and this build needs " + std::to_string(CUDA_VERSION / 1000) +
                      ".0; update the driver, or reinstall seqpost with an older nvcc");
  }
  CUresult result = api.cuInit(0);
  if (result == CUDA_SUCCESS) result = api.cuDeviceGetCount(&api.device_count);
  if (result == CUDA_ERROR_NO_DEVICE || (result == CUDA_SUCCESS && api.device_count == 0)) {
    throw DeviceError("no device: the driver sees no GPU (is CUDA_VISIBLE_DEVICES set?)");
  }
  if (result != CUDA_SUCCESS) {
    throw DeviceError("no driver: it failed to start, with " + error_name(api, result));
  }
  return api;
}

}  // namespace

const Driver& driver() {
  static const Driver api = load_driver();  // A throw leaves it unset, to be tried again.
  return api;
}

void check(CUresult result, const std::string& what) {
  if (result == CUDA_SUCCESS) return;
  std::string message = what + " failed with " + error_name(driver(), result);
  if (result == CUDA_ERROR_UNSUPPORTED_PTX_VERSION) {
    message = "driver too old: it cannot compile this build's PTX for this card (" + message + ")";
  } else if (result == CUDA_ERROR_NO_BINARY_FOR_GPU) {
    message += "; this build has no code for the card, so reinstall with SEQPOST_CUDA_ARCHS set";
  }
  throw DeviceError(message);
}

}  // namespace sp::cuda
