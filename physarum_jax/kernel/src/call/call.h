// What one call from JAX holds. Everything in it is looked up by the name that kernel/call.py gives.
#pragma once

#include <algorithm>
#include <atomic>
#include <cmath>
#include <cstdint>
#include <map>
#include <sstream>
#include <stdexcept>
#include <string>
#include <utility>
#include <vector>

#include "call/interrupts.h"

namespace physarum {

inline std::vector<std::string> words(const std::string& text) {
  std::istringstream stream(text);
  std::vector<std::string> found;
  for (std::string word; stream >> word;) found.push_back(word);
  return found;
}

// The attributes of a call.
struct Settings {
  std::map<std::string, std::string> texts;
  std::map<std::string, std::vector<double>> arrays;

  const std::string& text(const std::string& name) const { return find(texts, name); }
  const std::vector<double>& array(const std::string& name) const { return find(arrays, name); }
  double operator[](const std::string& name) const { return array(name).at(0); }
  bool has(const std::string& name) const { return arrays.count(name); }

 private:
  template <class Value>
  static const Value& find(const std::map<std::string, Value>& values, const std::string& name) {
    if (!values.count(name)) throw std::invalid_argument("the kernel is stale: it misses " + name);
    return values.at(name);
  }
};

// These numbers stay inside the kernel. Results carry those of status.py.
enum Status {
  kRunning = -1, kSuccess, kMaxSteps, kMaxTime, kInfeasible, kInvalid, kExtinct, kStalled,
  kLinearSolve, kUnresolved
};

// Reads the setting that has the field's own name.
#define PHYSARUM_SETTING(Type, name) const Type name = Type(settings[#name])

struct Options {
  const Settings& settings;
  const bool certifies = settings.text("goal") == "certify", crosses = settings.text("goal") == "cross";
  const bool observes = settings.text("task") == "observe", adjoint = settings.text("task") == "adjoint";
  PHYSARUM_SETTING(int, n);
  PHYSARUM_SETTING(int, m);            // the columns of A; a complex one has two for each edge
  PHYSARUM_SETTING(int, commodities);  // 0 unless b has an axis for them
  PHYSARUM_SETTING(bool, iterative);   // whether their Jacobian is too large to form
  PHYSARUM_SETTING(bool, floored);
  PHYSARUM_SETTING(int, max_steps);
  PHYSARUM_SETTING(int, threads);
  PHYSARUM_SETTING(bool, directed);
  PHYSARUM_SETTING(bool, sparse);
  PHYSARUM_SETTING(bool, network);  // whether a sparse A has a network's pattern
  PHYSARUM_SETTING(bool, basis);    // whether a dense tableau would fit
  const std::map<Status, double> codes{
      {kSuccess, settings["status.converged"]},   {kMaxSteps, settings["status.max_steps"]},
      {kMaxTime, settings["status.max_time"]},    {kInfeasible, settings["status.infeasible"]},
      {kInvalid, settings["status.invalid"]},     {kExtinct, settings["status.extinct"]},
      {kStalled, settings["status.stalled"]},     {kUnresolved, settings["status.unresolved"]},
      {kLinearSolve, settings["status.linear_solve_failed"]}};
};

// precision.py says what each means.
template <class T>
struct Thresholds {
  const Settings& settings;
  PHYSARUM_SETTING(T, rank);
  PHYSARUM_SETTING(T, consistency);
  PHYSARUM_SETTING(T, unreachable);
  PHYSARUM_SETTING(T, regrowth);
  PHYSARUM_SETTING(T, awake);
  PHYSARUM_SETTING(T, noise);
  PHYSARUM_SETTING(T, leak);
  PHYSARUM_SETTING(T, least_pivot);
  PHYSARUM_SETTING(T, rebase_strain);
  PHYSARUM_SETTING(T, most_strain);
  PHYSARUM_SETTING(T, most_resistance);
  PHYSARUM_SETTING(T, patience);
  PHYSARUM_SETTING(T, most_error);
  PHYSARUM_SETTING(T, dense_refit);
  PHYSARUM_SETTING(T, sparse_refit);
  PHYSARUM_SETTING(T, sharp_gap);
  PHYSARUM_SETTING(T, turn_cost);
  PHYSARUM_SETTING(T, least_turn);
  PHYSARUM_SETTING(int, most_rows_in_lanes);
  PHYSARUM_SETTING(int, corrections);
  PHYSARUM_SETTING(T, iteration_share);
  PHYSARUM_SETTING(int, most_iterations);
};

// A Rosenbrock method, as in integrate/tableau.py.
template <class T>
struct Tableau {
  static constexpr int kMost = 6;
  int stages, order;
  T gamma, safety, first_step, a[kMost][kMost] = {}, c[kMost][kMost] = {}, dense[2][kMost] = {};
  T nodes[kMost] = {}, drift[kMost] = {}, weights[kMost] = {}, errors[kMost] = {};

