// The entry point that XLA calls: it unpacks the call, and chooses a circuit for each member.

#include <cstring>
#include <exception>
#include <string_view>

#include "circuits/mesh/stars.h"
#include "host/circuits.h"
#include "lanes/lone.h"
#include "xla/ffi/api/c_api.h"

namespace physarum {
namespace {

template <class T>
void run_plain(const Call<T>& call) {
  if (call.options.sparse) run_sparse(call);
  else if (call.options.commodities || call.options.in_lanes) run_dense(call);
  else run_lone_dense(call);
}

// A network goes by star-mesh elimination, except under `solve` while its costs allow a floor.
template <class T>
bool takes_mesh(const Call<T>& call, int64_t member) {
  const auto* c = reinterpret_cast<const Real<Lone<T>>*>(call.c[member]);
  if (call.options.floored && !decide::spread_widely<Lone<T>>(call.c.size, c)) return false;
  std::vector<int32_t> tails, heads;
  return (call.options.network || !call.options.sparse) && read_edges(call, call.A[member], tails, heads);
}

// Each member takes the fastest circuit that is exact for it, as in energy/choice.py.
template <class T>
void run_all(const Call<T>& call) {
  std::vector<int64_t> networks, others, again;
  for (int64_t member = 0; member < call.members; ++member)
    (takes_mesh(call, member) ? networks : others).push_back(member);
  Call<T> by_mesh = call.only(networks);
  by_mesh.carried = false;
  if (!networks.empty()) run_mesh(by_mesh);
  if (!others.empty()) run_plain(call.only(others));
  if (!call.carried && (call.options.floored || !call.options.basis)) return;
  for (const int64_t member : others)
    if (decide::runs_again<Lone<T>>(*call.status[member], call.carried)) again.push_back(member);
  if (again.empty()) return;
  Call<T> rest = call.only(again);
  if (std::exchange(rest.carried, false)) run_plain(rest);
  else run_basis(rest);
}

// An attribute of the call, which holds the memory of a record, or of an array of them.
template <class Record>
struct Attribute {
  const Record* data = nullptr;
  size_t count = 0;

  Attribute(const XLA_FFI_Attrs& all, std::string_view name, size_t element) {
    for (int64_t k = 0; k < all.size; ++k)
      if (std::string_view(all.names[k]->ptr, all.names[k]->len) == name) {
        const auto* array = static_cast<const XLA_FFI_Array*>(all.attrs[k]);
        data = static_cast<const Record*>(array->data), count = array->size * element / sizeof(Record);
      }
    if (!count) throw std::invalid_argument("the kernel is stale: it misses " + std::string(name));
  }
};

template <class T>
Operand<T> operand(const XLA_FFI_Buffer& array, const XLA_FFI_Buffer& result) {
  const int64_t axes = result.rank - 1;
  Operand<T> out{static_cast<T*>(array.data), array.dims[axes], std::vector<int64_t>(result.dims, result.dims + axes),
                 std::vector<int64_t>(axes)};
  for (int64_t axis = axes - 1, stride = out.size; axis >= 0; stride *= array.dims[axis--])
    out.strides[axis] = array.dims[axis] == 1 ? 0 : stride;
  return out;
}

const XLA_FFI_Buffer& buffer(void** buffers, int index) { return *static_cast<const XLA_FFI_Buffer*>(buffers[index]); }

template <class T>
void dispatch(const XLA_FFI_CallFrame& frame) {
  const Interrupts interrupts;
  const Attribute<Method<T>> methods(frame.attrs, "methods", sizeof(T));
  const Attribute<Constant> constants(frame.attrs, "constants", sizeof(int64_t));
  Call<T> call{interrupts,
               *Attribute<Options>(frame.attrs, "options", sizeof(int)).data,
               *Attribute<Thresholds<T>>(frame.attrs, "thresholds", sizeof(T)).data,
               methods.data[0],
               methods.data[1],
               *Attribute<LawCode>(frame.attrs, "law", sizeof(int)).data,
               {constants.data, constants.data + constants.count}};
  const auto operands = call.operands();
  const int* numbers = Attribute<int>(frame.attrs, "operands", sizeof(int)).data;
  const int given = frame.args.size - 3 * call.options.sparse;
  const XLA_FFI_Buffer& result = buffer(frame.rets.rets, 0);
  for (int k = 0; k < given + frame.rets.size; ++k)
    *operands.at(numbers[k]) =
        operand<T>(k < given ? buffer(frame.args.args, k) : buffer(frame.rets.rets, k - given), result);
  auto indices = [&](int k) { return static_cast<const int32_t*>(buffer(frame.args.args, given + k).data); };
  if (call.options.sparse) call.column_starts = indices(0), call.rows = indices(1), call.elimination_order = indices(2);
  for (const int64_t extent : call.status.extents) call.members *= extent;
  run_all(call);
}

}  // namespace
}  // namespace physarum

#define PHYSARUM_EXPORT extern "C" __attribute__((visibility("default")))

PHYSARUM_EXPORT XLA_FFI_Error* physarum_run(XLA_FFI_CallFrame* frame) {
  auto* extension = frame->extension_start;
  if (extension && extension->type == XLA_FFI_Extension_Metadata) {
    XLA_FFI_Metadata* metadata = reinterpret_cast<XLA_FFI_Metadata_Extension*>(extension)->metadata;
    metadata->api_version = {XLA_FFI_Api_Version_STRUCT_SIZE, nullptr, XLA_FFI_API_MAJOR, XLA_FFI_API_MINOR};
    metadata->traits = 0;
    return nullptr;
  }
  try {
    if (physarum::buffer(frame->rets.rets, 0).dtype == XLA_FFI_DataType_F64) physarum::dispatch<double>(*frame);
    else physarum::dispatch<float>(*frame);
    return nullptr;
  } catch (const std::exception& error) {  // Ctrl-C, no memory, no thread, or a stale build
    const bool interrupted = dynamic_cast<const physarum::Interrupted*>(&error);
    XLA_FFI_Error_Create_Args args{XLA_FFI_Error_Create_Args_STRUCT_SIZE, nullptr, error.what(),
                                   interrupted ? XLA_FFI_Error_Code_CANCELLED : XLA_FFI_Error_Code_RESOURCE_EXHAUSTED};
    return frame->api->XLA_FFI_Error_Create(&args);
  }
}

PHYSARUM_EXPORT void physarum_heed_interrupts(bool heeded) { physarum::Interrupts::heeded = heeded; }

// Multiply-adds that depend on nothing in memory, to measure one core's peak rate.
// Returns their number; `sink` keeps the compiler from dropping them.
PHYSARUM_EXPORT double physarum_peak(int64_t rounds, double* sink) {
  using L = physarum::Lanes<double, physarum::kVectorBytes>;
  constexpr int kChains = 12;
  L::V chains[kChains];
  const L::V factor = L::all(*sink);
  for (int k = 0; k < kChains; ++k) chains[k] = L::all(k);
  for (int64_t round = 0; round < rounds; ++round)
#pragma GCC unroll 12
    for (int k = 0; k < kChains; ++k) chains[k] = chains[k] * factor + factor;
  for (int k = 0; k < kChains; ++k)
    for (int lane = 0; lane < L::kWidth; ++lane) *sink += chains[k][lane];
  return double(rounds) * kChains * L::kWidth;
}
