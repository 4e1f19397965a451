// A regression with one grouping factor, whose normal effects are integrated out.
//
// The kernel's rows are (first, count): each names a group's rows in a table of the data, sorted by
// group and laid out as for sp::Sampled. The effects are L v for standard normals v.
#pragma once

#include "regression.h"

namespace sp {

// After the law's two, the constants are: the count of its parameters, the table's width, the count
// of nodes, and for each effect the size of the block that it starts (or 0) and whether that block
// has a covariance matrix, or else SDs and a correlation matrix. Then come the nodes, each a log
// weight and a point, and then the table.
template <class T, class Law, int Q>
struct Groups : Stateless {
  using Real = typename T::Real;
  static constexpr int interleave = 1, outcomes_per_row = Q > 1 ? Q : 2;
  static constexpr int kWeight = Law::first_regressor, kFirst = kWeight + 1 + 2 * Q;
  // A pivot of Cholesky's that is a smaller share of its diagonal entry has lost its digits.
  static constexpr double kLeastPivot = 1e-12;

  Parameters<T> p;
  Law law;
  int width, count;
  const Real *nodes, *table;
  // L is diag(sds) root. A block with a covariance matrix has SDs of one.
  T sds[Q], root[Q * Q];

  SP_FN Groups(const Parameters<T>& p, const Constants<T>& k)
      : p(p),
        law(p.first_few(int(k.scalar(2))), k),
        width(int(k.scalar(3))),
        count(int(k.scalar(4))),
        nodes(k.data() + 5 + 2 * Q),
        table(nodes + count * (1 + Q)) {
    const auto whole = matrix(root + 0, Q, Q);
    fill(whole, 0);
    SP_NO_UNROLL for (int j = 0, next = int(k.scalar(2)); j < Q; ++j) {
      const int size = int(k.scalar(5 + 2 * j)), scales = k.scalar(6 + 2 * j) ? 0 : size;
      if (!size) continue;
      const auto block = whole.block(j, j, size, size);
      const bool has_matrix = size > 1 || !scales;
      has_matrix ? copy(block, matrix(p.from(next + scales), size, size)) : fill(block, 1);
      cholesky(block);
      SP_NO_UNROLL for (int i = 0; i < size; ++i) sds[j + i] = scales ? p[next + i] : T(1);
      next += scales + has_matrix * size * size;
    }
  }

  // What the effect multiplies in a row of the table.
  static SP_FN Real times(const Real* data, int effect) { return data[kWeight + 2 + 2 * effect]; }
};

// A normal outcome, for which the integral is a least squares problem in the effects over their
// SDs. The prior and then each row are rotated into its triangular factor (Gentleman, 1973), so
// that the sum of squares is one of positive terms however small the noise is.
//
// The host has already rotated each group's rows, so that at most Q have effects, in echelon form.
// They are multiplied by the roots of their weights, and the weight only counts observations.
template <class T, class Law, int Q>
struct NormalGroups : Groups<T, Law, Q> {
  using Base = Groups<T, Law, Q>;
  using typename Base::Real;
  using typename Base::State;

  // The sum over j of precision[j] (u[j] + the sum over m < j of lower[j][m] u[m] - target[j])^2.
  struct Squares {
    T precision[Q], lower[Q][Q], target[Q];
  };

  Squares prior;

  SP_FN NormalGroups(const Parameters<T>& p, const Constants<T>& k) : Base(p, k) {
    const auto root = matrix(this->root + 0, Q, Q), inverse = matrix(&prior.lower[0][0], Q, Q);
    fill(inverse, 0);
    fill(inverse.diagonal(), 1);
    solve_lower(root, inverse);
    SP_NO_UNROLL for (int j = 0; j < Q; ++j) {
      const T pivot = square(root(j, j));
      T diagonal = pivot;
      SP_NO_UNROLL for (int m = 0; m < j; ++m) {
        diagonal += square(root(j, m));
        inverse(j, m) *= root(j, j);
      }
      prior.precision[j] = select(pivot > Base::kLeastPivot * diagonal, 1 / pivot, not_a_number);
      prior.target[j] = 0;
    }
  }

