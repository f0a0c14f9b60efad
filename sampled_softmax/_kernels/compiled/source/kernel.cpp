// The exported functions. None throws: one that fails sets an exception for Python to raise.

#ifdef __x86_64__
#include <cpuid.h>
#endif
#ifdef __linux__
#include <sys/syscall.h>
#include <unistd.h>
#endif

#include "divergence.h"
#include "draw.h"
#include "fused.h"
#include "ranking.h"
#include "statistics.h"

#define EXPORT extern "C" __attribute__((visibility("default")))

// 2 with AVX-512, 1 with AVX2, else 0. Only the portable build is safe to ask.
EXPORT int ss_level() {
#ifdef __x86_64__
  if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return 0;
  return 1 + (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512bw") &&
              __builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512vl"));
#else
  return 0;
#endif
}

// The fastest Arithmetic that bfloat16 autocast can have here.
EXPORT int ss_bfloat16() {
#ifdef __AMX_BF16__
  unsigned a = 0, b = 0, c = 0, d = 0;
  if (!__get_cpuid_count(7, 1, &a, &b, &c, &d) || !(a >> 5 & 1)) return FLOAT32;
#ifdef __linux__
  __get_cpuid_count(7, 0, &a, &b, &c, &d);  // a process must ask Linux for the tile registers
  if (d >> 22 & 1 && d >> 24 & 1 && !syscall(SYS_arch_prctl, 0x1023, 18)) return BFLOAT16_AMX;
#endif
  if (__builtin_cpu_is("amd")) return BFLOAT16;  // on Intel's, it is no faster than float32
#endif
  return FLOAT32;
}

EXPORT void ss_use_host(const Host* given) { host = *given; }

// Reads the arguments, and runs `body` on them while other threads have the interpreter.
template <class Given, class Body>
int answer(PyObject* dict, Body body) {
  i64 result = 0;
  const char* message = guarded([&] {
    Arguments arguments(dict);
    Given given;
    arguments.refuse_unknown();
    Call::run([&] { result = body(given); });
    require(result <= INT32_MAX, "ValueError: too many rows in one gradient");
  });
  if (message && !host.PyErr_Occurred()) {
    char kind[32] = {};
    const size_t length = std::strcspn(message, ":");
    std::memcpy(kind, message, std::min(length, sizeof kind - 1));
    host.PyErr_Format(host.PyDict_GetItemString(host.builtins, kind), "%s", message + length + 2);
  }
  return result;
}

#define CALL(name, Given, result)                 \
  EXPORT int ss_##name(PyObject* dict) {          \
    return answer<Given>(dict, [](Given& given) { \
      name(given);                                \
      return result;                              \
    });                                           \
  }

CALL(tabulate, Tabulate, 0)
CALL(draw, Draw, given.slots)
CALL(forward, Forward, 0)
CALL(statistics, Statistics, 0)
CALL(backward, Backward, given.distinct)
CALL(fused, Fused, given.distinct)
CALL(divergence, Divergence, 0)
CALL(top, Top, 0)
CALL(rank, Rank, 0)
CALL(coalesce, Coalesce, given.distinct)
CALL(to_dense, ToDense, 0)
CALL(norm, Norm, 0)
CALL(update_rows, UpdateRows, 0)

EXPORT int ss_is_coalesced(PyObject* dict) { return answer<SparseRows>(dict, ids_rise); }

#if defined(__GLIBCXX__) && defined(__linux__)
// std::vector calls this, which libstdc++ has only since GCC 11. manylinux wheels run on older
// ones.
namespace std {
[[gnu::used]] void __throw_bad_array_new_length() { throw bad_alloc(); }
}  // namespace std
__asm__(".hidden _ZSt28__throw_bad_array_new_lengthv");
#endif
