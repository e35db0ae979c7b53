// Printed by scripts/print-decisions from kernel/records.py. Do not edit.
#pragma once

namespace physarum {

struct Task {
 enum {
  kIntegrate = 0,
  kObserve = 1,
  kAdjoint = 2,
 };
};

struct Routine {
 enum {
  kPrepare = 0,
  kRate = 1,
  kLinearize = 2,
  kCorrect = 3,
  kPull = 4,
  kMeasure = 5,
  kLyapunov = 6,
 };
};

struct Verdict {
 enum {
  kAccepted = 0,
  kRejected = 1,
  kNotFinite = 2,
  kUnresolved = 3,
 };
};

struct Status {
 enum {
  kRunning = -1,
  kConverged = 0,
  kSuccess = 0,
  kMaxSteps = 1,
  kMaxTime = 2,
  kInfeasible = 3,
  kInvalid = 4,
  kExtinct = 5,
  kStalled = 6,
  kLinearSolveFailed = 7,
  kUnresolved = 8,
  kStationary = 9,
  kUnbounded = 10,
 };
};

struct Goal {
 enum {
  kCertify = 0,
  kCross = 1,
  kTrace = 2,
 };
};

constexpr int kRoutines = 7, kSettle = 2;
constexpr int kCrossingIterations = 8;

struct Options {
  int task;
  int goal;
  int n;
  int m;
  int commodities;
  int iterative;
  int floored;
  int carried;
  int directed;
  int sparse;
  int network;
  int basis;
  int in_lanes;
  int most_alone;
  int corrections;
  int max_steps;
  int threads;
};

struct Ports {
  int start;
  int length;
  int time;
  int x;
  int log_x;
  int stress;
  int rate;
  int base_time;
  int base_x;
  int base_log_x;
  int base_stress;
  int base_rate;
  int gain;
  int drift;
  int feedback;
  int direction;
  int change;
  int cotangent;
  int pulled_log_x;
  int pulled_parameters;
  int measured_log_x;
  int measured_stress;
  int resting;
  int exponent;
  int convex;
  int level_c;
  int level_log_x;
  int level_x;
  int level_slope;
  int level_growth;
  int level_response;
  int level;
  int level_rate;
};

struct Instruction {
  int operation;
  int count;
  int out;
  int first;
  int first_stride;
  int second;
  int second_stride;
  int third;
  int third_stride;
};

template <class T>
struct Method {
  T stages;
  T order;
  T gamma;
  T safety;
  T first_step;
  T a[6][6];
  T c[6][6];
  T dense[2][6];
  T nodes[6];
  T drift[6];
  T weights[6];
  T errors[6];
};

template <class T>
struct Thresholds {
  T rank;
  T consistency;
  T zero_stress;
  T least_pivot;
  T rebase_strain;
  T most_strain;
  T most_resistance;
  T iteration_share;
  T most_iterations;
  T cancelled;
  T least_reach;
};

#define PHYSARUM_OPERANDS(X) \
  X(A) \
  X(b) \
  X(c) \
  X(ground) \
  X(x0) \
  X(parameters) \
  X(breaks) \
  X(gaps) \
  X(save_times) \
  X(stops) \
  X(tolerance) \
  X(floor) \
  X(end) \
  X(dtmax) \
  X(admissible) \
  X(path) \
  X(cotangent) \
  X(status) \
  X(stop_time) \
  X(steps_tried) \
  X(max_rate) \
  X(exact) \
  X(x) \
  X(potential) \
  X(slope) \
  X(time) \
  X(objective) \
  X(lower_bound) \
  X(steps) \
  X(log_x) \
  X(level) \
  X(level_rate) \
  X(bar_A) \
  X(bar_b) \
  X(bar_c) \
  X(bar_log_x0) \
  X(bar_parameters) \
  X(bar_breaks) \
  X(bar_gaps)

#define PHYSARUM_OPERATIONS(X) \
  X(abs) \
  X(sign) \
  X(floor) \
  X(ceil) \
  X(trunc) \
  X(sqrt) \
  X(cbrt) \
  X(exp) \
  X(expm1) \
  X(log) \
  X(log1p) \
  X(sin) \
  X(cos) \
  X(tan) \
  X(tanh) \
  X(sinh) \
  X(cosh) \
  X(asin) \
  X(acos) \
  X(asinh) \
  X(atan2) \
  X(pow) \
  X(careful_exp) \
  X(careful_expm1) \
  X(careful_log) \
  X(careful_log1p) \
  X(careful_sin) \
  X(careful_cos) \
  X(careful_tan) \
  X(careful_tanh) \
  X(careful_pow) \
  X(erf) \
  X(erfc) \
  X(copy) \
  X(add) \
  X(sub) \
  X(mul) \
  X(div) \
  X(max) \
  X(min) \
  X(rem) \
  X(nearest) \
  X(lt) \
  X(le) \
  X(eq) \
  X(select) \
  X(mul_add) \
  X(single) \
  X(int_add) \
  X(int_sub) \
  X(int_mul) \
  X(int_div) \
  X(unsigned_div) \
  X(int_and) \
  X(int_xor) \
  X(int_lt) \
  X(int_eq) \
  X(to_integer) \
  X(to_real)

}  // namespace physarum
