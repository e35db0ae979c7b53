// The loop of a CPU thread. A lane whose member has finished takes the next one at once, so a slow
// member holds up no other.
#pragma once

#include "runs/path.h"

namespace physarum {

template <class T, int Width>
void move_lane(void* to, int lane, const void* from, int from_lane, int64_t vectors) {
  T* __restrict target = static_cast<T*>(to) + lane;
  const T* source = static_cast<const T*>(from) + from_lane;
  for (int64_t k = 0; k < vectors * Width; k += Width) target[k] = source[k];
}

template <class L>
void move_member(Group<L>& to, int lane, const Group<L>& from, int from_lane) {
  PHYSARUM_LANES(L);
  move_lane<T, L::kWidth>(to.A, lane, from.A, from_lane, to.size);
  move_lane<T, L::kWidth>(&to.given, lane, &from.given, from_lane, sizeof to.given / sizeof(V));
  move_lane<T, L::kWidth>(&to.clock, lane, &from.clock, from_lane, sizeof to.clock / sizeof(V));
  to.member[lane] = from.member[from_lane];
}

// Loads the next members of the queue into a group, and returns how many there were.
template <class L, class Circuit>
int load_next(System<L, Circuit>& system, Group<L>& g, Queue& queue) {
  int64_t members[L::kWidth];
  const int count = queue.take(system.call.share(L::kWidth), members[0]);
  for (int k = 1; k < count; ++k) members[k] = members[0] + k;
  if (count) system.load(g, members, count);
  return count;
}

// Members start in the group `waiting`, and then each moves to a free lane of `active`.
template <class L, class Goal>
void integrate(Goal& goal, Group<L>& active, Group<L>& waiting, Queue& queue) {
  int ready = 0, handed = 0;
  auto is_running = [](const Group<L>& g, int lane) { return g.clock.status[lane] == Status::kRunning; };
  auto refill = [&](int lane) {
    for (; active.member[lane] < 0; ++handed) {
      if (handed == ready) {
        handed = 0, ready = load_next(goal.system, waiting, queue);
        if (ready == 0) return false;
        goal.start(waiting);
      }
      if (is_running(waiting, handed)) move_member(active, lane, waiting, handed);
      else goal.finish(waiting, handed);
    }
    return true;
  };
  for (bool more = true;;) {
    bool busy = false;
    for (int lane = 0; lane < L::kWidth; ++lane) {
      if (active.member[lane] >= 0 && !is_running(active, lane)) goal.finish(active, lane), active.member[lane] = -1;
      if (more) more = refill(lane);
      busy |= active.member[lane] >= 0;
    }
    if (!busy) return;
    goal.advance(active);
  }
}

template <class L, class Circuit>
void observe_all(System<L, Circuit>& system, Queue& queue) {
  Group<L> g = system.group();
  while (const int count = load_next(system, g, queue)) {
    const Truth<L> resolved = observe(system, g, count, system.call.path);
    for (int lane = 0; lane < count; ++lane)
      *system.call.status[g.member[lane]] = resolved[lane] ? Status::kSuccess : Status::kUnresolved;
  }
}

}  // namespace physarum