  SP_FN T observe(State&, const Row<T>& group) const {
    if (group.scalar(1) == 0) return 0;
    Squares posterior = prior;
    return absorb(group, posterior);
  }

  // Draws the group's effects given its rows.
  SP_FN void simulate(State&, const Row<T>& group, Random<T>& random, T* effects) const {
    Squares posterior = prior;
    absorb(group, posterior);
    T u[Q];
    effects[1] = 0;
    SP_NO_UNROLL for (int j = 0; j < Q; ++j) {
      u[j] = posterior.target[j] + random.normal() / sqrt(posterior.precision[j]);
      SP_NO_UNROLL for (int m = 0; m < j; ++m) u[j] -= posterior.lower[j][m] * u[m];
      effects[j] = this->sds[j] * u[j];
    }
  }

 private:
  // Adds the group's rows to the squares, and returns their log density.
  SP_LARGE_FN T absorb(const Row<T>& group, Squares& squares) const {
    const T per_scale = this->law.per_scale;
    const Real* data = this->table + std::int64_t(group.scalar(0)) * this->width;
    T distance = 0, determinant = 1;
    Real observations = 0;
    SP_NO_UNROLL for (int left = int(group.scalar(1)); left; --left, data += this->width) {
      const Row<T> row(data, this->width);
      T error = (row[0] - dot(this->p, row.from(Base::kFirst))) * per_scale, weight = 1;
      int reach = Q;
      while (reach && Base::times(data, reach - 1) == 0) --reach;
      if (reach) {
        T x[Q];
        SP_UNROLL for (int j = 0; j < Q; ++j) x[j] =
            this->sds[j] * per_scale * Base::times(data, j);
        SP_UNROLL for (int j = Q - 1; j >= 0; --j) {
          if (j < reach) rotate(squares, j, x, error, weight);
        }
        determinant *= weight;
      }
      distance += weight * square(error);
      observations += data[Base::kWeight];
    }
    return observations * this->law.log_constant + 0.5 * (log(determinant) - distance);
  }

  // Takes x[j] out of a row. Its weight falls by the factor by which precision[j] grows.
  static SP_FN void rotate(Squares& squares, int j, T* x, T& error, T& weight) {
    const T grown = squares.precision[j] + weight * x[j] * x[j], per_grown = 1 / grown;
    const T kept = squares.precision[j] * per_grown, taken = weight * x[j] * per_grown;
    const auto mix = [&](T& in_factor, T& in_row) SP_LAMBDA {
      const T old = in_factor;
      in_factor = kept * old + taken * in_row;
      in_row -= x[j] * old;
    };
    SP_UNROLL for (int m = 0; m < Q; ++m) {
      if (m < j) mix(squares.lower[j][m], x[m]);
    }
    mix(squares.target[j], error);
    squares.precision[j] = grown;
    weight *= kept;
  }
};

// Any other outcome, by adaptive quadrature.
template <class T, class Law, int Q>
struct QuadratureGroups : Groups<T, Law, Q> {
  using Base = Groups<T, Law, Q>;
  using Base::count, Base::kFirst, Base::kWeight, Base::law, Base::nodes, Base::p, Base::root,
      Base::table, Base::width;
  using typename Base::Real;
  using typename Base::State;
  // So many points share each pass over a group's rows. The nodes come in such sets.
  static constexpr int kTogether = 4;

  // From here on, `root` is L itself.
  SP_FN QuadratureGroups(const Parameters<T>& p, const Constants<T>& k) : Base(p, k) {
    SP_UNROLL for (int i = 0; i < Q * Q; ++i) root[i] *= this->sds[i / Q];
  }

