// A rational expectations model to first order, solved for each particle. docs/dsge.md has the
// method.
//
//   A f(+1) + B y + C b(-1) + D e = 0,   whose solution is   y = G (b(-1), e)
//
// b are the variables that appear with a lag, and f those with a lead. `Equations` is written from
// a .mod file. It has the sizes, the starts of its tables among the constants, and these functions:
// guess(p, k, y), residuals(p, k, y, out), which fills the static Jacobian with the residuals in a
// last column, jacobian(p, k, y, b, rest), which fills B and (C, D, A), and covariances(p, k, y,
// out), which gives the covariances of the shocks and of the measurement errors, and each series'
// trend and level.
//
// `jacobian` measures each variable in a unit of its own natural size, so the tolerances here suit
// a model in any units. The policy is in those units too, and the steady state in the file's.
#pragma once

#include "kalman.h"
#include "schur.h"

namespace sp::dsge {

enum Verdict { solved, no_steady_state, no_unique_solution, no_covariance };

template <class T, class Equations>
struct Solution {
  using E = Equations;
  static constexpr int n = E::variables, nb = E::lagged, nf = E::forward, ne = E::shocks,
                       N = E::series;
  static constexpr int kWidth = nb + ne, kOthers = ne * ne + N * N + 2 * N;

  // `span` is the number of periods over which the far ends' effects took to die out.
  T verdict, unit_roots, span, steady[n], policy[n * kWidth], others[kOthers];

  SP_FN T* shock_covariance() { return others; }
  SP_FN T* error_covariance() { return others + ne * ne; }
  SP_FN T* trends() { return others + ne * ne + N * N; }

  // Any `projection` is given the one on the unit roots' directions among the lagged variables.
  SP_LARGE_FN void solve(const Parameters<T>& p, const Constants<T>& k,
                         [[maybe_unused]] T* projection = nullptr) {
    verdict = int(solved);
    unit_roots = 0;
    find_steady_state(p, k);
    find_policy(p, k);
    if constexpr (kAllowsUnitRoots) judge_roots(projection);
    kalman::assign(others, kOthers, 0);
    E::covariances(p, k, steady, others);
    require_covariance<ne>(shock_covariance());
    require_covariance<N>(error_covariance());
  }

 private:
  static constexpr bool kAllowsUnitRoots = E::radius > 1;

  template <class Condition>
  SP_FN void require(const Condition& holds, Verdict otherwise) {
    verdict = select((verdict > 0) | holds, verdict, int(otherwise));
  }

  template <int Side>
  SP_FN void require_covariance(const T* covariance) {
    T root[Side * Side];
    kalman::assign(root, Side * Side, covariance);
    SP_NO_UNROLL for (int i = 0; i < Side; ++i) root[i * (Side + 1)] =
        root[i * (Side + 1)] * (1 + 1e-12) + 1e-200;
    cholesky(matrix(&root[0], Side, Side));
    require(root[Side * Side - 1] > 0, no_covariance);
  }

  // Each residual is measured against the size of its equation's terms.
  static SP_LARGE_FN T misfit(const Parameters<T>& p, const Constants<T>& k, const T* y,
                              const Matrix<T*>& system, T& squares) {
    fill(system, 0);
    E::residuals(p, k, y, system.source);
    T total = squares = 0;
    SP_NO_UNROLL for (int i = 0; i < n; ++i) {
      T size = 1;
      SP_NO_UNROLL for (int j = 0; j < n; ++j) size +=
          select(y[j] == 0, 0, abs(system(i, j) * y[j]));
      total += abs(system(i, n)) / size;
      squares += square(system(i, n));
    }
    return total;
  }

