// A law's registers on a GPU, and the functions that its operations are made of.
// gpu/source.py prints its constants and routines as `run` and `set_constants`.
#pragma once

#include "device/call.h"
#include "laws/operations.h"

namespace physarum {

template <class Number>
struct DeviceFunctions {
  using T = Number;
  using V = T;
  using Signed = PHYSARUM_INTEGER;
  using Bits = unsigned PHYSARUM_INTEGER;

  template <class To, class From>
  static To as(From from) {
    To to;
    memcpy(&to, &from, sizeof to);
    return to;
  }
  template <class Scalar>
  static V each(V a, V b, Scalar scalar) {
    return scalar(a, b);
  }
  static V truth(bool value) { return value; }
  static V abs(V v) { return ::fabs(v); }
  static V sign(V v) { return v < 0 ? -1 : 1; }
  static V signed_like(V size, V sign) { return ::copysign(size, sign); }
  static V nearest(V v) { return ::rint(v); }
  static V floor(V v) { return ::floor(v); }
  static V sqrt(V v) { return ::sqrt(v); }
  static V exp(V v) { return ::exp(v); }
  static V expm1(V v) { return ::expm1(v); }
  static V whole_log(V v) { return ::log(v); }
  static V log1p(V v) { return ::log1p(v); }
  static V pow(V base, V exponent) { return ::pow(base, exponent); }
  static V tanh(V v) { return ::tanh(v); }
  template <bool Cosine>
  static V wave(V v) {
    return Cosine ? ::cos(v) : ::sin(v);
  }
  template <class To, class From>
  static To converted(From v) {
    return To(v);
  }
};

template <class L>
class Program {
  PHYSARUM_LANES(L);
  using F = DeviceFunctions<T>;
  using Do = Operations<F>;

 public:
  const Ports ports = {PHYSARUM_PORTS};

  PHYSARUM_INLINE Program(const Call<T>& call, Memory<L>& memory)
      : parameters_(call.parameters.size), registers_(memory.take(kRegisters - parameters_)) {}

  bool uses(const V* table) const { return table_ == table; }
  PHYSARUM_INLINE void use(const V* table) { table_ = table; }
  PHYSARUM_INLINE V* working(int place) const { return registers_ + (place - parameters_); }
  PHYSARUM_INLINE const V* at(int place) const {
    return place < 0 ? nullptr : place < parameters_ ? table_ + place : working(place);
  }

  PHYSARUM_INLINE void set_constants() const {PHYSARUM_CONSTANTS}

  PHYSARUM_INLINE void run(int routine) const {
    switch (routine) { PHYSARUM_ROUTINES }
  }

 private:
  PHYSARUM_INLINE void fill(int place, int count, long long bits) const {
    PHYSARUM_EACH(k, count) working(place)[k] = F::template as<T>(typename F::Signed(bits));
  }

  template <T (*Operation)(T, T, T)>
  PHYSARUM_INLINE void apply(Instruction i) const {
    L::sync();
    PHYSARUM_EACH(k, i.count)
      working(i.out)[k] = Operation(at(i.first)[k * i.first_stride][0], at(i.second)[k * i.second_stride][0],
                                    at(i.third)[k * i.third_stride][0]);
  }

  const int parameters_;
  V* const registers_;
  const V* table_ = nullptr;
};

}  // namespace physarum