  SP_FN T observe(State&, const Row<T>& group) const {
    if (group.scalar(1) == 0) return 0;
    const Peak peak = peak_of(group);
    T sum = 0;
    SP_NO_UNROLL for (int n = 0; n < count; n += kTogether) {
      T v[kTogether][Q], log_integrands[kTogether];
      SP_UNROLL for (int b = 0; b < kTogether; ++b) {
        SP_UNROLL for (int j = 0; j < Q; ++j) v[b][j] = nodes[(n + b) * (1 + Q) + 1 + j];
        peak.place(v[b]);
      }
      evaluate_integrand(group, v, log_integrands);
      SP_UNROLL for (int b = 0; b < kTogether; ++b) {
        const T term = exp(log_integrands[b] - peak.log_integrand + nodes[(n + b) * (1 + Q)]);
        sum += select(term == term, term, 0);
      }
    }
    return peak.log_integrand - peak.log_precision + log(sum);
  }

  // Draws the group's effects given its rows, by independent Metropolis steps.
  SP_FN void simulate(State&, const Row<T>& group, Random<T>& random, T* effects) const {
    constexpr int dof = 6, passes = 6;
    const Peak peak = peak_of(group);
    T now[Q], level = -infinity;
    SP_UNROLL for (int j = 0; j < Q; ++j) now[j] = random.normal();
    peak.place(now);
    SP_NO_UNROLL for (int pass = 0; pass < passes; ++pass) {
      T v[kTogether][Q], log_integrands[kTogether], proposal[kTogether];
      SP_NO_UNROLL for (int b = 0; b < kTogether; ++b) {
        const T spread = sqrt(dof / random.chi_squared(dof));
        T squares = 0;
        SP_UNROLL for (int j = 0; j < Q; ++j) squares += square(v[b][j] = spread * random.normal());
        proposal[b] = -0.5 * (dof + Q) * log1p(squares / dof);
        peak.place(v[b]);
      }
      evaluate_integrand(group, v, log_integrands);
      SP_NO_UNROLL for (int b = 0; b < kTogether; ++b) {
        const auto taken = log(random.uniform()) < log_integrands[b] - proposal[b] - level;
        level = select(taken, log_integrands[b] - proposal[b], level);
        SP_UNROLL for (int j = 0; j < Q; ++j) now[j] = select(taken, v[b][j], now[j]);
      }
    }
    effects[1] = 0;
    multiply(matrix(effects, Q, 1), matrix(root + 0, Q, Q), matrix(now + 0, Q, 1));
  }

 private:
  // Of the log of the likelihood times exp(-v'v / 2). `factor` is the Cholesky factor of minus its
  // Hessian, with the reciprocals on its diagonal, and `log_precision` is half the log determinant.
  struct Peak {
    T log_integrand, log_precision, v[Q], factor[Q][Q];

    // From standard coordinates about the peak to v.
    SP_FN void place(T* x) const {
      back(x);
      SP_UNROLL for (int j = 0; j < Q; ++j) x[j] += v[j];
    }

    SP_FN void back(T* x) const {
      SP_UNROLL for (int j = Q - 1; j >= 0; --j) {
        SP_UNROLL for (int i = j + 1; i < Q; ++i) x[j] -= factor[i][j] * x[i];
        x[j] *= factor[j][j];
      }
    }

    // Factors the matrix in place and turns a gradient into Newton's step. Returns that step's
    // gain.
    SP_FN T newton(T* x) {
      T gain = 0, product = 1;
      SP_UNROLL for (int j = 0; j < Q; ++j) {
        const T least = Base::kLeastPivot * factor[j][j];
        SP_UNROLL for (int m = 0; m < j; ++m) {
          SP_UNROLL for (int i = j; i < Q; ++i) factor[i][j] -= factor[i][m] * factor[j][m];
          x[j] -= factor[j][m] * x[m];
        }
        product *= select(factor[j][j] > least, factor[j][j], not_a_number);
        factor[j][j] = 1 / sqrt(factor[j][j]);
        SP_UNROLL for (int i = j + 1; i < Q; ++i) factor[i][j] *= factor[j][j];
        x[j] *= factor[j][j];
        gain += 0.5 * x[j] * x[j];
      }
      log_precision = 0.5 * log(product);
      back(x);
      return gain;
    }
  };

