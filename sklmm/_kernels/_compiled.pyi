"""The compiled kernels, for the type checker. Their shapes are in the C++ files' signatures."""

from typing import type_check_only

from .._typing import Array

@type_check_only
class Kernels:
    """The functions of the compiled module, which take their arguments by position."""

    def allow_threads(self, count: int) -> None: ...
    # stacks.cpp
    def product(self, left: Array, right: Array) -> Array: ...
    def summed(self, left: Array, right: Array) -> Array: ...
    def inverse_root(self, excess: Array) -> Array: ...
    def triangular(self, z: Array) -> tuple[Array, Array]: ...
    def pivoted_roots(
        self, zz: Array, tolerance: float, most: int
    ) -> tuple[Array, Array, Array]: ...
    def forward(self, z: Array, pivots: Array, scales: Array, cross: Array) -> Array: ...
    # marginal.cpp
    def whiten(
        self, z: Array, d: Array, factor: Array
    ) -> tuple[Array, Array, Array, Array, float]: ...
    def scores(
        self, z: Array, d: Array, coef: Array, sigma: float
    ) -> tuple[Array, Array, Array]: ...
    def leverages(self, z: Array, d: Array, inverse: Array) -> tuple[Array, Array]: ...
    def information_changes(
        self, z: Array, x: Array, factor: Array, rows: Array, columns: Array
    ) -> Array: ...
    def rises(self, z: Array, scores: Array, v: Array, h: Array) -> Array: ...
    # curvature.cpp
    def curvature(
        self,
        z: Array,
        d: Array,
        scores: Array,
        left: Array,
        right: Array,
        left2: Array,
        right2: Array,
        factor: Array,
        rows: Array,
        columns: Array,
    ) -> tuple[Array, Array]: ...
    wide_curvature = curvature
    single_curvature = curvature
    # large.cpp
    def lower_product(self, lower: Array, right: Array) -> Array: ...
    def whitened_gram(self, whitener: Array, d: Array) -> Array: ...
    def outer_squares(self, z: Array, columns: Array, sizes: Array) -> Array: ...
    def large_leverages(self, z: Array, d: Array, inverse: Array) -> Array: ...
    single_leverages = large_leverages
    def large_scores(self, z: Array, residuals: Array) -> tuple[Array, Array]: ...
    def diagonal_curvature(
        self,
        z: Array,
        d: Array,
        scores: Array,
        left: Array,
        right: Array,
        left2: Array,
        right2: Array,
        rows: Array,
    ) -> tuple[Array, Array]: ...
    single_diagonal_curvature = diagonal_curvature
    # lasso.cpp
    def profile(
        self, information: Array, weights: Array, coef: Array, n: float, slope: float, sigma: float
    ) -> tuple[Array, Array, Array, int, float]: ...
    # solvers.cpp
    def pivoted(
        self,
        factor: Array,
        z_gram: Array,
        weights: Array,
        negligible: float,
        zero: float,
        most: int,
    ) -> tuple[Array, int, Array, Array, int]: ...
    def coupling(
        self,
        with_coef: Array,
        root: Array,
        in_coef: Array,
        active: Array,
        scatter: Array,
        factor: Array,
        in_factor: Array,
        rows: Array,
        columns: Array,
        sigma: float,
        in_sigma: float,
        least: float,
        width: int,
    ) -> Array: ...
    def penalty_curvature(
        self,
        in_covariance: Array,
        weighted: Array,
        radial: Array,
        shares: Array,
        rows: Array,
        columns: Array,
    ) -> Array: ...
    def residual_squares(self, information: Array, coef: Array) -> float: ...
    def row_dots(self, left: Array, right: Array) -> Array: ...
    # rows.cpp
    def group_sums(
        self, z: Array, x: Array, y: Array, weight: Array, ends: Array, width: int
    ) -> tuple[Array, Array, Array]: ...
    def cross(self, left: Array, right: Array, ends: Array) -> Array: ...
    def apply(self, rows: Array, matrices: Array, ends: Array) -> Array: ...
    def design(self, values: Array, columns: Array, centre: Array, scale: Array) -> Array: ...
    def order_by(self, starts: Array, codes: Array) -> Array: ...
    def moments(
        self, values: Array, weight: Array, ends: Array, centre: Array, total: float
    ) -> tuple[Array, Array, Array]: ...
    # clipping.cpp
    def residuals(
        self,
        x: Array,
        z: Array,
        y: Array,
        weight: Array,
        frequency: Array,
        precision: Array,
        ends: Array,
        coef: Array,
        factor: Array,
        effects: Array,
        roots: Array,
    ) -> tuple[Array, Array, Array, Array]: ...
    def reweighted_sums(
        self,
        z: Array,
        factor: Array,
        values: Array,
        sds: Array,
        weight: Array,
        ends: Array,
        limit: float,
        width: int,
    ) -> Array: ...
    def shifted(
        self, z: Array, fitted: Array, y: Array, ends: Array, change: Array
    ) -> tuple[Array, Array]: ...
    def corrected_sums(
        self,
        x: Array,
        z: Array,
        y: Array,
        fitted: Array,
        fixed_part: Array,
        values: Array,
        sds: Array,
        weight: Array,
        frequency: Array,
        precision: Array,
        ends: Array,
        c: float,
        scale: float,
        gross: float,
        certain: float,
        width: int,
    ) -> tuple[Array, Array, float, float]: ...
    def distances(
        self, values: Array, columns: Array, centre: Array, scale: Array, largest: float
    ) -> Array: ...
    def whitened_pair(self, whitener: Array, pair: Array) -> tuple[Array, float]: ...
    def signed_scores(self, pair: Array, z: Array) -> tuple[Array, Array, Array]: ...
    def between(
        self, values: Array, centre: float, low: float, high: float, most: int
    ) -> tuple[Array, int, int]: ...
    def sparse_pattern(
        self,
        size: int,
        places: Array,
        n_starts: int,
        most_entries: int,
        most_steps: float,
        n_pairs: int,
    ) -> tuple[Array, Array, int, Array]: ...
    def sparse_factor(
        self, rows: Array, starts: Array, entries: Array, loadings: Array, weights: Array
    ) -> tuple[Array, float]: ...
    def sparse_solve(
        self, rows: Array, starts: Array, factor: Array, given: Array, order: Array
    ) -> Array: ...
    def sparse_row_products(
        self, rows: Array, starts: Array, factor: Array, entries: Array, left: Array
    ) -> Array: ...
    def scatter(self, size: int, places: Array, left: Array, values: Array) -> Array: ...
    def gather(self, effects: Array, places: Array, left: Array) -> Array: ...
    def logistic_terms(
        self, y: Array, trials: Array, eta: Array
    ) -> tuple[Array, Array, Array, Array]: ...
    def nested_elimination(
        self, count: int, effects: Array, links: Array, roots: Array, values: Array
    ) -> tuple[Array, Array]: ...
    def nested_substitution(
        self, outer: Array, effects: Array, links: Array, matrices: Array, values: Array
    ) -> Array: ...
    def square_root_form(
        self, information: Array, cross: Array, floors: Array
    ) -> tuple[Array, Array]: ...
