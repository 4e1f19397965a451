#pragma once

#include <vector>

#include "../core/device.h"
#include "../core/kernel_args.h"

namespace sp::cpu {

// The vector levels that this machine can run, best first.
std::vector<std::string> vector_levels();

// Throws std::invalid_argument where the library has no such model, or speaks another version.
abi::ModelInfo describe_model(const std::string& file, const std::string& name);

std::unique_ptr<core::Device> open_device(int threads);

}  // namespace sp::cpu
