// Cuts an assembly tree into tasks, so that several threads can share one large instance.
#pragma once

#include <atomic>
#include <future>
#include <numeric>
#include <thread>

#include "circuits/sparse/tree.h"

namespace physarum {

// Runs `work` on this thread and on threads - 1 new ones.
template <class Work>
void on_threads(int threads, const Work& work) {
  std::vector<std::future<void>> others;
  for (int k = 1; k < threads; ++k) others.push_back(std::async(std::launch::async, work));
  work();
  for (auto& other : others) other.get();
}

class Tasks {
  // In multiply-adds of a factorization: a thread with less to do costs more than it saves.
  static constexpr double kWorthAThread = 1e7;
  static constexpr int kMostThreads = 8, kPiecesPerThread = 16;

 public:
  // The supernodes from `begin` up to `end`. Only the last has its parent in another task.
  struct Task {
    int begin, end, parent;
    std::vector<int> children;
  };
  std::vector<Task> list;

  Tasks() = default;
  Tasks(const std::vector<Supernode>& nodes, int threads) {
    const double total = nodes.back().work;
    const int most = std::clamp(threads, 1, kMostThreads);
    threads_ = int(std::clamp<double>(total / kWorthAThread, 1, most));
    const double heavy = threads_ > 1 ? total / (kPiecesPerThread * threads_) : total + 1;
    // A task ends at each heavy node that has a heavy sibling.
    std::vector<int> ends(nodes.size(), -1), task_of(nodes.size());
    for (size_t parent = 0; parent < nodes.size(); ++parent)
      if (const auto& children = nodes[parent].children; children.size() > 1 && nodes[children[1]].work > heavy)
        for (const int child : children)
          if (nodes[child].work > heavy) ends[child] = parent;
    for (int node = 0, begin = 0, count = nodes.size(); node < count; ++node) {
      task_of[node] = list.size();
      if (ends[node] < 0 && node + 1 < count) continue;
      list.push_back({begin, node + 1, ends[node], {}});
      begin = node + 1;
    }
    for (size_t index = 0; index + 1 < list.size(); ++index)
      list[list[index].parent = task_of[list[index].parent]].children.push_back(index);
    prioritize(nodes);
  }

  // Visits every supernode after its children.
  template <class Visit>
  void upwards(Visit visit) const {
    sweep(true, [&](const Task& task) {
      for (int node = task.begin; node < task.end; ++node) visit(node);
    });
  }

  // Visits every supernode after its parent.
  template <class Visit>
  void downwards(Visit visit) const {
    sweep(false, [&](const Task& task) {
      for (int node = task.end - 1; node >= task.begin; --node) visit(node);
    });
  }

 private:
  // Those with the most work between them and the root go first, so children precede parents.
  void prioritize(const std::vector<Supernode>& nodes) {
    std::vector<double> ahead(list.size());
    for (int index = list.size() - 1; index >= 0; --index) {
      const Task& task = list[index];
      double own = nodes[task.end - 1].work;
      for (const int child : task.children) own -= nodes[list[child].end - 1].work;
      ahead[index] = std::max(own, 0.0) + (task.parent < 0 ? 0 : ahead[task.parent]);
    }
    order_.resize(list.size());
    std::iota(order_.begin(), order_.end(), 0);
    std::stable_sort(order_.begin(), order_.end(), [&](int a, int b) { return ahead[a] > ahead[b]; });
  }

  // A task waits only for tasks that were taken before it, so the wait always ends.
  template <class Run>
  void sweep(bool up, Run run) const {
    if (list.size() == 1) return run(list[0]);
    std::vector<std::atomic<bool>> done(list.size());
    std::atomic<size_t> next{0};
    auto await = [&](int index) {
      while (index >= 0 && !done[index]) std::this_thread::yield();
    };
    on_threads(threads_, [&] {
      for (size_t turn; (turn = next++) < list.size();) {
        const int index = order_[up ? turn : list.size() - 1 - turn];
        if (up) std::for_each(list[index].children.begin(), list[index].children.end(), await);
        else await(list[index].parent);
        run(list[index]);
        done[index] = true;
      }
    });
  }

  int threads_ = 1;
  std::vector<int> order_;
};

}  // namespace physarum
