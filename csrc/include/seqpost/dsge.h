// The likelihood of a DSGE model: its solution, as a system for the Kalman filter.
#pragma once

#include "dsge_solution.h"

namespace sp::dsge {

// Gives the solution as its functions of interest, and has a likelihood of one wherever that
// exists.
template <class T, class Equations>
struct Solver : Stateless {
  using Solved = Solution<T, Equations>;
  static constexpr int functions = 3 + Solved::kSize, interleave = 1;
  static constexpr bool double_only = true;

  Parameters<T> p;
  Constants<T> k;

  SP_FN Solver(const Parameters<T>& p, const Constants<T>& k) : p(p), k(k) {}

  SP_FN T observe(State&, const Row<T>&) const {
    Solved solution;
    solution.solve(p, k);
    return select(solution.verdict == 0, 0, -infinity);
  }

  SP_FN void interest(const State&, T* out) const {
    Solved solution;
    solution.solve(p, k);
    out[0] = solution.verdict, out[1] = solution.unit_roots, out[2] = solution.span;
    out += 3;
    const auto append = [&](const auto& part) SP_LAMBDA {
      kalman::assign(out, part.size, part.data());
      out += part.size;
    };
    append(solution.steady), append(solution.policy), append(solution.others);
  }
};

// The state is the first M variables, which are the lagged ones and then the observed ones; then
// the measurement errors, if they are correlated; and then, `WithShocks`, the shocks. The variables
// are in the solution's units.
template <class T, class Equations, int Variables, bool WithShocks>
struct System {
  using E = Equations;
  static constexpr int nb = E::lagged, ne = E::shocks, N = E::series, series = N;
  static constexpr int kShocks = Variables + E::has_correlated_errors * N,
                       M = kShocks + WithShocks * ne, states = M;

  static constexpr int kProjection = E::start == 3 ? nb * nb : 1,
                       kPattern = E::pattern_size / 2 + 1;
  static constexpr int held = M * nb + M * M + kPattern + kProjection,
                       passing = Solution<T, E>::kSize + Solution<T, E>::kWorking + 2 * M * ne;

  Constants<T> k;
  Scratch<T, M * nb> transition;
  Scratch<T, M * M> noise;
  // The constants that give the transition's zeros, as whole numbers.
  Scratch<T, kPattern> pattern;
  T variances[N], trends[2 * N], failure, span;
  // For a diffuse start: the projection on the unit roots' directions, and their number.
  Scratch<T, kProjection> projection;
  T unit_roots;

  SP_LARGE_FN System(const Parameters<T>& p, const Constants<T>& k) : k(k) {
    for_each<T>(2 * kPattern, [&](int i) SP_LAMBDA {
      reinterpret_cast<int*>(pattern.data())[i] =
          i < E::pattern_size ? int(k.scalar(E::pattern + i)) : 0;
    });
    Solution<T, E> solution;
    set(projection[0], 0);  // It is copied with the rest, even where it has no use.
    solution.solve(p, k, E::start == 3 ? projection.data() : nullptr);
    unit_roots = solution.unit_roots;
    span = solution.span;
    failure = select(solution.verdict == 0, 0, not_a_number);
    Scratch<T, M * ne> impact, half;
    for_each<T>(M, [&](int i) SP_LAMBDA {
      const T* row = &solution.policy[(i < Variables ? i : 0) * (nb + ne)];
      SP_NO_UNROLL for (int j = 0; j < nb; ++j) transition[i * nb + j] =
          i < Variables ? select(failure == 0, row[j], 0) : T(0);
      SP_NO_UNROLL for (int j = 0; j < ne; ++j) impact[i * ne + j] =
          i < Variables ? row[nb + j] : T(i == kShocks + j);
    });
    kalman::product<M, ne, ne>(half.data(), ne, impact.data(), ne, solution.shock_covariance(), ne);
    kalman::product<M, M, ne>(noise.data(), M, half.data(), ne, impact.data(), ne);
    for_each<T>(N * E::has_correlated_errors, N, [&](int i, int j) SP_LAMBDA {
      noise[(Variables + i) * M + Variables + j] = solution.error_covariance()[i * N + j];
    });
    SP_NO_UNROLL for (int i = 0; i < N; ++i) {
      variances[i] = E::has_correlated_errors ? T(0) : solution.error_covariance()[i * (N + 1)];
      trends[i] = solution.trends()[i], trends[N + i] = solution.trends()[N + i];
    }
  }

