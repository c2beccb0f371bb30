// The row passes of _robust/, for one grouping factor and independent errors.
#include "rows.h"

BEGIN_KERNELS

inline Lanes absolute(Lanes v) { return v < Lanes{} ? -v : v; }
inline Lanes at_most(Lanes v, Lanes ceiling) { return v > ceiling ? ceiling : v; }
inline Lanes clipped(Lanes v, Lanes edge) { return v < -edge ? -edge : at_most(v, edge); }
template <class Mask>
inline std::uint64_t bits(Mask mask) {
#if defined(__x86_64__)
  return __builtin_ia32_movmskpd256((Lanes)mask);
#else
  return (mask[0] & 1) | (mask[1] & 2) | (mask[2] & 4) | (mask[3] & 8);
#endif
}

// Several vectors of the table, side by side in one tile.
template <std::size_t N>
void load_each(const Run &run, const Matrix &tile, const std::array<View, N> &vectors) {
  for (std::size_t k = 0; k < N; ++k) run.load(tile, k, vectors[k]);
}

// residuals of clipping.py.
void residuals(const Call &call, Scratch &scratch) {
  const auto [xs, zs, ys, weights, frequencies, precisions, ends, coefs, cov_factor, all_effects,
              all_roots, marginals, structurals, values, spreads] = call.arrays<15>();
  const Matrix x(scratch, xs.shape[1], TILE), z(scratch, zs.shape[1], TILE),
      given(scratch, 4, TILE);
  const Matrix coef = shared(scratch, coefs), factor = shared(scratch, cov_factor);
  const Matrix effects = room_for(scratch, all_effects), root = room_for(scratch, all_roots);
  const Matrix loadings(scratch, factor.columns, TILE), reach(scratch, factor.columns, TILE),
      out(scratch, 4, TILE);
  for (Size g = call.start; g < call.stop; ++g) {
    broadcast(effects, all_effects, g), broadcast(root, all_roots, g);
    for (Run run(ends, g); run; ++run) {
      run.load(x, 0, xs), run.load(z, 0, zs),
          load_each<4>(run, given, {ys, weights, frequencies, precisions});
      multiply(out.block(0, 0, 1, run.vectors()), coef.t(), run.of(x));
      multiply(run.of(loadings), factor.t(), run.of(z));
      multiply(run.of(reach), root, run.of(loadings));
      for (Size k = 0; k < run.vectors(); ++k) {
        Lanes fitted = out(0, k), variance{};
        for (Size j = 0; j < loadings.rows; ++j) {
          fitted += loadings(j, k) * effects(j, 0), variance += reach(j, k) * reach(j, k);
        }
        const Lanes hat = given(1, k) / at_least(given(2, k), 1) * variance;
        out(1, k) = fitted, out(2, k) = given(0, k) - fitted;
        out(3, k) = roots(at_least(1 - hat, 1e-12) / at_least(given(3, k), 1e-300));
      }
      run.store(marginals, out, 0), run.store(structurals, out, 1);
      run.store(values, out, 2), run.store(spreads, out, 3);
    }
  }
}

// _reweighted_sums of clipping.py.
void reweighted_sums(const Call &call, Scratch &scratch) {
  const auto [zs, cov_factor, values, spreads, weights, ends, limit, width, out] = call.arrays<9>();
  const Size size = cov_factor.shape[1];
  const Matrix z(scratch, zs.shape[1], TILE), factor = shared(scratch, cov_factor);
  require(*width == size + 1);
  const Matrix left(scratch, size, TILE), right(scratch, size + 1, TILE), given(scratch, 3, TILE);
  const Matrix sums(scratch, size, size + 1);
  for (Size g = call.start; g < call.stop; ++g) {
    std::fill_n(sums.data, size * (size + 1), Lanes{});
    for (Run run(ends, g); run; ++run) {
      run.load(z, 0, zs), load_each<3>(run, given, {values, spreads, weights});
      multiply(run.of(left), factor.t(), run.of(z));
      for (Size k = 0; k < run.vectors(); ++k) {
        const Lanes value = given(0, k), edge = *limit * at_least(given(1, k), 1e-300),
                    weight = given(2, k);
        const Lanes huber = weight * at_most(edge / (absolute(value) + 1e-150), all(1));
        for (Size j = 0; j < size; ++j) right(j, k) = left(j, k) * huber;
        right(size, k) = weight * clipped(value, edge);
      }
      multiply<ADD>(sums, run.of(left), run.of(right).t());
    }
    store_totals(out, g, sums);
  }
}

