#include "engine/store/layers.h"

#include <fcntl.h>
#include <fmt/core.h>
#include <linux/loop.h>
#include <sys/ioctl.h>
#include <sys/sysmacros.h>

#include <algorithm>
#include <cstddef>
#include <cstdint>
#include <cstdlib>
#include <filesystem>
#include <optional>
#include <string>
#include <system_error>
#include <utility>
#include <vector>

#include "engine/base/descriptor.h"
#include "engine/store/file_id.h"
#include "engine/store/kernel_files.h"

namespace logdisk {
namespace {

constexpr uint64_t kSysfsSectorBytes = 512;

std::filesystem::path sysfs_of(FileId device) {
  return fmt::format("/sys/dev/block/{}:{}", major(device.device), minor(device.device));
}

uint64_t number_in(const std::filesystem::path& file) { return std::strtoull(text_in(file).c_str(), nullptr, 10); }

// The device that a folder of sysfs describes.
Layer device_at(const std::filesystem::path& folder) {
  const std::string numbers = text_in(folder / "dev");
  const auto number_from = [&](size_t at) { return static_cast<unsigned>(std::strtoul(&numbers[at], nullptr, 10)); };
  const FileId id{makedev(number_from(0), number_from(numbers.find(':') + 1))};
  return {device_path(id), id};
}

// Finds the bytes of `upper` in `lower`, of which it shows `bytes` from `offset`. Zero bytes means all the rest.
void project(const Layer& upper, uint64_t offset, uint64_t bytes, Layer& lower) {
  const uint64_t end = bytes == 0 ? upper.end : std::min(upper.end, bytes);
  lower.start = offset + upper.start;
  lower.end = end == UINT64_MAX ? end : offset + end;
}

std::optional<Layer> disk_under(const Layer& partition) {
  const std::filesystem::path folder = sysfs_of(partition.id);
  if (number_in(folder / "partition") == 0) return std::nullopt;
  Layer disk = device_at(folder / "..");
  disk.is_partitioned = true;
  project(partition, number_in(folder / "start") * kSysfsSectorBytes, number_in(folder / "size") * kSysfsSectorBytes,
          disk);
  return disk;
}

// A loop device's backing file, still without its id.
std::optional<Layer> named_backing(const Layer& loop) {
  const std::filesystem::path folder = sysfs_of(loop.id) / "loop";
  Layer backing{text_in(folder / "backing_file")};
  if (backing.path.empty()) return std::nullopt;
  project(loop, number_in(folder / "offset"), number_in(folder / "sizelimit"), backing);
  return backing;
}

// The backing file's name may be gone, or belong to another mount namespace, so the driver knows better.
std::optional<FileId> backing_id(int loop, const std::string& name) {
  loop_info64 info{};
  if (ioctl(loop, LOOP_GET_STATUS64, &info) != 0) return FileId::at(name);
  return info.lo_rdevice != 0 ? FileId{info.lo_rdevice} : FileId{info.lo_device, info.lo_inode};
}

std::optional<Layer> layer_under(const Layer& upper) {
  if (!upper.id.is_device()) return std::nullopt;
  if (std::optional<Layer> disk = disk_under(upper)) return disk;
  std::optional<Layer> backing = named_backing(upper);
  const std::optional<FileId> id = backing ? backing_id(upper.descriptor.get(), backing->path) : std::nullopt;
  if (!id) return std::nullopt;
  backing->id = *id;
  return backing;
}

void open_layer(Layer& layer, bool writable) {
  if (FileId::at(layer.path) != layer.id) return;
  // Closing a device that was open for writing would make udev read its partitions again.
  if (writable && !layer.id.is_device()) layer.descriptor = Descriptor(open(layer.path.c_str(), O_RDWR | O_CLOEXEC));
  if (!layer.descriptor) layer.descriptor = Descriptor(open(layer.path.c_str(), O_RDONLY | O_CLOEXEC));
}

// Whether a backing file's name is worth looking up. One on a file system that hangs would hang this process too.
bool may_name(const std::string& name, const Layer& layer) {
  std::error_code problem;
  const std::filesystem::path own = layer.id.is_device() ? std::filesystem::path(device_path(layer.id))
                                                         : std::filesystem::canonical(layer.path, problem);
  return std::filesystem::path(name).filename() == own.filename() || std::filesystem::hard_link_count(own, problem) > 1;
}

// Whether a loop device's backing file, which sysfs calls `name`, is the layer.
bool lies_on(const Layer& loop, const std::string& name, const Layer& layer) {
  if (!name.ends_with(" (deleted)")) {
    if (!may_name(name, layer)) return false;
    if (FileId::at(name) == layer.id) return true;
  }
  const Descriptor device(open(loop.path.c_str(), O_RDONLY | O_CLOEXEC));
  return backing_id(device.get(), name) == layer.id;
}

void add_loops_over(const Layer& layer, const std::vector<Layer>& except, std::vector<Layer>& found) {
  for (const std::filesystem::path& folder : entries_of("/sys/block")) {
    if (!folder.filename().string().starts_with("loop") || text_in(folder / "loop/offset").empty()) continue;
    Layer loop = device_at(folder);
    const std::optional<Layer> shown = named_backing(loop);
    if (!shown || shown->start >= layer.end || shown->end <= layer.start) continue;
    if (std::ranges::count(except, loop.id, &Layer::id) > 0) continue;
    if (!lies_on(loop, shown->path, layer)) continue;
    if (!shown->whole() || !layer.whole()) loop.end = number_in(folder / "size") * kSysfsSectorBytes;
    add_loops_over(loop, except, found);
    found.push_back(std::move(loop));
  }
}

}  // namespace

std::vector<Layer> layers_from(const std::string& path, Descriptor descriptor, bool writable) {
  const FileId id = FileId::of(descriptor.get());
  std::vector<Layer> layers;
  layers.push_back({.path = path, .id = id, .descriptor = std::move(descriptor)});
  while (std::optional<Layer> lower = layer_under(layers.back())) {
    open_layer(*lower, writable);
    layers.push_back(std::move(*lower));
  }
  return layers;
}

std::vector<Layer> loops_over(const std::vector<Layer>& layers) {
  std::vector<Layer> found;
  for (const Layer& layer : layers) add_loops_over(layer, layers, found);
  return found;
}

std::vector<Layer> partitions_of(FileId device) {
  std::vector<Layer> partitions;
  if (!device.is_device()) return partitions;
  for (const std::filesystem::path& entry : entries_of(sysfs_of(device))) {
    if (number_in(entry / "partition") != 0) partitions.push_back(device_at(entry));
  }
  return partitions;
}

std::vector<std::string> holders_of(FileId device) {
  std::vector<std::string> holders;
  for (const std::filesystem::path& entry : entries_of(sysfs_of(device) / "holders")) {
    const std::string mapped = text_in(entry / "dm/name");
    holders.push_back(mapped.empty() ? device_at(entry).path : "/dev/mapper/" + mapped);
  }
  return holders;
}

std::string device_path(FileId device) {
  std::error_code problem;
  return "/dev/" + std::filesystem::read_symlink(sysfs_of(device), problem).filename().string();
}

}  // namespace logdisk
