// Many inner products at once, for matrices whose sizes are known when they are compiled.
//
// A tile of sums stays in registers, so each entry that is loaded is used several times.
#pragma once

#include "team.h"

namespace sp {

namespace detail {

// Loads a number into a register. GCC would otherwise load it again for each multiply-add that
// uses it, and then loads would be the limit.
template <class T>
SP_FN T held(const T& x) {
  return x;
}
#if defined(__SSE2__) && !defined(__CUDACC__)
template <class R>
SP_FN Lanes<R, 1> held(Lanes<R, 1> x) {
  asm volatile("" : "+v"(x.part[0]));
  return x;
}
#endif

}  // namespace detail

struct Tile {
  int height, width;
};

// Returns the tile that takes the fewest cycles over a result of this size. A core can start two
// multiply-adds and two loads in each cycle, and a multiply-add takes four.
constexpr Tile best_tile(int rows, int columns, int registers) {
  Tile best{1, 1};
  int least = 1 << 30;
  for (int height = 1; height <= rows && height <= 8; ++height) {
    for (int width = 1; width <= columns && width <= 8; ++width) {
      if (height * width + (height < width ? height : width) + 1 > registers) continue;
      const int busy = height * width > height + width ? height * width : height + width;
      const int tiles = ((rows + height - 1) / height) * ((columns + width - 1) / width);
      // Among equals, a squarer tile loads less, and wastes less beside a diagonal.
      const int cycles = tiles * (8 * (busy > 8 ? busy : 8) + height + width);
      if (cycles < least) least = cycles, best = {height, width};
    }
  }
  return best;
}

// A team has small tiles, so that all its threads have one. So has a number that fills several
// registers by itself.
template <class T, int Rows, int Columns>
constexpr Tile kTileOf = kHasTeam<T> ? Tile{Rows > 1 ? 2 : 1, Rows > 1 && Columns > 1 ? 2 : 1}
                         : sizeof(T) != sizeof(typename T::Real) * T::width || sizeof(T) > 64
                             ? Tile{1, 1}
                             : best_tile(Rows, Columns, sizeof(T) == 64 ? 26 : 16);

// Calls put(i, j, sum) with the inner product of the vectors left(i) and right(j), whose entries
// are so many steps apart. length(i, j) gives the terms in a tile whose bottom left corner is (i,
// j), or zero if neither that tile nor any to its right is wanted.
template <class T, int Rows, int Columns, int LeftStep = 1, int RightStep = 1, class Left,
          class Right, class Length, class Put>
SP_FN void inner_products(Left left, Right right, Length length, Put put) {
  constexpr int height = kTileOf<T, Rows, Columns>.height, width = kTileOf<T, Rows, Columns>.width;
  constexpr int down = (Rows + height - 1) / height, across = (Columns + width - 1) / width;
  const auto fill_tile = [&](int top, int first) SP_LAMBDA {
    // A tile at an edge repeats the last row or column.
    const auto row = [&](int r) SP_LAMBDA {
      return Rows % height && top + r >= Rows ? Rows - 1 : top + r;
    };
    const auto column = [&](int q) SP_LAMBDA {
      return Columns % width && first + q >= Columns ? Columns - 1 : first + q;
    };
    const int terms = length(row(height - 1), first);
    if (terms == 0) return false;
    const T *a[height], *b[width];
    T sums[height][width];
    SP_UNROLL for (int r = 0; r < height; ++r) a[r] = left(row(r));
    SP_UNROLL for (int q = 0; q < width; ++q) b[q] = right(column(q));
    SP_UNROLL for (int r = 0; r < height; ++r) {
      SP_UNROLL for (int q = 0; q < width; ++q) sums[r][q] = a[r][0] * b[q][0];
    }
    SP_NO_UNROLL for (int m = 1; m < terms; ++m) {
      // The shorter side is held in registers, and the other is loaded an entry at a time.
      constexpr bool is_tall = height > width;
      constexpr int shorter = is_tall ? width : height, longer = is_tall ? height : width;
      T kept[shorter];
      SP_UNROLL for (int s = 0; s < shorter; ++s) {
        kept[s] = detail::held(is_tall ? b[s][m * RightStep] : a[s][m * LeftStep]);
      }
      SP_UNROLL for (int l = 0; l < longer; ++l) {
        const T passing = detail::held(is_tall ? a[l][m * LeftStep] : b[l][m * RightStep]);
        SP_UNROLL for (int s = 0; s < shorter; ++s)(is_tall ? sums[l][s] : sums[s][l]) +=
            kept[s] * passing;
      }
    }
    SP_UNROLL for (int r = 0; r < height; ++r) {
      SP_UNROLL for (int q = 0; q < width; ++q) {
        if (row(r) == top + r && column(q) == first + q) put(top + r, first + q, sums[r][q]);
      }
    }
    return true;
  };
  if constexpr (kHasTeam<T>) {
    for_each<T>(down, across, [&](int i, int j) SP_LAMBDA { fill_tile(i * height, j * width); });
  } else {
    for (int top = 0; top < Rows; top += height) {
      for (int first = 0; first < Columns && fill_tile(top, first); first += width) {
      }
    }
  }
}

}  // namespace sp