// shift_effects of clipping.py.
void shifted(const Call &call, Scratch &scratch) {
  const auto [zs, fitteds, ys, ends, all_changes, structurals, values] = call.arrays<7>();
  const Matrix z(scratch, zs.shape[1], TILE), given(scratch, 2, TILE);
  const Matrix change = room_for(scratch, all_changes);
  for (Size g = call.start; g < call.stop; ++g) {
    broadcast(change, all_changes, g);
    for (Run run(ends, g); run; ++run) {
      run.load(z, 0, zs), load_each<2>(run, given, {fitteds, ys});
      for (Size k = 0; k < run.vectors(); ++k) {
        for (Size j = 0; j < z.rows; ++j) given(0, k) += z(j, k) * change(j, 0);
        given(1, k) -= given(0, k);
      }
      run.store(structurals, given, 0), run.store(values, given, 1);
    }
  }
}

// _corrected_sums of cleaning.py. Z' W has three columns: for y*, and for the pair.
void corrected_sums(const Call &call, Scratch &scratch) {
  const auto [xs, zs, ys, fitteds, marginals, values, spreads, weights, frequencies, precisions,
              ends, c, scale, gross, certain, width, with_z, with_x, squares, lost] =
      call.arrays<20>();
  require(*width == 3);
  const Matrix x(scratch, xs.shape[1], TILE), z(scratch, zs.shape[1], TILE),
      given(scratch, 8, TILE);
  const Matrix solved(scratch, 3, TILE), z_sums(scratch, z.rows, 3), x_sums(scratch, x.rows, 1);
  Lanes own_squares{}, own_lost{};
  for (Size g = call.start; g < call.stop; ++g) {
    std::fill_n(z_sums.data, z.rows * 3, Lanes{});
    for (Run run(ends, g); run; ++run) {
      run.load(x, 0, xs), run.load(z, 0, zs);
      load_each<8>(run, given,
                   {ys, fitteds, marginals, values, spreads, weights, frequencies, precisions});
      for (Size k = 0; k < run.vectors(); ++k) {
        const Lanes value = given(3, k), spread = at_least(given(4, k), 1e-300),
                    weight = given(5, k);
        const Lanes precision = given(7, k), kept = clipped(value, *c * *scale * spread),
                    cut = value - kept;
        const Lanes size = absolute(kept / spread + cut * spread * precision);
        const Lanes good =
            cut * at_most(at_least((*certain - size / *scale) / (*certain - *gross), 0), all(1));
        const Lanes corrected = cut != Lanes{} ? given(1, k) + kept : given(0, k),
                    marginal = corrected - given(2, k);
        solved(0, k) = weight * corrected, solved(1, k) = weight * (marginal + good),
                  solved(2, k) = weight * marginal;
        own_squares += solved(0, k) * corrected;
        own_lost += good * (solved(1, k) + solved(2, k));
        own_lost +=
            *scale * *scale * (given(6, k) * precision - weight) * given(4, k) * given(4, k);
      }
      multiply<ADD>(z_sums, run.of(z), run.of(solved).t());
      multiply<ADD>(x_sums, run.of(x), solved.block(0, 0, 1, run.vectors()).t());
    }
    store_totals(with_z, g, z_sums);
  }
  for (Size j = 0; j < x.rows; ++j) with_x(j) += total(x_sums(j, 0));
  *squares += total(own_squares), *lost += total(own_lost);
}

// The sum or the largest of each row's squared scores: Distance of leverage.py.
void distances(const Call &call, Scratch &) {
  const auto [values, sources, centre, scale, largest, out] = call.arrays<6>();
  constexpr Size BLOCK = 2048;
  for (Size start = call.start; start < call.stop; start += BLOCK) {
    const Size count = std::min(BLOCK, call.stop - start), gap = values.step[0];
    double *__restrict totals = &out(start);
    std::fill_n(totals, count, 0.0);
    for (Size j = 0; j < sources.shape[0]; ++j) {
      const double *column = &values(start, sources.index(j)), middle = centre(j),
                   unit = 1 / scale(j);
      const bool takes_largest = *largest;
      for (Size i = 0; i < count; ++i) {
        const double score = (column[i * gap] - middle) * unit, square = score * score;
        totals[i] = takes_largest ? (square > totals[i] ? square : totals[i]) : totals[i] + square;
      }
    }
  }
}

