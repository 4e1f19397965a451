// A proposal for many parameters: a map from standard normals u to theta. docs/large-models.md has
// it.
//
// The locals' normals are first stretched along a few directions, which gives v. Then in turn
//   theta_k = exp(a'h) (b0 + b'h + q'f^2) + exp(c0 + c'f + d'f^2) v_k,
// where h holds the standardised hubs so far, and f is a bounded function of those that are scales.
#pragma once

#include "rows.h"

namespace sp::core {

template <class T>
class FlowAt {
 public:
  // `work` has Flow::work_rows() rows for these particles.
  SP_FN FlowAt(const Flow& shape, const Rows<T>& work)
      : shape_(shape),
        white(work),
        shaped_(work.from(shape.dims)),
        hubs_(shaped_.from(shape.dims)),
        by_hub_(hubs_.from(shape.hubs)),
        bounded_(by_hub_.from(shape.hubs)),
        by_bounded_(bounded_.from(shape.scales)),
        along_(by_bounded_.from(shape.scales)) {}

  // From `white` to theta. Returns the log of the Jacobian.
  SP_FN T forward(const Rows<T>& theta) const {
    const int hubs = shape_.hubs;
    stretch(white.from(hubs), shaped_.from(hubs), false);
    T total = start();
    SP_NO_UNROLL for (int k = 0; k < shape_.dims; ++k) {
      const Terms at = terms(k);
      if (k < hubs) {
        const Tail tail = tail_at(k, white[k]);
        shaped_.set(k, tail.value);
        total += tail.log_derivative;
      }
      const T x = at.mean + at.sd * shaped_[k];
      theta.set(shape_.order[k], x);
      total += at.log_sd;
      if (k < hubs) note_hub(k, x);
    }
    return total;
  }

  // From theta to `white`. Returns the same log of the Jacobian.
  SP_FN T inverse(const Rows<T, const double>& theta) const {
    const int hubs = shape_.hubs;
    T total = start();
    SP_NO_UNROLL for (int k = 0; k < shape_.dims; ++k) {
      const Terms at = terms(k);
      const T x = theta[shape_.order[k]], v = (x - at.mean) / at.sd;
      shaped_.set(k, v);
      total += at.log_sd;
      if (k < hubs) {
        const double* hub = shape_.hub(k);
        const T grown = exp((arcsinh(v) - hub[kSkew]) * (1 / hub[kTail]));
        white.set(k, 0.5 * (grown - 1 / grown));
        total += tail_at(k, white[k]).log_derivative;
        note_hub(k, x);
      }
    }
    stretch(shaped_.from(hubs), white.from(hubs), true);
    return total;
  }

  // After `forward`: from a gradient in theta to that in u, the Jacobian's part included.
  SP_FN Rows<T> reverse(const Rows<T>& gradient) const {
    const int hubs = shape_.hubs, scales = shape_.scales;
    SP_NO_UNROLL for (int j = 0; j < hubs; ++j) by_hub_.set(j, 0);
    SP_NO_UNROLL for (int j = 0; j < scales; ++j) by_bounded_.set(j, 0);
    SP_NO_UNROLL for (int k = shape_.dims - 1; k >= 0; --k) {
      T adjoint = gradient[shape_.order[k]];
      if (k < hubs) {
        const T damping = 1 / (1 + kSquash * square(hubs_[k]));
        const T through = k < scales ? by_bounded_[k] * damping * sqrt(damping) : T(0);
        adjoint += (by_hub_[k] + through) * shape_.hub(k)[kPerSd];
      }
      const Terms at = terms(k);
      const double* row = shape_.row(k) + 2;
      const T by_line = adjoint * at.growth, by_log_growth = adjoint * at.mean;
      const T by_shaped = adjoint * at.sd, by_log_sd = 1 + by_shaped * shaped_[k];
      SP_NO_UNROLL for (int j = 0; j < hubs; ++j) by_hub_.add(j, row[j] * by_line);
      row += hubs;
      SP_NO_UNROLL for (int j = 0; j < scales; ++j, row += 4) {
        by_hub_.add(j, row[1] * by_log_growth);
        by_bounded_.add(
            j, row[2] * by_log_sd + 2 * bounded_[j] * (row[0] * by_line + row[3] * by_log_sd));
      }
      if (k < hubs) {
        const Tail tail = tail_at(k, white[k]);
        shaped_.set(k, by_shaped * exp(tail.log_derivative) + tail.log_derivative_gradient);
      } else {
        shaped_.set(k, by_shaped);
      }
    }
    stretch(shaped_.from(hubs), shaped_.from(hubs), false);
    return shaped_;
  }

