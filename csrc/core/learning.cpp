// The engine's part in learning proposals. Every launch here serves all the slabs at work.
#include <algorithm>

#include "engine.h"

namespace sp::core {
namespace {

// The host asks which climbs are over once in so many iterations, since it must wait for the
// answer.
constexpr int kIterationsPerReview = 4;

}  // namespace

void Engine::require_whole_slabs() const {
  require(!host_slabs_.empty() && layout_.particles == layout_.pitch,
          "learning takes slabs of whole tiles");
}

FitArgs Engine::fit_args(const FitRules& rules) {
  FitArgs args{};
  args.layout = layout_;
  args.slabs = slabs();
  args.fits = fits_;
  args.rules = rules;
  args.components = mixture_.components;
  args.side = scatter_side();
  return args;
}

void Engine::finish_fit(FitArgs args) {
  const std::int64_t fits = slabs_at_work() * fits_.folds;
  args.is_last_step = true;
  run("pair_component", {fits * args.components, 1}, args);
  run("tidy", {fits, 1}, args);
  run("pack_component", {fits * args.components, 1}, args);
  density_known_ = false;
}

void Engine::begin_fitting(const std::vector<HostMixture>& starts, int folds,
                           const FitRules& rules) {
  require_whole_slabs();
  require(starts.size() == host_slabs_.size() && slab_groups_ % folds == 0,
          "each slab needs a mixture, and groups for each fold");
  const int dims = shape_.dims;
  int most = 1;
  for (const HostMixture& start : starts) most = std::max(most, start.components);
  const int capacity = std::max(most, rules.most_components) + rules.new_components + 1;
  require(capacity <= kMaxComponents, "too many components");
  const Mixture widest{nullptr, 1, std::max(capacity, kFewComponents), dims, 1};
  fits_ = {nullptr, nullptr,  nullptr, nullptr, nullptr, nullptr, widest.fold_size(),
           dims,    capacity, folds};

  const std::size_t count = targets_.size() * folds;
  std::vector<Fit> fits(count);
  std::vector<double> components(count * capacity * fits_.component_size());
  for (std::size_t slab = 0; slab < starts.size(); ++slab) {
    const HostMixture& start = starts[slab];
    const int size = start.components;
    require(start.folds == 1 && start.dof > 0 &&
                start.numbers.size() == std::size_t(size * (1 + dims + fits_.square())),
            "a fit starts from one t mixture");
    const double *means = start.numbers.data() + size, *factors = means + size * dims;
    for (int fold = 0; fold < folds; ++fold) {
      const int number = host_slabs_[slab].target * folds + fold;
      fits[number] = {log_constant({nullptr, 1, size, dims, start.dof}), 0, start.dof, size, size};
      for (int c = 0; c < size; ++c) {
        double* to = components.data() + fits_.place(number, c) * fits_.component_size();
        to[kWeight] = start.numbers[c];
        to = std::copy_n(means + c * dims, dims, to + kComponentColumns);
        std::copy_n(factors + c * fits_.square(), fits_.square(), to);
      }
    }
  }
  fits_.fits = fit_headers_.assign(fits.data(), count);
  fits_.mixtures = target_mixtures_.reserve(count);
  fits_.components = fit_components_.assign(components.data(), components.size());
  const std::size_t work = 2 * count * capacity * fits_.square();
  fits_.before = refits_.reserve(components.size() + work + count * fits_.table_size);
  fits_.work = fits_.before + components.size();
  fits_.tables = fits_.work + work;
  mixtures_ = {fits_.mixtures, folds};
  // From here on `mixture_` only bounds the components, for the sake of working space.
  mixture_ = {fits_.tables, 1, most + 1, dims, starts[0].dof};
  finish_fit(fit_args(rules));
}

void Engine::refit(Array cloud, const FitRules& rules, std::uint32_t step) {
  require_whole_slabs();
  require(fits_.fits && mixtures_.table == fits_.mixtures, "no fit has begun");
  require(rules.most_components + rules.new_components < fits_.capacity, "too many components");
  mixture_.components = std::min(mixture_.components + rules.new_components, fits_.capacity);
  FitArgs args = fit_args(rules);
  args.stream = stream(Purpose::grow, step);
  args.theta = row(cloud, 0);
  args.log_weights = single(kLogWeights);
  args.log_chances = single(cloud == Array::proposed ? kWorkB : kLogWeights);
  args.keys = single(kWorkA);
  const std::int64_t fits = slabs_at_work() * fits_.folds;
  const std::int64_t parts = std::int64_t(layout_.groups) * args.components;
  args.sums = parts_.reserve(parts * (args.side * args.side + 1));
  args.squares = args.sums + parts * args.side * args.side;
  double* weights = assignments_.reserve(row_items(args.components));

  run("grow", {fits, kTeamThreads}, args);
  for (int i = 1; i <= rules.em_steps; ++i) {
    args.is_last_step = false;
    run("pack_component", {fits * args.components, 1}, args);
    run("assign", per_particle(),
        AssignArgs{layout_, mixture_, args.theta, args.log_weights, weights, scratch(), 0, slabs(),
                   mixtures_, nullptr});
    run("scatter", {parts * args.side / kScatterSide, kTeamThreads},
        ScatterArgs{layout_, args.theta, weights, nullptr, args.sums, shape_.dims, args.side,
                    args.components, 1, 0, slabs(), mixtures_, args.squares});
    args.is_last_step = i == rules.em_steps;
    run("fit_component", {fits * args.components, 1}, args);
  }
  finish_fit(args);
}

std::vector<HostMixture> Engine::fitted(const std::vector<int>& targets, bool with_defence) {
  std::vector<Fit> fits(targets_.size() * fits_.folds);
  device_->download(fits.data(), fits_.fits, fits.size() * sizeof(Fit));
  const auto count_of = [&](int target) {
    return fits.at(target * fits_.folds).components + with_defence;
  };
  // The components are gathered on the device, so that the host waits only once more.
  const std::int64_t size = fits_.component_size();
  std::size_t total = 0;
  for (const int target : targets) total += count_of(target) * size;
  double* to = results_.reserve(total);
  for (const int target : targets) {
    const double* from = fits_.components + fits_.place(target * fits_.folds, 0) * size;
    device_->copy(to, from, count_of(target) * size * sizeof(double));
    to += count_of(target) * size;
  }
  const std::vector<double> components = fetch_results(total);

  std::vector<HostMixture> mixtures;
  const double* from = components.data();
  for (const int target : targets) {
    HostMixture& mixture =
        mixtures.emplace_back(HostMixture{1, count_of(target), fits[target * fits_.folds].dof, {}});
    const auto append = [&](std::int64_t first, std::int64_t length) {
      for (int c = 0; c < mixture.components; ++c) {
        const double* numbers = from + c * size + first;
        mixture.numbers.insert(mixture.numbers.end(), numbers, numbers + length);
      }
    };
    append(kWeight, 1);
    append(kComponentColumns, shape_.dims);
    append(kComponentColumns + shape_.dims, fits_.square());
    from += mixture.components * size;
  }
  return mixtures;
}

double* Engine::launch_summary(SummaryArgs args, int tail) {
  require_whole_slabs();
  require(tail > 0 && tail <= slab_groups_ * layout_.pitch, "the tail is longer than the slab");
  args.layout = layout_;
  args.slabs = slabs();
  args.log_weights = single(kWorkA);
  args.places = counts_.reserve(row_items(1));
  args.out = results_.reserve(slabs_at_work() * (kSummaryColumns + tail));
  args.tail = tail;
  run("summarise", {slabs_at_work(), kTeamThreads}, args);
  return args.out;
}

std::vector<double> Engine::summarise(int tail) {
  SummaryArgs args{};
  args.added = single(kLogWeights);
  launch_summary(args, tail);
  return fetch_results(slabs_at_work() * (kSummaryColumns + tail));
}

std::vector<double> Engine::pool(const FitRules& rules, int tail, std::uint32_t step) {
  SummaryArgs args{};
  args.rules = rules;
  args.added = row(Array::proposed, shape_.dims + kLogPrior);
  args.also_added = row(Array::proposed, shape_.dims + kLogLikelihood);
  args.subtracted = single(kProposedDensity);
  const double* summaries = launch_summary(args, tail);
  run("pool", per_particle(),
      PoolArgs{layout_, slabs(), stream(Purpose::keep, step), rules, summaries, current_.get(),
               proposed_.get(), single(kDensity), single(kLogWeights), single(kWorkB), shape_.dims,
               tail});
  return fetch_results(slabs_at_work() * (kSummaryColumns + tail));
}

std::vector<double> Engine::temper(double most_variance) {
  require_whole_slabs();
  const std::size_t count = slabs_at_work() * (1 + slab_groups_);
  run("temper", {slabs_at_work(), kTeamThreads},
      TemperArgs{layout_, slabs(), row(Array::current, shape_.dims + kLogTail), single(kLogWeights),
                 results_.reserve(count), most_variance});
  return fetch_results(count);
}

// Gives each target enough tiles for the points of its climbs that are still at work, and returns
// the most observations that any of those targets has.
int Engine::arrange_climbs(const std::vector<int>& owners, std::vector<ClimbPlace>& places,
                           int points) {
  std::vector<int> tiles;
  int slot = 0, longest = 0;
  for (ClimbPlace& place : places) {
    const int target = owners[place.climb];
    if (tiles.empty() || tiles.back() != target) slot = int(tiles.size()) * kTile;
    place.first_slot = slot;
    slot += points;
    tiles.resize((slot + kTile - 1) / kTile, target);
    longest = std::max(longest, targets_.at(target).count);
  }
  arrange(tiles, std::vector<std::uint64_t>(tiles.size()), 1, 0, kTile, false);
  // What a tile has beyond its climbs' points is evaluated too, so it should be a sound point.
  device_->zero(row(Array::proposed, 0), row_items(shape_.dims) * sizeof(double));
  return longest;
}

std::vector<double> Engine::climb(const ClimbStarts& starts, int iterations, double difference_step,
                                  double least_gain, const OnHost& on_host) {
  const int dims = shape_.dims, count = int(starts.owners.size());
  require(starts.points.size() == std::size_t(count) * dims &&
              starts.scales.size() == starts.points.size(),
          "each climb needs a point and its scales");
  ClimbArgs args{{}, nullptr, nullptr, nullptr, nullptr, difference_step, least_gain, dims};
  std::vector<Climb> climbs(count, Climb{0, 0, 0, true});
  std::vector<double> vectors(count * args.size());
  std::vector<ClimbPlace> places;
  for (int c = 0; c < count; ++c) {
    double* own = vectors.data() + c * args.size();
    for (int i = 0; i < dims; ++i) {
      own[kAt * dims + i] = starts.points[c * dims + i];
      own[std::int64_t(kClimbVectors + i) * dims + i] = starts.scales[c * dims + i];
    }
    places.push_back({c, 0});
  }
  args.climbs = climbs_.assign(climbs.data(), count);
  args.vectors = climb_vectors_.assign(vectors.data(), vectors.size());

  for (int done = 0; done < iterations && !places.empty();) {
    const int longest = arrange_climbs(starts.owners, places, args.points());
    args.layout = layout_;
    args.places = climb_places_.assign(places.data(), places.size());
    args.cloud = proposed_.get();
    for (const int review = std::min(done + kIterationsPerReview, iterations); done < review;
         ++done) {
      run("aim", {std::int64_t(places.size()), kTile}, args);
      constrain(Array::proposed, true);
      evaluate({longest, longest, 0}, on_host);
      run("climb", {std::int64_t(places.size()), 1}, args);
    }
    device_->download(climbs.data(), args.climbs, count * sizeof(Climb));
    std::erase_if(places, [&](const ClimbPlace& place) {
      return climbs[place.climb].idle_steps >= kMostIdleSteps;
    });
    poll_();
  }

  device_->download(vectors.data(), args.vectors, vectors.size() * sizeof(double));
  std::vector<double> ends;
  for (int c = 0; c < count; ++c) {
    const double* own = vectors.data() + c * args.size();
    ends.insert(ends.end(), {climbs[c].value, climbs[c].gain});
    ends.insert(ends.end(), own + kAt * dims, own + (kAt + 1) * dims);
    ends.insert(ends.end(), own + kClimbVectors * dims, own + args.size());
  }
  return ends;
}

}  // namespace sp::core
