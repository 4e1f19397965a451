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

// 1000 major + 10 minor.
int driver_version();

std::vector<Card> cards();
std::size_t free_bytes(int ordinal);
// Whether the driver can compile PTX. A container often leaves that part of it out.
bool has_jit(int ordinal);
// The stack that each thread of this kernel needs.
std::size_t stack_bytes(int ordinal, const std::string& file, const std::string& kernel);
// The free memory that a stack of this size would take. The driver reserves one for every thread
// that the card can hold, and keeps the largest so far, so only what goes beyond that counts.
std::size_t stack_growth(int ordinal, std::size_t bytes);
std::unique_ptr<core::Device> open_device(int ordinal);

}  // namespace sp::cuda
