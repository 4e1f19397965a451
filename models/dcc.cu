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
#define EACH SP_MAY_UNROLL for

template <class T, int N, bool StudentT, bool Dynamic, bool Asymmetric, bool Mean, bool Target>
struct Dcc {
  static constexpr int outcomes_per_row = N, kPairs = N * (N + 1) / 2;
  static constexpr bool kSkewed = Dynamic && Asymmetric, has_own_reverse_pass = true;
  static constexpr int kPerSeries = Mean + 3 + Asymmetric,
                       kFirstCorrelation = N * kPerSeries + 2 * Dynamic + kSkewed + StudentT;
  static constexpr sp::Room room = {4 * kPairs + 14 * N, 10 * kPairs + 32 * N};

  using Vector = sp::Scratch<T, N>;
  // A lower triangle, by rows.
  using Triangle = sp::Scratch<T, kPairs>;

  struct State {
    sp::Scratch<T, N + (Dynamic ? kPairs : 1)> s;

    SP_FN T& h(int i) { return s[i]; }
    SP_FN const T& h(int i) const { return s[i]; }
    SP_FN T* q() { return &s[N]; }
    SP_FN const T* q() const { return &s[N]; }
  };

  // Q = L D L', with the reciprocals of D on L's diagonal.
  struct Factored {
    Triangle lower;
    T determinant;
  };

  sp::Constants<T> k;
  Vector mu, omega, alpha, beta, gamma, first, unit;
  T a = 0, b = 0, g = 0, nu = 0, log_constant;
  Triangle correlation;
  sp::Scratch<T, Dynamic ? kPairs : 1> intercept;
  std::conditional_t<Dynamic, T, Factored> fixed;

  static SP_FN int at(int i, int j) { return i * (i + 1) / 2 + j; }

  // The threads of a team each take a series, or a series' row of a triangle.
  template <class Visit>
  static SP_FN void each_series(Visit visit, int count = N) {
    sp::for_each<T, sp::kUnrolled>(count, visit);
  }

  SP_FN Dcc(const sp::Parameters<T>& p, const sp::Constants<T>& k) : k(k) {
    sp::for_each<T>(N, [&](int i) SP_LAMBDA {
      const sp::Parameters<T> own = p.from(i * kPerSeries + Mean);
      mu[i] = Mean ? p[i * kPerSeries] : T(0);
      omega[i] = own[0], alpha[i] = own[1], beta[i] = own[2];
      gamma[i] = Asymmetric ? own[3] : T(0);
      first[i] = omega[i] + (alpha[i] + 0.5 * gamma[i] + beta[i]) * variance_before(i);
      // Variances are multiplied together in these units, so that the product keeps in range.
      unit[i] = 1 / k[3 * i + 1];
    });
    log_constant = sp::sum_of<T>(N, [&](int i) SP_LAMBDA { return 0.5 * sp::log(unit[i]); });
    int next = N * kPerSeries;
    if (Dynamic) a = p[next++], b = p[next++];
    if (kSkewed) g = p[next++];
    if (StudentT) nu = p[next++];
    log_constant +=
        StudentT ? sp::lgamma_ratio(0.5 * nu, T(0.5 * N)) - 0.5 * N * sp::log(sp::pi * (nu - 2))
                 : T(-N * sp::log_sqrt_2pi);
    sp::for_each<T>(N, [&](int i) SP_LAMBDA {
      SP_NO_UNROLL for (int j = 0; j <= i; ++j) {
        const T r = correlation[at(i, j)] = i == j   ? T(1)
                                            : Target ? k[3 * N + i * N + j]
                                                     : p[next + i * N + j];
        if (Dynamic) intercept[at(i, j)] = (1 - a - b) * r;
        if (kSkewed) intercept[at(i, j)] -= g * (i == j ? T(0.5) : both_negative(r));
      }
    });
    if constexpr (Dynamic) {
      fixed = 0;
    } else {
      factor(correlation.data(), fixed);
    }
  }

  SP_FN State start() const {
    State state;
    each_series([&](int i) SP_LAMBDA { state.h(i) = first[i]; });
    each_series([&](int i) SP_LAMBDA { state.q()[i] = correlation[i]; }, Dynamic ? kPairs : 1);
    return state;
  }

  SP_FN T observe(State& state, const sp::Row<T>& row) const {
    Vector e, z;
    T determinant;
    const T distance = distance_of(state, row, e, z, determinant);
    advance(state, e, z);
    if constexpr (!StudentT) return log_constant - 0.5 * (sp::log(determinant) + distance);
    return log_constant -
           0.5 * (sp::log(determinant) + (nu + N) * sp::log1p(distance * (1 / (nu - 2))));
  }

