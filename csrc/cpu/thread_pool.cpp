#include "thread_pool.h"

#include <algorithm>
#include <chrono>

#if defined(__SSE2__)
#include <xmmintrin.h>
#endif

namespace sp::cpu {
namespace {

using Clock = std::chrono::steady_clock;
using namespace std::chrono_literals;

// Long enough to bridge the driver's pause between two kernels, which waking a thread would double.
constexpr auto kSpin = 300us;
constexpr auto kPollEvery = 50ms;

// Subnormal numbers cost a hundred cycles each, and densities underflow all the time.
class FlushSubnormals {
 public:
#if defined(__SSE2__)
  FlushSubnormals() : saved_(_mm_getcsr()) { _mm_setcsr(saved_ | 0x8040); }
  ~FlushSubnormals() { _mm_setcsr(saved_); }

 private:
  unsigned saved_;
#else
  FlushSubnormals() {
    asm volatile("mrs %0, fpcr" : "=r"(saved_));
    asm volatile("msr fpcr, %0" : : "r"(saved_ | 1 << 24));
  }
  ~FlushSubnormals() { asm volatile("msr fpcr, %0" : : "r"(saved_)); }

 private:
  std::uint64_t saved_;
#endif
};

}  // namespace

ThreadPool::ThreadPool(int threads) {
  try {
    for (int i = 1; i < threads; ++i) workers_.emplace_back([this] { serve(); });
  } catch (const std::system_error& error) {
    stop();
    throw core::DeviceError("cannot start " + std::to_string(threads) +
                            " threads: " + error.what());
  }
}

ThreadPool::~ThreadPool() { stop(); }

void ThreadPool::stop() {
  {
    const std::lock_guard lock(mutex_);
    stopping_ = true;
  }
  wake_.notify_all();
  for (auto& worker : workers_) worker.join();
}

bool ThreadPool::take_some() {
  const std::int64_t first = next_.fetch_add(chunk_);
  if (first >= items_) return false;
  const FlushSubnormals flush;
  for (std::int64_t item = first; item < std::min(first + chunk_, items_); ++item) {
    kernel_(args_, item);
  }
  return true;
}

void ThreadPool::serve() {
  std::uint64_t seen = 0;
  const auto has_news = [&] { return stopping_ || job_ != seen; };
  while (!stopping_) {
    for (const auto until = Clock::now() + kSpin; !has_news() && Clock::now() < until;) {
      std::this_thread::yield();
    }
    if (!has_news()) {
      std::unique_lock lock(mutex_);
      wake_.wait(lock, has_news);
    }
    // Announced before the check, so that the caller cannot close the job and miss this thread.
    ++busy_;
    seen = job_;
    if (seen % 2) {
      while (take_some()) {
      }
    }
    --busy_;
  }
}

void ThreadPool::run(Kernel kernel, const void* args, std::int64_t items, const core::Poll& poll) {
  kernel_ = kernel;
  args_ = args;
  items_ = items;
  chunk_ = std::clamp<std::int64_t>(items / (16 * (workers_.size() + 1)), 1, 8);
  next_ = 0;
  {
    const std::lock_guard lock(mutex_);
    ++job_;
  }
  wake_.notify_all();
  const auto close = [&] {
    next_ = items;
    ++job_;
    while (busy_) std::this_thread::yield();
  };
  try {
    for (auto due = Clock::now() + kPollEvery; take_some();) {
      if (Clock::now() < due) continue;
      poll();
      due = Clock::now() + kPollEvery;
    }
  } catch (...) {
    close();
    throw;
  }
  close();
}

}  // namespace sp::cpu
