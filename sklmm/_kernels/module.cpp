// The door from Python: checks arguments against a signature, allocates outputs, shares out the
// work.
#define Py_LIMITED_API 0x030B0000
#include <Python.h>

#include <atomic>
#include <chrono>
#include <exception>
#include <mutex>
#include <system_error>
#include <thread>

#include "call.h"

Scratch::~Scratch() {
  for (void *each : far_) operator delete(each, std::align_val_t(64));
}

void *Scratch::take(std::size_t bytes) {
  bytes = (bytes + 63) / 64 * 64;
  if (used_ + bytes <= sizeof near_) return near_ + (used_ += bytes) - bytes;
  far_.push_back(nullptr);
  return far_.back() = operator new(bytes, std::align_val_t(64));
}

// The threads end with the call, so a fork finds none.
void in_threads(int threads, Size count, const std::function<void(Size)> &task) {
  std::atomic<Size> next{0};
  std::exception_ptr failure;
  std::mutex lock;
  auto work = [&] {
    try {
      for (Size at; (at = next++) < count;) task(at);
    } catch (...) {
      std::lock_guard<std::mutex> held(lock);
      failure = std::current_exception();
    }
  };
  std::vector<std::thread> helpers;
  try {
    for (Size k = 1; k < std::min<Size>(threads, count); ++k) helpers.emplace_back(work);
  } catch (const std::exception &) {  // those that did start do the work
  }
  work();
  for (auto &each : helpers) each.join();
  if (failure) std::rethrow_exception(failure);
}

namespace {

constexpr Size SHARES = 8, SHARE_UNIT = 4;  // a share holds whole vectors of groups
constexpr Size WORTH_SHARING = 150000;      // numbers in all arrays

PyObject *numpy_empty, *numpy_require, *int64, *float32, *by_columns;
thread_local int allowed_threads = 1;

struct PythonError {};

PyObject *checked(PyObject *result) {
  if (!result) throw PythonError();
  return result;
}

// Lets other threads run Python for as long as it lives.
struct Unlocked {
  PyThreadState *state = PyEval_SaveThread();
  ~Unlocked() noexcept(false) { PyEval_RestoreThread(state); }
};

// One word of a signature.
struct Word {
  char mark = 0, bound = 0, axes[3] = {};
  int n_axes = 0;
  bool reaches_bound = false;

  explicit Word(const char *&text) {
    for (; *text && *text != ' '; ++text) {
      if (*text == '<' || *text == '[') {
        reaches_bound = *text == '[';
        bound = *++text;
      } else if (*text >= 'a' && *text <= 'z') {
        axes[n_axes++] = *text;
      } else {
        mark = *text;
      }
    }
    text += *text == ' ';
  }
};

// Holds every object and buffer of one call, and lets go of them however it ends.
class Arguments {
 public:
  Call call;

  Arguments() { std::fill_n(lengths_, 26, -1); }
  Arguments(const Arguments &) = delete;
  ~Arguments() {
    for (int k = 0; k < count_; ++k) {
      if (slots_[k].buffer.obj) PyBuffer_Release(&slots_[k].buffer);
      Py_XDECREF(slots_[k].owned);
    }
  }

  void read(const char *text, PyObject *const *given, Size n_given) {
    while (*text != '-') {
      require(count_ < n_given);
      add_input(Word(text), given[count_]);
    }
    require((n_inputs_ = count_) == n_given);
    for (text += 3; *text;) add_output(Word(text));
  }

  void run(const Kernel &kernel) {
    const Size groups = std::max<Size>(length('g'), 0);
    call.start = 0, call.stop = groups, call.threads = 1;
    if (numbers_ < WORTH_SHARING) {
      Scratch scratch;
      return kernel.run(call, scratch);
    }
    Unlocked unlocked;
    call.threads = allowed_threads;
    const Size each = (std::max<Size>(groups - 1, 0) / SHARES / SHARE_UNIT + 1) * SHARE_UNIT;
    const Size shares = std::max<Size>((groups + each - 1) / each, 1);
    std::vector<std::vector<double>> partial(shares * count_);
    in_threads(allowed_threads, shares, [&](Size share) {
      Call own = call;
      own.start = share * each, own.stop = std::min(own.start + each, groups);
      for (int k = n_inputs_; share && k < count_; ++k) {
        if (!slots_[k].is_sum) continue;
        partial[share * count_ + k].resize(size_of(own.views[k]));
        own.views[k].data = partial[share * count_ + k].data();
      }
      Scratch scratch;
      kernel.run(own, scratch);
    });
    for (std::size_t at = 0; at < partial.size(); ++at) {
      double *total = call.views[at % count_].data;
      for (double value : partial[at]) *total++ += value;
    }
  }

