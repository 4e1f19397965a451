// The one header that a model includes.
#pragma once

#if defined(__CUDACC__)
#include "detail/export_cuda.cuh"
#else
#include "detail/export_cpu.h"
#endif

#include "linear.h"

#if defined(SEQPOST_GRADIENT)
#include "detail/export_gradient.h"

#define SEQPOST_MODEL(name, ...)      \
  template <class T>                  \
  using seqpost_##name = __VA_ARGS__; \
  SP_GRADIENT_KERNEL(name)
#else
// Exports a model under a name: SEQPOST_MODEL(garch, Garch<T>). A file may export several.
#define SEQPOST_MODEL(name, ...)                      \
  template <class T>                                  \
  using seqpost_##name = __VA_ARGS__;                 \
  SP_DESCRIBE(name)                                   \
  SP_KERNEL(name, likelihood_f32, float, likelihood)  \
  SP_KERNEL(name, likelihood_f64, double, likelihood) \
  SP_KERNEL(name, trace_f32, float, trace)            \
  SP_KERNEL(name, trace_f64, double, trace)           \
  SP_KERNEL(name, interest, double, interest)         \
  SP_KERNEL(name, simulate, double, simulate)
#endif
