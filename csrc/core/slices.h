// Adds up what a model's kernel wrote for each slice of its observations. See abi::Slices.
#pragma once

#include "rows.h"

namespace sp::core {

// A work item is one row of the result for one tile, and `lane` is a particle's place in the tile.
// The slices are added in order, so the bits do not depend on how many of them a launch had.
template <class T>
SP_FN void sum_slices(const SliceSumArgs& args, int item, int lane) {
  const int tiles = args.layout.groups * (args.layout.pitch / kTile);
  const std::int64_t at = item / tiles * args.layout.stride + item % tiles * kTile + lane;
  T sum = args.accumulate ? load<T>(args.out + at) : T(0);
  for (int slice = 0; slice < args.slices; ++slice) {
    sum += load<T>(args.parts + slice * args.part_stride + at);
  }
  store(args.out + at, sum);
}

}  // namespace sp::core
