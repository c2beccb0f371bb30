// Matrices whose every entry is a vector of four numbers: one group, or one row, in each lane.
//
// Plain loops then work on four at once, whatever the size of the matrix. A file that includes
// this puts its functions between BEGIN_KERNELS and END_KERNELS.
#pragma once

#include "call.h"

// clang-format off
#if defined(__aarch64__)  // a vector is then two of Neon's, which every such processor has
#define BEGIN_KERNELS namespace {
#define END_KERNELS }
#elif !defined(__x86_64__)
#error "The kernels are for x86-64 and 64-bit Arm. The package installs without them."
#elif defined(__clang__)
#define BEGIN_KERNELS \
  _Pragma("clang attribute push(__attribute__((target(\"avx2,fma\"))), apply_to = function)") \
  namespace {
#define END_KERNELS } _Pragma("clang attribute pop")
#else
#define BEGIN_KERNELS _Pragma("GCC push_options") _Pragma("GCC target(\"avx2,fma\")") namespace {
#define END_KERNELS } _Pragma("GCC pop_options")
#endif
// clang-format on

#define UNROLLED _Pragma("GCC unroll 4")

BEGIN_KERNELS

constexpr Size LANES = 4;
typedef double Lanes __attribute__((vector_size(32)));
typedef float Singles __attribute__((vector_size(32)));
typedef double LooseLanes __attribute__((vector_size(32), aligned(8), may_alias));

inline Lanes all(double value) { return Lanes{value, value, value, value}; }
inline Lanes read(const double *from) { return *reinterpret_cast<const LooseLanes *>(from); }
inline void write(double *to, Lanes value) { *reinterpret_cast<LooseLanes *>(to) = value; }
inline double total(Lanes v) { return (v[0] + v[2]) + (v[1] + v[3]); }
inline Lanes at_least(Lanes v, double floor) { return v < all(floor) ? all(floor) : v; }
inline Lanes roots(Lanes v) {
  Lanes result{};
  for (int lane = 0; lane < LANES; ++lane) result[lane] = __builtin_sqrt(v[lane]);
  return result;
}
template <class Mask>
inline bool any(Mask mask) {
  return mask[0] | mask[1] | mask[2] | mask[3];
}

// target -= share * source
inline void take_away(double *__restrict target, double share, const double *__restrict source,
                      Size count) {
  for (Size j = 0; j < count; ++j) target[j] -= share * source[j];
}

inline double dot(const double *left, const double *right, Size count) {
  Lanes sums{};
  Size j = 0;
  for (; j + LANES <= count; j += LANES) sums += read(left + j) * read(right + j);
  double sum = total(sums);
  for (; j < count; ++j) sum += left[j] * right[j];
  return sum;
}

struct Matrix {
  Lanes *data;
  Size rows, columns, down, across;

  Matrix(Lanes *data, Size rows, Size columns, Size down, Size across)
      : data(data), rows(rows), columns(columns), down(down), across(across) {}
  Matrix(Scratch &scratch, Size rows, Size columns)
      : Matrix(static_cast<Lanes *>(scratch.take(rows * columns * sizeof(Lanes))), rows, columns,
               columns, 1) {
    std::memset(data, 0, rows * columns * sizeof(Lanes));
  }
  Lanes &operator()(Size i, Size j) const { return data[i * down + j * across]; }
  Matrix t() const { return {data, columns, rows, across, down}; }
  Matrix block(Size i, Size j, Size height, Size width) const {
    return {data + i * down + j * across, height, width, down, across};
  }
};

// The same matrix in every lane. A vector becomes a column.
inline Matrix shared(Scratch &scratch, const View &view) {
  Matrix matrix(scratch, view.shape[0], view.shape[1]);
  for (Size i = 0; i < matrix.rows; ++i) {
    for (Size j = 0; j < matrix.columns; ++j) matrix(i, j) = all(view(i, j));
  }
  return matrix;
}

// Room for four of a stack's matrices.
inline Matrix room_for(Scratch &scratch, const View &stack) {
  return {scratch, stack.shape[1], stack.shape[2]};
}

inline void transpose(Lanes &a, Lanes &b, Lanes &c, Lanes &d) {
  const Lanes e{a[0], b[0], a[2], b[2]}, f{a[1], b[1], a[3], b[3]};
  const Lanes g{c[0], d[0], c[2], d[2]}, h{c[1], d[1], c[3], d[3]};
  a = Lanes{e[0], e[1], g[0], g[1]}, b = Lanes{f[0], f[1], h[0], h[1]};
  c = Lanes{e[2], e[3], g[2], g[3]}, d = Lanes{f[2], f[3], h[2], h[3]};
}

// Up to four adjacent groups. Lanes beyond the last hold zeros.
struct Groups {
  Size first, stop;

  explicit Groups(const Call &call) : first(call.start), stop(call.stop) {}
  Groups(Size first, Size stop) : first(first), stop(stop) {}
  explicit operator bool() const { return first < stop; }
  void operator++() { first += LANES; }

  void load(const Matrix &to, const View &stack) const {
    if (is_packed(to, stack)) {
      const double *from = &stack(first);
      const Size gap = stack.step[0], size = to.rows * to.columns;
      for (Size next = 0; next < size; next += LANES) {
        const Size k = std::min(next, size - LANES);
        Lanes a = read(from + k), b = read(from + gap + k), c = read(from + 2 * gap + k),
              d = read(from + 3 * gap + k);
        transpose(a, b, c, d);
        to.data[k] = a, to.data[k + 1] = b, to.data[k + 2] = c, to.data[k + 3] = d;
      }
      return;
    }
    const Size count = stop - first, gap = stack.step[0];
    for (Size i = 0; i < to.rows; ++i) {
      for (Size j = 0; j < to.columns; ++j) {
        const double *from = &stack(first, i, j);
        to(i, j) = count >= LANES
                       ? Lanes{*from, from[gap], from[2 * gap], from[3 * gap]}
                       : Lanes{*from, count > 1 ? from[gap] : 0, count > 2 ? from[2 * gap] : 0, 0};
      }
    }
  }

  void store(const View &stack, const Matrix &from) const {
    if (is_packed(from, stack)) {
      double *to = &stack(first);
      const Size gap = stack.step[0], size = from.rows * from.columns;
      for (Size next = 0; next < size; next += LANES) {
        const Size k = std::min(next, size - LANES);
        Lanes a = from.data[k], b = from.data[k + 1], c = from.data[k + 2], d = from.data[k + 3];
        transpose(a, b, c, d);
        write(to + k, a), write(to + gap + k, b), write(to + 2 * gap + k, c),
            write(to + 3 * gap + k, d);
      }
      return;
    }
    for (Size lane = 0; lane < std::min(LANES, stop - first); ++lane) {
      for (Size i = 0; i < from.rows; ++i) {
        for (Size j = 0; j < from.columns; ++j) stack(first + lane, i, j) = from(i, j)[lane];
      }
    }
  }

 private:
  bool is_packed(const Matrix &m, const View &stack) const {
    const bool rows_adjoin = m.rows == 1 || (stack.step[1] == m.columns && m.down == m.columns);
    const bool columns_adjoin = m.columns == 1 || (stack.step[2] == 1 && m.across == 1);
    return stop - first >= LANES && m.rows * m.columns >= LANES && rows_adjoin && columns_adjoin;
  }
};

// How to multiply. A triangular operand must hold its zeros; a symmetric result gets its lower
// half.
enum : int { SET = 0, ADD = 1, SUBTRACT = 2, SYMMETRIC = 4, LOWER_LEFT = 8, LOWER_RIGHT = 16 };

template <int HOW, int M, int N>
inline void multiply_block(const Matrix &c, const Matrix &a, const Matrix &b, Size i, Size j) {
  Lanes sums[M][N] = {};
  const Size from = HOW & LOWER_RIGHT ? j : 0, to = HOW & LOWER_LEFT ? i + M : a.columns;
  const Lanes *left = &a(i, from), *right = &b(from, j);
  for (Size k = from; k < to; ++k, left += a.across, right += b.down) {
    UNROLLED for (int m = 0; m < M; ++m) {
      UNROLLED for (int n = 0; n < N; ++n)
        sums[m][n] += left[m * a.down] * right[n * b.across];
    }
  }
  UNROLLED for (int m = 0; m < M; ++m) {
    UNROLLED for (int n = 0; n < N; ++n) {
      Lanes &entry = c(i + m, j + n);
      entry = HOW & ADD ? entry + sums[m][n] : HOW & SUBTRACT ? entry - sums[m][n] : sums[m][n];
    }
  }
}

template <int HOW, int M>
inline void multiply_rows(const Matrix &c, const Matrix &a, const Matrix &b, Size i) {
  const Size width = HOW & SYMMETRIC ? i + M : c.columns;
  Size j = 0;
  for (; j + 3 <= width; j += 3) multiply_block<HOW, M, 3>(c, a, b, i, j);
  if (width - j == 2) multiply_block<HOW, M, 2>(c, a, b, i, j);
  if (width - j == 1) multiply_block<HOW, M, 1>(c, a, b, i, j);
}

// c = a b, in blocks of 4 by 3, whose sums just fill the registers.
template <int HOW = SET>
__attribute__((noinline)) void multiply(const Matrix &out, const Matrix &left,
                                        const Matrix &right) {
  const Matrix c = out, a = left, b = right;
  Size i = 0;
  for (; i + 4 <= c.rows; i += 4) multiply_rows<HOW, 4>(c, a, b, i);
  if (c.rows - i == 3) multiply_rows<HOW, 3>(c, a, b, i);
  if (c.rows - i == 2) multiply_rows<HOW, 2>(c, a, b, i);
  if (c.rows - i == 1) multiply_rows<HOW, 1>(c, a, b, i);
}

inline void mirror(const Matrix &lower) {
  for (Size i = 0; i < lower.rows; ++i) {
    for (Size j = 0; j < i; ++j) lower(j, i) = lower(i, j);
  }
}

// Adds up the lanes of a symmetric matrix, of which the lower half is given.
inline void add_symmetric(const View &to, const Matrix &lower) {
  for (Size i = 0; i < lower.rows; ++i) {
    for (Size j = 0; j <= i; ++j) to(j, i) = to(i, j) += total(lower(i, j));
  }
}

// A sum of logarithms that takes few of them.
struct LogSum {
  Lanes product = {1, 1, 1, 1};
  double sum = 0;

  void add(Lanes factor) {
    product *= factor;
    if (any((product < all(1e-100)) | (product > all(1e100)))) value();
  }
  double value() {
    for (int lane = 0; lane < LANES; ++lane) sum += std::log(product[lane]);
    product = all(1);
    return sum;
  }
};

// The inverse of the lower Cholesky factor of I + excess, from the lower half of excess.
class InverseRoot {
 public:
  InverseRoot(Scratch &scratch, Size size)
      : root_(scratch, size, size), inverse_(scratch, size, size) {}

  const Matrix &of(const Matrix &excess) {
    const auto failed = factor(excess, Lanes{}) <= Lanes{};
    if (any(failed)) {  // so large that its rounding error outweighs the identity
      Lanes largest{};
      for (Size j = 0; j < excess.rows; ++j)
        largest = excess(j, j) > largest ? excess(j, j) : largest;
      factor(excess, failed ? 1e-12 * largest : Lanes{});
    }
    invert();
    return inverse_;
  }

 private:
  Matrix root_, inverse_;

  // Returns the least pivot, and leaves the pivots' inverse roots on the diagonal of the inverse.
  Lanes factor(const Matrix &excess, Lanes ridge) {
    const Size size = root_.rows;
    Lanes least = all(1);
    for (Size start = 0; start < size; start += 3) {
      const Size width = std::min<Size>(3, size - start), height = size - start;
      multiply(root_.block(start, start, height, width), root_.block(start, 0, height, start),
               root_.block(start, 0, width, start).t());
      for (Size j = start; j < start + width; ++j) {
        Lanes scale{};
        for (Size i = j; i < size; ++i) {
          Lanes rest = excess(i, j) - root_(i, j);
          for (Size k = start; k < j; ++k) rest -= root_(i, k) * root_(j, k);
          if (i == j) {
            const Lanes pivot = rest + ridge + 1;
            least = pivot < least ? pivot : least;
            inverse_(j, j) = scale = 1 / roots(at_least(pivot, 1));
          }
          root_(i, j) = rest * scale;
        }
      }
    }
    return least;
  }

  void invert() {
    for (Size start = 0; start < root_.rows; start += 4) {
      const Size height = std::min<Size>(4, root_.rows - start);
      multiply<LOWER_RIGHT>(inverse_.block(start, 0, height, start),
                            root_.block(start, 0, height, start),
                            inverse_.block(0, 0, start, start));
      for (Size i = start; i < start + height; ++i) {
        for (Size j = 0; j < i; ++j) {
          Lanes sum = j < start ? inverse_(i, j) : Lanes{};
          for (Size k = std::max(start, j); k < i; ++k) sum += root_(i, k) * inverse_(k, j);
          inverse_(i, j) = -sum * inverse_(i, i);
        }
      }
    }
  }
};

END_KERNELS
