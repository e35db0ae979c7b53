// The entry point that XLA calls, and the choice of an energy solver for each member.

#include <cstring>
#include <exception>

#include "host/circuits.h"
#include "circuits/mesh/stars.h"
#include "xla/ffi/api/c_api.h"

namespace physarum {
namespace {

template <class T>
void run_plain(const Call<T>& call) {
  if (call.options.sparse) run_sparse(call);
  else if (call.options.commodities || call.options.n <= call.thresholds.most_rows_in_lanes) run_dense(call);
  else run_blocked(call);
}

// A network goes by star-mesh elimination, except under `solve` while its costs allow a floor.
template <class T>
bool takes_mesh(const Call<T>& call, int64_t member) {
  if (call.options.floored) {
    const auto [least, most] = std::minmax_element(call.c[member], call.c[member] + call.c.size);
    if (!(*most > call.thresholds.most_strain * *least)) return false;
  }
  std::vector<int32_t> tails, heads;
  return (call.options.network || !call.options.sparse) &&
         read_edges(call, call.A[member], tails, heads);
}

// Each member takes the fastest energy solver that is exact for it, as in energy/choice.py.
template <class T>
void run_all(const Call<T>& call) {
  std::vector<int64_t> networks, others, again;
  for (int64_t member = 0; member < call.members; ++member)
    (takes_mesh(call, member) ? networks : others).push_back(member);
  if (!networks.empty()) run_mesh(call.only(networks));
  if (!others.empty()) run_plain(call.only(others));
  for (const int64_t member : others) {
    const bool decided = call.ended(member, kSuccess) || call.ended(member, kInfeasible) ||
                         call.ended(member, kInvalid);
    const bool degenerate = call.ended(member, kUnresolved) || call.ended(member, kLinearSolve);
    if (call.carried ? !decided : degenerate && call.options.basis && !call.options.floored)
      again.push_back(member);
  }
  if (again.empty()) return;
  Call<T> rest = call.only(again);
  if (std::exchange(rest.carried, false)) run_plain(rest);
  else run_basis(rest);
}

const XLA_FFI_Buffer& buffer(void** buffers, int index) {
  return *static_cast<const XLA_FFI_Buffer*>(buffers[index]);
}

template <class T>
Operand<T> operand(const XLA_FFI_Buffer& array, const XLA_FFI_Buffer& result) {
  const int64_t axes = result.rank - 1;
  Operand<T> out{static_cast<T*>(array.data), array.dims[axes],
                 std::vector<int64_t>(result.dims, result.dims + axes), std::vector<int64_t>(axes)};
  for (int64_t axis = axes - 1, stride = out.size; axis >= 0; stride *= array.dims[axis--])
    out.strides[axis] = array.dims[axis] == 1 ? 0 : stride;
  return out;
}

Settings settings_of(const XLA_FFI_Attrs& attributes) {
  Settings settings;
  auto text = [](const XLA_FFI_ByteSpan* span) { return std::string(span->ptr, span->len); };
  for (int64_t k = 0; k < attributes.size; ++k) {
    const std::string name = text(attributes.names[k]);
    const void* value = attributes.attrs[k];
    if (attributes.types[k] == XLA_FFI_AttrType_STRING) {
      settings.texts[name] = text(static_cast<const XLA_FFI_ByteSpan*>(value));
    } else if (attributes.types[k] == XLA_FFI_AttrType_SCALAR) {
      settings.arrays[name] = {*static_cast<double*>(static_cast<const XLA_FFI_Scalar*>(value)->value)};
    } else if (attributes.types[k] == XLA_FFI_AttrType_ARRAY) {
      const auto* array = static_cast<const XLA_FFI_Array*>(value);
      const auto* numbers = static_cast<const double*>(array->data);
      settings.arrays[name].assign(numbers, numbers + array->size);
    }
  }
  return settings;
}

template <class T>
void dispatch(const XLA_FFI_CallFrame& frame) {
  const Settings settings = settings_of(frame.attrs);
  const Interrupts interrupts;
  Call<T> call{settings, interrupts};
  const auto operands = call.operands();
  const std::map<std::string, const int32_t**> indices{{"column_starts", &call.column_starts},
                                                       {"rows", &call.rows},
                                                       {"elimination_order", &call.elimination_order}};
  const XLA_FFI_Buffer& result = buffer(frame.rets.rets, 0);
  for (const auto& [side, buffers] : {std::pair("arguments", frame.args.args), {"results", frame.rets.rets}}) {
    int index = 0;
    for (const std::string& name : words(settings.text(side))) {
      const XLA_FFI_Buffer& array = buffer(buffers, index++);
      if (indices.count(name)) *indices.at(name) = static_cast<const int32_t*>(array.data);
      else *operands.at(name) = operand<T>(array, result);
    }
  }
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
    metadata->api_version = {XLA_FFI_Api_Version_STRUCT_SIZE, nullptr, XLA_FFI_API_MAJOR,
                             XLA_FFI_API_MINOR};
    metadata->traits = 0;
    return nullptr;
  }
  try {
    if (physarum::buffer(frame->rets.rets, 0).dtype == XLA_FFI_DataType_F64)
      physarum::dispatch<double>(*frame);
    else
      physarum::dispatch<float>(*frame);
    return nullptr;
  } catch (const std::exception& error) {  // Ctrl-C, no memory, no thread, or a stale build
    const bool interrupted = dynamic_cast<const physarum::Interrupted*>(&error);
    XLA_FFI_Error_Create_Args args{
        XLA_FFI_Error_Create_Args_STRUCT_SIZE, nullptr, error.what(),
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
