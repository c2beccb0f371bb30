// _one_factor of _model/curvature.py, which explains the stacks F and S.
//
// A batch of groups is laid out entry by entry, and each term of the Hessian is then an inner
// product along the groups.
#include "lanes.h"

BEGIN_KERNELS

constexpr Size NARROW_BATCH = 64, WIDE_BATCH = 256;  // groups; a narrow batch stays in the cache
constexpr Size LINE = 16;  // groups whose numbers share no line with others'

typedef float FourSingles __attribute__((vector_size(16), may_alias));

inline double total(Singles v) {
  const FourSingles half =
      FourSingles{v[0], v[1], v[2], v[3]} + FourSingles{v[4], v[5], v[6], v[7]};
  return (half[0] + half[2]) + (half[1] + half[3]);
}
inline void write(float *to, Lanes value) {
  *reinterpret_cast<FourSingles *>(to) = __builtin_convertvector(value, FourSingles);
}

// One factor of an inner product, for each index of a block.
template <class Vector>
struct Operands {
  const Vector *first;
  Size gap;
};

template <class Vector, int TERMS, int M, int N>
inline void dots(const Operands<Vector> *left, const Operands<Vector> *right, Size i, Size j,
                 Size length, double (&out)[4][3]) {
  Vector sums[M][N] = {};
  for (int term = 0; term < TERMS; ++term) {
    const Size down = left[term].gap, across = right[term].gap;
    const Vector *a = left[term].first + i * down, *b = right[term].first + j * across;
    for (Size k = 0; k < length; ++k) {
      UNROLLED for (int m = 0; m < M; ++m) {
        UNROLLED for (int n = 0; n < N; ++n)
          sums[m][n] += a[m * down + k] * b[n * across + k];
      }
    }
  }
  UNROLLED for (int m = 0; m < M; ++m) {
    UNROLLED for (int n = 0; n < N; ++n)
      out[m][n] = total(sums[m][n]);
  }
}

template <class Vector, int TERMS>
void dots(const Operands<Vector> *left, const Operands<Vector> *right, Size i, Size j, Size height,
          Size width, Size length, double (&out)[4][3]) {
  using Block = decltype(&dots<Vector, TERMS, 1, 1>);
  static constexpr Block blocks[4][3] = {
      {dots<Vector, TERMS, 1, 1>, dots<Vector, TERMS, 1, 2>, dots<Vector, TERMS, 1, 3>},
      {dots<Vector, TERMS, 2, 1>, dots<Vector, TERMS, 2, 2>, dots<Vector, TERMS, 2, 3>},
      {dots<Vector, TERMS, 3, 1>, dots<Vector, TERMS, 3, 2>, dots<Vector, TERMS, 3, 3>},
      {dots<Vector, TERMS, 4, 1>, dots<Vector, TERMS, 4, 2>, dots<Vector, TERMS, 4, 3>}};
  blocks[height - 1][width - 1](left, right, i, j, length, out);
}

// The free entries of L, with its rows in order of length, so that a block of them is nearly a
// rectangle.
struct Layout {
  Size size, rank, count, *order, *place, *begin, *end, *entry;

  Layout(Scratch &scratch, const View &factor, const View &rows, const View &columns)
      : size(factor.shape[0]), rank(factor.shape[1]), count(rows.shape[0]) {
    for (Size **each : {&order, &place, &begin, &end}) *each = scratch.zeros<Size>(size);
    std::fill_n(entry = scratch.zeros<Size>(size * rank), size * rank, -1);
    Size *ends = scratch.zeros<Size>(size);
    for (Size e = 0; e < count; ++e)
      ends[rows.index(e)] = std::max<Size>(ends[rows.index(e)], columns.index(e) + 1);
    for (Size a = 0; a < size; ++a) {
      for (Size b = 0; b < size; ++b)
        place[a] += ends[b] < ends[a] || (ends[b] == ends[a] && b < a);
      order[place[a]] = a, end[place[a]] = ends[a], begin[place[a]] = rank;
    }
    for (Size e = 0; e < count; ++e) {
      const Size a = place[rows.index(e)];
      entry[a * rank + columns.index(e)] = e, begin[a] = std::min<Size>(begin[a], columns.index(e));
    }
  }
};

// The matrices of four groups.
struct Terms {
  const Call &call;
  const Matrix z, d, u, left[2], right[2], factor, cross, pair[2], half, whole;

  Terms(const Call &call, Scratch &scratch)
      : call(call),
        z(room_for(scratch, call.views[0])),
        d(room_for(scratch, call.views[1])),
        u(room_for(scratch, call.views[2])),
        left{room_for(scratch, call.views[3]), room_for(scratch, call.views[5])},
        right{room_for(scratch, call.views[4]), room_for(scratch, call.views[6])},
        factor(shared(scratch, call.views[7])),
        cross(scratch, z.columns, d.columns),
        pair{{scratch, z.columns, z.columns}, {scratch, z.columns, z.columns}},
        half(scratch, z.columns, factor.columns),
        whole(scratch, factor.columns, factor.columns) {}

