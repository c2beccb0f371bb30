// Matrices too large to take four groups at a time. Here the lanes are adjacent columns of one
// matrix.
//
// Unlike BLAS, these skip every zero of a triangle, and hold a group in the cache from step to
// step.
#include "lanes.h"

BEGIN_KERNELS

// A matrix cut into panels of three vectors' width, each contiguous. Columns beyond the last hold
// zeros.
template <class Number, class Vector>
struct Panels {
  static constexpr Size EACH = sizeof(Vector) / sizeof(Number), WIDTH = 3 * EACH;
  const Size depth, width;
  Number *const data;

  Panels(Scratch &scratch, Size depth, Size width)
      : depth(depth),
        width(width),
        data(scratch.zeros<Number>(depth * ((width + WIDTH - 1) / WIDTH) * WIDTH)) {}
  Number *at(Size k, Size j) const { return data + (j / WIDTH * depth + k) * WIDTH + j % WIDTH; }

  void set_row(Size k, const double *from, Size gap) const {
    for (Size j = 0; j < width; j += WIDTH) {
      Number *to = at(k, j);
      if (gap == 1 && j + WIDTH <= width) {
        for (Size n = 0; n < WIDTH; ++n) to[n] = from[j + n];
      } else {
        for (Size n = 0; n < std::min(WIDTH, width - j); ++n) to[n] = from[(j + n) * gap];
      }
    }
  }

  void set(const View &stack, Size group) const {
    for (Size k = 0; k < depth; ++k) set_row(k, &stack(group, k, 0), stack.step[2]);
  }

  void set_transposed(const View &stack, Size group) const {
    for (Size j = 0; j < width; j += WIDTH) {
      const Size count = std::min(WIDTH, width - j);
      Number *to = at(0, j);
      for (Size k = 0; k < depth; ++k, to += WIDTH) {
        for (Size n = 0; n < count; ++n) to[n] = stack(group, j + n, k);
      }
    }
  }
};

// Four rows of a product, one panel wide.
template <class Number, class Vector>
struct Block {
  using Operand = Panels<Number, Vector>;
  alignas(32) Number values[4][Operand::WIDTH];

  // Rows from i and columns from j of left' right, over the first "depth" of their rows.
  Block(const Operand &left, Size i, const Operand &right, Size j, Size depth) {
    const Number *a = left.at(0, i);
    const Vector *b = reinterpret_cast<const Vector *>(right.at(0, j));
    Vector sums[4][3] = {};
    for (Size k = 0; k < depth; ++k, a += Operand::WIDTH, b += 3) {
      UNROLLED for (int m = 0; m < 4; ++m) {
        UNROLLED for (int n = 0; n < 3; ++n)
          sums[m][n] += a[m] * b[n];
      }
    }
    UNROLLED for (int m = 0; m < 4; ++m) {
      UNROLLED for (int n = 0; n < 3; ++n)
        reinterpret_cast<Vector *>(values[m])[n] = sums[m][n];
    }
  }
};

using Doubles = Panels<double, Lanes>;
enum class Zeros {
  NONE,
  IN_LEFT,
  IN_RIGHT,
  SYMMETRIC
};  // an upper triangle as packed, or half of the work

// A group's matrix of the output becomes left' right.
template <class Number, class Vector>
void multiply_into(const View &out, Size group, const Panels<Number, Vector> &left,
                   const Panels<Number, Vector> &right, Zeros zeros) {
  constexpr Size WIDTH = Panels<Number, Vector>::WIDTH;
  for (Size j = 0; j < right.width; j += WIDTH) {
    const Size width = std::min(WIDTH, right.width - j);
    for (Size i = zeros == Zeros::SYMMETRIC ? j : 0; i < left.width; i += 4) {
      const Size depth = zeros == Zeros::IN_LEFT    ? i + 4
                         : zeros == Zeros::IN_RIGHT ? j + width
                                                    : left.depth;
      const Block<Number, Vector> block(left, i, right, j, std::min(depth, left.depth));
      for (Size m = 0; m < std::min<Size>(4, left.width - i); ++m) {
        double *to = &out(group, i + m, j);
        if (width == WIDTH) {  // a known length spares a call
          for (Size n = 0; n < WIDTH; ++n) to[n] = block.values[m][n];
        } else {
          std::copy_n(block.values[m], width, to);
        }
      }
    }
  }
  for (Size i = 0; zeros == Zeros::SYMMETRIC && i < left.width; ++i) {
    for (Size j = 0; j < i; ++j) out(group, j, i) = out(group, i, j);
  }
}

