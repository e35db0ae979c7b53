// Runs a law's instructions on a CPU. Each works on whole arrays, so that its dispatch costs little.
#pragma once

#include <cstring>

#include "call/call.h"
#include "lanes/lanes.h"

namespace physarum {

// One instruction, with its registers found.
template <class V>
struct Operands {
  V* out;
  const V* in[3];
  int64_t strides[3], count;
};

template <class V>
using Operation = void (*)(const Operands<V>&);

template <class L>
Operation<Real<L>> operation_numbered(int number);  // in operations.cc

template <class L>
class Program {
  PHYSARUM_LANES(L);

 public:
  const Ports ports;

  Program(const Call<T>& call, Memory<L>& memory)
      : ports(call.law.ports), law_(call.law), parameters_(call.parameters.size),
        registers_(memory.take(law_.registers - parameters_)), code_(law_.starts[kRoutines]) {
    for (const auto& [place, bits] : call.constants) {
      const auto own = typename Lanes<T, kVectorBytes>::Int(bits);
      for (int lane = 0; lane < L::kWidth; ++lane)
        std::memcpy(reinterpret_cast<T*>(working(place)) + lane, &own, sizeof own);
    }
    const Instruction* given = law_.instructions();
    for (auto& step : code_) step.first = operation_numbered<L>(given++->operation);
  }

  // The first registers are a group's parameters.
  bool uses(const V* table) const { return table_ == table; }
  void use(const V* table) {
    if (std::exchange(table_, table) == table) return;
    const Instruction* i = law_.instructions();
    for (auto& step : code_) {
      step.second = {working(i->out),
                     {at(i->first), at(i->second), at(i->third)},
                     {i->first_stride, i->second_stride, i->third_stride},
                     i->count};
      ++i;
    }
  }

  V* working(int place) const { return registers_ + (place - parameters_); }
  const V* at(int place) const { return place < 0 ? nullptr : place < parameters_ ? table_ + place : working(place); }

  void run(int routine) const {
    for (int k = law_.starts[routine]; k < law_.starts[routine + 1]; ++k) code_[k].first(code_[k].second);
  }

 private:
  const LawCode& law_;
  const int parameters_;
  V* const registers_;
  std::vector<std::pair<Operation<V>, Operands<V>>> code_;
  const V* table_ = nullptr;
};

}  // namespace physarum
