// Hands out a thread's working arrays, which are zeroed and live as long as it does.
#pragma once

#include <deque>
#include <vector>

#include "lanes/common.h"

namespace physarum {

template <class L>
class Memory {
 public:
  template <class Call>
  explicit Memory(const Call&) {}

  Real<L>* take(int64_t count) { return arrays_.emplace_back(count).data(); }

 private:
  std::deque<std::vector<Real<L>>> arrays_;
};

}  // namespace physarum
