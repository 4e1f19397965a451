// A stationary system with fixed matrices, in coordinates that make its filter cheap.
//
// The state becomes its deviation from its mean, in standard deviations, so that no entry swamps
// another. It is then rotated until the transition is a Hessenberg matrix. The data's law is as it
// was.
#pragma once

#include "kalman.h"

namespace sp::kalman {

template <class T, class System>
struct Rotated {
  static constexpr int M = System::states, N = System::series, states = M, series = N;
  static constexpr int held = System::held + 2 * M * M + N * M,
                       passing = kPassing<System> + 2 * M * M + 3 * M;

  System system;
  Scratch<T, N * M> design;
  Scratch<T, M * M> transition, noise;
  ColdScratch<T, M * M> start, rotation;
  ColdScratch<T, M> mean, sds, per_sd;
  // What the state's mean adds to each series. It is NaN if there is no stationary law.
  T levels[N];

  SP_LARGE_FN Rotated(const Parameters<T>& p, const Constants<T>& k) : system(p, k) {
    standardise();
    SP_NO_UNROLL for (int i = 0; i + 2 < M; ++i) clear_row(i);
  }

  template <class Use>
  SP_FN void at(const Row<T>& row, Use use) const {
    system.at(row, [&](const auto& now) SP_LAMBDA {
      T intercepts[N];
      for (int i = 0; i < N; ++i) intercepts[i] = now.intercept(i) + levels[i];
      use(Matrices<T, M, Hessenberg<T, M>, Dense<T, M>>{{{transition.data()}},
                                                        {design.data()},
                                                        noise.data(),
                                                        nullptr,
                                                        now.obs_variances,
                                                        intercepts});
    });
  }

  SP_FN void begin(T* deviation, T* covariance, T*) const {
    assign(deviation, M, 0);
    assign(covariance, M * M, start.data());
  }

 private:
  SP_LARGE_FN void standardise() {
    system.begin(mean.data(), start.data(), nullptr);
    // A state that never leaves its mean drops out.
    for_each<T>(M, [&](int i) SP_LAMBDA {
      sds[i] = sqrt(select(start[i * (M + 1)] < 0, 0, start[i * (M + 1)]));
      per_sd[i] = select(sds[i] == 0, 0, 1 / sds[i]);
    });
    assign(transition.data(), M * M, 0);
    assign(design.data(), N * M, 0);
    for_each<T>(M, M, [&](int i, int j) SP_LAMBDA { rotation[i * M + j] = i == j; });
    system.at(Row<T>(nullptr, 0), [&](const auto& now) SP_LAMBDA {
      for_each<T>(M, [&](int i) SP_LAMBDA {
        now.transition.each(i, [&](int j, const T value) SP_LAMBDA {
          transition[i * M + j] = per_sd[i] * value * sds[j];
        });
      });
      for_each<T>(N, [&](int i) SP_LAMBDA {
        now.design.each(
            i, [&](int j, const T value) SP_LAMBDA { design[i * M + j] = value * sds[j]; });
      });
      for_lower<T>(M, [&](int i, int j) SP_LAMBDA {
        noise[i * M + j] = now.state_cov[i * M + j] * per_sd[i] * per_sd[j];
        start[i * M + j] = start[i * M + j] * per_sd[i] * per_sd[j];
      });
      SP_NO_UNROLL for (int i = 0; i < N; ++i) levels[i] = seen(now.design, i, mean.data());
    });
    mirror<M>(noise.data());
    mirror<M>(start.data());
  }

