// The sparse T = I + A' W A of _model/sparse_system.py, as L D L'.
//
// Column j has the entries from starts[j] to starts[j + 1]: first its diagonal, and then those
// below it in order. Any two rows of one column are also an entry of the earlier one's column.
#include <utility>

#include "lanes.h"

BEGIN_KERNELS

struct Pattern {
  View starts, rows;
  Size size;

  Pattern(const View &starts, const View &rows)
      : starts(starts), rows(rows), size(starts.shape[0] - 1) {
    for (Size j = 0; j < size; ++j) require(start(j) < start(j + 1));
  }
  Size start(Size j) const { return starts.index(j); }
  Size row(Size entry) const {
    require(rows.index(entry) < size);
    return rows.index(entry);
  }

  // Calls visit(b, the entry in the rows of a and b) for a's column from a on, which ends at stop.
  template <class Visit>
  void pairs(Size a, Size stop, Visit visit) const {
    Size at = start(row(a));
    const Size end = start(row(a) + 1);
    if (end - at == stop - a) {  // both have the same rows
      for (Size b = a; b < stop; ++b) visit(b, at + b - a);
      return;
    }
    for (Size b = a; b < stop; ++b) {
      while (at < end && rows.index(at) != rows.index(b)) ++at;
      require(at < end);
      visit(b, at);
    }
  }
};

// Adds each row's term to the sum that its entry in one column of "places" names. The rows of one
// level often follow one another, and are then summed in a register.
template <class Term>
void add_by_place(double *sums, Size gap, const View &places, Size column, Term term) {
  const std::int64_t *place = &places.index(0, column);
  const Size count = places.shape[0], step = places.step[0];
  for (Size i = 0; i < count;) {
    const Size at = place[i * step];
    double sum = 0;
    do sum += term(i);
    while (++i < count && place[i * step] == at);
    sums[at * gap] += sum;
  }
}

// The pattern of L, given each row's unknowns, and the entry of each pair of a row's unknowns. It
// gives up, with a count of 0, when the entries or the steps of one factorization are too many.
void sparse_pattern(const Call &call, Scratch &) {
  const auto [size, places, n_starts, most_entries, most_steps, n_pairs, starts, rows, count,
              entries] = call.arrays<10>();
  const Size m = *size, n = places.shape[0], q = places.shape[1];
  require(*n_starts == m + 1 && *n_pairs == q * (q + 1) / 2);
  std::vector<std::vector<Size>> below(m);
  for (Size i = 0; i < n; ++i) {  // the row's other pairs arrive as fill
    Size first = m;
    for (Size a = 0; a < q; ++a) first = std::min<Size>(first, places.index(i, a));
    for (Size a = 0; a < q; ++a) {
      if (places.index(i, a) != first) below[first].push_back(places.index(i, a));
    }
  }
  Size used = 0, steps = 0;
  std::vector<Size> seen(m, -1);
  for (Size j = 0; j < m; ++j) {
    std::vector<Size> column{j};
    for (Size row : below[j]) {
      if (std::exchange(seen[row], j) != j) column.push_back(row);
    }
    below[j] = {};
    if (used + Size(column.size()) > *most_entries) return;
    std::sort(column.begin(), column.end());
    starts.index(j) = used;
    for (Size row : column) rows.index(used++) = row;
    if (column.size() > 2)
      below[column[1]].insert(below[column[1]].end(), column.begin() + 2, column.end());
  }
  starts.index(m) = used;
  for (Size e = 0; e < used; ++e)
    steps += starts.index(rows.index(e) + 1) - starts.index(rows.index(e));
  if (steps > *most_steps) return;
  const std::int64_t *all_rows = &rows.index(0);
  for (Size i = 0; i < n; ++i) {
    for (Size a = 0; a < q; ++a) {
      for (Size b = 0; b <= a; ++b) {
        const auto [j, row] = std::minmax(places.index(i, a), places.index(i, b));
        const auto *at =
            std::lower_bound(all_rows + starts.index(j), all_rows + starts.index(j + 1), row);
        entries.index(i, a * (a + 1) / 2 + b) = at - all_rows;
      }
    }
  }
  *count = used;
}

// D on the diagonal and L below it, and log |T|. Every pivot of T is at least 1.
void sparse_factor(const Call &call, Scratch &) {
  const auto [rows, starts, entries, loadings, weights, factor, logdet] = call.arrays<7>();
  const Pattern pattern(starts, rows);
  const Size q = loadings.shape[1];
  require(entries.shape[1] == q * (q + 1) / 2);
  double *values = factor.data;
  for (Size a = 0, pair = 0; a < q; ++a) {
    for (Size b = 0; b <= a; ++b, ++pair) {
      const double *left = &loadings(0, a), *right = &loadings(0, b), *weight = weights.data;
      const Size gap = loadings.step[0], weight_gap = weights.step[0];
      add_by_place(values, 1, entries, pair,
                   [=](Size i) { return weight[i * weight_gap] * left[i * gap] * right[i * gap]; });
    }
  }
  for (Size j = 0; j < pattern.size; ++j) {
    const Size first = pattern.start(j), stop = pattern.start(j + 1);
    const double pivot = values[first] = 1 + std::max(values[first], 0.0);
    *logdet += std::log(pivot);
    for (Size a = first + 1; a < stop; ++a) {
      const double share = values[a] / pivot;
      pattern.pairs(a, stop, [&](Size b, Size at) { values[at] -= share * values[b]; });
      values[a] = share;
    }
  }
}