 private:
  // f = h / sqrt(1 + kSquash h^2), so that no polynomial is followed far beyond the draws.
  static constexpr double kSquash = 1. / 16;

  struct Terms {
    T growth, mean, log_sd, sd;
  };

  // A hub's v = sinh(tail asinh(u) + skew) (Jones and Pewsey, 2009). Its log derivative has the
  // derivative `log_derivative_gradient`.
  struct Tail {
    T value, log_derivative, log_derivative_gradient;
  };

  static SP_LARGE_FN T arcsinh(const T& x) {
    const T size = log(abs(x) + sqrt(1 + x * x));
    return select(x < 0, -size, size);
  }

  SP_LARGE_FN Tail tail_at(int k, const T& u) const {
    const double* hub = shape_.hub(k);
    const T grown = exp(hub[kTail] * arcsinh(u) + hub[kSkew]), per_root = 1 / sqrt(1 + u * u);
    const T sine = 0.5 * (grown - 1 / grown), cosine = grown - sine;
    return {sine, log(hub[kTail] * cosine * per_root),
            per_root * (hub[kTail] * sine / cosine - u * per_root)};
  }

  SP_FN T start() const {
    SP_NO_UNROLL for (int j = 0; j < shape_.hubs; ++j) hubs_.set(j, 0);
    SP_NO_UNROLL for (int j = 0; j < shape_.scales; ++j) bounded_.set(j, 0);
    return shape_.log_stretch;
  }

  SP_FN void note_hub(int k, const T& x) const {
    const T h = (x - shape_.hub(k)[kCentre]) * shape_.hub(k)[kPerSd];
    hubs_.set(k, h);
    if (k < shape_.scales) bounded_.set(k, h / sqrt(1 + kSquash * h * h));
  }

  SP_FN Terms terms(int k) const {
    const double* row = shape_.row(k);
    T line = row[0], log_sd = row[1], log_growth = 0;
    row += 2;
    SP_NO_UNROLL for (int j = 0; j < shape_.hubs; ++j) line += row[j] * hubs_[j];
    row += shape_.hubs;
    SP_NO_UNROLL for (int j = 0; j < shape_.scales; ++j, row += 4) {
      const T f = bounded_[j];
      line += row[0] * f * f;
      log_growth += row[1] * hubs_[j];
      log_sd += (row[2] + row[3] * f) * f;
    }
    const T growth = shape_.scales ? exp(log_growth) : T(1);
    return {growth, growth * line, log_sd, exp(log_sd)};
  }

  // to = from + U (s - 1) U' from, or the inverse of that. Bands of sums share each load.
  SP_LARGE_FN void stretch(const Rows<T>& from, const Rows<T>& to, bool is_inverse) const {
    const int count = shape_.dims - shape_.hubs, rank = shape_.rank;
    const double *sizes = shape_.stretches(), *basis = sizes + rank;
    T sums[kBand];
    SP_NO_UNROLL for (int r = 0; r < rank; r += kBand) {
      SP_UNROLL for (int b = 0; b < kBand; ++b) sums[b] = 0;
      SP_NO_UNROLL for (int i = 0; i < count; ++i) {
        const T x = from[i];
        SP_UNROLL for (int b = 0; b < kBand; ++b) sums[b] += basis[i * rank + r + b] * x;
      }
      SP_UNROLL for (int b = 0; b < kBand; ++b) {
        along_.set(r + b, sums[b] * ((is_inverse ? 1 / sizes[r + b] : sizes[r + b]) - 1));
      }
    }
    SP_NO_UNROLL for (int i = 0; i < count; i += kBand) {
      SP_UNROLL for (int b = 0; b < kBand; ++b) sums[b] = from[i + b < count ? i + b : i];
      SP_NO_UNROLL for (int r = 0; r < rank; ++r) {
        const T x = along_[r];
        SP_UNROLL for (int b = 0; b < kBand; ++b) sums[b] += basis[(i + b) * rank + r] * x;
      }
      SP_UNROLL for (int b = 0; b < kBand; ++b) {
        if (i + b < count) to.set(i + b, sums[b]);
      }
    }
  }

  Flow shape_;

 public:
  Rows<T> white;

 private:
  Rows<T> shaped_, hubs_, by_hub_, bounded_, by_bounded_, along_;
};

}  // namespace sp::core