  // Householder's reflection of the states after i, which clears row i beyond its superdiagonal.
  SP_LARGE_FN void clear_row(int i) {
    const int first = i + 1, count = M - first;
    T* const row = &transition[i * M + first];
    const T length = sqrt(sum_of<T>(count, [&](int j) SP_LAMBDA { return square(row[j]); }));
    const T pivot = select(row[0] < 0, length, -length), head = row[0] - pivot;
    // With this scale, the reflection is I - v v'.
    const T scale = select(length > 1e-150, 1 / sqrt(-pivot * head), 0);
    Scratch<T, M> v;
    for_each<T>(count, [&](int j) SP_LAMBDA {
      v[j] = scale * (j ? row[j] : head);
      row[j] = j ? T(0) : pivot;
    });
    reflect<1>(row + M, count, M, v.data(), count);
    reflect<1>(&design[first], N, M, v.data(), count);
    reflect<M>(&transition[first * M], M, 1, v.data(), count);
    reflect<M>(&rotation[first * M], M, 1, v.data(), count);
    SP_NO_UNROLL for (int which = 0; which < 2; ++which) {
      T* const covariance = which ? noise.data() : start.data();
      reflect<1>(covariance + first, M, M, v.data(), count);
      reflect<M>(covariance + first * M, M, 1, v.data(), count);
    }
  }

  // Reflects so many vectors, which are `pitch` apart and whose entries are `Step` apart. On a CPU
  // several sums are under way at once.
  template <int Step>
  static SP_LARGE_FN void reflect(T* first, int vectors, int pitch, const T* v, int length) {
    constexpr int together = kHasTeam<T> ? 1 : 6;
    for_each<T>((vectors + together - 1) / together, [&](int set) SP_LAMBDA {
      const int count = vectors - set * together;
      T *own[together], sums[together];
      SP_UNROLL for (int q = 0; q < together; ++q) {
        own[q] = first + (set * together + (q < count ? q : 0)) * pitch, sums[q] = 0;
      }
      SP_NO_UNROLL for (int m = 0; m < length; ++m) {
        SP_UNROLL for (int q = 0; q < together; ++q) sums[q] += v[m] * own[q][m * Step];
      }
      // The last set is filled up with repeats, which must change nothing.
      SP_UNROLL for (int q = 1; q < together; ++q) sums[q] = q < count ? sums[q] : T(0);
      SP_NO_UNROLL for (int m = 0; m < length; ++m) {
        const T part = v[m];
        SP_UNROLL for (int q = 0; q < together; ++q) own[q][m * Step] -= sums[q] * part;
      }
    });
  }
};

// A filter whose likelihood kernel works in those coordinates. The state that it keeps between
// launches is in the system's own, since another device may choose another rotation.
template <class T, class System>
struct RotatingFilter : Filter<T, System> {
  using Filter<T, System>::Filter;

  struct ForLikelihood : Filter<T, Rotated<T, System>> {
    using Base = Filter<T, Rotated<T, System>>;
    using State = typename Base::State;
    using Base::Base;

    SP_LARGE_FN void from_kept(State& state) const {
      const auto& own = this->system;
      Scratch<T, M * M> map;
      for_each<T>(M, M, [&](int i, int j) SP_LAMBDA {
        map[i * M + j] = own.rotation[i * M + j] * own.per_sd[j];
      });
      for_each<T>(M, [&](int i) SP_LAMBDA {
        state.s[i] -= own.mean[i];
        state.s[Base::kLargest + i] *= square(own.per_sd[i]);
      });
      transform(map.data(), state.s.data());
    }

    SP_LARGE_FN void to_kept(State& state) const {
      const auto& own = this->system;
      Scratch<T, M * M> map;
      for_each<T>(M, M, [&](int i, int j) SP_LAMBDA {
        map[i * M + j] = own.sds[i] * own.rotation[j * M + i];
      });
      transform(map.data(), state.s.data());
      for_each<T>(M, [&](int i) SP_LAMBDA {
        state.s[i] += own.mean[i];
        state.s[Base::kLargest + i] *= square(own.sds[i]);
      });
    }

   private:
    static constexpr int M = System::states;

    // A rotation spreads the rounding of the largest variance over all the states.
    static SP_LARGE_FN void transform(const T* map, T* s) {
      const Dense<T, M> matrix{map};
      matrix.apply(s);
      matrix.sandwich(s + M);
      T largest = 0;
      SP_NO_UNROLL for (int i = 0; i < M; ++i) largest = max(largest, s[Base::kLargest + i]);
      assign(s + Base::kLargest, M, largest);
    }
  };

  static constexpr Room room = ForLikelihood::room;
};

}  // namespace sp::kalman
