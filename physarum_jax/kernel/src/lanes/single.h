// A value and a truth for a single instance, with the operators that a vector of them has.
// A vector of one element would serve, but GCC keeps those out of the floating-point registers.
#pragma once

#include "lanes/common.h"

namespace physarum {

template <class Number>
struct Single {
  using T = Number;
  static constexpr int kWidth = 1;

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
    // clang-format off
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
  // clang-format on

  static V all(T value) { return value; }
  static V max(V a, V b) { return a.value > b.value ? a.value : b.value; }
  static V min(V a, V b) { return a.value < b.value ? a.value : b.value; }
  static V sign(V v) { return v.value < 0 ? T(-1) : T(1); }
  static bool any(Mask mask) { return mask.set; }
};

}  // namespace physarum
