// The passes over the levels of several factors, in _model/links.py and _model/factor_data.py.
#include "lanes.h"

BEGIN_KERNELS

// NestedLinks.eliminate.
void nested_elimination(const Call &call, Scratch &scratch) {
  const auto [count, effects, all_links, all_roots, all_values, squares, linked] = call.arrays<7>();
  const Matrix links = room_for(scratch, all_links), root = room_for(scratch, all_roots),
               spread(scratch, links.rows, root.rows), values = room_for(scratch, all_values),
               half(scratch, root.rows, values.columns),
               pulled(scratch, links.rows, values.columns),
               sums(scratch, values.columns, values.columns);
  for (Groups groups(call); groups; ++groups) {
    groups.load(links, all_links), groups.load(root, all_roots), groups.load(values, all_values);
    multiply(half, root, values), multiply(spread, links, root.t());
    multiply<ADD | SYMMETRIC>(sums, half.t(), half);
    multiply(pulled, spread, half);
    for (Size lane = 0; lane < std::min(LANES, groups.stop - groups.first); ++lane) {
      for (Size a = 0; a < pulled.rows; ++a) {
        double *row = &linked(effects.index(groups.first + lane, a), 0);
        for (Size j = 0; j < pulled.columns; ++j) row[j] += pulled(a, j)[lane];
      }
    }
  }
  add_symmetric(squares, sums);
}

// NestedLinks.substitute.
void nested_substitution(const Call &call, Scratch &scratch) {
  const auto [outer, effects, all_links, matrices, all_values, out] = call.arrays<6>();
  const Matrix links = room_for(scratch, all_links), matrix = room_for(scratch, matrices),
               values = room_for(scratch, all_values), result = room_for(scratch, out),
               gathered(scratch, links.rows, values.columns);
  for (Groups groups(call); groups; ++groups) {
    groups.load(links, all_links), groups.load(matrix, matrices), groups.load(values, all_values);
    for (Size a = 0; a < gathered.rows; ++a) {
      Size at[LANES];
      for (Size lane = 0; lane < LANES; ++lane)
        at[lane] = effects.index(std::min(groups.first + lane, groups.stop - 1), a);
      for (Size j = 0; j < gathered.columns; ++j)
        gathered(a, j) = Lanes{outer(at[0], j), outer(at[1], j), outer(at[2], j), outer(at[3], j)};
    }
    multiply<SUBTRACT>(values, links.t(), gathered);
    multiply(result, matrix, values);
    groups.store(out, result);
  }
}

// _square_root_form.
void square_root_form(const Call &call, Scratch &scratch) {
  const auto [information, cross, floors, all_z, all_d] = call.arrays<5>();
  const Matrix z = room_for(scratch, information), d = room_for(scratch, cross),
               floor = room_for(scratch, floors);
  for (Groups groups(call); groups; ++groups) {
    groups.load(z, information), groups.load(d, cross), groups.load(floor, floors);
    for (Size j = 0; j < z.rows; ++j) {
      for (Size k = 0; k < j; ++k) {
        for (Size c = j; c < z.columns; ++c) z(j, c) -= z(k, j) * z(k, c);
        for (Size c = 0; c < d.columns; ++c) d(j, c) -= z(k, j) * d(k, c);
      }
      const auto is_alive = z(j, j) > floor(j, 0);
      const Lanes scale = is_alive ? 1 / roots(is_alive ? z(j, j) : all(1)) : Lanes{};
      for (Size c = 0; c < z.columns; ++c) z(j, c) = c < j ? Lanes{} : z(j, c) * scale;
      for (Size c = 0; c < d.columns; ++c) d(j, c) *= scale;
    }
    groups.store(all_z, z), groups.store(all_d, d);
  }
}

END_KERNELS

const Kernel nested_kernels[] = {
    {"nested_elimination", "=o #gw<o gwq grq gqm -> +mm +om", nested_elimination},
    {"nested_substitution", "om #gw<o gwq gqq gqm -> gqm", nested_substitution},
    {"square_root_form", "gqq gqm gq -> gqq gqm", square_root_form},
    {},
};
