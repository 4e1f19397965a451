// The weights that a slab's mixture is fitted to, and the few numbers by which the host judges it.
#pragma once

#include "learning_args.h"
#include "weights.h"

namespace sp::core {

// One slab's log weights, with the sums over them that a team can take.
template <class T, class Team>
class SlabWeights {
 public:
  SP_FN SlabWeights(const double* logs, int count, Team& team)
      : logs_(logs), count_(count), team_(team) {
    T lane_largest = -infinity, lane_alive = 0;
    each([&](const T& x) SP_LAMBDA {
      lane_largest = max(lane_largest, x);
      lane_alive += select(x > -infinity, 1, 0);
    });
    const double top = team.max(lane_largest);
    largest = top > -infinity ? top : 0;
    alive = team.sum(lane_alive);
  }

  // The sums of w and of its square, where w = exp(power (min(x, cap) - cap)).
  SP_FN Pair<double> sums(double power, double cap) const {
    T sum = 0, squares = 0;
    each([&](const T& x) SP_LAMBDA {
      const T weight = exp(power * min(x - cap, 0));
      sum += weight;
      squares += weight * weight;
    });
    const double first = team_.sum(sum);
    return {first, team_.sum(squares)};
  }

  // The highest power, up to `most`, at which the weights that are not zero have this variance.
  SP_FN double power_for(double variance, double most, double cap) const {
    // Bisection on the log of the power starts near the smallest double, and ends within 5%.
    double low = -700, high = ::log(most), trial = high;
    SP_NO_UNROLL for (int i = 0; i < 15; ++i, trial = 0.5 * (low + high)) {
      const auto [sum, squares] = sums(::exp(trial), cap);
      const bool is_low_enough = alive * squares <= (1 + variance) * sum * sum;
      if (is_low_enough && i == 0) return most;
      (is_low_enough ? low : high) = trial;
    }
    return ::exp(low);
  }

  // A level that at most `count` of the log weights exceed, and nearly that many.
  SP_FN double threshold(int count) const {
    double low = largest - 64, high = largest;
    SP_NO_UNROLL for (int i = 0; i < 24; ++i) {
      const double middle = 0.5 * (low + high);
      T above = 0;
      each([&](const T& x) SP_LAMBDA { above += select(x > middle, 1, 0); });
      (team_.sum(above) > count ? low : high) = middle;
    }
    return high;
  }

  double largest, alive;

 private:
  template <class Visit>
  SP_FN void each(Visit visit) const {
    for (int n = team_.first(); n < count_; n += team_.step()) {
      visit(or_impossible(load<T>(logs_ + n)));
    }
  }

