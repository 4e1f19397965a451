// Mixtures on their way to a device.
#pragma once

#include <vector>

#include "device.h"
#include "kernel_args.h"

namespace sp::core {

// `numbers` holds weights[folds][components], means[..][dims] and lower factors[..][dims][dims].
struct HostMixture {
  int folds, components, dof;
  std::vector<double> numbers;
};

double log_constant(const Mixture& shape);

// The tables of the mixtures in use, which travel together.
class Proposals {
 public:
  explicit Proposals(Device& device) : tables_(device) {}

  // With `narrow`, a t mixture goes in single precision if that can resolve all its components.
  std::vector<Mixture> upload(const std::vector<HostMixture>& mixtures, int dims, bool narrow);
  double* first_table() const { return tables_.get(); }

 private:
  Buffer<double> tables_;
};

}  // namespace sp::core