  SP_LARGE_FN T cdf(const State& state, const sp::Row<T>& row) const {
    Vector e, z;
    T determinant;
    const T distance = distance_of(state, row, e, z, determinant);
    if constexpr (StudentT) return sp::student_t_beyond(distance * nu / (nu - 2), nu, N);
    return sp::gamma_sf(0.5 * distance, T(0.5 * N));
  }

  SP_LARGE_FN void simulate(State& state, const sp::Row<T>&, sp::Random<T>& random, T* out) const {
    Factored own;
    const Factored& f = factored(state, own);
    const T spread = StudentT ? sp::sqrt(0.5 * (nu - 2) / random.gamma(0.5 * nu)) : T(1);
    Vector noise, e, z;
    SP_NO_UNROLL for (int i = 0; i < N; ++i) {
      sp::set(noise[i], spread * random.normal() / sp::sqrt(f.lower[at(i, i)]));
    }
    sp::for_each<T>(N, [&](int i) SP_LAMBDA {
      z[i] = noise[i];
      SP_NO_UNROLL for (int j = 0; j < i; ++j) z[i] += f.lower[at(i, j)] * noise[j];
      if (Dynamic) z[i] /= sp::sqrt(state.q()[at(i, i)]);
      e[i] = z[i] * sp::sqrt(state.h(i));
    });
    SP_NO_UNROLL for (int i = 0; i < N; ++i) out[i] = mu[i] + e[i];
    advance(state, e, z);
  }

#if defined(SEQPOST_GRADIENT)
  // The reverse pass is written out, since a tape would take ten times as long. `later` holds the
  // derivatives in the next state, and the rest are those in the members of the same names. Each
  // series has its own part of those in a, b and g.
  struct Adjoint {
    State later;
    Vector mu, omega, alpha, beta, gamma, a, b, g;
    Triangle correlation, intercept;
    T nu = 0, log_constant = 0;

    SP_FN Adjoint() {
      sp::for_each<T>(N, [&](int i) SP_LAMBDA {
        mu[i] = omega[i] = alpha[i] = beta[i] = gamma[i] = a[i] = b[i] = g[i] = 0;
      });
      sp::for_each<T>(kPairs, [&](int i) SP_LAMBDA { correlation[i] = intercept[i] = 0; });
      sp::for_each<T>(later.s.size, [&](int i) SP_LAMBDA { later.s[i] = 0; });
    }
  };
  using GradientRows = sp::detail::GradientRows<T>;

  SP_FN void advance(State& state, const sp::Row<T>& row) const {
    Vector e, z;
    each_series([&](int i) SP_LAMBDA {
      e[i] = row.unchecked(i) - mu[i], z[i] = e[i] / sp::sqrt(state.h(i));
    });
    advance(state, e, z);
  }

  SP_LARGE_FN void reverse(const State& state, const sp::Row<T>& row, Adjoint& d,
                           const GradientRows&) const {
    Factored own;
    Triangle inverse;
    Vector e, z, falls, u, solved, root, size;
    invert(factored(state, own), inverse.data());
    each_series([&](int i) SP_LAMBDA {
      e[i] = row.unchecked(i) - mu[i], root[i] = 1 / sp::sqrt(state.h(i)), z[i] = e[i] * root[i];
      size[i] = Dynamic ? sp::sqrt(state.q()[Dynamic * at(i, i)]) : T(1);
      u[i] = z[i] * size[i], falls[i] = sp::min(z[i], 0);
    });
    each_series([&](int i) SP_LAMBDA { solved[i] = row_times(inverse.data(), i, u.data()); });
    T distance = 0;
    EACH(int i = 0; i < N; ++i) distance += u[i] * solved[i];
    const T weight = StudentT ? (nu + N) / (nu - 2 + distance) : T(1);
    if (StudentT) d.nu += 0.5 * (weight * distance / (nu - 2) - sp::log1p(distance / (nu - 2)));
    d.log_constant += 1;
    T* const later_q = d.later.q();
    each_series([&](int i) SP_LAMBDA {
      T by_z = -weight * solved[i] * size[i];
      if (Dynamic) {
        // A diagonal entry has z[i] twice, and any other is shared with another series.
        const T along = row_times(later_q, i, z.data()) + later_q[at(i, i)] * z[i];
        d.a[i] += 0.5 * along * z[i], by_z += a * along;
      }
      if (kSkewed) {
        const T along = row_times(later_q, i, falls.data()) + later_q[at(i, i)] * falls[i];
        d.g[i] += 0.5 * along * falls[i], by_z += sp::select(z[i] < 0, g * along, 0);
      }
      const T later = d.later.h(i), by_news = later * e[i] * e[i];
      d.omega[i] += later, d.alpha[i] += by_news, d.beta[i] += later * state.h(i);
      d.gamma[i] += sp::select(e[i] < 0, by_news, 0);
      d.mu[i] -=
          by_z * root[i] + 2 * later * e[i] * sp::select(e[i] < 0, alpha[i] + gamma[i], alpha[i]);
      d.later.h(i) = beta[i] * later - 0.5 * (1 + by_z * z[i]) * sp::square(root[i]);
    });
    each_series([&](int i) SP_LAMBDA {
      const T pushed = weight * solved[i];
      T by_b = 0;
      EACH(int j = 0; j <= i; ++j) {
        T derivative = pushed * solved[j] - inverse[at(i, j)];
        if (j == i) derivative = 0.5 * (derivative + (1 - pushed * u[i]) / sp::square(size[i]));
        if (Dynamic) {
          const T later = later_q[at(i, j)];
          d.intercept[at(i, j)] += later, by_b += later * state.q()[at(i, j)];
          later_q[at(i, j)] = b * later + derivative;
        } else {
          d.correlation[at(i, j)] += derivative;
        }
      }
      d.b[i] += by_b;
    });
  }

