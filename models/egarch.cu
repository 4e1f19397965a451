// The EGARCH model of Durham and Geweke (2013), Section 5.1: K volatility factors, and errors from
// a mixture of I normals. The parameters are Table 1's thetas, in its order. A row is one return.
// The one constant is the returns' unit: 1 for fractions, and 100 for percentages.
//
// Everything is held in base 2 with the constants folded in, because exp2 is the cheap exponential.
#include <seqpost/model.h>

// Out of line for the set-up, so that the sixteen variants share one copy and build quickly.
template <class T>
SP_LARGE_FN T exponential(const T& x) {
  return sp::exp(x);
}

template <class T>
SP_LARGE_FN T logarithm(const T& x) {
  return sp::log(x);
}

template <class T, int K, int I>
struct Egarch {
  static constexpr int functions = 3;
  static constexpr int interleave = 4;

  // The paper's v_k times -log2(e) / 2, so that sigma_Y / h = 2^(their sum).
  struct State {
    T v[K];
  };

  static constexpr double kPerV = -0.5 * sp::log2e;
  static constexpr double kPerZ = 0.8493218002880191;     // sqrt(log2(e) / 2)
  static constexpr double kMeanAbs = 0.7978845608028654;  // sqrt(2 / pi)

  T log_sigma, per_sigma, mean_per_sigma;
  sp::Constants<T> constants;
  T alpha[K], beta[K], gamma[K], drift[K];
  // Component i's part of the density is 2^(log_peak - (per_width e - offset)^2).
  T weight[I], log_peak[I], per_width[I], offset[I];

  SP_FN Egarch(const sp::Parameters<T>& theta, const sp::Constants<T>& given) : constants(given) {
    log_sigma = theta[1];
    per_sigma = exponential(-log_sigma);
    mean_per_sigma = theta[0] / 1000 * per_sigma;
    SP_UNROLL for (int k = 0; k < K; ++k) {
      alpha[k] = sp::tanh(theta[2 + k]);
      beta[k] = kPerV * exponential(theta[2 + K + k]);
      gamma[k] = kPerV * theta[2 + 2 * K + k];
      drift[k] = -kMeanAbs * beta[k];
    }
    if constexpr (I == 1) {
      set_component(0, 1, 0, 1);
    } else {
      normalise_mixture(theta.from(2 + 3 * K));
    }
  }

  SP_FN State start() const {
    State state;
    SP_UNROLL for (int k = 0; k < K; ++k) state.v[k] = 0;
    return state;
  }

  SP_FN auto observe(State& state, const sp::Row<T>& row) const {
    const T level = total(state);
    const T e = standardise(row[0], level);
    update(state, e);

    // Factoring out the largest term saves an exponential and rules out underflow.
    T largest = log_peak[0] - sp::square(per_width[0] * e - offset[0]);
    if constexpr (I == 1) {
      return sp::ln2 * (largest + level);
    } else {
      T smaller[I - 1];
      SP_UNROLL for (int i = 1; i < I; ++i) {
        const T term = log_peak[i] - sp::square(per_width[i] * e - offset[i]);
        smaller[i - 1] = sp::min(largest, term);
        largest = sp::max(largest, term);
      }
      T factor = 1;
      SP_UNROLL for (int i = 0; i < I - 1; ++i) factor += sp::exp2_below_zero(smaller[i] - largest);
      return sp::Density<T>{sp::ln2 * (largest + level), factor};
    }
  }

  SP_FN T cdf(const State& state, const sp::Row<T>& row) const { return below(state, row[0]); }

  // Log volatility, skewness, and the probability of a 3% loss, all for the next observation.
  SP_FN void interest(const State& state, T* out) const {
    out[0] = log_sigma - sp::ln2 * total(state);
    out[1] = 0;
    SP_UNROLL for (int i = 0; i < I; ++i) {
      const T mean = offset[i] / per_width[i];
      out[1] += weight[i] * mean * (mean * mean + 3 * sp::square(kPerZ / per_width[i]));
    }
    out[2] = below(state, -0.03 * constants[0]);
  }

  SP_FN T simulate(State& state, const sp::Row<T>&, sp::Random<T>& random) const {
    const T z = kPerZ * random.normal();
    T left = random.uniform();
    T e = 0;
    SP_UNROLL for (int i = 0; i < I; ++i) {
      e = sp::select(left > 0, (z + offset[i]) / per_width[i], e);
      left -= weight[i];
    }
    const T y = (e * sp::exp2(-total(state)) + mean_per_sigma) / per_sigma;
    update(state, e);
    return y;
  }