  // The pattern is that of the filter's own state.
  SP_FN auto moves() const {
    if constexpr (WithShocks || E::full_rows == M) {
      return kalman::Dense<T, M, nb>{transition.data()};
    } else {
      return kalman::PartlySparse<T, M, nb, E::full_rows>{
          {transition.data()}, reinterpret_cast<const int*>(pattern.data())};
    }
  }

  struct Design {
    const typename T::Real *columns, *units;

    template <class Visit>
    SP_FN void each(int row, Visit visit) const {
      visit(int(columns[row]), T(units[int(columns[row])]));
      if constexpr (E::has_correlated_errors) visit(Variables + row, T(1));
    }
  };

  // A row ends with its number, for the trends.
  template <class Use>
  SP_FN void at(const Row<T>& row, Use use) const {
    T levels[N];
    for (int i = 0; i < N; ++i) levels[i] = trends[i] * row[2 * N] + trends[N + i] + failure;
    use(kalman::Matrices<T, M, decltype(moves()), Design>{
        moves(),
        {k.data() + E::observed_rows, k.data() + E::units},
        noise.data(),
        nullptr,
        variances,
        levels});
  }

  SP_LARGE_FN void begin(T* mean, T* covariance, [[maybe_unused]] T* wide) const {
    kalman::assign(mean, M, 0);
    kalman::assign(covariance, M * M, noise.data());
    if constexpr (E::start == 2) {
      for_each<T>(M, M, [&](int a, int b) SP_LAMBDA {
        if (a < Variables || b < Variables)
          covariance[a * M + b] = a == b && a < E::filtered ? 10 / (unit(a) * unit(a)) : 0;
      });
    } else {
      Scratch<T, M * M> whole;
      for_each<T>(M, M, [&](int i, int j) SP_LAMBDA {
        whole[i * M + j] = j < nb ? transition[i * nb + j] : T(0);
      });
      if constexpr (E::start == 3) split_off_unit_roots(whole.data(), wide);
      kalman::stationary<M>(whole.data(), mean, covariance);
      if constexpr (E::looks_ahead) require_signal(mean, covariance, wide);
    }
  }

 private:
  SP_FN double unit(int variable) const { return k.scalar(E::units + variable); }

  // Solving forwards leaves in each variable a rounding error in proportion to the largest lagged
  // one, and over a long span the errors add up. A series that varies too little to stand above
  // that has no likelihood that can be trusted.
  SP_FN void require_signal(T* mean, const T* covariance, const T* wide) const {
    T largest = 0;
    SP_NO_UNROLL for (int j = 0; j < nb; ++j) largest = max(largest, covariance[j * (M + 1)]);
    const T least = 1e-20 * largest * max(square(span * 1e-4), 1);
    SP_NO_UNROLL for (int i = 0; i < N; ++i) {
      const int at = int(k.scalar(E::observed_rows + i)), error = Variables + i;
      const T measured = E::has_correlated_errors ? covariance[error * (M + 1)] : variances[i];
      const T own = covariance[at * (M + 1)] + measured / (unit(at) * unit(at));
      const T diffuse = E::start == 3 ? wide[at * (M + 1)] : T(0);
      set(mean[at], select((own > least) | (diffuse > 0), mean[at], not_a_number));
    }
  }

