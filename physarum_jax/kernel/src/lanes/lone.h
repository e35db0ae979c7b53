// The arithmetic of lanes.h for a single lane, which rounds exactly as each of several does.
// A vector of one element would serve, but GCC keeps those out of the floating-point registers.
#pragma once

#include <cstring>

#include "lanes/lanes.h"

namespace physarum {

template <class Real>
struct Lone {
  using T = Real;
  using Wide = Lanes<T, kVectorBytes>;
  static constexpr int kWidth = 1;
  static constexpr T kEpsilon = Wide::kEpsilon, kInfinity = Wide::kInfinity, kNaN = Wide::kNaN,
                     kPi = Wide::kPi, kLn2 = Wide::kLn2, kRounder = Wide::kRounder;

  struct Mask {
    bool set;
    explicit operator bool() const { return set; }
    bool& operator[](int) { return set; }
    bool operator[](int) const { return set; }
    Mask operator~() const { return {!set}; }
    Mask operator&(Mask other) const { return {bool(set & other.set)}; }
    Mask operator|(Mask other) const { return {bool(set | other.set)}; }
    void operator&=(Mask other) { set &= other.set; }
    void operator|=(Mask other) { set |= other.set; }
  };

  struct V {
    T value;
    V() = default;
    V(T value) : value(value) {}
    T& operator[](int) { return value; }
    T operator[](int) const { return value; }
    V operator-() const { return -value; }
#define PHYSARUM_ARITHMETIC(op) \
  friend V operator op(V a, V b) { return a.value op b.value; } \
  V& operator op##=(V other) { return *this = *this op other; }
#define PHYSARUM_COMPARISON(op) \
  friend Mask operator op(V a, V b) { return {a.value op b.value}; }
    PHYSARUM_ARITHMETIC(+) PHYSARUM_ARITHMETIC(-) PHYSARUM_ARITHMETIC(*) PHYSARUM_ARITHMETIC(/)
    PHYSARUM_COMPARISON(<) PHYSARUM_COMPARISON(<=) PHYSARUM_COMPARISON(==)
    PHYSARUM_COMPARISON(>) PHYSARUM_COMPARISON(>=) PHYSARUM_COMPARISON(!=)
#undef PHYSARUM_ARITHMETIC
#undef PHYSARUM_COMPARISON
  };

  static V all(T value) { return value; }
  static V abs(V v) { return std::abs(v.value); }
  static V max(V a, V b) { return a.value > b.value ? a.value : b.value; }
  static V min(V a, V b) { return a.value < b.value ? a.value : b.value; }
  static V sign(V v) { return v.value < 0 ? T(-1) : T(1); }
  static Mask finite(V v) { return abs(v) < kInfinity; }
  static bool any(Mask mask) { return mask.set; }
  static V sqrt(V v) { return std::sqrt(v.value); }
  static V exp(V v) { return Wide::exp(Wide::all(v.value))[0]; }
  static V log(V v) { return Wide::log(Wide::all(v.value))[0]; }
  static V round(V v) { return Wide::round(Wide::all(v.value))[0]; }
  static V remainder(V v, V k) { return Wide::remainder(Wide::all(v.value), Wide::all(k.value))[0]; }
  static V pow2(V k) { return small_pow2(min(k, T(Wide::kBias - 1))); }
  static V small_pow2(V k) { return Lanes<T, 16>::small_pow2(Lanes<T, 16>::all(k.value))[0]; }

  // Neighbouring values fill the vector that other instances would.
  static void exp(const V* in, V* out, int count) {
    int k = 0;
    for (typename Wide::V part; k + Wide::kWidth <= count; k += Wide::kWidth) {
      std::memcpy(&part, in + k, sizeof part);
      part = Wide::exp(part);
      std::memcpy(out + k, &part, sizeof part);
    }
    for (; k < count; ++k) out[k] = exp(in[k]);
  }
};

}  // namespace physarum
