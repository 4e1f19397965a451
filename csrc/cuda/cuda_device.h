#pragma once

#include <vector>

#include "../core/device.h"

namespace sp::cuda {

struct Card {
  std::string name;
  int capability;  // 89 for sm_89
  int multiprocessors;
  std::size_t total_bytes;
};

// Both are 1000 major + 10 minor. The toolkit's is 0 in a build without CUDA, where all else
// throws.
int toolkit_version();
int driver_version();

std::vector<Card> cards();
std::size_t free_bytes(int ordinal);
std::unique_ptr<core::Device> open_device(int ordinal);

}  // namespace sp::cuda
