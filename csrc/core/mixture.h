// Densities of, and draws from, the proposal mixtures.
#pragma once

#include "rows.h"

namespace sp::core {

template <class T>
class MixtureAt {
 public:
  // `scratch` has Mixture::scratch_rows() rows for these particles alone.
  SP_FN MixtureAt(const Mixture& mixture, int fold, const Rows<T>& scratch)
      : shape_(mixture),
        table_(mixture.table + fold % mixture.folds * mixture.fold_size()),
        work_(scratch),
        shares_(scratch.from(mixture.dims)),
        distances_(scratch.from(mixture.dims + kMaxComponents)) {}

  // Also leaves each component's responsibility and squared distance for what follows.
  template <class Stored>
  SP_FN T log_density(const Rows<T, Stored>& x) const {
    T largest = -infinity;
    SP_NO_UNROLL for (int c = 0; c < shape_.components; ++c) {
      const T distance = squared_distance(x, c);
      const T decay = shape_.dof ? (shape_.dof + shape_.dims) * log(1 + distance * (1.0 / shape_.dof))
                                 : distance;
      const T term = table_[c] - 0.5 * decay;
      distances_.set(c, distance);
      shares_.set(c, term);
      largest = max(largest, term);
    }
    T sum = 0;
    SP_NO_UNROLL for (int c = 0; c < shape_.components; ++c) {
      const T share = exp(shares_[c] - largest);
      shares_.set(c, share);
      sum += share;
    }
    const T per_sum = 1 / sum;
    SP_NO_UNROLL for (int c = 0; c < shape_.components; ++c) shares_.set(c, shares_[c] * per_sum);
    return largest + log(sum);
  }

  SP_FN T responsibility(int c) const { return shares_[c]; }
  SP_FN T distance(int c) const { return distances_[c]; }

  SP_FN T pick_by_weight(const T& uniform) const {
    T component = 0;
    SP_NO_UNROLL for (int c = 0; c + 1 < shape_.components; ++c) {
      component += select(uniform > table_[kMaxComponents + c], 1, 0);
    }
    return component;
  }

  SP_FN Pair<T> pick_by_responsibility(T uniform) const {
    T component = 0, distance = distances_[0];
    SP_NO_UNROLL for (int c = 1; c < shape_.components; ++c) {
      uniform -= shares_[c - 1];
      component = select(uniform > 0, c, component);
      distance = select(uniform > 0, distances_[c], distance);
    }
    return {component, distance};
  }

  // to = mean + keep (from - mean) + spread L z, with the component's mean and factor L.
  SP_FN void draw(const T& component, double keep, const T& spread, Random<T>& random,
                  const Rows<T, const double>& from, const Rows<T>& to) const {
    SP_NO_UNROLL for (int i = 0; i < shape_.dims; i += 2) {
      const auto [first, second] = random.normal_pair();
      work_.set(i, first);
      if (i + 1 < shape_.dims) work_.set(i + 1, second);
    }
    const double* factor = table_ + shape_.factors();
    SP_NO_UNROLL for (int i = 0; i < shape_.dims; ++i) {
      T noise = 0;
      if (shape_.components == 1) {
        for (int j = 0; j <= i; ++j) noise += factor[j * kMaxComponents] * work_[j];
      } else {
        for (int j = 0; j <= i; ++j) noise += lookup(factor + j * kMaxComponents, component) * work_[j];
      }
      factor += (i + 1) * kMaxComponents;
      const T mean = lookup(table_ + shape_.means() + i * kMaxComponents, component);
      const T centre = keep == 1 ? from[i] : keep == 0 ? mean : mean + keep * (from[i] - mean);
      to.set(i, centre + spread * noise);
    }
  }

 private:
  static SP_FN T lookup(const double* table, const T& index) {
    constexpr int U = T::width / detail::kPerVec<double>;
    T value;
    SP_EACH_PART value.part[u] = detail::vec_lookup(table, index.part[u]);
    return value;
  }

  template <class Stored>
  SP_FN T squared_distance(const Rows<T, Stored>& x, int c) const {
    const int dims = shape_.dims;
    const double* mean = table_ + shape_.means() + c;
    for (int j = 0; j < dims; ++j) work_.set(j, x[j] - mean[j * kMaxComponents]);
    const double* row = table_ + shape_.whiteners() + c * shape_.whitener_size();
    T sum = 0;
    // Two rows at a time share each load of the particles.
    SP_NO_UNROLL for (int i = 0; i < dims; i += 2, row += 2 * dims) {
      T first = 0, second = 0;
      const int length = i + 2 < dims ? i + 2 : dims;
      for (int j = 0; j < length; ++j) {
        const T offset = work_[j];
        first += row[j] * offset;
        second += row[dims + j] * offset;
      }
      sum += first * first + second * second;
    }
    return sum;
  }

  Mixture shape_;
  const double* table_;
  Rows<T> work_, shares_, distances_;
};

// For a t mixture, EM weighs a particle by its responsibility times its expected precision.
template <class T>
SP_FN void assign(const AssignArgs& args, std::int64_t p, const Rows<T>& scratch) {
  const Mixture& shape = args.mixture;
  const MixtureAt<T> mixture(shape, args.first_group + int(p) / args.layout.pitch + 1, scratch);
  mixture.log_density(rows_at<T>(args.theta, args.layout, p));
  const auto weights = rows_at<T>(args.weights, args.layout, p);
  SP_NO_UNROLL for (int c = 0; c < shape.components; ++c) {
    const T weight =
        mixture.responsibility(c) * (shape.dof + shape.dims) / (shape.dof + mixture.distance(c));
    weights.set(c, select(weight > 0, weight, 0));
  }
}

}  // namespace sp::core
