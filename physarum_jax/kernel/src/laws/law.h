// Runs the growth rate that kernel/law.py traced, for built-in dynamics and users' own alike.
#pragma once

#include <cstring>

#include "circuits/circuit.h"

namespace physarum {

// One instruction, with its registers found.
template <class V>
struct Operands {
  V* out;
  const V* in[3];
  int64_t strides[3], count;
};

template <class V>
using Routine = void (*)(const Operands<V>&);

template <class L>
Routine<typename L::V> routine_named(const std::string& name);  // in operations.cc

template <class L>
class Law {
  PHYSARUM_LANES(L);

  struct Instruction {
    Routine<V> run;
    Operands<V> operands;
    int64_t places[3];
  };
  struct Range { int begin, end; };
  // Where a named array starts among the registers; negative if the law has no use for it.
  using Port = int64_t;

  const Settings& settings_;
  Port port(const std::string& name) const {
    return settings_.has("port." + name) ? settings_["port." + name] : -1;
  }
  Range range(const std::string& name) const {
    return {int(settings_["begin." + name]), int(settings_["end." + name])};
  }

 public:
  explicit Law(const Call<T>& call)
      : settings_(call.settings), m_(call.c.size), parameters_(call.parameters.size),
        directed_(call.options.directed), registers_(int64_t(settings_["registers"]) - parameters_) {
    const auto &places = settings_.array("constant_places"), &high = settings_.array("constant_high"), &low = settings_.array("constant_low");
    for (size_t k = 0; k < places.size(); ++k) {
      const auto bits = typename Lanes<T, 16>::Int(int64_t(high[k]) * (int64_t(1) << 32) + int64_t(low[k]));
      for (int lane = 0; lane < L::kWidth; ++lane) std::memcpy(reinterpret_cast<T*>(working(places[k])) + lane, &bits, sizeof bits);
    }
    const std::vector<std::string> names = words(settings_.text("operations"));
    const auto &operations = settings_.array("code.operation"), &counts = settings_.array("code.count");
    code_.resize(operations.size());
    int operand = 0;
    for (const std::string name : {"code.first", "code.second", "code.third"}) {
      const auto &starts = settings_.array(name), &strides = settings_.array(name + "_stride");
      for (size_t k = 1; k < code_.size(); ++k)
        code_[k].places[operand] = starts[k], code_[k].operands.strides[operand] = strides[k];
      ++operand;
    }
    const auto& outs = settings_.array("code.out");
    for (size_t k = 1; k < code_.size(); ++k) {
      code_[k].run = routine_named<L>(names[size_t(operations[k])]);
      code_[k].operands.out = working(outs[k]), code_[k].operands.count = counts[k];
    }
  }

  bool coupled() const { return change_ >= 0; }  // whether a rate reads the x of other edges
  V stress(V slope) const { return directed_ ? slope : L::abs(slope); }
  V sense(V slope) const { return directed_ ? L::all(1) : L::sign(slope); }

  // Comes before all else for a group, and for each of its steps.
  void prepare(const Group<L>& g, V start, V length) {
    if (std::exchange(table_, g.table) != g.table)
      for (size_t k = 1; k < code_.size(); ++k)
        for (int j = 0; j < 3; ++j) code_[k].operands.in[j] = at(code_[k].places[j]);
    if (start_ >= 0) *working(start_) = start;
    if (length_ >= 0) *working(length_) = length;
    run(prepare_);
  }

  const V* rate(V t, const State<L>& state) {
    set(stage_, t, state);
    run(rate_routine_);
    return at(rate_);
  }

  // Returns the rate. The calls below then hold for this state; a null array is all zeros.
  const V* linearize(V t, const State<L>& state) {
    set(base_, t, state);
    run(linearize_);
    return at(base_rate_);
  }
  const V* gain() const { return at(gain_); }          // dr / d stress
  const V* drift() const { return at(drift_); }        // dr / dt
  const V* feedback() const { return at(feedback_); }  // dr / d ln x, unless the law is coupled

  // (dr / d ln x) v, for a coupled law.
  const V* change(const V* v) {
    if (direction_ >= 0) std::copy_n(v, m_, working(direction_));
    run(correct_);
    return at(change_);
  }

  // From a cotangent of the rate, those of ln x and of the parameters.
  void pull(const V* cotangent) {
    if (cotangent_ >= 0) std::copy_n(cotangent, m_, working(cotangent_));
    run(pull_);
  }
  const V* pulled_log_x() const { return at(pulled_log_x_); }
  const V* pulled_parameters() const { return at(pulled_parameters_); }

  // What dynamics/nonlinear.py defines. `marginal` is the derivative of the upkeep in ln x.
  struct Measures {
    const V *resting, *marginal;
    V exponent;
    Mask convex;
  };
  bool nonlinear() const { return resting_ >= 0; }
  Measures measure(const Group<L>& g, const State<L>& state) {
    if (table_ != g.table) prepare(g, V{}, L::all(1));
    set(measured_, V{}, state);
    run(measure_);
    return {at(resting_), at(marginal_), *at(exponent_), *at(convex_) != 0};
  }

 private:
  struct Inputs { Port time, x, log_x, stress; };

  V* working(int64_t place) { return registers_.data() + (place - parameters_); }
  const V* at(int64_t place) const {
    if (place < 0) return nullptr;
    return place < parameters_ ? table_ + place : registers_.data() + (place - parameters_);
  }

  void set(const Inputs& inputs, V t, const State<L>& state) {
    if (inputs.time >= 0) *working(inputs.time) = t;
    if (inputs.x >= 0) std::copy_n(state.grown, m_, working(inputs.x));
    if (inputs.log_x >= 0) std::copy_n(state.u, m_, working(inputs.log_x));
    if (inputs.stress < 0) return;
    V* __restrict stresses = working(inputs.stress);
    if (directed_) std::copy_n(state.slope, m_, stresses);
    else
      for (int e = 0, m = m_; e < m; ++e) stresses[e] = L::abs(state.slope[e]);
  }

  void run(Range routine) const {
    for (int k = routine.begin; k < routine.end; ++k) code_[k].run(code_[k].operands);
  }

  const int m_;
  const int64_t parameters_;
  const bool directed_;
  std::vector<V> registers_;
  std::vector<Instruction> code_;
  const V* table_ = nullptr;

  const Range prepare_ = range("prepare"), rate_routine_ = range("rate");
  const Range linearize_ = range("linearize"), correct_ = range("correct"), pull_ = range("pull");
  const Range measure_ = range("measure");
  Inputs inputs(const std::string& prefix) const {
    return {port(prefix + "time"), port(prefix + "x"), port(prefix + "log_x"), port(prefix + "stress")};
  }
  const Inputs stage_ = inputs(""), base_ = inputs("base_"), measured_ = inputs("measured_");
  const Port resting_ = port("resting"), marginal_ = port("marginal");
  const Port exponent_ = port("exponent"), convex_ = port("convex");
  const Port start_ = port("start"), length_ = port("length"), rate_ = port("rate");
  const Port base_rate_ = port("base_rate"), gain_ = port("gain"), drift_ = port("drift");
  const Port feedback_ = port("feedback"), direction_ = port("direction"), change_ = port("change");
  const Port cotangent_ = port("cotangent"), pulled_log_x_ = port("pulled_log_x");
  const Port pulled_parameters_ = port("pulled_parameters");
};

}  // namespace physarum