  // Calls visit(row, weight, the fixed part of its index, what each of v adds to that).
  template <class Visit>
  SP_FN void each_row(const Row<T>& group, Visit visit) const {
    const Real* data = table + std::int64_t(group.scalar(0)) * width;
    SP_NO_UNROLL for (int left = int(group.scalar(1)); left; --left, data += width) {
      if (data[kWeight] == 0) continue;
      const Row<T> row(data, width);
      T loads[Q];
      SP_UNROLL for (int j = 0; j < Q; ++j) {
        loads[j] = root[j * Q + j] * Base::times(data, j);
        SP_UNROLL for (int i = j + 1; i < Q; ++i) loads[j] +=
            root[i * Q + j] * Base::times(data, i);
      }
      visit(row, data[kWeight], dot(p, row.from(kFirst)), loads);
    }
  }

  SP_LARGE_FN void evaluate_integrand(const Row<T>& group, const T (*v)[Q],
                                      T* log_integrands) const {
    using Sum = detail::Sum<decltype(law.observe(std::declval<State&>(), group, *log_integrands))>;
    Sum sums[kTogether];
    State state;
    int rows = 0;
    SP_UNROLL for (int b = 0; b < kTogether; ++b) {
      SP_UNROLL for (int j = 0; j < Q; ++j) sums[b].total -= 0.5 * v[b][j] * v[b][j];
    }
    each_row(group, [&](const Row<T>& row, Real weight, const T& fixed, const T* loads) SP_LAMBDA {
      const bool is_full = ++rows % abi::kSpan == 0;
      SP_UNROLL for (int b = 0; b < kTogether; ++b) {
        T index = fixed;
        SP_UNROLL for (int j = 0; j < Q; ++j) index += loads[j] * v[b][j];
        const auto density = law.observe(state, row, index);
        if (weight == 1 && !is_full) {
          sums[b].add(density);
        } else {
          sums[b] = Sum{sums[b].value() + weight * log_density(density)};
        }
      }
    });
    SP_UNROLL for (int b = 0; b < kTogether; ++b) log_integrands[b] = sums[b].value();
  }

  // Finds the log integrand at `at.v`, its gradient and minus its Hessian. Each row's derivatives
  // in its index are differences, so that a law need give only its density.
  SP_LARGE_FN void measure(const Row<T>& group, Peak& at, T* gradient) const {
    State state;
    const T step = law.scale() * 2e-3, per_step = 1 / step;
    at.log_integrand = 0;
    SP_UNROLL for (int j = 0; j < Q; ++j) {
      at.log_integrand -= 0.5 * at.v[j] * at.v[j];
      gradient[j] = -at.v[j];
      SP_UNROLL for (int m = 0; m < Q; ++m) at.factor[j][m] = j == m;
    }
    each_row(group, [&](const Row<T>& row, Real weight, T index, const T* loads) SP_LAMBDA {
      SP_UNROLL for (int j = 0; j < Q; ++j) index += loads[j] * at.v[j];
      const T middle = log_density(law.observe(state, row, index));
      const T up = log_density(law.observe(state, row, index + step));
      const T down = log_density(law.observe(state, row, index - step));
      const T derivative = 0.5 * per_step * (up - down);
      const T curvature = per_step * per_step * max(2 * middle - up - down, 0);
      at.log_integrand += weight * middle;
      SP_UNROLL for (int j = 0; j < Q; ++j) {
        gradient[j] += weight * derivative * loads[j];
        SP_UNROLL for (int m = 0; m <= j; ++m) at.factor[j][m] +=
            weight * curvature * loads[j] * loads[m];
      }
    });
  }