// The right sides are in the callers' order, and "order" gives each unknown's place there.
void sparse_solve(const Call &call, Scratch &scratch) {
  const auto [rows, starts, factor, given, order, solved] = call.arrays<6>();
  const Pattern pattern(starts, rows);
  require(order.shape[0] == pattern.size);
  double *x = scratch.zeros<double>(pattern.size);
  for (Size k = 0; k < given.shape[1]; ++k) {
    for (Size j = 0; j < pattern.size; ++j) x[j] = given(order.index(j), k);
    for (Size j = 0; j < pattern.size; ++j) {
      for (Size e = pattern.start(j) + 1; e < pattern.start(j + 1); ++e)
        x[pattern.row(e)] -= factor(e) * x[j];
    }
    for (Size j = pattern.size; j--;) {
      double value = x[j] / factor(pattern.start(j));
      for (Size e = pattern.start(j) + 1; e < pattern.start(j + 1); ++e)
        value -= factor(e) * x[pattern.row(e)];
      solved(order.index(j), k) = x[j] = value;
    }
  }
}

// Each row of "left" times its own block of T^-1. The entries of T^-1 in the pattern of L need no
// others (Takahashi, Fagan and Chen, 1973).
void sparse_row_products(const Call &call, Scratch &scratch) {
  const auto [rows, starts, factor, entries, left, out] = call.arrays<6>();
  const Pattern pattern(starts, rows);
  const Size q = left.shape[1];
  require(entries.shape[1] == q * (q + 1) / 2);
  double *inverse = scratch.zeros<double>(rows.shape[0]);
  for (Size j = pattern.size; j--;) {
    const Size first = pattern.start(j), stop = pattern.start(j + 1);
    inverse[first] = 1 / factor(first);
    for (Size a = first + 1; a < stop; ++a) {
      double sum = 0;
      pattern.pairs(a, stop, [&](Size b, Size at) {
        sum += inverse[at] * factor(b);
        if (b != a) inverse[b] -= inverse[at] * factor(a);
      });
      inverse[a] -= sum;
      inverse[first] -= inverse[a] * factor(a);
    }
  }
  for (Size i = 0; i < left.shape[0]; ++i) {
    for (Size a = 0, pair = 0; a < q; ++a) {
      double sum = 0;
      for (Size b = 0; b <= a; ++b) {
        const double value = inverse[entries.index(i, pair++)];
        sum += value * left(i, b);
        if (b < a) out(i, b) += value * left(i, a);
      }
      out(i, a) = sum;
    }
  }
}

// SparsePattern.collect: each unknown's sum over its rows.
void scatter(const Call &call, Scratch &) {
  const auto [size, places, left, values, out] = call.arrays<5>();
  for (Size k = 0; k < values.shape[1]; ++k) {
    for (Size a = 0; a < left.shape[1]; ++a) {
      const double *loading = &left(0, a), *value = &values(0, k);
      const Size gap = left.step[0], value_gap = values.step[0];
      add_by_place(&out(0, k), out.step[0], places, a,
                   [=](Size i) { return loading[i * gap] * value[i * value_gap]; });
    }
  }
}

// SparsePattern.apply.
void gather(const Call &call, Scratch &) {
  const auto [effects, places, left, out] = call.arrays<4>();
  for (Size k = 0; k < effects.shape[1]; ++k) {
    double *__restrict sums = &out(0, k);
    std::fill(sums + call.start, sums + call.stop, 0.0);
    for (Size a = 0; a < left.shape[1]; ++a) {
      for (Size i = call.start; i < call.stop; ++i)
        sums[i] += left(i, a) * effects(places.index(i, a), k);
    }
  }
}

END_KERNELS

const Kernel sparse_kernels[] = {
    {"sparse_pattern", "=m #nq<m =s =e . =p -> #s #e # #np", sparse_pattern},
    {"sparse_factor", "#e<e #s[e #np<e nq n -> +e +", sparse_factor},
    {"sparse_solve", "#e<e #s[e e mk #j<m -> +mk", sparse_solve},
    {"sparse_row_products", "#e<e #s[e e #np<e nq -> nq", sparse_row_products},
    {"scatter", "=m #nq<m nq nk -> +mk", scatter},
    {"gather", "mk #gq<m gq -> |gk", gather},
    {},
};
