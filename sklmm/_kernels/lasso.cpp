// Penalty.profile of _solvers/penalty.py with the solve_lasso that it calls, step for step.
#include "lanes.h"

BEGIN_KERNELS

constexpr int MOST_ALTERNATIONS = 200;
constexpr double SIGMA_TOLERANCE = 1e-11, MOST_SHRINKAGE = 1e-3;

inline double sign_of(double value) { return (value > 0) - (value < 0); }

double solve_sigma(double n, double slope, double squares) {
  double sigma = std::sqrt(squares / n);
  for (int k = 0; slope && k < MOST_ALTERNATIONS; ++k) {
    const double step =
        (n + slope * sigma - squares / (sigma * sigma)) / (2 * n / sigma + 3 * slope);
    sigma -= step;
    if (step < 1e-8 * sigma) break;
  }
  return sigma;
}

class Lasso {
 public:
  const Size size;
  Size count = 0;  // of the active coefficients
  bool has_failed = false;

  Lasso(const Call &call, Scratch &scratch)
      : size(call.views[1].shape[0]),
        information_(call.views[0]),
        weights_(call.views[1]),
        coef_(call.views[6]),
        active_(call.views[7]),
        root_(call.views[8]),
        chosen_(scratch.zeros<bool>(size)) {
    for (double **each : {&sign_, &goal_, &direction_}) *each = scratch.zeros<double>(size);
  }

  void solve(double sigma2) {
    for (Size j = 0; j < size; ++j)
      sign_[j] = sign_of(coef_(j)), chosen_[j] = coef_(j) != 0 || weights_(j) == 0;
    for (Size turn = 0; turn < 20 * size + 20 && factor(); ++turn) {
      for (Size i = 0; i < count; ++i)
        goal_[i] = target(at(i)) - weights_(at(i)) * sigma2 * sign_[at(i)];
      solve_root(goal_);
      if (stops_at_a_zero()) continue;
      for (Size i = 0; i < count; ++i) coef_(at(i)) = goal_[i];
      const Size worst = worst_zero(sigma2 * (1 + 1e-9), 1e-12);
      if (worst < 0) break;
      chosen_[worst] = true, sign_[worst] = sign_of(gradient(worst));
    }
  }

  double residual_squares() const {
    double sum = information_(size, size);
    for (Size j = 0; j < size; ++j) sum -= coef_(j) ? coef_(j) * (target(j) + gradient(j)) : 0;
    return std::max(sum, 1e-14 * information_(size, size));
  }

  // The zero coefficient whose gradient most exceeds its penalty, or -1.
  Size worst_zero(double price, double slack) const {
    Size worst = -1;
    double most = 0;
    for (Size j = 0; j < size; ++j) {
      if (chosen_[j]) continue;
      const double excess =
          std::abs(gradient(j)) - weights_(j) * price - slack * std::abs(target(j));
      if (excess > most) most = excess, worst = j;
    }
    return worst;
  }

  // Follows the signed segment from "start" to the best sigma on it. Returns whether every sign
  // held.
  bool settle(double n, double slope, double start, double squares, double &sigma) {
    for (Size i = 0; i < count; ++i)
      direction_[i] = goal_[i] = weights_(at(i)) * sign_of(coef_(at(i)));
    solve_root(direction_);
    double fastest = 0, slowest = 0;
    for (Size i = 0; i < count; ++i) {
      direction_[i] *= start * start;
      const double rate = goal_[i] ? direction_[i] / coef_(at(i)) : 0;
      fastest = std::max(fastest, rate), slowest = std::min(slowest, rate);
    }
    const double growth = dot(goal_, direction_, count) * start * start;
    for (int k = 0; k < MOST_ALTERNATIONS; ++k) {
      const double change = (sigma / start) * (sigma / start) - 1, before = sigma;
      if (!(change * fastest < 1 && change * slowest < 1)) return false;
      sigma = solve_sigma(
          n, slope, std::max(squares + growth * change * (change + 2), MOST_SHRINKAGE * squares));
      if (std::abs(sigma - before) < SIGMA_TOLERANCE * sigma) break;
    }
    for (Size i = 0; i < count; ++i)
      coef_(at(i)) -= direction_[i] * ((sigma / start) * (sigma / start) - 1);
    return true;
  }

