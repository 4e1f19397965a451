// Adds up what a model's kernel wrote for its slices of observations. See abi::Slices.
#pragma once

#include "rows.h"

namespace sp::core {

// A work item is one segment for one tile, and `lane` is a particle's place in the tile. A
// segment's rows are added in order and with no atomics, so the bits are the same on every run.
template <class T>
SP_FN void sum_slices(const SliceSumArgs& args, int item, int lane) {
  const int segment = item / args.tiles, p = item % args.tiles * kTile + lane;
  const int first = args.starts ? args.starts[segment] : 0;
  const int last = args.starts ? args.starts[segment + 1] : args.rows;
  double* const out = args.out + segment * args.out_stride + p;
  T sum = args.accumulate ? load<T>(out) : T(0);
  for (int row = first; row < last; ++row) sum += load<T>(args.parts + row * args.part_stride + p);
  store(out, sum);
}

}  // namespace sp::core
