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

  // The numbers in its own arrays, and the most in those of any stage of `solve`.
  static constexpr int kSize = n + n * kWidth + kOthers;
  static constexpr int kWorking = 2 * n * (n + 2) + n * (kWidth + nf) +
                                  nf * (nb + 2 * nf + kWidth) + 4 * (nb + nf) * (nb + nf) + 5 * nb +
                                  ne * ne + N * N;

  // `span` is the number of periods over which the far ends' effects took to die out.
  T verdict, unit_roots, span;
  Scratch<T, n> steady;
  Scratch<T, n * kWidth> policy;
  Scratch<T, kOthers> others;

  SP_FN T* shock_covariance() { return others.data(); }
  SP_FN T* error_covariance() { return &others[ne * ne]; }
  SP_FN T* trends() { return &others[ne * ne + N * N]; }

  // Any `projection` is given the one on the unit roots' directions among the lagged variables.
  SP_LARGE_FN void solve(const Parameters<T>& p, const Constants<T>& k,
                         [[maybe_unused]] T* projection = nullptr) {
    verdict = int(solved);
    unit_roots = 0;
    find_steady_state(p, k);
    find_policy(p, k);
    if constexpr (kAllowsUnitRoots) judge_roots(projection);
    kalman::assign(others.data(), kOthers, 0);
    once<T>([&]() SP_LAMBDA { E::covariances(p, k, steady.data(), others.data()); });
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
    Scratch<T, Side * Side> root;
    kalman::assign(root.data(), Side * Side, covariance);
    for_each<T>(Side, [&](int i) SP_LAMBDA {
      root[i * (Side + 1)] = root[i * (Side + 1)] * (1 + 1e-12) + 1e-200;
    });
    cholesky(matrix(&root[0], Side, Side));
    require(root[Side * Side - 1] > 0, no_covariance);
  }

  // Each residual is measured against the size of its equation's terms.
  static SP_LARGE_FN T misfit(const Parameters<T>& p, const Constants<T>& k, const T* y,
                              const Matrix<T*>& system, T& squares) {
    fill(system, 0);
    once<T>([&]() SP_LAMBDA { E::residuals(p, k, y, system.source); });
    squares = sum_of<T>(n, [&](int i) SP_LAMBDA { return square(system(i, n)); });
    return sum_of<T>(n, [&](int i) SP_LAMBDA {
      T size = 1;
      if (detail::is_nothing(system(i, n))) return T(0);
      SP_NO_UNROLL for (int j = 0; j < n; ++j) size +=
          select(y[j] == 0, 0, abs(system(i, j) * y[j]));
      return select(system(i, n) == 0, 0, abs(system(i, n)) / size);
    });
  }

  // Newton's method, halving any step that does not help. A faint ridge lets it pass unit roots,
  // along which the steady state is not determined.
  SP_LARGE_FN void find_steady_state(const Parameters<T>& p, const Constants<T>& k) {
    Scratch<T, (E::is_closed_form ? n : 2 * n) * (n + 1)> work;
    const Matrix<T*> system = matrix(&work[0], E::is_closed_form ? n : 2 * n, n + 1);
    T squares, best = infinity, length = 1;
    once<T>([&]() SP_LAMBDA { E::guess(p, k, steady.data()); });
    T left = misfit(p, k, steady.data(), system, squares);
    if constexpr (!E::is_closed_form) {
      Scratch<T, n> base = steady, way;
      kalman::assign(way.data(), n, 0);
      SP_NO_UNROLL for (int round = 0; round < 100; ++round) {
        const auto is_open = !(left < 1e-13) & (length > 1e-6);
        if (!any(is_open)) break;
        const auto helps = is_open & (squares < best);
        if (any(helps)) {
          for_each<T>(n, [&](int j) SP_LAMBDA {
            T size = 1e-100;
            SP_NO_UNROLL for (int i = 0; i < n; ++i) size += abs(system(i, j));
            system(n + j, j) = 1e-10 * size;
          });
          qr(system.block(0, 0, 2 * n, n), system.block(0, n, 2 * n, 1));
          solve_upper(system.block(0, 0, n, n), system.block(0, n, n, 1));
        }
        best = select(helps, squares, best);
        length = select(helps, 1, select(is_open, 0.5 * length, length));
        for_each<T>(n, [&](int j) SP_LAMBDA {
          base[j] = select(helps, steady[j], base[j]), way[j] = select(helps, system(j, n), way[j]);
          steady[j] = select(is_open, base[j] - length * way[j], steady[j]);
        });
        left = misfit(p, k, steady.data(), system, squares);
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
    Scratch<T, n*(kWidth + nf)> remaining;
    Scratch<T, nf * nb> rule;
    const Matrix<T*> rest = matrix(&remaining[0], n, kWidth + nf), x = matrix(&rule[0], nf, nb);
    const Matrix<T*> ahead = rest.block(0, kWidth, n, nf), g = matrix(&policy[0], n, kWidth);
    {
      Scratch<T, n * n> current;
      const Matrix<T*> b = matrix(&current[0], n, n);
      fill(b, 0), fill(rest, 0);
      once<T>(
          [&]() SP_LAMBDA { E::jacobian(p, k, steady.data(), current.data(), remaining.data()); });
      for_each<T>(nf, nb, [&](int i, int j) SP_LAMBDA { x(i, j) = tilt(i, j); });
      add_product(b.block(0, 0, n, nb), ahead, x);
      for_each<T>(n * n, [&](int i) SP_LAMBDA { current[i] = -current[i]; });
      sp::solve(b, rest);
    }

    double_out(k, rest, x);
    Scratch<T, nf * nf> feedback;
    Scratch<T, nf * kWidth> next;
    const Matrix<T*> loop = matrix(&feedback[0], nf, nf), f = matrix(&next[0], nf, kWidth);
    fill(loop, 0), fill(loop.diagonal(), 1);
    add_product(loop, x, ahead.block(0, 0, nb, nf), -1);
    multiply(f, x, rest.block(0, 0, nb, kWidth));
    sp::solve(loop, f);
    copy(g, rest.block(0, 0, n, kWidth));
    add_product(g, ahead, f);
    // Where the rank condition fails, rounding alone lets an enormous f hold an explosive b in
    // check.
    require(kalman::total_size(rule.data(), nf * nb) < 1e9, no_unique_solution);
    require(kalman::total_size(policy.data(), n * kWidth) < infinity, no_unique_solution);
  }

  // Each entry of c becomes finish(i, j, that of a b). The rows of b are `nb + nf` apart.
  template <int Rows, int Columns, int Inner, class Finish>
  static SP_FN void product_from(const Matrix<T*>& c, const Matrix<T*>& a, const Matrix<T*>& b,
                                 Finish finish) {
    inner_products<T, Rows, Columns, 1, nb + nf>(
        [&](int i) SP_LAMBDA { return &a(i, 0); }, [&](int j) SP_LAMBDA { return &b(0, j); },
        [](int, int) SP_LAMBDA { return Inner; },
        [&](int i, int j, const T& sum) SP_LAMBDA { c(i, j) = finish(i, j, sum); });
  }

  static SP_FN T size_of_row(const T* row, int length) {
    T size = 0;
    SP_NO_UNROLL for (int j = 0; j < length; ++j) size += abs(row[j]);
    return size;
  }

  // Over one period, b = E b(-1) + Y f(+1) and f = X b(-1) + F f(+1). Each round doubles the span.
  // The far ends' effects, E and F, both die out just when there is one stable solution, and X is
  // then its f. Unit roots keep E alive, so there it need only be outrun by F, and judge_roots has
  // the last word.
  SP_LARGE_FN void double_out(const Constants<T>& k, const Matrix<T*>& rest, const Matrix<T*>& x) {
    constexpr int side = nb + nf;
    Scratch<T, side * side> spanned, joined, middle;
    Scratch<T, nf * nf> inner;
    const Matrix<T*> s = matrix(&spanned[0], side, side), next = matrix(&joined[0], side, side);
    const Matrix<T*> w = matrix(&inner[0], nf, nf), mid = matrix(&middle[0], side, side);
    const Matrix<T*> e = s.block(0, 0, nb, nb), y = s.block(0, nb, nb, nf),
                     own = s.block(nb, 0, nf, nb), f = s.block(nb, nb, nf, nf);
    for_each<T>(side, [&](int i) SP_LAMBDA {
      const int row = i < nb ? i : int(k.scalar(E::forward_rows + i - nb));
      // Roots count as stable up to the radius, so time is discounted by it.
      SP_NO_UNROLL for (int j = 0; j < nb; ++j) s(i, j) =
          i < nb ? rest(row, j) * (1 / E::radius) : rest(row, j) - tilt(i - nb, j);
      SP_NO_UNROLL for (int j = 0; j < nf; ++j) s(i, nb + j) =
          rest(row, kWidth + j) * (i < nb ? 1 : E::radius);
    });
    T size = 1;
    span = 1;
    SP_NO_UNROLL for (int round = 0; round < 48 && any(size > 0); ++round) {
      span = select(size > 0, 2 * span, span);
      // The values in the middle of the span, from those at its ends.
      const Matrix<T*> middle_b = mid.block(0, 0, nb, side), middle_f = mid.block(nb, 0, nf, side);
      product_from<nf, nf, nb>(
          w, own, y, [](int i, int j, const T& sum) SP_LAMBDA { return T(i == j) - sum; });
      product_from<nf, nb, nb>(middle_f, own, e,
                               [](int, int, const T& sum) SP_LAMBDA { return sum; });
      copy(middle_f.block(0, nb, nf, nf), f);
      sp::solve(w, middle_f);
      product_from<nb, side, nf>(middle_b, y, middle_f, [&](int i, int j, const T& sum) SP_LAMBDA {
        return j < nb ? sum + e(i, j) : sum;
      });
      product_from<nb, side, nb>(next, e, middle_b, [&](int i, int j, const T& sum) SP_LAMBDA {
        return j < nb ? sum : sum + s(i, j);
      });
      product_from<nf, side, nf>(next.block(nb, 0, nf, side), f, middle_f,
                                 [&](int i, int j, const T& sum)
                                     SP_LAMBDA { return j < nb ? sum + own(i, j) : sum; });
      const T past = sum_of<T>(nb, [&](int i) SP_LAMBDA { return size_of_row(&next(i, 0), nb); });
      const T future =
          sum_of<T>(nf, [&](int i) SP_LAMBDA { return size_of_row(&next(nb + i, nb), nf); });
      require(past + future < 1e30, no_unique_solution);
      size = kAllowsUnitRoots ? future * (1 + 1e8 * past) : past + future;
      // A particle that is done changes no more, however long its neighbours take.
      size = select((size > 1e-10) & (verdict == 0), size, 0);
      const auto is_open = size > 0, is_sound = verdict == 0;
      for_each<T>(side, [&](int i) SP_LAMBDA {
        const auto on_left = i < nb ? is_open : is_sound, on_right = i < nb ? is_sound : is_open;
        SP_NO_UNROLL for (int j = 0; j < nb; ++j) s(i, j) = select(on_left, next(i, j), 0);
        SP_NO_UNROLL for (int j = nb; j < side; ++j) s(i, j) = select(on_right, next(i, j), 0);
      });
    }
    require(size == 0, no_unique_solution);
    copy(x, own);
  }

  // Whether a low power of the transition is small, which puts every root clearly inside the
  // circle.
  SP_LARGE_FN auto dies_quickly(const Matrix<T*>& transition) const {
    Scratch<T, nb * nb> power;
    copy(matrix(power.data(), nb, nb), transition);
    auto has_died = T(1) < T(0);
    SP_NO_UNROLL for (double exponent = 1; exponent * (E::radius - 1) <= 0.5; exponent *= 2) {
      has_died = has_died | (kalman::total_size(power.data(), nb * nb) < 0.25);
      if (!any(!has_died)) break;
      for_each<T>(nb * nb, [&](int i) SP_LAMBDA { power[i] = select(has_died, 0, power[i]); });
      kalman::square_matrix<nb>(power.data());
    }
    return has_died;
  }

  // As in Dynare, a unit root is one that is as near to one as the radius is.
  SP_LARGE_FN void judge_roots(T* projection) {
    for_each<T>(n * kWidth,
                [&](int i) SP_LAMBDA { policy[i] = select(verdict == 0, policy[i], 0); });
    const Matrix<T*> transition = matrix(&policy[0], nb, kWidth).block(0, 0, nb, nb);
    const auto is_stable = dies_quickly(transition);
    if (!any(!is_stable)) {
      if (projection) kalman::assign(projection, nb * nb, 0);
      return;
    }
    schur::Form<T, nb> form(transition);
    for_each<T>(nb, [&](int i) SP_LAMBDA { form.sizes[i] = select(is_stable, 0, form.sizes[i]); });
    SP_NO_UNROLL for (int i = 0; i < nb; ++i) {
      require(form.sizes[i] < E::radius, no_unique_solution);
      unit_roots += select(form.sizes[i] > 2 - E::radius, T(1), T(0));
    }
    if (projection) form.project(2 - E::radius, projection);
  }
};

}  // namespace sp::dsge