  const double* logs_;
  int count_;
  Team& team_;
};

template <class T, class Team>
SP_FN void summarise(const SummaryArgs& args, int slab, Team& team) {
  const int count = args.slabs.groups * args.layout.pitch;
  const std::int64_t base = std::int64_t(slab) * count;
  double* logs = args.log_weights + base;
  for (int n = team.first(); n < count; n += team.step()) {
    T x = load<T>(args.added + base + n);
    if (args.subtracted) {
      x += load<T>(args.also_added + base + n) - load<T>(args.subtracted + base + n);
    }
    store(logs + n, or_impossible(x));
  }
  const SlabWeights<T, Team> weights(logs, count, team);
  const auto [sum, squares] = weights.sums(1, weights.largest);
  double* out = args.out + std::int64_t(slab) * (kSummaryColumns + args.tail);
  team.write(out + kLogMean, weights.largest + ::log(sum / count));
  team.write(out + kLogMeanSquare, 2 * weights.largest + ::log(squares / count));

  double power = 1, cap = weights.largest, tempered_sum = sum;
  if (args.subtracted) {
    // The weights are capped first, so that one fluke does not flatten all the others.
    const double room = ::log(args.rules.most_emphasis * sum / weights.alive);
    if (room < 0) cap += room;
    power = weights.power_for(args.rules.most_fitting_variance, 1, cap);
    tempered_sum = weights.sums(power, cap).first;
  }
  team.write(out + kPower, power);
  team.write(out + kLogMeanTempered, power * cap + ::log(tempered_sum / count));

  const double threshold = weights.threshold(args.tail - 1);
  std::uint64_t* places = args.places + base;
  const int above = int(team.scan(places, count, [&](int n) { return logs[n] > threshold; }));
  for (int n = team.rank(); n < count; n += team.size()) {
    if (logs[n] > threshold) out[kSummaryColumns + places[n] - 1] = logs[n];
    if (n >= above && n < args.tail) out[kSummaryColumns + n] = threshold;
  }
}

// A minor mode has more than its share of fresh draws, so their weights are small. They are
// discounted and thinned by no more than this factor, or the mode would seem negligible.
constexpr double kLeastFactor = 0.1;

// Makes one weighted sample of the posterior from the fresh draws and the Metropolis chains.
//
// Together they are draws from the mixture plus `chain_share` times the posterior (Veach and
// Guibas, 1995). The chains repeat themselves from round to round, so they count for much only
// where the fresh draws are poor. Each slot keeps one of its two points, which halves the work of a
// fit.
template <class T>
SP_FN void pool(const PoolArgs& args, std::int64_t p) {
  const int group = int(p) / args.layout.pitch;
  const double* summary =
      args.summaries + std::int64_t(group / args.slabs.groups) * (kSummaryColumns + args.tail);
  const double variance = ::exp(summary[kLogMeanSquare] - 2 * summary[kLogMean]) - 1;
  const double chain_share = 1 / (1 + args.rules.chain_variance / ::fmax(variance, kLeastFactor));
  const auto chains = rows_at<T>(args.chains, args.layout, p);
  const auto fresh = rows_at<T>(args.fresh, args.layout, p);
  const auto log_densities = rows_at<T>(args.log_densities, args.layout, p);

  const auto ratio_at = [&](const auto& cloud, int row) SP_LAMBDA {
    const T log_weight =
        cloud[args.dims + kLogPrior] + cloud[args.dims + kLogLikelihood] - log_densities[row];
    return exp(min(or_impossible(summary[kPower] * log_weight - summary[kLogMeanTempered]), 50));
  };
  const auto weight_of = [&](const T& ratio) SP_LAMBDA {
    const T emphasis = min(max(ratio, kLeastFactor), args.rules.most_emphasis);
    return ratio / (1 + chain_share * ratio) * emphasis;
  };
  const T chain_ratio = ratio_at(chains, 0), fresh_ratio = ratio_at(fresh, 1);
  const T chain_weight = chain_share * weight_of(chain_ratio),
          fresh_weight = weight_of(fresh_ratio);
  const T share = fresh_weight / (chain_weight + fresh_weight);
  const T chance = select(share > kLeastFactor, share, kLeastFactor);
  const auto is_fresh =
      random_at<T>(args.slabs.stream_of(args.stream, group), args.layout, p).uniform() < chance;
  const T weight = select(is_fresh, fresh_weight / chance, chain_weight / (1 - chance));
  // A point with no weight may have overflowed, and would spoil the sums of a fit.
  for (int i = 0; i < args.dims; ++i) {
    fresh.set(i, select(weight > 0, select(is_fresh, fresh[i], chains[i]), 0));
  }
  store(args.log_weights + p, or_impossible(log(weight)));
  // By its part in the variance alone, a new component would seldom go to a thin tail.
  const T ratio = select(is_fresh, fresh_ratio, chain_ratio);
  const T log_chance = or_impossible(log(weight) + 3 * log(ratio));
  store(args.log_chances + p, select(ratio > args.rules.least_excess, log_chance, -infinity));
}

// The log weight of each particle in a group that has no weight. It counts for nothing in a fit,
// and leaves the group particles to resample, which its Metropolis steps then replace.
constexpr double kDeadLogWeight = -1e4;

// The simulator's C phase: raises the likelihood's power as far as the weights can bear.
template <class T, class Team>
SP_FN void temper(const TemperArgs& args, int slab, Team& team) {
  const int groups = args.slabs.groups, pitch = args.layout.pitch;
  const std::int64_t base = std::int64_t(slab) * groups * pitch;
  const SlabWeights<T, Team> all(args.log_likelihood + base, groups * pitch, team);
  const double before = args.slabs.table[slab].power;
  const double increase = all.power_for(args.most_variance, 1 - before, all.largest);
  double* out = args.out + std::int64_t(slab) * (1 + groups);
  team.write(out, increase == 1 - before ? 1 : before + increase);
  SP_NO_UNROLL for (int group = 0; group < groups; ++group) {
    const std::int64_t first = base + group * pitch;
    const SlabWeights<T, Team> own(args.log_likelihood + first, pitch, team);
    const double sum = own.sums(increase, own.largest).first;
    team.write(out + 1 + group, increase * own.largest + ::log(sum / pitch));
    for (int n = team.first(); n < pitch; n += team.step()) {
      const T x = or_impossible(load<T>(args.log_likelihood + first + n));
      store(args.log_weights + first + n, sum > 0 ? increase * (x - all.largest) : kDeadLogWeight);
    }
  }
}

}  // namespace sp::core
