// Any circuit, with one instance in all of its lanes and another commodity in each.
#pragma once

#include <functional>
#include <memory>

#include "circuits/circuit.h"
#include "lanes/pack.h"

namespace physarum {

// Arrays run over the columns of A for one block of commodities, and then for the rest of its pack.
template <class T>
struct AnyCircuit {
  using W = Lanes<T, kVectorBytes>;
  using V = typename W::V;
  using Maker = std::function<std::unique_ptr<AnyCircuit>()>;

  int rows, blocks, pack;
  bool plain;
  std::vector<V> u, grown, floor;

  virtual ~AnyCircuit() = default;
  virtual int load(int64_t member) = 0;
  virtual void factor() = 0;  // at u
  virtual void hold() = 0;    // keeps that factor for later responses
  virtual bool strained() = 0;
  virtual void rebase() = 0;
  // The slopes and potentials under the supplies of the pack that starts at a block. Returns b^T p.
  virtual V supply(int block, V* slope, V* potential) = 0;
  // A^T M^-1 A (e^u slope v)
  virtual void respond(V* slope, const V* v, bool held, V* drops) = 0;
  virtual V unmet(int block, const V* flow, V& supplied) = 0;  // both squared
  virtual void restore(const V* potential, int lane, T* out) = 0;
};

template <class T, class Circuit>
class CircuitInLanes : public AnyCircuit<T> {
  using W = Lanes<T, kVectorBytes>;
  using V = typename W::V;
  using Base = AnyCircuit<T>;
  using Base::u, Base::grown, Base::rows;

 public:
  CircuitInLanes(const Call<T>& call, const typename Circuit::Analysis& analysis)
      : call_(call), memory_(call), circuit_(call, analysis, memory_), held_(circuit_.m), zeros_(circuit_.m),
        nodes_(circuit_.rows) {
    rows = circuit_.rows, this->plain = Circuit::kPlain;
    const int pack = this->pack = kPack<Circuit>;
    this->blocks = (call.options.commodities + pack * W::kWidth - 1) / (pack * W::kWidth) * pack;
    u = grown = this->floor = zeros_;
    groups_.reserve(this->blocks);
    for (int block = 0; block < this->blocks; ++block) groups_.emplace_back(circuit_, memory_, 0, 0);
  }

  int load(int64_t member) override {
    const int count = call_.options.commodities;
    const T *b = call_.b[member], *c = call_.c[member], *ground = call_.ground[member];
    bool consistent = true;
    V checksum{};
    for (int block = 0; block < this->blocks; ++block) {
      Group<W>& g = groups_[block];
      std::fill_n(g.A, g.size, V{});
      for (int i = 0; i < call_.ground.size; ++i) g.ground[i] = W::all(ground[i]);
      for (int lane = 0, own = block * W::kWidth; lane < W::kWidth; ++lane, ++own) {
        for (int i = 0; own < count && i < call_.options.n; ++i) g.b[i][lane] = b[int64_t(i) * count + own];
        circuit_.load(g, lane, call_.A[member]);
      }
      for (int e = 0; e < circuit_.m; ++e) g.inverse_c[e] = 1 / (g.c[e] = W::all(c[e % call_.c.size]));
      for (const V* v = g.A; v < g.ground; ++v) checksum += *v * 0;
      consistent &= !W::any(~circuit_.prepare(g));
    }
    return W::any(checksum != 0) ? Status::kInvalid : consistent ? Status::kRunning : Status::kInfeasible;
  }

  void factor() override {
    std::copy_n(this->floor.data(), circuit_.m, groups_[0].floor);
    circuit_.factor(groups_[0], at(nullptr, nullptr));
  }

  void hold() override {
    held_ = grown;
    circuit_.factor_shifted(groups_[0], at(zeros_.data(), nullptr), zeros_.data(), V{});
  }

  bool strained() override { return W::any(circuit_.strained(groups_[0])); }

  void rebase() override {
    for (const Group<W>& g : groups_) circuit_.rebase(g, u.data(), V{} == 0);
  }

  V supply(int block, V* slope, V* potential) override {
    circuit_.supply(groups_[block], at(slope, potential));
    V work{};
    for (int k = 0; k < kPack<Circuit>; ++k, potential += rows)
      for (int i = 0; i < rows; ++i) work += groups_[block + k].b[i] * potential[i];
    return work;
  }

  void respond(V* slope, const V* v, bool held, V* drops) override {
    circuit_.respond(groups_[0], {nullptr, (held ? held_ : grown).data(), slope, nullptr}, v, held, drops);
  }

  V unmet(int block, const V* flow, V& supplied) override {
    circuit_.multiply(groups_[0], flow, nodes_.data());
    V sum{};
    for (int i = 0; i < rows; ++i) {
      const V b = groups_[block].b[i];
      sum += (nodes_[i] - b) * (nodes_[i] - b), supplied += b * b;
    }
    return sum;
  }

  void restore(const V* potential, int lane, T* out) override { circuit_.restore(groups_[0], potential, lane, out); }

 private:
  State<W> at(V* slope, V* potential) { return {u.data(), grown.data(), slope, potential}; }

  const Call<T>& call_;
  Memory<W> memory_;
  Circuit circuit_;
  std::vector<Group<W>> groups_;
  std::vector<V> held_, zeros_, nodes_;
};

}  // namespace physarum
