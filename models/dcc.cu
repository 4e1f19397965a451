// Dynamic conditional correlations (Engle, 2002), with GARCH(1,1) margins. A row is the N returns.
//
//   h = omega + (alpha + gamma [e < 0]) e^2 + beta h for each series, and z = e / sqrt(h)
//   Q = (1 - a - b) R - g M + a z z' + g n n' + b Q, where n = min(z, 0) and M is the mean of n n'
//
// Parameters: for each series [mu], omega, alpha, beta, [gamma]; then [a, b, [g]], [nu], [R by
// rows]. Constants: each series' mean and variance, and whether the mean's error adds to that;
// then, with Target, R. Its variants are compiled at first use.
#include <seqpost/model.h>
#include <seqpost/multivariate.h>

// Whole for a few series, whose state then stays in registers.
#if defined(__CUDACC__)
#define EACH _Pragma("unroll 4") for
#else
#define EACH _Pragma("GCC unroll 4") for
#endif

template <class T, int N, bool StudentT, bool Dynamic, bool Asymmetric, bool Mean, bool Target>
struct Dcc {
  static constexpr int outcomes_per_row = N, kPairs = N * (N + 1) / 2;
  static constexpr bool kSkewed = Dynamic && Asymmetric;

  // Lower triangles are by rows.
  struct State {
    T h[N], q[Dynamic ? kPairs : 1];
  };

  // Q = L D L', with the reciprocals of D on L's diagonal.
  struct Factored {
    T lower[kPairs], determinant;
  };

  sp::Constants<T> k;
  T mu[N], omega[N], alpha[N], beta[N], gamma[N], first[N], unit[N];
  T a = 0, b = 0, g = 0, nu = 0, log_constant;
  T correlation[kPairs], intercept[Dynamic ? kPairs : 1];
  std::conditional_t<Dynamic, T, Factored> fixed;

  static SP_FN int at(int i, int j) { return i * (i + 1) / 2 + j; }

  SP_FN Dcc(const sp::Parameters<T>& p, const sp::Constants<T>& k) : k(k) {
    int next = 0;
    log_constant = 0;
    SP_NO_UNROLL for (int i = 0; i < N; ++i) {
      mu[i] = Mean ? p[next++] : T(0);
      omega[i] = p[next++], alpha[i] = p[next++], beta[i] = p[next++];
      gamma[i] = Asymmetric ? p[next++] : T(0);
      const T before = k[3 * i + 1] + k[3 * i + 2] * sp::square(k[3 * i] - mu[i]);
      first[i] = omega[i] + (alpha[i] + 0.5 * gamma[i] + beta[i]) * before;
      // Variances are multiplied together in these units, so that the product keeps in range.
      unit[i] = 1 / k[3 * i + 1];
      log_constant += 0.5 * sp::log(unit[i]);
    }
    if (Dynamic) a = p[next++], b = p[next++];
    if (kSkewed) g = p[next++];
    if (StudentT) nu = p[next++];
    log_constant +=
        StudentT ? sp::lgamma_ratio(0.5 * nu, T(0.5 * N)) - 0.5 * N * sp::log(sp::pi * (nu - 2))
                 : T(-N * sp::log_sqrt_2pi);
    SP_NO_UNROLL for (int i = 0; i < N; ++i) {
      SP_NO_UNROLL for (int j = 0; j <= i; ++j) {
        const T r = correlation[at(i, j)] = i == j   ? T(1)
                                            : Target ? k[3 * N + i * N + j]
                                                     : p[next + i * N + j];
        if constexpr (Dynamic) intercept[at(i, j)] = (1 - a - b) * r;
        if constexpr (kSkewed) intercept[at(i, j)] -= g * (i == j ? T(0.5) : both_negative(r));
      }
    }
    if constexpr (Dynamic) {
      fixed = 0;
    } else {
      factor(correlation, fixed);
    }
  }

  SP_FN State start() const {
    State state;
    EACH(int i = 0; i < N; ++i) state.h[i] = first[i];
    EACH(int i = 0; i < (Dynamic ? kPairs : 1); ++i) state.q[i] = correlation[i];
    return state;
  }