  SP_FN void reverse_start(Adjoint& d, const GradientRows&) const {
    sp::for_each<T>(N, [&](int i) SP_LAMBDA {
      const T later = d.later.h(i), before = variance_before(i);
      d.omega[i] += later, d.alpha[i] += later * before, d.beta[i] += later * before,
          d.gamma[i] += 0.5 * later * before;
      d.mu[i] +=
          later * (alpha[i] + 0.5 * gamma[i] + beta[i]) * 2 * k[3 * i + 2] * (mu[i] - k[3 * i]);
    });
    sp::for_each<T>(kPairs * Dynamic, [&](int i) SP_LAMBDA { d.correlation[i] = d.later.q()[i]; });
  }

  SP_FN void reverse_setup(Adjoint& d, const GradientRows& out) const {
    sp::for_each<T>(N, [&](int i) SP_LAMBDA {
      int next = i * kPerSeries;
      if (Mean) out[next++] = d.mu[i];
      out[next++] = d.omega[i], out[next++] = d.alpha[i], out[next++] = d.beta[i];
      if (Asymmetric) out[next++] = d.gamma[i];
      SP_NO_UNROLL for (int j = 0; j <= i; ++j) {
        const T r = correlation[at(i, j)], own = d.intercept[at(i, j)];
        d.a[i] -= own * r, d.b[i] -= own * r;
        d.g[i] -= own * (i == j ? T(0.5) : both_negative(r));
        if (Target || i == j) continue;
        const T both = 0.25 + sp::arctan(r / sp::sqrt(1 - r * r)) * (0.5 / sp::pi);
        out[kFirstCorrelation + i * N + j] = d.correlation[at(i, j)] + own * (1 - a - b - g * both);
      }
    });
    const auto total = [](const Vector& parts) SP_LAMBDA {
      return sp::sum_of<T>(N, [&](int i) SP_LAMBDA { return parts[i]; });
    };
    int next = N * kPerSeries;
    if (Dynamic) sp::set(out[next++], total(d.a)), sp::set(out[next++], total(d.b));
    if (kSkewed) sp::set(out[next++], total(d.g));
    if (StudentT) {
      const T rise = sp::detail::digamma(0.5 * (nu + N)) - sp::detail::digamma(0.5 * nu);
      sp::set(out[next], d.nu + 0.5 * d.log_constant * (rise - N / (nu - 2)));
    }
  }

  // Row i of a symmetric matrix times a vector, over the columns from `first` on.
  static SP_FN T row_times(const T* triangle, int i, const T* x, int first = 0) {
    T left = 0, right = 0;
    EACH(int m = first; m <= i; ++m) left += triangle[at(i, m)] * x[m];
    const T* below = triangle + at(i, i);
    EACH(int m = i + 1; m < N; ++m) right += *(below += m) * x[m];
    return left + right;
  }