  // Newton's method from zero, with each step that goes downhill cut short. A particle that has
  // arrived stays as it is, so that its neighbours in a vector make no difference.
  SP_FN Peak peak_of(const Row<T>& group) const {
    Peak best;
    T step[Q];
    SP_UNROLL for (int j = 0; j < Q; ++j) best.v[j] = 0;
    measure(group, best, step);
    T gain = best.newton(step);
    Real largest[Q];
    largest_values(group, largest);
    // On a plateau, as where every outcome is a success, there is little to gain long before the
    // peak, but the steps stay long.
    const auto is_under_way = [&]() SP_LAMBDA {
      T move = 0;
      SP_UNROLL for (int i = 0; i < Q; ++i) {
        SP_UNROLL for (int j = 0; j <= i; ++j) move += abs(root[i * Q + j] * step[j]) * largest[i];
      }
      return (gain > kArrived) | (move > 0.3 * law.scale());
    };
    SP_NO_UNROLL for (int round = 0; round < 40 && any(is_under_way()); ++round) {
      Peak trial;
      T next[Q];
      SP_UNROLL for (int j = 0; j < Q; ++j) trial.v[j] = best.v[j] + step[j];
      measure(group, trial, next);
      const T next_gain = trial.newton(next);
      const auto is_open = is_under_way(),
                 taken = is_open & (trial.log_integrand >= best.log_integrand);
      best.log_integrand = select(taken, trial.log_integrand, best.log_integrand);
      best.log_precision = select(taken, trial.log_precision, best.log_precision);
      gain = select(taken, next_gain, gain);
      SP_UNROLL for (int j = 0; j < Q; ++j) {
        best.v[j] = select(taken, trial.v[j], best.v[j]);
        step[j] = select(taken, next[j], select(is_open, 0.3 * step[j], step[j]));
        SP_UNROLL for (int m = 0; m <= j; ++m) {
          best.factor[j][m] = select(taken, trial.factor[j][m], best.factor[j][m]);
        }
      }
    }
    // A rule about a point far below the peak says nothing of the integral. Nor does one whose
    // curvature is the differences' rounding, multiplied by the square of an enormous SD.
    T reach = 0;
    SP_UNROLL for (int i = 0; i < Q * Q; ++i) reach += abs(root[i]) * largest[i / Q];
    best.log_integrand =
        select((gain > kLost) | (reach > kWidest * law.scale()), not_a_number, best.log_integrand);
    const auto is_short = is_under_way();
    SP_UNROLL for (int j = 0; j < Q; ++j) best.v[j] += select(is_short, 0, step[j]);
    return best;
  }

  // The size of what each effect multiplies in the group's rows.
  SP_FN void largest_values(const Row<T>& group, Real* largest) const {
    const Real* data = table + std::int64_t(group.scalar(0)) * width;
    SP_UNROLL for (int j = 0; j < Q; ++j) largest[j] = 0;
    SP_NO_UNROLL for (int left = int(group.scalar(1)); left; --left, data += width) {
      SP_UNROLL for (int j = 0; j < Q; ++j) {
        const Real value = Base::times(data, j), size = value < 0 ? -value : value;
        if (size > largest[j]) largest[j] = size;
      }
    }
  }

  // Of the gain that Newton's next step expects.
  static constexpr double kArrived = 1e-3, kLost = 10;
  // Of an effect's SD, over the change in the index that matters to the law.
  static constexpr double kWidest = 3e5;
};

template <class Law>
constexpr bool kIsNormal = requires { requires Law::is_normal; };

template <class T, class Law, int Q>
using Integrated =
    std::conditional_t<kIsNormal<Law>, NormalGroups<T, Law, Q>, QuadratureGroups<T, Law, Q>>;

}  // namespace sp