  SP_FN T observe(State& state, const sp::Row<T>& row) const {
    T e[N], z[N], determinant;
    const T distance = distance_of(state, row, e, z, determinant);
    advance(state, e, z);
    if constexpr (!StudentT) return log_constant - 0.5 * (sp::log(determinant) + distance);
    return log_constant -
           0.5 * (sp::log(determinant) + (nu + N) * sp::log1p(distance * (1 / (nu - 2))));
  }

  SP_LARGE_FN T cdf(const State& state, const sp::Row<T>& row) const {
    T e[N], z[N], determinant;
    const T distance = distance_of(state, row, e, z, determinant);
    if constexpr (StudentT) return sp::student_t_beyond(distance * nu / (nu - 2), nu, N);
    return sp::gamma_sf(0.5 * distance, T(0.5 * N));
  }

  SP_LARGE_FN void simulate(State& state, const sp::Row<T>&, sp::Random<T>& random, T* out) const {
    Factored own;
    const Factored& f = factored(state, own);
    const T spread = StudentT ? sp::sqrt(0.5 * (nu - 2) / random.gamma(0.5 * nu)) : T(1);
    T noise[N], e[N], z[N];
    SP_NO_UNROLL for (int i = 0; i < N; ++i) {
      z[i] = noise[i] = spread * random.normal() / sp::sqrt(f.lower[at(i, i)]);
      SP_NO_UNROLL for (int j = 0; j < i; ++j) z[i] += f.lower[at(i, j)] * noise[j];
      if constexpr (Dynamic) z[i] /= sp::sqrt(state.q[at(i, i)]);
      e[i] = z[i] * sp::sqrt(state.h[i]);
      out[i] = mu[i] + e[i];
    }
    advance(state, e, z);
  }

#if defined(SEQPOST_GRADIENT)
  // The reverse pass is written out, since a tape would take ten times as long. `later` holds the
  // derivatives in the next state, and the rest are those in the members of the same names.
  struct Adjoint {
    State later;
    T mu[N], omega[N], alpha[N], beta[N], gamma[N], a, b, g, nu, log_constant;
    T correlation[kPairs], intercept[kPairs];
  };
  using GradientRows = sp::detail::GradientRows<T>;

  SP_FN void advance(State& state, const sp::Row<T>& row) const {
    T e[N], z[N];
    EACH(int i = 0; i < N; ++i) e[i] = row.unchecked(i) - mu[i], z[i] = e[i] / sp::sqrt(state.h[i]);
    advance(state, e, z);
  }

