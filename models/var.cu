// A vector autoregression under the prior of Giannone, Lenza and Primiceri (2015), with its
// coefficients and its covariance integrated out. Its variants are compiled at first use.
//
// Parameters: lambda, [mu], [delta], [psi for each series], [s0, s1, s2, rho].
// The data have M columns: the regressors, and then the N outcomes less their prior means. A row of
// the kernel's is its own number. The constants are: the lags; whether there are mu, delta and psi;
// the first row of a burst; the count of rows; each column's precision; each psi; the dummy rows,
// N and then one; the data; and the triangular factors of their first 0, 8, 16, ... rows, and last
// of all those before the burst.
#include <seqpost/model.h>
#include <seqpost/multivariate.h>

// `Loose` bounds the rows that no stored factor holds: the dummies, and a burst's.
template <class T, int N, int M, int Loose>
struct Var : sp::Stateless {
  using Real = typename T::Real;
  static constexpr int interleave = 1, K = M - N, kSpacing = 8;
  static constexpr bool has_closed_form = true;
  // The matrix that is factored is stored by columns. An odd height spreads them over the banks of
  // a GPU's shared memory.
  static constexpr int kHeight = (Loose + kSpacing + M) | 1;
  static constexpr sp::Room room = {M * (kHeight + 1), M * (kHeight + 1)};

  sp::Parameters<T> p;
  sp::Constants<T> k;
  int lags, burst, size, sums, initial, scales, shocks;

  SP_FN Var(const sp::Parameters<T>& p, const sp::Constants<T>& k)
      : p(p),
        k(k),
        lags(int(k.scalar(0))),
        burst(int(k.scalar(4))),
        size(int(k.scalar(5))),
        sums(int(k.scalar(1))),
        initial(int(k.scalar(2))),
        scales(1 + sums + initial),
        shocks(scales + N * int(k.scalar(3))) {}

  // The log density of all the rows before this one, but for a constant. It is rounded so that its
  // differences add up exactly, however a sum is split.
  SP_FN T before(const sp::Row<T>& row, int later) const {
    return sp::floor(evidence(int(row.scalar(0)) + later).total * 0x1p28) * 0x1p-28;
  }

  SP_FN T observe(State&, const sp::Row<T>& row) const { return before(row, 1) - before(row, 0); }

  // The predictive law is a t, and a row adds log(1 + distance / dof) to the log determinant.
  SP_FN T cdf(const State&, const sp::Row<T>& row) const {
    const int t = int(row.scalar(0));
    const T dof = 3 + N * sums + initial + t;
    return sp::student_t_beyond(
        dof * sp::expm1(sp::abs(evidence(t + 1).spread - evidence(t).spread)), dof, N);
  }

 private:
  struct Evidence {
    T total, spread;  // the second is the log determinant of the posterior's scale matrix
  };

  SP_FN T psi(int series) const { return shocks > scales ? p[scales + series] : k[6 + K + series]; }

  // Of the dummies and the first `count` rows. It is one QR factorisation, of the prior's diagonal
  // above them all, since normal equations would lose too many digits on series in levels.
  SP_LARGE_FN Evidence evidence(int count) const {
    sp::Scratch<T, M * kHeight> columns;
    sp::Scratch<T, M> sizes;
    const auto work = reinterpret_cast<T(*)[kHeight]>(columns.data());
    const Real *dummies = k.data() + 6 + M, *data = dummies + (N + 1) * M,
               *factors = data + size * M;
    const int stored = count >= burst ? burst : count / kSpacing * kSpacing;
    const Real* factor =
        factors + std::int64_t(count >= burst ? burst / kSpacing + 1 : count / kSpacing) * M * M;
    int rows = 0;
    T total = 0, shock = 0;
    const auto append = [&](const Real* row, const T& weight) SP_LAMBDA {
      sp::for_each<T>(M, [&](int m) SP_LAMBDA { work[m][rows] = weight * row[m]; });
      ++rows;
    };
    SP_NO_UNROLL for (int i = 0; i < N * sums; ++i) append(dummies + i * M, 1 / p[1]);
    if (initial) append(dummies + N * M, 1 / p[1 + sums]);
    SP_NO_UNROLL for (int t = stored; t < count; ++t) {
      shock = t < burst       ? T(1)
              : t < burst + 3 ? p[shocks + t - burst]
                              : 1 + (shock - 1) * p[shocks + 3];
      append(data + t * M, 1 / shock);
      total -= N * sp::log(shock);
    }
    const int triangle = stored < M ? stored : M;
    sp::for_each<T>(M, [&](int m) SP_LAMBDA {
      SP_NO_UNROLL for (int i = 0; i < triangle; ++i) work[m][rows + i] = factor[m * M + i];
      sizes[m] = 0;
      SP_NO_UNROLL for (int i = 0; i < rows + triangle; ++i) sizes[m] += sp::square(work[m][i]);
    });

    const int observations = N * sums + initial + count, dof = N + 2;
    const T tightness = 1 / sp::square(p[0]);
    T spread = 0;
    SP_NO_UNROLL for (int j = 0; j < M; ++j) {
      const T prior = j >= K         ? psi(j - K)
                      : j < N * lags ? k[6 + j] * tightness * psi(j % N)
                                     : k[6 + j];
      const T left = reflect(work, j, rows + (j < triangle ? j + 1 : triangle), prior);
      // Under a dummy with an enormous weight, what is left of a column may be only its rounding.
      const T squared = sp::select(left > 1e-26 * sizes[j], left, sp::not_a_number);
      if (j < K) {
        total -= 0.5 * N * sp::log(squared / prior);
      } else {
        spread += sp::log(squared);
        total += 0.5 * dof * sp::log(prior) + sp::lgamma(T(0.5 * (observations + dof - (j - K))));
      }
    }
    return {total - 0.5 * (observations + dof) * spread - 0.5 * N * count * sp::log(T(sp::pi)),
            spread};
  }

  // Householder's step on column j, whose first `rows` lie under a pivot with this square. Returns
  // the square of R's diagonal there. On a CPU, four columns share each load of the reflection.
  static SP_FN T reflect(T (*work)[kHeight], int j, int rows, const T& prior) {
    constexpr int kTogether = sp::kHasTeam<T> ? 1 : 4;
    const T* x = work[j];
    const T squared = prior + sp::sum_of<T>(rows, [&](int i) SP_LAMBDA { return x[i] * x[i]; });
    const T scale = 1 / (squared + sp::sqrt(squared * prior));
    // The last set is filled up with repeats, which change nothing.
    sp::for_each<T>((M - j - 2 + kTogether) / kTogether, [&](int set) SP_LAMBDA {
      const int m = j + 1 + set * kTogether;
      T* columns[kTogether];
      T sums[kTogether];
      SP_UNROLL for (int c = 0; c < kTogether; ++c) columns[c] = work[m + c < M ? m + c : m],
                                                    sums[c] = 0;
      SP_NO_UNROLL for (int i = 0; i < rows; ++i) {
        SP_UNROLL for (int c = 0; c < kTogether; ++c) sums[c] += x[i] * columns[c][i];
      }
      SP_UNROLL for (int c = 0; c < kTogether; ++c) sums[c] *= m + c < M ? scale : T(0);
      SP_NO_UNROLL for (int i = 0; i < rows; ++i) {
        const T own = x[i];
        SP_UNROLL for (int c = 0; c < kTogether; ++c) columns[c][i] -= own * sums[c];
      }
    });
    return squared;
  }
};
