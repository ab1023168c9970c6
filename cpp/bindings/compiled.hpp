// What the wrappers of the kernels that are compiled on the user's machine share.
#pragma once

#include <dlfcn.h>

#include <memory>
#include <string>

#include "bindings/bindings.hpp"

namespace factory::bindings {

class Library {
 public:
  explicit Library(const std::string& path)
      : handle_(dlopen(path.c_str(), RTLD_NOW | RTLD_LOCAL), dlclose) {}

  template <class Function>
  Function* function(const char* name) const {
    void* address = handle_ ? dlsym(handle_.get(), name) : nullptr;
    if (!address) throw std::runtime_error(dlerror());
    return reinterpret_cast<Function*>(address);
  }

 private:
  std::unique_ptr<void, int (*)(void*)> handle_;
};

inline void require_tree(const Array<std::int32_t>& parent) {
  require(parent.size() > 0, "the tree is empty");
  for (py::ssize_t i = 1; i < parent.size(); ++i) {
    require(parent.data()[i] >= 0 && parent.data()[i] < i, "a node comes before its parent");
  }
}

}  // namespace factory::bindings
