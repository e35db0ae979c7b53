// Compiles every goal for a network, by star-mesh elimination.

#include "circuits/mesh/mesh.h"
#include "host/threads.h"

namespace physarum {

template <>
void run_mesh(const Call<Number>& call) {
  constexpr int64_t kVectorsPerLink = 12;
  const Stars stars(call);
  if (call.options.commodities) run_in_commodities<Mesh<Wide, true>>(call, stars);
  else if (alone(call, kVectorsPerLink * stars.count())) run<Lone<Number>, Mesh<Lone<Number>>>(call, stars);
  else run<Wide, Mesh<Wide>>(call, stars);
}

}  // namespace physarum
