// The built-in schedules and responses. schedules.py and responses.py define them.
#pragma once

#include "call.h"
#include "lanes.h"

namespace physarum {

// The growth rate r(t, s) of every edge, from a table with one row per parameter.
template <class L>
class Growth {
  PHYSARUM_LANES(L);

 public:
  explicit Growth(const Call<T>& call)
      : law_(Law(call.options.law)), m_(call.options.m), rows_(call.parameters.size / m_),
        directed_(call.options.directed), zero_stress_(call.thresholds.zero_stress), now_(m_) {}

  bool varies() const { return law_ != kConstant && law_ < kPower; }

  // Moves to time t of a step that began at `start`, which decides the side of any break.
  void at(const V* table, V start, V t) {
    use(table);
    if (varies())
      for (int e = 0; e < m_; ++e) now_[e] = reactivity(table + e, start, t);
  }

  // Holds each reactivity at its mean over [t, t + h].
  void average(const V* table, V t, V h) {
    use(table);
    if (varies())
      for (int e = 0; e < m_; ++e) now_[e] = mean(table + e, t, h);
  }

  void rate(const V* slope, V* __restrict out) const {
    if (law_ >= kPower)
      for (int e = 0; e < m_; ++e) out[e] = response(e, L::abs(slope[e])).value - 1;
    else
      for (int e = 0; e < m_; ++e) out[e] = reactivity_[e] * (stress(slope[e]) - 1);
  }

  // dr/ds
  V gain(int e, V slope) const {
    if (law_ >= kPower) return L::sign(slope) * response(e, L::abs(slope)).derivative;
    return directed_ ? reactivity_[e] : reactivity_[e] * L::sign(slope);
  }

  // dr/dt
  V drift(int e, V t, V slope) const {
    const V* p = table_ + e;
    V change{};
    if (law_ == kRamp) change = t < p[2 * m_] ? (p[m_] - p[0]) / p[2 * m_] : V{};
    if (law_ == kDecay) change = (p[m_] - p[0]) * p[2 * m_] * L::exp(-p[2 * m_] * t);
    if (law_ == kWaves)
      for (const V* wave = p + m_; wave < p + rows_ * m_; wave += 3 * m_)
        change += p[0] * wave[0] * wave[m_] * (2 * L::kPi) *
                  L::sin_turns(wave[m_] * t + wave[2 * m_] + T(0.25));
    return change * (stress(slope) - 1);
  }

  // The first time after t at which the schedule jumps or bends.
  V next_break(const V* table, V t) const {
    const int from = law_ == kRamp ? 2 : law_ == kPiecewise ? pieces() : rows_;
    V next = L::all(L::kInfinity);
    for (int k = from * m_; k < rows_ * m_; ++k) next = table[k] > t ? L::min(next, table[k]) : next;
    return next;
  }

  V stress(V slope) const { return directed_ ? slope : L::abs(slope); }

 private:
  struct Response { V value, derivative; };

  int pieces() const { return (rows_ + 1) / 2; }

  void use(const V* table) {
    table_ = table;
    reactivity_ = varies() ? now_.data() : table;
  }

  V reactivity(const V* p, V start, V t) const {
    if (law_ == kRamp) return p[0] + (p[m_] - p[0]) * L::min(t / p[2 * m_], L::all(1));
    if (law_ == kDecay) return p[m_] + (p[0] - p[m_]) * L::exp(-p[2 * m_] * t);
    if (law_ == kPiecewise) {
      V value = p[0];
      for (int k = 1; k < pieces(); ++k)
        value = start >= p[(pieces() + k - 1) * m_] ? p[k * m_] : value;
      return value;
    }
    V sum = L::all(1);
    for (const V* wave = p + m_; wave < p + rows_ * m_; wave += 3 * m_)
      sum += wave[0] * L::sin_turns(wave[m_] * t + wave[2 * m_]);
    return p[0] * sum;
  }

  V mean(const V* p, V t, V h) const {
    if (law_ == kRamp) {
      const V rising = L::min(L::max(p[2 * m_] - t, V{}), h);
      return p[m_] + (reactivity(p, t, t + rising / 2) - p[m_]) * (rising / h);
    }
    if (law_ == kDecay) {
      const V z = p[2 * m_] * h;
      const V share = z > T(1e-2) ? (1 - L::exp(-z)) / z : 1 - z / 2 * (1 - z / 3 * (1 - z / 4));
      return p[m_] + (reactivity(p, t, t) - p[m_]) * share;
    }
    if (law_ == kPiecewise) {
      V sum{}, covered{};
      for (int k = 0; k < pieces(); ++k) {
        const V until = k + 1 < pieces() ? L::min(L::max(p[(pieces() + k) * m_] - t, V{}), h) : h;
        sum += p[k * m_] * (until - covered);
        covered = until;
      }
      return sum / h;
    }
    V sum = L::all(1);
    for (const V* wave = p + m_; wave < p + rows_ * m_; wave += 3 * m_) {
      const V half = wave[m_] * h / 2;
      const V damping = half > 0 ? L::sin_turns(half) / (2 * L::kPi * half) : L::all(1);
      sum += wave[0] * damping * L::sin_turns(wave[m_] * t + half + wave[2 * m_]);
    }
    return p[0] * sum;
  }

  Response response(int e, V y) const {
    const V mu = table_[e];
    const Mask zero = y < zero_stress_;
    const V power = zero ? V{} : L::exp(mu * L::log(y)), derivative = zero ? V{} : mu * power / y;
    if (law_ == kPower) return {power, derivative};
    const V alpha = table_[m_ + e], inverse = 1 / (1 + alpha * power);
    return {(1 + alpha) * power * inverse, (1 + alpha) * derivative * inverse * inverse};
  }

  const Law law_;
  const int m_, rows_;
  const bool directed_;
  const T zero_stress_;
  std::vector<V> now_;
  const V *table_ = nullptr, *reactivity_ = nullptr;
};

}  // namespace physarum
