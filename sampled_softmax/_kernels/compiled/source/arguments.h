// Reads a call's arguments by name from Python's dict, and checks each tensor.
#pragma once

#include <algorithm>
#include <string_view>
#include <type_traits>
#include <utility>
#include <vector>

#include "host.h"

// A name with its Python string, which each place in the source makes only once.
struct Name {
  const char* text;
  PyObject* key;
};
#define NAME(text)                                                  \
  Name {                                                            \
    text, [] {                                                      \
      static PyObject* key = host.PyUnicode_InternFromString(text); \
      return key;                                                   \
    }()                                                             \
  }

// It holds the tensors that it had to make, so it must outlive the call.
class Arguments {
  static constexpr const char* RAISED = "RuntimeError: Python has the cause";
  PyObject* given;
  Arguments* outer = std::exchange(current, this);
  std::vector<PyObject*> held;
  std::vector<std::pair<std::string_view, i64>> sizes;
  std::vector<const char*> found;  // the keys that have been read, each once

  PyObject* find(Name name) {
    PyObject* value = host.PyDict_GetItem(given, name.key);
    if (value) found.push_back(name.text);
    return value == host.None ? nullptr : value;
  }

  PyObject* hold(PyObject* result) {
    require(result, RAISED);
    held.push_back(result);
    return result;
  }

  PyObject* method(PyObject* object, Name name) {
    return hold(host.PyObject_CallMethodObjArgs(object, name.key, nullptr));
  }

  [[noreturn]] static void refuse(Name name, const char* need, const char* detail = "") {
    host.PyErr_Format(host.PyDict_GetItemString(host.builtins, "ValueError"),
                      "the kernel needs %s %s%s", name.text, need, detail);
    throw Failure{RAISED};
  }

  static DLTensor view_of(PyObject* tensor) {
    DLTensor view{};
    require(!host.dlpack->dltensor_from_py_object_no_sync(tensor, &view), RAISED);
    return view;
  }

  // The product of the sizes from this dimension on.
  static i64 elements(const DLTensor& view, int first = 0) {
    i64 count = 1;
    for (int i = first; i < view.ndim; i++) count *= view.shape[i];
    return count;
  }

  static bool is_contiguous(const DLTensor& view) {
    for (int i = 0; i < view.ndim; i++)
      if (view.shape[i] > 1 && view.strides[i] != elements(view, i + 1)) return !elements(view);
    return true;
  }

  // The first size seen under a name is the one that all others must have.
  bool agrees(std::string_view name, i64 size) {
    if (name[0] <= '9') return size == name[0] - '0';
    for (auto [known, value] : sizes)
      if (known == name) return size == value;
    sizes.emplace_back(name, size);
    return true;
  }

  bool has_shape(const DLTensor& view, std::string_view shape) {
    for (int i = 0;; i++) {
      const size_t end = shape.find(',');
      if (end == shape.npos) return agrees(shape, elements(view, i));
      if (i >= view.ndim || !agrees({shape.data(), end}, view.shape[i])) return false;
      shape.remove_prefix(end + 2);
    }
  }

  enum Code { INT = 0, FLOAT = 2, BOOL = 6 };  // DLPack's
  struct Kind {
    int code, bits;
    bool read_only;
  };

  [[gnu::noinline]] void* read(Name name, const char* shape, Kind kind, bool optional,
                               i64* strides) {
    PyObject* tensor = find(name);
    if (!tensor && optional) return nullptr;
    if (!tensor) refuse(name, "to be given");
    // Such a view is the imaginary part of a conjugate. What the kernel writes to is never one.
    const bool negated =
        kind.read_only && kind.code == FLOAT && method(tensor, NAME("is_neg")) == host.True;
    DLTensor view = view_of(tensor);
    if (negated || !(strides || is_contiguous(view))) {
      if (!kind.read_only) refuse(name, "to be contiguous");
      view = view_of(tensor = method(method(tensor, NAME("resolve_neg")), NAME("contiguous")));
    }
    if (view.code != kind.code || view.bits != kind.bits) refuse(name, "in another dtype");
    if (view.device_type != 1 || (!view.data && elements(view)))
      refuse(name, "in the CPU's memory");
    const int listed = 1 + std::count(shape, shape + std::string_view(shape).size(), ',');
    if (!has_shape(view, shape) || (strides && view.ndim != listed))
      refuse(name, "to agree with the other tensors in its sizes: ", shape);
    if (strides) std::copy_n(view.strides, listed, strides);
    // Another thread may set a table's `.data` during the call, which would free this memory.
    if (strides || hold(host.PyObject_Type(tensor)) != host.Tensor)
      method(tensor, NAME("untyped_storage"));
    return static_cast<char*>(view.data) + view.byte_offset;
  }

 public:
  static inline thread_local Arguments* current = nullptr;

  explicit Arguments(PyObject* given) : given(given) {
    held.reserve(64);
    sizes.reserve(16);
    found.reserve(48);
  }
  Arguments(const Arguments&) = delete;
  ~Arguments() {
    for (PyObject* each : held) host.Py_DecRef(each);
    current = outer;
  }

  template <class T>
  T* tensor(Name name, const char* shape, bool optional, i64* strides = nullptr) {
    const int code = std::is_floating_point_v<T>           ? FLOAT
                     : std::is_same_v<const T, const bool> ? BOOL
                                                           : INT;
    const Kind kind{code, 8 * sizeof(T), std::is_const_v<T>};
    return static_cast<T*>(read(name, shape, kind, optional, strides));
  }

  // None is 0.
  [[gnu::noinline]] double number(Name name, bool optional = false) {
    const size_t before = found.size();
    PyObject* value = find(name);
    if (!optional && found.size() == before) refuse(name, "to be given");
    const double result = value ? host.PyFloat_AsDouble(value) : 0;
    require(!host.PyErr_Occurred(), RAISED);
    return result;
  }

  [[gnu::noinline]] i64 size(Name name) {
    for (auto [known, value] : sizes)
      if (known == name.text) return value;
    return sizes.emplace_back(name.text, number(name, /*optional=*/true)).second;
  }

  void refuse_unknown() const {
    if (i64(found.size()) == host.PyDict_Size(given)) return;
    PyObject *key = nullptr, *value;
    auto is_key = [&](const char* text) {
      return !host.PyUnicode_CompareWithASCIIString(key, text);
    };
    for (intptr_t at = 0; host.PyDict_Next(given, &at, &key, &value);)
      if (std::none_of(found.begin(), found.end(), is_key)) break;
    host.PyErr_Format(host.PyDict_GetItemString(host.builtins, "ValueError"),
                      "the kernel has no argument %R", key);
    throw Failure{RAISED};
  }
};

// Fields that read themselves when their struct is made. interface.h says what they mean.
#define TENSOR(T, name, ...) \
  T* name = Arguments::current->tensor<T>(NAME(#name), #__VA_ARGS__, false)
#define OPTIONAL(T, name, ...) \
  T* name = Arguments::current->tensor<T>(NAME(#name), #__VA_ARGS__, true)
#define STRIDED(T, name, optional, ...) \
  i64 name##_strides[2] = {};           \
  T* name = Arguments::current->tensor<T>(NAME(#name), #__VA_ARGS__, optional, name##_strides)
#define NUMBER(T, name) T name = T(Arguments::current->number(NAME(#name)))
#define SIZE(name) name = Arguments::current->size(NAME(#name))
