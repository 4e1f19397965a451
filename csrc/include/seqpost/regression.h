// What makes a whole regression of an outcome's law. docs/model-contract.md is the reference.
//
// A law inherits sp::Regression<First>, and has observe(state, row, index), mean(row, index) and
// draw(row, index, random). Its own parameters come last, and it may read the first two constants.
#pragma once

#include "model.h"

namespace sp {

template <class T, class Law>
struct Fixed : Law {
  static constexpr int interleave = 4;
  using State = typename Law::State;
  using Law::observe;

  Parameters<T> coefficients;

  SP_FN Fixed(const Parameters<T>& p, const Constants<T>& constants)
      : Law(p, constants), coefficients(p) {}

  SP_FN auto observe(State& state, const Row<T>& row) const {
    return Law::observe(state, row, index(row));
  }

  SP_FN T simulate(State&, const Row<T>& row, Random<T>& random) const {
    return Law::draw(row, index(row), random);
  }

  SP_FN T index(const Row<T>& row) const {
    return dot(coefficients, row.from(Law::first_regressor));
  }
};

// For a law with `below(row, index)`, its distribution function.
template <class T, class Law>
struct Continuous : Fixed<T, Law> {
  SP_FN Continuous(const Parameters<T>& p, const Constants<T>& k) : Fixed<T, Law>(p, k) {}

  SP_FN T cdf(const typename Law::State&, const Row<T>& row) const {
    return Law::below(row, this->index(row));
  }
};

// Gives the mean in place of the log density, so the likelihood's kernels serve for predictions.
template <class T, class Law>
struct Expected : Regression<Law::first_regressor> {
  static constexpr int interleave = 2;
  using State = typename Law::State;

  Fixed<T, Law> law;

  SP_FN Expected(const Parameters<T>& p, const Constants<T>& k) : law(p, k) {}
  SP_FN T observe(State&, const Row<T>& row, const T& index) const { return law.mean(row, index); }
  SP_FN T observe(State&, const Row<T>& row) const { return law.mean(row, law.index(row)); }
  SP_FN T draw(const Row<T>&, const T&, Random<T>&) const { return not_a_number; }
};

template <class T>
SP_FN T log_density(const T& value) {
  return value;
}

template <class T, int Power>
SP_FN T log_density(const Density<T, Power>& value) {
  return value.log + Power * log(value.factor);
}

// Between the law's columns and the regressors, a row has its weight and then, for each of the
// effects, its group's number and the value that it multiplies. Group -1 has no effect.
//
// The third constant counts the law's parameters. For each effect there follow the parameter of
// group 0, and the step from one group's to the next.
template <class T, class Law, int Effects>
struct Sampled : Regression<Law::first_regressor + 1 + 2 * Effects> {
  static constexpr int interleave = 4, effects = Effects, weight = Law::first_regressor;
  using State = typename Law::State;

  Parameters<T> p;
  Constants<T> k;
  Law law;

  SP_FN Sampled(const Parameters<T>& p, const Constants<T>& k)
      : p(p), k(k), law(p.first_few(int(k.scalar(2))), k) {}

  SP_FN int place(const Row<T>& row, int effect) const {
    const int group = int(row.data()[weight + 1 + 2 * effect]);
    return group < 0 ? -1 : int(k.data()[3 + 2 * effect]) + group * int(k.data()[4 + 2 * effect]);
  }

  SP_FN auto times(const Row<T>& row, int effect) const {
    return row.data()[weight + 2 + 2 * effect];
  }

  SP_FN T with_effects(const Row<T>& row, T index) const {
    SP_UNROLL for (int effect = 0; effect < Effects; ++effect) {
      if (const int at = place(row, effect); at >= 0) index += p[at] * times(row, effect);
    }
    return index;
  }

  SP_FN T observe(State& state, const Row<T>& row, const T& index) const {
    if (row.data()[weight] == 0) return 0;
    return row[weight] * log_density(law.observe(state, row, with_effects(row, index)));
  }

  SP_FN T observe(State& state, const Row<T>& row) const {
    return observe(state, row, dot(p, row.from(this->first_regressor)));
  }

  SP_FN T simulate(State&, const Row<T>& row, Random<T>& random) const {
    return law.draw(row, with_effects(row, dot(p, row.from(this->first_regressor))), random);
  }
};

}  // namespace sp

// Exports a law as NAME, wrapped in sp::Fixed or sp::Continuous, and its mean as NAME_mean.
#define SEQPOST_REGRESSION(name, Wrapper, ...) \
  SEQPOST_MODEL(name, Wrapper<T, __VA_ARGS__>) \
  SEQPOST_MODEL(name##_mean, sp::Expected<T, __VA_ARGS__>)
