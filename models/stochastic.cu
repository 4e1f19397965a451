// Stochastic volatility: y = exp(h / 2) e, where h is a stationary AR(1). With leverage, the shock
// to the next h has correlation rho with e. Parameters: mu, phi, sigma, (nu,) (rho,) (mean).
// The state is integrated out on a grid of G points, within five stationary SDs of mu.
#include <seqpost/model.h>

template <class T, int G, int StudentT, int Leverage, int Mean = 0>
struct Stochastic {
  static constexpr int functions = 1;
  static constexpr int interleave = 1;
  static constexpr double kReach = 5;
  // A transition less likely than exp(-kNegligible) is left out.
  static constexpr double kNegligible = 18;
  // The shock's variance in steps squared. Below the first, h would freeze or jump, so the grid
  // closes up instead. From the second, a normal on the grid has the moments that it should.
  static constexpr double kNarrowest = 0.3, kWide = 0.8;
  static_assert(G % 4 == 0);

  struct State {
    T chance[G];  // of each point, at the next observation
  };

  T mu, phi, sd, nu, rho, mean, log_constant, per_shock, push, step;
  T per_volatility[G], kernel[G], arriving[G], leaving[G];
  int band;

  SP_FN T point(int i) const { return (i - 0.5 * (G - 1)) * step; }

  // The rate for which weights exp(-rate d^2) on whole numbers d have this variance. A normal that
  // is narrower than a step keeps too little of its own.
  static SP_LARGE_FN T rate_for(const T& variance) {
    const T v = sp::min(variance, T(kWide));
    T q = sp::exp(-0.5 / v);
    SP_NO_UNROLL for (int n = 0; n < 3; ++n) {  // Newton's steps
      const T q3 = q * q * q, q8 = q3 * q3 * q * q, q15 = q8 * q3 * q3 * q;
      q -= (q * (1 - v + (4 - v) * q3 + (9 - v) * q8 + (16 - v) * q15) - 0.5 * v) /
           (1 - v + 4 * (4 - v) * q3 + 9 * (9 - v) * q8 + 16 * (16 - v) * q15);
    }
    return sp::select(variance < kWide, -sp::log(q), 0.5 / variance);
  }

  SP_FN explicit Stochastic(const sp::Parameters<T>& p)
      : mu(p[0]),
        phi(p[1]),
        nu(StudentT ? p[3] : T(3)),
        rho(Leverage ? p[3 + StudentT] : T(0)),
        mean(Mean ? p[3 + StudentT + Leverage] : T(0)) {
    const T shock = (1 - phi) * (1 + phi), size = sp::abs(phi);
    sd = p[2] / sp::sqrt(shock);
    const T variance = Leverage ? shock * (1 - rho * rho) : shock / size;
    step = sp::min(sp::sqrt(variance / kNarrowest), T(2 * kReach / (G - 1)));
    const T rate = rate_for(variance / (step * step));
    per_shock = 2 * rate / (step * step);
    push = rho * sp::sqrt(shock);
    log_constant = -sp::log_sqrt_2pi;
    if constexpr (StudentT) {
      log_constant = sp::lgamma_ratio(0.5 * nu, 0.5) - 0.5 * sp::log(sp::pi * (nu - 2));
    }
    // The normal transition factors into a term for each end and one for the distance between
    // them, so a step is a convolution. With leverage, `kernel` is the ratio of successive ratios.
    const T reach = (6 + 4 * sp::abs(rho)) * sp::sqrt(shock) + kReach * (1 - phi) + step;
    band = 0;
    SP_NO_UNROLL for (int i = 0; i < G; ++i) {
      per_volatility[i] = sp::exp(-0.5 * (mu + sd * point(i)));
      arriving[i] = sp::exp(-0.5 * sp::square(point(i)) / (1 + size));
      const T decay = rate * (Leverage ? 2 : i * i);
      const auto near = Leverage ? T(i) * step < reach : decay < kNegligible;
      kernel[i] = sp::select(near, sp::exp(-decay), 0);
      if (sp::any(near)) band = i;
    }
    SP_NO_UNROLL for (int i = 0; i < G; ++i) {
      T sum = 0;
      SP_NO_UNROLL for (int j = i > band ? i - band : 0; j < G && j <= i + band; ++j) {
        sum += arriving[j] * kernel[j > i ? j - i : i - j];
      }
      leaving[i] = 1 / sum;
    }
  }

  SP_LARGE_FN State start() const {
    State state;
    T total = 0;
    SP_NO_UNROLL for (int i = 0; i < G; ++i) total += state.chance[i] =
        sp::exp(-0.5 * sp::square(point(i)));
    SP_NO_UNROLL for (int i = 0; i < G; ++i) state.chance[i] /= total;
    return state;
  }

  SP_FN T observe(State& state, const sp::Row<T>& row) const {
    return absorb(state, row[0] - mean);
  }