  PyObject *results() {
    if (count_ == n_inputs_ + 1) return result(n_inputs_);
    for (int k = n_inputs_; k < count_; ++k) {
      if (!slots_[k].owned) slots_[k].owned = result(k);
    }
    PyObject *tuple = checked(PyTuple_New(count_ - n_inputs_));
    for (int k = n_inputs_; k < count_; ++k) PyTuple_SetItem(tuple, k - n_inputs_, result(k));
    return tuple;
  }

 private:
  struct Slot {
    Py_buffer buffer;
    PyObject *owned;
    double number;
    bool is_sum, is_integer;
  } slots_[MOST_ARGUMENTS];
  Size lengths_[26], numbers_ = 0;
  int count_ = 0, n_inputs_ = 0;

  Size &length(char letter) { return lengths_[letter - 'a']; }
  static Size size_of(const View &view) { return view.shape[0] * view.shape[1] * view.shape[2]; }

  PyObject *result(int k) {
    const Slot &slot = slots_[k];
    if (slot.owned) return Py_NewRef(slot.owned);
    return checked(slot.is_integer ? PyLong_FromDouble(slot.number)
                                   : PyFloat_FromDouble(slot.number));
  }

  Slot &next_slot() {
    Slot &slot = slots_[count_] = Slot{};
    call.views[count_++] = View{&slot.number, {1, 1, 1}, {0, 0, 0}};
    return slot;
  }

  void bind(char letter, Size size) {
    require(size >= 0 && (length(letter) < 0 || length(letter) == size));
    length(letter) = size;
  }

  // Whether the object is an aligned array of native numbers of this kind.
  static bool opens(PyObject *object, Py_buffer &buffer, bool is_integer) {
    if (PyObject_GetBuffer(object, &buffer, PyBUF_STRIDES | PyBUF_FORMAT)) {
      PyErr_Clear();
      return buffer.obj = nullptr, false;
    }
    const char *code = buffer.format;
    bool fits = buffer.itemsize == 8 && !code[1] && std::strchr(is_integer ? "lq" : "d", code[0]);
    fits = fits && reinterpret_cast<std::uintptr_t>(buffer.buf) % 8 == 0;
    for (int axis = 0; axis < buffer.ndim; ++axis) fits = fits && buffer.strides[axis] % 8 == 0;
    if (!fits) PyBuffer_Release(&buffer);
    return fits;
  }

  const View &view_of(const Word &word, const Py_buffer &buffer) {
    require(buffer.ndim == word.n_axes);
    View &view = call.views[count_ - 1];
    view.data = static_cast<double *>(buffer.buf);
    for (int axis = 0; axis < word.n_axes; ++axis) {
      bind(word.axes[axis], view.shape[axis] = buffer.shape[axis]);
      view.step[axis] = buffer.strides[axis] / buffer.itemsize;
    }
    numbers_ += size_of(view);
    return view;
  }

  void add_input(const Word &word, PyObject *object) {
    Slot &slot = next_slot();
    if (word.mark == '.' || word.mark == '=') {
      slot.number = PyFloat_AsDouble(object);
      if (PyErr_Occurred()) throw PythonError();
      if (word.mark == '=') bind(word.axes[0], Size(slot.number));
      return;
    }
    const bool is_integer = word.mark == '#';
    if (!opens(object, slot.buffer, is_integer)) {
      slot.owned = checked(
          PyObject_CallFunction(numpy_require, "Oss", object, is_integer ? "i8" : "f8", "AO"));
      require(opens(slot.owned, slot.buffer, is_integer));
    }
    const View &view = view_of(word, slot.buffer);
    if (!word.bound) return;
    const std::uint64_t limit = length(word.bound) + word.reaches_bound;
    std::uint64_t strays = 0;  // its top bit is set by a position that is negative or too large
    for (Size j = 0; j < view.shape[1]; ++j) {
      for (Size i = 0; i < view.shape[0]; ++i)
        strays |= view.index(i, j) | (limit - 1 - view.index(i, j));
    }
    require(!(strays >> 63));
  }