  void load(const Groups &groups) const {
    groups.load(z, call.views[0]), groups.load(d, call.views[1]), groups.load(u, call.views[2]);
    multiply(cross, z.t(), d);
    multiply<SYMMETRIC>(pair[0], z.t(), z);
    for (Size a = 0; a < z.columns; ++a) {
      for (Size b = 0; b <= a; ++b) pair[1](a, b) = u(a, 0) * u(b, 0) - 0.5 * pair[0](a, b);
    }
    for (int k = 0; k < 2; ++k) {
      if (!left[k].rows) continue;
      groups.load(left[k], call.views[3 + 2 * k]), groups.load(right[k], call.views[4 + 2 * k]);
      multiply<ADD | SYMMETRIC>(pair[1], left[k].t(), right[k]);
    }
    mirror(pair[0]), mirror(pair[1]);
  }
};

template <class Number, class Vector>
class Batch {
 public:
  static constexpr Size WIDTH = sizeof(Vector) / sizeof(Number);

  Batch(const Call &call, Scratch &scratch, Size most)
      : layout_(scratch, call.views[7], call.views[8], call.views[9]),
        call_(call),
        cube_(zero_cube(scratch, layout_.size, call.views[1].shape[2])),
        hessian_(reinterpret_cast<Number *>(call.views[10].data)),
        room_((most + WIDTH - 1) / WIDTH | 1) {
    const Size q = layout_.size, k = layout_.rank;
    u_ = table(scratch, q), cross_ = table(scratch, q * cube_.shape[2]);
    for (int s = 0; s < 2; ++s) {
      pair_[s] = table(scratch, q * (q + 1) / 2), half_[s] = table(scratch, q * k),
      whole_[s] = table(scratch, k * k);
    }
  }

  // Lays out groups from this offset in the batch on. The last are followed by zeros.
  void fill(const Terms &terms, Groups groups, Size offset) const {
    for (; groups; ++groups, offset += LANES) {
      const Size q = layout_.size, k = layout_.rank, m = terms.d.columns, *order = layout_.order;
      const Writer to{offset, room_,
                      offset % WIDTH + LANES < WIDTH && groups.first + LANES >= groups.stop};
      terms.load(groups);
      for (Size a = 0; a < q; ++a) {
        to(u_, a, terms.u(a, 0));
        for (Size j = 0; j < m; ++j) to(cross_, a * m + j, terms.cross(a, j));
      }
      for (int s = 0; s < 2; ++s) {
        multiply(terms.half, terms.pair[s], terms.factor);
        multiply<SYMMETRIC>(terms.whole, terms.factor.t(), terms.half);
        mirror(terms.whole);
        for (Size a = 0; a < q; ++a) {
          for (Size b = 0; b <= a; ++b)
            to(pair_[s], a * (a + 1) / 2 + b, terms.pair[s](order[a], order[b]));
          for (Size j = 0; j < k; ++j) to(half_[s], a * k + j, terms.half(order[a], j));
        }
        for (Size j = 0; j < k * k; ++j) to(whole_[s], j, terms.whole.data[j]);
      }
    }
  }

  // Adds the terms between row a of L and the rows up to it.
  void add_row(Size a, Size n_groups) const {
    const Size k = layout_.rank, length = (n_groups + WIDTH - 1) / WIDTH,
               own = a * (a + 1) / 2 * room_;
    double block[4][3];
    for (Size b = 0; b <= a; b += 4) {
      const Size height = std::min<Size>(4, a + 1 - b), end = layout_.end[b + height - 1];
      const Size begin = *std::min_element(layout_.begin + b, layout_.begin + b + height);
      for (Size i = 0; i < k; ++i) {
        if (layout_.entry[a * k + i] < 0) continue;
        Number *row = hessian_ + layout_.entry[a * k + i] * layout_.count;
        const Operands<Vector> left[] = {{pair_[0] + own, room_},
                                         {pair_[1] + own, room_},
                                         {half_[1] + i * room_, k * room_},
                                         {half_[0] + i * room_, k * room_}};
        const Operands<Vector> right[] = {{whole_[1] + i * k * room_, room_},
                                          {whole_[0] + i * k * room_, room_},
                                          {half_[0] + a * k * room_, room_},
                                          {half_[1] + a * k * room_, room_}};
        for (Size j = begin; j < end; j += 3) {
          const Size width = std::min<Size>(3, end - j);
          dots<Vector, 4>(left, right, b, j, height, width, length, block);
          for (Size m = 0; m < height; ++m) {
            const Size *entry = layout_.entry + (b + m) * k + j;
            for (Size n = 0; n < width; ++n) {
              if (entry[n] >= 0) row[entry[n]] += block[m][n];
            }
          }
        }
      }
    }
  }

