// The row pass of a binomial response with the logit link, which is mostly exp and log.
#include "lanes.h"

BEGIN_KERNELS

typedef std::uint64_t Bits __attribute__((vector_size(32)));

// exp(x) for x from -700 to 0, as a power of 2 times Taylor's series about the nearest such power.
inline Lanes exponential(Lanes x) {
  constexpr double ROUNDER = 0x1.8p52;  // a sum with it holds a whole number in its lowest bits
  const Lanes shifted = x * 0x1.71547652b82fep0 + ROUNDER, power = shifted - ROUNDER;
  const Lanes rest = x - power * 0x1.62e42fee00000p-1 - power * 0x1.a39ef35793c76p-33;  // log 2
  Lanes sum = all(1);
#pragma GCC unroll 13
  for (int k = 13; k; --k) sum = 1 + sum * (rest * (1.0 / k));
  return (Lanes)((Bits)sum + ((Bits)shifted << 52));
}

// log(1 + x) for x from 0 to 1, as 2 atanh(x / (2 + x)).
inline Lanes log_one_plus(Lanes x) {
  const Lanes ratio = x / (2 + x), square = ratio * ratio;
  Lanes sum{};
#pragma GCC unroll 17
  for (int k = 33; k > 0; k -= 2) sum = 2.0 / k + sum * square;
  return ratio * sum;
}

// Up to four adjacent rows.
struct FourRows {
  Size first, count;

  Lanes load(const View &from) const {
    if (count == LANES && from.step[0] == 1) return read(&from(first));
    Lanes values{};
    for (Size lane = 0; lane < count; ++lane) values[lane] = from(first + lane);
    return values;
  }
  void store(const View &to, Lanes values) const {
    if (count == LANES) return write(&to(first), values);
    for (Size lane = 0; lane < count; ++lane) to(first + lane) = values[lane];
  }
};

// Binomial.terms of _families/distributions.py.
void logistic_terms(const Call &call, Scratch &) {
  const auto [ys, all_trials, etas, loglik, score, weight, weight_slope] = call.arrays<7>();
  for (Size i = call.start; i < call.stop; i += LANES) {
    const FourRows rows{i, std::min(LANES, call.stop - i)};
    const Lanes eta = rows.load(etas), trials = rows.load(all_trials),
                failures = trials - rows.load(ys);
    const auto is_likely = eta > 0;
    const Lanes odds = exponential(at_least(is_likely ? -eta : eta, -700));  // of the rarer outcome
    const Lanes likelier = 1 / (1 + odds), rarer = odds * likelier;
    const Lanes rest = is_likely ? rarer : likelier, curvature = trials * rarer * likelier;
    rows.store(loglik,
               trials * ((is_likely ? Lanes{} : eta) - log_one_plus(odds)) - failures * eta);
    rows.store(score, trials * rest - failures);
    rows.store(weight, curvature);
    rows.store(weight_slope, curvature * (2 * rest - 1));
  }
}

END_KERNELS

const Kernel logistic_kernels[] = {
    {"logistic_terms", "g g g -> g g g g", logistic_terms},
    {},
};