  SP_LARGE_FN void reverse(const State& state, const sp::Row<T>& row, Adjoint& d,
                           const GradientRows&) const {
    Factored own;
    T inverse[kPairs], e[N], z[N], u[N], solved[N], by_z[N], root[N], size[N], distance = 0;
    invert(factored(state, own), inverse);
    EACH(int i = 0; i < N; ++i) {
      e[i] = row.unchecked(i) - mu[i], root[i] = 1 / sp::sqrt(state.h[i]), z[i] = e[i] * root[i];
      size[i] = Dynamic ? sp::sqrt(state.q[Dynamic * at(i, i)]) : T(1);
      u[i] = z[i] * size[i], solved[i] = inverse[at(i, i)] * u[i];
      EACH(int j = 0; j < i; ++j)
      solved[i] += inverse[at(i, j)] * u[j], solved[j] += inverse[at(i, j)] * u[i];
    }
    EACH(int i = 0; i < N; ++i) distance += u[i] * solved[i];
    const T weight = StudentT ? (nu + N) / (nu - 2 + distance) : T(1);
    if (StudentT) d.nu += 0.5 * (weight * distance / (nu - 2) - sp::log1p(distance / (nu - 2)));
    d.log_constant += 1;
    EACH(int i = 0; i < N; ++i) by_z[i] = -weight * solved[i] * size[i];
    EACH(int i = 0; i < N; ++i) {
      const T pushed = weight * solved[i], fall = sp::min(z[i], 0);
      T along = 0, along_falls = 0, by_b = 0;
      EACH(int j = 0; j <= i; ++j) {
        T derivative = pushed * solved[j] - inverse[at(i, j)];
        if (j == i) derivative = 0.5 * (derivative + (1 - pushed * u[i]) / sp::square(size[i]));
        if constexpr (Dynamic) {
          const T later = d.later.q[at(i, j)];
          d.intercept[at(i, j)] += later, by_b += later * state.q[at(i, j)];
          along += later * z[j], by_z[j] += later * (a * z[i]);
          if constexpr (kSkewed) {
            along_falls += later * sp::min(z[j], 0);
            by_z[j] += sp::select(z[j] < 0, later * (g * fall), 0);
          }
          d.later.q[at(i, j)] = b * later + derivative;
        } else {
          d.correlation[at(i, j)] += derivative;
        }
      }
      d.a += along * z[i], d.b += by_b, d.g += along_falls * fall;
      by_z[i] += a * along + sp::select(z[i] < 0, g * along_falls, 0);
    }
    EACH(int i = 0; i < N; ++i) {
      const T later = d.later.h[i], by_news = later * e[i] * e[i];
      d.omega[i] += later, d.alpha[i] += by_news, d.beta[i] += later * state.h[i];
      d.gamma[i] += sp::select(e[i] < 0, by_news, 0);
      d.mu[i] -= by_z[i] * root[i] +
                 2 * later * e[i] * sp::select(e[i] < 0, alpha[i] + gamma[i], alpha[i]);
      d.later.h[i] = beta[i] * later - 0.5 * (1 + by_z[i] * z[i]) * sp::square(root[i]);
    }
  }

  SP_FN void reverse_start(Adjoint& d, const GradientRows&) const {
    SP_NO_UNROLL for (int i = 0; i < N; ++i) {
      const T later = d.later.h[i],
              before = k[3 * i + 1] + k[3 * i + 2] * sp::square(k[3 * i] - mu[i]);
      d.omega[i] += later, d.alpha[i] += later * before, d.beta[i] += later * before,
          d.gamma[i] += 0.5 * later * before;
      d.mu[i] +=
          later * (alpha[i] + 0.5 * gamma[i] + beta[i]) * 2 * k[3 * i + 2] * (mu[i] - k[3 * i]);
    }
    SP_NO_UNROLL for (int i = 0; i < kPairs * Dynamic; ++i) d.correlation[i] = d.later.q[i];
  }

  SP_FN void reverse_setup(Adjoint& d, const GradientRows& out) const {
    int next = 0;
    SP_NO_UNROLL for (int i = 0; i < N; ++i) {
      if (Mean) out[next++] = d.mu[i];
      out[next++] = d.omega[i], out[next++] = d.alpha[i], out[next++] = d.beta[i];
      if (Asymmetric) out[next++] = d.gamma[i];
    }
    const int first_correlation = next + 2 * Dynamic + kSkewed + StudentT;
    SP_NO_UNROLL for (int i = 0; i < N; ++i) {
      SP_NO_UNROLL for (int j = 0; j <= i; ++j) {
        const T r = correlation[at(i, j)], own = d.intercept[at(i, j)];
        d.a -= own * r, d.b -= own * r;
        d.g -= own * (i == j ? T(0.5) : both_negative(r));
        if (Target || i == j) continue;
        const T both = 0.25 + sp::arctan(r / sp::sqrt(1 - r * r)) * (0.5 / sp::pi);
        out[first_correlation + i * N + j] = d.correlation[at(i, j)] + own * (1 - a - b - g * both);
      }
    }
    if (Dynamic) out[next++] = d.a, out[next++] = d.b;
    if (kSkewed) out[next++] = d.g;
    if (StudentT) {
      const T rise = sp::detail::digamma(0.5 * (nu + N)) - sp::detail::digamma(0.5 * nu);
      out[next] = d.nu + 0.5 * d.log_constant * (rise - N / (nu - 2));
    }
  }

