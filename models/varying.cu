// A regression whose K coefficients are random walks. Its variants are compiled at first use.
// Parameters: sigma, and then the SD of each step that is not fixed at zero.
// A row is y, whether it was observed, and the regressors after the intercept.
// Constants: for each coefficient, its first value's mean and SD, and whether it moves.
#include <seqpost/kalman.h>

template <class T, int K>
struct Walks {
  static constexpr int states = K, series = 1, held = 0;

  sp::Constants<T> k;
  T noise, steps[K];

  SP_FN Walks(const sp::Parameters<T>& p, const sp::Constants<T>& k)
      : k(k), noise(sp::square(p[0])) {
    for (int j = 0, next = 1; j < K; ++j)
      steps[j] = k.scalar(3 * j + 2) != 0 ? sp::square(p[next++]) : T(0);
  }

  struct Still {
    SP_FN void apply(T*) const {}
    SP_FN void sandwich(T*) const {}
  };

  struct Regressors {
    sp::Row<T> row;

    template <class Visit>
    SP_FN void each(int, Visit visit) const {
      for (int j = 0; j < K; ++j) visit(j, j ? row.unchecked(1 + j) : T(1));
    }
  };

  struct Now {
    Still transition;
    Regressors design;
    const Walks& walks;

    SP_FN void add_noise(T* covariance) const {
      sp::for_each<T, sp::kUnrolled>(
          K, [&](int j) SP_LAMBDA { covariance[j * (K + 1)] += walks.steps[j]; });
    }
    SP_FN void add_intercept(T*) const {}
    SP_FN T variance(int) const { return walks.noise; }
    SP_FN T intercept(int) const { return 0; }
  };

  template <class Use>
  SP_FN void at(const sp::Row<T>& row, Use use) const {
    use(Now{{}, {row}, *this});
  }

  SP_FN void begin(T* mean, T* covariance, T*) const {
    sp::for_each<T, sp::kUnrolled>(K, [&](int j) SP_LAMBDA {
      mean[j] = k[3 * j], covariance[j * (K + 1)] = sp::square(k[3 * j + 1]);
    });
  }
};

template <class T, int K, bool Records = false>
using Varying = sp::kalman::Filter<T, Walks<T, K>, sp::kalman::plain, Records>;