void lower_product(const Call &call, Scratch &scratch) {
  const auto [lowers, rights, out] = call.arrays<3>();
  const Doubles lower(scratch, lowers.shape[1], lowers.shape[1]),
      right(scratch, rights.shape[1], rights.shape[2]);
  for (Size g = call.start; g < call.stop; ++g) {
    lower.set_transposed(lowers, g), right.set(rights, g);
    multiply_into(out, g, lower, right, Zeros::IN_LEFT);
  }
}

// The sum of w' w, with w = lower d, which never leaves the cache. Only its lower half is right.
void whitened_gram(const Call &call, Scratch &scratch) {
  const auto [lowers, ds, out] = call.arrays<3>();
  const Size rows = ds.shape[1], size = ds.shape[2], WIDTH = Doubles::WIDTH;
  const Doubles lower(scratch, rows, rows), d(scratch, rows, size);
  for (Size g = call.start; g < call.stop; ++g) {
    lower.set_transposed(lowers, g), d.set(ds, g);
    for (Size j = 0; j < size; j += WIDTH) {
      for (Size i = (rows + 3) / 4 * 4; (i -= 4) >= 0;) {  // upwards, so that d can be overwritten
        const Block<double, Lanes> block(lower, i, d, j, std::min(i + 4, rows));
        std::copy_n(block.values[0], std::min<Size>(4, rows - i) * WIDTH, d.at(i, j));
      }
    }
    for (Size j = 0; j < size; j += WIDTH) {
      for (Size i = j; i < size; i += 4) {
        const Size height = std::min<Size>(4, size - i), width = std::min(WIDTH, size - j);
        for (Size m = 0; m < height; ++m) {
          for (Size n : {Size(0), width / 2, width - 1}) __builtin_prefetch(&out(i + m, j + n));
        }
        const Block<double, Lanes> block(d, i, d, j, rows);
        for (Size m = 0; m < height; ++m) take_away(&out(i + m, j), -1, block.values[m], width);
      }
    }
  }
}

// s s', where s is some columns of z, each times a number.
void outer_squares(const Call &call, Scratch &scratch) {
  const auto [zs, columns, sizes, out] = call.arrays<4>();
  const Doubles spread(scratch, columns.shape[0], zs.shape[1]);
  for (Size g = call.start; g < call.stop; ++g) {
    for (Size j = 0; j < spread.width; ++j) {
      double *to = spread.at(0, j);
      for (Size k = 0; k < spread.depth; ++k)
        to[k * Doubles::WIDTH] = zs(g, j, columns.index(k)) * sizes(k);
    }
    multiply_into(out, g, spread, spread, Zeros::SYMMETRIC);
  }
}

// As "leverages", without the sum.
template <class Number, class Vector>
void large_leverages(const Call &call, Scratch &scratch) {
  const auto [zs, ds, inverse, reaches] = call.arrays<4>();
  const Size rows = zs.shape[1], p = inverse.shape[0];
  require(ds.shape[2] > p);
  const Panels<Number, Vector> upper(scratch, p, p), d(scratch, p, rows), hat(scratch, rows, rows),
      z(scratch, rows, zs.shape[2]);
  const View square{scratch.zeros<double>(rows * rows), {1, rows, rows}, {0, rows, 1}};
  const View x{scratch.zeros<double>(rows * p), {1, rows, p}, {0, p, 1}};
  for (Size k = 0; k < p; ++k) upper.set_row(k, &inverse(0, k), inverse.step[0]);
  for (Size g = call.start; g < call.stop; ++g) {
    d.set_transposed(ds, g);
    multiply_into(x, 0, d, upper, Zeros::IN_RIGHT);
    d.set_transposed(x, 0);
    multiply_into(square, 0, d, d, Zeros::SYMMETRIC);
    hat.set(square, 0), z.set(zs, g);
    multiply_into(reaches, g, hat, z, Zeros::NONE);
  }
}

