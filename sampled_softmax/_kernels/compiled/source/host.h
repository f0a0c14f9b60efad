// What the kernel needs of Python and of torch, and how it fails.
#pragma once

#include <cstdint>
#include <exception>

using i64 = int64_t;
struct PyObject;

// A view of a tensor, and the table of functions that makes one: version 1 of DLPack's C interface.
struct DLTensor {
  void* data;
  int32_t device_type, device_id, ndim;
  uint8_t code, bits;
  uint16_t lanes;
  i64 *shape, *strides;
  uint64_t byte_offset;
};

struct DLPackExchangeAPI {
  uint32_t major, minor;
  void* unused[4];
  int (*dltensor_from_py_object_no_sync)(PyObject*, DLTensor*);
};

// Parts of torch's and of Python's stable C interfaces, which library.py hands over. So the kernel
// needs the headers of neither.
inline struct Host {
  int (*torch_parallel_for)(i64, i64, i64, void (*)(i64, i64, void*), void*);
  int (*torch_get_num_threads)(uint32_t*);
  void* (*PyEval_SaveThread)();
  void (*PyEval_RestoreThread)(void*);
  unsigned long (*PyThread_get_thread_ident)();
  int (*PyErr_CheckSignals)();
  PyObject* (*PyErr_Occurred)();
  PyObject* (*PyErr_Format)(PyObject*, const char*, ...);
  PyObject* (*PyDict_GetItemString)(PyObject*, const char*);
  PyObject* (*PyDict_GetItem)(PyObject*, PyObject*);
  intptr_t (*PyDict_Size)(PyObject*);
  int (*PyDict_Next)(PyObject*, intptr_t*, PyObject**, PyObject**);
  int (*PyUnicode_CompareWithASCIIString)(PyObject*, const char*);
  PyObject* (*PyUnicode_InternFromString)(const char*);
  PyObject* (*PyObject_CallMethodObjArgs)(PyObject*, PyObject*, ...);
  PyObject* (*PyObject_Type)(PyObject*);
  double (*PyFloat_AsDouble)(PyObject*);
  void (*Py_DecRef)(PyObject*);
  PyObject *None, *True, *Tensor, *builtins;
  const DLPackExchangeAPI* dlpack;
  uintptr_t main_thread;
} host;

// Python raises the exception that the message starts with, unless it has one to raise already.
struct Failure {
  const char* message;
};

inline void require(bool condition, const char* message) {
  if (!condition) throw Failure{message};
}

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