  Tableau(const Settings& settings, const std::string& prefix)
      : stages(settings[prefix + "stages"]), order(settings[prefix + "order"]),
        gamma(settings[prefix + "gamma"]), safety(settings[prefix + "safety"]),
        first_step(settings[prefix + "first_step"]) {
    const std::pair<std::string, T*> parts[] = {
        {"a", a[0]},      {"c", c[0]},          {"dense", dense[0]}, {"nodes", nodes},
        {"drift", drift}, {"weights", weights}, {"errors", errors}};
    for (const auto& [name, rows] : parts) {
      const std::vector<double>& values = settings.array(prefix + name);
      for (size_t k = 0; k < values.size(); ++k) rows[k / stages * kMost + k % stages] = values[k];
    }
  }
};

// An array of shape (*batch, size), whose batch axes broadcast against those of the results.
// One that a call does not have is empty.
template <class T>
struct Operand {
  T* data = nullptr;
  int64_t size = 0;
  std::vector<int64_t> extents, strides;
  const int64_t* chosen = nullptr;  // if set, the members that a pass runs

  bool shared() const {
    return std::all_of(strides.begin(), strides.end(), [](int64_t stride) { return stride == 0; });
  }

  T* operator[](int64_t member) const {
    if (chosen) member = chosen[member];
    int64_t offset = 0;
    for (size_t axis = extents.size(); axis-- > 1; member /= extents[axis])
      offset += member % extents[axis] * strides[axis];
    return data + offset + (extents.empty() ? 0 : member * strides[0]);
  }
};

#define PHYSARUM_OPERANDS(X) \
  /* The fields of a member. */ \
  X(A) X(b) X(c) X(ground) X(x0) X(parameters) X(breaks) X(gaps) X(save_times) X(tolerance) \
  X(floor) X(end) X(admissible) X(stops) X(dtmax) \
  /* What every integration leaves, and then the records of integrate/plan.py. */ \
  X(status) X(stop_time) X(steps_tried) X(max_rate) X(exact) \
  X(x) X(potential) X(slope) X(time) X(objective) X(lower_bound) X(steps) X(log_x) \
  /* L and dL/dt along a path. */ \
  X(path) X(energy) X(level_rate) \
  /* Cotangents. */ \
  X(cotangent) X(bar_A) X(bar_b) X(bar_c) X(bar_log_x0) X(bar_parameters) X(bar_breaks) X(bar_gaps)

template <class T>
struct Call {
  const Settings& settings;
  const Interrupts& interrupts;
  const Options options{settings};
  const Thresholds<T> thresholds{settings};
  const Tableau<T> tableau{settings, "tableau."}, carried_tableau{settings, "carried."};
  const int32_t *column_starts = nullptr, *rows = nullptr, *elimination_order = nullptr;
  int64_t members = 1;
  bool carried = settings["carried"];
#define PHYSARUM_FIELD(name) Operand<T> name{};
  PHYSARUM_OPERANDS(PHYSARUM_FIELD)
#undef PHYSARUM_FIELD

  std::map<std::string, Operand<T>*> operands() {
#define PHYSARUM_ENTRY(name) {#name, &name},
    return {PHYSARUM_OPERANDS(PHYSARUM_ENTRY)};
#undef PHYSARUM_ENTRY
  }

  // The same call for some of its members.
  Call only(const std::vector<int64_t>& chosen) const {
    Call part = *this;
    for (const auto& named : part.operands()) named.second->chosen = chosen.data();
    part.members = chosen.size();
    return part;
  }

  // What a member passes in turn: its gaps, or its save times.
  const Operand<T>& milestones() const { return save_times.size ? save_times : gaps; }

  void report(int64_t member, Status ending) const { *status[member] = options.codes.at(ending); }
  bool ended(int64_t member, Status ending) const { return *status[member] == options.codes.at(ending); }

  // How many members a thread takes at a time: a small batch is still spread over every thread.
  int share(int most) const {
    return int(std::min<int64_t>(most, (members + options.threads - 1) / options.threads));
  }
};

// Hands out each member once, to whichever thread asks.
class Queue {
 public:
  Queue(int64_t begin, int64_t end) : next_(begin), end_(end) {}

  // Returns how many members were taken, from `begin` on.
  int take(int most, int64_t& begin) {
    begin = next_.fetch_add(most);
    return int(std::clamp<int64_t>(end_ - begin, 0, most));
  }

 private:
  std::atomic<int64_t> next_;
  int64_t end_;
};

}  // namespace physarum
