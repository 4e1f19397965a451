// The gradient of a model's log likelihood in its natural parameters, the same on both back ends.
//
// A traced model brings its own reverse pass. A regression needs only the derivative in its index,
// and any other model is recorded on a tape, an observation at a time.
#pragma once

#include "model_loops.h"
#include "tape.h"

namespace sp::detail {

template <class T>
SP_FN Row<T> row_at(const abi::ModelArgs& args, int t) {
  if (args.columns < 1) __builtin_unreachable();  // So row[0] needs no bounds check.
  return {static_cast<const double*>(args.rows) + std::int64_t(t) * args.columns, args.columns};
}

template <class Model>
constexpr bool kHasOwnPass = requires {
  typename Model::Adjoint;
  &Model::reverse_setup;
};

// Some of a model's states, side by side in a gradient's working memory.
template <class T, class Model>
struct KeptStates {
  using State = typename Model::State;
  static constexpr int size = kStates<Model, T>;

  T* values;

  SP_FN void keep(int at, const State& state) const {
    if constexpr (kIsElsewhere<State>) {
      for_each<T>(size, [&](int i) SP_LAMBDA { values[std::int64_t(at) * size + i] = state.s[i]; });
    } else {
      reinterpret_cast<State*>(values)[at] = state;
    }
  }