  // The transition loses its part along the unit roots, and `wide` is made from their directions.
  // As in Dynare, those are orthonormal in the file's units, over the variables whose lags matter.
  SP_LARGE_FN void split_off_unit_roots(T* whole, T* wide) const {
    Scratch<T, M * nb> directions, basis;
    Scratch<T, nb> weights;
    kalman::product<M, nb, nb>(directions.data(), nb, transition.data(), nb, projection.data(), nb);
    for_each<T>(nb, [&](int j) SP_LAMBDA {
      T effect = 0;
      SP_NO_UNROLL for (int i = 0; i < E::filtered; ++i) {
        effect = max(effect, abs(transition[i * nb + j]));
      }
      weights[j] = select(effect < 1e-10, 0, T(unit(j) * unit(j)));
      SP_NO_UNROLL for (int i = 0; i < M; ++i) whole[i * M + j] -= directions[i * nb + j];
    });
    const Matrix<T*> rest = matrix(&directions[0], M, nb);
    const Matrix<T*> chosen = matrix(&basis[0], M, nb);
    // The first pass picks independent directions, which is safe only in the solution's units.
    int count = 0;
    SP_NO_UNROLL for (; count < nb && any(unit_roots > count); ++count) {
      const Matrix<T*> longest = chosen.block(0, count, M, 1);
      T length = 0;
      fill(longest, 0);
      SP_NO_UNROLL for (int j = 0; j < nb; ++j) {
        const T own = select(unit_roots > count, dot(rest, j, rest, j, nullptr), 0);
        for_each<T>(M, [&](int i) SP_LAMBDA {
          longest(i, 0) = select(own > length, rest(i, j), longest(i, 0));
        });
        length = max(length, own);
      }
      take_out(longest, rest, nullptr);
    }
    SP_NO_UNROLL for (int j = 0; j < count; ++j) {
      const Matrix<T*> direction = chosen.block(0, j, M, 1);
      take_out(direction, chosen.block(0, j + 1, M, count - j - 1), weights.data());
      add_product(matrix(wide, M, M), direction, direction.transposed());
    }
  }

  // The inner product of two columns over the lagged variables, with any weights.
  static SP_LARGE_FN T dot(const Matrix<T*>& a, int left, const Matrix<T*>& b, int right,
                           const T* weights) {
    T sum = 0;
    SP_NO_UNROLL for (int i = 0; i < nb; ++i) {
      sum += a(i, left) * b(i, right) * (weights ? weights[i] : T(1));
    }
    return sum;
  }

  // A step of Gram and Schmidt: the direction gets a length of one, and the others lose their parts
  // along it. An entry that is only rounding is made zero, since a large weight would magnify it.
  static SP_LARGE_FN void take_out(const Matrix<T*>& direction, const Matrix<T*>& others,
                                   const T* weights) {
    const T rounding = 1e-11 * sqrt(dot(direction, 0, direction, 0, nullptr));
    for_each<T>(M, [&](int i) SP_LAMBDA {
      direction(i, 0) = select(abs(direction(i, 0)) < rounding, 0, direction(i, 0));
    });
    const T squares = dot(direction, 0, direction, 0, weights);
    const T scale = select(squares > 0, 1 / sqrt(squares), 0);
    for_each<T>(M, [&](int i) SP_LAMBDA { direction(i, 0) *= scale; });
    for_each<T>(others.columns, [&](int j) SP_LAMBDA {
      const T along = dot(direction, 0, others, j, weights);
      SP_NO_UNROLL for (int i = 0; i < M; ++i) others(i, j) -= along * direction(i, 0);
    });
  }
};

template <class Equations, bool FollowsChanges>
constexpr kalman::Recursion kRecursion = Equations::start == 3 ? kalman::diffuse
                                         : FollowsChanges      ? kalman::chandrasekhar
                                                               : kalman::plain;

template <class T, class Equations, bool FollowsChanges, bool Records>
using FilterOf = kalman::Filter<
    T, System<T, Equations, Records ? Equations::smoothed : Equations::filtered, Records>,
    kRecursion<Equations, FollowsChanges>, Records>;

// The presample's rows are among the constants. They are filtered, and their densities left out.
template <class T, class Equations, bool FollowsChanges = false, bool Records = false>
struct Model : FilterOf<T, Equations, FollowsChanges, Records> {
  using Base = FilterOf<T, Equations, FollowsChanges, Records>;
  using State = typename Base::State;
  static constexpr bool double_only = true;

  SP_FN Model(const Parameters<T>& p, const Constants<T>& k) : Base(p, k) {}

  SP_LARGE_FN T observe(State& state, const Row<T>& row) const { return Base::observe(state, row); }

  SP_LARGE_FN State start() const {
    constexpr int columns = 2 * Equations::series + 1;
    State state = Base::start();
    const Constants<T>& k = this->system.k;
    SP_NO_UNROLL for (int at = int(k.scalar(0)); at < k.size(); at += columns)
        observe(state, Row<T>(k.data() + at, columns));
    return state;
  }
};

}  // namespace sp::dsge
