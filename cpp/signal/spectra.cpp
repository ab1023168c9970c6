#include "signal/spectra.hpp"

#include <vector>

#include "simd/dispatch.hpp"
#include "simd/lanes.hpp"

namespace factory::signal {
namespace {

using Size = std::int64_t;

template <class Real>
FACTORY_INLINE void cut_inline(const Real* x, const Real* window, Size length, Real* out) {
  // Measured from the first sample, a large offset costs no accuracy.
  const Real origin = x[0];
  Real sum = 0;
#pragma omp simd reduction(+ : sum)
  for (Size i = 0; i < length; ++i) sum += x[i] - origin;
  const Real mean = sum / length;
#pragma omp simd
  for (Size i = 0; i < length; ++i) out[i] = (x[i] - origin - mean) * window[i];
}

template <class Real>
FACTORY_INLINE void add_inline(const Real* parts, Size count, double* sums) {
#pragma omp simd
  for (Size i = 0; i < count; ++i) sums[i] += double(parts[i]) * double(parts[i]);
}

DISPATCH void cut(const float* x, const float* window, Size length, float* out) {
  cut_inline(x, window, length, out);
}
DISPATCH void cut(const double* x, const double* window, Size length, double* out) {
  cut_inline(x, window, length, out);
}
DISPATCH void add_squares(const float* x, Size count, double* sums) { add_inline(x, count, sums); }
DISPATCH void add_squares(const double* x, Size count, double* sums) { add_inline(x, count, sums); }

}  // namespace

template <class Real>
void cut_frames(const Real* trace, Size frames, Size hop, const Real* window, Size length,
                Real* out) {
  for (Size i = 0; i < frames; ++i) cut(trace + i * hop, window, length, out + i * length);
}

template <class Real>
void sum_power(const std::complex<Real>* spectra, Size frames, const Real* factors, Size bins,
               Real* out) {
  std::vector<double> sums(2 * bins);
  for (Size i = 0; i < frames; ++i) {
    add_squares(reinterpret_cast<const Real*>(spectra + i * bins), 2 * bins, sums.data());
  }
  for (Size i = 0; i < bins; ++i) out[i] = Real((sums[2 * i] + sums[2 * i + 1]) * factors[i]);
}

template void cut_frames(const float*, Size, Size, const float*, Size, float*);
template void cut_frames(const double*, Size, Size, const double*, Size, double*);
template void sum_power(const std::complex<float>*, Size, const float*, Size, float*);
template void sum_power(const std::complex<double>*, Size, const double*, Size, double*);

}  // namespace factory::signal
