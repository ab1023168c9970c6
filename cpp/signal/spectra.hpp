// The steps of Welch's method on either side of the Fourier transform.
#pragma once

#include <complex>
#include <cstdint>

namespace factory::signal {

// Cuts `frames` pieces of `length` samples, `hop` apart, takes off each one's mean and windows it.
template <class Real>
void cut_frames(const Real* trace, std::int64_t frames, std::int64_t hop, const Real* window,
                std::int64_t length, Real* out);

// The sum over (frames, bins) of the squared magnitudes, times each bin's factor.
template <class Real>
void sum_power(const std::complex<Real>* spectra, std::int64_t frames, const Real* factors,
               std::int64_t bins, Real* out);

}  // namespace factory::signal