 private:
  const View information_, weights_, coef_, active_, root_;
  bool *const chosen_;
  double *sign_, *goal_, *direction_;

  Size at(Size i) const { return active_.index(i); }
  double target(Size j) const { return information_(size, j); }
  double gradient(Size j) const {
    double sum = target(j);
    for (Size k = 0; k < size; ++k) sum -= information_(j, k) * coef_(k);
    return sum;
  }

  // cholesky_of_gram, on the chosen columns.
  bool factor() {
    count = 0;
    for (Size j = 0; j < size; ++j) {
      if (chosen_[j]) active_.index(count++) = j;
    }
    for (double ridge : {1e-14, 1e-12, 1e-10, 1e-7, 1e-4, 1e-1, 1e2}) {
      if (factor(ridge)) return true;
    }
    return !(has_failed = true);
  }

  bool factor(double ridge) {
    for (Size i = 0; i < count; ++i) {
      double *row = &root_(i, 0);
      for (Size j = 0; j < i; ++j)
        row[j] = (information_(at(i), at(j)) - dot(row, &root_(j, 0), j)) / root_(j, j);
      const double pivot =
          std::max(information_(at(i), at(i)), 1e-300) * (1 + ridge) - dot(row, row, i);
      if (!(pivot > 0)) return false;
      std::fill(row + i, row + count, 0.0);
      row[i] = std::sqrt(pivot);
    }
    return true;
  }

  void solve_root(double *values) const {
    for (Size i = 0; i < count; ++i)
      values[i] = (values[i] - dot(&root_(i, 0), values, i)) / root_(i, i);
    for (Size i = count; i--;) take_away(values, values[i] /= root_(i, i), &root_(i, 0), i);
  }

  // Moves towards the goal as far as the first change of sign, if there is one.
  bool stops_at_a_zero() {
    Size first = -1;
    double reach = 0;
    for (Size i = 0; i < count; ++i) {
      if (!(goal_[i] * sign_[at(i)] < 0 && weights_(at(i)) > 0)) continue;
      const double own = coef_(at(i)) / (coef_(at(i)) - goal_[i]);
      if (first < 0 || own < reach) first = at(i), reach = own;
    }
    if (first < 0) return false;
    for (Size i = 0; i < count; ++i) coef_(at(i)) += reach * (goal_[i] - coef_(at(i)));
    coef_(first) = 0, chosen_[first] = false;
    return true;
  }
};

// The count of active coefficients is -1 if the information is not positive semi-definite.
void profile(const Call &call, Scratch &scratch) {
  const auto [information, weights, given, n, slope, first_sigma, coef, active, root, count, best] =
      call.arrays<11>();
  require(information.shape[0] == weights.shape[0] + 1);
  Lasso lasso(call, scratch);
  bool is_penalized = false;
  for (Size j = 0; j < lasso.size; ++j) coef(j) = given(j), is_penalized |= weights(j) != 0;
  double sigma = *first_sigma;
  for (int k = 0; k < MOST_ALTERNATIONS; ++k) {
    const double start = sigma;
    lasso.solve(start * start);
    const double squares = lasso.residual_squares();
    sigma = solve_sigma(*n, *slope, squares);
    if (!is_penalized || lasso.has_failed) break;
    if (!lasso.settle(*n, *slope, start, squares, sigma)) continue;
    if (std::abs(sigma - start) < 10 * SIGMA_TOLERANCE * sigma ||
        lasso.worst_zero(sigma * sigma, 0) < 0)
      break;
  }
  *count = lasso.has_failed ? -1 : lasso.count, *best = sigma;
}

END_KERNELS

const Kernel lasso_kernels[] = {
    {"profile", "mm p p . . . -> p #p pp # +", profile},
    {},
};
