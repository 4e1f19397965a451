#include "proposals.h"

#include <algorithm>
#include <cstring>
#include <numbers>

#include "mixture_table.h"

namespace sp::core {
namespace {

// Single precision then places a point to within a ten-thousandth of any component's width.
constexpr double kMostAmplification = 2000;

// Returns the most that whitening amplifies the relative rounding of a coordinate.
double fill(const Mixture& shape, const double* numbers, double* table) {
  const int dims = shape.dims, all = shape.folds * shape.components;
  const double *weights = numbers, *mean = weights + all, *factor = mean + all * dims;
  std::vector<double> whitener(dims * dims), reach(dims);
  double worst = 0;
  for (int fold = 0; fold < shape.folds; ++fold, table += shape.fold_size()) {
    const double* origin = mean;
    double cumulative = 0;
    for (int c = 0; c < shape.components; ++c, ++weights, mean += dims, factor += dims * dims) {
      pack(shape, {c, *weights, cumulative += *weights, mean, factor}, origin, log_constant(shape),
           whitener.data(), table);
      for (int i = 0; i < dims; ++i) {
        double squares = 0, amplified = 0;
        for (int j = 0; j <= i; ++j) squares += factor[i * dims + j] * factor[i * dims + j];
        reach[i] = std::abs(mean[i]) + std::sqrt(squares);
        for (int j = 0; j <= i; ++j) amplified += std::abs(whitener[i * dims + j]) * reach[j];
        // The second bound keeps the table within a float's range.
        const bool in_range = squares > 1e-16 && amplified < 1e30;
        worst = std::max(worst, in_range ? amplified : 1e30);
      }
    }
  }
  return worst;
}

// Rewrites `numbers` for standardised coordinates, and returns the frames.
std::vector<double> standardise(const Mixture& shape, std::vector<double>& numbers) {
  const int dims = shape.dims, count = shape.components, all = shape.folds * count;
  std::vector<double> frames;
  for (int fold = 0; fold < shape.folds; ++fold) {
    double* means = numbers.data() + all + fold * count * dims;
    double* factors = numbers.data() + all * (1 + dims) + std::size_t(fold) * count * dims * dims;
    double log_volume = 0;
    for (int i = 0; i < dims; ++i) {
      double sd = 0;
      for (int c = 0; c < count; ++c) {
        for (int j = 0; j <= i; ++j)
          sd = std::max(sd, std::abs(factors[(c * dims + i) * dims + j]));
      }
      const double origin = means[i];
      for (int c = 0; c < count; ++c) {
        means[c * dims + i] = (means[c * dims + i] - origin) / sd;
        for (int j = 0; j <= i; ++j) factors[(c * dims + i) * dims + j] /= sd;
      }
      frames.insert(frames.end(), {origin, sd, 1 / sd});
      log_volume += std::log(sd);
    }
    frames.insert(frames.end(), {-log_volume, 1, 1});
  }
  return frames;
}

}  // namespace

double log_constant(const Mixture& shape) {
  const double dof = shape.dof, dims = shape.dims;
  return dof ? std::lgamma((dof + dims) / 2) - std::lgamma(dof / 2) -
                   0.5 * dims * std::log(dof * std::numbers::pi)
             : -0.5 * dims * std::log(2 * std::numbers::pi);
}

std::vector<Mixture> Proposals::upload(const std::vector<HostMixture>& mixtures, int dims,
                                       bool narrow) {
  std::vector<Mixture> shapes;
  std::vector<double> packed;
  std::vector<std::pair<std::size_t, std::size_t>> starts;  // of the frames, and of the table
  for (const HostMixture& one : mixtures) {
    const std::size_t all = std::size_t(one.folds) * one.components;
    if (one.folds < 1 || one.components < 1 || one.dof < 0 ||
        one.components > (one.dof ? kMaxComponents : 1) ||
        one.numbers.size() != all * (1 + dims + dims * dims)) {
      throw std::invalid_argument("a mixture has 1 to 64 t components, or one normal");
    }
    const Mixture& shape =
        shapes.emplace_back(Mixture{nullptr, one.folds, one.components, dims, one.dof});
    std::vector<double> table(shape.folds * shape.fold_size()), frames;
    if (narrow && one.dof) {
      std::vector<double> numbers = one.numbers;
      frames = standardise(shape, numbers);
      if (fill(shape, numbers.data(), table.data()) > kMostAmplification) frames.clear();
    }
    if (frames.empty()) {
      fill(shape, one.numbers.data(), table.data());
    } else {
      const std::vector<float> floats(table.begin(), table.end());
      table.resize((floats.size() + 1) / 2);
      std::memcpy(table.data(), floats.data(), floats.size() * sizeof(float));
    }
    starts.emplace_back(packed.size(), packed.size() + frames.size());
    packed.insert(packed.end(), frames.begin(), frames.end());
    packed.insert(packed.end(), table.begin(), table.end());
  }
  const double* first = tables_.assign(packed.data(), packed.size());
  for (std::size_t i = 0; i < shapes.size(); ++i) {
    const auto [frames, table] = starts[i];
    shapes[i].table = first + table;
    shapes[i].frames = frames < table ? first + frames : nullptr;
  }
  return shapes;
}

}  // namespace sp::core