  // Newton's method, halving any step that does not help. A faint ridge lets it pass unit roots,
  // along which the steady state is not determined.
  SP_LARGE_FN void find_steady_state(const Parameters<T>& p, const Constants<T>& k) {
    SP_SCRATCH T work[(E::is_closed_form ? n : 2 * n) * (n + 1)];
    const Matrix<T*> system = matrix(&work[0], E::is_closed_form ? n : 2 * n, n + 1);
    T squares, best = infinity, length = 1, base[n], way[n];
    E::guess(p, k, steady);
    T left = misfit(p, k, steady, system, squares);
    if constexpr (!E::is_closed_form) {
      kalman::assign(base, n, steady);
      kalman::assign(way, n, 0);
      SP_NO_UNROLL for (int round = 0; round < 100; ++round) {
        const auto is_open = !(left < 1e-13) & (length > 1e-6);
        if (!any(is_open)) break;
        const auto helps = is_open & (squares < best);
        if (any(helps)) {
          SP_NO_UNROLL for (int j = 0; j < n; ++j) {
            T size = 1e-100;
            SP_NO_UNROLL for (int i = 0; i < n; ++i) size += abs(system(i, j));
            system(n + j, j) = 1e-10 * size;
          }
          qr(system.block(0, 0, 2 * n, n), system.block(0, n, 2 * n, 1));
          solve_upper(system.block(0, 0, n, n), system.block(0, n, n, 1));
        }
        best = select(helps, squares, best);
        length = select(helps, 1, select(is_open, 0.5 * length, length));
        SP_NO_UNROLL for (int j = 0; j < n; ++j) {
          base[j] = select(helps, steady[j], base[j]), way[j] = select(helps, system(j, n), way[j]);
          steady[j] = select(is_open, base[j] - length * way[j], steady[j]);
        }
        left = misfit(p, k, steady, system, squares);
      }
    }
    // A unit root with a drift has no steady state, so a file may ask that none be checked.
    require(left < (!E::is_checked ? infinity : E::is_closed_form ? 1e-5 : 1e-8), no_steady_state);
  }

  // Any fixed numbers with no pattern will do.
  static SP_FN double tilt(int i, int j) {
    const std::uint32_t mixed = std::uint32_t(i * nb + j + 1) * 2654435761u;
    return (double((mixed ^ (mixed >> 15)) * 2246822519u >> 16) - 32767.5) * 1e-6;
  }

  // One solve gives each variable from the last b and the next f. That B may be singular is avoided
  // by measuring f from a tilted plane, f - tilt b(-1).
  SP_LARGE_FN void find_policy(const Parameters<T>& p, const Constants<T>& k) {
    SP_SCRATCH T current[n * n], remaining[n * (kWidth + nf)], rule[nf * nb], feedback[nf * nf],
        next[nf * kWidth];
    const Matrix<T*> b = matrix(&current[0], n, n), rest = matrix(&remaining[0], n, kWidth + nf);
    const Matrix<T*> ahead = rest.block(0, kWidth, n, nf), g = matrix(&policy[0], n, kWidth);
    fill(b, 0), fill(rest, 0);
    E::jacobian(p, k, steady, current, remaining);
    SP_NO_UNROLL for (int i = 0; i < nf * nb; ++i) rule[i] = tilt(i / nb, i % nb);
    add_product(b.block(0, 0, n, nb), ahead, matrix(&rule[0], nf, nb));
    SP_NO_UNROLL for (int i = 0; i < n * n; ++i) current[i] = -current[i];
    sp::solve(b, rest);

    double_out(k, rest, matrix(&rule[0], nf, nb));
    const Matrix<T*> x = matrix(&rule[0], nf, nb), loop = matrix(&feedback[0], nf, nf),
                     f = matrix(&next[0], nf, kWidth);
    fill(loop, 0), fill(loop.diagonal(), 1);
    add_product(loop, x, ahead.block(0, 0, nb, nf), -1);
    multiply(f, x, rest.block(0, 0, nb, kWidth));
    sp::solve(loop, f);
    copy(g, rest.block(0, 0, n, kWidth));
    add_product(g, ahead, f);
    // Where the rank condition fails, rounding alone lets an enormous f hold an explosive b in
    // check.
    require(kalman::total_size(rule, nf * nb) < 1e9, no_unique_solution);
    require(kalman::total_size(policy, n * kWidth) < infinity, no_unique_solution);
  }

