// Fits each target's mixture of Student-t distributions to weighted draws (Cappé and others, 2008).
//
// A fit adds components, takes steps of EM, shrinks the change, and then drops and merges
// components. The sums over particles are those of mixture.h and moments.h. What is here works on a
// few small matrices, so each component, or each fit, has one thread.
#pragma once

#include "learning_args.h"
#include "refit.h"
#include "weights.h"

namespace sp::core {

// A component with less than this share of the posterior is dropped.
constexpr double kNegligibleShare = 1e-6;
// Two components whose merging costs more than this stand for separate modes.
constexpr double kSeparateCost = 3;
// The defensive component is this many times as wide as the whole mixture (Hesterberg, 1995).
constexpr double kDefensiveWidth = 1.5;

// One component's numbers.
struct ComponentAt {
  double* numbers;
  int dims;

  SP_FN double& operator[](ComponentColumn column) const { return numbers[column]; }
  SP_FN double* mean() const { return numbers + kComponentColumns; }
  SP_FN double* factor() const { return mean() + dims; }
  SP_FN int size() const { return kComponentColumns + dims + dims * dims; }

  SP_FN void copy_from(const ComponentAt& other) const {
    SP_NO_UNROLL for (int i = 0; i < size(); ++i) numbers[i] = other.numbers[i];
  }

  // An entry of the scale matrix, on or below its diagonal.
  SP_FN double scale(int i, int j) const { return row_product(factor(), dims, i, j); }
  SP_FN double log_width() const { return log_diagonal(factor(), dims); }

  // Multiplies x by the inverse of the factor, and returns its squared length.
  SP_FN double whiten(double* x) const {
    double squares = 0;
    SP_NO_UNROLL for (int i = 0; i < dims; ++i) {
      const double* row = factor() + i * dims;
      for (int j = 0; j < i; ++j) x[i] -= row[j] * x[j];
      x[i] /= row[i];
      squares += x[i] * x[i];
    }
    return squares;
  }
};

// The fit of the `item`th fold that is at work.
struct FitAt {
  const Fits& all;
  int slab, fold, number;
  Fit& fit;

  SP_FN FitAt(const FitArgs& args, int item)
      : all(args.fits),
        slab(item / all.folds),
        fold(item % all.folds),
        number(args.slabs.table[slab].target * all.folds + fold),
        fit(all.fits[number]) {}

  SP_FN ComponentAt operator[](int c) const { return within(all.components, c); }
  SP_FN ComponentAt before(int c) const { return within(all.before, c); }
  SP_FN double* work(int c) const { return all.work + all.place(number, c) * 2 * all.square(); }
  // A fold is fitted to the other fold's groups, since a proposal that is fitted to the particles
  // that it moves biases log ML. This is the first of them.
  SP_FN int first_group() const { return (fold + 1) % all.folds; }