  void add_output(const Word &word) {
    Slot &slot = next_slot();
    slot.is_sum = word.mark == '+', slot.is_integer = word.mark == '#';
    if (!word.n_axes) return;
    const char *layouts[] = {"(n)", "(nn)", "(nnn)"}, *axes = word.axes;
    const int last = word.n_axes - 1;
    PyObject *shape = checked(
        Py_BuildValue(layouts[last], length(axes[0]), length(axes[last > 0]), length(axes[last])));
    PyObject *type = word.mark == '#' ? int64 : word.mark == '~' ? float32 : Py_None;
    slot.owned = PyObject_CallFunctionObjArgs(numpy_empty, shape, type,
                                              word.mark == '|' ? by_columns : nullptr, nullptr);
    Py_DECREF(shape);
    checked(slot.owned);
    if (PyObject_GetBuffer(slot.owned, &slot.buffer, PyBUF_STRIDES | PyBUF_WRITABLE))
      throw PythonError();
    view_of(word, slot.buffer);
    if (slot.is_sum) std::memset(slot.buffer.buf, 0, slot.buffer.len);
  }
};

PyObject *call_kernel(PyObject *self, PyObject *const *given, Py_ssize_t count) {
  const Kernel &kernel = *static_cast<const Kernel *>(PyLong_AsVoidPtr(self));
  Arguments arguments;
  try {
    arguments.read(kernel.signature, given, count);
    arguments.run(kernel);
    return arguments.results();
  } catch (const PythonError &) {
    return nullptr;
  } catch (const std::invalid_argument &error) {
    return PyErr_Format(PyExc_ValueError, "%s(%s): %s", kernel.name, kernel.signature,
                        error.what());
  } catch (const std::exception &) {
    return PyErr_NoMemory();
  } catch (...) {
    // At exit, Python before 3.14 ends a daemon thread that asks for the lock by unwinding it. The
    // arguments cannot be released without that lock, so the thread waits for the process to end.
    for (;;) std::this_thread::sleep_for(std::chrono::hours(1));
  }
}

PyObject *allow_threads(PyObject *, PyObject *count) {
  const long given = PyLong_AsLong(count);
  if (PyErr_Occurred()) return nullptr;
  allowed_threads = int(std::clamp<long>(given, 1, SHARES));
  Py_RETURN_NONE;
}

PyMethodDef methods[] = {{"allow_threads", allow_threads, METH_O,
                          "How many threads the calls from this thread may use."},
                         {}};
PyModuleDef definition = {
    PyModuleDef_HEAD_INIT, "_compiled", nullptr, -1, methods, nullptr, nullptr, nullptr, nullptr};

void add_kernel(PyObject *module, const Kernel *kernel) {
  auto *method = new PyMethodDef{
      kernel->name, reinterpret_cast<PyCFunction>(reinterpret_cast<void *>(call_kernel)),
      METH_FASTCALL, kernel->signature};
  PyObject *self = checked(PyLong_FromVoidPtr(const_cast<Kernel *>(kernel)));
  if (PyModule_AddObject(module, kernel->name, checked(PyCFunction_New(method, self))))
    throw PythonError();
}

}  // namespace

PyMODINIT_FUNC PyInit__compiled() {
#if defined(__x86_64__)
  if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) {
    return PyErr_Format(PyExc_ImportError, "The kernels need a processor with AVX2 and FMA.");
  }
#endif
  try {  // what is made here lasts as long as the process
    PyObject *numpy = checked(PyImport_ImportModule("numpy"));
    numpy_empty = checked(PyObject_GetAttrString(numpy, "empty"));
    numpy_require = checked(PyObject_GetAttrString(numpy, "require"));
    int64 = checked(PyObject_CallMethod(numpy, "dtype", "s", "int64"));
    float32 = checked(PyObject_CallMethod(numpy, "dtype", "s", "float32"));
    by_columns = checked(PyUnicode_FromString("F"));
    PyObject *module = checked(PyModule_Create(&definition));
    for (const Kernel *list : {stack_kernels, marginal_kernels, curvature_kernels, row_kernels,
                               solver_kernels, lasso_kernels, large_kernels, clipping_kernels,
                               sparse_kernels, logistic_kernels, nested_kernels}) {
      for (; list->name; ++list) add_kernel(module, list);
    }
    return module;
  } catch (const PythonError &) {
    return nullptr;
  }
}
