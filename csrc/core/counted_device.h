// Counts what a GPU would wait for, at the interface that every back end has.
#pragma once

#include <map>
#include <set>

#include "device.h"

namespace sp::core {

// What the engines that share it have asked of their devices. They must run on one thread.
struct Ledger {
  std::int64_t engines = 0;
  std::int64_t launches = 0;
  // Calls that do not return until a GPU's queue is empty.
  std::int64_t blocking_calls = 0;
  // Copied between the host and the device, in either direction.
  std::int64_t bus_bytes = 0;
  // The device's memory that is allocated now, and the most that ever was.
  std::int64_t held_bytes = 0, most_bytes = 0;
  // Spent inside the device's own calls. On a CPU, that is the work which a GPU would take over.
  double device_seconds = 0;
  // The rows that one thread walks, summed over the launches that have so many threads.
  std::map<std::int64_t, std::int64_t> depth_by_threads;
  // The names of the kernels that were launched.
  std::set<std::string> kernels;
};

// A device that passes every call on to `inner`, and enters it in the ledger. The engine treats it
// as a GPU even where `inner` is a CPU, so that the calls are those that a GPU would get.
std::unique_ptr<Device> counted(std::unique_ptr<Device> inner, std::shared_ptr<Ledger> ledger);

}  // namespace sp::core
