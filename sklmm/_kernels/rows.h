// A group's rows as a tile: each column of the table becomes a row of vectors, four table rows in
// each.
#pragma once

#include "lanes.h"

BEGIN_KERNELS

constexpr Size TILE = 17;    // vectors in a row of a tile; odd, so that rows spread over the cache
constexpr Size AHEAD = 128;  // rows; the processor cannot foresee so many columns by itself

// As many of a group's rows as a tile holds. Lanes beyond the last hold zeros.
struct Run {
  Size first, stop;

  Run(const View &ends, Size group)
      : first(group ? ends.index(group - 1) : 0), stop(ends.index(group)) {}
  Run(Size first, Size stop) : first(first), stop(stop) {}
  explicit operator bool() const { return first < stop; }
  void operator++() { first += TILE * LANES; }
  Size count() const { return std::min(TILE * LANES, stop - first); }
  Size vectors() const { return (count() + LANES - 1) / LANES; }
  Matrix of(const Matrix &tile) const { return tile.block(0, 0, tile.rows, vectors()); }

  // Into the tile from this row of it on.
  void load(const Matrix &tile, Size row, const View &table) const {
    const Size whole = count() / LANES, rest = count() % LANES, gap = table.step[0];
    for (Size j = 0; j < table.shape[1]; ++j) {
      const double *from = &table(first, j);
      Lanes *to = &tile(row + j, 0);
      if (!gap) {
        std::fill_n(to, whole, all(*from));
      } else if (gap == 1) {
        for (Size k = 0; k < whole; ++k, from += LANES)
          __builtin_prefetch(from + AHEAD), to[k] = read(from);
      } else {
        for (Size k = 0; k < whole; ++k, from += LANES * gap)
          to[k] = Lanes{*from, from[gap], from[2 * gap], from[3 * gap]};
      }
      if (rest) to[whole] = Lanes{*from, rest > 1 ? from[gap] : 0, rest > 2 ? from[2 * gap] : 0, 0};
    }
  }

  // Into an output whose columns are contiguous.
  void store(const View &table, const Matrix &tile, Size row = 0) const {
    const Size whole = count() / LANES, rest = count() % LANES;
    for (Size j = 0; j < table.shape[1]; ++j) {
      double *to = &table(first, j);
      const Lanes *from = &tile(row + j, 0);
      for (Size k = 0; k < whole; ++k, to += LANES) write(to, from[k]);
      for (Size lane = 0; lane < LANES - 1; ++lane) {
        if (lane < rest) to[lane] = from[whole][lane];
      }
    }
  }
};

// One group's matrix in every lane.
inline void broadcast(const Matrix &to, const View &stack, Size group) {
  for (Size i = 0; i < to.rows; ++i) {
    for (Size j = 0; j < to.columns; ++j) to(i, j) = all(stack(group, i, j));
  }
}

inline void store_totals(const View &stack, Size group, const Matrix &sums) {
  for (Size i = 0; i < sums.rows; ++i) {
    for (Size j = 0; j < sums.columns; ++j) stack(group, i, j) = total(sums(i, j));
  }
}

END_KERNELS