// RestoredData.at of restored.py.
void whitened_pair(const Call &call, Scratch &scratch) {
  const auto [whiteners, pairs, white_pairs, signed_squares] = call.arrays<4>();
  require(pairs.shape[2] == 2);
  const Matrix whitener = room_for(scratch, whiteners), pair = room_for(scratch, pairs),
               white = room_for(scratch, pairs);
  Lanes squares{};
  for (Groups groups(call); groups; ++groups) {
    groups.load(whitener, whiteners), groups.load(pair, pairs);
    multiply<LOWER_LEFT>(white, whitener, pair);
    for (Size i = 0; i < white.rows; ++i)
      squares += (white(i, 0) - white(i, 1)) * (white(i, 0) + white(i, 1));
    groups.store(white_pairs, white);
  }
  *signed_squares += total(squares);
}

// _scatter_of of restored.py.
void signed_scores(const Call &call, Scratch &scratch) {
  const auto [pairs, zs, all_signed, all_scores, sum] = call.arrays<5>();
  require(pairs.shape[2] == 2);
  const Matrix pair = room_for(scratch, pairs), z = room_for(scratch, zs);
  const Matrix scores = room_for(scratch, all_scores), with_signs = room_for(scratch, all_signed);
  const Matrix squares(scratch, z.columns, z.columns);
  for (Groups groups(call); groups; ++groups) {
    groups.load(pair, pairs), groups.load(z, zs);
    multiply(scores, pair.t(), z);
    for (Size j = 0; j < scores.columns; ++j)
      with_signs(0, j) = scores(0, j), with_signs(1, j) = -scores(1, j);
    multiply<ADD | SYMMETRIC>(squares, with_signs.t(), scores);
    groups.store(all_signed, with_signs), groups.store(all_scores, scores);
  }
  add_symmetric(sum, squares);
}

// Counts the values below a range and keeps those inside it, for as long as there is room. Unless
// the centre is NaN, their distances from it stand in for them.
void between(const Call &call, Scratch &) {
  const auto [values, centre, low, high, room, inside, n_below, n_inside] = call.arrays<8>();
  const Size last = inside.shape[0] - 1, gap = values.step[0], length = values.shape[0];
  const bool is_distance = !std::isnan(*centre);
  const double from = *low, to = *high, middle = *centre;
  require(last >= 0);
  Size below = 0, kept = 0;
  constexpr Size BLOCK = 64;
  for (Size start = 0; start < length; start += BLOCK) {
    const Size count = std::min(BLOCK, length - start);
    double block[BLOCK];
    std::uint64_t lower = 0, within = 0;
    const double *next = &values(start);
    if (gap != 1 || count < BLOCK) {
      for (Size i = 0; i < BLOCK; ++i) block[i] = i < count ? next[i * gap] : NAN;
      next = block;
    }
    for (Size i = 0; i < BLOCK; i += LANES) {
      const Lanes value = is_distance ? absolute(read(next + i) - middle) : read(next + i);
      write(block + i, value);
      lower |= bits(value < from) << i, within |= bits((value >= from) & (value <= to)) << i;
    }
    below += __builtin_popcountll(lower);
    for (; within; within &= within - 1)
      inside.data[std::min(kept++, last)] = block[__builtin_ctzll(within)];
  }
  *n_below = below, *n_inside = kept;
}

END_KERNELS

const Kernel clipping_kernels[] = {
    {"residuals", "np nq n n n n #g[n p qk gk gkk -> n n n n", residuals},
    {"reweighted_sums", "nq qk n n n #g[n . =w -> gkw", reweighted_sums},
    {"shifted", "nq n n #g[n gq -> n n", shifted},
    {"corrected_sums", "np nq n n n n n n n n #g[n . . . . =w -> gqw +p + +", corrected_sums},
    {"distances", "gs #j<s j j . -> g", distances},
    {"whitened_pair", "grr grw -> grw +", whitened_pair},
    {"signed_scores", "grw grq -> gwq gwq +qq", signed_scores},
    {"between", "n . . . =k -> k # #", between},
    {},
};