  // The lower triangle of Q's inverse, a column at a time from the last (Takahashi's recurrence).
  static SP_FN void invert(const Factored& f, T* inverse) {
    EACH(int j = N - 1; j >= 0; --j) {
      Vector column;
      each_series([&](int n) SP_LAMBDA { column[j + 1 + n] = f.lower[at(j + 1 + n, j)]; },
                  N - 1 - j);
      each_series(
          [&](int n) SP_LAMBDA {
            inverse[at(j + 1 + n, j)] = -row_times(inverse, j + 1 + n, column.data(), j + 1);
          },
          N - 1 - j);
      T diagonal = f.lower[at(j, j)];
      EACH(int i = j + 1; i < N; ++i) diagonal -= inverse[at(i, j)] * column[i];
      sp::set(inverse[at(j, j)], diagonal);
    }
  }
#endif

 private:
  SP_FN T variance_before(int i) const {
    return k[3 * i + 1] + k[3 * i + 2] * sp::square(k[3 * i] - mu[i]);
  }

  // The mean of min(x, 0) min(y, 0), for standard normals with this correlation.
  static SP_LARGE_FN T both_negative(const T& r) {
    const T root = sp::sqrt(1 - r * r);
    return (r * (0.5 * sp::pi + sp::arctan(r / root)) + root) * (0.5 / sp::pi);
  }

  // A column at a time. Until its own turn comes, a row holds its entries of L D.
  //
  // The determinant is that of q scaled to a unit diagonal, and NaN unless q is positive definite
  // by more than its rounding.
  static SP_FN void factor(const T* q, Factored& f) {
    constexpr double kLeastPivot = sizeof(typename T::Real) == 4 ? 1e-4 : 1e-12;
    T least = 1, top = 1, bottom = 1;
    T* const lower = f.lower.data();
    EACH(int j = 0; j < N; ++j) {
      Vector row;
      each_series([&](int m) SP_LAMBDA { row[m] = lower[at(j, m)] * lower[at(m, m)]; }, j);
      each_series(
          [&](int n) SP_LAMBDA {
            const int first = at(j + n, 0);
            T entry = q[first + j];
            EACH(int m = 0; m < j; ++m) entry -= lower[first + m] * row[m];
            lower[first + j] = entry;
          },
          N - j);
      const T pivot = lower[at(j, j)], per_pivot = 1 / pivot;
      each_series([&](int m) SP_LAMBDA { lower[at(j, m)] = m < j ? row[m] : per_pivot; }, j + 1);
      least = sp::min(least, pivot - kLeastPivot * q[at(j, j)]), top *= pivot,
      bottom *= q[at(j, j)];
    }
    f.determinant = sp::select(least > 0, top / bottom, sp::not_a_number);
  }

  SP_FN const Factored& factored(const State& state, Factored& own) const {
    if constexpr (Dynamic) {
      factor(state.q(), own);
      return own;
    } else {
      return fixed;
    }
  }

  // Mahalanobis's, squared. It also gives the errors, and the covariance's determinant in `unit`s.
  SP_FN T distance_of(const State& state, const sp::Row<T>& row, Vector& e, Vector& z,
                      T& determinant) const {
    Factored own;
    const Factored& f = factored(state, own);
    Vector rest;
    each_series([&](int i) SP_LAMBDA {
      e[i] = row.unchecked(i) - mu[i];
      z[i] = e[i] * (1 / sp::sqrt(state.h(i)));
      rest[i] = Dynamic ? z[i] * sp::sqrt(state.q()[Dynamic * at(i, i)]) : z[i];
    });
    T distance = 0;
    determinant = f.determinant;
    EACH(int j = 0; j < N; ++j) {
      const T found = rest[j];
      each_series([&](int n) SP_LAMBDA { rest[j + 1 + n] -= f.lower[at(j + 1 + n, j)] * found; },
                  N - 1 - j);
      distance += found * found * f.lower[at(j, j)];
      determinant *= state.h(j) * unit[j];
    }
    return distance;
  }

  SP_FN void advance(State& state, const Vector& e, const Vector& z) const {
    each_series([&](int i) SP_LAMBDA {
      const T news = Asymmetric ? sp::select(e[i] < 0, alpha[i] + gamma[i], alpha[i]) : alpha[i];
      state.h(i) = omega[i] + news * e[i] * e[i] + beta[i] * state.h(i);
      if (!Dynamic) return;
      const T push = a * z[i], fall = g * sp::min(z[i], 0);
      EACH(int j = 0; j <= i; ++j) {
        T& q = state.q()[at(i, j)];
        q = intercept[at(i, j)] + push * z[j] + b * q;
        if (kSkewed) q += fall * sp::min(z[j], 0);
      }
    });
  }
};
