// Lets Ctrl-C end a call. Python only notes the signal, and XLA has no way to stop a running kernel.
#pragma once

#include <signal.h>

#include <atomic>
#include <mutex>
#include <stdexcept>

namespace physarum {

struct Interrupted : std::runtime_error {
  Interrupted() : std::runtime_error("the integration was interrupted") {}
};

// While one of these lives, each SIGINT is counted on its way to the handler that was there.
// That is Python's, or one that a library such as Polars has put before it.
class Interrupts {
 public:
  static inline std::atomic<bool> heeded{true};  // not while a program handles SIGINT its own way

  Interrupts() {
    const std::lock_guard<std::mutex> lock(mutex_);
    ++listeners_;
    struct sigaction now = current();
    if (!heeded || now.sa_sigaction == note) return;
    if (now.sa_handler == SIG_DFL || now.sa_handler == SIG_IGN) return;
    if (installed_) buried_ = next_;  // another handler came while this one stood, and may call it
    next_ = now, installed_ = true;
    now.sa_sigaction = note, now.sa_flags |= SA_SIGINFO;
    sigaction(SIGINT, &now, nullptr);
  }

  ~Interrupts() {
    const std::lock_guard<std::mutex> lock(mutex_);
    if (--listeners_ > 0 || current().sa_sigaction != note) return;
    sigaction(SIGINT, &next_, nullptr);
    installed_ = false;
  }

  void check() const {
    if (count_.load(std::memory_order_relaxed) != before_) throw Interrupted();
  }

 private:
  static struct sigaction current() {
    struct sigaction action{};
    sigaction(SIGINT, nullptr, &action);
    return action;
  }

  static void note(int number, siginfo_t* details, void* context) {
    const bool again = depth_++ > 0 || (next_.sa_sigaction == current().sa_sigaction && buried_.sa_handler);
    const struct sigaction& next = again ? buried_ : next_;
    if (next.sa_flags & SA_SIGINFO) next.sa_sigaction(number, details, context);
    else if (next.sa_handler) next.sa_handler(number);
    --depth_, ++count_;
  }

  static inline std::mutex mutex_;
  static inline int listeners_ = 0;
  static inline std::atomic<unsigned> count_{0};
  static inline std::atomic<int> depth_{0};
  static inline bool installed_ = false;
  static inline struct sigaction next_{}, buried_{};
  const unsigned before_ = count_;
};

}  // namespace physarum