  // Over one period, b = E b(-1) + Y f(+1) and f = X b(-1) + F f(+1). Each round doubles the span.
  // The far ends' effects, E and F, both die out just when there is one stable solution, and X is
  // then its f. Unit roots keep E alive, so there it need only be outrun by F, and judge_roots has
  // the last word.
  SP_LARGE_FN void double_out(const Constants<T>& k, const Matrix<T*>& rest, const Matrix<T*>& x) {
    constexpr int side = nb + nf;
    SP_SCRATCH T spanned[side * side], joined[side * side], inner[nf * nf], middle[side * side];
    const Matrix<T*> s = matrix(&spanned[0], side, side), next = matrix(&joined[0], side, side);
    const Matrix<T*> w = matrix(&inner[0], nf, nf), mid = matrix(&middle[0], side, side);
    const Matrix<T*> e = s.block(0, 0, nb, nb), y = s.block(0, nb, nb, nf),
                     own = s.block(nb, 0, nf, nb), f = s.block(nb, nb, nf, nf);
    SP_NO_UNROLL for (int i = 0; i < side; ++i) {
      const int row = i < nb ? i : int(k.scalar(E::forward_rows + i - nb));
      // Roots count as stable up to the radius, so time is discounted by it.
      SP_NO_UNROLL for (int j = 0; j < nb; ++j) s(i, j) =
          i < nb ? rest(row, j) * (1 / E::radius) : rest(row, j) - tilt(i - nb, j);
      SP_NO_UNROLL for (int j = 0; j < nf; ++j) s(i, nb + j) =
          rest(row, kWidth + j) * (i < nb ? 1 : E::radius);
    }
    T size = 1;
    span = 1;
    SP_NO_UNROLL for (int round = 0; round < 48 && any(size > 0); ++round) {
      span = select(size > 0, 2 * span, span);
      // The values in the middle of the span, from those at its ends.
      const Matrix<T*> middle_b = mid.block(0, 0, nb, side), middle_f = mid.block(nb, 0, nf, side);
      fill(w, 0), fill(w.diagonal(), 1), fill(mid, 0), fill(next, 0);
      add_product(w, own, y, -1);
      add_product(middle_f.block(0, 0, nf, nb), own, e);
      copy(middle_f.block(0, nb, nf, nf), f);
      sp::solve(w, middle_f);
      copy(middle_b.block(0, 0, nb, nb), e);
      add_product(middle_b, y, middle_f);
      copy(next.block(0, nb, nb, nf), y), copy(next.block(nb, 0, nf, nb), own);
      add_product(next.block(0, 0, nb, side), e, middle_b);
      add_product(next.block(nb, 0, nf, side), f, middle_f);
      T past = 0, future = 0;
      SP_NO_UNROLL for (int i = 0; i < nb; ++i) past += kalman::total_size(&next(i, 0), nb);
      SP_NO_UNROLL for (int i = nb; i < side; ++i) future += kalman::total_size(&next(i, nb), nf);
      require(past + future < 1e30, no_unique_solution);
      size = kAllowsUnitRoots ? future * (1 + 1e8 * past) : past + future;
      // A particle that is done changes no more, however long its neighbours take.
      size = select((size > 1e-10) & (verdict == 0), size, 0);
      SP_NO_UNROLL for (int i = 0; i < side; ++i) {
        SP_NO_UNROLL for (int j = 0; j < side; ++j) s(i, j) =
            select((i < nb) == (j < nb) ? size > 0 : verdict == 0, next(i, j), 0);
      }
    }
    require(size == 0, no_unique_solution);
    copy(x, own);
  }

  // As in Dynare, a unit root is one that is as near to one as the radius is.
  SP_LARGE_FN void judge_roots(T* projection) {
    SP_SCRATCH schur::Form<T, nb> form;
    SP_NO_UNROLL for (int i = 0; i < n * kWidth; ++i) policy[i] =
        select(verdict == 0, policy[i], 0);
    form.factor(matrix(&policy[0], nb, kWidth).block(0, 0, nb, nb));
    SP_NO_UNROLL for (int i = 0; i < nb; ++i) {
      require(form.sizes[i] < E::radius, no_unique_solution);
      unit_roots += select(form.sizes[i] > 2 - E::radius, T(1), T(0));
    }
    if (projection) form.project(2 - E::radius, projection);
  }
};

}  // namespace sp::dsge
