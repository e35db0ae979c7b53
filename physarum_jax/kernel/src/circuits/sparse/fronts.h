// Where every number of a multifrontal factorization goes. Worked out once for a pattern, and
// shared by every thread, member and step.
#pragma once

#include <stdexcept>
#include <utility>

#include "circuits/sparse/tasks.h"
#include "circuits/sparse/tree.h"

namespace physarum {

// A supernode as a dense symmetric matrix: its pivots, then the rows below them in L.
struct Front {
  int32_t first, pivots, below;
  int32_t parents_pivots;  // how many of the rows below are pivots of its parent
  int32_t children;        // these three are starts in the lists of `Fronts`
  int64_t terms, rows;
  int64_t panel;   // where its columns of L lie in a factor, height x pivots by columns
  int64_t update;  // where it leaves its Schur complement, below x below by columns

  int64_t height() const { return pivots + below; }
};

class Fronts {
 public:
  struct Term {
    int32_t lower, upper, edge, place;
  };  // one product of M, and its place in a panel

  Pattern pattern;             // with the rows in the order of elimination
  std::vector<int32_t> place;  // of each of the caller's rows in that order
  std::vector<Front> list;     // with one more at the end, which closes the ranges of the last
  std::vector<Term> terms;
  std::vector<int32_t> children, rows, relative;  // `relative` places `rows` in the parent's front
  int64_t update_size = 0;
  Tasks tasks;

  // `order` lists the rows so as to keep L sparse. `threads` may share one instance.
  Fronts(Pattern given, const int32_t* order, int threads) : pattern(std::move(given)), place(pattern.n) {
    for (int i = 0; i < pattern.n; ++i) place[order[i]] = i;
    pattern.renumber(place);
    const std::vector<Supernode> nodes = assembly_tree(pattern);
    tasks = Tasks(nodes, threads);
    lay_out(nodes);
    gather_terms();
    find_rows();
    stack_updates();
  }

  int64_t factor_size() const { return list.back().panel; }

  template <class Visit>
  void for_children(int index, Visit visit) const {
    for (int k = list[index].children; k < list[index + 1].children; ++k) visit(list[children[k]]);
  }

 private:
  // Renumbers the rows, so that the pivots of a front follow each other.
  void lay_out(const std::vector<Supernode>& nodes) {
    std::vector<int32_t> moved(pattern.n);
    Front next{};
    for (const Supernode& node : nodes) {
      next.pivots = node.pivots.size(), next.below = node.below;
      if (next.height() * next.pivots > INT32_MAX)
        throw std::length_error("the Cholesky factor of A A^T is too dense to store");
      list.push_back(next);
      for (const int row : node.pivots) moved[row] = next.first++;
      children.insert(children.end(), node.children.begin(), node.children.end());
      next.children = children.size();
      next.rows += next.below;
      next.panel += next.height() * next.pivots;
    }
    list.push_back(next);
    pattern.renumber(moved);
    for (int32_t& row : place) row = moved[row];
  }

  // Sorts the products by their column of M, and so by their front.
  void gather_terms() {
    std::vector<int64_t> starts(pattern.n + 1);
    pattern.pairs([&](int, int upper, int) { ++starts[pattern.rows[upper] + 1]; });
    std::partial_sum(starts.begin(), starts.end(), starts.begin());
    for (Front& front : list) front.terms = starts[front.first];
    terms.resize(starts.back());
    pattern.pairs(
        [&](int lower, int upper, int edge) { terms[starts[pattern.rows[upper]]++] = {lower, upper, edge, 0}; });
  }

  // The rows of a front are those of its terms and of its children.
  void find_rows() {
    std::vector<int32_t> seen(pattern.n, -1), within(pattern.n);
    rows.reserve(list.back().rows);
    relative.resize(list.back().rows);
    for (int index = 0; index + 1 < int(list.size()); ++index) {
      const Front& front = list[index];
      auto add = [&](int row) {
        if (row >= front.first + front.pivots && std::exchange(seen[row], index) != index) rows.push_back(row);
      };
      for (int64_t k = front.terms; k < list[index + 1].terms; ++k) add(pattern.rows[terms[k].lower]);
      for_children(index, [&](const Front& child) {
        for (int i = 0; i < child.below; ++i) add(rows[child.rows + i]);
      });
      std::sort(rows.begin() + front.rows, rows.end());

      for (int i = 0; i < front.pivots; ++i) within[front.first + i] = i;
      for (int i = 0; i < front.below; ++i) within[rows[front.rows + i]] = front.pivots + i;
      for (int64_t k = front.terms; k < list[index + 1].terms; ++k)
        terms[k].place = within[pattern.rows[terms[k].upper]] * front.height() + within[pattern.rows[terms[k].lower]];
      for (int k = front.children; k < list[index + 1].children; ++k) {
        Front& child = list[children[k]];
        for (int64_t i = child.rows; i < child.rows + child.below; ++i)
          child.parents_pivots += (relative[i] = within[rows[i]]) < front.pivots;
      }
    }
  }

  // Each task has two stacks, for odd and even depths: a front reads one and writes the other.
  void stack_updates() {
    std::vector<char> odd(list.size());
    for (int index = list.size() - 2; index >= 0; --index)
      for (int k = list[index].children; k < list[index + 1].children; ++k) odd[children[k]] = !odd[index];
    for (const Tasks::Task& task : tasks.list) {
      int64_t top[2] = {}, peak[2] = {};
      for (int index = task.begin; index < task.end; ++index) {
        const int side = odd[index];
        list[index].update = top[side];
        top[side] += int64_t(list[index].below) * list[index].below;
        peak[side] = std::max(peak[side], top[side]);
        for (int k = list[index].children; k < list[index + 1].children; ++k)
          if (children[k] >= task.begin) top[!side] = std::min(top[!side], list[children[k]].update);
      }
      for (int index = task.begin; index < task.end; ++index)
        list[index].update += update_size + (odd[index] ? peak[0] : 0);
      update_size += peak[0] + peak[1];
    }
  }
};

}  // namespace physarum
