// Spreads work items over threads. Which thread takes an item never changes its result.
#pragma once

#include <atomic>
#include <condition_variable>
#include <mutex>
#include <thread>
#include <vector>

#include "../core/device.h"

namespace sp::cpu {

using Kernel = void (*)(const void* args, std::int64_t item);

class ThreadPool {
 public:
  // The caller is one of the threads. The others inherit its CPU affinity.
  explicit ThreadPool(int threads);
  ~ThreadPool();

  void run(Kernel kernel, const void* args, std::int64_t items, const core::Poll& poll);

 private:
  bool take_some();
  void serve();
  void stop();

  Kernel kernel_ = nullptr;
  const void* args_ = nullptr;
  std::int64_t items_ = 0, chunk_ = 1;
  std::atomic<std::int64_t> next_{0};
  std::atomic<std::uint64_t> job_{0};  // odd while a job is open
  std::atomic<int> busy_{0};
  std::atomic<bool> stopping_{false};
  std::mutex mutex_;
  std::condition_variable wake_;
  std::vector<std::thread> workers_;
};

}  // namespace sp::cpu
