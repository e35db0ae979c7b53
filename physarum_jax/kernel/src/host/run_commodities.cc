#include "host/threads.h"

namespace physarum {

template <>
void run_shared(const Call<Real>& call, const AnyCircuit<Real>::Maker& make) {
  run<Lone<Real>, Commodities<Real>>(call, make);
}

}  // namespace physarum
