#include "plugin/thread_model.h"

#include <dlfcn.h>

#include <cerrno>
#include <cstdint>
#include <cstdlib>
#include <optional>
#include <string_view>

#include "engine/base/error.h"
#include "engine/base/logging.h"
#include "plugin/nbdkit_options.h"

namespace logdisk {
namespace {

// Before 1.34, a client that dies with parallel requests in flight can abort nbdkit. The running nbdkit does not tell a
// plugin its version, but 1.34 is also the first release with this function.
bool nbdkit_survives_clients() { return dlsym(RTLD_DEFAULT, "nbdkit_disconnect") != nullptr; }

}  // namespace

void ThreadModel::set(std::string_view value) {
  if (value != "auto" && value != "on" && value != "off")
    throw Error(EINVAL, "'{}' is not a choice for parallel; use auto, on or off", value);
  chosen_ = value == "auto" ? std::nullopt : std::optional(value == "on");
}

bool ThreadModel::is_parallel() const { return chosen_.value_or(nbdkit_survives_clients()); }

uint64_t ThreadModel::workers_per_client() const {
  constexpr uint64_t kNbdkitDefault = 16;
  if (!is_parallel()) return 0;
  const uint64_t given = std::strtoull(nbdkit_option("--threads").value_or("").c_str(), nullptr, 0);
  return given == 0 ? kNbdkitDefault : given == 1 ? 0 : given;
}

void ThreadModel::warn_if_unsafe() const {
  if (!is_parallel() || nbdkit_survives_clients()) return;
  log(LogLevel::kWarning,
      "with parallel=on, this nbdkit may abort when a client dies with requests in flight; have the server restarted "
      "automatically, or use nbdkit 1.34 or later");
}

}  // namespace logdisk