  SP_LARGE_FN T cdf(const State& state, const sp::Row<T>& row) const {
    T sum = 0;
    SP_NO_UNROLL for (int i = 0; i < G; ++i) {
      const T e = (row[0] - mean) * per_volatility[i];
      if constexpr (StudentT) {
        sum += state.chance[i] * sp::student_t_cdf(e * sp::sqrt(nu / (nu - 2)), nu);
      } else {
        sum += state.chance[i] * sp::normal_cdf(e);
      }
    }
    return sum;
  }

  SP_FN T simulate(State& state, const sp::Row<T>&, sp::Random<T>& random) const {
    const T e = StudentT ? random.student_t(nu) * sp::sqrt(1 - 2 / nu) : random.normal();
    T left = random.uniform(), chosen = 1;
    SP_NO_UNROLL for (int i = 0; i < G; ++i) {
      chosen = sp::select(left > 0, per_volatility[i], chosen);
      left -= state.chance[i];
    }
    absorb(state, e / chosen);
    return mean + e / chosen;
  }

  // The log of the next observation's standard deviation.
  SP_FN void interest(const State& state, T* out) const {
    T variance = 0;
    SP_NO_UNROLL for (int i = 0; i < G; ++i) variance +=
        state.chance[i] / sp::square(per_volatility[i]);
    out[0] = 0.5 * sp::log(variance);
  }

 private:
  SP_LARGE_FN T absorb(State& state, const T& y) const {
    T padded[3 * G], total = 0;
    T* const seen = padded + G;
    const T per_nu = 1 / (nu - 2), power = -0.5 * sp::log2e * (nu + 1);
    SP_NO_UNROLL for (int i = 0; i < G; ++i) {
      const T e2 = sp::square(y * per_volatility[i]);
      const T decay = StudentT ? power * sp::log1p(e2 * per_nu) : -0.5 * sp::log2e * e2;
      total += seen[i] = state.chance[i] * per_volatility[i] * sp::exp2(decay);
    }
    if constexpr (Leverage) {
      scatter(state, seen, y, 1 / total);
    } else {
      convolve(state, seen, 1 / total);
    }
    return log_constant + sp::log(total);
  }

  SP_FN void convolve(State& state, T* seen, const T& per_total) const {
    // A negative phi takes each point to where its mirror image would go.
    SP_NO_UNROLL for (int i = 0; i < G / 2; ++i) {
      const T low = seen[i], high = seen[G - 1 - i], scale = leaving[i] * per_total;
      seen[i] = sp::select(phi < 0, high, low) * scale;
      seen[G - 1 - i] = sp::select(phi < 0, low, high) * scale;
    }
    SP_NO_UNROLL for (int d = 1; d <= band; ++d) seen[-d] = seen[G - 1 + d] = 0;
    SP_NO_UNROLL for (int j = 0; j < G; j += 4) {
      T sums[4];
      SP_UNROLL for (int b = 0; b < 4; ++b) sums[b] = seen[j + b];
      SP_NO_UNROLL for (int d = 1; d <= band; ++d) {
        SP_UNROLL for (int b = 0; b < 4; ++b) sums[b] +=
            kernel[d] * (seen[j + b - d] + seen[j + b + d]);
      }
      SP_UNROLL for (int b = 0; b < 4; ++b) state.chance[j + b] = sums[b] * arriving[j + b];
    }
  }

  // Each point's normal is built outwards from itself, by ratios, which needs two exponentials.
  SP_FN void scatter(State& state, const T* seen, const T& y, const T& per_total) const {
    T weights[G];
    SP_NO_UNROLL for (int j = 0; j < G; ++j) state.chance[j] = 0;
    // Further than this, the weights would overflow. Only a point with no mass is pushed so far.
    const T limit = sp::sqrt(120 / per_shock);
    SP_NO_UNROLL for (int i = 0; i < G; ++i) {
      const T shift =
          sp::min(sp::max((phi - 1) * point(i) + push * y * per_volatility[i], -limit), limit);
      const int first = i > band ? i - band : 0, last = i + band < G ? i + band : G - 1;
      T total = weights[i] = 1;
      SP_UNROLL for (int side = -1; side <= 1; side += 2) {
        T ratio = sp::exp((side * shift - 0.5 * step) * step * per_shock), weight = 1;
        SP_NO_UNROLL for (int d = 1; d <= (side < 0 ? i - first : last - i); ++d) {
          total += weights[i + side * d] = weight *= ratio;
          ratio *= kernel[d];
        }
      }
      const T scale = seen[i] * per_total / total;
      SP_NO_UNROLL for (int j = first; j <= last; ++j) state.chance[j] += scale * weights[j];
    }
  }
};

// A name spells out its template arguments. Any other combination is compiled at first use.
SEQPOST_MODEL(stochastic_64_0_0, Stochastic<T, 64, 0, 0>)
SEQPOST_MODEL(stochastic_64_0_0_1, Stochastic<T, 64, 0, 0, 1>)
