// NVIDIA's driver, found at run time, so that a CUDA build still imports where there is none.
#pragma once

#include <cuda.h>

#include <string>

namespace sp::cuda {

// cuda.h maps these names to their current versions, and the look-up uses the mapped names.
#define SP_DRIVER_CALLS(X)    \
  X(cuInit)                   \
  X(cuDriverGetVersion)       \
  X(cuGetErrorName)           \
  X(cuDeviceGetCount)         \
  X(cuDeviceGet)              \
  X(cuDeviceGetName)          \
  X(cuDeviceGetAttribute)     \
  X(cuDeviceTotalMem)         \
  X(cuDevicePrimaryCtxRetain) \
  X(cuCtxPushCurrent)         \
  X(cuCtxPopCurrent)          \
  X(cuCtxSynchronize)         \
  X(cuMemGetInfo)             \
  X(cuMemAlloc)               \
  X(cuMemFree)                \
  X(cuMemsetD8)               \
  X(cuMemcpyHtoD)             \
  X(cuMemcpyDtoH)             \
  X(cuMemcpyDtoD)             \
  X(cuModuleLoad)             \
  X(cuModuleGetFunction)      \
  X(cuLaunchKernel)

struct Driver {
#define SP_MEMBER(name) decltype(&::name) name = nullptr;
  SP_DRIVER_CALLS(SP_MEMBER)
#undef SP_MEMBER
  int version = 0;
  int device_count = 0;
};

// Throws a DeviceError that begins "no driver", "driver too old" or "no device".
const Driver& driver();

void check(CUresult result, const std::string& what);

#define SP_CUDA(call) ::sp::cuda::check(::sp::cuda::driver().call, #call)

}  // namespace sp::cuda
