// What one call from JAX holds on a CPU. kernel/records.py defines its fields.
#pragma once

#include <algorithm>
#include <atomic>
#include <cmath>
#include <cstdint>
#include <utility>
#include <vector>

#include "call/interrupts.h"
#include "call/memory.h"
#include "generated/records.h"

namespace physarum {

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

// A law as kernel/law.py assembled it.
struct LawCode {
  Ports ports;
  int starts[kRoutines + 1], registers;

  const Instruction* instructions() const { return reinterpret_cast<const Instruction*>(this + 1); }
};

struct Constant {
  int64_t place, bits;
};

template <class T>
struct Call {
  const Interrupts& interrupts;
  const Options options;
  const Thresholds<T> thresholds;
  const Method<T> exact_method, carried_method;
  const LawCode& law;
  const std::vector<Constant> constants;
  const int32_t *column_starts = nullptr, *rows = nullptr, *elimination_order = nullptr;
  int64_t members = 1;
  bool carried = options.carried;
#define PHYSARUM_FIELD(name) Operand<T> name{};
  PHYSARUM_OPERANDS(PHYSARUM_FIELD)
#undef PHYSARUM_FIELD

  std::vector<Operand<T>*> operands() {
#define PHYSARUM_ADDRESS(name) &name,
    return {PHYSARUM_OPERANDS(PHYSARUM_ADDRESS)};
#undef PHYSARUM_ADDRESS
  }

  // The same call for some of its members.
  Call only(const std::vector<int64_t>& chosen) const {
    Call part = *this;
    for (Operand<T>* operand : part.operands()) operand->chosen = chosen.data();
    part.members = chosen.size();
    return part;
  }

  // How many members a thread takes at a time: a small batch is still spread over every thread.
  int share(int most) const { return int(std::min<int64_t>(most, (members + options.threads - 1) / options.threads)); }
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
