// What a kernel is given. It never sees Python, and its arrays have been checked against its
// signature.
//
// A signature lists the inputs, then "->", then the outputs, which are allocated for the kernel:
//
//   grq     float64, with a letter for each axis; axes that share a letter have one length
//   .       a number
//   =k      an integer that gives the letter k its length
//   #f<q    int64, from 0 to below q; "#f[q" admits q itself; an output is just "#f", or "#"
//   +qq     an output that starts at zero, and that the kernel adds to
//   |np     an output whose columns are contiguous
//   ~ff     a float32 output
//
// The axis g is split into shares, which threads take in turn. The shares depend on the sizes
// alone and are added in order, so no result depends on the number of threads.
#pragma once

#include <algorithm>
#include <array>
#include <cmath>
#include <cstddef>
#include <cstdint>
#include <cstring>
#include <functional>
#include <new>
#include <stdexcept>
#include <vector>

using Size = std::ptrdiff_t;

struct View {
  double *data;
  Size shape[3], step[3];  // steps count elements; missing axes have length 1

  double &operator*() const { return *data; }
  double &operator()(Size i) const { return data[i * step[0]]; }
  double &operator()(Size i, Size j) const { return data[i * step[0] + j * step[1]]; }
  double &operator()(Size i, Size j, Size k) const {
    return data[i * step[0] + j * step[1] + k * step[2]];
  }
  std::int64_t &index(Size i, Size j = 0) const {
    return reinterpret_cast<std::int64_t *>(data)[i * step[0] + j * step[1]];
  }
};

// Memory that lasts for one share.
class Scratch {
 public:
  Scratch() {}
  Scratch(const Scratch &) = delete;
  ~Scratch();
  template <class T>
  T *zeros(Size count) {
    return static_cast<T *>(std::memset(take(count * sizeof(T)), 0, count * sizeof(T)));
  }
  void *take(std::size_t bytes);

 private:
  alignas(64) char near_[16384];
  std::size_t used_ = 0;
  std::vector<void *> far_;
};

constexpr int MOST_ARGUMENTS = 24;

struct Call {
  View views[MOST_ARGUMENTS];
  Size start, stop;  // of this share, along g
  int threads;

  template <int N>
  std::array<View, N> arrays() const {
    std::array<View, N> first;
    std::copy_n(views, N, first.begin());
    return first;
  }
};

struct Kernel {
  const char *name, *signature;
  void (*run)(const Call &, Scratch &);
};

// Runs task(0) to task(count - 1).
void in_threads(int threads, Size count, const std::function<void(Size)> &task);

inline void require(bool holds) {
  if (!holds) throw std::invalid_argument("the arguments do not fit together");
}

// Each list ends with an empty entry.
extern const Kernel stack_kernels[], marginal_kernels[], curvature_kernels[], row_kernels[],
    solver_kernels[], lasso_kernels[], large_kernels[], clipping_kernels[], sparse_kernels[],
    logistic_kernels[], nested_kernels[];
