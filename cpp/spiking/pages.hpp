// Large arrays that are read at random. On small pages, most reads would first miss the page table.
#pragma once

#include <sys/mman.h>

#include <cstdlib>
#include <new>
#include <vector>

namespace factory::spiking {

template <class T>
struct HugePages {
  using value_type = T;

  T* allocate(std::size_t count) {
    constexpr std::size_t kPage = 2 << 20;
    const std::size_t bytes = (count * sizeof(T) / kPage + 1) * kPage;
    void* memory = std::aligned_alloc(kPage, bytes);
    if (!memory) throw std::bad_alloc();
#ifdef MADV_HUGEPAGE
    madvise(memory, bytes, MADV_HUGEPAGE);  // only advice, so a refusal does no harm
#endif
    return static_cast<T*>(memory);
  }
  void deallocate(T* memory, std::size_t) { std::free(memory); }
  bool operator==(const HugePages&) const { return true; }
  bool operator!=(const HugePages&) const { return false; }
};

template <class T>
using Large = std::vector<T, HugePages<T>>;

}  // namespace factory::spiking
