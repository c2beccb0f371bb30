// Stand-ins for the routines of _model/stacks.py and _model/reduced.py.
#include "lanes.h"

BEGIN_KERNELS

void product(const Call &call, Scratch &scratch) {
  const auto [left, right, out] = call.arrays<3>();
  const Matrix a = room_for(scratch, left), b = room_for(scratch, right),
               c = room_for(scratch, out);
  for (Groups groups(call); groups; ++groups) {
    groups.load(a, left), groups.load(b, right);
    multiply(c, a, b);
    groups.store(out, c);
  }
}

void summed(const Call &call, Scratch &scratch) {
  const auto [left, right, out] = call.arrays<3>();
  const Matrix a = room_for(scratch, left), b = room_for(scratch, right),
               sums(scratch, a.columns, b.columns);
  for (Groups groups(call); groups; ++groups) {
    groups.load(a, left), groups.load(b, right);
    multiply<ADD>(sums, a.t(), b);
  }
  for (Size i = 0; i < sums.rows; ++i) {
    for (Size j = 0; j < sums.columns; ++j) out(i, j) += total(sums(i, j));
  }
}

void inverse_root(const Call &call, Scratch &scratch) {
  const auto [excess, out] = call.arrays<2>();
  const Matrix matrix = room_for(scratch, excess);
  InverseRoot inverse(scratch, matrix.rows);
  for (Groups groups(call); groups; ++groups) {
    groups.load(matrix, excess);
    groups.store(out, inverse.of(matrix));
  }
}

// The Householder reflection that clears the first column below its first row.
void reflect(const Matrix &rest, const Matrix &axis, const Matrix &along) {
  Lanes below{};
  for (Size i = 1; i < rest.rows; ++i) axis(i, 0) = rest(i, 0), below += rest(i, 0) * rest(i, 0);
  const Lanes first = rest(0, 0), length = roots(first * first + below);
  axis(0, 0) = first < Lanes{} ? first - length : first + length;
  const Lanes squares = axis(0, 0) * axis(0, 0) + below;
  const Lanes scale = squares > all(1e-280) ? 2 / squares : Lanes{};
  multiply(along, rest.t(), axis);
  for (Size i = 0; i < rest.rows; ++i) {
    const Lanes share = axis(i, 0) * scale;
    for (Size j = 0; j < rest.columns; ++j) rest(i, j) -= share * along(j, 0);
    if (i) rest(i, 0) = Lanes{};
  }
}

void triangular(const Call &call, Scratch &scratch) {
  const auto [z, turn, root] = call.arrays<3>();
  const Size rows = z.shape[1], width = z.shape[2];
  require(rows >= width);
  const Matrix both(scratch, rows, width + rows), axis(scratch, rows, 1),
      along(scratch, width + rows, 1);
  for (Groups groups(call); groups; ++groups) {
    groups.load(both.block(0, 0, rows, width), z);
    for (Size i = 0; i < rows; ++i) {
      for (Size j = 0; j < rows; ++j) both(i, width + j) = all(i == j);
    }
    for (Size j = 0; j < width; ++j) {
      reflect(both.block(j, j, rows - j, both.columns - j), axis.block(0, 0, rows - j, 1),
              along.block(0, 0, both.columns - j, 1));
    }
    groups.store(turn, both.block(0, width, rows, rows)),
        groups.store(root, both.block(0, 0, width, width));
  }
}

void pivoted_roots(const Call &call, Scratch &scratch) {
  const auto [zz, tolerance, most, z, pivots, scales] = call.arrays<6>();
  const Size size = zz.shape[1];
  double *left = scratch.zeros<double>(size), *least = scratch.zeros<double>(size);
  for (Size g = call.start; g < call.stop; ++g) {
    for (Size j = 0; j < size; ++j)
      left[j] = zz(g, j, j), least[j] = *tolerance * std::max(left[j], 1e-300);
    for (Size rank = 0; rank < *most; ++rank) {
      Size pivot = 0;
      double height = 0, *row = &z(g, rank, 0);
      for (Size j = 0; j < size; ++j) {
        if (left[j] > height && left[j] > least[j]) height = left[pivot = j];
      }
      const double scale = scales(g, rank) = height ? 1 / std::sqrt(height) : 0;
      pivots.index(g, rank) = pivot;
      for (Size j = 0; j < size; ++j) row[j] = zz(g, pivot, j);
      for (Size k = 0; height && k < rank; ++k) take_away(row, z(g, k, pivot), &z(g, k, 0), size);
      for (Size j = 0; j < size; ++j) row[j] *= scale, left[j] -= row[j] * row[j];
    }
  }
}

void forward(const Call &call, Scratch &) {
  const auto [z, pivots, scales, cross, d] = call.arrays<5>();
  const Size width = d.shape[2];
  for (Size g = call.start; g < call.stop; ++g) {
    for (Size rank = 0; rank < d.shape[1]; ++rank) {
      const Size pivot = pivots.index(g, rank);
      const double scale = scales(g, rank);
      double *row = &d(g, rank, 0);
      for (Size j = 0; j < width; ++j) row[j] = cross(g, pivot, j);
      for (Size k = 0; scale && k < rank; ++k) take_away(row, z(g, k, pivot), &d(g, k, 0), width);
      for (Size j = 0; j < width; ++j) row[j] *= scale;
    }
  }
}

END_KERNELS

const Kernel stack_kernels[] = {
    {"product", "gik gkj -> gij", product},
    {"summed", "gki gkj -> +ij", summed},
    {"inverse_root", "grr -> grr", inverse_root},
    {"triangular", "grq -> grr gqq", triangular},
    {"pivoted_roots", "gqq . =r -> grq #gr gr", pivoted_roots},
    {"forward", "grq #gr<q gr gqm -> grm", forward},
    {},
};
