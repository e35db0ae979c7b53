// A GPU's forms of a call and of working memory. One warp integrates one member.
//
// gpu/source.py prints what comes before this: the real type, the sizes and the options, all as
// constants. Nothing here includes a standard header, since NVRTC has none.
#pragma once

#define PHYSARUM_ON_WARPS

#include "generated/records.h"
#include "lanes/warp.h"

#ifdef __CUDACC_RTC__
extern __shared__ __align__(16) unsigned char physarum_shared[];
#endif

namespace physarum {

struct Interrupts {
  void check() const {}  // launches are kept short instead
};

template <class T>
struct Operand {
  T* data = nullptr;
  int size = 0, stride = 0;  // the stride is zero if the members share it
  T* operator[](int64_t member) const { return data + member * stride; }
};

template <class T>
struct Call {
  const Options options;
  const Thresholds<T> thresholds;
  const Method<T>&exact_method, &carried_method;
  const bool carried = options.carried;
  const Interrupts interrupts{};
#define PHYSARUM_FIELD(name) Operand<T> name{};
  PHYSARUM_OPERANDS(PHYSARUM_FIELD)
#undef PHYSARUM_FIELD
  Operand<T> workspace{};
};

// Hands out the block's shared memory while that lasts, and then the member's workspace. Every count
// is a constant, so the compiler knows each array's place.
template <class L>
class Memory {
 public:
  PHYSARUM_INLINE explicit Memory(const Call<typename L::T>& call)
      : workspace_(reinterpret_cast<Real<L>*>(call.workspace[blockIdx.x])) {}

  PHYSARUM_INLINE Real<L>* take(int count) {
    const int even = count + count % 2;  // so that two values can be loaded at once
    if (kWorkspaceWords > 0 && in_shared_ + even > kSharedWords) return workspace_ + (outside_ += even) - even;
    return reinterpret_cast<Real<L>*>(physarum_shared) + (in_shared_ += even) - even;
  }

  bool fits() const { return in_shared_ <= kSharedWords && outside_ <= kWorkspaceWords; }

 private:
  Real<L>* const workspace_;
  int in_shared_ = 0, outside_ = 0;
};

}  // namespace physarum
