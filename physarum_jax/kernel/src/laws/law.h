// The growth rate and its derivatives, as kernel/law.py traced them from any dynamics.
//
// This fills a law's input registers and reads its results. `Program` runs its routines: on a CPU
// by interpreting them, and on a GPU as code that was printed for this law.
#pragma once

#include "circuits/circuit.h"
#ifndef PHYSARUM_ON_WARPS
#include "laws/interpreter.h"
#endif

namespace physarum {

template <class L>
class Law {
  PHYSARUM_LANES(L);

 public:
  PHYSARUM_INLINE Law(const Call<T>& call, Memory<L>& memory)
      : program_(call, memory), ports_(program_.ports), m_(call.c.size), directed_(call.options.directed) {}

  void set_constants() const { program_.set_constants(); }  // on a GPU, before all else
  bool coupled() const { return ports_.change >= 0; }       // whether a rate reads the x of other edges
  bool feeds_back() const { return ports_.feedback >= 0; }  // whether it reads its own alone
  bool nonlinear() const { return ports_.resting >= 0; }

  // Comes before all else for a group, and for each of its steps.
  PHYSARUM_INLINE void prepare(const Group<L>& g, V start, V length) {
    program_.use(g.table);
    set(ports_.start, &start, 1), set(ports_.length, &length, 1);
    program_.run(Routine::kPrepare);
  }

  PHYSARUM_INLINE const V* rate(V t, const State<L>& at) {
    set(ports_.time, &t, 1), set(ports_.x, at.grown, m_), set(ports_.log_x, at.u, m_);
    set_stress(ports_.stress, at);
    return result(Routine::kRate, ports_.rate);
  }

  // Returns the rate. The calls below then hold for this state; a null array is all zeros.
  PHYSARUM_INLINE const V* linearize(V t, const State<L>& at) {
    set(ports_.base_time, &t, 1), set(ports_.base_x, at.grown, m_), set(ports_.base_log_x, at.u, m_);
    set_stress(ports_.base_stress, at);
    return result(Routine::kLinearize, ports_.base_rate);
  }
  const V* gain() const { return program_.at(ports_.gain); }
  const V* drift() const { return program_.at(ports_.drift); }
  const V* feedback() const { return program_.at(ports_.feedback); }

  // (dr / d ln x) v, for a coupled law.
  PHYSARUM_INLINE const V* change(const V* v) {
    set(ports_.direction, v, m_);
    return result(Routine::kCorrect, ports_.change);
  }

  // From a cotangent of the rate, those of ln x and of the parameters.
  void pull(const V* cotangent) { set(ports_.cotangent, cotangent, m_), program_.run(Routine::kPull); }
  const V* pulled_log_x() const { return program_.at(ports_.pulled_log_x); }
  const V* pulled_parameters() const { return program_.at(ports_.pulled_parameters); }

  // What the certificate needs of dynamics/nonlinear.py.
  struct Measures {
    const V* resting;
    V exponent;
    Mask convex;
  };
  PHYSARUM_INLINE Measures measure(const Group<L>& g, const State<L>& at) {
    if (!program_.uses(g.table)) prepare(g, V{}, L::all(1));
    set(ports_.measured_log_x, at.u, m_), set_stress(ports_.measured_stress, at);
    return {result(Routine::kMeasure, ports_.resting), *program_.at(ports_.exponent), *program_.at(ports_.convex) != 0};
  }

  // L, and its derivative as ln x moves by `growth` and the slopes by minus `response`.
  struct Level {
    V value, rate;
  };
  PHYSARUM_INLINE Level level(const Group<L>& g, const State<L>& at, const V* growth, const V* response) {
    set(ports_.level_c, g.c, m_), set(ports_.level_log_x, at.u, m_), set(ports_.level_x, at.grown, m_);
    set(ports_.level_slope, at.slope, m_), set(ports_.level_growth, growth, m_);
    set(ports_.level_response, response, m_);
    return {*result(Routine::kLyapunov, ports_.level), *program_.at(ports_.level_rate)};
  }

 private:
  PHYSARUM_INLINE void set(int port, const V* values, int count) {
    if (port >= 0) copy<L>(values, count, program_.working(port));
  }

  PHYSARUM_INLINE void set_stress(int port, const State<L>& at) {
    if (port < 0 || directed_) return set(port, at.slope, m_);
    V* __restrict stresses = program_.working(port);
    PHYSARUM_EACH(e, m_) stresses[e] = L::abs(at.slope[e]);
  }

  PHYSARUM_INLINE const V* result(int routine, int port) {
    program_.run(routine);
    return program_.at(port);
  }

  Program<L> program_;
  const Ports ports_;
  const int m_;
  const bool directed_;
};

}  // namespace physarum
