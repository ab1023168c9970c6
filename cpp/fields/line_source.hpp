// The potential of currents that leave straight segments evenly (Holt and Koch, 1999).
#pragma once

#include "fields/threads.hpp"

namespace factory::fields {

struct Segments {
  Size count;
  const double *start_um, *end_um;  // (count, 3); equal for a point source
  const double* diameter_um;        // (count)
};

struct Contacts {
  Size count, points;
  const double* points_um;  // (count, points, 3): a contact is the mean over its points
};

// Fills `weights` (contacts, segments), in mV per nA.
void line_source_weights(const Segments& segments, const Contacts& contacts,
                         double conductivity_s_per_m, int threads, double* weights);

}  // namespace factory::fields