  // The lower triangle of Q's inverse, a column at a time from the last (Takahashi's recurrence).
  static SP_FN void invert(const Factored& f, T* inverse) {
    EACH(int j = N - 1; j >= 0; --j) {
      T column[N], products[N], diagonal = f.lower[at(j, j)];
      EACH(int i = j + 1; i < N; ++i) {
        column[i] = f.lower[at(i, j)];
        T sum = inverse[at(i, i)] * column[i];
        EACH(int m = j + 1; m < i; ++m)
        sum += inverse[at(i, m)] * column[m], products[m] += inverse[at(i, m)] * column[i];
        products[i] = sum;
      }
      EACH(int i = j + 1; i < N; ++i)
      inverse[at(i, j)] = -products[i], diagonal += products[i] * column[i];
      inverse[at(j, j)] = diagonal;
    }
  }
#endif

 private:
  // The mean of min(x, 0) min(y, 0), for standard normals with this correlation.
  static SP_LARGE_FN T both_negative(const T& r) {
    const T root = sp::sqrt(1 - r * r);
    return (r * (0.5 * sp::pi + sp::arctan(r / root)) + root) * (0.5 / sp::pi);
  }

  // The determinant is that of q scaled to a unit diagonal, and NaN unless q is positive definite
  // by more than its rounding.
  static SP_FN void factor(const T* q, Factored& f) {
    constexpr double kLeastPivot = sizeof(typename T::Real) == 4 ? 1e-4 : 1e-12;
    T least = 1, top = 1, bottom = 1;
    EACH(int i = 0; i < N; ++i) {
      T scaled[N], pivot = q[at(i, i)];
      EACH(int j = 0; j < i; ++j) scaled[j] = q[at(i, j)];
      EACH(int j = 0; j < i; ++j) {
        const T own = scaled[j];
        EACH(int m = j + 1; m < i; ++m) scaled[m] -= own * f.lower[at(m, j)];
        f.lower[at(i, j)] = own * f.lower[at(j, j)];
        pivot -= own * f.lower[at(i, j)];
      }
      f.lower[at(i, i)] = 1 / pivot;
      least = sp::min(least, pivot - kLeastPivot * q[at(i, i)]), top *= pivot,
      bottom *= q[at(i, i)];
    }
    f.determinant = sp::select(least > 0, top / bottom, sp::not_a_number);
  }

  SP_FN const Factored& factored(const State& state, Factored& own) const {
    if constexpr (Dynamic) {
      factor(state.q, own);
      return own;
    } else {
      return fixed;
    }
  }

  // Mahalanobis's, squared. It also gives the errors, and the covariance's determinant in `unit`s.
  SP_FN T distance_of(const State& state, const sp::Row<T>& row, T* e, T* z, T& determinant) const {
    Factored own;
    const Factored& f = factored(state, own);
    T rest[N], distance = 0;
    determinant = f.determinant;
    EACH(int i = 0; i < N; ++i) {
      e[i] = row.unchecked(i) - mu[i];
      const T size = Dynamic ? state.q[Dynamic * at(i, i)] : T(1), root = 1 / sp::sqrt(state.h[i]);
      z[i] = e[i] * root;
      rest[i] = Dynamic ? z[i] * sp::sqrt(size) : z[i];
      EACH(int j = 0; j < i; ++j) rest[i] -= f.lower[at(i, j)] * rest[j];
      distance += rest[i] * rest[i] * f.lower[at(i, i)];
      determinant *= state.h[i] * unit[i];
    }
    return distance;
  }

  SP_FN void advance(State& state, const T* e, const T* z) const {
    EACH(int i = 0; i < N; ++i) {
      const T news = Asymmetric ? sp::select(e[i] < 0, alpha[i] + gamma[i], alpha[i]) : alpha[i];
      state.h[i] = omega[i] + news * e[i] * e[i] + beta[i] * state.h[i];
      if constexpr (Dynamic) {
        const T push = a * z[i], fall = g * sp::min(z[i], 0);
        EACH(int j = 0; j <= i; ++j) {
          T& q = state.q[at(i, j)];
          q = intercept[at(i, j)] + push * z[j] + b * q;
          if constexpr (kSkewed) q += fall * sp::min(z[j], 0);
        }
      }
    }
  }
};
