// The reverse pass of prior.h: from slopes in the natural parameters to the gradient in theta.
#pragma once

#include <seqpost/detail/tracked.h>

#include "prior.h"

namespace sp::core {

// `a` holds the matrix that build_matrix made, and is left with the variates that it was made from.
// Likewise `slopes`.
template <class T>
SP_FN void pull_matrix(const PriorTerm& term, const double* table, const Matrix<T*>& a,
                       const Matrix<T*>& slopes, const Matrix<T*>& work) {
  const int n = a.rows;
  cholesky(a);
  multiply(work, slopes, a);
  add_product(work, slopes.transposed(), a);
  if (term.family == Family::correlation) {
    SP_NO_UNROLL for (int i = 0; i < n; ++i) {
      // What is left of the row's unit length, and the slope in the log of its root.
      T left = square(a(i, i)), by_log = work(i, i) * a(i, i);
      SP_NO_UNROLL for (int j = i - 1; j >= 0; --j) {
        const T entry = a(i, j), root = sqrt(left + entry * entry);
        slopes(i, j) = root * (work(i, j) - entry / left * by_log);
        by_log += work(i, j) * entry;
        left = root * root;
        a(i, j) = entry / root;
      }
    }
    return;
  }
  const auto scale = matrix(table, n, n);
  solve_lower(scale, a);
  multiply(slopes, scale.transposed(), work);
  SP_NO_UNROLL for (int i = 0; i < n; ++i) fill(slopes.block(i, i + 1, 1, n - i - 1), 0);
  if (term.a != 0) {
    multiply(work, a.transposed(), slopes);
    fill(slopes, 0);
    add_product(slopes, work, a.transposed(), -1);
  }
  SP_NO_UNROLL for (int i = 0; i < n; ++i) slopes(i, i) *=
      0.5 * (term.a != 0 ? a(i, i) : 1 / a(i, i));
}

template <class T>
SP_FN void pull_correlated(const PriorArgs& args, const PriorTerm& term, double* all_slopes,
                           std::int64_t p) {
  const int n = term.outputs;
  const auto factor = factor_of<T>(args, term, p);
  const auto x = vectors_of<T>(args.natural, args.layout, term, p);
  const auto slopes = vectors_of<T>(all_slopes, args.layout, term, p);
  solve_lower(factor, x);
  if (term.scale_row >= 0) {
    const auto by_factor = square_at<T>(args.work, args.layout, n * n, n, p);
    const auto by_covariance = square_at<T>(all_slopes, args.layout, term.scale_row, n, p);
    multiply(by_factor, slopes, x.transposed());
    detail::pull_cholesky(factor, by_factor);
    add(by_covariance, by_factor);
  }
  multiply_in_place(factor.transposed().reversed(), slopes.reversed());
}

// `out` holds the whitened point on the way.
template <class T>
SP_FN void pull_normal(const PriorTerm& term, const double* table, const Rows<T, const double>& z,
                       const Rows<T>& natural, const Rows<T>& slopes, const Rows<T>& out,
                       double share) {
  const int n = term.size;
  const double* whitener = table + n;
  const T precision = term.scale_row < 0 ? T(1) : 1 / natural[term.scale_row];
  T distance = 0;
  whiten(term, table, z, [&](int i, const T& white) SP_LAMBDA {
    out.set(i, share * white * precision);
    distance += white * white;
  });
  SP_NO_UNROLL for (int left = 0; left < n; left += kBand) {
    T sums[kBand];
    SP_UNROLL for (int b = 0; b < kBand; ++b) sums[b] = 0;
    SP_NO_UNROLL for (int i = left; i < n; ++i) {
      const double* row = whitener + std::int64_t(i) * (i + 1) / 2 + left;
      const T white = out[i];
      SP_UNROLL for (int b = 0; b < kBand; ++b) {
        if (left + b <= i) sums[b] += row[b] * white;
      }
    }
    SP_UNROLL for (int b = 0; b < kBand; ++b) {
      if (left + b < n) out.set(left + b, slopes[term.natural_row + left + b] - sums[b]);
    }
  }
  if (term.scale_row >= 0)
    slopes.add(term.scale_row, 0.5 * share * precision * (distance * precision - n));
}

template <class T>
SP_FN void pull_dirichlet(const PriorTerm& term, const double* table, const Rows<T>& shares,
                          const Rows<T>& slopes, const Rows<T>& out, double share) {
  T total = 0;
  SP_NO_UNROLL for (int i = 0; i <= term.size; ++i) {
    total += share * table[i] + (i < term.outputs ? slopes[i] * shares[i] : T(0));
  }
  SP_NO_UNROLL for (int i = 0; i < term.size; ++i) {
    out.set(i, share * table[i] + shares[i] * (slopes[i] - total));
  }
}

// Takes the terms from last to first, undoing each in the natural rows, which it therefore spoils.
template <class T>
SP_FN void pull_prior(const PullArgs& args, std::int64_t p) {
  const PriorArgs& prior = args.prior;
  const double share = args.with_prior;
  const auto natural = rows_at<T>(prior.natural, prior.layout, p);
  const auto slopes = rows_at<T>(args.slopes, prior.layout, p);
  SP_NO_UNROLL for (int i = prior.term_count - 1; i >= 0; --i) {
    const PriorTerm& term = prior.terms[i];
    const int row = term.natural_row;
    const double* table = prior.table + term.table;
    const auto z = rows_at<T>(prior.theta, prior.layout, p).from(term.theta_row);
    const auto out = rows_at<T>(args.gradient, prior.layout, p).from(term.theta_row);
    if (term.family == Family::multivariate_normal) {
      pull_normal(term, table, z, natural, slopes, out, share);
    } else if (term.family == Family::dirichlet) {
      pull_dirichlet(term, table, natural.from(row), slopes.from(row), out, share);
    } else if (term.family == Family::shifted) {
      const T loc = term.loc_row < 0 ? T(term.loc) : natural[term.loc_row];
      const T scale = term.scale_row < 0 ? T(term.scale) : natural[term.scale_row];
      const T standard = (natural[row] - loc) / scale, slope = slopes[row];
      if (term.loc_row >= 0) slopes.add(term.loc_row, slope);
      if (term.scale_row >= 0) slopes.add(term.scale_row, slope * standard);
      natural.set(row, standard);
      slopes.set(row, slope * scale);
    } else if (term.family == Family::correlated) {
      pull_correlated<T>(prior, term, args.slopes, p);
    } else if (term.family == Family::correlation || term.family == Family::covariance) {
      pull_matrix(term, table, square_at<T>(prior.natural, prior.layout, row, term.outputs, p),
                  square_at<T>(args.slopes, prior.layout, row, term.outputs, p),
                  square_at<T>(prior.work, prior.layout, 0, term.outputs, p));
    } else if (term.family == Family::normal && term.transform == Transform::none) {
      // Most of a large model's terms.
      out.set(0, slopes[row] - (z[0] - term.loc) * (share / (term.scale * term.scale)));
    } else if (term.family != Family::ordered) {
      using V = Tracked<detail::Tangents<T, 1>>;
      V x;
      const V density = scalar_term(term, V(z[0], detail::Tangents<T, 1>::along(0)), x);
      out.set(0, detail::times(T(share), density.link.slopes[0]) +
                     detail::times(x.link.slopes[0], slopes[row]));
    }
  }
}

}  // namespace sp::core
