// The likelihood of one factor, its first derivatives, and the rises of _selection/moves.py.
#include "lanes.h"

BEGIN_KERNELS

void whiten(const Call &call, Scratch &scratch) {
  const auto [zs, ds, cov_factor, whiteners, white_zs, white_ds, information, logdet] =
      call.arrays<8>();
  const Matrix z = room_for(scratch, zs), d = room_for(scratch, ds),
               factor = shared(scratch, cov_factor);
  const Matrix white_z = room_for(scratch, zs), white_d = room_for(scratch, ds);
  const Matrix spread(scratch, z.rows, factor.columns), excess(scratch, z.rows, z.rows);
  const Matrix squares(scratch, d.columns, d.columns);
  InverseRoot inverse(scratch, z.rows);
  LogSum log_root;
  for (Groups groups(call); groups; ++groups) {
    groups.load(z, zs), groups.load(d, ds);
    multiply(spread, z, factor);
    multiply<SYMMETRIC>(excess, spread, spread.t());
    const Matrix &whitener = inverse.of(excess);
    for (Size j = 0; j < z.rows; ++j) log_root.add(whitener(j, j));
    multiply<LOWER_LEFT>(white_z, whitener, z);
    multiply<LOWER_LEFT>(white_d, whitener, d);
    multiply<ADD | SYMMETRIC>(squares, white_d.t(), white_d);
    groups.store(whiteners, whitener), groups.store(white_zs, white_z),
        groups.store(white_ds, white_d);
  }
  add_symmetric(information, squares);
  *logdet -= 2 * log_root.value();
}

void scores(const Call &call, Scratch &scratch) {
  const auto [zs, ds, coef, sigma, all_scores, expected, scatter] = call.arrays<7>();
  require(ds.shape[2] == coef.shape[0] + 1);
  const Matrix z = room_for(scratch, zs), d = room_for(scratch, ds),
               contrast(scratch, d.columns, 1);
  const Matrix residual(scratch, z.rows, 1), u(scratch, z.columns, 1);
  const Matrix zz(scratch, z.columns, z.columns), uu(scratch, z.columns, z.columns);
  for (Size j = 0; j < d.columns; ++j)
    contrast(j, 0) = all((j < coef.shape[0] ? -coef(j) : 1) / *sigma);
  for (Groups groups(call); groups; ++groups) {
    groups.load(z, zs), groups.load(d, ds);
    multiply(residual, d, contrast);
    multiply(u, z.t(), residual);
    multiply<ADD | SYMMETRIC>(zz, z.t(), z);
    multiply<ADD | SYMMETRIC>(uu, u, u.t());
    groups.store(all_scores, u);
  }
  add_symmetric(expected, zz), add_symmetric(scatter, uu);
}

// x x' z and the sum of z' x x' z, where x is the fixed part of d times a lower triangle's
// transpose.
void leverages(const Call &call, Scratch &scratch) {
  const auto [zs, ds, inverse, reaches, sum] = call.arrays<5>();
  require(ds.shape[2] > inverse.shape[0]);
  const Matrix z = room_for(scratch, zs), d = room_for(scratch, ds),
               lower = shared(scratch, inverse);
  const Matrix x(scratch, z.rows, lower.rows), reach = room_for(scratch, zs);
  const Matrix hat(scratch, z.rows, z.rows), squares(scratch, z.columns, z.columns);
  for (Groups groups(call); groups; ++groups) {
    groups.load(z, zs), groups.load(d, ds);
    multiply<LOWER_LEFT>(x.t(), lower, d.block(0, 0, x.rows, x.columns).t());
    multiply<SYMMETRIC>(hat, x, x.t());
    mirror(hat);
    multiply(reach, hat, z);
    multiply<ADD | SYMMETRIC>(squares, z.t(), reach);
    groups.store(reaches, reach);
  }
  add_symmetric(sum, squares);
}

// k_a (L' k)_i' and its transpose, summed over the groups for each free entry (a, i), where k = z'
// x.
void information_changes(const Call &call, Scratch &scratch) {
  const auto [zs, xs, cov_factor, rows, columns, out] = call.arrays<6>();
  const Size p = xs.shape[2], count = rows.shape[0];
  const Matrix z = room_for(scratch, zs), x = room_for(scratch, xs),
               factor = shared(scratch, cov_factor);
  const Matrix by_row(scratch, z.columns, p), by_column(scratch, factor.columns, p),
      sums(scratch, count, p * (p + 1) / 2);
  for (Groups groups(call); groups; ++groups) {
    groups.load(z, zs), groups.load(x, xs);
    multiply(by_row, z.t(), x), multiply(by_column, factor.t(), by_row);
    for (Size e = 0; e < count; ++e) {
      const Lanes *left = &by_row(rows.index(e), 0), *right = &by_column(columns.index(e), 0);
      Lanes *sum = &sums(e, 0);
      for (Size i = 0; i < p; ++i) {
        for (Size j = 0; j <= i; ++j) *sum++ += left[i] * right[j] + left[j] * right[i];
      }
    }
  }
  for (Size e = 0; e < count; ++e) {
    for (Size i = 0, at = 0; i < p; ++i) {
      for (Size j = 0; j <= i; ++j) out(e, j, i) = out(e, i, j) += total(sums(e, at++));
    }
  }
}

void rises(const Call &call, Scratch &scratch) {
  const auto [zs, all_scores, directions, partners, out] = call.arrays<5>();
  const Size rows = zs.shape[1], size = zs.shape[2];
  const Matrix v = shared(scratch, directions), h = shared(scratch, partners),
               sums(scratch, size, 1);
  const Matrix both(scratch, rows + 1, size), zv(scratch, rows + 1, size),
      zh(scratch, rows + 1, size);
  auto *logs = static_cast<LogSum *>(scratch.take(size * sizeof(LogSum)));
  for (Size j = 0; j < size; ++j) logs[j] = LogSum{{1, 1, 1, 1}, 0};
  for (Groups groups(call); groups; ++groups) {
    groups.load(both.block(0, 0, rows, size), zs),
        groups.load(both.block(rows, 0, 1, size).t(), all_scores);
    multiply(zv, both, v), multiply(zh, both, h);
    for (Size j = 0; j < size; ++j) {
      Lanes vv{}, hh{}, vh{};
      for (Size i = 0; i < rows; ++i)
        vv += zv(i, j) * zv(i, j), hh += zh(i, j) * zh(i, j), vh += zv(i, j) * zh(i, j);
      const Lanes rest = 1 - vh, determinant = at_least(rest * rest - vv * hh, 1e-15);
      const Lanes score_v = zv(rows, j), score_h = zh(rows, j);
      sums(j, 0) +=
          (hh * score_v * score_v + vv * score_h * score_h + 2 * rest * score_v * score_h) /
          determinant;
      logs[j].add(determinant);
    }
  }
  for (Size j = 0; j < size; ++j) out(j) += logs[j].value() + total(sums(j, 0));
}

END_KERNELS

const Kernel marginal_kernels[] = {
    {"whiten", "grq grm qk -> grr grq grm +mm +", whiten},
    {"scores", "grq grm p . -> gq +qq +qq", scores},
    {"leverages", "grq grm pp -> grq +qq", leverages},
    {"information_changes", "grq grp qk #f<q #f<k -> +fpp", information_changes},
    {"rises", "grq gq qq qq -> +q", rises},
    {},
};
