#include "engine/store/modules.h"

#include <dlfcn.h>
#include <fmt/core.h>
#include <link.h>

#include <filesystem>
#include <string>
#include <string_view>
#include <system_error>
#include <vector>

#include "engine/base/error.h"

namespace logdisk {
namespace {

namespace fs = std::filesystem;

constexpr std::string_view kAnchor = "an address in this program or plugin";

// The folder of the plugin or program that this code is linked into.
fs::path own_folder() {
  Dl_info info{};
  link_map* object = nullptr;
  dladdr1(kAnchor.data(), &info, reinterpret_cast<void**>(&object), RTLD_DL_LINKMAP);
  const bool is_program = object == nullptr || *object->l_name == '\0';
  std::error_code ignored;
  return fs::canonical(is_program ? "/proc/self/exe" : object->l_name, ignored).parent_path();
}

bool is_open_to_all(const fs::path& folder) {
  std::error_code ignored;
  return (fs::status(folder, ignored).permissions() & fs::perms::others_write) != fs::perms::none;
}

fs::path find_module(const ModuleName& module) {
  const std::string file_name = fmt::format("{}.so", module.name);
  const fs::path installed = fs::path(LOGDISK_LIBDIR) / "logdisk";
  std::vector<fs::path> places{own_folder()};
  // A package or DESTDIR may move the install prefix to a parent of this folder, so search upwards. Stop at a
  // world-writable folder such as /tmp, where anybody could plant code.
  for (fs::path prefix = places.front(); prefix.has_relative_path() && !is_open_to_all(prefix);
       prefix = prefix.parent_path()) {
    places.push_back(prefix / installed);
  }
  places.push_back(LOGDISK_PREFIX / installed);
  for (const fs::path& place : places) {
    std::error_code ignored;
    if (place.is_absolute() && fs::exists(place / file_name, ignored)) return place / file_name;
  }
  throw Error(ELIBACC,
              "{} needs the module {}, which is missing; install the {} package, or install {} and build again",
              module.needed_by, file_name, module.name, module.library);
}

}  // namespace

void* load_module(const ModuleName& module) {
  const std::string path = find_module(module);
  void* library = dlopen(path.c_str(), RTLD_NOW | RTLD_LOCAL);
  void* entry = library != nullptr ? dlsym(library, module.symbol) : nullptr;
  if (entry == nullptr) {
    // NOLINTNEXTLINE(concurrency-mt-unsafe): glibc keeps the message per thread
    throw Error(ELIBACC, "cannot load '{}': {}; reinstall {} and the libraries that it needs", path, dlerror(),
                module.name);
  }
  return entry;
}

}  // namespace logdisk
