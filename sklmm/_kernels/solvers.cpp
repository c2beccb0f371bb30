// The small dense steps of one Newton iteration, which in NumPy are nearly all overhead.
#include "lanes.h"

BEGIN_KERNELS

// _pivoted and PivotedTriangle.canonical of _solvers/geometry.py. A row that can be held at zero,
// and whose squares are below "least", gets no free entries.
void pivoted(const Call &call, Scratch &scratch) {
  const auto [given, z_gram, holds, negligible, least, most_entries, factor, rank, rows, columns,
              count] = call.arrays<11>();
  const Size size = given.shape[0], width = given.shape[1], steps = std::min(size, width);
  require(*most_entries >= size * steps);
  Size *place = scratch.zeros<Size>(size), kept = 0, entries = 0;
  double *axis = scratch.zeros<double>(width);
  for (Size a = 0; a < size; ++a) {
    place[a] = size;
    for (Size j = 0; j < width; ++j) factor(a, j) = given(a, j);
  }
  for (Size j = 0; j < steps; ++j) {
    Size pivot = -1;
    double most = 0;
    for (Size a = 0; a < size; ++a) {
      if (place[a] < j) continue;
      const double squares = dot(&factor(a, j), &factor(a, j), width - j);
      if (pivot < 0 || squares > most) pivot = a, most = squares;
    }
    place[pivot] = j;
    // A reflection, and a change of sign, put the rest of the pivot's row on the positive axis.
    const Size rest = width - j;
    const double length = std::sqrt(most), sign = factor(pivot, j) < 0 ? 1 : -1;
    std::copy_n(&factor(pivot, j), rest, axis);
    axis[0] -= sign * length;
    const double squares = dot(axis, axis, rest), scale = squares > 1e-280 ? 2 / squares : 0;
    for (Size a = 0; a < size; ++a) {
      if (place[a] <= j) continue;
      take_away(&factor(a, j), scale * dot(&factor(a, j), axis, rest), axis, rest);
      factor(a, j) *= sign;
    }
    std::fill_n(&factor(pivot, j), rest, 0.0);
    factor(pivot, j) = length;
  }
  double *column = scratch.zeros<double>(size);
  for (Size j = steps; j-- && !kept;) {
    double spread = 0;
    for (Size a = 0; a < size; ++a) column[a] = factor(a, j);
    for (Size a = 0; a < size; ++a) {
      for (Size b = 0; column[a] && b < size; ++b) spread += column[a] * z_gram(a, b) * column[b];
    }
    if (spread > *negligible) kept = j + 1;
  }
  for (Size a = 0; a < size; ++a) {
    if (holds(a) > 0 && dot(&factor(a, 0), &factor(a, 0), kept) < *least) {
      std::fill_n(&factor(a, 0), kept, 0.0);
      continue;
    }
    for (Size j = 0; j < std::min(place[a] + 1, kept); ++j)
      rows.index(entries) = a, columns.index(entries++) = j;
  }
  *rank = kept, *count = entries;
}

// _coupling of _solvers/hessian.py, given the penalty's derivatives in beta and in L.
void coupling(const Call &call, Scratch &scratch) {
  const auto [mixed, root, in_coef, active, scatter, factor, in_factor, rows, columns, sigma, alone,
              least_share, width, out] = call.arrays<14>();
  const Size size = active.shape[0];
  require(*width == size + 1 && mixed.shape[1] >= in_coef.shape[0]);
  double *coef_sigma = scratch.zeros<double>(size), *lower = scratch.zeros<double>(size * size);
  for (Size i = 0; i < size; ++i) {
    for (Size j = 0; j <= i; ++j) lower[i * size + j] = j < i ? root(i, j) : 1 / root(i, i);
    const double *row = lower + i * size;
    coef_sigma[i] = (2 * *sigma * in_coef(active.index(i)) - dot(row, coef_sigma, i)) * row[i];
  }
  const double scale =
      1 / std::sqrt(std::max(*alone - dot(coef_sigma, coef_sigma, size), *least_share * *alone));
  for (Size e = 0; e < rows.shape[0]; ++e) {
    const Size a = rows.index(e), j = columns.index(e);
    double *with_coef = &out(e, 0), with_sigma = in_factor(a, j);
    for (Size i = 0; i < size; ++i) {
      with_coef[i] =
          (mixed(e, active.index(i)) - dot(lower + i * size, with_coef, i)) * lower[i * size + i];
    }
    for (Size b = 0; b < factor.shape[0]; ++b) with_sigma += 2 * scatter(a, b) * factor(b, j);
    out(e, size) = (with_sigma - dot(with_coef, coef_sigma, size)) * scale;
  }
}

// What PivotedTriangle.add_remaining_curvature adds.
void penalty_curvature(const Call &call, Scratch &) {
  const auto [in_covariance, weighted, radial, shares, rows, columns, out] = call.arrays<7>();
  for (Size e = 0; e < rows.shape[0]; ++e) {
    const Size a = rows.index(e), i = columns.index(e);
    const double own = radial(a) * weighted(a, i);
    for (Size f = 0; f < rows.shape[0]; ++f) {
      const Size b = rows.index(f), j = columns.index(f);
      out(e, f) = (i == j ? in_covariance(a, b) : 0) - own * weighted(b, j) * shares(a, b);
    }
  }
}

// MarginalModel.residual_squares.
void residual_squares(const Call &call, Scratch &) {
  const auto [information, coef, out] = call.arrays<3>();
  const Size p = coef.shape[0];
  require(information.shape[0] == p + 1);
  double sum = 0;
  for (Size i = 0; i <= p; ++i) {
    double row = information(i, p);
    for (Size j = 0; j < p; ++j) row -= information(i, j) * coef(j);
    sum += i < p ? -coef(i) * row : row;
  }
  *out = sum;
}

void row_dots(const Call &call, Scratch &) {
  const auto [left, right, out] = call.arrays<3>();
  for (Size i = call.start; i < call.stop; ++i) {
    double sum = 0;
    for (Size j = 0; j < left.shape[1]; ++j) sum += left(i, j) * right(i, j);
    out(i) = sum;
  }
}

END_KERNELS

const Kernel solver_kernels[] = {
    {"pivoted", "qk qq q . . =f -> qk # #f #f #", pivoted},
    {"coupling", "fm aa p #a<p qq qk qk #f<q #f<k . . . =w -> fw", coupling},
    {"penalty_curvature", "qq qk q qq #f<q #f<k -> ff", penalty_curvature},
    {"residual_squares", "mm p -> +", residual_squares},
    {"row_dots", "gj gj -> g", row_dots},
    {},
};
