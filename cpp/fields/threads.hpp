#pragma once

#include <cstdint>
#include <future>
#include <vector>

namespace factory::fields {

using Size = std::int64_t;

// Calls work(part, first, stop) for `parts` even shares of a range, each on a thread of its own.
template <class Work>
void in_parts(Size count, int parts, Work work) {
  std::vector<std::future<void>> others;
  for (int part = 1; part < parts; ++part) {
    others.push_back(std::async(std::launch::async, work, part, count * part / parts,
                                count * (part + 1) / parts));
  }
  work(0, 0, count / parts);
  for (auto& other : others) other.get();
}

}  // namespace factory::fields