  // Adds u times row a of z' d.
  void add_cross(Size a, Size n_groups) const {
    const Size q = layout_.size, count = cube_.shape[2], length = (n_groups + WIDTH - 1) / WIDTH;
    const Operands<Vector> left{u_, room_}, right{cross_ + a * count * room_, room_};
    double block[4][3];
    for (Size i = 0; i < q; i += 4) {
      for (Size j = 0; j < count; j += 3) {
        const Size height = std::min<Size>(4, q - i), width = std::min<Size>(3, count - j);
        dots<Vector, 1>(&left, &right, i, j, height, width, length, block);
        for (Size m = 0; m < height; ++m) {
          for (Size n = 0; n < width; ++n) cube_(i + m, a, j + n) += block[m][n];
        }
      }
    }
  }

  // Adds the cross with the coefficients, once every batch is in.
  void add_mixed() const {
    const View &factor = call_.views[7], &rows = call_.views[8], &columns = call_.views[9],
               &mixed = call_.views[11];
    for (Size e = 0; e < layout_.count; ++e) {
      for (Size a = rows.index(e), b = 0; b < layout_.size; ++b) {
        if (const double entry = factor(b, columns.index(e))) {
          take_away(&mixed(e, 0), -entry, &cube_(a, b, 0), cube_.shape[2]);
          take_away(&mixed(e, 0), -entry, &cube_(b, a, 0), cube_.shape[2]);
        }
      }
    }
  }

  // Completes rows of the Hessian from their mirror images.
  void complete(Size start, Size stop) const {
    const Size count = layout_.count;
    const View &rows = call_.views[8];
    for (Size f = 0; f < count; ++f) {
      const Size place = layout_.place[rows.index(f)];
      for (Size e = start; e < std::min(stop, count); ++e) {
        if (layout_.place[rows.index(e)] < place) hessian_[e * count + f] = hessian_[f * count + e];
      }
    }
  }

 private:
  struct Writer {
    Size offset, room;
    bool pads;
    void operator()(Vector *table, Size entry, Lanes value) const {
      Number *to = reinterpret_cast<Number *>(table + entry * room) + offset;
      write(to, value);
      if (WIDTH > LANES && pads) write(to + LANES, Lanes{});
    }
  };

  const Layout layout_;
  const Call &call_;
  const View cube_;
  Number *const hessian_;
  const Size room_;  // vectors for each entry; odd, so that entries spread over the cache
  Vector *u_, *cross_, *pair_[2], *half_[2], *whole_[2];

  static View zero_cube(Scratch &scratch, Size size, Size depth) {
    return {
        scratch.zeros<double>(size * size * depth), {size, size, depth}, {size * depth, depth, 1}};
  }

  Vector *table(Scratch &scratch, Size entries) const {
    return static_cast<Vector *>(scratch.take(entries * room_ * sizeof(Vector)));
  }
};

// With few entries, each share of the groups has a Hessian of its own.
void curvature(const Call &call, Scratch &scratch) {
  const Batch<double, Lanes> batch(call, scratch, std::min(NARROW_BATCH, call.stop - call.start));
  const Terms terms(call, scratch);
  for (Size start = call.start; start < call.stop; start += NARROW_BATCH) {
    const Size count = std::min(NARROW_BATCH, call.stop - start);
    batch.fill(terms, Groups(start, start + count), 0);
    for (Size a = 0; a < terms.z.columns; ++a) batch.add_row(a, count), batch.add_cross(a, count);
  }
  batch.add_mixed(), batch.complete(0, call.views[8].shape[0]);
}

// With many, the threads share one.
template <class Number, class Vector>
void wide_curvature(const Call &call, Scratch &scratch) {
  const Size n_groups = call.views[0].shape[0], size = call.views[0].shape[2],
             entries = call.views[8].shape[0];
  std::memset(call.views[10].data, 0, entries * entries * sizeof(Number));
  const Batch<Number, Vector> batch(call, scratch, std::min(WIDE_BATCH, n_groups));
  for (Size start = 0; start < n_groups; start += WIDE_BATCH) {
    const Size count = std::min(WIDE_BATCH, n_groups - start),
               each = (count / call.threads / LINE + 1) * LINE;
    in_threads(call.threads, (count + each - 1) / each, [&](Size share) {
      Scratch own;
      batch.fill(Terms(call, own),
                 Groups(start + share * each, start + std::min(share * each + each, count)),
                 share * each);
    });
    in_threads(call.threads, size, [&](Size turn) {  // the longest rows first
      batch.add_row(size - 1 - turn, count), batch.add_cross(turn, count);
    });
  }
  batch.add_mixed();
  in_threads(call.threads, (entries + LINE - 1) / LINE,
             [&](Size k) { batch.complete(k * LINE, k * LINE + LINE); });
}

END_KERNELS

const Kernel curvature_kernels[] = {
    {"curvature", "grq grm gq gaq gaq gbq gbq qk #f<q #f<k -> +ff +fm", curvature},
    {"wide_curvature", "hrq hrm hq haq haq hbq hbq qk #f<q #f<k -> ff +fm",
     wide_curvature<double, Lanes>},
    {"single_curvature", "hrq hrm hq haq haq hbq hbq qk #f<q #f<k -> ~ff +fm",
     wide_curvature<float, Singles>},
    {},
};
