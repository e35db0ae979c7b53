// The forward pass of a gradient: it lands on every save time or crossing, and records its steps.
//
// A long run is cut into segments of growing length. Only the last stays on the tape, and each of
// the others is run again from its checkpoint. So memory grows as the root of the number of steps.
#pragma once

#include "runs/in_lanes.h"

namespace physarum {

template <class L, class Circuit>
class Tape : public Run<L, Circuit> {
  PHYSARUM_LANES(L);
  using Base = Run<L, Circuit>;
  using Base::call, Base::m;

 public:
  using Base::system;
  const bool crosses = call.options.goal == Goal::kCross;

  // A recorded step is these numbers, and then these vectors of m values.
  enum Number { kBegin, kFinish, kPassed, kNumbers };  // kPassed counts the milestones before it
  enum Part { kStart, kEnd, kFirst, kSecond, kSense, kParts };

  struct Checkpoint {
    T t, h, passed, distance;
    std::vector<T> u;
  };
  struct Recording {
    std::vector<T> steps;
    std::vector<Checkpoint> checkpoints;  // where the earlier segments start
    Checkpoint current;                   // where the one in `steps` does
    bool replay = false;
    int status = Status::kSuccess;
  };

  const int64_t record_size;

  Tape(System<L, Circuit>& system, int most_members)
      : Base(system), record_size(kNumbers + kParts * int64_t(m)), runs_(most_members), step_(record_size),
        active_(system.group()), waiting_(system.group()) {}

  Recording& run(int64_t member) { return runs_[member - begin_]; }

  // Records each member's last segment.
  void record(int64_t begin, int count) {
    begin_ = begin, count_ = count;
    for (Recording& run : runs_) run.checkpoints.clear(), run.replay = false, run.status = Status::kSuccess;
    play();
  }

  // Records the segment before that, of the members that have one. Returns whether any has.
  bool rewind() {
    bool any = false;
    for (Recording& run : runs_) run.replay = true, any |= !run.checkpoints.empty();
    if (any) play();
    return any;
  }

  void start(Group<L>& g) {
    this->set_out(g);
    for (int lane = 0; lane < L::kWidth; ++lane)
      if (g.member[lane] >= 0) resume(g, lane, run(g.member[lane]));
    if (runs_[0].replay) system.evaluate_afresh(g, g.now), this->look_ahead(g, truth<L>(true));
    else if (crosses) g.clock.control.distance = system.bounds(g, g.now).error;
    pass_up_to(g, g.clock.t, g.running());
  }

  void advance(Group<L>& g) {
    // Before a crossing the steps shrink until the fastest edge can follow, since the certificate
    // reads how far x lags behind the flow, and a long step leaves that rough.
    const V left = g.clock.milestone - g.clock.t;
    const Mask far = truth<L>(crosses) & (left * g.clock.quickest > kLastStep);
    this->step.attempt(g, L::min(far ? g.clock.t + kApproach * left : g.clock.milestone, g.given.end));
    watch(g);
    this->step.commit(g);
  }

  void watch(Group<L>& g) {
    const auto& step = this->step;
    Clock<L>& clock = g.clock;
    V* parts = step_.data() + kNumbers;
    step_[kBegin] = clock.t, step_[kFinish] = step.t1, step_[kPassed] = clock.passed;
    std::copy_n(g.now.u, m, parts + kStart * m);
    std::copy_n(step.next.u, m, parts + kEnd * m);
    step.curvature(parts + kFirst * m);
    V quickest{};
    for (int e = 0; e < m; ++e) {
      // Where the flow turns round, the derivative of |s| is the mean of its sign over the step.
      const V before = g.now.slope[e], after = step.next.slope[e];
      const V sign = before * after < 0 ? (before + after) / L::abs(after - before) : L::sign(before + after);
      parts[kSense * m + e] = call.options.directed ? L::all(1) : sign;
      quickest = L::max(quickest, L::abs(system.law.gain()[e] * before));
    }
    for (int lane = 0; lane < L::kWidth; ++lane)
      if (step.accepted[lane] && g.member[lane] >= 0) append(g, lane, run(g.member[lane]));
    if (crosses) {
      clock.quickest = quickest;
      clock.control.distance = step.accepted ? system.bounds(g, step.next).error : clock.control.distance;
    }
    pass_up_to(g, step.t1, step.accepted);
  }

  void finish(Group<L>& g, int lane) {
    Recording& own = run(g.member[lane]);
    const int status = int(g.clock.status[lane]);
    if (own.status == Status::kSuccess && !(own.replay && status == Status::kMaxTime)) own.status = status;
    if (own.status != Status::kSuccess) own.steps.clear(), own.checkpoints.clear();
    *call.status[g.member[lane]] = own.status;
  }

 private:
  static constexpr T kApproach = T(0.5), kLastStep = T(0.25);
  static constexpr int64_t kFirstSegment = 1 << 21, kGrowth = 2;  // in numbers, and in steps

  void play() {
    for (Recording& run : runs_) run.steps.clear();
    Queue block(begin_, begin_ + count_);
    integrate(*this, active_, waiting_, block);
  }

  Checkpoint checkpoint(const Group<L>& g, int lane) const {
    const Clock<L>& clock = g.clock;
    Checkpoint here{clock.t[lane], clock.control.h[lane], clock.passed[lane], clock.control.distance[lane],
                    std::vector<T>(m)};
    for (int e = 0; e < m; ++e) here.u[e] = g.now.u[e][lane];
    return here;
  }

  void resume(Group<L>& g, int lane, Recording& run) const {
    Clock<L>& clock = g.clock;
    g.given.end[lane] = L::infinity();
    if (!run.replay) {
      run.current = checkpoint(g, lane);
    } else if (run.checkpoints.empty()) {
      clock.status[lane] = Status::kSuccess;
    } else {
      g.given.end[lane] = run.current.t;
      const Checkpoint& from = run.current = std::move(run.checkpoints.back());
      run.checkpoints.pop_back();
      clock.t[lane] = from.t, clock.control.h[lane] = from.h, clock.passed[lane] = from.passed;
      clock.control.distance[lane] = from.distance;
      for (int e = 0; e < m; ++e) g.now.u[e][lane] = from.u[e];
    }
  }

  void append(const Group<L>& g, int lane, Recording& run) const {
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

  void pass_up_to(Group<L>& g, V t, Mask lanes) {
    while (L::any(lanes = lanes & (g.clock.milestone <= t))) this->pass(g, lanes);
    this->conclude(g);
  }

  int64_t begin_ = 0;
  int count_ = 0;
  std::vector<Recording> runs_;
  std::vector<V> step_;
  Group<L> active_, waiting_;
};

}  // namespace physarum
