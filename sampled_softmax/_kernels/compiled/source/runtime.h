// Errors, scratch memory, and tasks on torch's own threads.
#pragma once

#include <atomic>
#include <memory>
#include <new>
#include <vector>

#include "simd.h"

// Python raises the exception that the message starts with.
struct Failure {
  const char* message;
};

inline void require(bool condition, const char* message) {
  if (!condition) throw Failure{message};
}

inline bool in_range(i64 id, i64 size) { return uint64_t(id) < uint64_t(size); }

// The message of what `body` threw, or null.
template <class Body>
const char* guarded(Body body) {
  try {
    body();
  } catch (Failure failure) {
    return failure.message;
  } catch (const std::exception&) {  // only allocations throw these
    return "MemoryError: the kernel could not allocate its scratch memory";
  }
  return nullptr;
}

// Floats that a thread keeps between calls, since fresh pages cost more than a small step.
class Scratch {
  struct Free {
    void operator()(float* p) { ::operator delete(p, std::align_val_t{64}); }
  };
  std::unique_ptr<float, Free> memory;
  i64 size = -1;

 public:
  float* get(i64 n) {
#ifdef __SANITIZE_ADDRESS__
    size = -1;  // or an earlier, larger request would hide an overrun
#endif
    if (n > size || size > 4 * n + (1 << 22)) {
      size = -1;
      memory.reset();
      memory.reset(static_cast<float*>(::operator new(4 * n, std::align_val_t{64})));
      size = n;
    }
    return memory.get();
  }
};

// Two functions of torch's stable C interface, which Python finds and hands over.
inline int (*torch_parallel_for)(i64, i64, i64, void (*)(i64, i64, void*), void*);
inline int (*torch_get_num_threads)(uint32_t*);

inline i64 threads() {
  uint32_t count = 1;
  torch_get_num_threads(&count);
  return count;
}

// Runs task(0) to task(count - 1). A thread starts on its own share, then helps with the others'.
// No two tasks may write to one place, so that no result depends on which thread ran what.
template <class Task>
void parallel(i64 count, Task task) {
  if (count == 1) return task(0);
  struct Work {
    Task& task;
    std::vector<std::atomic<bool>> taken;
    std::atomic<const char*> failure;
  } work{task, std::vector<std::atomic<bool>>(count), {nullptr}};
  auto run = [](i64 first, i64, void* pointer) {
    Work& w = *static_cast<Work*>(pointer);
    for (i64 n = w.taken.size(), step = 0; step < n; step++) {
      i64 index = (first + step) % n;
      if (w.taken[index].load(std::memory_order_relaxed) || w.taken[index].exchange(true)) continue;
      if (const char* message = guarded([&] { w.task(index); })) w.failure = message;
    }
  };
  require(!torch_parallel_for(0, count, 1, run, &work), "RuntimeError: torch's threads failed");
  if (const char* message = work.failure) throw Failure{message};
}

// Runs task(begin, end) over [0, count), in pieces of `size`.
template <class Task>
void in_pieces(i64 count, i64 size, Task task) {
  size = std::max<i64>(size, 1);
  parallel(ceil_div(count, size), [&](i64 i) { task(i * size, std::min(count, (i + 1) * size)); });
}
