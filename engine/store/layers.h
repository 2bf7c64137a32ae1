// The other ways to a file's or a device's bytes: partitions, loop devices and their backing files.
#pragma once

#include <cstdint>
#include <string>
#include <vector>

#include "engine/base/descriptor.h"
#include "engine/store/file_id.h"

namespace logdisk {

// A file or a device, and the bytes of it that matter.
struct Layer {
  std::string path;
  FileId id;
  uint64_t start = 0;
  uint64_t end = UINT64_MAX;
  bool is_partitioned = false;  // Whether the layer above is one of its partitions.
  Descriptor descriptor;        // Invalid unless it was opened.

  [[nodiscard]] bool whole() const { return start == 0 && end == UINT64_MAX; }
  // Leads to the open file even if it was removed or renamed.
  [[nodiscard]] std::string descriptor_path() const { return "/proc/self/fd/" + std::to_string(descriptor.get()); }
};

// An open file or device, then all that lies under it, each opened if that is possible. With `writable`, backing files
// are opened for writing.
std::vector<Layer> layers_from(const std::string& path, Descriptor descriptor, bool writable);

// The other loop devices that show any of those bytes, stacked ones included. None stays open, and one is whole() if it
// shows all of a whole() layer.
std::vector<Layer> loops_over(const std::vector<Layer>& layers);

std::vector<Layer> partitions_of(FileId device);

// The devices that device-mapper, md or the like have built on a device.
std::vector<std::string> holders_of(FileId device);

// The device's usual node.
std::string device_path(FileId device);

}  // namespace logdisk
