// Finds and loads the modules that keep large libraries out of processes that do not need them.
#pragma once

#include <string_view>

namespace logdisk {

struct ModuleName {
  std::string_view name;  // Of its package, and of its file without ".so".
  const char* symbol;
  std::string_view needed_by;
  std::string_view library;  // The package that building it needs.
};

// Loads it for the life of the process, and returns the symbol's address. Throws ELIBACC if it cannot.
void* load_module(const ModuleName& module);

}  // namespace logdisk
