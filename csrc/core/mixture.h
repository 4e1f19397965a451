// Densities of, and draws from, the proposal mixtures.
#pragma once

#include "rows.h"

namespace sp::core {

template <class T>
class MixtureAt {
 public:
  using Real = typename T::Real;

  // `scratch` has Mixture::scratch_rows() rows for these particles alone.
  SP_FN MixtureAt(const Mixture& mixture, int fold, const Rows<T, Real>& scratch)
      : shape_(mixture),
        table_(static_cast<const Real*>(mixture.table) +
               fold % mixture.folds * mixture.fold_size()),
        work_(scratch),
        shares_(scratch.from(mixture.dims)),
        distances_(scratch.from(mixture.dims + mixture.components)) {}

  // Also leaves each component's responsibility and squared distance for what follows.
  template <class Point>
  SP_FN T log_density(const Point& x) const {
    for (int j = 0; j < shape_.dims; ++j) {
      x.prefetch(j);
      work_.set(j, x[j] - table_[shape_.means() + j * shape_.width()]);
    }
    if (shape_.dof == 0) {
      const T distance = squared_distance(0);
      return table_[0] - 0.5 * distance;
    }
    // A component's weighted density is base^(-power / 2), and the power is a whole number. So
    // products do the work of a logarithm and an exponential for each component.
    const int power = shape_.dof + shape_.dims;
    T least = infinity;
    SP_NO_UNROLL for (int c = 0; c < shape_.components; ++c) {
      const T distance = squared_distance(c);
      const T base = table_[c] * (shape_.dof + distance);
      distances_.set(c, distance);
      shares_.set(c, base);
      least = min(least, base);
    }
    T sum = 0;
    SP_NO_UNROLL for (int c = 0; c < shape_.components; ++c) {
      T ratio = least / shares_[c];
      T share = power % 2 ? sqrt(ratio) : T(1);
      SP_NO_UNROLL for (int bits = power / 2; bits; bits /= 2, ratio *= ratio) {
        if (bits % 2) share *= ratio;
      }
      shares_.set(c, share);
      sum += share;
    }
    const T per_sum = 1 / sum;
    SP_NO_UNROLL for (int c = 0; c < shape_.components; ++c) shares_.set(c, shares_[c] * per_sum);
    return log(sum) - Real(0.5) * power * log(least);
  }

  SP_FN T responsibility(int c) const { return shares_[c]; }
  SP_FN T distance(int c) const { return distances_[c]; }

  SP_FN T pick_by_weight(const T& uniform) const {
    T component = 0;
    SP_NO_UNROLL for (int c = 0; c + 1 < shape_.components; ++c) {
      component += select(uniform > table_[shape_.width() + c], 1, 0);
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
  template <class Source, class From, class To>
  SP_FN void draw(const T& component, Real keep, const T& spread, Source& random, const From& from,
                  const To& to) const {
    SP_NO_UNROLL for (int i = 0; i < shape_.dims; i += 2) {
      const auto [first, second] = random.normal_pair();
      work_.set(i, first);
      if (i + 1 < shape_.dims) work_.set(i + 1, second);
    }
    const int width = shape_.width();
    const Real* factor = table_ + shape_.factors();
    SP_NO_UNROLL for (int i = 0; i < shape_.dims; ++i) {
      T noise = 0;
      if (width == 1) {
        for (int j = 0; j <= i; ++j) noise += factor[j] * work_[j];
      } else if (width == 2) {
        for (int j = 0; j <= i; ++j) {
          noise += select(component > 0, T(factor[2 * j + 1]), T(factor[2 * j])) * work_[j];
        }
      } else if (width == kFewComponents) {
        for (int j = 0; j <= i; ++j) noise += lookup(factor + j * width, component) * work_[j];
      } else {
        for (int j = 0; j <= i; ++j) noise += gather(factor + j * width, component) * work_[j];
      }
      factor += (i + 1) * width;
      const T mean = gather(table_ + shape_.means() + i * width, component);
      const T centre = keep == 1 ? from[i] : keep == 0 ? mean : mean + keep * (from[i] - mean);
      from.prefetch(i);
      to.prefetch(i);
      to.set(i, centre + spread * noise);
    }
  }

 private:
  static SP_FN T lookup(const Real* table, const T& index) {
    constexpr int U = T::width / detail::kPerVec<Real>;
    T value;
    SP_EACH_PART value.part[u] = detail::vec_lookup(table, index.part[u]);
    return value;
  }

  static SP_FN T gather(const Real* table, const T& index) {
    Real places[T::width], values[T::width];
    store(places, index);
    SP_UNROLL for (int i = 0; i < T::width; ++i) values[i] = table[int(places[i])];
    return load<T>(values);
  }

  // Of the point in `work_`. A band of the whitener's rows shares each load of the particles.
  SP_FN T squared_distance(int c) const {
    const Real* entry = table_ + shape_.whiteners() + c * shape_.whitener_size();
    T sum = 0;
    SP_NO_UNROLL for (int length = shape_.first_band(); length <= shape_.dims; length += kBand) {
      T white[kBand];
      SP_UNROLL for (int i = 0; i < kBand; ++i) white[i] = *entry++;
      for (int j = 0; j < length; ++j) {
        const T x = work_[j];
        SP_UNROLL for (int i = 0; i < kBand; ++i) white[i] += *entry++ * x;
      }
      SP_UNROLL for (int i = 0; i < kBand; ++i) sum += white[i] * white[i];
    }
    return sum;
  }

  Mixture shape_;
  const Real* table_;
  Rows<T, Real> work_, shares_, distances_;
};

// Returns the arguments with the mixture that particle p's group informs.
SP_FN AssignArgs for_slab(AssignArgs args, std::int64_t p) {
  const int group = int(p) / args.layout.pitch;
  if (args.mixtures.table) args.mixture = args.mixtures.of(args.slabs, group, 1);
  return args;
}

// For a t mixture, EM weighs a particle by its own weight, its responsibility and its expected
// precision.
template <class T>
SP_FN void assign(const AssignArgs& args, std::int64_t p, const Rows<T>& scratch) {
  const Mixture& shape = args.mixture;
  const MixtureAt<T> mixture(shape, args.first_group + int(p) / args.layout.pitch + 1, scratch);
  const T log_density = mixture.log_density(rows_at<T>(args.theta, args.layout, p));
  if (args.log_density) return store(args.log_density + p, log_density);
  const auto weights = rows_at<T>(args.weights, args.layout, p);
  const T own = exp(load<T>(args.log_weights + p));
  SP_NO_UNROLL for (int c = 0; c < shape.components; ++c) {
    const T weight = own * mixture.responsibility(c) * (shape.dof + shape.dims) /
                     (shape.dof + mixture.distance(c));
    weights.set(c, select(weight > 0, weight, 0));
  }
}

}  // namespace sp::core
