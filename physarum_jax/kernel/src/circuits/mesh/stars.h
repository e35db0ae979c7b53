// Which links star-mesh elimination makes in a network. Shared by every thread, member and step.
#pragma once

#include <numeric>
#include <stdexcept>

#include "call/call.h"

namespace physarum {

// Reads one member's matrix as a network. Returns false if it is none; an empty column is (0, 0).
template <class T>
bool read_edges(const Call<T>& call, const T* values, std::vector<int32_t>& tails, std::vector<int32_t>& heads) {
  const int n = call.options.n, m = call.options.m;
  tails.assign(m, -1), heads.assign(m, -1);
  auto note = [&](int row, int e, T value) {
    int32_t& end = value > 0 ? tails[e] : heads[e];
    return value == 0 || (std::abs(value) == 1 && std::exchange(end, row) < 0);
  };
  for (int e = 0; e < m; ++e) {
    if (call.options.sparse) {
      for (int k = call.column_starts[e]; k < call.column_starts[e + 1]; ++k)
        if (values[k] == 0 || !note(call.rows[k], e, values[k])) return false;
    } else {
      for (int i = 0; i < n; ++i)
        if (!note(i, e, values[int64_t(i) * m + e])) return false;
    }
    if ((tails[e] < 0) != (heads[e] < 0)) return false;
    if (tails[e] < 0) tails[e] = heads[e] = 0;
  }
  return n > 0;
}

// A node's star is its links to the nodes that are eliminated after it, in their order.
class Stars {
 public:
  // Neighbouring links of a star that lead, from a given one, to neighbouring links of another.
  struct Run {
    int32_t target, length;
  };
  static constexpr int kLongestChain = 4;

  std::vector<int32_t> place;   // of each of the caller's rows in the order of elimination
  std::vector<int32_t> starts;  // of each star in `ends`
  std::vector<int32_t> ends;    // the far node of each link
  std::vector<int32_t> links;   // that of each edge; empty if the members differ in their edges
  // The first node of each chain, in which each star is the one before without its first link.
  std::vector<int32_t> chains{0};
  std::vector<Run> runs;  // for each link of each chain's last star, they cover the rest of that star

  // Members that differ in their edges share the complete graph.
  template <class T>
  explicit Stars(const Call<T>& call) : place(call.options.n), starts{0} {
    const int n = call.options.n;
    const bool alike = call.options.sparse || call.A.shared();
    std::vector<std::vector<int32_t>> stars(n);
    std::vector<int32_t> tails, heads;
    for (int i = 0; i < n; ++i) place[call.options.sparse ? call.elimination_order[i] : i] = i;
    if (alike) read_edges(call, call.A[0], tails, heads);
    for (size_t e = 0; e < tails.size(); ++e)
      if (const auto [near, far] = std::minmax(place[tails[e]], place[heads[e]]); near != far)
        stars[near].push_back(far);
    for (int i = 1; i < n && !alike; ++i) stars[0].push_back(i);

    for (std::vector<int32_t>& star : stars) {
      std::sort(star.begin(), star.end());
      star.erase(std::unique(star.begin(), star.end()), star.end());
      if (!star.empty()) stars[star[0]].insert(stars[star[0]].end(), star.begin() + 1, star.end());
      ends.insert(ends.end(), star.begin(), star.end());
      if (ends.size() >= INT32_MAX) throw std::length_error("the network fills in too densely");
      starts.push_back(ends.size());
      star = {};
    }
    for (size_t e = 0; e < tails.size(); ++e) links.push_back(link(place[tails[e]], place[heads[e]]));
    find_runs();
  }

  int32_t count() const { return ends.size(); }

  // The link between two nodes. A node and itself get a spare one, past the last.
  int32_t link(int32_t first, int32_t second) const {
    if (first == second) return count();
    const auto [near, far] = std::minmax(first, second);
    return std::lower_bound(ends.begin() + starts[near], ends.begin() + starts[near + 1], far) - ends.begin();
  }

  int32_t near_end(int32_t link) const {
    return std::upper_bound(starts.begin(), starts.end(), link) - starts.begin() - 1;
  }

 private:
  int32_t size(int node) const { return starts[node + 1] - starts[node]; }

  void find_runs() {
    for (int node = 0, n = place.size(); node < n; ++node) {
      const bool nested = size(node) > 0 && ends[starts[node]] == node + 1 && size(node + 1) == size(node) - 1;
      if (nested && node + 1 - chains.back() < kLongestChain) continue;
      chains.push_back(node + 1);
      for (int a = starts[node], end = starts[node + 1]; a < end; ++a)
        for (int b = a + 1, target = starts[ends[a]]; b < end; ++b, ++target) {
          const bool follows = b > a + 1 && ends[target] == ends[b];
          while (ends[target] != ends[b]) ++target;
          if (follows) ++runs.back().length;
          else runs.push_back({target, 1});
        }
    }
  }
};

}  // namespace physarum
