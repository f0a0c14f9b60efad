// Interrupts, scratch memory, and tasks on torch's own threads.
#pragma once

#include <sched.h>
#include <sys/mman.h>

#include <atomic>
#include <chrono>
#include <new>
#include <vector>

#include "simd.h"

inline bool in_range(i64 id, i64 size) { return uint64_t(id) < uint64_t(size); }

// One call from Python, as all threads that work on it see it.
class Call {
  using Clock = std::chrono::steady_clock;
  static constexpr std::chrono::milliseconds PATIENCE{50};
  void* python = nullptr;  // the caller's state, while other threads have the interpreter
  Clock::time_point last_check = Clock::now();
  std::atomic<bool> interrupted{false};

 public:
  static inline thread_local Call* current = nullptr;

  template <class Body>
  static void run(Body body) {
    Call call;
    call.python = host.PyEval_SaveThread();
    const char* message = call.join(body);
    host.PyEval_RestoreThread(call.python);
    require(!message, message);
  }

  // Runs `body` on this thread as a part of the call.
  template <class Body>
  const char* join(Body body) {
    Call* outer = std::exchange(current, this);
    const char* message = guarded(body);
    current = outer;
    return message;
  }

  // Lets Python's signal handlers run. If one raises, as Ctrl-C's does, every thread stops at its
  // next check, and ctypes finds the exception.
  void check_signals() {
    if (host.PyThread_get_thread_ident() == host.main_thread && !interrupted &&
        Clock::now() > last_check + PATIENCE) {
      host.PyEval_RestoreThread(python);
      interrupted = host.PyErr_CheckSignals() != 0;
      python = host.PyEval_SaveThread();
      last_check = Clock::now();
    }
    require(!interrupted, "RuntimeError: interrupted");
  }
};

// Uninitialised floats for as long as a scope lasts. A thread keeps the memory for its next scope
// of that depth, since fresh pages cost more than a small step.
class Buffer {
  struct Block {
    float* memory = nullptr;
    i64 size = -1;
    void clear() {
      ::operator delete(memory, alignment());
      *this = {};
    }
    // A large block may be read at random, so it asks for large pages.
    std::align_val_t alignment() const { return std::align_val_t(size < 1 << 19 ? 64 : 1 << 21); }
    void allocate(i64 floats) {
      const std::align_val_t aligned = Block{nullptr, floats}.alignment();
      *this = {static_cast<float*>(::operator new(4 * floats, aligned)), floats};
#ifdef MADV_HUGEPAGE
      if (size_t(aligned) > 64) madvise(memory, 4 * floats, MADV_HUGEPAGE);
#endif
    }
  };
  struct Stack {
    std::vector<Block> blocks;
    size_t depth = 0;
    ~Stack() {
      for (Block& block : blocks) block.clear();
    }
  };
#ifdef __SANITIZE_ADDRESS__
  static constexpr i64 MOST_RETAINED = -1;  // an earlier, larger request would hide an overrun
#else
  static constexpr i64 MOST_RETAINED = 1 << 23;
#endif
  static Stack& of_this_thread() {
    thread_local Stack stack;
    return stack;
  }
  Stack& stack = of_this_thread();
  float* memory;

 public:
  explicit Buffer(i64 size) {
    if (stack.depth == stack.blocks.size()) stack.blocks.emplace_back();
    Block& block = stack.blocks[stack.depth];
    if (block.size < size) {
      block.clear();
      block.allocate(size);
    }
    memory = block.memory;
    stack.depth++;
  }
  ~Buffer() {
    if (Block& block = stack.blocks[--stack.depth]; block.size > MOST_RETAINED) block.clear();
  }
  Buffer(const Buffer&) = delete;
  operator float*() const { return memory; }
  template <class T>
  T* as() const {
    return reinterpret_cast<T*>(memory);
  }
};

inline void pause_a_moment() {
#ifdef __x86_64__
  __builtin_ia32_pause();
#endif
}

inline i64 threads() {
  uint32_t count = 1;
  host.torch_get_num_threads(&count);
  return count;
}

// Runs task(0) to task(count - 1). A thread starts on its share, then helps with the others'.
// No two tasks may write to one place, so that no result depends on which thread ran what.
template <class Task>
void parallel(i64 count, Task task) {
  if (count == 1) return task(0);
  struct Work {
    Task& task;
    Call& call;
    std::vector<std::atomic<bool>> taken;
    std::atomic<i64> left;
    std::atomic<const char*> failure;
  } work{task, *Call::current, std::vector<std::atomic<bool>>(count), {count}, {nullptr}};
  auto run = [](i64 first, i64, void* pointer) {
    Work& w = *static_cast<Work*>(pointer);
    auto attempt = [&](auto body) {
      if (const char* message = w.call.join(body)) w.failure = message;
    };
    for (i64 n = w.taken.size(), step = 0; step < n; step++) {
      i64 index = (first + step) % n;
      if (w.taken[index].load(std::memory_order_relaxed) || w.taken[index].exchange(true)) continue;
      if (!w.failure) attempt([&] { w.task(index); });
      w.left--;
    }
    // Only the main thread hears of Ctrl-C, so it must not wait for the others in torch's barrier.
    if (host.PyThread_get_thread_ident() == host.main_thread)
      attempt([&] {
        for (i64 spins = 1; w.left; spins++) {
          pause_a_moment();
          if (spins % 1024 == 0) {
            w.call.check_signals();
            sched_yield();
          }
        }
      });
  };
  require(!host.torch_parallel_for(0, count, 1, run, &work),
          "RuntimeError: torch's threads failed");
  if (const char* message = work.failure) throw Failure{message};
}

// Runs task(begin, end) over [0, count), in pieces of `size`.
template <class Task>
void in_pieces(i64 count, i64 size, Task task) {
  size = std::max<i64>(size, 1);
  parallel(ceil_div(count, size), [&](i64 i) { task(i * size, std::min(count, (i + 1) * size)); });
}
