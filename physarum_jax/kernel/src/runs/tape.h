// The forward pass of a gradient: it lands on every save time or crossing, and records its steps.
//
// A long run is cut into segments of growing length. Only the last stays on the tape, and each of
// the others is run again from its checkpoint. So memory grows as the root of the number of steps.
#pragma once

#include "runs/goal.h"

namespace physarum {

template <class L, class Circuit>
class Tape : public GoalBase<L, Circuit> {
  PHYSARUM_LANES(L);
  using Base = GoalBase<L, Circuit>;
  using Base::call, Base::m, Base::system;

 public:
  // A recorded step is these numbers, and then these vectors of m values.
  enum Number { kBegin, kFinish, kPassed, kNumbers };  // kPassed counts the milestones before it
  enum Part { kStart, kEnd, kFirst, kSecond, kSense, kParts };

  struct Checkpoint {
    T t, h, mark, distance;
    std::vector<T> u;
  };
  struct Run {
    std::vector<T> steps;
    std::vector<Checkpoint> checkpoints;  // where the earlier segments start
    Checkpoint current;                   // where the one in `steps` does
    bool replay = false;
    Status status = kSuccess;
  };

  const int64_t record_size;

  Tape(System<L, Circuit>& system, int most_members)
      : Base(system, false), record_size(kNumbers + kParts * int64_t(m)), runs_(most_members),
        step_(record_size) {}

  Run& run(int64_t member) { return runs_[member - begin_]; }

  // Records each member's last segment.
  void record(int64_t begin, int count) {
    begin_ = begin, count_ = count;
    for (Run& run : runs_) run.checkpoints.clear(), run.replay = false, run.status = kSuccess;
    play();
  }

  // Records the segment before that, of the members that have one. Returns whether any has.
  bool rewind() {
    bool any = false;
    for (Run& run : runs_) run.replay = true, any |= !run.checkpoints.empty();
    if (any) play();
    return any;
  }

  void start(Group<L>& g) {
    auto& is = *g.is;
    for (int lane = 0; lane < L::kWidth; ++lane)
      if (g.member[lane] >= 0) resume(g, lane, run(g.member[lane]));
    if (runs_[0].replay) system.evaluate_afresh(g, g.now);
    else if (call.options.crosses) is.distance = system.certify(g, g.now).error;
    pass(g, is.t, this->running(g));
  }

  // Before a crossing the steps shrink until the fastest edge can follow, since the certificate
  // reads how far x lags behind the flow, and a long step leaves that rough.
  V stop(const Group<L>& g) const {
    const auto& is = *g.is;
    const V mark = this->next_mark(g), left = mark - is.t;
    if (!call.options.crosses) return L::min(mark, is.end);
    return L::min(left * is.quickest > kLastStep ? is.t + kApproach * left : mark, is.end);
  }

  void watch(Group<L>& g) {
    const auto& step = this->stepper;
    auto& is = *g.is;
    V* parts = step_.data() + kNumbers;
    step_[kBegin] = is.t, step_[kFinish] = step.t1, step_[kPassed] = is.mark;
    std::copy_n(g.now.u, m, parts + kStart * m);
    std::copy_n(step.next.u, m, parts + kEnd * m);
    step.curvature(parts + kFirst * m);
    V quickest{};
    for (int e = 0; e < m; ++e) {
      // Where the flow turns round, the derivative of |s| is the mean of its sign over the step.
      const V before = g.now.slope[e], after = step.next.slope[e];
      const V sign = before * after < 0 ? (before + after) / L::abs(after - before)
                                        : L::sign(before + after);
      parts[kSense * m + e] = call.options.directed ? L::all(1) : sign;
      quickest = L::max(quickest, L::abs(system.law.gain()[e] * before));
    }
    for (int lane = 0; lane < L::kWidth; ++lane)
      if (step.accepted[lane] && g.member[lane] >= 0) append(g, lane, run(g.member[lane]));
    if (call.options.crosses) {
      is.quickest = quickest;
      is.distance = step.accepted ? system.certify(g, step.next).error : is.distance;
    }
    pass(g, step.t1, step.accepted);
  }

  void finish(Group<L>& g, int lane) {
    Run& own = run(g.member[lane]);
    const auto status = Status(int(g.is->status[lane]));
    if (own.status == kSuccess && !(own.replay && status == kMaxTime)) own.status = status;
    if (own.status != kSuccess) own.steps.clear(), own.checkpoints.clear();
    g.is->status[lane] = own.status;
  }

 private:
  static constexpr T kApproach = T(0.5), kLastStep = T(0.25);
  static constexpr int64_t kFirstSegment = 1 << 21, kGrowth = 2;  // in numbers, and in steps

  void play() {
    for (Run& run : runs_) run.steps.clear();
    Queue block(begin_, begin_ + count_);
    integrate(system, this->stepper, *this, block);
  }

  Checkpoint checkpoint(const Group<L>& g, int lane) const {
    const auto& is = *g.is;
    Checkpoint here{is.t[lane], is.h[lane], is.mark[lane], is.distance[lane], std::vector<T>(m)};
    for (int e = 0; e < m; ++e) here.u[e] = g.now.u[e][lane];
    return here;
  }

  void resume(Group<L>& g, int lane, Run& run) const {
    auto& is = *g.is;
    is.end[lane] = L::kInfinity;
    if (!run.replay) {
      run.current = checkpoint(g, lane);
    } else if (run.checkpoints.empty()) {
      is.status[lane] = kSuccess;
    } else {
      is.end[lane] = run.current.t;
      const Checkpoint& from = run.current = std::move(run.checkpoints.back());
      run.checkpoints.pop_back();
      is.t[lane] = from.t, is.h[lane] = from.h, is.mark[lane] = from.mark;
      is.distance[lane] = from.distance;
      for (int e = 0; e < m; ++e) g.now.u[e][lane] = from.u[e];
    }
  }

  void append(const Group<L>& g, int lane, Run& run) const {
    const int64_t first = std::clamp<int64_t>(kFirstSegment / record_size, 16, 1024);
    const size_t most = (first + kGrowth * run.checkpoints.size()) * record_size;
    if (!run.replay && run.steps.size() >= most) {
      run.checkpoints.push_back(std::exchange(run.current, checkpoint(g, lane)));
      run.steps.clear();
    }
    run.steps.resize(run.steps.size() + record_size);
    T* out = &run.steps[run.steps.size() - record_size];
    for (int64_t k = 0; k < record_size; ++k) out[k] = step_[k][lane];
  }

  void pass(Group<L>& g, V t, Mask lanes) {
    for (Mask due; L::any(due = lanes & (this->next_mark(g) <= t));)
      g.is->mark = due ? g.is->mark + 1 : g.is->mark;
    this->stepper.fail(g, g.is->mark == T(call.save_times.size), L::all(kSuccess));
  }

  int64_t begin_ = 0;
  int count_ = 0;
  std::vector<Run> runs_;
  std::vector<V> step_;
};

}  // namespace physarum
