// Passes over the rows of a table. A group's rows are adjacent, and "ends" says where each group
// stops.
#include "rows.h"

BEGIN_KERNELS

void group_sums(const Call &call, Scratch &scratch) {
  const auto [z, x, y, weight, ends, width, zzs, zds, dd] = call.arrays<9>();
  const Size q = z.shape[1], p = x.shape[1], m = p + 1;
  require(*width == m);
  const Matrix tile(scratch, q + m, TILE), weighted(scratch, q + m, TILE),
      weights(scratch, 1, TILE);
  const Matrix with_z(scratch, q, q + m), squares(scratch, m, m);
  for (Size g = call.start; g < call.stop; ++g) {
    std::fill_n(with_z.data, q * (q + m), Lanes{});
    for (Run run(ends, g); run; ++run) {
      const Size length = run.vectors();
      run.load(tile, 0, z), run.load(tile, q, x), run.load(tile, q + p, y),
          run.load(weights, 0, weight);
      for (Size j = 0; j < q + m; ++j) {
        for (Size k = 0; k < length; ++k) weighted(j, k) = tile(j, k) * weights(0, k);
      }
      multiply<ADD>(with_z, weighted.block(0, 0, q, length), tile.block(0, 0, q + m, length).t());
      multiply<ADD | SYMMETRIC>(squares, weighted.block(q, 0, m, length),
                                tile.block(q, 0, m, length).t());
    }
    for (Size a = 0; a < q; ++a) {
      for (Size b = 0; b <= a; ++b) zzs(g, a, b) = zzs(g, b, a) = total(with_z(a, b));
      for (Size j = 0; j < m; ++j) zds(g, a, j) = total(with_z(a, q + j));
    }
  }
  add_symmetric(dd, squares);
}

void cross(const Call &call, Scratch &scratch) {
  const auto [lefts, rights, ends, out] = call.arrays<4>();
  const Matrix left(scratch, lefts.shape[1], TILE), right(scratch, rights.shape[1], TILE);
  const Matrix sums = room_for(scratch, out);
  for (Size g = call.start; g < call.stop; ++g) {
    std::fill_n(sums.data, sums.rows * sums.columns, Lanes{});
    for (Run run(ends, g); run; ++run) {
      run.load(left, 0, lefts), run.load(right, 0, rights);
      multiply<ADD>(sums, run.of(left), run.of(right).t());
    }
    store_totals(out, g, sums);
  }
}

void apply(const Call &call, Scratch &scratch) {
  const auto [rows, matrices, ends, out] = call.arrays<4>();
  const Matrix tile(scratch, rows.shape[1], TILE), result(scratch, out.shape[1], TILE);
  const Matrix matrix = room_for(scratch, matrices);
  for (Size g = call.start; g < call.stop; ++g) {
    broadcast(matrix, matrices, g);
    for (Run run(ends, g); run; ++run) {
      run.load(tile, 0, rows);
      multiply(run.of(result), matrix.t(), run.of(tile));
      run.store(out, result);
    }
  }
}

// Each column less its centre, over its scale. A source that is one past the last column gives
// ones.
void design(const Call &call, Scratch &) {
  const auto [values, sources, centre, scale, out] = call.arrays<5>();
  for (Size j = 0; j < sources.shape[0]; ++j) {
    const Size count = call.stop - call.start, gap = values.step[0];
    const double middle = centre(j), unit = scale(j);
    double *__restrict to = &out(call.start, j);
    if (sources.index(j) == values.shape[1]) {
      std::fill_n(to, count, 1 / unit);
      continue;
    }
    const double *from = &values(call.start, sources.index(j));
    for (Size i = 0; i < count; ++i) to[i] = (from[i * gap] - middle) / unit;
  }
}

// A stable sort of the rows by their groups' ranks, given where each rank's rows start.
void order_by(const Call &call, Scratch &scratch) {
  const auto [starts, codes, order] = call.arrays<3>();
  Size *next = scratch.zeros<Size>(starts.shape[0]);
  for (Size k = 0; k < starts.shape[0]; ++k) next[k] = starts.index(k);
  for (Size i = 0; i < codes.shape[0]; ++i) {
    const Size place = next[codes.index(i)]++;
    require(0 <= place && place < codes.shape[0]);
    order.index(place) = i;
  }
}

struct Powers {
  double first, second;
};

// The weighted sums of a column's deviations from a centre, and of their squares.
inline Powers about(const View &values, Size j, const View &weight, Size i, Size stop,
                    double centre) {
  Lanes first{}, second{};
  for (; i + LANES <= stop && values.step[0] == 1 && weight.step[0] == 1; i += LANES) {
    const Lanes gap = read(&values(i, j)) - centre, weighted = gap * read(&weight(i));
    first += weighted, second += weighted * gap;
  }
  Powers sums{total(first), total(second)};
  for (; i < stop; ++i) {
    const double gap = values(i, j) - centre;
    sums.first += gap * weight(i), sums.second += gap * weight(i) * gap;
  }
  return sums;
}

// Each column's weighted mean, taken about a typical row; its squares and its groups' sums about
// that mean.
void moments(const Call &call, Scratch &) {
  const auto [values, weight, ends, typical, weight_total, means, squares, sums] = call.arrays<8>();
  const Size n = values.shape[0];
  for (Size j = call.start; j < call.stop; ++j) {
    const double mean = means(j) =
        typical(j) + about(values, j, weight, 0, n, typical(j)).first / *weight_total;
    squares(j) = 0;
    for (Size k = 0; k < ends.shape[0]; ++k) {
      const Powers own = about(values, j, weight, k ? ends.index(k - 1) : 0, ends.index(k), mean);
      sums(k, j) = own.first, squares(j) += own.second;
    }
  }
}

END_KERNELS

const Kernel row_kernels[] = {
    {"group_sums", "nq np n n #g[n =m -> gqq gqm +mm", group_sums},
    {"cross", "na nb #g[n -> gab", cross},
    {"apply", "nk gkj #g[n -> |nj", apply},
    {"design", "gs #j[s j j -> |gj", design},
    {"order_by", "#k #n<k -> #n", order_by},
    {"moments", "ng n #k[n g . -> g g |kg", moments},
    {},
};
