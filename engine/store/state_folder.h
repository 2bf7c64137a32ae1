// Where the host keeps small files about images, which outlast its restarts.
#pragma once

#include <filesystem>
#include <string>
#include <utility>

namespace logdisk {

// The user's folder for files of one kind. Empty if the user has none.
inline std::filesystem::path state_folder(const std::string& kind) {
  for (const auto& [variable, below] :
       {std::pair{"STATE_DIRECTORY", "."}, {"XDG_STATE_HOME", "logdisk/"}, {"HOME", ".local/state/logdisk/"}}) {
    const char* value = secure_getenv(variable);
    if (value == nullptr || *value != '/') continue;
    // systemd separates several state folders with colons.
    return std::filesystem::path(std::string(value, strcspn(value, ":"))) / (below + kind);
  }
  return {};
}

}  // namespace logdisk
