// The CUDA back end: memory and launches through the driver API.
//
// Kernels are fatbin files, so built-in and users' models load the same way and nothing links
// against CUDA. All work goes to the default stream, in order.
#include "cuda_device.h"

#include <map>
#include <mutex>

#include "driver.h"

namespace sp::cuda {
namespace {

using core::DeviceError;

// Contexts and modules are slow to make, so they are kept for the life of the process.
std::mutex cache_mutex;
std::map<int, CUcontext> contexts;
std::map<std::pair<CUcontext, std::string>, CUmodule> modules;

CUdevice device_at(int ordinal) {
  const int count = driver().device_count;
  if (ordinal < 0 || ordinal >= count) {
    throw DeviceError("no device cuda:" + std::to_string(ordinal) + ": the driver sees " +
                      std::to_string(count));
  }
  CUdevice device;
  SP_CUDA(cuDeviceGet(&device, ordinal));
  return device;
}

CUcontext context_for(int ordinal) {
  const CUdevice device = device_at(ordinal);
  const std::lock_guard lock(cache_mutex);
  CUcontext& context = contexts[ordinal];
  if (!context) SP_CUDA(cuDevicePrimaryCtxRetain(&context, device));
  return context;
}

// Leaves the calling thread's own context, which another library may rely on, as it was.
class InContext {
 public:
  explicit InContext(CUcontext context) { SP_CUDA(cuCtxPushCurrent(context)); }
  ~InContext() {
    CUcontext popped;
    driver().cuCtxPopCurrent(&popped);
  }
};

CUdeviceptr address(const void* memory) { return reinterpret_cast<CUdeviceptr>(memory); }

std::string megabytes(std::size_t bytes) {
  return std::to_string((bytes + 999999) / 1000000) + " MB";
}

class CudaDevice final : public core::Device {
 public:
  explicit CudaDevice(int ordinal) : ordinal_(ordinal), context_(context_for(ordinal)) {}

  void* allocate(std::size_t bytes) override {
    const InContext here(context_);
    CUdeviceptr memory = 0;
    const CUresult result = driver().cuMemAlloc(&memory, bytes);
    if (result == CUDA_ERROR_OUT_OF_MEMORY) {
      throw DeviceError("out of memory on cuda:" + std::to_string(ordinal_) + ": " +
                        megabytes(bytes) + " more were needed and " +
                        megabytes(free_bytes(ordinal_)) + " are free; use fewer particles");
    }
    check(result, "cuMemAlloc");
    return reinterpret_cast<void*>(memory);
  }

  // This runs in destructors, perhaps after the driver has shut down, so a failure is let go.
  void release(void* memory) noexcept override {
    try {
      const InContext here(context_);
      SP_CUDA(cuMemFree(address(memory)));
    } catch (const DeviceError&) {
    }
  }

  void zero(void* memory, std::size_t bytes) override {
    const InContext here(context_);
    SP_CUDA(cuMemsetD8(address(memory), 0, bytes));
  }
  void upload(void* to, const void* from, std::size_t bytes) override {
    const InContext here(context_);
    SP_CUDA(cuMemcpyHtoD(address(to), from, bytes));
  }
  void download(void* to, const void* from, std::size_t bytes) override {
    const InContext here(context_);
    SP_CUDA(cuMemcpyDtoH(to, address(from), bytes));
  }
  void copy(void* to, const void* from, std::size_t bytes) override {
    const InContext here(context_);
    SP_CUDA(cuMemcpyDtoD(address(to), address(from), bytes));
  }

  void* kernel(const std::string& file, const std::string& name) override {
    const InContext here(context_);
    const std::lock_guard lock(cache_mutex);
    CUmodule& module = modules[{context_, file}];
    if (!module) {
      CUmodule loaded = nullptr;
      check(driver().cuModuleLoad(&loaded, file.c_str()), "loading " + file);
      module = loaded;
    }
    CUfunction function;
    check(driver().cuModuleGetFunction(&function, module, name.c_str()), "finding " + name);
    return function;
  }

  void launch(void* kernel, const core::Grid& grid, const void* args, const core::Poll&) override {
    const InContext here(context_);
    void* parameters[] = {const_cast<void*>(args)};
    SP_CUDA(cuLaunchKernel(static_cast<CUfunction>(kernel), unsigned(grid.items), 1, 1,
                           grid.threads, 1, 1, grid.shared_bytes, nullptr, parameters, nullptr));
  }

  void finish() override {
    const InContext here(context_);
    SP_CUDA(cuCtxSynchronize());
  }

  bool is_gpu() const override { return true; }

 private:
  int ordinal_;
  CUcontext context_;
};

}  // namespace

int toolkit_version() { return CUDA_VERSION; }
int driver_version() { return driver().version; }

std::vector<Card> cards() {
  std::vector<Card> found;
  for (int ordinal = 0; ordinal < driver().device_count; ++ordinal) {
    const CUdevice device = device_at(ordinal);
    const auto attribute = [&](CUdevice_attribute which) {
      int value = 0;
      SP_CUDA(cuDeviceGetAttribute(&value, which, device));
      return value;
    };
    char name[256] = {};
    std::size_t bytes = 0;
    SP_CUDA(cuDeviceGetName(name, sizeof name - 1, device));
    SP_CUDA(cuDeviceTotalMem(&bytes, device));
    found.push_back({name,
                     10 * attribute(CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MAJOR) +
                         attribute(CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MINOR),
                     attribute(CU_DEVICE_ATTRIBUTE_MULTIPROCESSOR_COUNT), bytes});
  }
  return found;
}

std::size_t free_bytes(int ordinal) {
  const InContext here(context_for(ordinal));
  std::size_t free = 0, total = 0;
  SP_CUDA(cuMemGetInfo(&free, &total));
  return free;
}

std::unique_ptr<core::Device> open_device(int ordinal) {
  return std::make_unique<CudaDevice>(ordinal);
}

}  // namespace sp::cuda