  SP_FN decltype(auto) operator[](int at) const {
    if constexpr (kIsElsewhere<State>) {
      State state;
      for_each<T>(size, [&](int i) SP_LAMBDA { state.s[i] = values[std::int64_t(at) * size + i]; });
      return state;
    } else {
      return reinterpret_cast<const State*>(values)[at];
    }
  }
};

// Calls reverse(state before t, t) from the last observation to the first. States are kept at the
// start of each span, and found again within it, so memory grows as the root of the sample's size.
template <class T, class Model, class Reverse>
SP_FN void backwards(const abi::GradientArgs& args, const Model& model, void* work,
                     Reverse reverse) {
  const int count = args.model.count, span = args.span, spans = (count + span - 1) / span;
  typename Model::State state = model.start();
  if constexpr (kStates<Model, T> == 0) {
    SP_NO_UNROLL for (int t = 0; t < count; ++t) reverse(state, t);
  } else {
    const KeptStates<T, Model> starts{static_cast<T*>(work)};
    const KeptStates<T, Model> recent{starts.values + std::int64_t(spans) * starts.size};
    // The first sweep ends on the last span, whose states are then at hand.
    SP_NO_UNROLL for (int sweep = 0; sweep < 2 * spans - 1; ++sweep) {
      const int at = sweep < spans ? sweep : 2 * spans - 2 - sweep, first = at * span;
      const int length = count - first < span ? count - first : span;
      if (sweep < spans) starts.keep(at, state);
      state = starts[at];
      SP_NO_UNROLL for (int i = 0; i < length; ++i) {
        recent.keep(i, state);
        if constexpr (kHasOwnPass<Model>) {
          model.advance(state, row_at<T>(args.model, first + i));
        } else {
          model.observe(state, row_at<T>(args.model, first + i));
        }
      }
      SP_NO_UNROLL for (int i = sweep < spans - 1 ? 0 : length; i > 0; --i) {
        reverse(recent[i - 1], first + i - 1);
      }
    }
  }
}

template <class T, class Model>
SP_FN void by_own_pass(const abi::GradientArgs& args, const Parameters<T>& parameters,
                       const GradientRows<T>& gradient, void* work) {
  const Model model = construct<Model>(args.model, parameters);
  typename Model::Adjoint adjoint{};
  backwards<T>(args, model, work, [&](const auto& state, int t) SP_LAMBDA {
    model.reverse(state, row_at<T>(args.model, t), adjoint, gradient);
  });
  model.reverse_start(adjoint, gradient);
  model.reverse_setup(adjoint, gradient);
}

template <class T>
SP_FN const T& log_of(const T& log_density) {
  return log_density;
}

template <class T, int Power>
SP_FN T log_of(const Density<T, Power>& density) {
  return density.log +
         density.factor.then(0, [&]() SP_LAMBDA { return Power / density.factor.value; });
}

// Returns the length of tape that it needed.
template <class T, template <class> class Model>
SP_FN int by_tape(const abi::GradientArgs& args, const Parameters<T>& parameters,
                  const GradientRows<T>& gradient, void* work) {
  using V = Taped<T>;
  using State = typename Model<V>::State;
  constexpr int states = kStates<Model<T>, T>, slots = states ? states : 1;
  static_assert(!kIsElsewhere<State>, "the state is too large for a gradient");
  Tape<T> tape{static_cast<Entry<T>*>(work), args.tape, gradient};
  tape.entries[0].adjoint = 0;
  const Model<T> plain = construct<Model<T>>(args.model, parameters);
  const Model<V> model = construct<Model<V>>(args.model, Parameters<V>(parameters, {&tape}));
  const int mark = tape.size;
  T later[slots] = {};
  const auto seed = [&](const V& result, const T& adjoint) SP_LAMBDA {
    if (result.link.is_active()) tape.adjoint(result.link.place) += adjoint;
  };
  const auto seed_state = [&](const State& state) SP_LAMBDA {
    V values[slots];
    memcpy(static_cast<void*>(values), &state, states * sizeof(V));
    for (int i = 0; i < states; ++i) seed(values[i], later[i]);
  };
  backwards<T>(args, plain, tape.entries + args.tape, [&](const auto& before, int t) SP_LAMBDA {
    T known[slots];
    V values[slots];
    State state;
    memcpy(static_cast<void*>(known), &before, states * sizeof(T));
    for (int i = 0; i < states; ++i) values[i] = {known[i], {&tape, tape.record(0, 0, 0, 0)}};
    memcpy(static_cast<void*>(&state), values, states * sizeof(V));
    seed(log_of(model.observe(state, row_at<V>(args.model, t))), 1);
    seed_state(state);
    tape.rewind(mark + states);
    for (int i = 0; i < states; ++i) later[i] = tape.adjoint(mark + i);
    tape.size = mark;
  });
  seed_state(model.start());
  tape.rewind(1);
  return tape.longest;
}

// A regression may add to its index some parameters that each row names, as sp::Sampled does.
template <class Model>
constexpr int kEffects = -1;
template <class Model>
  requires requires {
    Model::effects;
    &Model::with_effects;
  }
constexpr int kEffects<Model> = Model::effects;

// One pass over the rows gives the derivatives in the coefficients, if they are wanted, and in
// `other`.
template <class T, template <class> class Model, int N>
SP_LARGE_FN void index_pass(const abi::ModelArgs& args, const Parameters<T>& parameters,
                            const GradientRows<T>& gradient, int other, bool with_coefficients) {
  using V = Tracked<Tangents<T, N>>;
  constexpr int first = Model<T>::first_regressor;
  const int size = args.columns - first;
  const Model<V> model = construct<Model<V>>(args, Parameters<V>(parameters, {other}));
  auto state = model.start();
  T by_other = 0;
  SP_NO_UNROLL for (int top = 0; top < args.count; top += kBlockRows) {
    const double* x[kBlockRows];
    T sums[kBlockRows];
    SP_UNROLL for (int b = 0; b < kBlockRows; ++b) {
      x[b] = row_at<T>(args, top + b < args.count ? top + b : top).data() + first;
      sums[b] = 0;
    }
    SP_NO_UNROLL for (int j = 0; j < size; ++j) {
      const T coefficient = parameters.unchecked(j);
      SP_UNROLL for (int b = 0; b < kBlockRows; ++b) sums[b] += coefficient * x[b][j];
    }
    SP_UNROLL for (int b = 0; b < kBlockRows; ++b) {
      const V index(sums[b], Tangents<T, N>::along(0));
      const V density = log_of(model.observe(state, Row<V>(x[b] - first, args.columns), index));
      const bool counts = top + b < args.count && density.link.is_active();
      sums[b] = counts ? density.link.derivatives[0] : T(0);
      if (counts) by_other += density.link.derivatives[N - 1];
      if constexpr (kEffects<Model<T>> > 0) {
        const Row<V> row(x[b] - first, args.columns);
        SP_UNROLL for (int effect = 0; effect < kEffects<Model<T>>; ++effect) {
          const int at = model.place(row, effect);
          if (with_coefficients && at >= 0) gradient[at] += sums[b] * model.times(row, effect);
        }
      }
    }
    SP_NO_UNROLL for (int j = 0; j < size && with_coefficients; ++j) {
      T sum = gradient[j];
      SP_UNROLL for (int b = 0; b < kBlockRows; ++b) sum += sums[b] * x[b][j];
      gradient[j] = sum;
    }
  }
  if (other >= 0) gradient[other] = by_other;
}

// Adds to `gradient`, and returns the length of tape that was needed.
template <class T, template <class> class Model>
SP_FN int gradient(const abi::GradientArgs& args, const Parameters<T>& parameters,
                   const GradientRows<T>& gradient, void* work) {
  [[maybe_unused]] const int count = parameters.size();
  int needed = 0;
  if constexpr (kHasOwnPass<Model<T>>) {
    by_own_pass<T, Model<T>>(args, parameters, gradient, work);
  } else if constexpr (kIsRegression<Model<T>>) {
    const int size = args.model.columns - Model<T>::first_regressor;
    const int own =
        kEffects<Model<T>> < 0 ? count : int(static_cast<const double*>(args.model.constants)[2]);
    if (size == own) index_pass<T, Model, 1>(args.model, parameters, gradient, -1, true);
    SP_NO_UNROLL for (int i = size; i < own; ++i) {
      index_pass<T, Model, 2>(args.model, parameters, gradient, i, i == size);
    }
  } else {
    needed = by_tape<T, Model>(args, parameters, gradient, work);
    // What a tape adds to may depend on the parameters' values, so it counts as touching them all.
    SP_NO_UNROLL for (int i = 0; i < count && (needed > args.tape || args.touched); ++i) {
      gradient[i] = not_a_number;
    }
  }
  return needed;
}

}  // namespace sp::detail
