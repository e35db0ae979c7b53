// The assembly tree of M = A diag(w) A^T: which rows are eliminated together, and in what order.
#pragma once

#include <algorithm>
#include <cstdint>
#include <vector>

namespace physarum {

// The rows of A's entries, by columns.
struct Pattern {
  int n, m;
  const int32_t* starts;
  std::vector<int32_t> rows;

  // Calls visit(lower, upper, edge) for each pair of entries that meet on or under M's diagonal.
  template <class Visit>
  void pairs(Visit visit) const {
    for (int e = 0; e < m; ++e)
      for (int lower = starts[e]; lower < starts[e + 1]; ++lower)
        for (int upper = starts[e]; upper < starts[e + 1]; ++upper)
          if (rows[upper] <= rows[lower]) visit(lower, upper, e);
  }

  void renumber(const std::vector<int32_t>& place) {
    for (int32_t& row : rows) row = place[row];
  }
};

// Rows whose columns of L share one pattern, once a few zeros are stored.
struct Supernode {
  std::vector<int32_t> pivots, children;
  int64_t below = 0, zeros = 0;
  double work = 0;  // multiply-adds, with those of its descendants

  int64_t entries() const {
    const int64_t width = pivots.size();
    return width * (width + 1) / 2 + width * below;
  }
};

// The elimination tree, one row to a node. Node n has no pivot, and joins the roots.
inline std::vector<Supernode> elimination_tree(const Pattern& pattern) {
  const int n = pattern.n;
  std::vector<std::vector<int32_t>> earlier(n);
  pattern.pairs([&](int lower, int upper, int) {
    if (lower != upper) earlier[pattern.rows[lower]].push_back(pattern.rows[upper]);
  });
  std::vector<Supernode> nodes(n + 1);
  std::vector<int32_t> parent(n, n), seen(n), below(n);
  // Row i of L is the set of nodes between its entries of M and i in the tree.
  for (int i = 0; i < n; ++i) {
    seen[i] = i;
    for (int j : earlier[i])
      for (; seen[j] != i; j = parent[j]) {
        if (parent[j] == n) parent[j] = i;
        seen[j] = i;
        ++below[j];
      }
  }
  for (int i = 0; i < n; ++i) {
    nodes[i].pivots = {i};
    nodes[i].below = below[i];
    nodes[parent[i]].children.push_back(i);
  }
  return nodes;
}

// Merges children into their parents, since a few dense blocks are faster than many thin ones.
inline void amalgamate(std::vector<Supernode>& nodes) {
  constexpr double kFreeZeros = 32, kShareOfZeros = 0.1;
  for (Supernode& node : nodes) {
    std::vector<int32_t> offered = std::move(node.children);
    node.children.clear();
    std::stable_sort(offered.begin(), offered.end(), [&](int a, int b) { return nodes[a].below > nodes[b].below; });
    for (const int index : offered) {
      Supernode& child = nodes[index];
      const int64_t added = child.pivots.size() * (node.pivots.size() + node.below - child.below);
      const int64_t zeros = node.zeros + child.zeros + added;
      const double allowed = kFreeZeros + kShareOfZeros * (node.entries() + child.entries());
      if (node.pivots.empty() || zeros > allowed) {
        node.children.push_back(index);
        continue;
      }
      node.zeros = zeros;
      node.pivots.insert(node.pivots.begin(), child.pivots.begin(), child.pivots.end());
      node.children.insert(node.children.end(), child.children.begin(), child.children.end());
      child = {};
    }
  }
}

// The supernodes in postorder, each one's children with the heaviest first. The root comes last.
inline std::vector<Supernode> assembly_tree(const Pattern& pattern) {
  std::vector<Supernode> nodes = elimination_tree(pattern);
  amalgamate(nodes);
  for (Supernode& node : nodes) {
    for (size_t k = 1; k <= node.pivots.size(); ++k) node.work += 0.5 * (node.below + k) * (node.below + k);
    for (const int child : node.children) node.work += nodes[child].work;
    std::stable_sort(node.children.begin(), node.children.end(),
                     [&](int a, int b) { return nodes[a].work > nodes[b].work; });
  }
  std::vector<int32_t> backwards, pending{pattern.n}, place(nodes.size());
  while (!pending.empty()) {
    const Supernode& node = nodes[backwards.emplace_back(pending.back())];
    pending.pop_back();
    pending.insert(pending.end(), node.children.begin(), node.children.end());
  }
  std::vector<Supernode> ordered;
  for (auto index = backwards.rbegin(); index != backwards.rend(); ++index) {
    place[*index] = ordered.size();
    for (int32_t& child : ordered.emplace_back(std::move(nodes[*index])).children) child = place[child];
  }
  return ordered;
}

}  // namespace physarum