  SP_FN ComponentAt within(double* array, int c) const {
    return {array + all.place(number, c) * all.component_size(), all.dims};
  }
};

// Adds a component at a particle, shaped like the one whose density is highest there.
SP_FN void add_component(const FitAt& at, const double* theta, std::int64_t stride) {
  const int dims = at.all.dims, count = at.fit.components;
  if (count + 2 > at.all.capacity) return;
  const double dof = at.fit.dof;
  double* offset = at.work(0);
  double highest = -infinity;
  int nearest = 0;
  SP_NO_UNROLL for (int c = 0; c < count; ++c) {
    for (int i = 0; i < dims; ++i) offset[i] = theta[i * stride] - at[c].mean()[i];
    const double log_density =
        -at[c].log_width() - 0.5 * (dof + dims) * ::log(1 + at[c].whiten(offset) / dof);
    if (log_density > highest) highest = log_density, nearest = c;
  }
  const ComponentAt added = at[at.fit.components++];
  added[kWeight] = 1.0 / (count + 2);
  for (int i = 0; i < dims; ++i) added.mean()[i] = theta[i * stride];
  for (int i = 0; i < dims * dims; ++i) added.factor()[i] = at[nearest].factor()[i];
}

// Sums the weights, and adds components at the particles with the highest Gumbel keys, which is to
// draw them by their chances without replacement.
template <class T, class Team>
SP_FN void grow(const FitArgs& args, int item, Team& team) {
  const FitAt at(args, item);
  const int groups = args.slabs.groups, pitch = args.layout.pitch;
  const auto each = [&](auto visit) SP_LAMBDA {
    SP_NO_UNROLL for (int group = at.first_group(); group < groups; group += at.all.folds) {
      const int first = (at.slab * groups + group) * pitch;
      for (int n = team.first(); n < pitch; n += team.step()) visit(first + n);
    }
  };
  const Stream stream = args.slabs.stream_of(args.stream, at.slab * groups);
  T sum = 0;
  each([&](int p) SP_LAMBDA {
    sum += exp(load<T>(args.log_weights + p));
    const T noise = -log(-log(random_at<T>(stream, args.layout, p).uniform()));
    store(args.keys + p, or_impossible(load<T>(args.log_chances + p) + noise));
  });
  const double total = team.sum(sum);
  if (team.rank() == 0) {
    at.fit.total_weight = total;
    at.fit.components_before = at.fit.components;
  }
  double last_key = infinity;
  SP_NO_UNROLL for (int i = 0; i < args.rules.new_components; ++i) {
    T highest = -infinity, place = -1;
    each([&](int p) SP_LAMBDA {
      const T key = load<T>(args.keys + p);
      const auto is_higher = (key > highest) & (key < last_key);
      highest = select(is_higher, key, highest);
      place = select(is_higher, detail::counting<T>(p), place);
    });
    last_key = team.max(highest);
    const int chosen = int(team.max(select(highest == last_key, place, -1)));
    if (chosen >= 0 && team.rank() == 0) add_component(at, args.theta + chosen, args.layout.stride);
  }
  if (team.rank() == 0) {
    SP_NO_UNROLL for (int c = 0; c < at.fit.components; ++c) at.before(c).copy_from(at[c]);
  }
}

// Lays one component out for the other kernels. The first also writes the mixture's shape.
SP_FN void pack_component(const FitArgs& args, int item) {
  const FitAt at(args, item / args.components);
  const int c = item % args.components;
  const int count = at.fit.components + (args.is_last_step && args.rules.defensive_share > 0);
  if (c >= count) return;
  double* table = at.all.tables + at.number * at.all.table_size;
  const Mixture shape{table, 1, count, at.all.dims, at.fit.dof};
  if (c == 0) at.all.mixtures[at.number] = shape;
  double total = 0, cumulative = 0;
  SP_NO_UNROLL for (int other = 0; other < count; ++other) {
    total += at[other][kWeight];
    if (other == c) cumulative = total;
  }
  // The table moves as components come and go, so the zeros that pad it are written again.
  double* whitener = table + shape.whiteners() + c * shape.whitener_size();
  SP_NO_UNROLL for (int i = 0; i < kBand * (1 + shape.first_band()); ++i) whitener[i] = 0;
  pack(shape, {c, at[c][kWeight] / total, cumulative / total, at[c].mean(), at[c].factor()},
       at[0].mean(), at.fit.log_constant, at.work(c), table);
}

// Keeps more of each change the more it exceeds its sampling noise (Ledoit and Wolf, 2004). So a
// proposal from the Hessian survives a fit to fewer draws than its scale matrix has entries.
// Changes are measured in the old component's own coordinates, where its scale is the identity.
SP_FN void shrink(const ComponentAt& now, const ComponentAt& old, double draws, double longest_step,
                  double* work) {
  const int dims = now.dims;
  const auto kept_share = [&](double squares, double entries) {
    const double above_noise = 1 - 2 * entries / draws / squares;
    return ::fmin(::fmax(above_noise, draws / (draws + entries)), longest_step);
  };
  for (int i = 0; i < dims; ++i) work[i] = now.mean()[i] - old.mean()[i];
  const double shift_share = kept_share(old.whiten(work), dims);
  for (int i = 0; i < dims; ++i) {
    now.mean()[i] = old.mean()[i] + shift_share * (now.mean()[i] - old.mean()[i]);
  }

  // The scale's overall size is taken as fitted, and only its shape is shrunk.
  double size = 0, squares = 0;
  SP_NO_UNROLL for (int j = 0; j < dims; ++j) {
    for (int i = 0; i < dims; ++i) work[j * dims + i] = now.factor()[i * dims + j];
    size += old.whiten(work + j * dims) / dims;
  }
  SP_NO_UNROLL for (int i = 0; i < dims; ++i) {
    SP_NO_UNROLL for (int j = 0; j <= i; ++j) {
      double entry = 0;
      for (int m = i; m < dims; ++m) entry += work[i * dims + m] * work[j * dims + m];
      entry = entry / size - (i == j);
      squares += (i == j ? 1 : 2) * entry * entry;
    }
  }
  const double shape_share = kept_share(squares, dims * (dims + 1.0));
  SP_NO_UNROLL for (int i = 0; i < dims; ++i) {
    SP_NO_UNROLL for (int j = 0; j <= i; ++j) {
      work[i * dims + j] =
          (1 - shape_share) * size * old.scale(i, j) + shape_share * now.scale(i, j);
    }
  }
  cholesky(work, now.mean(), dims);
  for (int i = 0; i < dims * dims; ++i) now.factor()[i] = work[i];
}

// The M step of EM for one component. After the last step, the change is shrunk.
SP_FN void fit_component(const FitArgs& args, int item) {
  const FitAt at(args, item / args.components);
  const int c = item % args.components, dims = at.all.dims, side = args.side;
  if (c >= at.fit.components) return;
  const ComponentAt now = at[c], old = at.before(c);
  now[kIsNegligible] = 0;
  if (!(at.fit.total_weight > 0)) return;

  const int first = (at.slab * args.slabs.groups + at.first_group()) * args.components + c;
  const auto over_groups = [&](const double* parts, std::int64_t size) {
    double sum = 0;
    for (int g = 0; g < args.slabs.groups; g += at.all.folds)
      sum += parts[g * args.components * size];
    return sum;
  };
  double* sums = args.sums + std::int64_t(first) * side * side;
  const double weight = over_groups(sums + dims * side + dims, side * side);
  const double squares = over_groups(args.squares + first, 1);
  // EM reads a weight as a count of draws, so the weights are scaled to the component's own
  // effective sample size. One in a funnel's neck has little mass, but may have many draws to learn
  // from.
  const double per_weight = squares > 1e-200 ? weight / squares : 0, draws = weight * per_weight;
  SP_NO_UNROLL for (int i = 0; i <= dims; ++i) {
    SP_NO_UNROLL for (int j = 0; j <= i; ++j) {
      sums[i * side + j] = per_weight * over_groups(sums + i * side + j, side * side);
    }
  }
  double* work = at.work(c);
  for (int i = 0; i < dims * dims; ++i) work[i] = now.factor()[i];
  maximise_component(sums, side, dims, now.mean(), work, now.mean(), now.factor());
  const double share = weight / at.fit.total_weight;
  now[kWeight] = share + kNegligibleShare;
  if (!args.is_last_step) return;

  const double step = args.rules.longest_step;
  shrink(now, old, draws, step, work);
  now[kWeight] = old[kWeight] + step * (now[kWeight] - old[kWeight]);
  now[kIsNegligible] = !(share >= kNegligibleShare);
}

// Writes the mean and the factor of one component with the moments of two.
SP_FN void merge(const ComponentAt& a, const ComponentAt& b, double* mean, double* factor) {
  const int dims = a.dims;
  const double share = a[kWeight] / (a[kWeight] + b[kWeight]);
  SP_NO_UNROLL for (int i = 0; i < dims; ++i) {
    const double gap = a.mean()[i] - b.mean()[i];
    mean[i] = b.mean()[i] + share * gap;
    SP_NO_UNROLL for (int j = 0; j <= i; ++j) {
      factor[i * dims + j] = share * a.scale(i, j) + (1 - share) * b.scale(i, j) +
                             share * (1 - share) * gap * (a.mean()[j] - b.mean()[j]);
    }
  }
  cholesky(factor, mean, dims);
}

// Finds the earlier component that is most like this one. The cost is how far merging would change
// their volumes (Runnalls, 2007). It ignores their weights, so that a minor mode stays apart.
SP_FN void pair_component(const FitArgs& args, int item) {
  const FitAt at(args, item / args.components);
  const int c = item % args.components, dims = at.all.dims;
  if (c >= at.fit.components) return;
  const ComponentAt own = at[c];
  own[kMergeCost] = infinity;
  if (at.fit.components <= args.rules.most_components || own[kIsNegligible] != 0) return;
  double* factor = at.work(c);
  SP_NO_UNROLL for (int other = 0; other < c; ++other) {
    if (at[other][kIsNegligible] != 0) continue;
    merge(own, at[other], factor + dims * dims, factor);
    const double width = log_diagonal(factor, dims);
    const double cost =
        2 * (::fabs(width - own.log_width()) + ::fabs(width - at[other].log_width()));
    if (cost < own[kMergeCost]) own[kMergeCost] = cost, own[kPartner] = other;
  }
}

// Merges the cheapest pairs while there are too many components, and marks those that it frees.
// Separate modes are merged only to make up for the components that this fit added.
SP_FN void merge_pairs(const FitAt& at, int most) {
  const int count = at.fit.components;
  int left = 0;
  for (int c = 0; c < count; ++c) left += at[c][kIsNegligible] == 0;
  SP_NO_UNROLL for (; left > most; --left) {
    double least = left > at.fit.components_before ? infinity : kSeparateCost;
    int freed = -1;
    SP_NO_UNROLL for (int c = 0; c < count; ++c) {
      if (at[c][kMergeCost] < least) least = at[c][kMergeCost], freed = c;
    }
    if (freed < 0) return;
    const int partner = int(at[freed][kPartner]);
    const ComponentAt merged = at.before(0);
    merged.copy_from(at[partner]);
    merge(at[partner], at[freed], merged.mean(), merged.factor());
    merged[kWeight] += at[freed][kWeight];
    at[partner].copy_from(merged);
    at[freed][kIsNegligible] = 1;
    at[freed][kMergeCost] = infinity;
    // A component that would have merged with the freed one now merges with their union.
    SP_NO_UNROLL for (int c = freed + 1; c < count; ++c) {
      if (at[c][kPartner] == freed) at[c][kPartner] = partner;
    }
  }
}

// Writes a wide component after the others, with their mean and covariance.
SP_FN void add_defence(const FitAt& at, double share) {
  const int count = at.fit.components, dims = at.all.dims;
  const ComponentAt wide = at[count];
  wide[kWeight] = share / (1 - share);
  SP_NO_UNROLL for (int i = 0; i < dims; ++i) {
    double mean = 0;
    for (int c = 0; c < count; ++c) mean += at[c][kWeight] * at[c].mean()[i];
    wide.mean()[i] = mean;
    SP_NO_UNROLL for (int j = 0; j <= i; ++j) {
      double sum = 0;
      SP_NO_UNROLL for (int c = 0; c < count; ++c) {
        const double between = (at[c].mean()[i] - mean) * (at[c].mean()[j] - wide.mean()[j]);
        sum += at[c][kWeight] * (at[c].scale(i, j) + between);
      }
      wide.factor()[i * dims + j] = kDefensiveWidth * kDefensiveWidth * sum;
    }
  }
  cholesky(wide.factor(), wide.mean(), dims);
}

// Ends a fit: merges and drops components, gives each its least share, and adds the defensive one.
SP_FN void tidy(const FitArgs& args, int item) {
  const FitAt at(args, item);
  merge_pairs(at, args.rules.most_components);
  int count = 0, narrowest = 0;
  SP_NO_UNROLL for (int c = 0; c < at.fit.components; ++c) {
    if (at[c][kIsNegligible] != 0) continue;
    if (count < c) at[count].copy_from(at[c]);
    if (at[count].log_width() < at[narrowest].log_width()) narrowest = count;
    ++count;
  }
  at.fit.components = count = count ? count : 1;
  // The kernels measure from the first mean, so the narrowest comes first, to keep its digits.
  at.before(0).copy_from(at[0]);
  at[0].copy_from(at[narrowest]);
  at[narrowest].copy_from(at.before(0));

  const auto normalise = [&](double least) {
    double total = 0;
    for (int c = 0; c < count; ++c) total += at[c][kWeight];
    for (int c = 0; c < count; ++c) at[c][kWeight] = ::fmax(at[c][kWeight] / total, least);
  };
  normalise(args.rules.least_share);
  normalise(0);
  add_defence(at, args.rules.defensive_share);
}

}  // namespace sp::core