// The scores, and the diagonal of the sum of z' z.
void large_scores(const Call &call, Scratch &) {
  const auto [zs, residuals, scores, expected] = call.arrays<4>();
  const Size size = zs.shape[2], gap = zs.step[2];
  require(residuals.shape[2] == 1);
  for (Size g = call.start; g < call.stop; ++g) {
    double *__restrict u = &scores(g, 0), *__restrict squares = expected.data;
    std::fill_n(u, size, 0.0);
    for (Size i = 0; i < zs.shape[1]; ++i) {
      const double residual = residuals(g, i), *z = &zs(g, i, 0);
      for (Size a = 0; a < size; ++a)
        u[a] += z[a * gap] * residual, squares[a] += z[a * gap] * z[a * gap];
    }
  }
}

// The two sums of _diagonal_sums in _model/curvature.py. Of the Hessian, only the lower half
// is right.
template <class Number, class Vector>
void diagonal_curvature(const Call &call, Scratch &scratch) {
  using Operand = Panels<Number, Vector>;
  const auto [zs, ds, scores, left0, right0, left1, right1, free, hessian, mixed] =
      call.arrays<10>();
  const Size rows = zs.shape[1], count = free.shape[0], first = left0.shape[1],
             further = first + left1.shape[1];
  const Operand z(scratch, rows, count), d(scratch, rows, ds.shape[2]);
  const Operand left(scratch, further, count), right(scratch, further, count);
  double *row = scratch.zeros<double>(count), *u = scratch.zeros<double>(count);
  const View sources[] = {zs, left0, right0, left1, right1};
  const Operand *targets[] = {&z, &left, &right, &left, &right};
  for (Size g = call.start; g < call.stop; ++g) {
    for (int s = 0; s < 5; ++s) {
      for (Size k = 0; k < sources[s].shape[1]; ++k) {
        for (Size e = 0; e < count; ++e) row[e] = sources[s](g, k, free.index(e));
        targets[s]->set_row(k + (s > 2 ? first : 0), row, 1);
      }
    }
    for (Size e = 0; e < count; ++e) u[e] = scores(g, free.index(e));
    d.set(ds, g);
    for (Size j = 0; j < count; j += Operand::WIDTH) {
      for (Size i = j, width = std::min(Operand::WIDTH, count - j); i < count; i += 4) {
        const Block<Number, Vector> own(z, i, z, j, rows), more(left, i, right, j, further);
        for (Size m = 0; m < std::min<Size>(4, count - i); ++m) {
          double *__restrict to = &hessian(i + m, j);
          for (Size n = 0; n < width; ++n) {
            to[n] += own.values[m][n] *
                     (u[i + m] * u[j + n] + more.values[m][n] - 0.5 * own.values[m][n]);
          }
        }
      }
    }
    for (Size j = 0; j < d.width; j += Operand::WIDTH) {
      for (Size i = 0, width = std::min(Operand::WIDTH, d.width - j); i < count; i += 4) {
        const Block<Number, Vector> cross(z, i, d, j, rows);
        for (Size m = 0; m < std::min<Size>(4, count - i); ++m) {
          double *__restrict to = &mixed(i + m, j);
          for (Size n = 0; n < width; ++n) to[n] += u[i + m] * cross.values[m][n];
        }
      }
    }
  }
}

END_KERNELS

const Kernel large_kernels[] = {
    {"lower_product", "grr grj -> grj", lower_product},
    {"whitened_gram", "grr grm -> +mm", whitened_gram},
    {"outer_squares", "grq #k<q k -> grr", outer_squares},
    {"large_leverages", "grq grm pp -> grq", large_leverages<double, Lanes>},
    {"single_leverages", "grq grm pp -> grq", large_leverages<float, Singles>},
    {"large_scores", "grq grm -> gq +q", large_scores},
    {"diagonal_curvature", "grq grm gq gaq gaq gbq gbq #f<q -> +ff +fm",
     diagonal_curvature<double, Lanes>},
    {"single_diagonal_curvature", "grq grm gq gaq gaq gbq gbq #f<q -> +ff +fm",
     diagonal_curvature<float, Singles>},
    {},
};
