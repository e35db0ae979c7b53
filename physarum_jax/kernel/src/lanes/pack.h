// Several vectors that go through a sweep together, so that it looks up each index once for all.
#pragma once

namespace physarum {

template <class V, int Count>
struct Pack {
  V parts[Count];

  template <class Part>
  static Pack of(Part part) {
    Pack out;
#pragma GCC unroll 8
    for (int k = 0; k < Count; ++k) out.parts[k] = part(k);
    return out;
  }

  V& operator[](int k) { return parts[k]; }
  const V& operator[](int k) const { return parts[k]; }
  friend Pack operator+(const Pack& a, const Pack& b) {
    return of([&](int k) { return a[k] + b[k]; });
  }
  friend Pack operator-(const Pack& a, const Pack& b) {
    return of([&](int k) { return a[k] - b[k]; });
  }
  friend Pack operator*(const Pack& a, V b) {
    return of([&](int k) { return a[k] * b; });
  }
  friend Pack operator*(V a, const Pack& b) { return b * a; }
  void operator+=(const Pack& other) { *this = *this + other; }
  void operator-=(const Pack& other) { *this = *this - other; }
};

// How many blocks of commodities a circuit takes at once.
template <class Circuit>
constexpr int kPack = 1;

}  // namespace physarum
