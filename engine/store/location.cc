#include "engine/store/location.h"

#include <fcntl.h>
#include <fmt/core.h>
#include <sys/stat.h>

#include <algorithm>
#include <cerrno>
#include <cstddef>
#include <filesystem>
#include <functional>
#include <optional>
#include <string>
#include <system_error>
#include <utility>
#include <vector>

#include "engine/base/descriptor.h"
#include "engine/base/error.h"
#include "engine/store/file_id.h"
#include "engine/store/host_file.h"
#include "engine/store/host_lock.h"
#include "engine/store/layers.h"
#include "engine/store/rbd/module.h"
#include "engine/store/users.h"

namespace logdisk {
namespace {

// The file or device, and its aliases.
std::vector<FileId> same_bytes_as(const std::string& image) {
  const std::optional<FileId> own = is_rbd(image) ? std::nullopt : FileId::at(image);
  if (!own) return {};
  std::vector<FileId> found{*own};
  const std::vector<Layer> layers = layers_from(image, Descriptor(open(image.c_str(), O_RDONLY | O_CLOEXEC)), false);
  const std::vector<Layer> loops = loops_over(layers);
  for (const std::vector<Layer>* group : {&layers, &loops}) {
    for (const Layer& layer : *group) {
      if (layer.whole() && layer.id != *own) found.push_back(layer.id);
    }
  }
  return found;
}

}  // namespace

std::string store_identity(const std::string& image) {
  if (is_rbd(image)) return rbd_module().identity(image);
  const std::optional<FileId> file = FileId::at(image);
  if (!file) throw system_error(errno, fmt::format("cannot find '{}'", image));
  return file->text();
}

std::string path_identity(const std::string& path) {
  constexpr int kMostLinks = 40;
  std::error_code problem;
  std::filesystem::path place = std::filesystem::absolute(path, problem);
  // weakly_canonical() does not follow a link whose target is gone.
  for (int links = 0; links < kMostLinks && std::filesystem::is_symlink(place, problem); ++links) {
    place = place.parent_path() / std::filesystem::read_symlink(place, problem);
  }
  const std::string name = std::filesystem::weakly_canonical(place, problem);
  return fmt::format("path-{:x}", std::hash<std::string>()(problem ? place.string() : name));
}

bool is_locked(const std::string& image, Access access) {
  const std::optional<FileId> file = is_rbd(image) ? std::nullopt : FileId::at(image);
  if (!file) return false;
  Descriptor descriptor = open_path(image, false);
  if (!descriptor) return errno == EBUSY || has_listed_lock(*file);
  std::vector<Layer> layers = layers_from(image, std::move(descriptor), false);
  return try_locking(layers, access != Access::kRead) != nullptr;
}

std::vector<std::string> alias_identities(const std::string& image) {
  const std::vector<FileId> files = same_bytes_as(image);
  std::vector<std::string> identities;
  for (size_t i = 1; i < files.size(); ++i) identities.push_back(files[i].text());
  return identities;
}

bool share_storage(const std::string& one, const std::string& other) {
  const auto layers_of = [](const std::string& path) {
    Descriptor file(FileId::at(path) ? open(path.c_str(), O_RDONLY | O_CLOEXEC) : -1);
    return file ? layers_from(path, std::move(file), false) : std::vector<Layer>();
  };
  const std::vector<Layer> others = layers_of(other);
  return std::ranges::any_of(layers_of(one), [&](const Layer& layer) {
    return std::ranges::any_of(others, [&](const Layer& rival) {
      return layer.id == rival.id && layer.start < rival.end && rival.start < layer.end;
    });
  });
}

std::vector<pid_t> serving_processes(const std::string& image) {
  std::vector<pid_t> servers;
  for (const FileId file : same_bytes_as(image)) {
    for (const pid_t process : processes_using(file, file.is_device() ? Use::kOpen : Use::kLock)) {
      if (process_name(process) == "nbdkit" && std::ranges::count(servers, process) == 0) servers.push_back(process);
    }
  }
  return servers;
}

}  // namespace logdisk
