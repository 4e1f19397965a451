// Means, variances and covariances by group.
#pragma once

#include "weights.h"

namespace sp::core {

// A particle with no weight may have overflowed, so its values are not read into the sums.
template <class T, class Team>
SP_FN void weighted_moments(const MomentArgs& args, int item, Team& team) {
  const Layout& layout = args.layout;
  const std::int64_t group = std::int64_t(item % layout.groups) * layout.pitch;
  const double* values = args.values + item / layout.groups * layout.stride + group;
  const auto log_weight = [&](int n) SP_LAMBDA {
    return select(present<T>(n, layout.particles), load<T>(args.log_weights + group + n),
                  -infinity);
  };
  T largest = -1e300, total = 0, sum = 0, squares = 0;
  SP_EACH_PARTICLE (team, layout) largest = max(largest, log_weight(n));
  const double top = team.max(largest);
  SP_EACH_PARTICLE (team, layout) {
    const T weight = exp(log_weight(n) - top);
    total += weight, sum += select(weight > 0, weight * load<T>(values + n), 0);
  }
  const double mass = team.sum(total), mean = team.sum(sum) / mass;
  SP_EACH_PARTICLE (team, layout) {
    const T weight = exp(log_weight(n) - top);
    squares += select(weight > 0, weight * square(load<T>(values + n) - mean), 0);
  }
  double* out = args.out + std::int64_t(item) * kMomentColumns;
  team.write(out + kMean, mean);
  team.write(out + kSquares, team.sum(squares) / mass);
  team.write(out + kOtherMean, top + team.max(log(T(mass))));
  team.write(out + kOtherSquares, 0);
  team.write(out + kCross, 0);
}

// Two passes, so that a large mean costs no digits.
template <class T, class Team>
SP_FN void moments(const MomentArgs& args, int item, Team& team) {
  if (args.log_weights) return weighted_moments<T>(args, item, team);
  const Layout& layout = args.layout;
  const int row = item / layout.groups;
  const std::int64_t base = row * layout.stride + std::int64_t(item % layout.groups) * layout.pitch;
  const auto read = [&](const double* array, int n, double centre) SP_LAMBDA {
    T x = load<T>(array + base + n);
    if (args.bounds) x = min(max(x, args.bounds[2 * row]), args.bounds[2 * row + 1]);
    return select(present<T>(n, layout.particles), x - centre, 0);
  };
  T sum = 0, other_sum = 0;
  SP_EACH_PARTICLE (team, layout) {
    sum += read(args.values, n, 0);
    other_sum += read(args.others, n, 0);
  }
  const double mean = team.sum(sum) / layout.particles;
  const double other_mean = team.sum(other_sum) / layout.particles;
  T squares = 0, other_squares = 0, cross = 0;
  SP_EACH_PARTICLE (team, layout) {
    const T x = read(args.values, n, mean), y = read(args.others, n, other_mean);
    squares += x * x;
    other_squares += y * y;
    cross += x * y;
  }
  double* out = args.out + std::int64_t(item) * kMomentColumns;
  team.write(out + kMean, mean);
  team.write(out + kSquares, team.sum(squares));
  team.write(out + kOtherMean, other_mean);
  team.write(out + kOtherSquares, team.sum(other_squares));
  team.write(out + kCross, team.sum(cross));
}

template <class T, class Team>
SP_FN void tally(const TallyArgs& args, int item, Team& team) {
  const int groups = args.accepted.layout.groups, row = item / groups;
  if (row == 0) return moments<T>(args.accepted, item, team);
  moments<T>(args.tested, item - groups, team);
}

// A work item is one group, one component and one band of kScatterSide rows. It sums a square of
// the band at a time, which stays in registers.
template <class T, class Team>
SP_FN void scatter(const ScatterArgs& args, int item, Team& team) {
  constexpr int S = kScatterSide;
  const Layout& layout = args.layout;
  const int bands = args.side / S;
  const int top = item % bands * S;
  const int component = item / bands % args.components;
  const int group = item / bands / args.components;
  const int fold = (args.first_group + group + 1) % args.folds;
  const double* centre =
      args.centres ? args.centres + (fold * args.components + component) * args.dims : nullptr;
  int centre_stride = 1;
  if (args.mixtures.table) {
    const Mixture& mixture = args.mixtures.of(args.slabs, group, 1);
    if (component >= mixture.components) return;
    centre = static_cast<const double*>(mixture.table) + mixture.means() + component;
    centre_stride = mixture.width();
  }
  const std::int64_t base = std::int64_t(group) * layout.pitch;
  const double* weights = args.weights ? args.weights + component * layout.stride + base : nullptr;
  double* out = args.out + std::int64_t(item / bands) * args.side * args.side;

  if (args.squares && top == 0) {
    T squares = 0;
    SP_EACH_PARTICLE (team, layout) squares += square(load<T>(weights + n));
    team.write(args.squares + item / bands, team.sum(squares));
  }

  // Rows past theta's are the constant 1, made without a branch as 0 * theta[0] + 1.
  struct Coordinate {
    const double* values;
    double scale, shift;
    SP_FN T at(int n) const { return scale * load<T>(values + n) + shift; }
  };
  const auto coordinate = [&](int row) SP_LAMBDA {
    return row < args.dims ? Coordinate{args.theta + row * layout.stride + base, 1,
                                        -centre[row * centre_stride]}
                           : Coordinate{args.theta + base, 0, 1};
  };
  SP_NO_UNROLL for (int left = 0; left <= top; left += S) {
    Coordinate rows[S], columns[S];
    T sums[S][S];
    SP_UNROLL for (int i = 0; i < S; ++i) {
      rows[i] = coordinate(top + i);
      columns[i] = coordinate(left + i);
      SP_UNROLL for (int j = 0; j < S; ++j) sums[i][j] = 0;
    }
    SP_NO_UNROLL SP_EACH_PARTICLE (team, layout) {
      T weight = weights ? load<T>(weights + n) : T(1);
      // The padding holds finite values, so a zero weight is enough to leave it out.
      if (n + T::width > layout.particles)
        weight = select(present<T>(n, layout.particles), weight, 0);
      T across[S];
      SP_UNROLL for (int j = 0; j < S; ++j) across[j] = columns[j].at(n);
      SP_UNROLL for (int i = 0; i < S; ++i) {
        const T down = weight * rows[i].at(n);
        SP_UNROLL for (int j = 0; j < S; ++j) sums[i][j] += down * across[j];
      }
    }
    SP_UNROLL for (int i = 0; i < S * S; ++i) {
      team.write(out + (top + i / S) * args.side + left + i % S, team.sum(sums[i / S][i % S]));
    }
  }
}

// One entry of the result, mirrored from the lower triangle.
SP_FN void sum_folds(const FoldArgs& args, int index) {
  if (index >= args.folds * args.size) return;
  const int fold = index / args.size, at = index % args.size;
  const int row = at / args.side % args.side, column = at % args.side;
  const int lower = column > row ? at + (column - row) * (args.side - 1) : at;
  double sum = 0;
  for (int group = 0; group < args.groups; ++group) {
    if ((args.first_group + group + 1) % args.folds == fold) {
      sum += args.parts[std::int64_t(group) * args.size + lower];
    }
  }
  args.out[index] = sum;
}

}  // namespace sp::core