 private:
  // Shifts and scales the mixture to mean zero and variance one.
  SP_FN void normalise_mixture(const sp::Parameters<T>& theta) {
    T share[I], mean[I], sd[I], shares = 0, variance = 0;
    SP_UNROLL for (int i = 0; i < I; ++i) {
      share[i] = 1 / (1 + exponential(-2 * theta[i]));  // (tanh + 1) / 2, without cancellation
      sd[i] = exponential(theta[2 * I + i]);
      shares += share[i];
    }
    SP_UNROLL for (int i = 0; i < I; ++i) share[i] /= shares;
    SP_UNROLL for (int i = 0; i < I; ++i) {
      // By differences, since the mean of a component with nearly all the weight is nearly zero.
      mean[i] = 0;
      SP_UNROLL for (int j = 0; j < I; ++j) {
        if (j != i) mean[i] += share[j] * (theta[I + i] - theta[I + j]);
      }
      variance += share[i] * (sp::square(mean[i]) + sp::square(sd[i]));
    }
    const T c = 1 / sp::sqrt(variance);
    SP_UNROLL for (int i = 0; i < I; ++i) { set_component(i, share[i], c * mean[i], c * sd[i]); }
  }

  SP_FN void set_component(int i, const T& share, const T& mean, const T& sd) {
    weight[i] = share;
    log_peak[i] = sp::log2e * (logarithm(share / sd) - sp::log_sqrt_2pi - log_sigma);
    per_width[i] = kPerZ / sd;
    offset[i] = per_width[i] * mean;
    // If a share or an SD has underflowed, `observe` would drop this term or count another twice.
    const auto is_whole = sp::abs(log_peak[i]) + sp::abs(offset[i]) < sp::infinity;
    if constexpr (I > 1) per_sigma = sp::select(is_whole, per_sigma, sp::not_a_number);
  }

  static SP_FN T total(const State& state) {
    T sum = state.v[0];
    SP_UNROLL for (int k = 1; k < K; ++k) sum += state.v[k];
    return sum;
  }

  SP_FN T standardise(const T& y, const T& level) const {
    return (y * per_sigma - mean_per_sigma) * sp::exp2(level);
  }

  SP_FN void update(State& state, const T& e) const {
    const T size = sp::abs(e);
    SP_UNROLL for (int k = 0; k < K; ++k) {
      state.v[k] = alpha[k] * state.v[k] + drift[k] + gamma[k] * e + beta[k] * size;
    }
  }

  SP_FN T below(const State& state, const T& y) const {
    const T e = standardise(y, total(state));
    T sum = 0;
    SP_UNROLL for (int i = 0; i < I; ++i) {
      sum += weight[i] * sp::normal_cdf((per_width[i] * e - offset[i]) * (1 / kPerZ));
    }
    return sum;
  }
};

SEQPOST_MODEL(egarch_11, Egarch<T, 1, 1>)
SEQPOST_MODEL(egarch_12, Egarch<T, 1, 2>)
SEQPOST_MODEL(egarch_13, Egarch<T, 1, 3>)
SEQPOST_MODEL(egarch_14, Egarch<T, 1, 4>)
SEQPOST_MODEL(egarch_21, Egarch<T, 2, 1>)
SEQPOST_MODEL(egarch_22, Egarch<T, 2, 2>)
SEQPOST_MODEL(egarch_23, Egarch<T, 2, 3>)
SEQPOST_MODEL(egarch_24, Egarch<T, 2, 4>)
SEQPOST_MODEL(egarch_31, Egarch<T, 3, 1>)
SEQPOST_MODEL(egarch_32, Egarch<T, 3, 2>)
SEQPOST_MODEL(egarch_33, Egarch<T, 3, 3>)
SEQPOST_MODEL(egarch_34, Egarch<T, 3, 4>)
SEQPOST_MODEL(egarch_41, Egarch<T, 4, 1>)
SEQPOST_MODEL(egarch_42, Egarch<T, 4, 2>)
SEQPOST_MODEL(egarch_43, Egarch<T, 4, 3>)
SEQPOST_MODEL(egarch_44, Egarch<T, 4, 4>)
